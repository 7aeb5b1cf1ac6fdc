"""Fisher scoring, against closed forms and SciPy's optimisers."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear

from fdalag.core.basis import Basis
from fdalag.core.spline.optimiser import minimise
from fdalag.core.spline.regression import tune_variances
from fdalag.core.terms.base import DiagonalPrior, Hyperprior


@dataclass
class Squares:
    matrix: np.ndarray
    target: np.ndarray
    settings: np.ndarray

    @property
    def score(self):
        return np.sum((self.matrix @ self.settings - self.target) ** 2) / 2

    def derivatives(self):
        residuals = self.matrix @ self.settings - self.target
        return self.matrix.T @ residuals, self.matrix.T @ self.matrix


@given(st.integers(0, 999), st.integers(1, 6))
def test_the_minimum_within_bounds_is_found(seed, size):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(12, size)), 8 * rng.normal(size=12)
    bounds = np.column_stack([-rng.integers(1, 5, size), rng.integers(1, 5, size)]).astype(float)
    found, gain = minimise(partial(Squares, matrix, target), np.zeros(size), bounds)
    assert found.score == pytest.approx(lsq_linear(matrix, target, bounds.T).cost, abs=0.05)
    assert gain == pytest.approx(target @ target / 2 - found.score)


def test_a_bound_between_the_rounded_settings_is_no_trap():
    trial = partial(Squares, 9 * np.eye(2), np.array([90.0, 9]))
    found = minimise(trial, np.array([5.0, 0]), np.array([[0, 2.02], [0, 4]]))[0]
    assert_allclose(found.settings, [2.02, 1], atol=1 / 64)


def test_a_hopeless_search_is_given_up_at_once():
    trial = partial(Squares, np.array([[1.0], [0]]), np.array([1.0, 9]))
    assert minimise(trial, np.zeros(1), np.array([[-5.0, 5]]), rival=10)[1] == 0


@pytest.mark.parametrize("start", [-8.0, 0.0, 9.0])
def test_the_variance_of_balanced_groups_is_that_of_the_analysis_of_variance(start):
    rng, groups, each = np.random.default_rng(0), 200, 5
    y = rng.normal(0, 2, (groups, 1)) + rng.normal(size=(groups, each))
    columns = np.column_stack([np.eye(groups).repeat(each, axis=0), y.ravel()])
    prior = DiagonalPrior(np.zeros(groups), np.ones((1, groups)), Hyperprior.of((0, 99, -25, 25)))
    (found,) = tune_variances(columns.T @ columns, [prior], [np.array([start])], y.size)
    within = y.var(axis=1, ddof=1).mean()
    assert np.exp(found[0]) == pytest.approx(np.mean(y.mean(axis=1) ** 2) / within - 1 / each, 0.03)


@given(st.lists(st.integers(1, 9), max_size=5, unique=True), st.booleans())
def test_hats_are_linear_b_splines(inner, jumps):
    basis = Basis(np.sort([0.0, 10, *inner, *inner[:1] * jumps]), 1)
    points, coefficients = np.arange(0, 10.5, 0.5), np.arange(2.0 * basis.size).reshape(-1, 2) ** 2
    expected = BSpline(basis.knots, np.eye(basis.size), 1)(points)
    assert_allclose(basis(points), expected, atol=1e-12)
    assert_allclose(basis.splines(coefficients, points), expected @ coefficients, atol=1e-9)
