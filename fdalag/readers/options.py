"""What a user may say about how to read, and what a reader makes of one source."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.curve import Curve
from fdalag.dataset.time.calendars import calendar_named
from fdalag.errors import DataError, warn

_CHOICES = {
    "site_method": ("nearest", "bilinear", "nearest_valid"),
    "decimal": (None, ".", ","),
    "dayfirst": (None, True, False),
    "stamped": (None, "start", "end"),
    "splice": (None, "first", "last"),
}
_RECORDED = (
    *("subject", "time", "select", "reference_day", "stamped", "calendar"),
    *("timezone", "dayfirst", "decimal", "missing", "splice"),
)


@dataclass(frozen=True)
class Options:
    """The keywords of `curves`, which documents them."""

    subject: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    select: Mapping[str, Any] = field(default_factory=dict)
    sites: Any = None
    site_method: str = "nearest"
    reference_day: str | None = None
    wide: str | Mapping[str, str] | None = None
    sheet: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    timezone: str | None = None
    calendar: str | None = None
    stamped: str | Mapping[str, str] | None = None
    splice: str | None = None
    chunks: int | None = None

    @classmethod
    def of(cls, **given: Any) -> Options:
        """The options from a user's keywords, checked."""
        known = [option.name for option in fields(cls)]
        for name in given.keys() - known:
            raise DataError(f"Unknown option {name!r}. {names.suggestion(name, known)}")
        given = {name: value for name, value in given.items() if value is not None}
        for name in given.keys() & {"subject", "time", "variables", "missing"}:
            value = given[name]
            several = isinstance(value, Iterable) and not isinstance(value, str)
            given[name] = tuple(map(str, value if several else [value]))
        for name in given.keys() & _CHOICES.keys():
            by_variable = name == "stamped" and isinstance(given[name], Mapping)
            chosen = given[name].values() if by_variable else [given[name]]
            if any(each not in _CHOICES[name] for each in chosen):
                allowed = ", ".join(repr(each) for each in _CHOICES[name] if each is not None)
                raise DataError(f"{name} must be one of {allowed}; got {given[name]!r}.")
        if "calendar" in given:
            given["calendar"] = calendar_named(given["calendar"])
        if not isinstance(given.get("select", {}), Mapping):
            raise DataError("select must map dimensions to labels, such as {'level': 500}.")
        if not re.fullmatch(r"[1-9]\d*(\.0)?", str(given.get("chunks", 1))):
            raise DataError(f"chunks must be a number of subjects; got {given['chunks']!r}.")
        if "chunks" in given:
            given["chunks"] = int(float(given["chunks"]))
        return cls(**given)

    def recorded(self) -> dict[str, Any]:
        """Those given options that shape what data mean, so that later data can be read alike."""
        given = {name: getattr(self, name) for name in _RECORDED}
        return {name: value for name, value in given.items() if value or value is False}

    def wanted(self, name: object) -> bool:
        """Whether `variables` lets a variable of this name through."""
        return not self.variables or any(names.match(each, [name]) for each in self.variables)

    def wide_name(self, title: str) -> str | None:
        """The variable that the wide table of this title holds, if the user has said."""
        if not isinstance(self.wide, Mapping):
            return self.wide
        by_file = {os.path.basename(file): name for file, name in self.wide.items()}
        return by_file.get(os.path.basename(title))


@dataclass
class Source:
    """What was read from one file or object."""

    title: str
    labels: Array | None = None  # None if it names no subjects, and so serves all
    curves: dict[str, Curve] = field(default_factory=dict)
    values: dict[str, xr.Variable] = field(default_factory=dict)  # each along "subject"
    subject_name: str = ""
    time_name: str = ""
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    offered: list[str] = field(default_factory=list)  # every name in it, used or not
    scalars: dict[str, str] = field(default_factory=dict)  # such as its level, or its one place
    local_days: bool = False  # its stamps were all midnights before they were moved to UTC
    months_named: int = 0  # 1 if its stamps name months, as "2001-03" does; 3 for quarters
    keys: list[str] = field(default_factory=list)  # a table's columns of subjects and times
    used: set[str] = field(default_factory=set)  # the options that had something to act on
    settled: bool = False  # it has been through `curves`, so its warnings have been given

    def take(self, subjects: Array, labels: Array) -> None:
        """Give `labels` the data of these subjects; -1 stands for a subject without any."""
        self.labels = labels
        self.curves = {name: curve.take(subjects) for name, curve in self.curves.items()}
        for name, value in self.values.items():
            blank = "" if value.dtype.kind == "O" else np.nan
            padded = np.append(value.values, np.array([blank], value.dtype))
            self.values[name] = xr.Variable(value.dims, padded[subjects], value.attrs)

    def note(self, text: str) -> bool:
        """Record a guess, and say whether it is new."""
        line = f"{self.title}: {' '.join(text.split())}"
        if new := line not in self.notes:
            self.notes.append(line)
        return new

    def warn(self, text: str) -> None:
        """Record a note, and issue it as a warning unless it has been given before."""
        if self.note(text):
            warn(self.notes[-1])

    def count_masked(self, name: str, masked: int, total: int) -> None:
        """Report the values that `missing=` took out of a variable."""
        if masked:
            report = self.warn if masked > total / 2 else self.note
            report(f"{masked:,} of the {total:,} values of {name!r} were marked as missing.")

    def error(self, text: str) -> DataError:
        """An error, to be raised, whose message starts with this source's title."""
        return DataError(f"{self.title}: {' '.join(text.split())}")
