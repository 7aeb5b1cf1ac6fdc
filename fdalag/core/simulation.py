"""The simulation designs, as plain arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.integrals import lag_integrals
from fdalag.core.samples import Array, Dense, Sparse, Window
from fdalag.errors import DataError

DESIGNS = ("liu2019", "rich", "correlated", "null")
TRUE_WINDOW = (0.1, 0.4)
TIMES = np.arange(100) / 99
# Predictors live on a finer grid that starts at -0.6, so every response has its whole history.
FINE_TIMES = np.arange(-119, 199) / 198
_OBSERVED = slice(119, None, 2)
_SIGNAL_TO_NOISE = 20

Surface = Callable[[Array, Array], Array]


def _first_surface(s: Array, t: Array) -> Array:
    return np.sin(2 * np.pi * s) * np.cos(np.pi * t)


def _second_surface(s: Array, t: Array) -> Array:
    return np.sin(4 * np.pi * s) * np.cos(2 * np.pi * t)


TRUE_SURFACES: dict[str, Surface] = {"x1": _first_surface, "x2": _second_surface}


@dataclass(frozen=True)
class Simulation:
    x1: Dense
    x2: Sparse
    y: Sparse
    truth: dict[str, Array]  # "x1", "x2", "y": (n, 100) noise-free curves at `TIMES`


def true_intercept(times: Array) -> Array:
    return times + times**0.2


def simulate_design(design: str, n: int, seed: int | None) -> Simulation:
    if design not in DESIGNS:
        raise DataError(f"Unknown design {design!r}. Choose one of {', '.join(DESIGNS)}.")
    rng = np.random.default_rng(seed)
    signal, signal_variance = np.zeros((n, len(TIMES))), 0.0
    truth, observed = {}, {}
    for name, loadings in _loadings(design).items():
        scores = rng.standard_normal((n, len(loadings)))
        effect = response_to(loadings, TRUE_SURFACES[name], TRUE_WINDOW)
        signal += scores @ effect
        signal_variance += _mean_variance(effect)
        truth[name] = scores @ loadings[:, _OBSERVED]
        observed[name] = _noisy(truth[name], _mean_variance(loadings[:, _OBSERVED]), rng)
    truth["y"] = true_intercept(TIMES) + signal * (design != "null")
    y = _noisy(truth["y"], signal_variance, rng)
    if design in ("correlated", "null"):
        y += error_curves(n, signal_variance, rng)
    x2 = thin(observed["x2"], 30, 50, rng)
    return Simulation(Dense(TIMES, observed["x1"]), x2, thin(y, 20, 50, rng), truth)


def matern_loadings(length: float) -> Array:
    """(components, fine times): standard normal scores times this are Matern 5/2 curves."""
    scaled = np.sqrt(5) * np.abs(FINE_TIMES[:, None] - FINE_TIMES) / length
    covariance = (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
    return np.linalg.cholesky(covariance + 1e-10 * np.eye(len(scaled))).T


def response_to(curves: Array, surface: Surface, window: Window) -> Array:
    """(curves, 100) the lag integral at `TIMES` of curves given at `FINE_TIMES`."""
    return curves @ _integration_weights(surface, window)


@lru_cache(maxsize=16)
def _integration_weights(surface: Surface, window: Window) -> Array:
    hats, units = Basis.even(window, 121, degree=1), Dense(FINE_TIMES, np.eye(len(FINE_TIMES)))
    owners = np.arange(len(FINE_TIMES)).repeat(len(TIMES))
    induced = lag_integrals(units, owners, np.tile(TIMES, len(FINE_TIMES)), hats)
    heights = surface(hats.breaks, TIMES[:, None]) * np.ones((len(TIMES), 1))
    return np.einsum("itk,tk->it", induced.reshape(len(FINE_TIMES), len(TIMES), -1), heights)


def error_curves(n: int, signal_variance: float, rng: np.random.Generator) -> Array:
    """(n, 100) a random level plus an exponentially correlated process."""
    shape = 0.5 + np.exp(-np.abs(TIMES[:, None] - TIMES) / 0.1)
    factor = np.linalg.cholesky(0.16 * signal_variance * shape)
    return rng.standard_normal((n, len(TIMES))) @ factor.T


def thin(values: Array, fewest: int, most: int, rng: np.random.Generator) -> Sparse:
    """Keep a random number of each curve's values at `TIMES`."""
    counts = rng.integers(fewest, most + 1, len(values))
    keep = rng.permuted(np.arange(len(TIMES)) < counts[:, None], axis=1)
    return Dense(TIMES, np.where(keep, values, np.nan)).as_sparse()


def _loadings(design: str) -> dict[str, Array]:
    if design == "liu2019":
        angle = 2 * np.pi * FINE_TIMES
        return {"x1": np.stack([np.sin(angle), FINE_TIMES**2]), "x2": np.cos(angle)[None]}
    return dict.fromkeys(("x1", "x2"), matern_loadings(0.08))


def _mean_variance(loadings: Array) -> float:
    return float((loadings**2).sum(axis=0).mean())


def _noisy(curves: Array, variance: float, rng: np.random.Generator) -> Array:
    return curves + np.sqrt(variance / _SIGNAL_TO_NOISE) * rng.standard_normal(curves.shape)
