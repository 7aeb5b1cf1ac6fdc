"""The rows that a fit takes from some records, and the little that it must know of all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.frame import Frame
from fdalag.core.samples import Array, Dense
from fdalag.core.specification import Specification
from fdalag.dataset.columns import Column
from fdalag.dataset.panel import Panel
from fdalag.errors import DataError
from fdalag.model.preparation.coding import Coding
from fdalag.model.preparation.covariates import as_category
from fdalag.model.preparation.response import check_rows


@dataclass(frozen=True)
class Outline:
    """A few numbers for each subject, from which levels and groups are settled."""

    records: Array  # (n,) the place of each subject's record in the data
    periods: Array
    starts: Array  # (n,) ticks
    counts: Array  # (n,) rows that can be fitted
    groups: Array  # (n,) the user's, as text; empty without
    prints: dict[str, Array]  # (n,) equal for subjects with identical curves of a predictor
    levels: dict[str, set[str]]  # those found of each category
    by_row: set[str]  # the covariates that change within a subject
    missing: dict[str, tuple[int, str]]  # the rows that lack each variable, and where the first is
    rows_given: int
    events: Array  # the sum of the response, and of the trials
    notes: tuple[str, ...]

    @classmethod
    def joined(cls, parts: Sequence[Outline]) -> Outline:
        levels: dict[str, set[str]] = {}
        missing: dict[str, tuple[int, str]] = {}
        for part in parts:
            for name, found in part.levels.items():
                levels.setdefault(name, set()).update(found)
            for name, (count, where) in part.missing.items():
                before, first = missing.get(name, (0, where))
                missing[name] = before + count, first
        records, periods, starts, counts, groups = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("records", "periods", "starts", "counts", "groups")
        )
        prints = {name: np.concatenate([p.prints[name] for p in parts]) for name in parts[0].prints}
        return cls(
            records,
            periods,
            starts,
            counts,
            groups,
            prints,
            levels,
            set().union(*(part.by_row for part in parts)),
            missing,
            sum(part.rows_given for part in parts),
            np.sum([part.events for part in parts], axis=0),
            tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        )


class Rows:
    """The checked rows of some whole records. `spec` and `coding` name what to read."""

    def __init__(self, data: xr.Dataset, spec: Specification, coding: Coding) -> None:
        history = {name: lags.longest for name, lags in spec.lags.items()}
        self.panel, self._columns = coding.read(
            data, spec.response, history, column_variables(spec, coding)
        )
        self._spec, self._factors, self._covariates = spec, coding.factors, coding.covariates
        check_rows(spec, self.panel, self._columns)
        widths, values = self.panel.widths, self.panel.response.values
        self._given = np.ones(len(values), bool) if widths is None else ~np.isnan(widths)
        self._missing = {name: np.asarray(pd.isna(each)) for name, each in self._columns.items()}
        for name in filter(None, (spec.weights, spec.trials)):
            self._missing[name] |= self._columns[name] == 0
        self.kept = self._given & ~np.any([*self._missing.values()], axis=0)
        self.subjects = _with_values(self.panel)

    def outline(self, first: int = 0) -> Outline:
        """`first` is the place of the first of these records in the data."""
        panel, own, spec = self.panel, self.subjects, self._spec
        owners = panel.response.owners[self.kept]
        same_subject = np.diff(owners) == 0
        levels, by_row = {}, set()
        for name in (*self._covariates, *self._factors):
            column = self._columns[name][self.kept]
            if name in self._factors or isinstance(column, pd.Categorical):
                category = as_category(column)
                column = category.codes
                levels[name] = set(category.categories[pd.unique(column)])
            if np.diff(column)[same_subject].any():
                by_row.add(name)
        trials = self.kept if spec.trials is None else self._columns[spec.trials][self.kept]
        return Outline(
            first + panel.sources[own],
            panel.periods[own],
            panel.starts[own],
            np.bincount(owners, minlength=len(panel.sources))[own],
            np.empty(0, object) if spec.groups is None else self._groups(spec.groups)[own],
            {name: prints[own] for name, prints in panel.prints.items()},
            levels,
            by_row,
            {
                name: (int(lost.sum()), panel.place(lost.argmax()))
                for name, missing in self._missing.items()
                if (lost := missing & self._given).any()
            },
            int(self._given.sum()),
            np.array([panel.response.values[self.kept].sum(), np.sum(trials)]),
            panel.notes,
        )

    def frame(self, coding: Coding, records: Array, groups: Array) -> Frame:
        """`records` and `groups` are the codes of the subjects of `outline`."""
        panel, codes = self.panel, np.zeros((2, len(self.panel.sources)), np.int64)
        codes[:, self.subjects] = records, groups
        if coding.totals is not None:
            rates = np.diff(panel.response.values, prepend=0) / panel.widths
            panel = replace(panel, response=replace(panel.response, values=rates))
        columns = {name: _only(each, self.kept) for name, each in self._columns.items()}
        frame = coding.frame(self._spec, panel, columns, codes[0], codes[1]).select(self.kept)
        return frame if len(self.subjects) == frame.n_subjects else frame.take(self.subjects)

    def _groups(self, name: str) -> Array:
        category, rows = as_category(self._columns[name]), np.flatnonzero(self.kept)
        owners, codes = self.panel.response.owners[rows], category.codes[rows]
        if (changes := (np.diff(codes) != 0) & (np.diff(owners) == 0)).any():
            raise DataError(
                f"{name!r} changes {self.panel.place(rows[changes.argmax() + 1])}, but groups= "
                "needs one value a subject. For a category of rows, use random=."
            )
        by_subject = np.full(len(self.panel.sources), -1)
        by_subject[owners] = codes
        return np.array([*category.categories, ""], object)[by_subject]


def column_variables(spec: Specification, coding: Coding) -> list[str]:
    """The variables of which a fit needs a value in each row."""
    others = filter(None, (spec.groups, spec.weights, spec.offset, spec.trials))
    return list(dict.fromkeys([*coding.covariates, *coding.factors, *others]))


def _only(column: Column, kept: Array) -> Column:
    """Missing in the rows that are left out, whose levels the model need not know."""
    if not isinstance(column, pd.Categorical) or kept.all():
        return column
    return pd.Categorical.from_codes(np.where(kept, column.codes, -1), column.categories)


def _with_values(panel: Panel) -> Array:
    """Subjects with no value of anything, such as a grid's sea cells, must not sway the fit: some
    ways of reading keep them, and others do not.
    """
    some = panel.response.counts > 0
    for each in () if some.all() else panel.curves.values():
        samples = each.samples
        dense = isinstance(samples, Dense)
        some |= (
            ~np.isnan(samples.values).all(axis=1) if dense else samples.as_sparse().counts > 0
        )[each.index]
    return np.flatnonzero(some)
