"""Counts whose variance is mean + mean^2 / shape (Lawless 1987)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.families.poisson import Poisson
from fdalag.core.samples import Array

_LOG_SHAPES = np.arange(-80, 225) / 16


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    name = "negative_binomial"

    shape: float = 1.0

    def variance(self, mean: Array) -> Array:
        return mean + mean**2 / self.shape

    def deviance(self, observed: Array, mean: Array) -> Array:
        from scipy.special import xlogy

        shift = (observed + self.shape) * np.log1p((observed - mean) / (mean + self.shape))
        return 2 * (xlogy(observed, observed / mean) - shift)

    def tuned(self, observed: Array, mean: Array) -> NegativeBinomial:
        """With the shape of greatest likelihood, found by bisecting its score on a grid."""
        from bisect import bisect

        from scipy.special import digamma

        def is_too_large(log_shape: float) -> bool:
            shape = np.exp(log_shape)
            score = digamma(observed + shape) - digamma(shape) - np.log1p(mean / shape)
            return bool((score + (mean - observed) / (mean + shape)).sum() < 0)

        place = bisect(_LOG_SHAPES[:-1], False, key=is_too_large)
        return NegativeBinomial(float(np.exp(_LOG_SHAPES[place])))


FAMILY = NegativeBinomial()
