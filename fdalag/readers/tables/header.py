"""Finding the header among a table's first rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from fdalag.dataset import names
from fdalag.readers import vocabulary
from fdalag.readers.options import Options
from fdalag.readers.writing import unescape

ROWS_SEARCHED = 200
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d")
_KNOWN = frozenset((*vocabulary.SUBJECT, *vocabulary.TIME, *vocabulary.WEAK_TIME, "lat", "lon"))


@dataclass
class Table:
    """Cells under distinct names. The index holds the row numbers that a user would look up."""

    frame: pd.DataFrame
    from_text: bool = False  # "7" may then be a number
    units: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Header:
    row: int
    first_data_row: int
    cells: list[str]
    units: list[str]
    known: int  # how many of its names are usual ones, or ones that the user gave


def find_header(rows: Sequence[Sequence[str]], options: Options) -> Header | None:
    """The first row that spans the table, preferring one with the names of a subject and a time."""
    cells = [[cell.strip() for cell in row] for row in rows]
    filled = [sum(map(bool, row)) for row in cells]
    widths = Counter([count for count in filled if count > 1][-50:])
    if not widths:
        return None
    width = max(widths, key=lambda count: (widths[count], count))
    known = _KNOWN | {names.bare(name) for name in (*options.subject, *options.time)}
    scores = {}
    for place, row in enumerate(cells):
        if filled[place] >= max(2, width - 1):
            words = {names.bare(cell) for cell in row[:40] if not _NUMERIC.match(cell)}
            remark = row[0].startswith("#")
            scores[place] = (len(words & known), not remark, -place)
    best = max(scores, key=scores.__getitem__)
    below = [place for place in range(best + 1, len(cells)) if filled[place]][:2]
    header = [cells[best][0].lstrip("# ") or cells[best][0], *cells[best][1:]]
    if len(below) == 2 and _holds_units(cells[below[0]], cells[below[1]]):
        units = [cell.strip("()[]") for cell in cells[below[0]]]
        return Header(best, below[0] + 1, header, units, scores[best][0])
    return Header(best, best + 1, header, [], scores[best][0])


def clean_names(cells: Sequence[object]) -> list[str]:
    """Distinct column names. One that is blank gets its position, and a repeat a number."""
    seen: Counter[str] = Counter()
    cleaned = []
    for place, cell in enumerate(cells, 1):
        name = " ".join(unescape(str(cell).replace("\ufeff", "").strip()).split())
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            name = f"column {place}"
        seen[name] += 1
        cleaned.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return cleaned


def is_unnamed(name: str) -> bool:
    return re.fullmatch(r"column \d+", name) is not None


def _holds_units(row: list[str], next_row: list[str]) -> bool:
    if any(_NUMERIC.match(cell) for cell in row):
        return False
    pairs = zip(row, next_row, strict=False)
    return any(a.lower() not in vocabulary.MISSING and _NUMERIC.match(b) for a, b in pairs)
