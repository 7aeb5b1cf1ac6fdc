"""The independent units of a study, which are held out in folds and summed over in tests.

An estimate errs by the sum of predictor times error. Two rows' products are related only if both
their weather and their errors are. So records under shared weather are not independent evidence,
however many they are, but their periods are (Hurlbert 1984; Cameron and Miller 2015).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fdalag.core.frame import Frame, Recovery
from fdalag.core.samples import Array
from fdalag.core.source import Source
from fdalag.core.specification import Specification

FEWEST_UNITS = 3
# Beyond this many units, several share a cluster: sums of independent units are independent too.
_MOST_CLUSTERS = 500
# Periods are joined only while this many units remain, the fewest that give sound intervals.
_ENOUGH_UNITS = 10
# Weather is shared if the variance of its mean over groups is this many times that of chance.
_SHARED = 1.6
_STRETCHES = 8


@dataclass(frozen=True)
class Units:
    kind: str  # "subject", "record", "group" or "period"
    codes: int  # how many there are of that kind
    periods: Array
    wanted_folds: int
    seed: int
    periods_a_unit: int = 1

    @classmethod
    def of(cls, source: Source, spec: Specification, recoveries: Mapping[str, Recovery]) -> Units:
        census, pilot = source.census, source.pilot
        periods, given = len(census.periods), spec.groups is not None
        if spec.period is None:
            kind = "subject" if census.groups == census.records else "group"
        elif given and _nested_in_time(pilot):
            kind = "group"
        elif census.groups < FEWEST_UNITS or (
            periods >= FEWEST_UNITS
            and ((census.groups <= periods and not given) or _share_weather(pilot, recoveries))
        ):
            kind = "period"
        else:
            kind = "record" if census.groups == census.records and not given else "group"
        codes = periods if kind == "period" else census.groups
        return cls(kind, codes, census.periods, spec.folds, spec.seed)

    def remembering(self, periods: float) -> Units:
        """With runs of periods as the units, if errors are related over this many."""
        run = int(min(periods, self.codes // _ENOUGH_UNITS)) if self.kind == "period" else 1
        return Units(self.kind, self.codes, self.periods, self.wanted_folds, self.seed, max(run, 1))

    @property
    def count(self) -> int:
        return self.codes // self.periods_a_unit

    @property
    def n_folds(self) -> int:
        return min(self.wanted_folds, self.count)

    @property
    def n_clusters(self) -> int:
        return min(self.count, _MOST_CLUSTERS)

    def folds(self, frame: Frame) -> Array:
        """(subjects,)."""
        return _folds(self.count, self.n_folds, self.seed)[self.of_subjects(frame)]

    def clusters(self, frame: Frame) -> Array:
        """(subjects,)."""
        return self.of_subjects(frame) % self.n_clusters

    def of_subjects(self, frame: Frame) -> Array:
        """(subjects,) the unit of each."""
        if self.kind != "period":
            return frame.groups
        places = np.searchsorted(self.periods, frame.periods).clip(max=self.codes - 1)
        return places * self.count // self.codes


@lru_cache(maxsize=4)
def _folds(units: int, folds: int, seed: int) -> Array:
    """The fold of each unit."""
    return np.random.default_rng(seed).permutation(units) % folds


def _nested_in_time(frame: Frame) -> bool:
    """Whether each period lies in one group, as it does when the groups are decades."""
    seen = frame.response.counts > 0
    pairs = np.unique(np.column_stack([frame.periods, frame.groups])[seen], axis=0)
    return len(pairs) == len(np.unique(pairs[:, 0]))


def _share_weather(frame: Frame, recoveries: Mapping[str, Recovery]) -> bool:
    """Whether, for some predictor, different groups have their anomalies in the same periods."""
    cells = np.column_stack([frame.groups, frame.periods])
    first = np.unique(cells, axis=0, return_index=True)[1]
    groups, periods = (np.unique(each, return_inverse=True)[1] for each in cells[first].T)
    for name, predictor in frame.predictors.items():
        values = predictor.curves(recoveries[name]).values
        values = np.nan_to_num(values - np.nanmean(values))
        edges = np.unique(np.arange(_STRETCHES) * values.shape[1] // _STRETCHES)
        sums = np.add.reduceat(values, edges, axis=1)[predictor.index[first]]
        anomalies = sums - (_totals(sums, groups) / np.bincount(groups)[:, None])[groups]
        if not anomalies.any():  # each group has one period
            anomalies = sums - sums.mean(axis=0)
        if (_totals(anomalies, periods) ** 2).sum() > _SHARED * (anomalies**2).sum():
            return True
    return False


def _totals(values: Array, codes: Array) -> Array:
    return np.column_stack([np.bincount(codes, column) for column in values.T])
