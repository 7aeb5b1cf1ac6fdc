"""The share of trials that succeed, with the logit link and an estimated dispersion."""

from __future__ import annotations

import numpy as np

from fdalag.core.families.base import Family
from fdalag.core.samples import Array

# Keeps probabilities off 0 and 1 when the outcomes are separated.
_LARGEST_LOGIT = 25.0


class Binomial(Family):
    name, link_name = "binomial", "logit"

    def link(self, mean: Array) -> Array:
        return np.log(mean) - np.log1p(-mean)

    def mean(self, linear: Array) -> Array:
        return 1 / (1 + np.exp(-np.clip(linear, -_LARGEST_LOGIT, _LARGEST_LOGIT)))

    def slope(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def deviance(self, observed: Array, mean: Array) -> Array:
        from scipy.special import rel_entr

        return 2 * (rel_entr(observed, mean) + rel_entr(1 - observed, 1 - mean))

    def separates(self, observed: Array, linear: Array) -> bool:
        """Every success ranks above every failure, or both outcomes are somewhere certain (Albert
        and Anderson 1984). A penalty keeps the estimates finite, but they then only reflect it.
        """
        successes, failures = linear[observed > 0], linear[observed < 1]
        if not (len(successes) and len(failures)):
            return False
        certain = min(successes.max(), -failures.min()) > _LARGEST_LOGIT
        return bool(certain or successes.min() > failures.max())

    def quantile(self, probability: float, mean: Array, variance: Array, trials: Array) -> Array:
        """Of the beta-binomial share with these moments, which is binomial at least."""
        from scipy.stats import betabinom

        excess = variance * trials / self.variance(mean) - 1
        size = 1 / np.clip(excess / np.maximum(trials - 1, 1), 1e-6, 1 - 1e-6) - 1
        return betabinom.ppf(probability, trials, mean * size, (1 - mean) * size) / trials


FAMILY = Binomial()
