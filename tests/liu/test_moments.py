"""The quick ways to the surfaces and the systems, against the general ones."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fdalag.core.integrals import lag_integrals
from fdalag.core.liu.moments import estimate_moments
from fdalag.core.liu.options import LiuOptions
from fdalag.core.liu.systems import Surfaces
from fdalag.core.liu.variables import prepare, smoothing_at
from fdalag.core.liu.weights import lag_basis
from fdalag.core.samples import Dense
from fdalag.core.smoothing.kernels import local_line
from fdalag.core.smoothing.surfaces import covariance_surface, cross_moments, solve_plane

HULLS = [(0.0, 12.0)] * 3


def smoothed(subjects, options, jitter=0.0):
    """A thinned response; and a complete predictor, one with a few gaps, and a sparse one."""
    rng, times = np.random.default_rng(subjects), np.arange(60.0)
    values = 5 + rng.normal(size=(4, subjects, 60)).cumsum(axis=2)
    values[rng.uniform(size=values.shape) > np.array([0.4, 1, 0.99, 0.2])[:, None, None]] = np.nan
    response, *curves = (Dense(times, each) for each in values)
    points = response.as_sparse()
    points.times[:] += jitter * rng.uniform(size=len(points.times))
    variables = prepare("y", points, dict(zip("abc", curves, strict=True)), options)
    assert [own.smoother is None for own in variables[1:]] == [False, False, True]
    return variables, smoothing_at(variables, options, 3.0)


@pytest.mark.parametrize("subjects", [40, 300])
@pytest.mark.parametrize("jitter", [0, 0.9])
@pytest.mark.parametrize("options", [LiuOptions(), LiuOptions(8, 5, kernel="epanechnikov")])
def test_a_resamples_surfaces_equal_the_general_smoothers(subjects, jitter, options):
    variables, smoothing = smoothed(subjects, options, jitter)
    drawn = np.sort(np.random.default_rng(1).integers(subjects, size=subjects))
    moments = estimate_moments(variables, smoothing, HULLS, drawn)
    residuals, axes = [], [own.axis for own in smoothing.values()]
    for variable, mean in zip(variables, moments.means, strict=True):
        own, axis = variable.binned.take(drawn), smoothing[variable.name].mean_axis
        pooled = own.times, own.pooled(own.counts), own.pooled(own.sums)
        line = local_line(*pooled, axis.grid, axis.bandwidth, axis.kernel)
        assert_allclose(mean, line.values, atol=1e-10)
        residuals.append(own.minus(variable.lattice.interpolate(mean, own.times)))
    for p, q in list(combinations_with_replacement(range(4), 2))[1:]:
        if p == q:
            expected = covariance_surface(residuals[p], axes[p], diagonal=p < 3)
        else:
            expected = solve_plane(cross_moments(residuals[p], residuals[q], axes[p], axes[q]))
        apart = axes[q].grid - axes[p].grid[:, None]
        read = (apart >= -12) & (apart <= (12 if p else 0))
        assert_allclose(moments.surfaces[p, q][read], expected.values[read], atol=1e-8)


def test_a_system_equals_the_surfaces_integrals_whichever_windows_came_before():
    variables, smoothing = smoothed(40, LiuOptions())
    fits = [estimate_moments(variables, smoothing, HULLS, slice(n)) for n in (40, 30)]
    times, rng = np.array([12, 20.3, 59]), np.random.default_rng(0)
    surfaces = Surfaces(fits, variables, times, HULLS)
    choices, windows = [(0, 12), (0, 4), (3, 7), (2.5, 2.9), (8, 12)], [(0, 12)] * 3

    def integrals(values, p, time):
        """(curves, functions) of (curves, nodes) values on predictor p's lattice."""
        curves, each = Dense(variables[p + 1].lattice.times, values), np.arange(len(values))
        return lag_integrals(curves, each, np.full(len(values), time), lag_basis(windows[p]))

    for _ in range(15):
        for p in rng.integers(3, size=rng.integers(1, 3)):
            windows[p] = choices[rng.integers(len(choices))]
        system, fit, at = surfaces.system(windows), rng.integers(2), rng.integers(3)
        matrix = system.matrix[:, :, fit, at].reshape(3, 14, 3, 14)
        for p, q in combinations_with_replacement(range(3), 2):
            half = integrals(fits[fit].surfaces[p + 1, q + 1], q, times[at])
            expected = integrals(half.T, p, times[at])
            assert_allclose(matrix[q, :, p], expected, atol=1e-7)
            assert_allclose(matrix[p, :, q], expected.T, atol=1e-7)
        for p, right in enumerate(system.right[:, fit, at].reshape(3, 14)):
            curve = variables[0].lattice.interpolate(fits[fit].surfaces[0, p + 1], times[[at]])
            assert_allclose(right, integrals(curve, p, times[at])[0], atol=1e-7)
