"""Predictions, tables and diagnostics of models that are written by hand."""

import numpy as np
import pytest
import xarray as xr
from model.frames import CONSTANT, DAYS, by_hand, codes, visits, weather
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fdalag
from fdalag import FdalagError
from fdalag.core.accuracy import Spread
from fdalag.core.basis import Basis
from fdalag.core.families.negative_binomial import NegativeBinomial
from fdalag.core.terms import effects
from fdalag.errors import collecting_diagnostics
from fdalag.model.storage.codec import put_together, take_apart

pytestmark = pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning")
LAGS = {"x": (0, 10)}
LEVELS = effects.RecordEffect(
    effects.RecordBasis(CONSTANT, np.eye(1), None), np.arange(1.0, 5)[:, None]
)
PLOTS = effects.RandomEffect("plot", np.array([10.0, 20.0]))
TREND = effects.CurveEffect(
    Basis(np.array([10_000.0, 11_000, 13_000, 14_000]), 1), np.array([[0.0, 0, 1, 1]]), True
)
CURVED = {"nonlinear": True, "basis": Basis.even((-2, 2), 2), "coefficients": np.ones((1, 1, 2))}


def spread(**fields):
    return {"spread": Spread(np.zeros(1), np.ones(1), np.zeros(1001), 399, **fields)}


def warned(call, *arguments, **options):
    with collecting_diagnostics() as found:
        return call(*arguments, **options), [each.code for each in found]


def test_records_and_levels_go_by_label_and_strangers_get_the_population():
    table = visits(plot=lambda t: np.where(t["subject"] < "t2", "a", "b"))
    how = {"others": (LEVELS, PLOTS), "found": spread(record_variance=9.0), "random": "plot"}
    fit = by_hand([table, weather()], "y", LAGS, period="year", **how)
    new = table[table["time"] == table["time"][5]].assign(subject=["new", "t1", "t3", "u"])
    new["plot"] = ["b", "c", "a", "c"]
    found, said = warned(fit.predict, [new, weather()], level=0.95)
    assert_allclose(found["predicted"], [20, 2, 14, 0])
    assert said == ["unseen_levels"]
    own = stats.t.ppf(0.975, 398)
    wider = np.hypot(own, 3 * stats.norm.ppf(0.975))
    assert_allclose(found["upper"] - found["predicted"], [wider, own, own, wider])


def test_counts_have_an_offset_and_whole_limits():
    table = visits(y=lambda t: np.arange(len(t)) % 4, n=lambda t: 1 + np.arange(len(t)) % 3)
    how = {"family": "poisson", "offset": "log(n)", "found": spread(dispersion=(2.0, 0.0))}
    fit = by_hand([table, weather()], "y", LAGS, period="year", level=np.log(3), **how)
    found = fit.predict([table, weather()], level=0.9)
    assert_allclose(found["predicted"], 3 * table["n"])
    assert_array_equal(found["upper"], stats.nbinom.ppf(0.95, 3 * table["n"], 0.5))
    xr.testing.assert_allclose(fit.predict(level=0.9), found)
    assert_allclose(fit.residuals, table["y"] - 3 * table["n"], atol=1e-12)


def test_shares_are_probabilities_and_their_limits_follow_the_trials():
    table = visits(y=lambda t: np.arange(len(t)) % 4, n=lambda t: 20 + np.arange(len(t)) % 3)
    fit = by_hand([table, weather()], "y", LAGS, period="year", family="binomial", trials="n")
    assert_array_equal(fit.stored.data.frame.response.values, table["y"])
    assert_allclose(fit.fitted["observed"], table["y"] / table["n"])
    found = fit.predict([table, weather()], level=0.9)
    assert_allclose(found["lower"] * table["n"], stats.binom.ppf(0.05, table["n"], 0.5))
    assert_allclose(fit.predict([table.drop(columns="n"), weather()])["predicted"], 0.5)


def test_values_and_dates_beyond_the_fit_are_warned_of():
    data = [visits(), weather().assign(x=lambda t: t["x"].clip(-2, 2))]
    fit = by_hand(data, "y", LAGS, period="year", term=CURVED, others=(TREND,))
    assert warned(fit.predict, data, times="2003-06-01")[1] == []
    late, said = warned(fit.predict, data, times=["2006-06-01", "2007-06-01"])
    assert said == ["beyond_trend"]
    assert_allclose(late["predicted"][:, 0], late["predicted"][:, 1])
    data[1].loc[DAYS == "2003-05-25", "x"] = 2.5
    assert warned(fit.predict, data, times="2003-06-01")[1] == ["beyond_range"]
    assert warned(fit.predict, data, times="2003-07-01")[1] == []


def test_tables_of_covariates_and_variances():
    found = {"variances": {"record": 4.0, "residual": 1.0}}
    table = visits(a=lambda t: t["y"].shift(fill_value=0))
    fit = by_hand([table, weather()], "y", LAGS, period="year", covariates="a", found=found)
    assert_allclose(fit.covariates.loc["a"], [1, 2, *stats.t.interval(0.95, 10, 1, 2)])
    assert fit.covariance.loc["a", "a"] == 4
    assert fit.variances.loc["record"].tolist() == [4, 2]
    assert fit.cv_r2_baseline == 0.2
    with pytest.raises(FdalagError, match="has none"):
        fit.test("x", between=True)


def test_a_predictors_distribution_counts_each_day_once():
    fit = by_hand(weather().assign(y=lambda t: t["x"] ** 2), "y", {"x": (0, 90)}, period="year")
    sampling, x = fit.stored.sampling["x"], weather()["x"]
    assert sampling.mean == pytest.approx(x.mean(), abs=2e-3)
    assert_allclose(sampling.percentiles, np.percentile(x, range(101)), atol=0.02)


@pytest.mark.parametrize(
    ("y", "found", "expected"),
    [
        (lambda t: t["y"] > 0, {}, [("binary_response", None)]),
        (lambda t: (3 * t["y"]).abs().round(), {}, [("count_response", None)]),
        (lambda t: t["y"], {"support": {"x": 0.5}}, [("adds_nothing", "x")]),
        (lambda t: t["y"], {"support": {"x": 5.0}}, []),
        (lambda t: t["y"], {"details": {"bends": ["x"]}}, [("nonlinear", "x")]),
    ],
)
def test_diagnostics(y, found, expected):
    table = visits(y=y).astype({"y": float})
    fit = by_hand([table, weather()], "y", LAGS, period="year", found=found)
    assert codes(fit) == expected
    assert fit.warnings == tuple(each.message for each in fit.diagnostics)


def test_a_fit_that_did_not_converge_gives_no_confident_number():
    table = visits(a=lambda t: t["y"].shift(fill_value=0))
    how = {"covariates": "a", "found": {"converged": False}}
    fit = by_hand([table, weather()], "y", LAGS, period="year", **how)
    assert codes(fit) == [("not_converged", None)]
    assert fit.covariates[["std_error", "lower"]].isna().all(axis=None)
    for call in (fit.confint, fit.cumulative, fit.test, lambda _: fit.predict(level=0.9)):
        with pytest.raises(FdalagError, match="did not converge"):
            call("x")


@pytest.mark.parametrize("keep_data", [True, False])
def test_every_kind_of_term_is_saved(keep_data, tmp_path):
    table = visits(y=lambda t: np.arange(len(t)) % 4, n=lambda t: 1 + np.arange(len(t)) % 3)
    table["plot"] = np.where(table["subject"] < "t2", "a", "b")
    how = {"family": "negative_binomial", "offset": "log(n)", "covariates": "weekday"}
    term = CURVED | {"coefficients": np.arange(6.0).reshape(3, 1, 2) / 100}
    lags = {"x": fdalag.window(0, 10, nonlinear=True, by="plot")}
    data = [table, weather()]
    fit = by_hand(data, "y", lags, period="year", term=term, others=(LEVELS, PLOTS, TREND), **how)
    fit.save(tmp_path / "model.nc", keep_data)
    loaded = fdalag.load(tmp_path / "model.nc")
    xr.testing.assert_identical(loaded.predict(data, level=0.8), fit.predict(data, level=0.8))
    assert (loaded.settings, loaded.diagnostics) == (fit.settings, fit.diagnostics)
    draws = loaded.stored.draws("x")
    assert (draws.scores.dtype, draws.loadings.dtype) == (np.int8, np.float32)
    assert_array_equal(draws.values, fit.stored.draws("x").values)


def test_a_familys_own_parameters_are_saved():
    assert put_together(*take_apart(NegativeBinomial(2.5))) == NegativeBinomial(2.5)


def test_a_transformed_response_only_marks_the_rows_to_predict():
    fit = by_hand([visits(y=lambda t: np.exp(t["y"])), weather()], "log(y)", LAGS, level=1.5)
    assert_allclose(fit.predict([visits(y=lambda t: t["y"].clip(0)), weather()])["predicted"], 1.5)


def test_rain_that_seldom_falls_does_not_pass_for_too_few_patterns():
    rain = weather(days=DAYS[:366]).assign(x=lambda t: (t["x"] - 2).clip(0), y=weather(1)["x"])
    assert codes(by_hand(rain, "y", {"x": fdalag.search(0, 6)}, period="month")) == []
