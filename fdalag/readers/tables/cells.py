"""A table's columns as numbers, however the numbers are spelled."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text
from fdalag.readers.tables.header import Table
from fdalag.readers.writing import unescape

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN = re.compile(rf"[-+]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|(?i:inf|infinity))")
_COMMA = re.compile(rf"[-+]?(?:\d*|\d{{1,3}}(?:\.\d{{3}})+),\d+{_EXPONENT}")
_COMMA_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
_POINT_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACE_GROUPS = re.compile(r"[-+]?\d{1,3}(?:[ '\u2019\u00a0\u202f\u2009]\d{3})+(?:[.,]\d*)?")
_TRUTH = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Numbers:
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
        self.source, self.options = source, options
        self._missing = vocabulary.MISSING | {mark.strip().lower() for mark in options.missing}
        self._distinct: dict[str, tuple[Array, Array]] = {}
        self._numbers: dict[str, Numbers] = {}

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def row(self, marked: Array) -> str:
        """Where the first marked row is, for a message."""
        return f"row {self.frame.index[marked.argmax()]}"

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
        return isinstance(cell, str) and cell.lower() in self._missing

    def numbers(self, name: str) -> Numbers:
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
        return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes], cells[kept]

    def _trim(self, cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        text = label_text(cell).strip("\u200b\ufeff")
        if self.from_text:
            text = text[2:-1] if text.startswith('="') and text.endswith('"') else unescape(text)
        return text or None

    def _parse(self, name: str, codes: Array, cells: Array) -> Array:
        texts = [_tidy(cell) if isinstance(cell, str) else None for cell in cells]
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
    except (TypeError, ValueError):
        return np.nan
