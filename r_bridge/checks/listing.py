"""A cross-check's table as text."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

import pandas as pd

from .comparison import AGREES, DIFFERS, EXPLAINED, FOR_INFORMATION, NOT_RUN

_WIDTH = 100


def as_text(table: pd.DataFrame, notes: Iterable[str]) -> str:
    run, skipped = (table[(table["verdict"] == NOT_RUN) == flag] for flag in (False, True))
    marks = {note: f"[{k}]" for k, note in enumerate(filter(None, run["note"].unique()), 1)}
    rows = [["variable", "quantity", "peer", "difference", "tolerance", "verdict"]]
    for row in run.to_dict("records"):
        tolerance = "" if row["verdict"] == FOR_INFORMATION else f"{row['tolerance']:g}"
        numbers, verdict = [f"{row['plain_difference']:.1e}", tolerance], row["verdict"]
        if row["note"]:
            verdict += f" {marks[row['note']]}, which leaves {row['difference']:.1e}"
        peer = f"{row['peer']} {row['function']}"
        rows.append([row["variable"], row["quantity"], peer, *numbers, verdict])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    below = [*(f"{mark} {note}" for note, mark in marks.items()), *notes]
    for reason, checks in skipped.groupby("note", sort=False):
        functions = ", ".join(checks["function"].unique())
        names = ", ".join(dict.fromkeys(", ".join(checks["variable"]).split(", ")))
        below.append(f"Not run: {functions} on {names}: {str(reason).rstrip('.')}.")
    below.append(_conclusion(run["verdict"].tolist()))
    wrapped = (textwrap.fill(line, _WIDTH, subsequent_indent="    ") for line in below)
    return "\n".join([*lines, "", *wrapped])


def _conclusion(verdicts: list[str]) -> str:
    explained, shown = verdicts.count(EXPLAINED), verdicts.count(FOR_INFORMATION)
    agreeing = verdicts.count(AGREES) + explained
    judged = agreeing + verdicts.count(DIFFERS)
    share = f"All {agreeing}" if agreeing == judged else f"Only {agreeing} of {judged}"
    text = f"{share} agree" + (f", {explained} of them as the notes explain." if explained else ".")
    if not judged:
        text = "Nothing could be judged."
    if shown:
        text += f" {shown} with the peer's own smoothing: for information only."
    return text
