"""Columns that are separated by spaces, where a blank cell leaves no trace but its place."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import numpy as np

from fdalag.readers.options import Source
from fdalag.readers.tables.formats.header import holds_values, shape_of

Span = tuple[int, int]
_FIELD = re.compile(r'"(?:[^"]|"")*"|\S+')
_HEADING = re.compile(r'"(?:[^"]|"")*"|\S+(?: ?(?:\([^()]*\)|\[[^\[\]]*\])\S*)*')


def split(line: str) -> list[str]:
    """A line's cells. A unit in brackets stays with the name before it, unless all are units."""
    return [_unquoted(found[0]) for found in _fields(line)]


def has_width(body: bytes, width: int) -> bool:
    """Whether every line that is not blank has this many fields."""
    text = np.frombuffer(body, np.uint8)
    blank = text <= ord(" ")
    starts = np.flatnonzero(~blank & np.append(True, blank[:-1]))
    counts = np.diff(np.searchsorted(starts, np.flatnonzero(text == ord("\n"))), prepend=0)
    counts = np.append(counts, len(starts) - counts.sum())
    return bool(np.isin(counts, (0, width)).all())


def under_headings(line: str, heading: str, sample: Sequence[str], width: int) -> list[str]:
    """The cells of a line of units, each under its column; none if that cannot be told."""
    if len(cells := split(line)) == width:
        return cells
    columns = _extents([heading, *sample], width)
    return (columns and _by_place(line, columns)) or []


def with_tabs(
    lines: list[str], heading: str, body: str, width: int, first_line: int, source: Source
) -> bytes:
    """Lines with differing numbers of fields, rewritten with a tab between all `width` cells.

    Fields are placed by their position on the line if the columns are aligned. Otherwise a line
    may only differ at its end, by words. `body` is the shape of a full line.
    """
    columns = _extents([heading, *lines[:5000]], width)
    rewritten, remarks = [], []
    for number, line in enumerate(lines, first_line):
        cells = [found[0] for found in _FIELD.finditer(line)]
        shape = shape_of(cells)
        if not holds_values(shape) or len(cells) == 1 or line.lstrip().startswith("#"):
            plain = len(cells) == width and not line.lstrip().startswith("#")
            rewritten.append("\t".join(cells) if plain else " ".join(cells).replace('"', ""))
            continue
        regular = all(a == b or "-" in a + b for a, b in zip(shape, body, strict=False))
        if len(cells) > width and regular and not holds_values(shape_of(cells[width:])):
            if body[-1] == "w":
                cells[width - 1] = " ".join(map(_unquoted, cells[width - 1 :]))
            else:
                remarks.append(number)
            cells = cells[:width]
        elif len(cells) != width or not regular:
            placed = columns and _by_place(line, columns)
            if placed:
                cells = placed
            elif len(cells) < width and regular and not holds_values(body[len(cells) :]):
                cells += [""] * (width - len(cells))
            elif shape[0] == "w" and 2 * shape.count("w") > len(shape) + body.count("w"):
                cells = [" ".join(cells).replace('"', "")]  # prose
            elif len(cells) != width:
                raise source.error(
                    f"Line {number} has {len(cells)} fields and the table has {width}, and spaces "
                    "do not show which column is which. Write NA in empty cells, and put "
                    "quotation marks around cells that hold spaces."
                )
        rewritten.append("\t".join(cells))
    if remarks:
        source.note(
            f"Words after the last column were skipped on {len(remarks):,} line(s), from line "
            f"{remarks[0]}."
        )
    return "\n".join([*rewritten, ""]).encode()


def _fields(line: str) -> list[re.Match[str]]:
    line = re.sub(r"^(\s*)#(\s+)(?=\S)", r"\1\2#", line.expandtabs())
    units = line.lstrip("# ").startswith(("(", "["))
    return list((_FIELD if units or re.search(r"[)\]] [(\[]", line) else _HEADING).finditer(line))


def _unquoted(field: str) -> str:
    quoted = len(field) > 1 and field[0] == field[-1] == '"'
    return field[1:-1].replace('""', '"') if quoted else field


def _extents(lines: Sequence[str], width: int) -> list[Span] | None:
    """The characters that each column takes up in the full lines, if these are aligned."""
    full = [fields for fields in map(_fields, lines) if len(fields) == width]
    data = [fields for fields in full if holds_values(shape_of([each[0] for each in fields]))]
    if not any("  " in fields[0].string.strip() for fields in full):
        return None
    for chosen in (full[:1] + data, data):  # headings may be wider than their columns
        columns = [
            (min(each.start() for each in column), max(each.end() for each in column))
            for column in zip(*chosen, strict=True)
        ]
        if columns and all(a[1] <= b[0] for a, b in itertools.pairwise(columns)):
            return columns
    return None


def _by_place(line: str, columns: list[Span]) -> list[str] | None:
    """Each field in the one column that it stands in; None if any stands in none, or in two."""
    cells, last = [""] * len(columns), -1
    for found in _FIELD.finditer(line.expandtabs()):
        under = [k for k, (a, b) in enumerate(columns) if found.start() < b and a < found.end()]
        goes_on = last >= 0 and under in ([], [last]) and shape_of([cells[last]]) == "w"
        if goes_on:  # a name with a space
            cells[last] += f" {found[0]}"
        elif len(under) == 1 and under[0] > last:
            cells[last := under[0]] = found[0]
        elif found.start() < columns[-1][1] or shape_of([found[0]]) != "w":
            return None
    return cells
