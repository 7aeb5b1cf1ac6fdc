"""The estimator's shortcuts against the direct computations that they replace."""

from itertools import product
from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdalag.core.integrals import lag_integrals
from fdalag.core.liu.induced import InducedPredictors
from fdalag.core.liu.pairs import Held, PairPaths, best_pair
from fdalag.core.liu.ridge import System
from fdalag.core.liu.rows import Loss, Rows
from fdalag.core.liu.solvers import solve_ridges
from fdalag.core.liu.weights import lag_basis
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
    assert_allclose(
        solve_ridges(matrix.T, right.T, np.tile(ridges, (5, 1)).T).T, expected, atol=1e-8
    )


@quick
@given(generators, st.sampled_from([1e-6, 1e-2, 10]), st.sampled_from([0, 1e-3]))
def test_paths_equal_one_solution_for_each_rho(rng, least, negative):
    matrix, right = covariances(rng, 28, 4, negative), rng.normal(size=(4, 28))
    right[0] = 0
    system = System(matrix.T[:, :, None], right.T[:, None], np.array([7]))
    units, rhos = rng.uniform(0.5, 2, 2), least * np.geomspace(1, 1000, 4)

    def check(path, grid, size=28):
        for found, rho in zip(path.swapaxes(0, 1), grid, strict=True):
            ridged = (matrix + np.diag(np.repeat(units * rho, 14)) / 7)[:, :size, :size]
            expected = np.linalg.solve(ridged, right[:, :size, None])[..., 0]
            assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())

    pairs = np.indices((4, 4)).reshape(2, -1)
    for held, order in (0, pairs[::-1]), (1, pairs):
        paths = PairPaths(system, Held.of(system, held), units, rhos)
        check(paths.at(*order), product(rhos, repeat=2))
    single = System(matrix.T[:14, :14, None], right.T[:14, None], np.array([7]))
    check(single.own_path(units[:1], 0, rhos), rhos, 14)
    check(system.own_path(units, 1, rhos), [(1, rho) for rho in rhos])
    check(system.common_path(units, rhos), rhos)


def row_times(rng):
    """Either all different, or so few that many rows share each."""
    return rng.choice(rng.uniform(size=rng.choice([1, 5, 1000])) ** 3, 1200)


def direct_losses(lattice, paths, times, induced, targets, scales):
    errors = np.einsum("rk,rjk->jr", induced, lattice.interpolate(paths, times)) - targets
    return (errors**2).sum(axis=1) if scales is None else np.abs(errors) @ scales


@quick
@given(generators, st.booleans(), st.sampled_from([0, 0.03, 0.5]), st.sampled_from([0, 1]))
def test_the_best_pair_is_that_of_trying_every_pair(rng, squared, step, held):
    times, induced = row_times(rng), rng.normal(size=(1200, 28))
    targets = induced @ rng.normal(size=28) + 3 * rng.normal(size=1200)
    scales = None if squared else rng.exponential(size=1200) * (rng.uniform(size=1200) > 0.1)
    rows = Rows(times, np.ones(1200, bool), step)
    samples = rng.integers(1200, size=(rows.lattice.size, 40))
    matrix = induced[samples].swapaxes(1, 2) @ induced[samples] / 40
    right = np.einsum("tik,ti->tk", induced[samples], targets[samples]) / 40
    system = System(matrix.T[:, :, None], right.T[:, None], np.array([40]))
    units, rhos = rng.uniform(0.5, 2, 2), np.geomspace(1, 1000, 12)
    ridges = np.repeat(list(product(rhos, repeat=2)) * units, 14, axis=1) / 40
    ridged = matrix[:, None] + ridges[..., None] * np.eye(28)
    every = np.linalg.solve(ridged, right[:, None, :, None])[..., 0]
    expected = direct_losses(rows.lattice, every, times, induced, targets, scales)

    loss = Loss(rows, targets[rows.index], None if squared else scales[rows.index])
    assert_allclose(loss(induced[rows.index].T, every), expected)
    paths = PairPaths(system, Held.of(system, held), units, rhos)
    best = best_pair(paths, loss, induced[rows.index].T, rng.integers(12, size=2))
    assert tuple(best) == divmod(np.argmin(expected), 12)


@quick
@given(generators, st.sampled_from([0, 0.03, 0.5]))
def test_each_row_is_predicted_once_by_its_own_fit(rng, step):
    times, used = row_times(rng), rng.uniform(size=1200) < 0.8
    induced, fits = rng.normal(size=(1200, 3)), rng.integers(4, size=1200)
    rows, by_fit = Rows(times, used, step), Rows(times, used, step, fits)
    coefficients = rng.normal(size=(4, rows.lattice.size, 3))
    at_rows = rows.lattice.interpolate(coefficients.swapaxes(0, 1), times)[np.arange(1200), fits]
    expected = (induced * at_rows).sum(axis=1)
    found = rows.effects(induced[rows.index], coefficients.swapaxes(0, 1), fits[rows.index])
    assert_allclose(found, expected[rows.index])
    loss = Loss(by_fit, np.zeros(len(by_fit.index)), None)
    total = loss(induced[by_fit.index].T, coefficients.reshape(-1, 1, 3))
    assert_allclose(total, (expected[used] ** 2).sum())


@quick
@given(
    generators,
    st.sampled_from([0.3, 4.0, 17.5, 39.0]),
    st.sampled_from([0, 10**6]),
    st.sampled_from(["runs", "shuffled", "pieces"]),
)
def test_weighted_sums_equal_integration_by_parts(rng, length, kept, way):
    """Also where a window reaches beyond the curves, and across their gaps."""
    curves = Dense(100 + np.arange(40.0), rng.normal(size=(200, 40)))
    curves.values[3, 20] = np.nan
    times = np.sort(rng.choice([110, 125, 125.25, 139, 139.7], 600))
    if way == "shuffled":
        rng.shuffle(times)
    if way == "pieces":
        times += rng.uniform(size=600)
    owners, induced = rng.integers(200, size=600), np.empty((14, 600))
    with patch("fdalag.core.liu.induced._MOST_KEPT", kept):
        predictor = InducedPredictors([curves], owners, times, (0, 2 + length))
    assert predictor.in_pieces == (way == "pieces")
    for start in 0, 0.4, 2:
        predictor.write((start, start + length), [induced])
        expected = lag_integrals(curves, owners, times, lag_basis((start, start + length)))
        assert_allclose(induced.T, expected, atol=1e-7)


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
