"""The report: one self-contained HTML file."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes

from fdalag.core.samples import Array, Dense, Samples
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.units import stated_units, typeset
from fdalag.display.findings import Finding, findings_of
from fdalag.display.plots import canvas, check_plots, sample_plots
from fdalag.display.plots.check_plots import HeldOut
from fdalag.display.plots.fit_plots import EFFECT_PLOTS, kinds_for
from fdalag.display.report import narrative
from fdalag.display.report.pages import render
from fdalag.display.study import LEVEL, Nouns
from fdalag.display.summary import heading, sections, warnings_of
from fdalag.errors import DataError
from fdalag.model.checks.requirements import frame_labels
from fdalag.model.inference import NoEffectTest
from fdalag.model.stored import FittedData, StoredFit
from fdalag.readers.writing import replacing
from fdalag.wording import number, plural

_DPI = 150
_SMALL = (4.6, 3.2)
_CAPTIONS = {
    "profile": "The effect of one unit of the predictor at each lag, with pointwise limits.",
    "surface": "The effect by lag and time. Red raises the response, and blue lowers it.",
    "cumulative": "The response to a rise of one unit that lasts for the whole window.",
    "selection": "How strongly the data support each choice of the window's ends.",
}
_NONLINEAR_CAPTIONS = _CAPTIONS | {
    "profile": "The effect of one low or high value at each lag, with pointwise limits.",
    "surface": "The effect by lag and value. Red raises the response, and blue lowers it.",
    "cumulative": "The response to each value, if it lasts for the whole window.",
}


@dataclass(frozen=True)
class Picture:
    caption: str
    png: str  # in base 64
    wide: str | None = None  # the same across the page, for a screen that has the room


def write_report(
    stored: StoredFit,
    path: str | os.PathLike[str],
    tests: Sequence[NoEffectTest] = (),
    command: str | None = None,
) -> None:
    """`command` is the command line that made the fit, if one did."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"The report needs a path, such as 'report.html', not {path!r:.60}.")
    findings, training = findings_of(stored), stored.data
    numbers = sections(stored, tests)
    # The page is white, whatever style the user draws in.
    with replacing(path) as draft, style.context("default"):
        page = render(
            "report.html",
            heading=heading(stored),
            findings=[narrative.statement(found, tests) for found in findings],
            accuracy=narrative.accuracy(stored),
            warnings=warnings_of(stored),
            effects={found.name: list(_effect_pictures(found)) for found in findings},
            checks=[] if training is None else list(_check_pictures(HeldOut.of(stored, LEVEL))),
            sampled=training is not None and not training.complete,
            records=plural(Nouns.of(stored).record),
            sections=[each for each in numbers if each.title != "Data"],
            data_rows=next(each.rows for each in numbers if each.title == "Data"),
            variables=list(_variable_rows(stored)),
            data=[] if training is None else list(_data_pictures(stored, training)),
            notes=stored.notes,
            command=command,
            code=narrative.python_code(stored),
            versions={name: version(name) for name in ("fdalag", "numpy", "scipy", "xarray")},
        )
        draft.write_text(page, "utf-8")


def _picture(
    caption: str, size: tuple[float, float], draw: Callable[..., object], *what: Any
) -> Picture:
    """One panel to a picture, so that they stack on a narrow screen."""
    (ax,) = canvas.panels(1, size=size, shown=False)
    draw(ax, *what)
    png = io.BytesIO()
    canvas.figure_of(ax).savefig(png, format="png", dpi=_DPI, facecolor="w", transparent=False)
    return Picture(caption, base64.b64encode(png.getvalue()).decode())


def _effect_pictures(found: Finding) -> Iterator[Picture]:
    captions = _NONLINEAR_CAPTIONS if found.effect.nonlinear else _CAPTIONS
    for kind in kinds_for(found):
        yield _picture(captions[kind], canvas.PANEL, EFFECT_PLOTS[kind], found)


def _check_pictures(held: HeldOut) -> Iterator[Picture]:
    def curves(ax: Axes, record: int, remark: str, ticks: int) -> None:
        canvas.legend(ax, check_plots.draw_curves(ax, held, record, remark, ticks), 3)

    long = held.stored.clock.period is not None
    caption = "Observations, and predictions by a model that was not fitted to them."
    records = check_plots.typical_records(held, 1 if long else 3) if held.has_curves else {}
    for record, remark in records.items():
        wide = _picture(caption, canvas.WIDE, curves, record, remark, 10).png if long else None
        yield replace(_picture(caption, _SMALL, curves, record, remark, 5), wide=wide)
    caption = "Observed against held-out predictions. On the line they are equal."
    yield _picture(caption, _SMALL, check_plots.draw_agreement, held)
    for caption, draw in check_plots.residual_checks(held).items():
        yield _picture(caption, _SMALL, draw, held)


def _data_pictures(stored: StoredFit, training: FittedData) -> Iterator[Picture]:
    everyone, noun = frame_labels(training.frame, stored.coding), Nouns.of(stored).subject

    def curves(ax: Axes, name: str, samples: Samples, labels: Array) -> None:
        # A predictor's history begins before its period, where months and hours would mislead.
        plain = stored.clock.period is not None and name != stored.response
        clock = Clock(stored.clock.unit) if plain else stored.clock
        how_many = sample_plots.draw_curves(
            ax, samples, clock, labels, noun if name == stored.response else "curve"
        )
        quantity = canvas.variable_label(name, stored.labels[name])
        across = f"Days since the start of the {Nouns.of(stored).period}" if plain else None
        canvas.label(ax, canvas.named(name) + (how_many and f" ({how_many})"), across, quantity)

    def sampling(ax: Axes) -> None:
        how_many = sample_plots.draw_sampling(
            ax, training.frame.response, stored.clock, everyone, noun
        )
        canvas.label(ax, f"Times of {canvas.named(stored.response)} ({how_many})")

    if training.frame.response.counts.max() > 1:
        yield _picture(
            "The response.", _SMALL, curves, stored.response, training.frame.response, everyone
        )
        yield _picture(f"When the response of each {noun} was observed.", _SMALL, sampling)
    for name, predictor in training.frame.predictors.items():
        samples = predictor.samples
        labels = everyone[np.unique(predictor.index, return_index=True)[1]]
        yield _picture("A predictor, before any recovery.", _SMALL, curves, name, samples, labels)


def _variable_rows(stored: StoredFit) -> Iterator[dict[str, str]]:
    read: dict[str, Samples] = {}
    if (data := stored.data) is not None:
        read = {name: each.samples for name, each in data.frame.predictors.items()}
        read[stored.response] = data.frame.response
    for name in (stored.response, *stored.spec.lags):
        attrs = stored.labels[name]
        facts = ["response" if name == stored.response else "predictor"]
        if attrs.get("long_name", name) != name:
            facts.append(attrs["long_name"])
        if name in read:
            facts.append(_extent(read[name], typeset(stated_units(attrs))))
        yield {"name": name, "facts": "; ".join(facts)}


def _extent(samples: Samples, units: str) -> str:
    dense = isinstance(samples, Dense)
    counts = (
        (~np.isnan(samples.values)).sum(axis=1) if isinstance(samples, Dense) else samples.counts
    )
    each = " to ".join(dict.fromkeys(f"{count:,}" for count in (counts.min(), counts.max())))
    low, high = number(np.nanmin(samples.values)), number(np.nanmax(samples.values))
    grid = " on a shared grid" * dense
    return f"values from {low} to {f'{high} {units}'.rstrip()}; {each} a curve{grid}"
