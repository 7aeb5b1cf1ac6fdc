"""The manual's examples, run on made-up files in which every effect acts at known lags."""

import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from designs import quietly

import fdalag
from fdalag.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page.read_text("utf-8") for page in sorted(ROOT.glob("docs/*.md"))}
WINDOW = 10, 30


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def acting(series):
    """The mean over the lags of `WINDOW`."""
    return series.rolling(WINDOW[1] - WINDOW[0] + 1).mean().shift(WINDOW[0])


def write_field_tables(folder, weather, rng):
    rain, warmth = acting(weather["rain"]), acting(weather["temp"])
    recent, bands = weather["2012":].index, []
    for tree in range(8):
        girth = (1 + rain[recent]).cumsum()[::10] / 100
        girth += 50 + tree + rng.normal(0, 0.005, len(girth))
        bands.append(girth.to_frame("girth").assign(tree=tree, species=["oak", "ash"][tree % 2]))
    pd.concat(bands).to_csv(folder / "trees.csv")

    years = np.arange(1992, 2020)
    widths = warmth[[f"{year}-09-30" for year in years]].values + rng.normal(0, 0.1, len(years))
    pd.DataFrame({"year": years, "width": widths}).to_csv(folder / "rings.csv", index=False)

    hatched = recent[recent.month.isin([5, 6])].to_series().sample(60, random_state=rng).repeat(3)
    birds = pd.DataFrame({"id": range(180), "nest": np.arange(180) // 3}, hatched.index)
    birds["sex"] = rng.choice(["f", "m"], 180)
    birds["mass"] = 20 + warmth[hatched].values + rng.normal(0, 0.2, 180)
    birds.to_csv(folder / "birds.csv")

    heads = (rain[recent] + rng.normal(0, 0.1, len(recent)))[::14].to_frame("head")
    for name in ("wells.csv", "new_wells.csv"):
        heads.assign(well="B58").to_csv(folder / name)

    city = weather.loc[recent[-6 * 365 :], ["temp"]]
    city["deaths"] = rng.poisson(500 * np.exp(0.05 * warmth[city.index]))
    city.to_csv(folder / "city.csv")


def write_grids(folder, rng):
    days = pd.date_range("2010", "2017-12-31", name="time")
    places = {"lat": [40.0, 41.0], "lon": [10.0, 11.0]}
    rain = pd.DataFrame(rng.exponential(2, (len(days), 4)))
    ndvi = acting(rain) + rng.normal(0, 0.1, rain.shape)
    ndvi.loc[ndvi.index % 16 > 0] = np.nan
    fields = {"rain": rain.values, "ndvi": ndvi.values}
    grid = xr.Dataset(
        {name: (("time", *places), each.reshape(-1, 2, 2)) for name, each in fields.items()},
        {"time": days, **places},
    )
    grid.assign(land=(tuple(places), [[1, 0], [0, 1]])).to_netcdf(folder / "grid.nc")
    grid[["rain"]].to_netcdf(folder / "era5.nc")
    grid[["rain"]].stack(station=list(places)).reset_index("station").to_netcdf(
        folder / "stations.nc"
    )
    sites = pd.DataFrame({"tree": range(8), "lat": np.linspace(40.1, 40.9, 8), "lon": 10.3})
    sites.to_csv(folder / "sites.csv", index=False)
    months = pd.period_range("2009", "2018", freq="M", name="date")
    pd.Series(rng.normal(size=len(months)), months, name="enso").to_csv(folder / "enso.csv")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("manual"), np.random.default_rng(0)
    days = pd.date_range("1990", "2019-12-31", name="date")
    weather = pd.DataFrame({"temp": rng.normal(0, 4, len(days))}, days)
    weather["rain"], weather["evap"] = rng.exponential(2, (2, len(days)))
    weather.to_xarray().to_netcdf(folder / "weather.nc")
    write_field_tables(folder, weather, rng)
    write_grids(folder, rng)
    fdalag.simulate("rich", 60).to_netcdf(folder / "patients.nc")
    return folder


@pytest.fixture
def run(files, tmp_path):
    """Runs Python blocks among copies of the files, and gives the names that they made."""
    os.chdir(shutil.copytree(files, tmp_path / "work"))

    def run(codes):
        names = {"fdalag": fdalag}
        with quietly():
            for code in codes:
                exec(code, names)
        return names

    return run


def test_each_kind_of_study_finds_the_window_that_was_built_in(run):
    names = run(blocks(PAGES["index"], "python"))
    for study in ("trees", "rings", "birds", "well", "city"):
        first, *_ = names[study].windows.values()
        assert first == pytest.approx(WINDOW, abs=2), study
    for end, lag in zip(("start", "end"), WINDOW, strict=True):
        assert names["maps"][f"rain_window_{end}"].values == pytest.approx(lag, abs=2)


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{name}-{number}")
        for name, text in PAGES.items()
        for number, code in enumerate(blocks(text, "python"))
        if name != "index"
    ],
)
def test_an_example_runs_by_itself(code, run):
    if "chunks=" in code:
        pytest.importorskip("dask")
    assert len(run([code]).keys() - {"fdalag", "__builtins__"}) > 0


def test_the_commands_run(run, monkeypatch):
    monkeypatch.setattr("fdalag.display.report.document.write_report", lambda *arguments: None)
    text = (PAGES["cli"] + (ROOT / "README.md").read_text("utf-8")).replace("\\\n", "")
    commands = re.findall(r"^fdalag ((?:inspect|fit|predict|map) .*)", text, re.MULTILINE)
    assert len(commands) >= 5
    for command in commands:
        result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
        assert result.exit_code == 0, result.output


def test_links_lead_somewhere():
    pages = [page for folder in ("", "docs/", "vignettes/") for page in ROOT.glob(f"{folder}*.md")]
    links = [
        page.parent / target
        for page in pages
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    ]
    assert len(links) > 20
    assert [link for link in links if not link.exists()] == []
