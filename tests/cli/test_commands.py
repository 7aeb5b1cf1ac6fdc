import html
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdalag


def test_the_demo_says_when_rain_drives_the_flow(run):
    said = " ".join(run("demo").stdout.split())
    fit = fdalag.load("fdalag-demo/model.nc")
    figures = re.search(
        r"most (\d) days? after it falls, by ([\d.]+)% .* After ([\d.]+) days", said
    )
    peak, rise, halved = map(float, figures.groups())
    weights = fit.effect("rain")["effect"].squeeze("value")
    assert 1 <= peak == weights.idxmax() <= 3
    assert rise == pytest.approx(100 * np.expm1(weights.max().item()), abs=0.05)
    assert weights.interp(lag=halved).item() == pytest.approx(weights.max().item() / 2, rel=0.05)
    assert "fades without a clear end" in said
    assert fit.n_subjects == 10
    assert ">fdalag demo<" in Path("fdalag-demo/report.html").read_text("utf-8")


def test_fit_then_predict_equal_the_library(run, tables):
    options = "--search x1:0:0.4:0.1 --covariate soil --folds 5 --seed 2 --draws 39"
    fitted = run(f"fit soil.csv {tables} --response y {options} --out a/b")
    data = fdalag.curves("soil.csv", "y.csv", "x.csv", subject="which", time="when")
    lags = {"x1": fdalag.search(0, 0.4, 0.1)}
    with pytest.warns(fdalag.FdalagWarning):
        fit = fdalag.fit(data, "y", lags, covariates="soil", folds=5, seed=2)
    assert fdalag.load("a/b/model.nc").summary() == fit.summary()
    assert "p = 0.025, from 39 draws" in fitted.stdout
    assert fitted.stderr.splitlines() == [f"Warning: {each}" for each in fit.warnings]
    assert options in html.unescape(Path("a/b/report.html").read_text("utf-8"))

    # The columns are not named again.
    said = run("predict a/b/model.nc y.csv x.csv soil.csv --level 0.9 --out new/p.csv").stdout
    table, expected = pd.read_csv("new/p.csv"), fit.predict(data, level=0.9)
    assert list(table) == ["subject", "time", "predicted", "lower", "upper"]
    assert table["subject"][0] == "'=000"  # no spreadsheet formula
    np.testing.assert_allclose(table["upper"], expected["upper"])
    assert f"{table['predicted'].isna().sum()} are empty" in said

    run("predict a/b x.csv soil.csv --times 0.9,0.5/0.7/0.1 --out p.nc")
    expected = fit.predict(data, times=[0.5, 0.6, 0.7, 0.9])["predicted"]
    xr.testing.assert_allclose(xr.load_dataset("p.nc")["predicted"], expected)


@pytest.mark.usefixtures("without_report")
def test_the_papers_options_and_joint_candidates_reach_the_fit(run, tables):
    options = "--method liu2019 --bandwidth y=0.1 --bandwidth x1=0.08 --mean-bandwidth 0.1 --rho 2"
    windows = "--window x1:0.1:0.4 --window x1:0:0.1 --joint --kernel epanechnikov"
    run(f"fit {tables} --response y {windows} {options} --folds 2 --no-keep-data --out m")
    fit = fdalag.load("m/model.nc")
    assert fit.settings["lags"] == [{"x1": [0.1, 0.4]}, {"x1": [0, 0.1]}]
    assert fit.settings["chosen"]["bandwidth"] == {"y": 0.1, "x1": 0.08}
    assert fit.settings["chosen"]["kernel"] == "epanechnikov"
    assert fit.stored.data is None


@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_sites_on_a_grid_with_dates(run, grid, calendar):
    grid.convert_calendar(calendar).to_netcdf("weather.nc")
    cells = grid.stack(site=["lat", "lon"]).reset_index("site").assign_coords(site=range(16))
    cells[["lat", "lon"]].to_dataframe().to_csv("sites.csv")
    cells["t_anom"].to_series().rename("warmth").to_csv("field.csv")
    reading = "field.csv weather.nc --sites sites.csv"
    assert "Subjects: 16" in run(f"inspect {reading}").stdout
    fitted = run(f"fit {reading} --response warmth --window v_anom:0:18h --no-time-varying --out m")
    assert "v_anom: window 0 to 18 hours" in fitted.stdout
    run("predict m weather.nc --sites sites.csv --times 1996-01-10/1996-01-11/12h --out p.csv")
    table = pd.read_csv("p.csv")
    times = pd.to_datetime(table["time"], format="ISO8601")
    assert times.tolist() == pd.date_range("1996-01-10", periods=3, freq="12h").tolist() * 16
    assert table["predicted"].notna().all()


@pytest.mark.usefixtures("without_report")
def test_a_test_that_cannot_be_done_does_not_lose_the_fit(run):
    fdalag.example("fulda").sel(time=slice("1980", "1983")).to_netcdf("river.nc")
    line = "fit river.nc --response discharge --window precip:0:5 --no-time-varying --test --out m"
    run(f"{line} --period decade", 1)
    assert not Path("m").exists()
    assert "cut with --period year" in run(line).stdout
    assert "Warning: Too few subjects for a test" in run(f"{line} --period year").stderr
    assert fdalag.load("m/model.nc").n_subjects == 4


def test_an_interrupted_map_resumes(run, grid, monkeypatch):
    from fdalag.maps import fitting as maps

    def interrupt(*arguments):
        raise KeyboardInterrupt

    grid.isel(lat=[0, 1], lon=[0, 1]).to_netcdf("small.nc")
    line = "map small.nc --response t_anom --window v_anom:0:18h --period day --no-time-varying"
    line += " --workers 1 --out maps/lags.nc"
    with monkeypatch.context() as patch:
        patch.setattr(maps, "write_netcdf", interrupt)
        assert "again to resume" in run(line, 130).stderr
    monkeypatch.setattr("fdalag.maps.cell.fit", interrupt)  # no cell is fitted twice
    assert "peak lag" in run(line).stdout
    assert (xr.load_dataset("maps/lags.nc")["status"] <= 1).all()
    assert sorted(each.name for each in Path("maps").iterdir()) == ["lags.nc", "lags.png"]


@pytest.mark.usefixtures("without_report")
def test_groundwater_through_fit_and_predict(run, external):
    case = external / "cases" / "groundwater"
    heads = pd.read_csv(case / "response.csv")
    heads[heads["fold"] != 0].to_csv("old.csv", index=False)
    heads[heads["fold"] == 0].to_csv("new.csv", index=False)
    weather = f"'{case / 'predictors.csv'}'"
    run(f"fit old.csv {weather} --response head --search rain:0:720 --search evap:0:720 --out m")
    run(f"predict m/model.nc new.csv {weather} --out p.csv")
    both = pd.read_csv("p.csv").astype({"time": int}).merge(heads, on=["subject", "time"])
    assert len(both) == (heads["fold"] == 0).sum()
    assert (both["predicted"] - both["head"]).std() < 0.5 * both["head"].std()


@pytest.mark.usefixtures("without_report")
def test_counts_groups_and_tables_of_effects_equal_the_library(run):
    rng, days = np.random.default_rng(0), pd.date_range("2001-01-01", periods=240)
    table = pd.DataFrame({"town": np.repeat(["=a", "b"], 240), "date": np.tile(days, 2)})
    table = table.assign(coast=table["town"], x=rng.normal(size=480), z=rng.gamma(4, size=480))
    table["people"] = rng.uniform(40, 60, 480)
    table["cases"] = rng.poisson(
        table["people"] * np.exp(0.1 * table["x"] ** 2 + 0.02 * table["z"])
    )
    table.to_csv("towns.csv", index=False)
    terms = "--window x:0:1 --nonlinear x --window 'log(z):0:0' --by 'log(z)=coast'"
    model = "--family poisson --offset 'log(people)' --period month --no-trend --covariate weekday"
    line = f"fit towns.csv --subject town --response cases {terms} {model} --out m"
    said = run(f"{line} --at x=-1,2 --reference x=0.5 --draws 19").stdout
    lags = {"x": fdalag.window(0, 1, nonlinear=True), "log(z)": fdalag.window(0, 0, by="coast")}
    options = {"offset": "log(people)", "period": "month", "trend": False, "covariates": "weekday"}
    with warnings.catch_warnings(action="ignore"):
        data = fdalag.curves("towns.csv", subject="town")
        fit = fdalag.fit(data, "cases", lags, family="poisson", **options)
        effect, shares = fit.effect("x", [-1, 2], 0.5), fit.attributable("x", 0.5)
        between = fit.test("log(z)", 19, between=True).pvalue
    assert f"same in all p = {between:.2g}," in " ".join(said.split())
    effects, totals, parts = (
        pd.read_csv(f"m/{n}.csv") for n in ("effects", "totals", "attributable")
    )
    assert " ".join(effects) == "predictor group reference value lag effect lower upper"
    np.testing.assert_allclose(effects["upper"][:4], effect["upper"].values.ravel())
    np.testing.assert_allclose(totals["effect"][:2], effect["total"])
    assert totals["group"][2:].tolist() == ["'=a", "b"]  # no spreadsheet formula
    np.testing.assert_allclose(parts.set_index("part")[list(shares)][:3], shares)
