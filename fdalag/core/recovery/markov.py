"""Kriging with a stationary process whose precision on a lattice is banded.

The process (1 - phi B)^order x = white noise is the lattice's Matern process of smoothness
order - 1/2. All subjects form one banded system, so the cost is linear in the record's length.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.lattice import Hats, Lattice, blocks
from fdalag.core.samples import Array, Sparse

# The slowest decay a step of each order: below it the precision matrix loses too many digits.
_SLOWEST = {1: 1e-5, 2: 3e-3, 3: 4e-2}
_SMALLEST_SHARE = 1e-4
_BLOCK_NODES = 30_000


@dataclass(frozen=True)
class MarkovProcess:
    """Centred observations = a subject's level + the stationary process + white noise."""

    order: int
    decay: float  # -log(phi), a lattice step
    variance: float
    level_variance: float
    noise_variance: float

    def half_distance(self) -> float:
        """The number of steps over which the process's correlation falls to a half."""
        steps = np.linspace(5, 0, 100) / self.decay
        return float(np.interp(0.5, correlation(self.order, self.decay, steps), steps))

    def memory(self) -> float:
        """The number of steps over which the observations' correlation falls to a half."""
        steps = np.linspace(5, 0, 100) / self.decay
        share = self.variance / (self.variance + self.noise_variance)
        return float(np.interp(0.5, share * correlation(self.order, self.decay, steps), steps))

    def expect(self, residuals: Sparse, lattice: Lattice) -> Array:
        """(subjects, nodes) the conditional expectation of the noise-free curves."""
        curves = np.empty((residuals.n_subjects, lattice.size))
        for subjects, block in blocks(residuals, _BLOCK_NODES // lattice.size):
            curves[subjects] = _Posterior(self, block, Hats(lattice, block)).curves()
        return curves

    def precision(self, size: int) -> Array:
        """(size, order + 1) the diagonal and lower bands of the process's inverse covariance."""
        phi = np.exp(-self.decay)
        taps = np.poly(np.full(self.order, phi))
        q = phi**2
        gain = (1, 1 + q, 1 + 4 * q + q**2)[self.order - 1] / (1 - q) ** (2 * self.order - 1)
        bands = np.zeros((size, self.order + 1))
        for band in range(self.order + 1):
            partial = np.cumsum(taps[: len(taps) - band] * taps[band:])
            node = np.arange(size - band)
            bands[node, band] = partial[np.minimum(node, node[::-1]).clip(max=len(partial) - 1)]
        return bands * gain / self.variance


class _Posterior:
    """The process given a block of subjects' observations."""

    def __init__(self, process: MarkovProcess, residuals: Sparse, hats: Hats) -> None:
        self.process, self.residuals = process, residuals
        self.prior = process.precision(hats.shape[1]) * process.noise_variance
        bands = np.tile(self.prior, (hats.shape[0], 1))
        diagonal, below = hats.gram()
        bands[:, 0] += diagonal.ravel()
        bands[:, 1] += below.ravel()
        self.factor = _cholesky(bands)
        self.spread = hats.spread(residuals.values)
        self.fitted = self._solve(self.spread)
        self.level = self.level_sum = self.level_weight = np.zeros(hats.shape[0])
        self.unit = np.zeros((1, 1))
        if process.level_variance:
            # Woodbury's identity, from what the process would make of a constant 1.
            ones = hats.spread(1.0)
            self.unit = self._solve(ones)
            total = np.bincount(residuals.owners, residuals.values, hats.shape[0])
            self.level_sum = total - (self.unit * self.spread).sum(axis=1)
            self.level_weight = residuals.counts - (self.unit * ones).sum(axis=1)
            ratio = process.noise_variance / process.level_variance
            self.level = self.level_sum / (self.level_weight + ratio)

    def curves(self) -> Array:
        if not self.process.level_variance:
            return self.fitted
        return self.fitted + self.level[:, None] * (1 - self.unit)

    def deviances(self) -> tuple[float, float]:
        """Minus twice the log-likelihood without the level and with it, at the best scale."""
        values, noise = self.residuals.values, self.process.noise_variance
        prior = np.log(_cholesky(self.prior.copy())[0]).sum()
        spread = 2 * (np.log(self.factor[0]).sum() - len(self.level) * prior)
        squares = values @ values - np.vdot(self.fitted, self.spread)
        level_spread = np.log1p(self.level_weight * self.process.level_variance / noise).sum()
        return (
            deviance(len(values), squares, spread),
            deviance(len(values), squares - self.level @ self.level_sum, spread + level_spread),
        )

    def _solve(self, right: Array) -> Array:
        from scipy.linalg.lapack import dpbtrs

        return dpbtrs(self.factor, right.ravel(), lower=1)[0].reshape(right.shape)


def deviance(rows: int, squares: float, log_determinant: float) -> float:
    """A Gaussian deviance, up to a constant, with the noise variance profiled out."""
    return float(rows * np.log(max(squares / rows, np.finfo(float).tiny)) + log_determinant)


def correlation(order: int, decay: Array | float, steps: Array) -> Array:
    u = np.tanh(decay)
    square = u**2 / (3 - u**2) if order == 3 else 0.0
    linear = u * (1 + square) if order > 1 else 0.0
    return np.exp(-decay * steps) * (1 + linear * steps + square * steps**2)


def fit_variograms(residuals: Sparse, lattice: Lattice) -> list[MarkovProcess]:
    """The process of each order that best fits the squared differences of pairs; best first."""
    total = float(np.mean(residuals.values**2)) or 1.0
    steps, pairs, halves = _variogram(residuals, lattice)
    halves = halves / total
    fits = []
    for order, slowest in _SLOWEST.items():
        decays = 3 / 1.15 ** np.arange(np.log(3 / max(slowest, 0.3 / lattice.size)) / np.log(1.15))
        shapes = 1 - correlation(order, decays[:, None], steps)
        noise, variance, loss = _fit_sills(shapes, pairs, halves)
        # Ties, as with pairs at one distance only, go to the faster decay and the lower order.
        best = np.argmin(loss + 1e-7 * np.arange(len(loss)))
        level = max(1 - noise[best] - variance[best], 0.0)
        sizes = (float(total * share) for share in (variance[best], level, noise[best]))
        fits.append((loss[best] + 1e-7 * order, MarkovProcess(order, float(decays[best]), *sizes)))
    return [process for _, process in sorted(fits, key=lambda fit: fit[0])]


def fit_complete(values: Array) -> MarkovProcess:
    """An AR(1) process plus noise for complete (subjects, steps) values, by matching moments.

    It has their variance, their nugget, and the lag at which their variogram reaches half its sill.
    """
    levels = values.mean(axis=1, keepdims=True)
    total = float(np.mean((values - levels) ** 2)) or 1.0
    lags, halves = [0], [0.0]
    while len(lags) < 3 or (halves[-1] < 0.5 and 2 * lags[-1] < values.shape[1]):
        lags.append(max(2 * lags[-1], 1))
        apart = (values[:, lags[-1] :] - values[:, : -lags[-1]]).ravel()
        halves.append(float(apart @ apart) / (2 * apart.size * total))
    noise = min(max(2 * halves[1] - halves[2], _SMALLEST_SHARE), 0.45)
    half = np.interp(0.5, np.maximum.accumulate(halves), lags)
    decay = np.log(2 * (1 - noise)) / half
    if halves[1] >= 0.5:
        noise, decay = _SMALLEST_SHARE, -np.log(max(1 - halves[1], 0.05))
    level = float(levels.var())
    return MarkovProcess(
        1, max(float(decay), _SLOWEST[1]), total * (1 - noise), level, total * noise
    )


def most_likely(
    processes: list[MarkovProcess], residuals: Sparse, lattice: Lattice
) -> tuple[MarkovProcess, float]:
    """The process of least deviance, keeping its level only if that earns its parameter."""
    hats = Hats(lattice, residuals)
    scored = []
    for process in processes:
        plain, levelled = _Posterior(process, residuals, hats).deviances()
        scored += [(replace(process, level_variance=0.0), plain), (process, levelled + 2)]
    return min(scored, key=lambda pair: pair[1])


def _variogram(residuals: Sparse, lattice: Lattice) -> tuple[Array, Array, Array]:
    """By class of distance: mean steps apart, number of pairs, and half the squared difference."""
    owners, position = residuals.owners, (residuals.times - lattice.start) / lattice.step
    classes = int(6 * np.log(lattice.size / 0.37 + 1)) + 2
    sums = np.zeros((3, classes))
    offset = 1
    while offset < residuals.counts.max():
        same = owners[offset:] == owners[:-offset]
        apart = (position[offset:] - position[:-offset])[same]
        squares = (residuals.values[offset:] - residuals.values[:-offset])[same] ** 2
        # Class edges avoid whole steps, where rounding would decide.
        kind = (6 * np.log1p(apart / 0.37)).astype(np.intp)
        sums += [np.bincount(kind, weights, classes) for weights in (apart, None, squares / 2)]
        offset = max(offset + 1, int(offset * 1.7))
    apart, pairs, squares = sums[:, sums[1] > 0]
    return apart / pairs, pairs, squares / pairs


def _fit_sills(shapes: Array, pairs: Array, halves: Array) -> tuple[Array, Array, Array]:
    """For each row of `shapes`, noise + variance * shape by the likelihood of the differences."""
    model = np.broadcast_to(halves + 0.05, shapes.shape)
    for _ in range(5):
        weights = pairs / model**2
        weights /= weights.sum(axis=1, keepdims=True)
        shape, half = (weights * shapes).sum(axis=1), weights @ halves
        centred = shapes - shape[:, None]
        slope = (weights * centred) @ halves / ((weights * centred**2).sum(axis=1) + 1e-12)
        noise = np.clip(half - slope * shape, _SMALLEST_SHARE, np.maximum(half, _SMALLEST_SHARE))
        moment = weights * shapes
        variance = (moment @ halves - noise * shape) / ((moment * shapes).sum(axis=1) + 1e-30)
        variance = np.clip(variance, _SMALLEST_SHARE, 2)
        model = noise[:, None] + variance[:, None] * shapes
    return noise, variance, (np.log(model) + halves / model) @ pairs / pairs.sum()


def _cholesky(bands: Array) -> Array:
    from scipy.linalg import cholesky_banded

    return cholesky_banded(bands.T, overwrite_ab=True, lower=True, check_finite=False)
