"""Columns that are separated by spaces, where a blank cell leaves no trace but its place."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import numpy as np

from fdalag.readers.options import Source
from fdalag.readers.tables.formats.header import holds_values, shape_of

Span = tuple[int, int]
Fields = list[re.Match[str]]
_WHOLE = r'"(?:[^"]|"")*"|\d\d?:[\d:]+ [AaPp][Mm]\b'  # fields that hold a space
_FIELD = re.compile(rf"{_WHOLE}|\S+")
_HEADING = re.compile(_WHOLE + r"|\S+(?: ?(?:\([^()]*\)|\[[^\[\]]*\])\S*)*")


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
    return list(map(_unquoted, (columns and _by_place(line, columns)) or []))


def with_tabs(
    lines: list[str], heading: str, body: str, width: int, first_line: int, source: Source
) -> bytes:
    """Lines with differing numbers of fields, rewritten with a tab between all `width` cells.

    Fields are placed by their position on the line if the columns are aligned. Otherwise a line
    may only differ at its end, by words. `body` is the shape of a full line.
    """
    columns = _extents([heading, *lines[:5000]], width)
    strict = columns == between_gutters([heading, *lines[:5000]]) is not None
    counts = [len(_FIELD.findall(line)) for line in lines[:5000] if line.strip()]
    mostly_full = 2 * counts.count(width) >= len(counts)
    rewritten, remarks = [], []
    for number, line in enumerate(lines, first_line):
        cells = _FIELD.findall(line)
        shape, extra = shape_of(cells), cells[width:]
        regular = all(a == b or "-" in a + b for a, b in zip(shape, body, strict=False))
        trailing = regular and bool(extra) and not holds_values(shape_of(extra))
        if line.lstrip().startswith("#") or len(cells) < 2:
            cells = [" ".join(cells).replace('"', "")]
        elif len(cells) == width and (
            (regular and mostly_full and not strict) or not holds_values(shape)
        ):
            pass
        elif holds_values(shape) and columns and (placed := _by_place(line, columns)):
            cells = placed[:width]
            remarks += [number] * (len(placed) > width)
        elif trailing and body.find("w") == width - 1:
            cells[width - 1 :] = [" ".join(map(_unquoted, cells[width - 1 :]))]
        elif trailing and mostly_full and body[-1] != "w":
            cells = cells[:width]
            remarks.append(number)
        elif len(cells) < width and regular and not holds_values(body[len(cells) :]):
            cells += [""] * (width - len(cells))
        elif 2 * shape.count("w") > len(shape) + body.count("w") or not holds_values(shape):
            cells = [" ".join(cells).replace('"', "")]  # prose
        elif len(cells) != width:
            raise source.error(
                f"Line {number} has {len(cells)} fields and the table has {width}, and spaces "
                "do not show which column is which. Write NA in empty cells, and put quotation "
                "marks around cells that hold spaces."
            )
        rewritten.append("\t".join(cells))
    if remarks:
        source.note(
            f"Words after the last column were skipped on {len(remarks):,} line(s), from line "
            f"{remarks[0]}."
        )
    return "\n".join([*rewritten, ""]).encode()


def _fields(line: str) -> Fields:
    line = re.sub(r"^(\s*)#(\s+)(?=\S)", r"\1\2#", line.expandtabs())
    units = line.lstrip("# ").startswith(("(", "["))
    return list((_FIELD if units or re.search(r"[)\]] [(\[]", line) else _HEADING).finditer(line))


def _unquoted(field: str) -> str:
    quoted = len(field) > 1 and field[0] == field[-1] == '"'
    return field[1:-1].replace('""', '"') if quoted else field


def _aligned_rows(lines: Sequence[str]) -> tuple[Fields, list[Fields]]:
    """The fields of the heading, and those of the rows of data if they are padded with spaces."""
    heading, *rows = map(_fields, lines)
    rows = [row for row in rows if holds_values(shape_of([field[0] for field in row]))]
    return heading, rows if any("  " in row[0].string.strip() for row in rows) else []


def between_gutters(lines: Sequence[str]) -> list[Span] | None:
    """A column for each field of the first line, between strips that no line writes in."""
    heading, rows = _aligned_rows(lines)
    spans = sorted({field.span() for row in (heading, *rows) for field in row})
    for gutter in (1, 2) if rows else ():
        columns = spans[:1]
        for start, end in spans:
            if start < columns[-1][1] + gutter:
                columns[-1] = (columns[-1][0], max(end, columns[-1][1]))
            else:
                columns.append((start, end))
        pairs = zip(heading, columns, strict=False)
        if len(columns) == len(heading) and all(a <= f.start() < b for f, (a, b) in pairs):
            return columns
    return None


def _extents(lines: Sequence[str], width: int) -> list[Span] | None:
    """The characters that each column takes up, if the heading and the lines below are aligned."""
    if (columns := between_gutters(lines)) and len(columns) == width:
        return columns
    heading, rows = _aligned_rows(lines)
    full = [row for row in rows if len(row) == width]
    for chosen in ([heading] * (len(heading) == width) + full, full):  # headings may be too wide
        columns = [
            (min(field.start() for field in column), max(field.end() for field in column))
            for column in zip(*chosen, strict=True)
        ]
        if full and all(a[1] <= b[0] for a, b in itertools.pairwise(columns)):
            return columns
    return None


def _by_place(line: str, columns: list[Span]) -> list[str] | None:
    """Each field in the one column that it stands in; None if any stands in none, or in two.

    Words after the last column make one more cell.
    """
    cells, last = [""] * len(columns), -1
    for found in _FIELD.finditer(line.expandtabs()):
        under = [k for k, (a, b) in enumerate(columns) if found.start() < b and a < found.end()]
        both_words = last >= 0 and shape_of([cells[last], found[0]]) == "ww"
        if under == [last] or (both_words and not under):
            cells[last] += f" {found[0]}"
        elif len(under) == 1 and under[0] > last:
            cells[last := under[0]] = found[0]
        elif found.start() >= columns[-1][1] and shape_of([found[0]]) == "w":
            return [*cells, found[0]]
        else:
            return None
    return cells
