import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from fdalag.core.lattice import Lattice
from fdalag.core.samples import Sparse
from fdalag.core.smoothing.pace import Components
from fdalag.errors import DataError, FdalagWarning
from fdalag.fpca.components import fpca
from fdalag.fpca.smoothers import smooth_mean
from fdalag.readers import example, from_lists

PINNED = {"mean_bandwidth": 0.05, "covariance_bandwidth": 0.05}


def true_functions(t):
    return np.sqrt(2) * np.stack([np.sin(np.pi * t), np.sin(2 * np.pi * t)])


def sample(n, seed=0, points=(8, 15)):
    """Eigenvalues 4 and 1, and noise variance 0.25."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 2)) * [2, 1]
    times = [np.sort(rng.choice(60, rng.integers(*points), replace=False)) / 59 for _ in range(n)]
    values = [
        10 + t + own @ true_functions(t) + 0.5 * rng.normal(size=len(t))
        for own, t in zip(scores, times, strict=True)
    ]
    return values, times, scores


@pytest.fixture(scope="module")
def fitted():
    values, times, scores = sample(1000)
    return fpca(from_lists(x=(values, times)), "x", n_components="cv"), scores


def test_known_components_are_found(fitted):
    result, scores = fitted
    time = result.mean.time.values
    assert result.n_components == 2
    assert_allclose(result.eigenvalues, scores.var(axis=0), rtol=0.12)
    functions = result.eigenfunctions.values
    assert_allclose(np.trapezoid(functions**2, time), 1)
    assert (np.abs(np.trapezoid(functions * true_functions(time), time)) > 0.99).all()
    assert (functions.max(axis=1) >= -functions.min(axis=1)).all()
    for found, true in zip(result.scores.values.T, scores.T, strict=True):
        assert abs(np.corrcoef(found, true)[0, 1]) > 0.96


def test_the_noise_variance_is_found_when_the_bandwidth_is_small():
    data = from_lists(x=sample(300, points=(60, 61))[:2])
    assert fpca(data, "x", covariance_bandwidth=0.015).noise_variance == pytest.approx(
        0.25, rel=0.1
    )


def test_new_curves_are_recovered(fitted):
    values, times, scores = sample(100, seed=1)
    curves = fitted[0].predict(from_lists(x=(values, times)))
    time = curves.time.values
    assert np.mean((curves.values - 10 - time - scores @ true_functions(time)) ** 2) < 0.1
    alone = fitted[0].predict(from_lists(x=(values[:1], times[:1])))
    assert_allclose(alone[0], curves[0], atol=1e-10)


def test_scores_are_the_conditional_expectation():
    values, times, _ = sample(60, points=(0, 9))
    data = from_lists(x=(values, times))
    result = fpca(data, "x", fve=1, **PINNED)
    grid, variances = result.mean.time.values, result.eigenvalues.values
    for y, t, scores in zip(values, times, result.scores.values, strict=True):
        expected = np.zeros(len(scores))
        if len(t):
            phi = np.array([np.interp(t, grid, row) for row in result.eigenfunctions.values])
            sigma = phi.T * variances @ phi + result.noise_variance * np.eye(len(t))
            mean = smooth_mean(data, "x", bandwidth=0.05, grid=t).values
            expected = variances * (phi @ np.linalg.solve(sigma, y - mean))
        assert_allclose(scores, expected, atol=1e-8)
    assert_allclose(result.predict_scores(data), result.scores, atol=1e-10)


def test_left_out_errors_equal_refitting_without_each_point():
    rng, lattice = np.random.default_rng(0), Lattice(0.0, 1.0, 9)
    model = Components(lattice, np.zeros(9), np.array([3.0, 2, 1]), rng.normal(size=(9, 3)), 3, 0.3)
    points = Sparse(np.array([4, 1, 6]), rng.uniform(size=11), rng.normal(size=11))
    expected = np.zeros(3)
    for row, owner in enumerate(points.owners):
        scores = model.scores(points.where(np.arange(11) != row))[owner]
        at = [np.interp(points.times[row], lattice.times, own) for own in model.eigenfunctions.T]
        expected += (points.values[row] - np.cumsum(scores * at)) ** 2
    assert_allclose(model.left_out_errors(points), expected)


def test_fve_keeps_the_fewest_components_that_reach_it():
    data = from_lists(x=sample(100)[:2])
    explained = fpca(data, "x", fve=1, **PINNED).explained.values
    assert explained[-1] == pytest.approx(1)
    for fve in (0.5, 0.9, 0.99):
        assert fpca(data, "x", fve=fve, **PINNED).n_components == (explained < fve).sum() + 1
    assert fpca(data, "x", n_components=1.0, **PINNED).scores.shape == (100, 1)


def test_shifting_and_rescaling_changes_results_only_as_it_should():
    values, times, _ = sample(80)
    plain = fpca(from_lists(x=(values, times)), "x")
    moved = fpca(from_lists(x=([1e5 + 3 * y for y in values], [1990 + 4 * t for t in times])), "x")
    assert moved.covariance_bandwidth == pytest.approx(4 * plain.covariance_bandwidth)
    assert moved.noise_variance == pytest.approx(9 * plain.noise_variance)
    assert_allclose(moved.eigenvalues, 36 * plain.eigenvalues, rtol=1e-6)
    assert_allclose(moved.eigenfunctions * 2, plain.eigenfunctions, atol=1e-6)
    assert_allclose(moved.scores / 6, plain.scores, atol=1e-6)


def test_curves_without_noise_still_get_sound_scores():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 51)
    truth = rng.normal(size=(30, 1)) + rng.normal(size=(30, 1)) * t
    data = from_lists(x=(list(truth), [t] * 30))
    assert_allclose(fpca(data, "x", n_components=2).predict(data), truth, atol=0.01)


def test_dated_records_cut_into_years_round_trip_through_netcdf(tmp_path):
    data = example("fulda")
    name = "tmean"
    result = fpca(data, name, period="year", covariance_bandwidth="3 weeks")
    assert result.covariance_bandwidth == 21
    assert result.scores.subject.values[0] == "1979"
    assert result.mean.attrs["units"] == data[name].attrs["units"]
    assert 170 < result.mean.idxmax() < 230
    result.to_dataset().to_netcdf(tmp_path / "fpca.nc")
    with xr.open_dataset(tmp_path / "fpca.nc", decode_timedelta=False) as saved:
        assert_allclose(saved.eigenfunctions, result.eigenfunctions)


def test_observations_beyond_the_fitted_times_are_reported(fitted):
    with pytest.warns(FdalagWarning, match="1 of the 2 observations"):
        curve = fitted[0].predict(from_lists(x=([[12.0, 99.0]], [[0.5, 3.0]])))
    assert_allclose(curve, fitted[0].predict(from_lists(x=([[12.0]], [[0.5]]))))
    with pytest.raises(DataError, match="unit and origin"):
        fitted[0].predict(from_lists(x=([[12.0]], [[3.0]])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fve": 99}, "at most 1"),
        ({"n_components": 0}, "whole number"),
        ({"n_components": "aic"}, "whole number"),
        ({"n_components": 50}, "positive eigenvalues"),
        ({"grid": 1}, "at least 3"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        fpca(from_lists(x=sample(30)[:2]), "x", **PINNED, **options)


def test_curves_that_cannot_have_components_are_refused():
    t = np.linspace(0, 1, 9)
    with pytest.raises(DataError, match="same for every subject"):
        fpca(from_lists(x=([np.sin(t)] * 5, [t] * 5)), "x")
    with pytest.raises(DataError, match="at least two subjects"):
        fpca(from_lists(x=([np.sin(t)], [t])), "x")
