"""Counts, yes-or-no responses and non-linear effects with a known truth, at default settings.

Run: python benchmarks/counts.py
"""

import argparse
from functools import partial

import field_designs as designs
import numpy as np
import pandas as pd
from field_designs import Study
from harness import arguments, heading, repeat, row

import fdalag
from fdalag.core.samples import Array

LEAST_RISK = 17.0
HEAT, COLD = np.array([0.5, 0.3, 0.2]), np.arange(1, 19) * np.exp(-np.arange(18) / 3.5)


def arms(x: Array) -> tuple[Array, Array]:
    """The total log relative risk of heat, and of cold."""
    return 0.025 * (x - LEAST_RISK).clip(0), 0.012 * (LEAST_RISK - x).clip(0)


def deaths(seed: int, shape: str, years: int = 10) -> Study:
    """Daily counts that are overdispersed and autocorrelated, with a season and a trend."""
    rng, days = np.random.default_rng(seed), designs.calendar(years)
    x, (heat, cold) = (x := designs.temperatures(rng, days)[0]), arms(x)
    effects = {
        "V": designs.lagged(heat, HEAT) + designs.lagged(cold, COLD / COLD.sum()),
        "line": -0.012 * designs.lagged(x, COLD / COLD.sum()),
        "none": 0,
    }
    logs = 0.1 * np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365.25) + effects[shape]
    logs += np.linspace(0.1, -0.1, len(days)) + 0.06 * designs.autoregressive(rng, x.shape, 0.85)
    y = rng.poisson(50 * np.exp(logs) * rng.gamma(200, 1 / 200, len(days)))[731:]
    lags, options = (
        {"x": fdalag.search(0, 30, nonlinear=True)},
        {"period": "year", "family": "poisson"},
    )
    return Study(designs.as_table(days[731:], y), designs.as_weather(days, x=x), lags, options)


def v_run(seed: int) -> Array:
    study = deaths(seed, "V")
    at = np.percentile(study.weather["x"], [1, 10, 50, 90, 99])
    found, truth = study.fit().effect("x", at=at, reference=LEAST_RISK), sum(arms(at))
    return ((found["total_lower"] <= truth) & (truth <= found["total_upper"])).values


def null_run(seed: int) -> float:
    return deaths(seed, "none").fit().test("x").pvalue


def line_run(seed: int) -> list[float]:
    study = deaths(seed, "line")
    held = study.response["date"].dt.year % 3 == 1
    fits = study.fit(~held), study.fit(~held, lags={"x": fdalag.search(0, 30)})
    new, y = [study.response[held], study.weather], study.response["y"][held].to_numpy()
    return [np.sqrt(np.mean((fit.predict(new)["predicted"].values - y) ** 2)) for fit in fits]


def births_run(seed: int) -> Array:
    """3,000 births. Exposure in weeks 13 to 20 of 37 adds 0.15 a week and sd to the log odds."""
    rng, weeks = np.random.default_rng(seed), np.arange(1, 38)
    x = designs.autoregressive(rng, (3000, 37), 0.6)
    y = rng.random(3000) < 1 / (1 + np.exp(2.2 - 0.15 * x[:, 12:20].sum(axis=1)))
    exposure = pd.DataFrame({"subject": np.arange(3000).repeat(37), "time": np.tile(weeks, 3000)})
    data = [pd.DataFrame({"subject": range(3000), "y": y * 1}), exposure.assign(x=x.ravel())]
    fit = fdalag.fit(data, "y", {"x": fdalag.search(0, 36)}, family="binomial")
    return np.abs(np.subtract(fit.windows["x"], (17, 24)))


def report(part: str, options: argparse.Namespace) -> None:
    if part == "v":
        covered = repeat(v_run, options).mean(axis=0)
        listed = ", ".join(f"{each:.0%}" for each in covered)
        row("V-shaped: limits of the total cover, at percentiles 1, 10, 50, 90, 99", listed)
    elif part == "null":
        row("No effect: p at most 0.05", f"{np.mean(repeat(null_run, options) <= 0.05):.1%}")
    elif part == "line":
        bent, straight = repeat(line_run, options, 0.25).mean(axis=0)
        row("Linear truth: held-out error over the linear fit's", f"{bent / straight:.3f}")
    else:
        errors = repeat(births_run, options)
        row(
            "Births: error of an end",
            f"{errors.mean():.2f} weeks; {np.mean(errors <= 1):.0%} within 1",
        )


if __name__ == "__main__":
    parts = {name: partial(report, name) for name in ("v", "null", "line", "births")}
    chosen = arguments(__doc__, parts, runs=200)
    heading("Check", "Result")
    for part in chosen.only:
        parts[part](chosen)
