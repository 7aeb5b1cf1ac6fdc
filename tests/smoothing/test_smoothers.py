"""The smoothers against weighted least squares on the listed observations and pairs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdalag.core.samples import Sparse
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import MeanSmoother
from fdalag.core.smoothing.noise import diagonal_noise
from fdalag.errors import DataError
from fdalag.fpca.smoothers import smooth_covariance, smooth_cross_covariance, smooth_mean
from fdalag.readers import from_lists

KERNELS = {"gaussian": lambda u: np.exp(-(u**2) / 2), "epanechnikov": lambda u: (1 - u**2).clip(0)}
WIDTHS = {"gaussian": 0.08, "epanechnikov": 0.25}
LAYOUTS = {
    "dense": lambda rng: np.linspace(0, 1, 15),
    "sparse": lambda rng: np.sort(rng.choice(30, rng.integers(0, 12), replace=False)) / 29,
    "repeats": lambda rng: np.sort(rng.choice(150, 14)) / 149,
    "continuous": lambda rng: np.sort(rng.uniform(size=rng.integers(20, 40))),
}


def lists(layout, seed=0, n=40):
    rng = np.random.default_rng(seed)
    times = [LAYOUTS[layout](rng) for _ in range(n)]
    scores = np.random.default_rng(99).normal(size=n)
    values = [
        np.sin(5 * t) + score * np.cos(3 * t) + 0.3 * rng.normal(size=len(t))
        for t, score in zip(times, scores, strict=True)
    ]
    return values, times


def intercept(columns, values, weights):
    design = np.column_stack([np.ones(len(values)), *columns]) * np.sqrt(weights)[:, None]
    return np.linalg.lstsq(design, values * np.sqrt(weights))[0][0]


def direct_mean(values, times, at, bandwidth, kernel):
    y, t = np.concatenate(values), np.concatenate(times)
    return np.array([intercept([t - a], y, KERNELS[kernel]((t - a) / bandwidth)) for a in at])


def residuals(values, times, bandwidth, kernel):
    distinct = np.unique(np.concatenate(times))
    mean = direct_mean(values, times, distinct, bandwidth, kernel)
    return [(y - np.interp(t, distinct, mean), t) for y, t in zip(values, times, strict=True)]


def pairs(first, second):
    rows = [
        (s, t, x * y)
        for (xs, ss), (ys, ts) in zip(first, second, strict=True)
        for x, s in zip(xs, ss, strict=True)
        for y, t in zip(ys, ts, strict=True)
    ]
    return np.array(rows).T


def direct_surface(s, t, z, surface, widths, kernel):
    k = KERNELS[kernel]
    return [
        [
            intercept([s - a, t - b], z, k((s - a) / widths[0]) * k((t - b) / widths[1]))
            for b in surface.time2.values
        ]
        for a in surface.time.values
    ]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_mean_and_covariance_are_exact(layout, kernel):
    observed, h = lists(layout), WIDTHS[kernel]
    data = from_lists(x=observed)
    mean = smooth_mean(data, "x", bandwidth=h, kernel=kernel, grid=13)
    assert_allclose(mean, direct_mean(*observed, mean.time.values, h, kernel), atol=1e-10)
    surface = smooth_covariance(
        data, "x", bandwidth=1.2 * h, mean_bandwidth=h, kernel=kernel, grid=5
    )
    centred = residuals(*observed, h, kernel)
    s, t, z = pairs(centred, centred)
    expected = direct_surface(s[s != t], t[s != t], z[s != t], surface, [1.2 * h] * 2, kernel)
    assert_allclose(surface, expected, atol=1e-9)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    "layouts",
    [("dense", "dense"), ("dense", "sparse"), ("repeats", "sparse"), ("continuous", "dense")],
)
def test_cross_covariance_is_exact(layouts, kernel):
    x, y, h = lists(layouts[0], 1), lists(layouts[1], 2), WIDTHS[kernel]
    options = {"bandwidth": (h, 1.5 * h), "mean_bandwidth": h, "kernel": kernel, "grid": 8}
    surface = smooth_cross_covariance(from_lists(x=x, y=y), "x", "y", **options)
    listed = pairs(residuals(*x, h, kernel), residuals(*y, h, kernel))
    assert_allclose(surface, direct_surface(*listed, surface, (h, 1.5 * h), kernel), atol=1e-9)


def binned(values, times):
    counts = np.array([len(t) for t in times])
    return Binned.of(Sparse(counts, np.concatenate(times), np.concatenate(values)))


@pytest.mark.parametrize(("kernel", "tolerance"), [("gaussian", 1e-7), ("epanechnikov", 2e-4)])
def test_the_mean_at_very_many_times_is_interpolated_closely(kernel, tolerance):
    observed, at = lists("continuous", n=200), np.linspace(0.001, 0.999, 23)
    mean = MeanSmoother.of(binned(*observed), WIDTHS[kernel], kernel)
    assert_allclose(mean(at), direct_mean(*observed, at, WIDTHS[kernel], kernel), atol=tolerance)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("layout", "n", "tolerance"),
    [("sparse", 40, 1e-8), ("continuous", 40, 1e-8), ("continuous", 750, 5e-3)],
)
def test_noise_is_the_gap_above_a_rotated_fit(layout, n, tolerance, kernel):
    (values, times), h, k = lists(layout, n=n), WIDTHS[kernel], KERNELS[kernel]
    values = [y - np.sin(5 * t) for y, t in zip(values, times, strict=True)]
    s, t, z = np.hstack(
        [
            [np.repeat(t, len(t)), np.tile(t, len(t)), np.outer(y, y).ravel()]
            for y, t in zip(values, times, strict=True)
        ]
    )
    s, t, z = s[s < t], t[s < t], z[s < t]
    middle, across = np.array([0.25, 0.5, 0.75]), (t - s) / np.sqrt(2)
    gaps = direct_mean([y**2 for y in values], times, middle, h, kernel)
    for index, time in enumerate(middle):
        along = (s + t - 2 * time) / np.sqrt(2)
        gaps[index] -= intercept([across**2, along], z, k(across / h) * k(along / h))
    noise = diagonal_noise(binned(values, times), np.linspace(0, 1, 5), h, kernel)
    assert noise == pytest.approx(np.trapezoid(gaps, middle) / 0.5, rel=tolerance)


@given(st.floats(-1e6, 1e6), st.floats(-50, 50), st.floats(0.1, 5), st.sampled_from(list(KERNELS)))
def test_a_straight_line_is_reproduced(level, slope, bandwidth, kernel):
    times = lists("sparse")[1]
    data = from_lists(x=([level + slope * t for t in times], times))
    mean = smooth_mean(data, "x", bandwidth=bandwidth, kernel=kernel)
    assert_allclose(mean, level + slope * mean.time, atol=1e-7)


@pytest.mark.parametrize("kernel", KERNELS)
def test_chosen_bandwidths_are_good_reported_and_follow_the_time_axis(kernel):
    values, times = lists("sparse", n=300)
    data = from_lists(x=(values, times), y=lists("dense", 1, n=300))
    mean = smooth_mean(data, "x", kernel=kernel)
    assert np.abs(mean - np.sin(5 * mean.time)).mean() < 0.1
    surface = smooth_covariance(data, "x", kernel=kernel)
    for own in (surface, smooth_cross_covariance(data, "x", "y", kernel=kernel)):
        assert np.abs(own - np.cos(3 * own.time) * np.cos(3 * own.time2)).mean() < 0.1
    reported = {key: surface.attrs[key] for key in ("bandwidth", "mean_bandwidth", "kernel")}
    assert_allclose(smooth_covariance(data, "x", **reported), surface)
    moved = from_lists(x=([1e3 - 4 * y for y in values], [2e3 + 365 * t for t in times]))
    assert_allclose(smooth_covariance(moved, "x", kernel=kernel) / 16, surface, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 0.01, "kernel": "epanechnikov"}, "larger bandwidth"),
        ({"bandwidth": 0}, "positive number"),
        ({"bandwidth": np.nan}, "positive number"),
        ({"bandwidth": "wide"}, "Cannot read bandwidth"),
        ({"kernel": "box"}, "Unknown kernel"),
        ({"grid": 2.5}, "whole number"),
        ({"grid": [0.5, 2]}, "within the times"),
    ],
)
@pytest.mark.parametrize("smoother", [smooth_mean, smooth_covariance])
def test_bad_options_are_refused(smoother, options, message):
    with pytest.raises(DataError, match=message):
        smoother(from_lists(x=lists("dense")), "x", **options)


def test_a_covariance_needs_pairs():
    data = from_lists(x=([[1.0], [2.0], [4.0]], [[0.0], [0.5], [1.0]]))
    with pytest.raises(DataError, match="two or more times"):
        smooth_covariance(data, "x")
