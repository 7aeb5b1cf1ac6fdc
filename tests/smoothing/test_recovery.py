import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from fdalag.core.lattice import Lattice
from fdalag.core.recovery.choice import fit_recovery
from fdalag.core.recovery.kriging import ExpectedCurves
from fdalag.core.recovery.markov import MarkovProcess, correlation, most_likely
from fdalag.core.samples import Dense, Sparse
from fdalag.errors import DataError

GRID = np.linspace(0, 1, 100)
FINE = np.linspace(0, 1, 701)


def matern(grid, length=0.08):
    d = np.sqrt(5) * np.abs(grid[:, None] - grid) / length
    return (1 + d + d**2 / 3) * np.exp(-d)


def one_wave(grid):
    return np.outer(np.cos(2 * np.pi * grid), np.cos(2 * np.pi * grid))


def draw(covariance, n, points, seed=0):
    """True curves, and noisy ones that keep a number of values in the range `points`."""
    rng = np.random.default_rng(seed)
    sizes, axes = np.linalg.eigh(covariance)
    truth = rng.standard_normal((n, len(sizes))) @ (axes * np.sqrt(sizes.clip(0))).T
    counts = rng.integers(points[0], points[1] + 1, n)
    keep = rng.permuted(np.arange(len(sizes)) < counts[:, None], axis=1)
    return truth, np.where(keep, truth + np.sqrt(0.05) * rng.standard_normal(truth.shape), np.nan)


def at(curves, times):
    return np.array([np.interp(times, curves.times, row) for row in curves.values])


def stack(*subjects):
    times, values = (np.concatenate(part).astype(float) for part in zip(*subjects, strict=True))
    return Sparse(np.array([len(own) for own, _ in subjects]), times, values)


@pytest.mark.parametrize(
    ("grid", "covariance", "n", "points", "allowed"),
    [
        (GRID, matern(GRID), 100, (30, 50), 1.03),
        (GRID, matern(GRID), 100, (3, 8), 1.1),
        (GRID, matern(GRID) + 2, 100, (10, 20), 1.05),
        (FINE, matern(FINE), 100, (30, 50), 1.03),
        (FINE, matern(FINE, 0.006), 4, (200, 300), 1.05),
        # The oracle's error is tiny here, so estimating the component shows.
        (GRID, one_wave(GRID), 200, (30, 50), 1.4),
    ],
    ids=["rich", "3-8 points", "levels", "fine times", "long records", "rank 1"],
)
def test_sparse_recovery_is_calibrated_and_near_the_oracle(grid, covariance, n, points, allowed):
    truth, noisy = draw(covariance, n, points)
    mean = 3 + np.sin(3 * grid)
    samples = Dense(grid, noisy + mean).as_sparse()
    recovered = at(fit_recovery("x", samples).curves(samples), grid) - mean
    oracle = []
    for row in noisy:
        seen = ~np.isnan(row)
        observed = covariance[np.ix_(seen, seen)] + 0.05 * np.eye(seen.sum())
        oracle.append(covariance[:, seen] @ np.linalg.solve(observed, row[seen]))
    assert np.mean((recovered - truth) ** 2) < allowed * np.mean((oracle - truth) ** 2)
    assert np.vdot(recovered, truth) / np.vdot(recovered, recovered) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_banded_kriging_equals_the_textbook_formulas(order):
    rng, lattice = np.random.default_rng(order), Lattice(0.0, 19.0, 20)
    process = MarkovProcess(order, 0.4, 1.3, 0.7, 0.2)
    subjects = [
        (np.sort(rng.uniform(0, 19, k)), rng.normal(5 * (-1) ** k, 0.3, k)) for k in (6, 0, 1, 9)
    ]
    nodes = lattice.times
    prior = 0.7 + 1.3 * correlation(order, 0.4, np.abs(nodes[:, None] - nodes))
    expected, squares, spread = [], 0.0, 0.0
    for times, values in subjects:
        hats = np.maximum(1 - np.abs(times[:, None] - nodes), 0)
        observed = hats @ prior @ hats.T + 0.2 * np.eye(len(times))
        expected.append(prior @ hats.T @ np.linalg.solve(observed, values))
        squares += 0.2 * values @ np.linalg.solve(observed, values)
        spread += np.linalg.slogdet(observed / 0.2)[1]
    assert_allclose(process.expect(stack(*subjects), lattice), expected, atol=1e-9)
    chosen, deviance = most_likely([process], stack(*subjects), lattice)
    assert chosen == process
    assert deviance == pytest.approx(16 * np.log(squares / 16) + spread + 2)


@pytest.mark.parametrize("times", [GRID, np.geomspace(1, 500, 30), np.array([0.0, 1.0])])
def test_complete_dense_curves_are_returned_untouched(times):
    samples = Dense(times, np.random.default_rng(0).exponential(size=(8, len(times))))
    assert fit_recovery("rain", samples).curves(samples) is samples


def test_months_of_leap_years_are_interpolated():
    common = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
    rng = np.random.default_rng(0)
    years = [(common + (year % 4 == 0) * (common > 31), rng.normal(size=12)) for year in range(9)]
    curves = fit_recovery("x", stack(*years)).curves(stack(*years))
    for row, (times, values) in zip(curves.values, years, strict=True):
        assert_allclose(row, np.interp(curves.times, times, values, right=np.nan))


def test_regular_records_with_their_own_phases_keep_their_ends():
    rng = np.random.default_rng(0)
    records = [(t, np.sin(t / 4 + t[0] * 6)) for t in rng.uniform(size=(40, 1)) + np.arange(30)]
    curves = fit_recovery("x", stack(*records)).curves(stack(*records))
    assert len(curves.times) < 150
    for row, (times, values) in zip(curves.values, records, strict=True):
        assert_allclose(np.interp(times, curves.times, row), values, atol=0.05)


def test_short_gaps_are_filled_and_long_ones_are_not():
    truth, values = draw(matern(GRID), 60, (100, 100))
    values[:, 70:75][::2] = np.nan
    values[1, 20:50] = values[3, :10] = values[5, 95:] = values[7] = np.nan
    curves = fit_recovery("x", Dense(GRID, values)).curves(Dense(GRID, values))
    seen = ~np.isnan(values)
    assert_array_equal(curves.values[seen], values[seen])
    assert_array_equal(np.isnan(curves.values[1::2]), ~seen[1::2])
    gap = np.s_[::2, 70:75]
    straight = np.linspace(values[::2, 69], values[::2, 75], 7).T[:, 1:-1]
    assert np.mean((curves.values[gap] - truth[gap]) ** 2) < np.mean((straight - truth[gap]) ** 2)


def test_a_hole_in_the_time_axis_is_not_bridged():
    times = np.delete(np.arange(200.0), np.s_[80:140])
    samples = Dense(times, np.random.default_rng(0).normal(size=(5, 140)))
    curves = fit_recovery("x", samples).curves(samples)
    assert_array_equal(np.isnan(curves.values[0]), (curves.times >= 80) & (curves.times < 140))


def test_new_curves_on_a_coarser_grid_are_used_as_observed():
    recovery = fit_recovery("x", Dense(GRID, draw(matern(GRID), 20, (100, 100))[1]))
    coarse = Dense(np.linspace(0, 1, 8), np.arange(8.0)[None])
    assert recovery.curves(coarse) is coarse


@pytest.fixture(
    scope="module",
    params=[(matern, (30, 50)), (one_wave, (5, 12)), (matern, (88, 97))],
    ids=["stationary", "components", "gappy"],
)
def training(request):
    covariance, points = request.param
    return Dense(GRID, draw(covariance(GRID), 40, points)[1]).as_sparse()


def test_a_curve_depends_only_on_its_own_observations(training):
    recovery = fit_recovery("x", training)
    rng = np.random.default_rng(1)
    times = [
        np.sort(rng.uniform(0, 1, 40)),
        [],
        [0.5],
        [0.3, 0.3, 0.31],
        np.linspace(-0.4, 1.7, 150),
    ]
    subjects = [(np.array(own), rng.normal(size=len(own))) for own in times]
    together = recovery.curves(stack(*subjects))
    for row, subject in zip(together.values, subjects, strict=True):
        alone = recovery.curves(stack(subject))
        known = ~np.isnan(alone.values[0])
        if len(subject[0]) > 1 or isinstance(recovery, ExpectedCurves):
            positions = np.abs(together.times[:, None] - alone.times).argmin(axis=0)
            assert_allclose(row[positions], alone.values[0], atol=1e-9)
            span = together.times[~np.isnan(row)][[0, -1]]
            assert_allclose(span, alone.times[known][[0, -1]], atol=1e-9)


def test_the_layout_does_not_matter(training):
    values = np.full((training.n_subjects, len(GRID)), np.nan)
    values[training.owners, np.searchsorted(GRID, training.times)] = training.values
    dense = Dense(GRID, values)
    assert_allclose(
        fit_recovery("x", dense).curves(dense).values,
        fit_recovery("x", training).curves(training).values,
    )


@given(
    offset=st.floats(-1e4, 1e4),
    scale=st.sampled_from([1e-6, -3.0, 1e7]),
    origin=st.floats(-1e3, 1e3),
    stretch=st.sampled_from([1e-3, 7.0, 86400.0]),
)
def test_recovery_follows_shifts_and_scales(training, offset, scale, origin, stretch):
    moved = Sparse(
        training.counts, (training.times + origin) * stretch, (training.values + offset) * scale
    )
    plain, curves = (fit_recovery("x", own).curves(own) for own in (training, moved))
    assert_allclose(curves.times / stretch - origin, plain.times, atol=1e-9)
    assert_allclose(curves.values / scale - offset, plain.values, atol=1e-7)


def test_a_sparse_subject_without_points_gets_the_mean_curve():
    values = draw(matern(GRID), 300, (10, 20))[1] + 5 * GRID
    values[0] = np.nan
    curves = fit_recovery("x", Dense(GRID, values)).curves(Dense(GRID, values[:1]))
    assert_allclose(curves.values[0], 5 * GRID, atol=0.25)


def test_unusable_samples_are_refused_with_the_reason():
    with pytest.raises(DataError, match="'x' at two different times"):
        fit_recovery("x", stack(([0.1], [1]), ([0.4, 0.4], [2, 3])))
    recovery = fit_recovery("x", Dense(GRID, draw(matern(GRID), 20, (5, 9))[1]))
    with pytest.raises(DataError, match="unit and origin"):
        recovery.curves(stack(([1.7e9], [1])))


@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize("copies", [1, 6])
@pytest.mark.parametrize(("phi", "filled"), [(0.0, False), (0.6, False), (0.995, True)])
def test_a_hole_is_filled_only_within_the_memory_of_the_curve(phi, filled, copies, complete):
    times = np.arange(4000.0)
    for seed in range(5):
        whole = lfilter([1], [1, -phi], np.random.default_rng(seed).gamma(0.3, 8, 6000))[2000:]
        values = np.tile(whole, (copies, 1))
        values[:, 1500:1540] = values[:, 77] = values[:, 900:903] = values[:, :2] = np.nan
        training = np.tile(whole, (copies, 1)) if complete else values
        curves = fit_recovery("x", Dense(times, training)).curves(Dense(times, values))
        assert_array_equal(curves.times, times)
        unknown = [0, 1] + ([] if filled else list(range(1500, 1540)))
        assert np.flatnonzero(np.isnan(curves.values[0])).tolist() == unknown


@pytest.mark.parametrize("copies", [1, 5])
def test_one_irregular_curve_is_recovered(copies):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 60, 400))
    samples = stack(*[(times, np.sin(times) + rng.normal(0, 0.3, 400))] * copies)
    curves = fit_recovery("x", samples).curves(samples)
    assert np.std(curves.values[-1] - np.sin(curves.times)) < 0.18
