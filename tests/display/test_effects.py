"""`effect`, `attributable` and their words and pictures, on studies whose truth is known."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdalag
from fdalag import search, window
from fdalag.display.findings import Finding
from fdalag.display.report import narrative


def flat(text):
    return " ".join(text.split())


def moved(fit, table, name, day, value):
    """The change of the prediction on the link's scale, from `day` on, if one value is another."""
    other = table.assign(**{name: table[name].where(table.index != day, value)})
    before, after = (fit.predict(each)["predicted"].values[day:] for each in (table, other))
    return np.log(after / before) if fit.settings.get("family") else after - before


def test_one_hot_day_moves_the_predictions_by_the_effect(deaths, city):
    effect = deaths.effect("temp", at=27, reference=city["temp"][900]).squeeze("value")
    expected = effect["effect"].reindex(lag=np.arange(20.0), fill_value=0)
    np.testing.assert_allclose(moved(deaths, city, "temp", 900, 27)[:20], expected, atol=1e-6)
    assert effect["total"].item() == pytest.approx(expected.sum().item())
    assert "reference_limits" not in effect.attrs


@pytest.mark.parametrize("lags", [(0, 0), (2, 6), (2.2, 2.9)])
def test_a_linear_effect_is_that_of_one_more_unit(city, fit_quietly, lags):
    """The last window holds no whole day, so it is an integral."""
    fit = fit_quietly(city, "log(deaths)", {"temp": lags}, period="year", time_varying=False)
    effect = fit.effect("temp")
    assert (effect["value"].item(), effect.attrs["reference"]) == (1, 0)
    expected = effect["effect"][0].reindex(lag=np.arange(9.0), fill_value=0)
    change = moved(fit, city, "temp", 900, city["temp"][900] + 1)[:9]
    np.testing.assert_allclose(change, expected, atol=1e-9)
    np.testing.assert_allclose(fit.cumulative("temp")["effect"], change.sum(), atol=1e-9)
    assert "window" in fit.summary()
    fit.plot().savefig(io.BytesIO(), dpi=20)


def test_the_turning_point_and_the_lags_of_heat_and_cold(deaths):
    effect = deaths.effect("temp")
    low, high = effect.attrs["reference_limits"]
    assert low < 18 < high
    assert effect.attrs["reference"] == pytest.approx(18, abs=2)
    assert effect["total"].idxmin() == effect.attrs["reference"]
    assert deaths.effect_lags("temp", at=26)["50%"] == 0
    assert 3 <= deaths.effect_lags("temp", at=-3)["50%"] <= 6
    xr.testing.assert_allclose(deaths.coef("temp").T, effect["effect"])
    xr.testing.assert_allclose(deaths.cumulative("temp")["upper"], effect["total_upper"])


def test_the_intercept_and_the_attributable_deaths_are_those_at_the_reference(deaths, city):
    reference = deaths.effect("temp").attrs["reference"]
    temps = {
        "total": 0 * city["temp"] + reference,
        "below": city["temp"].clip(lower=reference),
        "above": city["temp"].clip(upper=reference),
    }
    fitted, table = deaths.predict(city)["predicted"].values, deaths.attributable("temp")
    used = ~np.isnan(fitted)
    for part, values in temps.items():
        spared = deaths.predict(city.assign(temp=values))["predicted"].values
        number = (city["deaths"] * (1 - spared / fitted))[used].sum()
        assert table.loc[part, "number"] == pytest.approx(number)
        assert table.loc[part, "fraction"] == pytest.approx(number / city["deaths"][used].sum())
    truth = 1 - 200 / city["deaths"].mean()
    assert table.loc["total", "lower"] < truth < table.loc["total", "upper"]
    assert np.exp(deaths.intercept).values == pytest.approx(200, rel=0.03)


def test_counts_are_told_as_ratios_by_value(deaths):
    text, said = flat(deaths.summary()), narrative.statement(Finding(deaths.stored, "temp"))
    value, *ratios = re.search(
        r"at (\S+) 99th percentile: rate ratio ([\d.]+)\*? \(95% limits (\S+) to (\S+)\)", text
    ).groups()
    effect = deaths.effect("temp", at=float(value))
    expected = [np.exp(effect[k].item()) for k in ("total", "total_lower", "total_upper")]
    assert list(map(float, ratios)) == pytest.approx(expected, abs=0.01)
    assert f"lowest at {effect.attrs['reference']:.3g}" in text
    assert said.headline.startswith("The rate of deaths is lowest when temp stays at")
    assert f"{deaths.attributable('temp')['fraction']['total']:.1%}" in said.detail


def test_plots_by_value_show_the_ratios_of_effect(deaths):
    ax = deaths.plot("cumulative", reference=15).axes[0]
    values, ratios = ax.lines[0].get_data()
    np.testing.assert_allclose(
        np.log(ratios), deaths.effect("temp", values, 15)["total"], atol=1e-9
    )
    drawn = [line.get_ydata() for line in deaths.plot("profile", at=[0, 25]).axes[0].lines[:2]]
    np.testing.assert_allclose(np.log(drawn), deaths.effect("temp", [0, 25])["effect"], atol=1e-9)
    mesh = deaths.plot("surface").axes[0].collections[0].get_array()
    np.testing.assert_allclose(mesh[:, ::2], deaths.effect("temp")["effect"])
    for kind in ("overview", "residuals"):
        deaths.plot(kind).savefig(io.BytesIO(), dpi=20)


def test_groups_have_their_own_effects_everywhere(trees, tmp_path):
    effect = trees.effect("temp")
    assert effect["effect"].dims == ("group", "value", "lag")
    totals = effect["total"].sel(group=["ash", "beech", "$oak$"]).squeeze()
    np.testing.assert_allclose(totals, [1, 2, 3], rtol=0.05)
    assert trees.confint("temp").dims == ("bound", "group", "lag", "time")
    np.testing.assert_allclose(trees.coef("temp").sum("lag"), trees.cumulative("temp")["effect"])
    assert f"species[beech] {totals[1]:.3g} (" in flat(trees.summary())
    assert f"cumulative {totals.mean():.3g} per unit" in flat(trees.summary())
    ax = trees.plot("cumulative").axes[0]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), totals)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["ash", "beech", "$oak$"]
    trees.save(tmp_path / "model.nc", keep_data=False)
    assert fdalag.load(tmp_path / "model.nc").summary() == trees.summary()


def test_a_forest_is_told_in_years_trees_and_dates(trees):
    text = trees.summary()
    assert "temp: window 12 to 78 days, 19 March to 24 May" in text
    assert "independent 25 years, holding 12,500 tree-years of 500 trees" in flat(text)
    assert "cross-validation over years" in flat(text)
    assert f"tree {trees.variances['std_dev']['record']:.2g}" in flat(text)
    assert len(text.splitlines()) < 40
    assert "subject" not in text.split("Notes")[0] + narrative.accuracy(trees.stored)
    figure = trees.plot("selection")
    (calendar,) = figure.axes[0].child_axes
    ticks = {text.get_text(): text.get_position()[0] for text in calendar.get_xticklabels()}
    assert ticks["1 Apr"] == (pd.Timestamp("2001-06-05") - pd.Timestamp("2001-04-01")).days


def test_forty_groups_keep_the_summary_short(forest, fit_quietly):
    rings = forest[0].query("tree_id < 80")
    fit = fit_quietly([rings, forest[1]], "growth", {"temp": window(12, 78, by="plot")})
    assert fit.summary().count("plot[") == 6
    fit.plot().savefig(io.BytesIO(), dpi=20)


@pytest.mark.parametrize(
    ("day", "period", "monthly", "lags", "words"),
    [
        ("01-20", "year", False, (0, 30), "21 December of the year before to 20 January"),
        ("03-01", "year-oct", False, (1, 1), "1 day, 28 February"),
        ("11-15", "year-oct", False, (45, 46), "30 September to 1 October"),
        (
            "09-30",
            "year",
            True,
            ("3mo", "11mo"),
            "3 to 11 months, October of the year before to June",
        ),
        ("09-30", "year", True, ("13mo", "15mo"), "months, June to August of the year before"),
    ],
)
def test_windows_as_dates(forest, fit_quietly, day, period, monthly, lags, words):
    temp, dates = forest[1], [f"{year}-{day}" for year in range(1984, 2004)]
    if monthly:
        temp = temp.resample("MS", on="date").mean().reset_index()
    rings = pd.DataFrame({"date": dates, "growth": np.sin(np.arange(20))})
    fit = fit_quietly([rings, temp], "growth", {"temp": lags}, period=period)
    assert f"{words}\n" in fit.summary()


def test_a_window_on_the_predictors_own_axis(fit_quietly):
    rng, weeks = np.random.default_rng(0), ("time", np.arange(1.0, 38), {"units": "weeks"})
    smoke = rng.normal(size=(400, 37))
    weight = smoke[:, 12:20].sum(axis=1) + rng.normal(size=400)
    births = {"smoke": (("subject", "time"), smoke), "weight": ("subject", weight)}
    fit = fit_quietly(xr.Dataset(births, {"time": weeks}), "weight", {"smoke": search(0, 36)})
    assert "window 17 to 24 weeks, weeks 13 to 20" in fit.summary()


def test_the_leading_figures_of_a_fading_effect_do_not_move_with_the_search(fit_quietly):
    figures = []
    for longest in (90, 180, 360):
        lags = dict.fromkeys(("precip", "tmean"), search(0, longest))
        text = flat(fit_quietly(fdalag.example("fulda"), "log(discharge)", lags).summary())
        leading = (
            r"\*, fading without a clear end effect peak at (\S+) days, fallen to half by (\S+)"
        )
        figures.append(re.search(leading + r" days at the peak (\S+)", text).groups())
    assert (np.ptp(np.array(figures, float), axis=0) < 0.2 * np.array(figures, float).min(0)).all()


def test_too_few_years_give_an_effect_without_limits(four_years):
    with pytest.warns(fdalag.FdalagWarning, match="too few for limits"):
        effect = four_years.effect("precip")
    assert effect["lower"].isnull().all()
    assert effect["total"].item() > 0


def test_bad_requests_are_explained(deaths, trees, tmp_path):
    deaths.save(tmp_path / "model.nc", keep_data=False)
    reference = deaths.effect("temp").attrs["reference"]
    requests = {
        "no predictor 'rain'": lambda: deaths.effect("rain"),
        "at takes finite numbers": lambda: deaths.effect("temp", at=[1, np.nan]),
        "reference takes finite": lambda: deaths.effect("temp", reference="20"),
        "one number here": lambda: deaths.effect_lags("temp", at=[1, 2]),
        "is the reference": lambda: deaths.effect_lags("temp", at=reference),
        "family='poisson'": lambda: trees.attributable("temp"),
        "one non-linear predictor": lambda: trees.plot("profile", at=3),
        "not saved": lambda: fdalag.load(tmp_path / "model.nc").attributable("temp"),
    }
    for message, request in requests.items():
        with pytest.raises(fdalag.FdalagError, match=message):
            request()
    with pytest.warns(fdalag.FdalagWarning, match="60 lies beyond the fitted values"):
        deaths.effect("temp", at=60)
