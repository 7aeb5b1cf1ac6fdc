"""Counts whose variance is proportional to their mean: quasi-Poisson (Wedderburn 1974)."""

from __future__ import annotations

import numpy as np

from fdalag.core.families.base import Family
from fdalag.core.samples import Array

# Keeps means and their squares finite when reweighting runs away.
_LARGEST_LOG = 100.0


class Poisson(Family):
    name, link_name = "poisson", "log"

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, linear: Array) -> Array:
        return np.exp(np.clip(linear, -_LARGEST_LOG, _LARGEST_LOG))

    def slope(self, mean: Array) -> Array:
        return mean

    def variance(self, mean: Array) -> Array:
        return mean

    def deviance(self, observed: Array, mean: Array) -> Array:
        from scipy.special import kl_div

        return 2 * kl_div(observed, mean)

    def quantile(self, probability: float, mean: Array, variance: Array, trials: Array) -> Array:
        """Of the negative binomial with these moments, which is Poisson at least."""
        from scipy.stats import nbinom

        share = np.minimum(mean / variance, 1 - 1e-6)
        return nbinom.ppf(probability, mean * share / (1 - share), share)


FAMILY = Poisson()
