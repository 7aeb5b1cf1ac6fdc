"""The estimator's shortcuts against the direct computations that they replace."""

from itertools import product

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdalag.core.integrals import lag_integrals
from fdalag.core.liu.ridge import System
from fdalag.core.liu.rows import Loss, Rows
from fdalag.core.liu.solvers import solve_ridges
from fdalag.core.liu.weights import InducedPredictors, lag_basis
from fdalag.core.samples import Dense
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.surfaces import Axis, banded_surface, cross_moments, solve_plane

quick = settings(max_examples=25, derandomize=True, deadline=None)
generators = st.integers(0, 10**6).map(np.random.default_rng)


def covariances(rng, size, count, negative=0.0):
    """Of any rank, with eigenvalues over ten decades; the last is `-negative`."""
    vectors = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    values = 10 ** rng.uniform(-9, 1, (count, 1, size)) * (np.arange(size) < rng.integers(size))
    values[..., -1] = -negative
    return (vectors * values) @ vectors.swapaxes(1, 2)


@quick
@given(generators, st.sampled_from([14, 28, 70]))
def test_batched_ridges_equal_lapack_whether_or_not_they_are_positive_definite(rng, size):
    matrix = np.vstack([covariances(rng, size, 3), covariances(rng, size, 2, negative=50)])
    right, ridges = rng.normal(size=(5, size)), rng.uniform(0.01, 1, size)
    expected = np.linalg.solve(matrix + np.diag(ridges), right[..., None])[..., 0]
    assert_allclose(solve_ridges(matrix.T, right.T, ridges[:, None]).T, expected, atol=1e-8)


@quick
@given(generators, st.sampled_from([1e-6, 1e-2, 10]), st.sampled_from([0, 1e-3]))
def test_paths_equal_one_solution_for_each_rho(rng, least, negative):
    matrix, right = covariances(rng, 28, 4, negative), rng.normal(size=(4, 28))
    right[0] = 0
    system = System(matrix.T[..., None], right.T[..., None], np.array([7]))
    units, rhos = rng.uniform(0.5, 2, 2), least * np.geomspace(1, 1000, 4)

    def check(path, grid):
        for found, rho in zip(path.swapaxes(0, 1), grid, strict=True):
            ridge = np.diag(np.repeat(units * rho, 14)) / 7
            expected = np.linalg.solve(matrix + ridge, right[..., None])[..., 0]
            assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())

    check(system.pair_path(units, rhos), [pair[::-1] for pair in product(rhos, repeat=2)])
    check(system.own_path(units, 1, rhos), [(1, rho) for rho in rhos])
    check(system.common_path(units, rhos)[0], rhos)


@quick
@given(generators, st.booleans(), st.sampled_from([0, 0.03, 0.5]))
def test_the_least_loss_is_that_of_trying_every_rho(rng, squared, step):
    rows = Rows(rng.uniform(size=300) ** 3, np.ones(300, bool), step)
    induced, targets = rng.normal(size=(300, 3)), rng.normal(size=300)
    scales = None if squared else rng.exponential(size=300) * (rng.uniform(size=300) > 0.1)
    directions = rng.normal(size=(rows.lattice.size, 2, 3))
    paths = rng.normal(size=(200, 2)) @ directions
    effects = np.einsum("rk,rjk->jr", induced, rows.lattice.interpolate(paths, rows.times))
    errors = effects - targets
    expected = (errors**2).sum(axis=1) if squared else np.abs(errors) @ scales
    loss = Loss(rows, induced, targets, scales)
    assert_allclose(loss(paths), expected)
    assert loss.argmin(paths) == np.argmin(expected)


@quick
@given(generators, st.sampled_from([0.3, 4.0, 17.5, 39.0]))
def test_weighted_sums_equal_integration_by_parts(rng, length):
    """Also where a window reaches beyond the curves, and across their gaps."""
    curves = Dense(100 + np.arange(40.0), rng.normal(size=(200, 40)))
    curves.values[3, 20] = np.nan
    times = rng.choice([110, 125, 125.25, 139, 139.7], 600)
    owners, start = rng.integers(200, size=600), rng.choice([0, 0.4, 2])
    window = (start, start + length)
    expected = lag_integrals(curves, owners, times, lag_basis(window))
    assert_allclose(InducedPredictors([curves], owners, times)(window)[0], expected, atol=1e-7)


def test_a_band_of_a_surface_equals_that_part_of_the_whole():
    rng = np.random.default_rng(0)
    times = np.arange(160.0)
    values = np.where(rng.uniform(size=(2, 9, 160)) < 0.7, rng.normal(size=(2, 9, 160)), np.nan)
    first, second = (Binned.of(Dense(times, each)) for each in values)
    rows = Axis(first.times, times, 3.0, "gaussian")
    columns = Axis(second.times, times[::2], 5.0, "gaussian")
    whole = solve_plane(cross_moments(first, second, rows, columns)).values
    band = banded_surface(rows.sums(first), columns.sums(second), times, times[::2], (-20.5, 3.5))
    apart = times[::2] - times[:, None]
    inside = (apart > -20.5) & (apart < 3.5)
    assert_allclose(band[inside], whole[inside], atol=1e-12)
    assert not band[np.abs(apart) > 80].any()
