"""How exactly the ends of a window are found, beside the best sliding window.

Run: python benchmarks/window_ends.py
"""

import argparse
from functools import partial

import field_designs as designs
import numpy as np
import pandas as pd
from field_designs import flat
from harness import arguments, heading, repeat, row

import fdalag
from fdalag.core.samples import Array

LAGS = np.arange(366)
YEARLY = {
    "40 years, R² 0.5, lags 60-120": (40, 0.5, flat(60, 120)),
    "40 years, R² 0.5, lags 100-114": (40, 0.5, flat(100, 114)),
    "60 years, R² 0.7, lags 200-290": (60, 0.7, flat(200, 290)),
    "40 years, R² 0.5, a bell": (40, 0.5, np.exp(-(((LAGS - 120) / 30) ** 2) / 2)),
    "40 years, R² 0.5, a decay": (40, 0.5, np.exp(-LAGS / 40)),
    "60 years, R² 0.7, two parts": (60, 0.7, (abs(LAGS - 70) < 25) * 1.0 - (abs(LAGS - 170) < 25)),
}


def sliding_predictions(pasts: Array, y: Array, years: int) -> Array:
    """From the flat window that fits the first years best. `pasts` is (years, lags)."""
    sums = np.cumsum(np.pad(pasts - pasts[:years].mean(axis=0), ((0, 0), (1, 0))), axis=1)
    products, across = sums[:years].T @ sums[:years], sums[:years].T @ y[:years]
    first, stop = np.triu_indices(len(across), 1)
    sizes = products[first, first] + products[stop, stop] - 2 * products[first, stop]
    best = ((across[stop] - across[first]) ** 2 / sizes).argmax()
    slope = (across[stop] - across[first])[best] / sizes[best]
    return y[:years].mean() + slope * (sums[years:, stop[best]] - sums[years:, first[best]])


def end_figures(fit: fdalag.Fit, truth: Array) -> list[float]:
    limits = np.array(fit.window_intervals()["x"])
    covered = (limits[:, 0] <= truth) & (truth <= limits[:, 1])
    return [np.abs(fit.windows["x"] - truth).mean(), covered.mean(), np.diff(limits).mean()]


def yearly_run(years: int, r2: float, weights: Array, seed: int) -> list[float]:
    study = designs.one_a_year(seed, years, r2, weights)
    fit, y = study.fit(slice(years)), study.response["y"].to_numpy()
    at = study.weather.indexes["time"].get_indexer(study.response["date"])
    ours = fit.predict([study.response[years:], study.weather])["predicted"].values
    sliding = sliding_predictions(study.weather["x"].values[at[:, None] - LAGS], y, years)
    errors = [np.mean((each - y[years:]) ** 2) for each in (ours, sliding)]
    return [*end_figures(fit, np.flatnonzero(weights)[[0, -1]]), *errors]


def yearly(options: argparse.Namespace) -> None:
    heading("Design", "Error of an end", "Covered", "Width", "Squared error", "Sliding window's")
    for title, design in YEARLY.items():
        error, covered, width, *errors = repeat(partial(yearly_run, *design), options).mean(axis=0)
        is_flat = np.ptp(design[2][design[2] != 0]) == 0
        ends = (f"{error:.1f}", f"{covered:.1%}", f"{width:.0f}") if is_flat else ("", "", "")
        row(title, *ends, *(f"{each:.3f}" for each in errors))


def clear_run(monthly: bool, window: tuple[int, int], longest: int, seed: int) -> list[float]:
    """A flat effect of 0.7 with a tenth as much noise as signal."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range("1968-01-01", periods=600, freq="MS") if monthly else designs.calendar(8)
    x, step = designs.rainfall(rng, len(dates)), 365.2425 / 12 if monthly else 1
    y = 0.7 * designs.lagged(x, np.sign(flat(*window)))
    y += rng.normal(0, 0.1 * y.std(), len(y))
    table, weather = designs.as_table(dates[longest:], y[longest:]), designs.as_weather(dates, x=x)
    fit = fdalag.fit([table, weather], "y", {"x": fdalag.search(0, longest * step)}, period="year")
    weights = fit.effect("x")["effect"].values
    return [
        np.abs(np.array(fit.windows["x"]) / step - window).max(),
        np.abs(weights / 0.7 - 1).max(),
    ]


def girth_run(seed: int) -> list[float]:
    study = designs.girth(seed)
    fit = study.fit()
    total = fit.effect("x")["total"].item()
    return [np.abs(np.subtract(fit.windows["x"], (3, 9))).max(), abs(total / study.total - 1)]


def clear(options: argparse.Namespace) -> None:
    heading("Design", "Exact window", "Ends within a step", "Effect within 5%", "Within 10%")
    for title, run in {
        "Days 5-9 of 30": partial(clear_run, False, (5, 9), 30),
        "Months 2-5 of 18": partial(clear_run, True, (2, 5), 18),
        "Days 17-61 of 720": partial(clear_run, False, (17, 61), 720),
        "Girth, days 3-9 of 40": girth_run,
    }.items():
        ends, effects = repeat(run, options).T
        shares = ends < 0.01, ends < 1.01, effects <= 0.05, effects <= 0.1
        row(title, *(f"{each.mean():.1%}" for each in shares))


if __name__ == "__main__":
    parts = {"yearly": yearly, "clear": clear}
    chosen = arguments(__doc__, parts, runs=200)
    for part in chosen.only:
        parts[part](chosen)
