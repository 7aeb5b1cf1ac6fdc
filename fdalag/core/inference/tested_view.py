"""The tested predictor, reduced to the part of it that cannot pass for something else."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fdalag.core.diagnostics import correlation
from fdalag.core.frame import Frame, Recovery
from fdalag.core.recovery.kriging import ExpectedCurves
from fdalag.core.samples import Array, Dense, Samples, Sparse, sampling_step
from fdalag.core.source import Census, Source
from fdalag.core.specification import Specification
from fdalag.errors import warn

# A correlation counts from this size, if it is this many standard errors from zero.
_RELATED, _SURE = 0.1, 3.0
_FEW_POINTS = 15


def fair_to_others(
    source: Source, spec: Specification, recoveries: Mapping[str, Recovery], name: str
) -> tuple[Source, dict[str, Recovery]]:
    """The data and the recoveries with which to test this predictor."""
    pilot, recoveries = source.pilot, dict(recoveries)
    if thinning := MatchedSampling.needed(pilot, name, recoveries):
        _warn_if_few_points(pilot, name, thinning.sparse)
        source, recoveries[name] = _ViewedSource(source, thinning), recoveries[thinning.sparse]
    if spec.period is None and not spec.lags[name].nonlinear:
        curves = source.pilot.predictors[name].curves(recoveries[name])
        recoveries[name] = Anomalies.of(recoveries[name], curves)
    return source, recoveries


@dataclass(frozen=True)
class Anomalies:
    """Curves less their mean, so that weather which all subjects share cannot be the evidence."""

    recovery: Recovery
    times: Array
    mean: Array  # about the overall one

    @classmethod
    def of(cls, recovery: Recovery, curves: Dense) -> Anomalies:
        counts = (~np.isnan(curves.values)).sum(axis=0)
        sums = np.nansum(curves.values - np.nanmean(curves.values), axis=0)
        return cls(recovery, curves.times, (counts >= 3) * sums / np.maximum(counts, 1))

    def curves(self, samples: Samples) -> Dense:
        curves = self.recovery.curves(samples)
        return Dense(curves.times, curves.values - np.interp(curves.times, self.times, self.mean))

    def describe(self, unit: str = "") -> str:
        return self.recovery.describe(unit)


@dataclass(frozen=True)
class MatchedSampling:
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
        cls, pilot: Frame, name: str, recoveries: Mapping[str, Recovery]
    ) -> MatchedSampling | None:
        """For the sparse predictor that is most correlated with `name`, if any is."""
        found, strongest = None, _RELATED
        for other, recovery in recoveries.items():
            if other == name or not isinstance(recovery, ExpectedCurves):
                continue
            own, its = (
                _mean_curve(pilot.predictors[n].curves(recoveries[n])) for n in (name, other)
            )
            view = cls(name, recoveries[name], own, other, its)
            points, seen, expected = view._at_points(pilot)
            theirs = points.values - expected
            related = abs(correlation(seen, theirs))
            clusters = pilot.groups if len(np.unique(pilot.periods)) < 3 else pilot.periods
            products = np.bincount(
                np.unique(clusters, return_inverse=True)[1][points.owners], seen * theirs
            )
            products = products[products != 0]
            if (
                related > strongest
                and abs(products.sum()) > _SURE * products.std() * len(products) ** 0.5
            ):
                scale = float(np.linalg.norm(theirs) / np.linalg.norm(seen))
                found, strongest = replace(view, scale=scale), related
        return found

    def __call__(self, frame: Frame) -> Frame:
        points, seen, expected = self._at_points(frame)
        stand_in = replace(points, values=expected + self.scale * seen)
        predictor = frame.predictors[self.sparse].with_samples(
            stand_in, np.arange(frame.n_subjects)
        )
        return replace(frame, predictors={**frame.predictors, self.name: predictor})

    def _at_points(self, frame: Frame) -> tuple[Sparse, Array, Array]:
        """Each subject's points of the sparse predictor; there, the tested one's anomaly and the
        sparse one's mean.
        """
        sparse, tested = frame.predictors[self.sparse], frame.predictors[self.name]
        points, curves = sparse.samples.as_sparse().take(sparse.index), tested.curves(self.recovery)
        place = np.interp(points.times, curves.times, np.arange(len(curves.times)), np.nan, np.nan)
        before = np.minimum(np.nan_to_num(place).astype(int), len(curves.times) - 2)
        left, right = (curves.values[tested.index[points.owners], before + step] for step in (0, 1))
        values = left + (place - before) * (right - left)
        own, expected = (
            np.interp(points.times, m.times, m.values[0]) for m in (self.mean, self.sparse_mean)
        )
        return points, np.nan_to_num(values - own), expected


class _ViewedSource:
    """A source whose every block passes through `view` first."""

    in_memory = False

    def __init__(self, source: Source, view: Callable[[Frame], Frame]) -> None:
        self._source, self._view = source, view

    @property
    def census(self) -> Census:
        return self._source.census

    @cached_property
    def pilot(self) -> Frame:
        return self._view(self._source.pilot)

    def total(self, work: Callable[[Frame], tuple]) -> tuple:
        return self._source.total(partial(_after, self._view, work))


def _after(view: Callable[[Frame], Frame], work: Callable[[Frame], tuple], frame: Frame) -> tuple:
    return work(view(frame))


def _mean_curve(curves: Dense) -> Dense:
    seen = ~np.isnan(curves.values).all(axis=0)
    return Dense(curves.times[seen], np.nanmean(curves.values[:, seen], axis=0, keepdims=True))


def _warn_if_few_points(pilot: Frame, name: str, sparse: str) -> None:
    own, other = (pilot.predictors[each].samples for each in (name, sparse))
    points = other.as_sparse().counts.mean()
    if points < _FEW_POINTS or sampling_step(other) > 4 * sampling_step(own):
        warn(
            f"{name!r} is correlated with {sparse!r}, which has only {points:.0f} points each. "
            f"So that it cannot stand in for {sparse!r} between them, the test sees {name!r} only "
            "at those points, and has less power."
        )
