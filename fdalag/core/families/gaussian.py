"""Measurements with a constant variance."""

from __future__ import annotations

import numpy as np

from fdalag.core.families.base import Family
from fdalag.core.samples import Array


class Gaussian(Family):
    name, link_name = "gaussian", "identity"

    def link(self, mean: Array) -> Array:
        return mean

    def mean(self, linear: Array) -> Array:
        return linear

    def slope(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def deviance(self, observed: Array, mean: Array) -> Array:
        return (observed - mean) ** 2

    def quantile(self, probability: float, mean: Array, variance: Array, trials: Array) -> Array:
        from scipy.special import ndtri

        return mean + ndtri(probability) * np.sqrt(variance)


FAMILY = Gaussian()
