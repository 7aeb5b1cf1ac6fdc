"""Estimating the covariance of the errors within a record, by restricted maximum likelihood.

This is the M-step of the EM algorithm (Dempster, Laird and Rubin 1977). Beside the residuals it is
given their posterior deviations, which allow for all that was fitted and for the shared errors.
"""

from __future__ import annotations

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.algebra import minimise, rounded
from fdalag.core.spline.errors import ErrorModel, Rows, Whitener

_ROWS = 6000
_LOWEST, _HIGHEST = -9.0, 16.0  # log variances, relative to that of a usual row's noise
_STEP = 1e-4


def estimate_errors(
    residuals: Array, rows: Rows, earlier: ErrorModel, choose: bool, least_noise: float = 0.0
) -> ErrorModel:
    """From (rows, columns) whose cross-products sum to the expected ones of the errors.

    With `choose`, Akaike's criterion decides which kinds of correlation along a record are kept.
    Otherwise they are those of the `earlier` model.
    """
    kept = _sample(rows)
    residuals, rows = residuals[kept], rows.select(kept)
    if not residuals.any():
        return earlier
    likelihood = _Likelihood(residuals, rows, earlier, least_noise)
    levels = [*np.array(["record", "course", "drift"])[rows.kinds.any(axis=0)].tolist()]
    levels += ["nest"] * (rows.nests is not None)
    if not choose:
        levels += [name for name in ("subject", "reading", "serial") if getattr(earlier, name)]
        return likelihood.fit(levels + ["memory"] * bool(earlier.serial), earlier.persists)[1]
    candidates = [likelihood.fit(levels, False)]
    in_subject, in_record = np.diff(rows.subjects) == 0, np.diff(rows.records) == 0
    if rows.widths is not None:
        candidates.append(likelihood.fit([*levels, "reading", "subject"], False))
    elif likelihood.suggests_correlation(candidates[0][1], in_record):
        if np.count_nonzero(in_subject) >= 5:
            candidates.append(likelihood.fit([*levels, "subject"], False))
            if likelihood.suggests_correlation(candidates[-1][1], in_subject):
                candidates.append(likelihood.fit([*levels, "subject", "serial", "memory"], False))
        if np.count_nonzero(in_record & ~in_subject) >= 5:
            candidates.append(likelihood.fit([*levels, "serial", "memory"], True))
    return min(candidates, key=lambda candidate: round(candidate[0], 3))[1]


class _Likelihood:
    def __init__(self, residuals: Array, rows: Rows, earlier: ErrorModel, least: float) -> None:
        self._residuals, self._rows, self._earlier, self._least = residuals, rows, earlier, least
        gaps = np.diff(rows.dates)[np.diff(rows.records) == 0]
        self._step = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
        # A harmonic mean, since rows that expect no events have a boundless variance.
        self._usual = float(1 / np.mean(rows.precision))
        self._size = float((residuals**2).sum()) / self._usual

    def fit(self, names: list[str], persists: bool) -> tuple[float, ErrorModel]:
        """Half of Akaike's criterion, and the model with these components."""
        units = np.array([self._unit(name) for name in names])
        bounds = np.array([self._bounds(name, persists) for name in names]).reshape(-1, 2)
        weight = max(len(self._residuals) / 100, 1)

        def model(logs: Array) -> ErrorModel:
            values = dict(zip(names, (np.exp(logs) * units).tolist(), strict=True))
            return ErrorModel(persists=persists, **values)

        def objective(logs: Array) -> tuple[float, Array]:
            steps = np.vstack([np.zeros(len(logs)), _STEP * np.eye(len(logs))])
            here, *beside = (self._deviance(model(logs + step))[0] / weight for step in steps)
            return here, (np.array(beside) - here) / _STEP

        errors = model(minimise(objective, self._start(names, units), bounds, tolerance=0.02))
        deviance, variance = self._deviance(errors)
        return deviance + len(names), errors.scaled(float(np.exp(rounded(np.log(variance)))))

    def suggests_correlation(self, errors: ErrorModel, follows: Array) -> bool:
        """Whether neighbouring rows correlate by more than a standard error."""
        white = Whitener(errors, self._rows)(self._residuals[:, :1])[:, 0]
        products = (white[1:] * white[:-1])[follows]
        return bool(products.sum() > np.linalg.norm(products))

    def _deviance(self, errors: ErrorModel) -> tuple[float, float]:
        """Half of it, with the scale profiled out; and that scale."""
        whiten, rows = Whitener(errors, self._rows), len(self._residuals)
        squares = float((whiten(self._residuals) ** 2).sum())
        scale = max(squares / rows, self._least)
        misfit = rows * np.log(rows * scale / self._size) + (squares / scale - rows)
        return (misfit + whiten.log_determinant) / 2, scale

    def _unit(self, name: str) -> float:
        if name == "reading" and self._rows.widths is not None:
            return self._usual * float(np.mean(self._rows.widths)) ** 2
        return self._step if name == "memory" else self._usual

    def _bounds(self, name: str, persists: bool) -> tuple[float, float]:
        if name != "memory":
            return _LOWEST, _HIGHEST / (2 if name == "serial" else 1)
        chains = self._rows.records if persists else self._rows.subjects
        return -1.0, float(np.log(max(np.bincount(chains).max(), 3)))

    def _start(self, names: list[str], units: Array) -> Array:
        """The earlier estimates, kept off zero, where the likelihood is too flat to leave."""
        earlier, start = self._earlier, np.array([float(name == "memory") for name in names])
        for place, name in enumerate(names):
            if name == "memory" and earlier.serial:
                start[place] = np.log(earlier.memory / units[place])
            elif name != "memory":
                ratio = getattr(earlier, name) / earlier.noise / units[place]
                start[place] = max(np.log(ratio), -3) if ratio else -1.0
        return rounded(start)


def _sample(rows: Rows) -> Array:
    """Evenly spread records, a dozen at least; of very long ones, evenly spread runs of rows."""
    count = len(rows.dates)
    records = np.cumsum(np.diff(rows.records, prepend=-1) != 0)
    kept = np.flatnonzero(records % max(min(count // _ROWS, records[-1] // 12), 1) == 0)
    return kept[np.arange(len(kept)) // (_ROWS // 3) % max(len(kept) // (2 * _ROWS), 1) == 0]
