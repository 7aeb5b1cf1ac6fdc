"""Simulated field studies: shared weather, shared years, trends and records that differ.

Each design is a function of a seed. It gives the arguments of `fdalag.fit`, and the truth.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import fdalag
from fdalag.core.samples import Array

YEARLY = {"x": fdalag.search(0, 365)}


@dataclass(frozen=True)
class Study:
    response: pd.DataFrame  # subject, date, y and any covariates
    weather: Any
    lags: dict[str, Any]
    options: dict[str, Any] = field(default_factory=lambda: {"period": "year"})
    total: float = 0.0  # the true effect of a lasting rise of one unit

    def fit(self, rows: Any = slice(None), **options: Any) -> fdalag.Fit:
        data = [self.response[rows], self.weather]
        return fdalag.fit(data, "y", options.pop("lags", self.lags), **{**self.options, **options})


def autoregressive(rng: np.random.Generator, shape: tuple[int, ...], rho: float) -> Array:
    """Stationary AR(1) series along the last axis, with a standard deviation of 1."""
    shocks = rng.standard_normal(shape) * np.sqrt(1 - rho**2)
    shocks[..., 0] /= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def calendar(years: int) -> pd.DatetimeIndex:
    """Two years of history, then these years."""
    return pd.date_range("1968-01-01", f"{1969 + years}-12-31")


def temperatures(
    rng: np.random.Generator, days: pd.DatetimeIndex, sites: int = 1, related: float = 0.9
) -> Array:
    """(sites, days) a seasonal cycle, with quick and slow anomalies that the sites partly share."""
    shape = sites + 1, len(days)
    anomalies = 3 * autoregressive(rng, shape, 0.75) + 0.7 * autoregressive(rng, shape, 0.98)
    season = -9 * np.cos(2 * np.pi * (days.day_of_year.to_numpy() - 15) / 365.25)
    return 10 + season + related**0.5 * anomalies[0] + (1 - related) ** 0.5 * anomalies[1:]


def rainfall(rng: np.random.Generator, days: int) -> Array:
    return rng.gamma(0.7, 6, days) * (autoregressive(rng, (days,), 0.5) > 0)


def flat(first: int, last: int) -> Array:
    """Weights by lag that sum to 1."""
    return np.r_[np.zeros(first), np.full(last - first + 1, 1 / (last - first + 1))]


def lagged(x: Array, weights: Array) -> Array:
    return lfilter(weights, [1], x)


def as_weather(days: pd.DatetimeIndex, **series: Array) -> xr.Dataset:
    """One series for all subjects, or one for each."""
    dims = {1: ("time",), 2: ("subject", "time")}
    data = xr.Dataset({name: (dims[x.ndim], x) for name, x in series.items()}, {"time": days})
    return (
        data.assign_coords(subject=np.arange(data.sizes["subject"]))
        if "subject" in data.dims
        else data
    )


def as_table(dates: pd.DatetimeIndex, y: Array, **by_subject: Array) -> pd.DataFrame:
    """From (subjects, dates); NaN is a missing row."""
    y = np.atleast_2d(y)
    columns = {"subject": np.arange(len(y)), **by_subject}
    table = pd.DataFrame({name: each.repeat(len(dates)) for name, each in columns.items()})
    return table.assign(date=np.tile(dates, len(y)), y=y.ravel()).dropna()


def each_year(days: pd.DatetimeIndex, month: int = 9, day: int = 30) -> Array:
    return np.flatnonzero((days.month == month) & (days.day == day) & (days.year >= 1970))


def sites(
    seed: int,
    effect: float = 0.0,
    places: int = 6,
    trees: int = 5,
    years: int = 25,
    related: float = 0.9,
    persistence: float = 0.0,
    site_years: float = 0.0,
    short: bool = False,
) -> Study:
    """Trees at sites with similar weather, which share good and bad years."""
    rng, days = np.random.default_rng(seed), calendar(years)
    site, at = np.arange(places).repeat(trees), each_year(days)
    x = temperatures(rng, days, places, related)
    signal = lagged(x, flat(60, 120))[:, at]
    slope = effect / signal.std()
    y = slope * signal + autoregressive(rng, (years,), persistence)
    y = (y + site_years * rng.standard_normal(y.shape))[site]
    y += rng.normal(0, 0.5, (len(y), 1)) + rng.normal(0, 0.7, y.shape)
    if short:  # each tree is measured for 2 to 8 years
        since = np.arange(years) - rng.integers(-3, years - 2, (len(y), 1))
        y[(since < 0) | (since >= rng.integers(2, 9, (len(y), 1)))] = np.nan
    weather = as_weather(days, x=x[site] if places > 1 else x[0])
    return Study(as_table(days[at], y, site=site), weather, YEARLY, total=slope)


def trend(seed: int, shape: str = "straight", rise: float = 2.5, years: int = 50) -> Study:
    """A warming climate, and a response that changes for reasons of its own."""
    rng, days = np.random.default_rng(seed), calendar(years)
    share, at = np.linspace(0, 1, len(days)), each_year(days)
    curves = {
        "straight": (share, share),
        "accelerating": (share**3, share**2),
        "step": (np.tanh(8 * share - 4) / 2, np.tanh(12 * share - 7) / 2),
        "cycle": (np.sin(3 * np.pi * share) / 2, np.sin(3 * np.pi * share + 0.5) / 2),
    }
    warming, change = curves[shape]
    x = temperatures(rng, days)[0] + 0.04 * years * warming
    y = rise * change[at] + rng.standard_normal(years)
    return Study(as_table(days[at], y), as_weather(days, x=x), YEARLY)


def months(seed: int) -> Study:
    """One daily record cut into months, whose errors last for several of them."""
    rng, days = np.random.default_rng(seed), calendar(10)
    y = autoregressive(rng, (len(days) - 731,), 0.99)
    weather = as_weather(days, x=temperatures(rng, days)[0])
    return Study(as_table(days[731:], y), weather, {"x": fdalag.search(0, 60)}, {"period": "month"})


def levels(seed: int) -> Study:
    """40 trees with large levels of their own, in 10 springs; a quarter of the rows is missing."""
    rng, days = np.random.default_rng(seed), calendar(10)
    x, at = temperatures(rng, days)[0], each_year(days, 6, 5)
    y = -3 * lagged(x, flat(12, 78))[at] + rng.normal(0, 1, 10) + rng.normal(0, 10, (40, 1))
    y += rng.normal(0, 4, y.shape)
    y[rng.random(y.shape) < 0.25] = np.nan
    return Study(as_table(days[at], y), as_weather(days, x=x), {"x": (12, 78)}, total=-3)


def districts(seed: int, count: int = 60, years: int = 6) -> Study:
    """Monthly values of districts whose climates, seasons and trends go together by chance."""
    rng, days = np.random.default_rng(seed), calendar(years)
    warmth, at = (
        rng.standard_normal((count, 1)),
        np.flatnonzero((days.day == 15) & (days.year > 1969)),
    )
    season = np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365.25)
    x = temperatures(rng, days, count, 0.4) + warmth * (4 + 2 * season)
    y = warmth * (2 + season[at]) + rng.standard_normal((count, 1)) * np.linspace(-1, 1, len(at))
    y += 0.7 * autoregressive(rng, (len(at),), 0.6) + autoregressive(rng, y.shape, 0.5)
    return Study(as_table(days[at], y), as_weather(days, x=x), {"x": fdalag.search(0, 90)})


def birds(seed: int, years: int = 12) -> Study:
    """Chicks, each measured once on its own day, in good and bad years."""
    rng, days = np.random.default_rng(seed), calendar(years)
    year = np.arange(years).repeat(40)
    at = each_year(days, 6, 1)[year] + rng.normal(0, 12, len(year)).astype(int)
    y = rng.normal(0, 0.7, years)[year] - 0.02 * days.day_of_year[at] + rng.standard_normal(len(at))
    table = pd.DataFrame({"subject": np.arange(len(at)), "date": days[at], "y": y})
    return Study(
        table, as_weather(days, x=temperatures(rng, days)[0]), {"x": fdalag.search(0, 120)}, {}
    )


def species(seed: int, difference: float = 0.0, own_slopes: float = 0.0) -> Study:
    """Three species under one climate. Each has good and bad years of its own."""
    rng, days = np.random.default_rng(seed), calendar(30)
    x, at, kind = temperatures(rng, days)[0], each_year(days), np.arange(3).repeat([14, 10, 6])
    signal = lagged(x, flat(60, 120))[at]
    slopes = 1 + difference * (kind - 1) + own_slopes * rng.standard_normal(len(kind))
    y = slopes[:, None] * (signal - signal.mean()) + rng.normal(0, 0.7, 30)
    y += rng.normal(0, 0.4, (3, 30))[kind] + rng.normal(0, 0.7, y.shape) + 2 * kind[:, None]
    table = as_table(days[at], y, species=np.array(["ash", "elm", "oak"])[kind])
    return Study(table, as_weather(days, x=x), {"x": fdalag.search(0, 365, by="species")})


def smooth_well(seed: int) -> Study:
    """Weekly heads with a constant response to rain and very smooth errors, for 15 + 5 years."""
    rng, days = np.random.default_rng(seed), calendar(20)
    rain, lags = rainfall(rng, len(days)), np.arange(730)
    weights = lags**0.5 * np.exp(-lags / 70)
    signal = lagged(rain, weights / weights.sum())[731::7]
    errors = lfilter([1], np.poly([0.93, 0.93]), rng.standard_normal(len(signal) + 200))[200:]
    y = signal / signal.std() + 0.5 * errors / errors.std() + rng.normal(0, 0.01, len(signal))
    return Study(as_table(days[731::7], y), as_weather(days, x=rain), YEARLY)


def one_a_year(seed: int, years: int, r2: float, weights: Array) -> Study:
    """One value a year, and 150 later years in which to judge the predictions."""
    rng, days = np.random.default_rng(seed), calendar(years + 150)
    x, at = temperatures(rng, days)[0], each_year(days)
    signal = lagged(x, weights)[at]
    y = r2**0.5 * signal / signal.std() + (1 - r2) ** 0.5 * rng.standard_normal(len(at))
    return Study(as_table(days[at], y), as_weather(days, x=x), YEARLY)


def girth(seed: int) -> Study:
    """30 trees read about every 12 days for 8 summers. Rain at lags 3 to 9 acts on their growth."""
    rng, days = np.random.default_rng(seed), calendar(8)
    rain, tables = rainfall(rng, len(days)), []
    rate = (
        0.01 * lagged(rain, flat(3, 9))
        + 0.04 * np.sin(np.pi * days.day_of_year.to_numpy() / 366) ** 4
    )
    own = rng.normal(0, 0.01, (30, 1))
    for start in each_year(days, 4, 1):
        at = start + np.cumsum(rng.integers(8, 17, 16))
        gains = rate[at[0] + 1 : at[-1] + 1] + own + rng.normal(0, 0.01, (30, at[-1] - at[0]))
        totals = np.cumsum(np.pad(gains, ((0, 0), (1, 0))), axis=1)[:, at - at[0]]
        tables.append(as_table(days[at], totals + rng.normal(0, 0.05, totals.shape)))
    options = {"period": "year", "accumulates": True}
    lags = {"x": fdalag.search(0, 40)}
    return Study(pd.concat(tables), as_weather(days, x=rain), lags, options, 0.01)
