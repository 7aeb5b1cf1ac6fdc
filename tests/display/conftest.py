import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import fdalag
from fdalag import search

AWKWARD = {"y": "Größe $_{ 雨", "x1": "<script>$a^$</script>\x1b[2J"}


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fdalag.FdalagWarning)
        return fdalag.fit(*arguments, **options)


@pytest.fixture(autouse=True)
def _without_a_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def fit_quietly():
    return quiet_fit


@pytest.fixture(scope="session")
def rich():
    return fdalag.simulate("rich", 40, seed=1)


@pytest.fixture(scope="session")
def searched(rich):
    return quiet_fit(rich, "y", {"x1": search(0, 0.5, step=0.05), "x2": (0.1, 0.4)})


@pytest.fixture(scope="session")
def awkward_tables(rich):
    tables = [fdalag.to_frame(rich, name).rename(columns=AWKWARD) for name in AWKWARD]
    soil = ["<b>clay", "$and$"] * 20
    heights = [np.nan, *np.arange(39.0) % 7]
    return [*tables, pd.DataFrame({"subject": range(40), "soil": soil, "height": heights})]


@pytest.fixture(scope="session")
def awkward(awkward_tables):
    lags = {AWKWARD["x1"]: [(0.1, 0.4), (0.1, 0.2)]}
    return quiet_fit(awkward_tables, AWKWARD["y"], lags, covariates=["soil", "height"], folds=4)


@pytest.fixture(scope="session")
def storm():
    """Dated, with lags of hours."""
    grid = fdalag.example("storm1996").isel(lat=slice(12, 20, 2), lon=slice(18, 28, 2))
    return quiet_fit(grid, "t_anom", {"v_anom": (0, "24h")})


@pytest.fixture(scope="session")
def four_years():
    river = fdalag.example("fulda").sel(time=slice("1980", "1983"))
    return quiet_fit(river, "discharge", {"precip": search(0, 20, step=5)}, period="year")


@pytest.fixture(scope="session")
def one_value():
    """One response a subject: twice the mean of x over lags 10 to 20. `noise` plays no part."""
    rng = np.random.default_rng(0)
    x, noise, days = rng.normal(size=(60, 41)), rng.normal(size=(60, 41)), np.arange(41.0)
    y = 0.2 * np.trapezoid(x[:, 20:31]) + rng.normal(0, 0.05, 60)
    lists = {"x": (x, [days] * 60), "noise": (noise, [days] * 60), "y": (y[:, None], [[40.0]] * 60)}
    lags = dict.fromkeys(("x", "noise"), search(0, 40, step=5))
    return quiet_fit(fdalag.from_lists(**lists), "y", lags)


def weather(years, seed, name="temp"):
    """Daily, with a seasonal cycle and short-lived anomalies."""
    rng, days = np.random.default_rng(seed), pd.date_range("1981-01-01", f"{1980 + years}-12-31")
    season = 10 - 8 * np.cos(2 * np.pi * days.day_of_year / 365.25)
    anomalies = lfilter([3.0], [1, -0.5], rng.normal(size=len(days)))
    return pd.Series(season + anomalies, days.rename("date"), name=name), rng


@pytest.fixture(scope="session")
def city():
    """Deaths rise above 18 degrees on the same day, and below it over the next eight days."""
    temp, rng = weather(10, 1)
    heat = 0.003 * (temp - 18).clip(lower=0) ** 2
    cold = 0.0006 * ((18 - temp).clip(lower=0) ** 2).shift(1).rolling(8).mean().bfill()
    deaths = pd.Series(rng.poisson(200 * np.exp(heat + cold)), temp.index, name="deaths")
    return pd.concat([temp, deaths], axis=1).reset_index()


@pytest.fixture(scope="session")
def deaths(city):
    lags = {"temp": search(0, 14, nonlinear=True)}
    return quiet_fit(city, "deaths", lags, period="year", family="poisson")


@pytest.fixture(scope="session")
def forest():
    """500 trees of three species, measured on 5 June of 25 years under one weather record. The
    mean of 19 March to 24 May moves their growth by 1, 2 or 3 a degree.
    """
    temp, rng = weather(25, 2)
    dates = pd.to_datetime([f"{year}-06-05" for year in range(1981, 2006)])
    spring = temp.shift(12).rolling(67).mean()[dates].to_numpy()
    tree, year = np.divmod(np.arange(500 * 25), 25)
    growth = (1 + tree % 3) * spring[year] + rng.normal(size=500)[tree] + rng.normal(size=len(tree))
    species = np.array(["ash", "beech", "$oak$"])[tree % 3]
    rings = {"tree_id": tree, "date": dates[year], "growth": growth, "species": species}
    return [pd.DataFrame(rings).assign(plot=[f"p{k % 40}" for k in tree]), temp.reset_index()]


@pytest.fixture(scope="session")
def trees(forest):
    return quiet_fit(forest, "growth", {"temp": search(0, 120, by="species")}, period="year")
