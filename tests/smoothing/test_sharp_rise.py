"""A mean that rises sharply among dense times, with a long gap later, as in drug concentrations."""

import numpy as np
import pytest

import fdalag

PROTOCOL = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def concentration(times):
    return 10 * (np.exp(-0.08 * times) - np.exp(-1.5 * times))


def study(seed, mean=concentration, jitter=0.03, n=15):
    rng = np.random.default_rng(seed)
    times = PROTOCOL * (1 + jitter * rng.uniform(-1, 1, (n, len(PROTOCOL))))
    values = mean(times) * rng.normal(1, 0.1, (n, 1)) + rng.normal(0, 0.4, times.shape)
    return fdalag.from_lists(x=(list(values), list(times)))


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize("jitter", [0, 0.03])
@pytest.mark.parametrize("seed", range(3))
def test_the_rise_is_followed_and_the_gap_stays_calm(seed, jitter, kernel):
    data = study(seed, jitter=jitter)
    mean = fdalag.smooth_mean(data, "x", kernel=kernel, grid=200)
    errors = np.abs(mean - concentration(mean["time"]))
    assert errors[0] < 0.4
    assert errors.max() < 1
    assert mean.attrs["narrowest_bandwidth"] < mean.attrs["bandwidth"] / 5
    given = fdalag.smooth_mean(data, "x", kernel=kernel, bandwidth=mean.attrs["bandwidth"])
    assert given[0] > 2
    assert "narrowest_bandwidth" not in given.attrs


def test_fpca_takes_that_mean_and_so_finds_the_noise():
    data = study(0)
    components = fdalag.fpca(data, "x", n_components="cv")
    np.testing.assert_allclose(components.mean, fdalag.smooth_mean(data, "x"))
    np.testing.assert_allclose(components.predict_scores(data), components.scores)
    assert components.noise_variance == pytest.approx(0.4**2, rel=0.5)
    assert "down to" in repr(components)


def test_a_straight_mean_is_seldom_narrowed():
    means = [fdalag.smooth_mean(study(seed, lambda t: 5 + t / 10), "x") for seed in range(40)]
    assert sum("narrowest_bandwidth" in mean.attrs for mean in means) <= 2
