"""Variations on the `correlated` design, with a known truth."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from harness import as_lists

import fdalag
from fdalag.core import simulation
from fdalag.core.samples import Window
from fdalag.core.simulation import TIMES, TRUE_SURFACES, TRUE_WINDOW, Surface

_SIGNAL_VARIANCE = 0.025  # about that of the `rich` design


def _usual_effects() -> dict[str, tuple[Window, Surface]]:
    return {name: (TRUE_WINDOW, surface) for name, surface in TRUE_SURFACES.items()}


@dataclass(frozen=True)
class Scenario:
    effects: dict[str, tuple[Window, Surface]] = field(default_factory=_usual_effects)
    plots: int = 100
    trees: int = 1  # a plot's trees share its predictors and half of their error's variance
    correlation: float = 0.0  # of x1 with x2
    roughness: float = 0.08  # the predictors' correlation length
    x2_points: tuple[int, int] = (30, 50)
    y_points: tuple[int, int] = (20, 50)
    heavy_tails: bool = False  # each subject's errors have a scale of their own

    def draw(self, seed: int) -> xr.Dataset:
        rng, n = np.random.default_rng(seed), self.plots * self.trees
        loadings = simulation.matern_loadings(self.roughness)
        own, x2 = rng.standard_normal((2, self.plots, len(loadings))) @ loadings
        x = {"x1": self.correlation * x2 + np.sqrt(1 - self.correlation**2) * own, "x2": x2}
        plot = np.arange(self.plots).repeat(self.trees)
        y = np.tile(simulation.true_intercept(TIMES), (self.plots, 1))
        for name, (window, surface) in self.effects.items():
            y += simulation.response_to(x[name], surface, window)
        shared = simulation.error_curves(self.plots, _SIGNAL_VARIANCE / 2, rng)
        errors = shared[plot] + simulation.error_curves(n, _SIGNAL_VARIANCE / 2, rng)
        errors += np.sqrt(_SIGNAL_VARIANCE / 20) * rng.standard_normal(errors.shape)
        if self.heavy_tails:
            errors *= np.sqrt(2 / rng.chisquare(4, (n, 1)))
        at = np.searchsorted(simulation.FINE_TIMES, TIMES - 1e-9)
        seen = {
            k: v[:, at] + np.sqrt(0.05) * rng.standard_normal((len(v), 100)) for k, v in x.items()
        }
        parts = {
            "x1": simulation.thin(seen["x1"], 100, 100, rng).take(plot),
            "x2": simulation.thin(seen["x2"], *self.x2_points, rng).take(plot),
            "y": simulation.thin(y[plot] + errors, *self.y_points, rng),
        }
        lists = {name: as_lists(rows) for name, rows in parts.items()}
        return fdalag.from_lists(**lists).assign(plot=("subject", plot))
