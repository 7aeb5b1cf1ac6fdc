"""How well a model predicts: sums that add over blocks of rows, and the spread of its errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.samples import Array, Sparse

_QUANTILES = np.linspace(0, 1, 1001)
# Below this many rows the errors' own quantiles are too noisy, and Student's t stands in.
ROWS_FOR_QUANTILES = 400


@dataclass(frozen=True)
class Accuracy:
    rows: int
    subjects: int
    groups: int
    npe: float
    near_zero: float  # the share of responses so near zero that they upset the NPE
    cv_rmse: float
    cv_r2: float
    cv_r2_intercept: float
    cv_r2_without: dict[str, float]  # with each predictor left out, where that is known
    cv_r2_baseline: float | None = None  # without any lagged predictor; None where it is unknown
    cv_deviance: float | None = None  # the mean over rows; for counts and shares R² is by deviance

    @property
    def npe_is_stable(self) -> bool:
        """It divides by the responses, so no more than a hundredth of them may lie near zero."""
        return self.near_zero <= 0.01 and bool(np.isfinite(self.npe))


def error_sums(observed: Sparse, predicted: Array, centre: float, spread: float) -> Array:
    """Sums for `accuracy_of`. The columns of `predicted` are the fitted values, then the held-out
    ones of the model, of the intercept alone and of the model without each predictor.
    """
    values, errors = observed.values, predicted - observed.values[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.where(errors[:, 0] == 0, 0, np.abs(errors[:, 0] / values)).sum()
    counts = len(values), np.count_nonzero(observed.counts), (np.abs(values) < 0.1 * spread).sum()
    moments = (values - centre).sum(), ((values - centre) ** 2).sum()
    return np.array([*counts, relative, *moments, *(errors[:, 1:] ** 2).sum(axis=0)])


def accuracy_of(sums: Array, groups: int, left_out: list[str]) -> Accuracy:
    rows, subjects, near_zero, relative, first, second = sums[:6].tolist()
    r2 = (1 - sums[6:] / (second - first**2 / rows)).tolist()
    return Accuracy(
        int(rows),
        int(subjects),
        groups,
        relative / rows,
        near_zero / rows,
        float(np.sqrt(sums[6] / rows)),
        r2[0],
        r2[1],
        dict(zip(left_out, r2[2:], strict=True)),
    )


@dataclass(frozen=True)
class Spread:
    """The size of held-out errors by time, for prediction intervals."""

    times: Array  # (bins,)
    deviations: Array  # (bins,) root mean squared error
    sizes: Array  # quantiles of |error| / deviation
    rows: int
    # For counts and shares the held-out variance is a V(mean) / trials + b slope(mean)^2.
    dispersion: tuple[float, float] = (1.0, 0.0)
    record_variance: float = 0.0  # on the link's scale; adds to the error of a record that is new

    @classmethod
    def of(cls, errors: Sparse) -> Spread:
        rows = len(errors.times)
        bins = max(min(rows // 300, int(np.count_nonzero(errors.counts)) // 2, 12), 1)
        edges = np.unique(np.quantile(errors.times, np.arange(1, bins) / bins, method="lower"))
        which = np.searchsorted(edges, errors.times)  # each edge is a time, so no bin is empty
        counts = np.bincount(which)
        times = np.bincount(which, errors.times) / counts
        deviations = np.sqrt(np.bincount(which, errors.values**2) / counts)
        local = np.maximum(np.interp(errors.times, times, deviations), np.finfo(float).tiny)
        sizes = np.sort(np.abs(errors.values) / local)
        return cls(times, deviations, np.interp(_QUANTILES, np.linspace(0, 1, rows), sizes), rows)

    def half_width(self, times: Array, level: float) -> Array:
        from scipy.special import stdtrit

        size = stdtrit(max(self.rows - 1, 1), (1 + level) / 2)
        if self.rows >= ROWS_FOR_QUANTILES:
            seen = np.interp(level, _QUANTILES, self.sizes)
            size = seen if (1 - level) * self.rows >= 10 else max(seen, size)
        return size * np.interp(times, self.times, self.deviations)
