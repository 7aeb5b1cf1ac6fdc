"""Views of a tested predictor in which it cannot pass for something else."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.diagnostics import correlation
from fdalag.core.model import Recovery
from fdalag.core.recovery.kriging import ExpectedCurves
from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.core.study import Cohort

# A correlation counts from this size, if it is this many standard errors from zero.
_RELATED, _SURE = 0.1, 3.0


@dataclass(frozen=True)
class Centred:
    """Curves less their mean, so that weather which all subjects share cannot be the evidence."""

    recovery: Recovery
    times: Array
    anomaly: Array

    @classmethod
    def of(cls, recovery: Recovery, curves: Dense) -> Centred:
        seen = ~np.isnan(curves.values)
        shared = seen.sum(axis=0) >= 3
        anomaly = np.nansum(curves.values - np.nanmean(curves.values), axis=0)
        return cls(recovery, curves.times, shared * anomaly / np.maximum(seen.sum(axis=0), 1))

    def curves(self, samples: Samples) -> Dense:
        curves = self.recovery.curves(samples)
        return Dense(
            curves.times, curves.values - np.interp(curves.times, self.times, self.anomaly)
        )

    def describe(self, unit: str = "") -> str:
        return self.recovery.describe(unit)


@dataclass(frozen=True)
class Blinkers:
    """Shows the tested predictor only at the times of a sparse one with which it is correlated.

    Between those times it knows more of the sparse predictor than the recovery does, and would
    take the credit for that part of its effect.
    """

    name: str
    recovery: Recovery
    mean: Dense
    sparse: str
    sparse_mean: Dense
    scale: float = 1.0  # puts the tested predictor on the sparse one's scale, to share its recovery

    @classmethod
    def needed(
        cls, pilot: Cohort, name: str, recoveries: Mapping[str, Recovery]
    ) -> Blinkers | None:
        """For the sparse predictor that is most correlated with `name`, if any is."""
        means = {each: _mean_curve(pilot.curves(each, recoveries[each])) for each in recoveries}
        found, strongest = None, _RELATED
        for other, recovery in recoveries.items():
            if other != name and isinstance(recovery, ExpectedCurves):
                blinkers = cls(name, recoveries[name], means[name], other, means[other])
                points, seen, expected = blinkers._at_points(pilot)
                theirs = points.values - expected
                related = abs(correlation(seen, theirs))
                products = np.bincount(pilot.groups[points.owners], seen * theirs)
                products = products[products != 0]
                if (
                    related > strongest
                    and abs(products.sum()) > _SURE * products.std() * len(products) ** 0.5
                ):
                    scale = float(np.linalg.norm(theirs) / np.linalg.norm(seen))
                    found, strongest = replace(blinkers, scale=scale), related
        return found

    def __call__(self, cohort: Cohort) -> Cohort:
        points, seen, expected = self._at_points(cohort)
        stand_in = replace(points, values=expected + self.scale * seen)
        return replace(cohort, predictors={**cohort.predictors, self.name: stand_in})

    def _at_points(self, cohort: Cohort) -> tuple[Sparse, Array, Array]:
        """The sparse predictor's points; there, the tested one's anomaly and the sparse mean."""
        points = cohort.predictors[self.sparse].as_sparse()
        curves = cohort.curves(self.name, self.recovery)
        place = np.interp(points.times, curves.times, np.arange(len(curves.times)), np.nan, np.nan)
        before = np.minimum(np.nan_to_num(place).astype(int), len(curves.times) - 2)
        left, right = (curves.values[points.owners, before + step] for step in (0, 1))
        values = left + (place - before) * (right - left)
        own, expected = (
            np.interp(points.times, m.times, m.values[0]) for m in (self.mean, self.sparse_mean)
        )
        return points, np.nan_to_num(values - own), expected


def _mean_curve(curves: Dense) -> Dense:
    seen = ~np.isnan(curves.values).all(axis=0)
    return Dense(curves.times[seen], np.nanmean(curves.values[:, seen], axis=0, keepdims=True))
