"""Estimating the covariance of the errors within a record, by restricted maximum likelihood.

This is the M-step of the EM algorithm (Dempster, Laird and Rubin 1977). Beside the residuals it is
given their posterior deviations, which allow for all that was fitted and for the shared errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.errors.covariance import ErrorModel, Rows, Whitener
from fdalag.core.spline.errors.levels import Levels
from fdalag.core.spline.optimiser import TOLERANCE, minimise, rounded

_ROWS = 6000
_LOWEST, _HIGHEST = -9.0, 16.0  # log variances, relative to that of a usual row's noise
_STEP = 1e-4
# Thousands of rows fix a serial part far more closely than their weights need. This much log
# likelihood a row may be left, and a tenth of it where models are compared.
_SLACK = 2e-4
_LEVEL_SIZES = np.geomspace(1e-2, 1e4, 25)[:, None]  # relative to the variance of a subject's mean
_HOPE = 3.0  # a level may gain this many times as much once the serial part makes room for it


def estimate_errors(
    residuals: Array, rows: Rows, earlier: ErrorModel, choose: bool, least_noise: float = 0.0
) -> ErrorModel:
    """From (rows, columns) whose cross-products sum to the expected ones of the errors.

    With `choose`, Akaike's criterion decides which kinds of correlation along a record are kept.
    Otherwise they are those of the `earlier` model.
    """
    if len(rows.dates) >= 2 * _ROWS:
        kept = _sample(rows)
        residuals, rows = residuals[kept], rows.select(kept)
    if not residuals.any():
        return earlier
    likelihood = _Likelihood(residuals, rows, earlier, least_noise, afresh=choose)
    levels = list(compress(("record", "course", "drift"), rows.kinds.sum(axis=0).tolist()))
    levels += ["nest"] * (rows.nests is not None)
    if not choose:
        levels += [name for name in ("subject", "reading", "serial") if getattr(earlier, name)]
        return likelihood.fit(levels + ["memory"] * bool(earlier.serial), earlier.persists).estimate
    independent = likelihood.fit(levels, False)
    in_subject, in_record = (np.isfinite(gaps[1:]) for gaps in rows.gaps)
    if rows.widths is not None:
        likelihood.fit([*levels, "reading", "subject"], False)
    elif independent.suggests_correlation(in_record):
        if np.count_nonzero(in_record & ~in_subject) >= 5:
            likelihood.fit([*levels, "serial", "memory"], True)
        if np.count_nonzero(in_subject) >= 5:
            _fit_subjects(likelihood, levels, in_subject)
    return likelihood.best.estimate


def _fit_subjects(likelihood: _Likelihood, levels: list[str], follows: Array) -> None:
    """A level for each subject, alone and with serial correlation; the likelier of them first."""
    alone, both = [*levels, "subject"], [*levels, "subject", "serial", "memory"]
    if not likelihood.best.errors.serial:
        if likelihood.fit(alone, False).suggests_correlation(follows):
            likelihood.fit(both, False)
    elif not levels and likelihood.best.outdoes_subjects():
        return
    elif likelihood.fit(both, False, spare=2).score + len(alone) < likelihood.criterion:
        likelihood.fit(alone, False)  # else it has no hope: it fits no better than both


class _Likelihood:
    """Fits models of the errors in turn, and keeps the `best` by Akaike's criterion."""

    best: _Trial

    def __init__(
        self, residuals: Array, rows: Rows, earlier: ErrorModel, least: float, afresh: bool
    ) -> None:
        self.residuals = np.asfortranarray(residuals)  # as the serial filter takes few columns
        self.rows, self.least = rows, least
        self._earlier, self.criterion = earlier, np.inf
        self._slack = _SLACK / 10 if afresh else _SLACK
        self._serial = earlier if earlier.serial and not afresh else None  # a start for that part
        # A harmonic mean, since rows that expect no events have a boundless variance.
        self._usual = len(rows.precision) / float(rows.precision.sum())
        self.size = float(np.vdot(residuals, residuals)) / self._usual

    def fit(self, names: list[str], persists: bool, spare: int = 0) -> _Trial:
        """The model with these components; unfinished if it has no hope of being the best, even
        without the cost of `spare` of them.
        """
        units = np.array([self._unit(name) for name in names])
        bounds = np.array([self._bounds(name, persists) for name in names]).reshape(-1, 2)

        def model(logs: Array) -> ErrorModel:
            values = dict(zip(names, (np.exp(logs) * units).tolist(), strict=True))
            return ErrorModel(persists=persists, **values)

        start, rival = self._start(names, units, persists), self.criterion - len(names)
        slack = self._slack * len(self.residuals) if names == ["serial", "memory"] else 0
        found = minimise(
            partial(_Trial, self, model), start, bounds, rival + spare, max(slack, TOLERANCE)
        )[0]
        if found.score < rival - 1e-3:
            self.best, self.criterion = found, found.score + len(names)
            self._serial = found.errors if found.errors.serial else self._serial
        return found

    @cached_property
    def _step(self) -> float:
        gaps = self.rows.gaps[1]
        gaps = gaps[(gaps > 0) & (gaps < np.inf)]
        return float(np.partition(gaps, len(gaps) // 2)[len(gaps) // 2]) if len(gaps) else 1.0

    def _unit(self, name: str) -> float:
        if name == "reading" and self.rows.widths is not None:
            return self._usual * float(np.mean(self.rows.widths)) ** 2
        return self._step if name == "memory" else self._usual

    def _bounds(self, name: str, persists: bool) -> tuple[float, float]:
        if name != "memory":
            return _LOWEST, _HIGHEST / (2 if name == "serial" else 1)
        chains = self.rows.records if persists else self.rows.subjects
        return -1.0, float(np.log(max(np.bincount(chains).max(), 3)))

    def _start(self, names: list[str], units: Array, persists: bool) -> Array:
        """The earlier estimates, kept off zero, where the likelihood is too flat to leave."""
        serial = self._serial or ("serial" in names and self._by_moments(persists))
        start = np.zeros(len(names))
        # A new component starts large enough to be seen beside the serial part.
        unknown = max(serial.serial / serial.noise / self._usual / 12 if serial else 0, 0.37)
        for place, name in enumerate(names):
            earlier = serial if serial and name in ("serial", "memory") else self._earlier
            value = getattr(earlier, name) / units[place]
            value /= 1 if name == "memory" else earlier.noise
            start[place] = max(math.log(value or unknown), -5)
        return start

    def _by_moments(self, persists: bool) -> ErrorModel:
        """The serial part that gives the best model's first two autocorrelations."""
        white, follows = self.best.white[:, 0], np.isfinite(self.rows.gaps[persists][1:])
        first, second = (
            float(white[lag:] * white[:-lag] @ pairs / max(pairs.sum(), 1) / np.mean(white**2))
            for lag, pairs in ((1, follows), (2, follows[1:] & follows[:-1]))
        )
        first = min(max(first, 0.1), 0.995)
        carry = min(max(second / first, first + (1 - first) / 50, 0.5), 0.999)
        return ErrorModel(1, first / (carry - first) * self._usual, -self._step / math.log(carry))


class _Trial:
    """`score` is half the deviance of a model, with its scale profiled out."""

    def __init__(
        self, likelihood: _Likelihood, model: Callable[[Array], ErrorModel], settings: Array
    ) -> None:
        self.settings, self.errors = settings, model(settings)
        self._likelihood, self._model = likelihood, model
        self._whiten, rows = Whitener(self.errors, likelihood.rows), len(likelihood.residuals)
        self.white = self._whiten(likelihood.residuals)
        self._values = self.white.ravel("K")
        squares = float(self._values @ self._values)
        self._scale = scale = max(squares / rows, likelihood.least)
        misfit = rows * math.log(rows * scale / likelihood.size) + (squares / scale - rows)
        self.score = (misfit + self._whiten.log_determinant) / 2

    @property
    def estimate(self) -> ErrorModel:
        return self.errors.scaled(float(np.exp(rounded(np.log(self._scale)))))

    def derivatives(self) -> tuple[Array, Array]:
        """From small changes in the innovations and in their variances."""
        steps = self.settings + _STEP * np.eye(len(self.settings))
        beside = [_Trial(self._likelihood, self._model, step) for step in steps]
        gradient = (np.array([each.score for each in beside]) - self.score) / _STEP
        values = np.array([each._values for each in beside])
        values -= self._values
        logs = [
            np.array([each._whiten.log_variances[place] for each in beside]) - own
            for place, own in enumerate(self._whiten.log_variances)
        ]
        curvature = values @ values.T / self._scale + sum(each @ each.T for each in logs) / 4
        if self._scale > self._likelihood.least:  # less what a change of the scale takes up
            by_scale = sum(each.sum(axis=1) for each in logs) / 4
            by_scale -= values @ self._values / self._scale / 2
            entries = len(self.white) + sum(each.shape[1] for each in logs)
            curvature -= by_scale[:, None] * by_scale * (4 / entries)
        return gradient, curvature / _STEP**2

    def outdoes_subjects(self) -> bool:
        """Whether this serial part, which runs through the periods, is clearly better than the same
        within each subject plus a level of any size. That likelihood has a closed form.
        """
        rows, errors = self._likelihood.rows, replace(self.errors, persists=False)
        cut = _Trial(self._likelihood, lambda _: errors, self.settings)
        ones = cut._whiten(np.ones((len(self.white), 1)))
        levels = Levels(rows.by_subject, ones)
        sizes, squares = levels.sums(ones).ravel(), (levels.sums(cut.white) ** 2).sum(axis=(1, 2))
        variances = _LEVEL_SIZES / sizes.mean()
        spreads = 1 + variances * sizes
        gain = (variances * squares / cut._scale / spreads - np.log(spreads)).sum(axis=1).max() / 2
        return bool(cut.score - _HOPE * gain > self.score)

    def suggests_correlation(self, follows: Array) -> bool:
        """Whether neighbouring rows correlate by more than a standard error."""
        products = (self.white[1:, 0] * self.white[:-1, 0])[follows]
        return bool(products.sum() > (products @ products) ** 0.5)


def _sample(rows: Rows) -> Array:
    """Evenly spread records, a dozen at least; of very long ones, evenly spread runs of rows."""
    count = len(rows.dates)
    records = np.cumsum(np.diff(rows.records, prepend=-1) != 0)
    kept = np.flatnonzero(records % max(min(count // _ROWS, records[-1] // 12), 1) == 0)
    return kept[np.arange(len(kept)) // (_ROWS // 3) % max(len(kept) // (2 * _ROWS), 1) == 0]
