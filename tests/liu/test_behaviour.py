import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fdalag.core.frame import Frame
from fdalag.core.liu.descent import search_windows
from fdalag.core.liu.draws import resample_liu
from fdalag.core.liu.estimator import fit_liu
from fdalag.core.liu.options import LiuOptions
from fdalag.core.samples import Dense, Sparse
from fdalag.core.simulation import TRUE_SURFACES, simulate_design
from fdalag.errors import DataError, FdalagWarning

THREE = [{"x1": (0.1, end), "x2": (0.1, end)} for end in (0.3, 0.4, 0.5)]
TRUE = THREE[1:2]
QUICK = LiuOptions(bandwidth=0.04, rho=[10, 100])


def fit_design(data, candidates, options=None, folds=5):
    labels = np.arange(data.y.n_subjects) % folds
    return fit_liu(data.y, {"x1": data.x1, "x2": data.x2}, candidates, labels, options)


def rmse(predicted, response):
    return np.sqrt(np.nanmean((predicted - response.values) ** 2))


@pytest.fixture(scope="module")
def rich():
    return simulate_design("rich", 150, 0)


@pytest.fixture(scope="module")
def chosen(rich):
    return fit_design(rich, THREE)


def test_the_papers_accuracy_is_reached():
    data = simulate_design("liu2019", 100, 0)
    fit = fit_design(data, TRUE)
    assert np.nanmean(np.abs(fit.fitted / data.y.values - 1)) < 0.0195


def test_the_true_windows_win_on_common_rows_and_the_model_uses_all_it_can(rich, chosen):
    assert chosen.candidates[chosen.chosen] == TRUE[0]
    assert_array_equal(chosen.scored_rows, rich.y.times >= 0.5)
    assert_array_equal(np.isnan(chosen.cross_validated), rich.y.times < 0.4)
    assert_array_equal(np.isnan(chosen.fitted), rich.y.times < 0.4)
    assert rmse(chosen.cross_validated, rich.y) < 0.5 * rmse(chosen.cross_validated_mean, rich.y)
    assert json.loads(json.dumps(chosen.settings))["bandwidth"].keys() == {"response", "x1", "x2"}


def test_new_subjects_are_predicted_as_well_as_cross_validation_says(rich, chosen):
    new = simulate_design("rich", 100, 1)
    predicted = chosen.model.predict(Frame.of(new.y, {"x1": new.x1, "x2": new.x2}))
    assert rmse(predicted, new.y) == pytest.approx(rmse(chosen.cross_validated, rich.y), rel=0.15)
    one = {"x1": new.x1.take([0]), "x2": new.x2.take([0])}
    alone = chosen.model.predict(Frame.of(new.y.take([0]), one))
    assert_allclose(alone, predicted[: len(alone)], atol=1e-10)


def test_the_surface_error_falls_with_more_subjects():
    lags, times, errors = np.linspace(0.1, 0.4, 31), np.linspace(0.41, 1, 30), []
    for n in (30, 400):
        terms = fit_design(simulate_design("rich", n, 2), TRUE).model.lags
        gaps = [
            t.surface(lags, times) - TRUE_SURFACES[x](lags[:, None], times)
            for x, t in terms.items()
        ]
        errors.append(np.mean(np.square(gaps)))
    assert errors[1] < 0.6 * errors[0]


def test_defaults_follow_shifts_and_scales():
    data = simulate_design("rich", 40, 3)
    options, folds = LiuOptions(criterion="squared"), np.arange(40) % 4
    plain = fit_liu(data.y, {"x1": data.x1, "x2": data.x2}, TRUE, folds, options)
    x1 = Dense(2000 + 365 * data.x1.times, 1e5 + 1e-2 * data.x1.values)
    x2 = Sparse(data.x2.counts, 2000 + 365 * data.x2.times, 7 - 1e6 * data.x2.values)
    y = Sparse(data.y.counts, 2000 + 365 * data.y.times, 50 * data.y.values - 300)
    windows = [dict.fromkeys(("x1", "x2"), (36.5, 146))]
    moved = fit_liu(y, {"x1": x1, "x2": x2}, windows, folds, options)
    assert_allclose((moved.fitted + 300) / 50, plain.fitted, atol=1e-6)
    assert moved.rho == pytest.approx(plain.rho)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_three_predictors_with_gaps_empty_subjects_and_continuous_times(rich, kernel):
    rng, some = np.random.default_rng(0), slice(60)
    x1 = rich.x1.values[some].copy()
    x1[0, 30:70] = x1[1:, 50] = np.nan
    x2, y = rich.x2.take(some), rich.y.take(some)
    x2, y = x2.where(x2.owners != 2), y.where(y.owners != 3)
    x2 = Sparse(x2.counts, x2.times + rng.uniform(-0.004, 0.004, len(x2.times)), x2.values)
    noise = Dense(rich.x1.times, rng.normal(size=x1.shape))
    predictors = {"x1": Dense(rich.x1.times, x1), "x2": x2, "noise": noise}
    options = LiuOptions(kernel=kernel, n_components="cv")
    fit = fit_liu(y, predictors, [TRUE[0] | {"noise": (0, 0.2)}], np.arange(60) % 3, options)
    assert_array_equal(np.isnan(fit.fitted), (y.times < 0.4) | (y.owners == 0))
    assert rmse(fit.cross_validated, y) < 0.7 * rmse(fit.cross_validated_mean, y)
    assert 4 < fit.settings["n_components"]["x2"] < 25


def test_one_value_a_subject_on_two_day_numbers_is_one_problem():
    rng, days = np.random.default_rng(0), np.arange(274.0)
    weather = rng.normal(size=(80, 274)).cumsum(axis=1)
    weather -= 0.9 * np.roll(weather, 15, axis=1)
    last = 272 + (np.arange(80) % 4 == 0)
    signal = np.array(
        [row[end - 90 : end - 40].mean() for row, end in zip(weather, last, strict=True)]
    )
    y = Sparse(np.ones(80, int), 1.0 * last, 50 + signal + 0.2 * rng.normal(size=80))
    predictors, windows = {"x": Dense(days, weather)}, {"x": [(0, 40), (40, 90), (100, 150)]}
    fit = fit_liu(y, predictors, windows, np.arange(80) % 5)
    assert fit.candidates[fit.chosen] == {"x": (40, 90)}
    assert fit.model.lags["x"].basis.size == 1
    assert rmse(fit.cross_validated, y) < 0.25 * rmse(fit.cross_validated_mean, y)
    assert resample_liu(fit, y, predictors, draws=3)["x"].values.shape[::3] == (3, 1)


def test_the_descent_finds_the_bottom_of_a_slanting_valley_in_few_steps():
    windows = [(a, b) for a in range(21) for b in range(a + 1, 21)]
    scores = {}

    def score(candidate, expected):
        a, b, c, d = np.ravel(candidate) - [4, 16, 9, 12]
        scores[candidate] = 5 * (a - b) ** 2 + (a + b) ** 2 + c**2 + d**2 + a * c
        return np.array([scores[candidate]])

    search_windows([windows, windows], score)
    assert min(scores, key=scores.get) == ((4, 16), (9, 12))
    assert len(scores) < 400


def descent(errors):
    windows, tried = [(a, b) for a in range(21) for b in range(a + 1, 21)], {}
    search_windows([windows], lambda each, _: tried.setdefault(each[0], errors(*each[0])))
    return min(tried, key=lambda each: tried[each].sum()), tried


def test_the_descent_stops_shortening_only_where_every_fold_has_clearly_lost():
    def error(start, end):
        return 1 + max(start - 8, 0) + max(12 - end, 0) + (end - start) / 1000

    best, tried = descent(lambda *window: np.full(3, error(*window)))
    assert best == (8, 12)
    assert (0, 11) in tried
    assert (0, 10) not in tried
    best, tried = descent(lambda *window: np.array([1, error(*window), error(*window)]))
    assert best == (8, 12)
    assert (0, 1) in tried


def test_the_descent_tries_every_neighbour_of_the_best():
    known = {(0, 20): 3.0, (0, 12): 2.0, (8, 12): 1.0, (9, 11): 0.5}
    best, _ = descent(lambda a, b: np.full(3, known.get((a, b), 2.1 if a <= 8 < 12 <= b else 9.0)))
    assert best == (9, 11)


def test_few_separate_candidates_are_all_tried_with_progress(rich):
    calls, own = [], [(0.1, 0.3), (0.1, 0.4)]
    predictors, folds = {"x1": rich.x1, "x2": rich.x2}, np.arange(150) % 3
    fit = fit_liu(
        rich.y, predictors, {"x1": own, "x2": own}, folds, QUICK, lambda *a: calls.append(a)
    )
    assert len(fit.scores) == 4
    assert fit.candidates[fit.chosen] == TRUE[0]
    assert calls[0] == (1, 4)
    assert calls[-1] == (4, 4)


def test_resamples_scatter_about_the_fit_and_groups_widen_them(rich):
    copies = np.arange(30).repeat(4)
    y, predictors = rich.y.take(copies), {"x1": rich.x1.take(copies), "x2": rich.x2.take(copies)}
    fit = fit_liu(y, predictors, TRUE, copies % 3, LiuOptions(bandwidth=0.05, rho=200))
    apart, grouped = (resample_liu(fit, y, predictors, own, 40)["x1"] for own in (None, copies))
    term = fit.model.lags["x1"]
    estimate = term.lag_basis(apart.lags) @ term.coefficients[-1]
    spread = apart.values.std(axis=0).mean()
    assert np.abs(apart.values.mean(axis=0) - estimate).mean() < 0.5 * spread
    assert 1.6 < grouped.values.std(axis=0).mean() / spread < 2.8


def test_resamples_choose_their_own_windows(rich):
    close = [{"x1": (0.1, end), "x2": (0.1, 0.4)} for end in np.arange(0.38, 0.47, 0.01)]
    fit = fit_design(rich, close, QUICK)
    draws = resample_liu(fit, rich.y, {"x1": rich.x1, "x2": rich.x2}, draws=30)["x1"]
    assert len(np.unique(draws.windows[:, 1])) > 1
    for values, (_, end) in zip(draws.values[:, -1], draws.windows, strict=True):
        assert_array_equal(values.any(axis=1), draws.lags <= end)


def test_npe_near_zero_warns_and_offers_squared_error(rich):
    y = Sparse(rich.y.counts, rich.y.times, np.round(rich.y.values - 1.6, 1))
    with pytest.warns(FdalagWarning, match="criterion='squared'"):
        fit = fit_liu(y, {"x1": rich.x1}, {"x1": [(0.1, 0.4)]}, np.arange(150) % 3, QUICK)
    assert np.isfinite(fit.scores).all()


def test_impossible_requests_are_refused(rich):
    with pytest.raises(DataError, match=r"'x2'.*Shorten the window"):
        fit_design(rich, [{"x1": (0, 0.2), "x2": (0, 1.5)}])
    with pytest.raises(DataError, match="at least 3 subjects"):
        fit_design(simulate_design("rich", 2, 0), TRUE)
    with pytest.raises(DataError, match="'x3', which is not in the model"):
        fit_design(rich, TRUE, LiuOptions(bandwidth={"x3": 0.1}))
    with pytest.raises(DataError, match="covariance of 'x2'"):
        fit_design(replace(rich, x2=rich.x2.where(rich.x2.owners % 5 == 0)), TRUE, QUICK)
    with pytest.raises(DataError, match="larger bandwidth"):
        fit_design(rich, TRUE, LiuOptions(bandwidth=1e-4))


@pytest.mark.parametrize(
    "options",
    [{"rho": []}, {"rho": [1, -1]}, {"rho": "x"}, {"criterion": "aic"}, {"bandwidth": {"x": 0}}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(DataError, match=next(iter(options))):
        LiuOptions(**options)
