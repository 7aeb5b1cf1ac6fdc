"""A table's columns as numbers, however the numbers are spelled."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text
from fdalag.readers.tables.table import Table
from fdalag.readers.writing import unescape

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN = re.compile(rf"[-+]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|(?i:inf|infinity))")
_COMMA = re.compile(rf"[-+]?(?:\d*|\d{{1,3}}(?:\.\d{{3}})+),\d+{_EXPONENT}")
_COMMA_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
_POINT_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACE_GROUPS = re.compile(r"[-+]?\d{1,3}(?:[ '\u2019\u00a0\u202f\u2009]\d{3})+(?:[.,]\d*)?")
_MARKED = re.compile(r"([-+]?[\d.,]*\d) ?[*#\u2020]+")  # a footnote, as for an estimate
_TRUTH = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Numbers:
    """A column as numbers."""

    values: Array  # (rows,) NaN where missing or not a number
    words: Array  # (rows,) whether the cell holds something that is not a number

    @property
    def mostly(self) -> bool:
        """Whether this is a column of numbers, a few stray words aside."""
        return not self.words.any() or self.words.sum() <= np.count_nonzero(~np.isnan(self.values))


class Cells:
    """A table whose columns are parsed on demand, each distinct cell once."""

    def __init__(self, table: Table, source: Source, options: Options) -> None:
        self.frame, self.from_text, self.units = table.frame, table.from_text, table.units
        self.preamble, self.has_header = table.preamble, table.has_header
        self.source, self.options = source, options
        self._combined: dict[str, list[str]] = {}
        self._warned: set[str] = set()
        if table.from_text or any(dtype.kind == "O" for dtype in table.frame.dtypes):
            source.used.add("decimal")
        self._missing = vocabulary.MISSING | {mark.strip().lower() for mark in options.missing}
        self._distinct: dict[str, tuple[Array, Array]] = {}
        self._numbers: dict[str, Numbers] = {}

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def row(self, marked: Array) -> str:
        """Where the first marked row is, for a message."""
        return f"row {self.frame.index[marked.argmax()]}"

    def warn_once(self, topic: str, text: str) -> None:
        """Warn, unless this table has had a warning on the topic."""
        if topic not in self._warned:
            self._warned.add(topic)
            self.source.warn(text)

    @cached_property
    def captions(self) -> Array:
        """(rows,) rows of text without any digit that could be data: remarks, repeated headers."""
        found = np.full(len(self.frame), self.from_text)
        texts = [name for name in self.names if self.frame[name].dtype.kind == "O"]
        for name in self.frame.columns.difference(texts):
            found &= self.frame[name].isna().to_numpy()
        for name in texts:
            if found.any():
                cells = self.frame[name][found]
                found[found] = ~cells.map(_holds_value).to_numpy(bool)
        return found

    def keys(self, columns: Iterable[str]) -> Array:
        """(rows,) a number from 0 for each combination of these columns' cells."""
        keys = None
        for name in columns:
            codes, cells = self.distinct(name)
            if keys is None:
                keys = codes if codes.min() == 0 else codes + 1
            else:
                keys = pd.factorize(keys * (len(cells) + 1) + codes)[0]
        return np.zeros(len(self.frame), np.int64) if keys is None else keys

    def combine(self, columns: list[str]) -> str:
        """Make a column, known to `distinct` alone, of these columns' labels; return its name."""
        name = " and ".join(columns)
        parts = [self.distinct(column) for column in columns]
        whole = np.flatnonzero(np.all([codes >= 0 for codes, _ in parts], axis=0))
        _, first, inverse = np.unique(
            self.keys(columns)[whole], return_index=True, return_inverse=True
        )
        labels = [" ".join(label_text(cells[c[row]]) for c, cells in parts) for row in whole[first]]
        if len(set(labels)) < len(labels):
            raise self.source.error(f"The labels of {name} run together. Remove their spaces.")
        codes = np.full(len(self.frame), -1)
        codes[whole] = inverse
        self._distinct[name], self._combined[name] = (codes, np.array(labels, object)), columns
        return name

    def made_of(self, name: str | None) -> list[str]:
        """The table's own columns behind a name, which may be one that `combine` made."""
        return [] if name is None else self._combined.get(name, [name])

    def distinct(self, name: str) -> tuple[Array, Array]:
        """Each row's index into the distinct cells, -1 if blank; and those cells, trimmed."""
        if name not in self._distinct:
            try:
                codes, found = pd.factorize(self.frame[name])
            except TypeError:  # lists or other unhashable cells
                codes, found = pd.factorize(self.frame[name].map(str))
            cells = np.asarray(found, object)
            if self.frame[name].dtype.kind == "O":
                cells = np.fromiter(map(self._trim, cells), object, len(cells))
                again, cells = pd.factorize(cells)
                if len(cells) < len(again):
                    codes = np.append(again, -1)[codes]
            self._distinct[name] = codes, cells
        return self._distinct[name]

    def filled(self, name: str) -> tuple[Array, Array]:
        """`distinct`, with the marks for a missing value counted as blank."""
        return self._without(name, self._missing)

    def categories(self, name: str) -> tuple[Array, Array]:
        """`filled` for text, where "none" may be a treatment and "ND" a place."""
        if not self.from_text and isinstance(self.frame[name].dtype, pd.CategoricalDtype):
            # Its levels were declared, so "NA" is one of them unless the user says otherwise.
            return self._without(name, frozenset(m.strip().lower() for m in self.options.missing))
        return self._without(name, self._missing - {"none", "nil", "nd"})

    def is_missing(self, cell: object) -> bool:
        """Whether a cell is a mark for a missing value."""
        return isinstance(cell, str) and cell.lower() in self._missing

    def numbers(self, name: str) -> Numbers:
        """A column's numbers, and where it holds something else."""
        if name not in self._numbers:
            column = self.frame[name]
            if column.dtype.kind in "fiub":
                values = column.to_numpy(float, na_value=np.nan)
                words = np.zeros(len(values), bool)
            else:
                codes, cells = self.filled(name)
                parsed = self._parse(name, codes, cells)
                values = np.append(parsed, np.nan)[codes]
                words = np.isnan(values) & (codes >= 0)
            self._numbers[name] = Numbers(values, words)
        return self._numbers[name]

    def _without(self, name: str, marks: frozenset[str]) -> tuple[Array, Array]:
        codes, cells = self.distinct(name)
        kept = np.array([not (isinstance(c, str) and c.lower() in marks) for c in cells], bool)
        if kept.all():
            return codes, cells
        return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes], cells[kept]

    def _trim(self, cell: object) -> object:
        if not isinstance(cell, str) or (cell.isalnum() and cell.isascii()):
            return cell
        text = label_text(cell).strip("\u200b\ufeff")
        if self.from_text:
            text = text[2:-1] if text.startswith('="') and text.endswith('"') else unescape(text)
        return text or None

    def _parse(self, name: str, codes: Array, cells: Array) -> Array:
        texts = [_tidy(cell) if isinstance(cell, str) else None for cell in cells]
        marked = {k: _MARKED.fullmatch(t) for k, t in enumerate(texts) if t and not t[-1].isdigit()}
        if marked := {place: found for place, found in marked.items() if found}:
            self.source.note("Numbers that are marked with a sign, such as 1.5*, were kept.")
            texts = [marked[k][1] if k in marked else text for k, text in enumerate(texts)]
        mark = self.options.decimal or self._decimal_mark(name, codes, texts)
        strict = self.options.decimal is not None
        return np.array(
            [
                _typed(cell) if text is None else _number(text, mark, strict)
                for cell, text in zip(cells, texts, strict=True)
            ],
            float,
        )

    def _decimal_mark(self, name: str, codes: Array, texts: list[str | None]) -> str:
        """What the mark in 1,234 or 1.234 is, from the numbers that leave no doubt."""
        own = _marks_shown(texts)
        doubtful = {
            text[-4]: place for place, text in enumerate(texts) if text and _EITHER.fullmatch(text)
        }
        commas = "," in own or (bool(doubtful) and not own and self._shows_commas)
        if commas:
            self.source.note(f"Column {name!r} has decimal commas.")
        grouped = "." in own and "," not in own
        unsure = (
            "," if "," in doubtful and ((commas and "." in own) or not (commas or grouped)) else ""
        )
        if commas and "." in doubtful and not any(t and "." in t and "," in t for t in texts):
            unsure = "."
        if unsure:
            place = doubtful[unsure]
            raise self.source.error(
                f"{texts[place]!r} in column {name!r}, {self.row(codes == place)}, is ambiguous: "
                f"{unsure!r} may mark decimals or thousands. Pass decimal=',' or decimal='.'."
            )
        return "," if commas else "."

    @cached_property
    def _shows_commas(self) -> bool:
        texts = (
            _tidy(cell)
            for name in self.names
            if self.frame[name].dtype.kind == "O"
            for cell in self.distinct(name)[1]
            if isinstance(cell, str) and "," in cell
        )
        return "," in _marks_shown(list(texts))


def tells_apart(keys: Array, codes: Array) -> bool:
    """Whether many rows share their key, and `codes` differ between most of those."""
    repeated = len(keys) - len(pd.unique(keys))
    pairs = pd.unique(keys * (codes.max() + 2) + codes)
    return repeated > 0.1 * len(keys) and len(keys) - len(pairs) <= repeated / 2


def _holds_value(cell: object) -> bool:
    if isinstance(cell, str):
        return re.match(r"\s*[-+\u2212]?[.,]?\d[^A-Za-z]*(?:[eET]\S*)?$", cell) is not None
    return not pd.isna(cell)


def _tidy(text: str) -> str:
    if re.search("[\uff10-\uff19]", text):  # full-width digits
        text = unicodedata.normalize("NFKC", text)
    text = text.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    if not text.isascii() or " " in text or "'" in text:
        return re.sub(r"[^-+\d.,]", "", text) if _SPACE_GROUPS.fullmatch(text) else text
    return text


def _marks_shown(texts: list[str | None]) -> set[str]:
    marks = set()
    for text in texts:
        if not text or ("," not in text and "." in marks) or _EITHER.fullmatch(text):
            continue
        if _COMMA_GROUPS.fullmatch(text) or ("." in text and _PLAIN.fullmatch(text)):
            marks.add(".")
        elif _COMMA.fullmatch(text):
            marks.add(",")
    return marks


def _number(text: str, mark: str, strict: bool) -> float:
    if mark == "," and _POINT_GROUPS.fullmatch(text):
        return float(text.replace(".", ""))
    if _PLAIN.fullmatch(text):
        return float(text)
    if mark == "." and _COMMA_GROUPS.fullmatch(text):
        return float(text.replace(",", ""))
    if (mark == "," or not strict) and _COMMA.fullmatch(text):
        return float(text.replace(".", "").replace(",", "."))
    return _TRUTH.get(text.lower(), np.nan)


def _typed(cell: object) -> float:
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return np.nan
