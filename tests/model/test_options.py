"""The options of a row and of a term, through the estimator, chunks, nested folds and files."""

import numpy as np
import pytest
import xarray as xr
from model.frames import DAYS, visits, weather
from scale.made_up import assert_same_fit

import fdalag
from fdalag.core import source
from fdalag.dataset.layout import chunk_subjects
from fdalag.model.preparation import chunked
from fdalag.parallel import blocks

pytestmark = pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning")
X = weather().set_index("time")["x"].rolling(4).sum().shift(2)  # lags 2 to 5


def study(kind):
    """Data in which each of the lags 2 to 5 has the weight 0.1, and the options that they need."""
    rng = np.random.default_rng(0)
    table = visits(9, DAYS[40::23], kind=lambda t: np.where(t["subject"] < "t4", "ash", "oak"))
    rows = len(table)
    table = table.assign(a=rng.normal(size=rows), n=rng.integers(20, 60, rows))
    table["who"] = rng.choice(list("pqrstu"), rows)
    linear = 0.1 * X[table["time"]].to_numpy() + 0.2 * table["a"]
    how = {"period": "year", "covariates": "a", "time_varying": False, "folds": 3}
    if kind == "poisson":
        table["y"] = rng.poisson(table["n"] * np.exp(linear))
        how |= {"family": kind, "offset": "log(n)", "random": "who"}
    elif kind == "binomial":
        table["y"] = rng.binomial(table["n"], 1 / (1 + np.exp(-linear)))
        how |= {"family": kind, "trials": "n"}
    elif kind == "weights":
        table["y"] = linear + table["y"] / np.sqrt(table["n"])
        how |= {"weights": "n"}
    else:
        table["y"] = (1 + 0.1 * X).cumsum()[table["time"]].to_numpy() + 0.1 * table["y"]
        how |= {"accumulates": True, "covariates": ()}
    lags = {"x": fdalag.window(2, 5, by="kind" if kind == "weights" else None)}
    return fdalag.curves(table, weather()), lags, how


@pytest.fixture(params=["poisson", "binomial", "weights", "accumulates"], scope="module")
def case(request):
    data, lags, how = study(request.param)
    return data, lags, how, fdalag.fit(data, "y", lags, **how)


def test_the_weights_are_found_and_new_data_are_read_as_the_fitted_ones(case, tmp_path):
    data, _, how, fit = case
    weights = fit.stored.term("x").surface(np.arange(2.0, 6), np.zeros(1))
    assert weights.mean() == pytest.approx(0.1, abs=0.015)
    fit.save(tmp_path / "model.nc")
    loaded = fdalag.load(tmp_path / "model.nc")
    rows = (
        loaded.predict(data, level=0.9)
        .to_dataframe()
        .merge(fit.fitted.to_dataframe(), on=["subject", "time"])
    )
    np.testing.assert_allclose(rows["predicted_x"], rows["predicted_y"], atol=1e-8)
    assert (
        0.85
        < rows["observed"].between(rows["lower"], rows["upper"]).mean()
        < 0.98 + 0.03 * ("accumulates" in how)
    )
    assert loaded.test("x", 19) == fit.test("x", 19)


def test_nested_folds_agree_with_plain_ones_when_no_window_is_searched(case):
    data, lags, how, fit = case
    nested = fdalag.fit(data, "y", lags, nested=True, **how)
    assert nested.cv_rmse == pytest.approx(fit.cv_rmse, rel=0.1)
    assert nested.cv_r2 == pytest.approx(fit.cv_r2, abs=0.03)


def test_chunked_data_give_the_same_fit(case, monkeypatch):
    pytest.importorskip("dask")
    data, lags, how, _ = case
    monkeypatch.setattr(blocks, "FEWEST_VALUES", 2000)
    for module in (source, chunked):
        monkeypatch.setattr(module, "pilot_records", lambda census: np.arange(0, census.records, 2))
    lazy = chunk_subjects(data, ("subject",), 2)
    fit = fdalag.fit(lazy, "y", lags, **how)
    assert not fit.stored.data.complete
    assert_same_fit(fit, fdalag.fit(data, "y", lags, **how))
    xr.testing.assert_allclose(fit.predict(lazy, level=0.9).compute(), fit.predict(data, level=0.9))


def test_the_summary_says_what_only_a_sample_of_the_subjects_settled(monkeypatch):
    data, lags, how = study("weights")
    assert "A sample" not in fdalag.fit(data, "y", lags, **how).summary()
    monkeypatch.setattr(source, "pilot_records", lambda census: np.arange(0, census.records, 2))
    fit = fdalag.fit(data, "y", lags, **how)
    words = " ".join(fit.summary().split())
    assert f"A sample of {fit.n_subjects * 5 // 9} subjects" in words
    assert f"All {fit.n_subjects} chose" in words
