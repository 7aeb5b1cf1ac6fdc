"""Plausible versions of a lag effect, from which every band and interval is read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.samples import Array

_MOST_COMPONENTS = 100
_LOST_VARIANCE = 1e-4


@dataclass(frozen=True)
class Draws:
    """Each draw is linear between the nodes `lags`, and zero outside its own window.

    As in `LagEffect`, `basis` is in time or in the predictor's value, and the last group is the
    common effect. The draws are kept as principal components, which makes a model file small.
    """

    lags: Array  # (nodes,)
    basis: Basis
    rotation: Array  # (B-splines, functions) the functions are these combinations
    windows: Array  # (draws, 2)
    mean: Array  # (groups + 1, nodes, functions)
    scores: Array  # (draws, components)
    loadings: Array | None  # (components, mean.size); None if the scores are the values themselves

    @classmethod
    def exact(
        cls, lags: Array, basis: Basis, rotation: Array, windows: Array, values: Array
    ) -> Draws:
        """From (draws, groups + 1, nodes, functions) values."""
        flat = values.reshape(len(values), -1)
        return cls(lags, basis, rotation, windows, np.zeros_like(values[0]), flat, None)

    @classmethod
    def compact(
        cls, lags: Array, basis: Basis, rotation: Array, windows: Array, values: Array
    ) -> Draws:
        """The same, as the leading components of the standardised values, to 1 part in 250."""
        mean = values.mean(axis=0)
        centred = (values - mean).reshape(len(values), -1)
        # By node, so that lags with a small effect keep their narrow bands.
        spread = np.sqrt(((values - mean) ** 2).mean(axis=(0, 1, 3), keepdims=True))[0]
        spread = np.broadcast_to(np.maximum(spread, np.finfo(float).tiny), mean.shape).ravel()
        standard = centred / spread
        if standard.shape[1] <= len(standard):
            variances, axes = (each[..., ::-1] for each in np.linalg.eigh(standard.T @ standard))
        else:
            _, roots, across = np.linalg.svd(standard, full_matrices=False)
            variances, axes = roots**2, across.T
        count = np.searchsorted(np.cumsum(variances), (1 - _LOST_VARIANCE) * variances.sum()) + 1
        axes = axes[:, : min(int(count), _MOST_COMPONENTS * len(mean))]
        scores = standard @ axes
        units = np.maximum(np.abs(scores).max(axis=0), np.finfo(float).tiny) / 127
        loadings = (units[:, None] * axes.T * spread).astype(np.float32)
        return cls(
            lags, basis, rotation, windows, mean, np.rint(scores / units).astype(np.int8), loadings
        )

    @cached_property
    def values(self) -> Array:
        """(draws, groups + 1, nodes, functions)."""
        flat = self.scores if self.loadings is None else self.scores @ self.loadings.astype(float)
        return self.mean + flat.reshape(-1, *self.mean.shape)
