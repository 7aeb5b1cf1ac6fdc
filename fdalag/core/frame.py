"""The model frame: the rows of a fit or a prediction, with all that explains them.

A *record* is one tree, well or district. A *subject* is a record, or with periods one period of a
record. Subjects are sorted by record and then period, and rows by subject and then time.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np

from fdalag.core.samples import Array, Dense, Samples, Sparse

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# How a predictor's observations enter a window: as a sum over whole lags, as the integral of a
# step function whose edges lie halfway between them, or as the integral of straight lines.
Integration = Literal["whole", "held", "linear"]


class Recovery(Protocol):
    """Turns a predictor's observations into whole curves."""

    def curves(self, samples: Samples) -> Dense:
        """Values on one grid; NaN where nothing can be said."""

    def describe(self, unit: str = "") -> str:
        """How the curves are made, for the summary. `unit` follows each length of time."""


@dataclass(frozen=True)
class Predictor:
    """A predictor's distinct curves. Subjects under the same weather share one."""

    samples: Samples
    index: Array  # (subjects,) the curve of each subject
    times: Array  # (rows,) where each row stands on the curves' own axis
    integration: Integration = "linear"
    step: float | None = None  # between whole lags
    _recovered: list[tuple[Recovery, Dense]] = field(
        default_factory=list, repr=False, compare=False
    )

    def curves(self, recovery: Recovery) -> Dense:
        """The distinct curves, made whole. They are kept for the next pass over the data."""
        for used, curves in self._recovered:
            if used is recovery and curves.n_subjects == self.samples.n_subjects:
                return curves
        curves = recovery.curves(self.samples)
        self._recovered[:] = [(recovery, curves)]
        return curves

    def by_subject(self) -> Samples:
        """Each subject's own copy of its curve."""
        own = np.array_equal(self.index, np.arange(self.samples.n_subjects))
        return self.samples if own else self.samples.take(self.index)

    def with_samples(self, samples: Samples, index: Array) -> Predictor:
        return replace(self, samples=samples, index=index, _recovered=[])

    def take(self, subjects: Array | slice, rows: Array) -> Predictor:
        used, index = np.unique(self.index[subjects], return_inverse=True)
        taken = replace(self, index=index, times=self.times[rows])
        if len(used) == self.samples.n_subjects:
            return taken
        return taken.with_samples(self.samples.take(used), index)


@dataclass(frozen=True)
class Frame:
    """Whole records, in memory. Codes count from 0 across all of a fit's data, and -1 stands for a
    record or a level that the fit did not see.
    """

    response: Sparse  # times are those within the period, if there are periods
    predictors: dict[str, Predictor]
    records: Array  # (subjects,) codes
    groups: Array  # (subjects,) codes: the user's groups, or else records with identical weather
    periods: Array  # (subjects,) calendar periods, 1 apart if they follow each other; 0 without
    starts: Array  # (subjects,) the day on which each period starts, from a fixed day; 0 without
    covariates: Array  # (rows, columns)
    factors: dict[str, Array] = field(default_factory=dict)  # (rows,) codes, for random= and by=
    weights: Array | None = None  # (rows,) relative precisions
    offset: Array | None = None  # (rows,) on the link's scale
    trials: Array | None = None  # (rows,) of which the response counts the successes
    widths: Array | None = None  # (rows,) if a value is the mean over (time - width, time]

    @classmethod
    def of(cls, response: Sparse, predictors: Mapping[str, Samples]) -> Frame:
        """Independent subjects, each with its own curves and nothing else."""
        each, zeros = np.arange(response.n_subjects), np.zeros(response.n_subjects, np.int64)
        own = {name: Predictor(x, each, response.times) for name, x in predictors.items()}
        return cls(
            response, own, each, each, zeros, zeros * 0.0, np.zeros((len(response.times), 0))
        )

    @property
    def n_subjects(self) -> int:
        return self.response.n_subjects

    @property
    def n_rows(self) -> int:
        return len(self.response.times)

    @property
    def times(self) -> Array:
        return self.response.times

    @cached_property
    def owners(self) -> Array:
        """(rows,) the subject of each row."""
        return self.response.owners

    @cached_property
    def dates(self) -> Array:
        """(rows,) times that run on from one period into the next."""
        return self.starts[self.owners] + self.times

    def by_time(self, function: Callable[[Array], Array], dates: bool = False) -> Array:
        """A function of each row's time or date, worked out once for each that there is."""
        distinct, places = self._distinct_dates if dates else self.distinct_times
        return function(distinct).take(places, axis=0)

    @cached_property
    def distinct_times(self) -> tuple[Array, Array]:
        """The times that occur, and (rows,) the place of each row's among them."""
        return np.unique(self.times, return_inverse=True)

    @cached_property
    def _distinct_dates(self) -> tuple[Array, Array]:
        return np.unique(self.dates, return_inverse=True)

    def take(self, subjects: Array | slice) -> Frame:
        """These subjects, with only the curves that they need."""
        rows = self.response.rows_of(subjects)
        return replace(
            self._with_rows(rows, self.response.counts[subjects]),
            predictors={name: each.take(subjects, rows) for name, each in self.predictors.items()},
            records=self.records[subjects],
            groups=self.groups[subjects],
            periods=self.periods[subjects],
            starts=self.starts[subjects],
        )

    def select(self, rows: Array) -> Frame:
        """The same subjects with these rows: a mask, or indices that never decrease."""
        if rows.dtype == bool and rows.all():
            return self
        return self._with_rows(rows, np.bincount(self.owners[rows], minlength=self.n_subjects))

    def instants(self, step: float) -> tuple[Frame, csr_array]:
        """Rows `step` apart through each row's interval, and the matrix that averages over them."""
        from scipy.sparse import csr_array

        assert self.widths is not None
        counts = np.maximum(np.rint(self.widths / step), 1).astype(int)
        edges = np.append(0, np.cumsum(counts))
        rows = np.arange(self.n_rows).repeat(counts)
        later = edges[rows + 1] - 1 - np.arange(len(rows))
        if any(each.integration == "whole" for each in self.predictors.values()):
            back = later * step
        else:
            back = (later + 0.5) * (self.widths / counts)[rows]
        fine = self.select(rows)
        predictors = {k: replace(p, times=p.times - back) for k, p in fine.predictors.items()}
        response = replace(fine.response, times=fine.times - back)
        averaging = csr_array((1 / counts[rows], np.arange(len(rows)), edges))
        return replace(fine, response=response, predictors=predictors, widths=None), averaging

    def _with_rows(self, rows: Array, counts: Array) -> Frame:
        def taken(column: Array | None) -> Array | None:
            return None if column is None else column[rows]

        return replace(
            self,
            response=Sparse(counts, self.times[rows], self.response.values[rows]),
            predictors={k: replace(p, times=p.times[rows]) for k, p in self.predictors.items()},
            covariates=self.covariates[rows],
            factors={name: codes[rows] for name, codes in self.factors.items()},
            weights=taken(self.weights),
            offset=taken(self.offset),
            trials=taken(self.trials),
            widths=taken(self.widths),
        )
