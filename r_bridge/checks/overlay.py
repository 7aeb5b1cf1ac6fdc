"""The cross-check's picture: one panel a quantity, ours as lines and the peers' as markers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .comparison import DIFFERS, Check, Comparison

_OURS, _FAULT = "#333333", "#b2182b"
_STYLES = {
    "fdapace": ("o", "#0072b2"),
    "refund": ("^", "#d55e00"),
    "mgcv": ("s", "#009e73"),
    "dlnm": ("D", "#cc79a7"),
}
_COLUMNS = 4


def overlay(compared: Sequence[tuple[Check, Comparison]], time_unit: str) -> Figure:
    # The table says all about a single number, and FPCA repeats the smoothers' pictures.
    repeats = ("mean", "covariance", "noise variance")
    shown = [
        (check, found)
        for check, found in compared
        if not (found.agrees and check.function == "FPCA" and found.quantity in repeats)
    ]
    columns = min(_COLUMNS, max(len(shown), 1))
    rows = max(-(-len(shown) // columns), 1)
    figure = Figure(figsize=(3.1 * columns, 2.5 * rows + 0.4), layout="constrained")
    for number, (check, found) in enumerate(shown, 1):
        _panel(figure.add_subplot(rows, columns, number), check, found, time_unit)
    handles = [Line2D([], [], color=_OURS, label="fdalag")]
    for package in dict.fromkeys(check.package for check, _ in shown):
        marker, colour = _STYLES[package]
        handles.append(Line2D([], [], ls="", marker=marker, mfc="none", mec=colour, label=package))
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _panel(axes: Axes, check: Check, found: Comparison, time_unit: str) -> None:
    marker, colour = _STYLES[check.package]
    style: dict[str, Any] = {
        "ls": "",
        "marker": marker,
        "mfc": "none",
        "mec": colour,
        "ms": 3.5,
        "mew": 0.8,
    }
    if found.at is None:
        step = max(found.ours.size // 400, 1)
        axes.plot(np.ravel(found.ours)[::step], np.ravel(found.theirs)[::step], **style)
        middle = float(np.mean(found.ours))
        if np.ptp(found.ours) < 1e-3 * abs(middle):  # a flat effect is one point
            axes.update_datalim([(0, 0)])
        axes.locator_params(nbins=4)
        axes.axline((middle, middle), slope=1, color=_OURS, lw=0.8)
        axes.set(xlabel="fdalag", ylabel=check.package)
    else:
        axes.plot(found.at, found.ours.T, color=_OURS, lw=1)
        axes.plot(found.at[::2], found.theirs.T[::2], **style)
        label = found.axis or (f"time ({time_unit})" if time_unit else "time")
        axes.set_xlabel(label, parse_math=False)
    axes.set_title(
        f"{check.subject}: {found.quantity}\n{check.function}: {found.verdict}",
        color=_FAULT if found.verdict == DIFFERS else _OURS,
        fontsize=9,
        parse_math=False,
    )
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
