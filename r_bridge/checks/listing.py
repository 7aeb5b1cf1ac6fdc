"""A cross-check's table as text."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

import pandas as pd

_WIDTH = 100


def as_text(table: pd.DataFrame, notes: Iterable[str]) -> str:
    run, skipped = (table[(table["verdict"] == "not run") == flag] for flag in (False, True))
    marks = {note: f"[{k}]" for k, note in enumerate(filter(None, run["note"].unique()), 1)}
    rows = [["variable", "quantity", "peer", "difference", "tolerance", "verdict"]]
    for row in run.to_dict("records"):
        numbers = [f"{row['difference']:.1e}", f"{row['tolerance']:g}"]
        verdict = f"{row['verdict']} {marks.get(row['note'], '')}"
        if row["verdict"] == "FAILED":
            numbers = ["", ""]
        elif row["note"]:
            verdict += f", plainly {row['plain_difference']:.1e}"
        peer = f"{row['peer']} {row['function']}"
        rows.append([row["variable"], row["quantity"], peer, *numbers, verdict])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    below = [*(f"{mark} {note}" for note, mark in marks.items()), *notes]
    for reason, checks in skipped.groupby("note", sort=False):
        functions = ", ".join(checks["function"].unique())
        names = ", ".join(dict.fromkeys(", ".join(checks["variable"]).split(", ")))
        below.append(f"Not run: {functions} on {names}: {reason}.")
    below.append(_conclusion(run["verdict"].tolist()))
    wrapped = (textwrap.fill(line, _WIDTH, subsequent_indent="    ") for line in below)
    return "\n".join([*lines, "", *wrapped])


def _conclusion(verdicts: list[str]) -> str:
    explained = verdicts.count("explained")
    agreeing = verdicts.count("agrees") + explained
    if not verdicts:
        return "Nothing could be compared."
    share = (
        f"All {agreeing}" if agreeing == len(verdicts) else f"Only {agreeing} of {len(verdicts)}"
    )
    return f"{share} agree" + (f", {explained} of them as the notes explain." if explained else ".")
