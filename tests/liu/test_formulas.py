"""The estimator against a slow transcription of the paper, which shares no code with it."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from fdalag.core.liu.estimator import fit_liu
from fdalag.core.liu.options import LiuOptions
from fdalag.core.samples import Dense

N, GRID = 18, np.linspace(0, 1, 41)
H, H_MEAN, H_CURVE = 0.05, 0.08, 0.03
RHOS, FOLDS, COMPONENTS = (3.0, 20.0, 150.0), np.arange(N) % 3, 3
CANDIDATES = [{"x1": (0.1, 0.4), "x2": (0.05, 0.33)}, {"x1": (0.0, 0.21), "x2": (0.2, 0.4)}]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    waves = np.cos(np.pi * np.arange(4)[:, None] * GRID)
    x1, x2 = rng.normal(size=(2, N, 4)) @ waves + GRID
    y = 9 + GRID + 0.4 * np.roll(x1, 8, axis=1) * GRID + 0.3 * np.roll(x2, 6, axis=1)
    x1, x2, y = (values + 0.2 * rng.normal(size=y.shape) for values in (x1, x2, y))
    x2[rng.uniform(size=y.shape) < 0.6] = y[rng.uniform(size=y.shape) < 0.5] = np.nan
    return {"x1": x1, "x2": x2, "y": y}


def kernel(u):
    return np.exp(-(u**2) / 2)


def intercept(design, values, weights):
    weighted = design.T * weights
    return np.linalg.solve(weighted @ design, weighted @ values)[0]


def smooth(curves, h):
    seen = ~np.isnan(curves)
    t, y = (GRID * np.ones(curves.shape))[seen], curves[seen]
    return np.array([intercept(np.vander(t - a, 2, True), y, kernel((t - a) / h)) for a in GRID])


def surface(first, second, diagonal=True):
    """Equal times give equal rows of the design, so their products are averaged first."""
    raw = first[:, :, None] * second[:, None, :]
    counts = (~np.isnan(raw)).sum(axis=0) * (diagonal | ~np.eye(len(GRID), dtype=bool))
    means = (np.nansum(raw, axis=0) / np.maximum(counts, 1)).ravel()
    s, t = np.repeat(GRID, len(GRID)), np.tile(GRID, len(GRID))
    result = np.empty(counts.shape)
    for (i, a), (j, b) in product(enumerate(GRID), repeat=2):
        weights = counts.ravel() * np.outer(kernel((GRID - a) / H), kernel((GRID - b) / H)).ravel()
        result[i, j] = intercept(np.array([np.ones(len(s)), s - a, t - b]).T, means, weights)
    return result


def quadrature(window, t):
    """(14, grid) takes a curve, linear between grid points, to its induced predictors at t."""
    a, b = window
    s = a + (b - a) * (np.arange(440) + 0.5) / 440
    knots = np.r_[[a] * 3, np.linspace(a, b, 12), [b] * 3]
    hats = np.maximum(1 - np.abs((t - s)[:, None] - GRID) / GRID[1], 0)
    return BSpline.design_matrix(s, knots, 3).T @ hats * (b - a) / 440


class Paper:
    def __init__(self, data, subjects):
        self.n = subjects.sum()
        means = {name: smooth(values[subjects], H_MEAN) for name, values in data.items()}
        x1, x2, y = (data[name][subjects] - means[name] for name in ("x1", "x2", "y"))
        cross, sparse = surface(x1, x2), surface(x2, x2, diagonal=False)
        self.covariance = np.block([[surface(x1, x1), cross], [cross.T, sparse]])
        self.with_response = np.vstack([surface(x1, y), surface(x2, y)])
        self.intercept = means["y"]
        dense = [smooth(curve[None], H_CURVE) - means["x1"] for curve in data["x1"]]
        self.curves = np.hstack([dense, self.pace(sparse, x2, data["x2"] - means["x2"])])

    @staticmethod
    def pace(covariance, training, curves):
        values, vectors = (part[..., -COMPONENTS:] for part in np.linalg.eigh(covariance))
        phi = vectors / np.sqrt(np.trapezoid(vectors**2, GRID, axis=0))
        model = phi * values * GRID[1] @ phi.T

        def observed(curve, noise):
            seen = ~np.isnan(curve)
            sigma = model[np.ix_(seen, seen)] + noise * np.eye(seen.sum())
            return seen, sigma, np.linalg.solve(sigma, curve[seen])

        def deviance(noise):
            parts = [(curve, *observed(curve, noise)) for curve in training]
            return sum(np.linalg.slogdet(s)[1] + w[seen] @ z for w, seen, s, z in parts)

        noise = minimize_scalar(deviance, bounds=(1e-3, 3)).x
        return [model[:, seen] @ z for seen, _, z in (observed(w, noise) for w in curves)]

    def induced_variances(self, weights):
        return np.mean([np.diag(w @ self.covariance @ w.T).reshape(2, 14) for w in weights], (0, 2))

    def coefficients(self, weights, rho):
        ridge = np.diag(np.repeat(rho, 14)) / self.n
        return [
            np.linalg.solve(w @ self.covariance @ w.T + ridge, w @ c)
            for w, c in zip(weights, self.with_response.T[16:], strict=True)
        ]

    def predict(self, weights, rho):
        pairs = zip(weights, self.coefficients(weights, rho), strict=True)
        return self.intercept[16:] + np.array([self.curves @ w.T @ b for w, b in pairs]).T


@pytest.fixture(scope="module")
def papers(data):
    return Paper(data, FOLDS >= 0), [Paper(data, fold != FOLDS) for fold in range(3)]


@pytest.mark.parametrize("criterion", ["npe", "squared"])
def test_estimates_selection_and_predictions_follow_the_paper(data, papers, criterion):
    (whole, refits), y = papers, data["y"][:, 16:]  # times from 0.4 have every history
    results = []
    for windows in CANDIDATES:
        weights = [block_diag(*(quadrature(w, t) for w in windows.values())) for t in GRID[16:]]
        units = whole.induced_variances(weights)
        errors = {}
        for rho in product(RHOS, repeat=2):
            error = whole.predict(weights, units * rho) - y
            errors[rho] = np.nanmean(np.abs(error / y) if criterion == "npe" else error**2)
        rho = min(errors, key=errors.get)
        refitted = np.array([paper.predict(weights, units * rho) for paper in refits])
        held_out = refitted[FOLDS, np.arange(N)]
        results.append((np.nansum((held_out - y) ** 2) / 3, rho, weights, units * rho, held_out))

    response = Dense(GRID, data["y"]).as_sparse()
    predictors = {"x1": Dense(GRID, data["x1"]), "x2": Dense(GRID, data["x2"]).as_sparse()}
    options = LiuOptions(H, H_MEAN, H_CURVE, rho=RHOS, n_components=COMPONENTS, criterion=criterion)
    fit = fit_liu(response, predictors, CANDIDATES, FOLDS, options)

    # The tolerances allow for the midpoint rule here, and for the noise variance's search there.
    assert_allclose(fit.scores, [result[0] for result in results], rtol=2e-4)
    assert fit.chosen == np.argmin([result[0] for result in results])
    _, rho, weights, penalty, held_out = results[fit.chosen]
    assert tuple(fit.rho.values()) == rho
    used, seen = fit.scored_rows, ~np.isnan(y)
    assert np.isnan(fit.fitted[~used]).all()
    assert_allclose(fit.fitted[used], whole.predict(weights, penalty)[seen], atol=5e-4)
    assert_allclose(fit.cross_validated[used], held_out[seen], atol=5e-4)
    coefficients = np.vstack([term.coefficients[-1] for term in fit.model.lags.values()])
    assert_allclose(coefficients.T, whole.coefficients(weights, penalty), atol=1e-3)
