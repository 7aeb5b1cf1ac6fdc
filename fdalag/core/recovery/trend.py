"""A quick mean curve from binned data, as smooth as cross-validation over subjects asks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.lattice import Lattice
from fdalag.core.samples import Array, Sparse

_FOLDS = 5
_MOST_NODES = 1024


@dataclass(frozen=True)
class Trend:
    """A mean curve: linear between nodes, constant beyond them."""

    lattice: Lattice
    values: Array  # (nodes,)

    def __call__(self, times: Array) -> Array:
        return self.lattice.interpolate(self.values, times)


def fit_trend(samples: Sparse, lattice: Lattice) -> Trend:
    """The local-linear mean, or the overall mean if that predicts other subjects as well."""
    lattice = Lattice(lattice.start, lattice.end, min(lattice.size, _MOST_NODES))
    overall = samples.values.mean()
    seen = samples.counts[samples.counts > 0]
    if len(seen) < 2:
        return Trend(lattice, np.full(lattice.size, overall))
    folds = min(_FOLDS, len(seen))
    cell, along = lattice.locate(samples.times)
    node = np.repeat(np.arange(len(seen)) % folds, seen) * lattice.size + cell
    nodes, weights = np.append(node, node + 1), np.append(1 - along, along)
    centred = np.tile(samples.values - overall, 2)
    counts = np.bincount(nodes, weights, folds * lattice.size).reshape(folds, -1)
    sums = np.bincount(nodes, weights * centred, folds * lattice.size).reshape(folds, -1)

    # The last row leaves nothing out.
    kept_counts = np.vstack([counts.sum(0) - counts, counts.sum(0)])
    kept_sums = np.vstack([sums.sum(0) - sums, sums.sum(0)])
    widths = np.geomspace(lattice.size / 2, 0.5, int(np.log2(lattice.size)) + 2)
    constant = (kept_sums.sum(1) / kept_counts.sum(1))[None, :, None] * np.ones(lattice.size)
    means = np.concatenate([constant, _smooth(kept_counts, kept_sums, widths)])
    errors = (means[:, :-1] * (counts * means[:, :-1] - 2 * sums)).sum(axis=(1, 2))
    return Trend(lattice, overall + means[np.argmin(errors), -1])


def _smooth(counts: Array, sums: Array, widths: Array) -> Array:
    """(widths, rows, nodes) Gaussian local-linear fits to centred, binned data."""
    size = counts.shape[1]
    length = 1 << (2 * size - 1).bit_length()
    u = np.fft.fftfreq(length, 1 / length) / widths[:, None, None]
    kernel = np.exp(-np.minimum(u**2 / 2, 200))
    kernels = np.fft.rfft(np.stack([kernel, kernel * u, kernel * u * u]))
    s0, s1, s2 = np.fft.irfft(kernels * np.fft.rfft(counts, length))[..., :size]
    r0, r1 = np.fft.irfft(kernels[:2] * np.fft.rfft(sums, length))[..., :size]
    # A twentieth of an observation pulls the level and slope to zero where there are no data.
    s0, s2 = s0 + 0.05, s2 + 0.05
    return (s2 * r0 - s1 * r1) / (s0 * s2 - s1**2)
