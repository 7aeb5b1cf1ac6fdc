"""Bands, weights, turning points and attributable events of hand-built effects."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from fdalag.core.basis import Basis
from fdalag.core.estimate import Model
from fdalag.core.families import family_named
from fdalag.core.frame import Frame, Predictor
from fdalag.core.inference import bands
from fdalag.core.inference.draws import Draws
from fdalag.core.inference.exposure_response import attributable_events, turning_point
from fdalag.core.inference.lag_weights import LagWeights, Timing
from fdalag.core.samples import Dense, Sparse
from fdalag.core.terms.effects import CurveEffect, LagEffect

CONSTANT = Basis.even((0, 1), 1)
VALUES = Basis.even((-4, 4), 6)
STEP = 0.5
DAYS = STEP * np.arange(60)


class AsObserved:
    def curves(self, samples):
        return samples


def frame_of(x, integration, groups=None):
    """One subject, with a row at each of the last 30 steps."""
    times, one = DAYS[30:], np.zeros(1, int)
    predictor = Predictor(Dense(DAYS, x[None]), one, times, integration, STEP)
    rows = Sparse(np.array([30]), times, np.ones(30))
    factors = {} if groups is None else {"g": groups}
    return Frame(rows, {"x": predictor}, one, one, one, one, np.zeros((30, 0)), factors)


def term_of(nodes, integration, nonlinear=False, groups=0, seed=0):
    lag_basis, basis = Basis(np.array(nodes, float), 1), VALUES if nonlinear else CONSTANT
    drawn = np.random.default_rng(seed).normal(0, 0.1, (groups + 1, lag_basis.size, basis.size))
    step, by = STEP if integration == "whole" else None, "g" if groups else None
    return LagEffect("x", lag_basis, basis, drawn, 0.3, AsObserved(), step, nonlinear, by)


def draws_of(term, windows, values=None):
    values = np.repeat(term.coefficients[None], len(windows), 0) if values is None else values
    nodes, rotation = term.lag_basis.breaks, np.eye(term.basis.size)
    return Draws.exact(nodes, term.basis, rotation, np.array(windows, float), values)


def cut(term, window):
    """The same effect on a window inside its own."""
    breaks = term.lag_basis.breaks
    nodes = np.unique([*window, *breaks.clip(*window)])
    coefficients = term.lag_basis(nodes) @ term.coefficients
    return replace(term, lag_basis=Basis(nodes, 1), coefficients=coefficients)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(
    ("integration", "nodes"),
    [
        ("whole", [0]),
        ("whole", [1, 2.5, 4]),
        ("held", [0, 1, 4]),
        ("held", [0.3, 0.4, 2.6]),
        ("linear", [0, 1, 4]),
        ("linear", [0.7, 0.8]),
    ],
)
def test_one_observation_moves_the_prediction_by_its_weight(integration, nodes, nonlinear):
    term, x = term_of(nodes, integration, nonlinear, groups=2), np.sin(7 * DAYS)
    changed = np.where(np.arange(60) == 35, 2.0, x)
    before, after = (term.predict(frame_of(v, integration, np.ones(30, int))) for v in (x, changed))
    contrast = VALUES([2.0]) - VALUES(x[[35]]) if nonlinear else np.array([[2 - x[35]]])
    weights = LagWeights(term, STEP, integration == "held")
    expected = np.zeros(30)
    expected[5 + np.rint(weights.lags / STEP).astype(int)] = weights.estimate(contrast, 1)[:, 0]
    np.testing.assert_allclose(after - before, expected, atol=1e-12)
    assert np.count_nonzero(expected) == len(weights.lags)
    assert bands.window_sum(term, contrast, 1) == pytest.approx(expected.sum())


@pytest.mark.parametrize("integration", ["whole", "held", "linear"])
def test_a_draw_counts_over_its_own_window_only(integration):
    term, unit = term_of([0, 1, 2.5, 4], integration, groups=1), np.ones((1, 1))
    draws, shorter = draws_of(term, [(1, 3)]), cut(term, (1, 3))
    assert bands.drawn_sums(term, draws, unit, 0) == pytest.approx(
        bands.window_sum(shorter, unit, 0)[None]
    )
    weights, fewer = (LagWeights(each, STEP, integration == "held") for each in (term, shorter))
    # With one draw, a band runs from the estimate to the draw.
    drawn = weights.band(draws, unit, 0.95, 0).sum(axis=0) - weights.estimate(unit, 0)
    expected = np.zeros_like(drawn)
    expected[np.isin(weights.lags, fewer.lags)] = fewer.estimate(unit, 0)
    np.testing.assert_allclose(drawn, expected, atol=1e-12)


def test_bands_of_independent_normal_draws_have_the_normal_widths():
    term, unit = term_of(STEP * np.arange(5), "whole"), np.ones((1, 1))
    errors = np.random.default_rng(0).normal(size=(40_000, 1, 5, 1))
    draws = draws_of(term, [(0, 2)] * len(errors), term.coefficients + errors)
    for simultaneous, reach in ((False, 1.960), (True, 2.569)):  # Šidák's, for five lags
        band = bands.surface_band(term, draws, unit, 0.95, simultaneous=simultaneous)
        np.testing.assert_allclose(np.diff(band, axis=0), 2 * reach, rtol=0.02)
    width = np.diff(bands.sum_band(term, draws, unit, 0.95), axis=0).item()
    assert width == pytest.approx(2 * 1.96 * STEP * 5**0.5, rel=0.02)


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([1], (5, 5, 5, None, True)),
        ([1, 1, 1, 1, 1], (7, 7, 9, None, True)),
        ([1, 4, 3, 1, 1], (6, 6, 8, 7.5, False)),
        ([1, 2, 3], (7, 6, 7, None, False)),
    ],
)
def test_the_lags_that_sum_weights_up(sizes, expected):
    found = Timing.of_weights(5.0 + np.arange(len(sizes)), np.array(sizes, float))
    assert (found.peak, found.median, found.ninety, found.halved, found.flat) == expected


@given(st.integers(60, 400))
def test_the_peak_and_the_half_life_do_not_depend_on_the_search(longest):
    lags = np.arange(longest + 1.0)
    found = Timing.of_weights(lags, np.minimum(lags / 2, 6 / (4 + lags)))
    assert (found.peak, found.halved) == pytest.approx((2, 8))
    assert found.fades(longest, (0.8 * longest, longest), longest, 1)


def test_only_a_long_tail_with_an_unsure_end_fades():
    lags = np.arange(31.0)
    shapes = {"decay": np.exp(-lags / 6), "triangle": 31 - lags, "flat": np.ones(31)}
    timings = {name: Timing.of_weights(lags, sizes) for name, sizes in shapes.items()}
    assert [name for name, each in timings.items() if each.fades(30, (24, 45), 90, 1)] == ["decay"]
    assert not timings["decay"].fades(30, (30, 30), 90, 1)


def curve_with_draws(shapes):
    """A same-day effect of the first shape, whose draws are all of them."""
    points = VALUES.anchors
    values = np.array([np.linalg.solve(VALUES(points), shape(points)) for shape in shapes])
    term = replace(term_of([0], "whole", True), coefficients=values[:1, None])
    return term, draws_of(term, [(0, 0)] * len(values), values[:, None, None])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_turning_point_and_its_limits_are_those_of_the_draws(sign):
    centres = [1, *np.linspace(0.5, 1.5, 200)]
    term, draws = curve_with_draws([lambda x, c=c: sign * (x - c) ** 2 for c in centres])
    found = turning_point(term, draws, (-3, 3))
    assert (found.value, found.lowest) == (pytest.approx(1, abs=0.01), sign > 0)
    assert found.limits(0.8) == pytest.approx((0.6, 1.4), abs=0.02)


def test_a_curve_that_rises_or_that_turns_by_chance_has_no_turning_point():
    assert turning_point(*curve_with_draws([lambda x: x**3 + x]), (-3, 3)) is None
    assert turning_point(*curve_with_draws([lambda x: (x - 3.5) ** 2]), (-3, 3)) is None
    bends = [0.1, *np.linspace(-1, 1, 100)]
    unsure = curve_with_draws([lambda x, b=b: b * x**2 for b in bends])
    assert turning_point(*unsure, (-3, 3)) is None


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wiggle_on_an_effect_that_levels_off_is_no_turning_point(sign):
    def levelling(x, last):
        return sign * (np.interp(x, [-4, -1, 1, 3], [-6, 0, -1.5, last]))

    shapes = [partial(levelling, last=last) for last in (-0.5, *np.linspace(-3, 3, 100))]
    assert turning_point(*curve_with_draws(shapes), (-3, 3)) is None


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("integration", ["whole", "held", "linear"])
def test_attributable_events_come_from_predictions_at_the_reference(integration, nonlinear, family):
    term, rng = term_of([0, 1, 2.5, 4], integration, nonlinear, groups=2), np.random.default_rng(1)
    x, events, groups = rng.normal(size=60), rng.poisson(9, 30), rng.integers(-1, 2, 30)
    level = CurveEffect(CONSTANT, np.array([[-1.0]]))
    model, frame = Model(family_named(family), level, {"x": term}), frame_of(x, integration, groups)
    found = attributable_events(model, "x", draws_of(term, [(1, 3)]), frame, events, 0.4)
    linear, mean = model.linear(frame), np.exp if family == "poisson" else expit
    for version, numbers in zip((term, cut(term, (1, 3))), found, strict=True):
        spared = np.full(60, 0.4), np.maximum(x, 0.4), np.minimum(x, 0.4)
        for values, number in zip(spared, numbers, strict=True):
            change = version.predict(frame_of(values, integration, groups)) - version.predict(frame)
            assert number == pytest.approx(events @ (1 - mean(linear + change) / mean(linear)))
