"""Finding a table's header from the shape of the rows below it.

A row's *shape* has a letter for each cell: n for a number, d for a date, c for a time of day,
w for a word, - for a mark of a missing value, and a space for a blank. Rows with numbers or dates
are data. A header stands above such rows, names their columns, and does not look like them.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fdalag.dataset import names
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.tables import dates
from fdalag.readers.tables.table import Table, clean_names

ROWS_SEARCHED = 300
_COLUMNS_SEARCHED = 40
_NUMBER = re.compile(r"[-+\u2212]?(?:\d(?:[\d.,']| \d{3})*|[.,]\d+)(?:[eE][-+]?\d+)?[*#]*")
_VALUE = re.compile("[ndc]")
_TIME_NAMES = frozenset((*vocabulary.TIME, *vocabulary.WEAK_TIME))
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|.*[%°/^].*|deg.*|[mck]?m|[mk]?g|[hk]?pa|[cfkhs]|days|hours|utc|ts|rn|avg|tot"
)
_RULE = re.compile(r"[-=_+:| ]*|\d+[sdn]")  # a ruled line, or the widths of fields


@dataclass(frozen=True)
class Header:
    """Where a table starts among the first rows of a file or sheet."""

    row: int | None  # None if the table has no header
    first_data_row: int
    cells: list[str]
    body: str  # the usual shape of the rows below
    size: int  # how many of the rows searched are its data
    known: int = 0  # how many of its names are usual ones, or ones that the user gave
    units_row: int | None = None
    skipped: int = 0  # the rows of another timed table above it


def shape_of(row: Sequence[str]) -> str:
    """A letter for each of a row's first cells."""
    return "".join(map(_kind, row[:_COLUMNS_SEARCHED]))


def holds_values(shape: str) -> bool:
    """Whether a row of this shape has a number, a date or a time of day."""
    return _VALUE.search(shape) is not None


def usual_shape(shapes: Sequence[str]) -> str:
    """The commonest length, and in each column the commonest kind of cell that is filled."""
    width = Counter(map(len, shapes)).most_common(1)[0][0]
    columns = zip(*(shape for shape in shapes if len(shape) == width), strict=True)
    return "".join(
        max("ndcw- ", key=lambda kind: (kind in column and kind not in "- ", column.count(kind)))
        for column in columns
    )


def find_header(
    rows: Sequence[Sequence[str]], options: Options, spaced: bool = False
) -> Header | None:
    """The header of the main table, or None if these rows hold no table.

    `spaced` says that rows were split at spaces, so that a line of prose has many cells.
    """
    search = _Search([[cell.strip() for cell in row] for row in rows], options, spaced)
    return search.main_block() or search.table_of_words() or search.without_header()


def describe_header(table: Table, header: Header, line: int, source: Source) -> Table:
    """Report what was skipped to reach the header, which is on this line."""
    if header.row is None:
        table.has_header = False
    elif header.skipped:
        source.warn(
            f"The table that starts on line {line} was read, and another above it was skipped. "
            "To read that one, give it a file of its own."
        )
    elif any(map(any, table.preamble)):
        source.note(f"The header is on line {line}; the lines above were skipped.")
    return table


def units_by_name(columns: Sequence[str], row: Sequence[str]) -> dict[str, str]:
    """A row of units, without brackets, under the names of the columns."""
    units = (cell.strip().lstrip("#").strip("()[]") for cell in row)
    return {name: unit for name, unit in zip(columns, units, strict=False) if unit.strip("-")}


@functools.lru_cache(maxsize=4096)
def _kind(cell: str) -> str:
    cell = cell.strip()
    if cell.lower() in vocabulary.MISSING:
        return "-" if cell else " "
    if len(cell) > 60 or not re.search(r"\d", cell):
        return "w"
    if _NUMBER.fullmatch(cell) and not dates.looks_like_date(cell):
        return "n"
    return "d" if dates.looks_like_date(cell) else "c" if dates.read_clock(cell) else "w"


def _filled(shape: str) -> int:
    return len(shape) - shape.count(" ")


def _first_value(shape: str) -> int:
    found = _VALUE.search(shape)
    return found.start() if found else -1


class _Search:
    """The first rows of a file, their shapes, and the ways to find a header among them."""

    def __init__(self, rows: list[list[str]], options: Options, spaced: bool) -> None:
        self.rows, self.spaced = rows, spaced
        self.shapes = [shape_of(row) for row in rows]
        self.remarks = [bool(row) and row[0].startswith("#") for row in rows]
        data = [i for i, shape in enumerate(self.shapes) if len(shape) > 1 and holds_values(shape)]
        # A label such as #12 is no remark.
        labelled = not spaced and any(re.match(r"#\w", rows[i][0]) for i in data[-1:])
        self.data = [i for i in data if labelled or not self.remarks[i]]
        self.time_names = _TIME_NAMES | set(map(names.bare, options.time))
        self.subject_names = {*vocabulary.SUBJECT, *map(names.bare, options.subject)}
        self.usual_names = {*self.time_names, *self.subject_names, "lat", "lon"}

    def main_block(self) -> Header | None:
        """Of the blocks of data that have a header, the longest one with a time."""
        bodies: dict[int, str] = {}
        seen = set()
        for row in range(len(self.rows)):
            if tuple(self.rows[row]) not in seen and (body := self._heads(row)):
                bodies[row] = body
                seen.add(tuple(self.rows[row]))  # a header that repeats starts no new block
        wordy = [row for row in bodies if not holds_values(self.shapes[row])]
        blocks: dict[int, list[int]] = {}
        for row in bodies:
            first = self._data_below(row)[0]
            end = next((later for later in wordy if later > first), len(self.rows))
            blocks.setdefault(end, []).append(row)
        headers = []
        for end, rivals in blocks.items():
            # A line such as "Year,2001" is a note if a row of names comes after it.
            last = max((r for r in rivals if r in wordy and not self._holds_units(r)), default=0)
            rivals = [row for row in rivals if row in wordy or row >= last]
            gaps = [row for row in range(rivals[0], last) if not _filled(self.shapes[row])]
            rivals = [row for row in rivals if row > max(gaps, default=-1)]
            best = max(rivals, key=lambda row: self._rank(row, bodies[row]))
            headers.append(self._header(best, bodies[best], end))
        if not headers:
            return None
        main = max(reversed(headers), key=lambda each: (self._timed(each), each.size, each.known))
        above = [each for each in headers[: headers.index(main)] if self._timed(each)]
        # Of two like tables the first is taken, so that reading meets the second and refuses it.
        alike = [each for each in above if each.body == main.body]
        skipped = max((each.size for each in above if each.size >= 10), default=0)
        return alike[0] if alike else replace(main, skipped=skipped)

    def table_of_words(self) -> Header | None:
        """With no numbers to go by: the first full row, preferring one with usual names."""
        counts = Counter(count for count in map(_filled, self.shapes) if count > 1)
        width = max(counts, key=lambda count: (counts[count], count), default=0)
        full = [
            row
            for row, shape in enumerate(self.shapes)
            if width and _filled(shape) >= max(2, width - 1) and not holds_values(shape)
        ]
        if not full or len(self.data) > len(full):
            return None
        row = max(full, key=lambda row: (self._known(row), not self.remarks[row], -row))
        cells = self._names(row)
        size = sum(len(other) == len(cells) for other in self.rows[row + 1 :])
        return Header(row, row + 1, cells, "w" * len(cells), size, self._known(row))

    def without_header(self) -> Header | None:
        """Data from the first row that is as wide as most."""
        if not self.data:
            return None
        body = usual_shape([self.shapes[row] for row in self.data])
        first = next(row for row in self.data if len(self.shapes[row]) == len(body))
        width = len(self.rows[first])
        size = sum(len(self.rows[row]) == width for row in self.data)
        return Header(None, first, [""] * width, body, size)

    def _data_below(self, row: int) -> list[int]:
        return list(itertools.islice(itertools.dropwhile(row.__ge__, self.data), 12))

    def _heads(self, row: int) -> str | None:
        """The shape of the data below, if this row could be their header."""
        shape = self.shapes[row]
        corner = len(shape) > 1 and shape[0] == " " and _filled(shape) > 0
        if (_filled(shape) < 2 and not corner) or all(map(_RULE.fullmatch, self.rows[row])):
            return None
        below = self._data_below(row)
        if not below or self._continues_data(row, self.shapes[below[0]]):
            return None
        run = [b for k, b in enumerate(below) if b - below[0] <= 2 * k]
        body = usual_shape([self.shapes[b] for b in run])
        wordy = not holds_values(shape)
        if _filled(shape) < _filled(body) - 1 and not (wordy and self._known(row)):
            return body if self.spaced and wordy and "dc" in body else None
        if len(body) == len(shape) + 1 and (wordy or shape[0] == "w" != body[1]):
            # R's row names have no heading. But a record that lost a cell also looks like this.
            after_record = row - 1 in self.data and len(self.shapes[row - 1]) >= len(shape)
            stamped = self.spaced and "dc" in body
            return None if after_record and not (stamped or self._known(row)) else body
        if wordy:
            over = zip(shape, body, strict=False)
            return body if any(a == "w" and b in "ndc" for a, b in over) or corner else None
        return body if self._has_headings(row, body, below) else None

    def _continues_data(self, row: int, following: str) -> bool:
        """Whether this row stands between two like rows of data, and has no usual names."""
        if row - 1 not in self.data:
            return False
        before, shape = self.shapes[row - 1], self.shapes[row]
        if len(before) != len(following) or _first_value(before) != _first_value(following):
            return False
        narrower = len(before.rstrip()) < len(shape.rstrip())
        return not (self._known(row) and (narrower or not holds_values(shape)))

    def _has_headings(self, row: int, body: str, below: list[int]) -> bool:
        """Whether a row with numbers or dates heads a wide table, and is not its first record."""
        shape, cells, first = self.shapes[row], self.rows[row], _first_value(body)
        for place, cell in enumerate(cells[1:], 1):  # as in 2001,2002,tree
            unique = all(self.rows[b][place : place + 1] != [cell] for b in below)
            if names.bare(cell) in self.subject_names and unique and row - 1 not in self.data:
                return True
        dated = any(a == b == "d" for a, b in zip(shape, body, strict=False))
        if shape[0] in "ndc" or dated or cells[0] in {self.rows[b][0] for b in below} - {""}:
            return False
        if self._known(row) or shape[0] == " " or shape[first : first + 1] == "w":
            return True
        if shape.count("d") > 1:
            return True
        headings = [cell for cell, kind in zip(cells, shape, strict=False) if kind == "n"]
        try:
            numbers = [float(cell.replace(",", ".")) for cell in headings]
        except ValueError:
            return False
        steps = [b - a for a, b in itertools.pairwise(numbers)]
        ordered = bool(steps) and (min(steps) > 0 or max(steps) < 0)
        return ordered and (len(steps) > 1 or not any(number % 1 for number in numbers))

    def _known(self, row: int) -> int:
        """The usual names in a row. In a row with values, only those before the first."""
        first = _first_value(self.shapes[row])
        cells = self.rows[row][: _COLUMNS_SEARCHED if first < 0 else first]
        return len(set(map(names.bare, cells)) & self.usual_names)

    def _fits(self, header: int, row: int) -> bool:
        named, cells = self.rows[header], self.rows[row]
        extent = max((k for k, cell in enumerate(named, 1) if cell), default=0)
        return len(cells) >= extent and not any(cells[len(named) + 1 + self.spaced :])

    def _rank(self, row: int, body: str) -> tuple[int, ...]:
        """What makes the best header among the rows above one block of data."""
        below = self._data_below(row)
        fits = 2 * sum(self._fits(row, other) for other in below) >= len(below)
        wordy = not holds_values(self.shapes[row])
        pairs = zip(self.rows[row], self.rows[below[0]], strict=False)
        measured = [a for a, b in pairs if _kind(b) == "d" or re.fullmatch(r"-?\d+[.,]\d+", b)]
        known = self._known(row) - len(vocabulary.find(measured, vocabulary.SUBJECT))
        spans = _filled("w" + self.shapes[row][1:]) >= _filled(body)
        return (
            *(fits or (spans and not self.spaced), not self._holds_units(row), known, fits),
            *(not self.remarks[row], wordy, spans, row if wordy else -row),
        )

    def _holds_units(self, row: int) -> bool:
        words = [cell for cell in self.rows[row] if cell]
        share = sum(bool(_UNIT.fullmatch(cell)) for cell in words) / len(words)
        under_names = row > 0 and _filled(self.shapes[row - 1]) >= len(words)
        above = self._known(row - 1) if under_names else 0
        return share > 0 if above > 1 else share >= 0.5 and bool(above or not self._known(row))

    def _names(self, row: int) -> list[str]:
        first, *others = self.rows[row]
        return [first.lstrip("# ") or first, *others]

    def _header(self, row: int, body: str, end: int) -> Header:
        first, units = row + 1, None
        while first < len(self.rows) and self._is_caption(first, body):
            if units is None and not all(map(_RULE.fullmatch, self.rows[first])):
                units = first if len(self.rows[first]) > 1 else None
            first += 1
        size = sum(self._fits(row, other) for other in self.data if row < other < end)
        return Header(row, first, self._names(row), body, size, self._known(row), units)

    def _is_caption(self, row: int, body: str) -> bool:
        """Whether a row between header and data holds units or the like, and is not a record."""
        shape = self.shapes[row]
        if row in self.data:
            return False
        over = {b for a, b in zip(shape, body, strict=False) if a == "w"}
        ruled = all(map(_RULE.fullmatch, self.rows[row]))
        if ruled or self.remarks[row] or over & {"d", "c"} or len(shape) < 2:
            return True
        return "w" not in over or (self.spaced and len(shape) != len(body))

    def _timed(self, header: Header) -> bool:
        named = self.time_names & set(map(names.bare, clean_names(header.cells)))
        return header.size > 1 and bool(named or "d" in header.body)
