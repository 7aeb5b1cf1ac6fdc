"""Errors of windows, coverage of intervals, and the test's size and power, at default settings.

Run: python benchmarks/uncertainty.py
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from harness import FREE_ENDS, arguments, heading, repeat, row
from scenarios import Scenario

import fdalag
from fdalag.core.samples import Array, Window
from fdalag.core.simulation import Surface

USUAL = Scenario()
ONLY_X2 = {"x2": USUAL.effects["x2"]}


def box(s: Array, t: Array) -> Array:
    return 0 * s * t + 0.8


def decay(s: Array, t: Array) -> Array:
    return 2 * np.exp(-s / 0.15) * (1 + 0.3 * t)


def bump(s: Array, t: Array) -> Array:
    return np.sin(np.pi * (s - 0.1) / 0.3) + 0 * t


def waves(s: Array, t: Array) -> Array:
    return np.cos(6 * np.pi * t) + 0 * s


COVERAGE: dict[str, str | Scenario] = {"`rich`": "rich", "`correlated`": "correlated"}
FURTHER: dict[str, str | Scenario] = {
    "Ends between the steps": Scenario({"x1": ((0.06, 0.21), box), "x2": ((0.29, 0.44), box)}),
    "Decay from lag 0": Scenario({"x1": ((0, 0.2), decay), "x2": ((0, 0.3), decay)}),
    "Effects that taper to 0": Scenario(dict.fromkeys(FREE_ENDS, ((0.1, 0.4), bump))),
    "Quick change with time": Scenario({"x1": ((0.05, 0.3), waves), "x2": ((0.2, 0.35), box)}),
    "Rough predictors": Scenario(roughness=0.03),
    "3-8 points of `x2`": Scenario(x2_points=(3, 8)),
    "3-8 points of `y`": Scenario(y_points=(3, 8)),
    "Heavy tails, related predictors": Scenario(heavy_tails=True, correlation=0.6),
    "20 subjects": Scenario(plots=20),
    "20 plots of 10 trees": Scenario(plots=20, trees=10),
}
TESTS: dict[str, str | Scenario] = {
    "`null`": "null",
    "`correlated` (power)": "correlated",
    "Only `x2` acts, and `x1` correlates 0.6 with it": Scenario(ONLY_X2, correlation=0.6),
    "No effects; 20 plots of 10 trees": Scenario({}, plots=20, trees=10),
    "Only `x2` acts, correlation 0.6; 20 plots of 10 trees": Scenario(ONLY_X2, 20, 10, 0.6),
    "Only `x2` acts; 10 subjects, heavy tails": Scenario(ONLY_X2, 10, heavy_tails=True),
    "Only `x2` acts, correlation 0.6; 3-8 points of `x2`": Scenario(
        ONLY_X2, correlation=0.6, x2_points=(3, 8)
    ),
}


def draw(design: str | Scenario, seed: int) -> xr.Dataset:
    return fdalag.simulate(design, 100, seed) if isinstance(design, str) else design.draw(seed)


def holds(truth: xr.DataArray, low: xr.DataArray, high: xr.DataArray) -> xr.DataArray:
    return (low <= truth) & (truth <= high)


def effect_figures(fit: fdalag.Fit, name: str, window: Window, surface: Surface) -> list[float]:
    ends, intervals = np.array(fit.windows[name]), np.array(fit.window_intervals()[name])
    pointwise, together = fit.confint(name), fit.confint(name, simultaneous=True)
    lags, sums = pointwise.lag, fit.cumulative(name)
    truth = surface(lags, pointwise.time) * holds(lags, window[0] - 1e-9, window[1] + 1e-9)
    fine = np.linspace(*window, 201)
    total = np.trapezoid(surface(fine, sums.time.values[:, None]), fine)
    return [
        np.abs(ends - window).mean(),
        holds(np.array(window), *intervals.T).mean(),
        np.diff(intervals).mean(),
        holds(truth, *pointwise).mean(),
        holds(truth, *together).all(),
        holds(total, sums["lower"], sums["upper"]).mean(),
    ]


def coverage_run(design: str | Scenario, seed: int) -> list[float]:
    fit = fdalag.fit(draw(design, seed), "y", FREE_ENDS)
    effects = (USUAL if isinstance(design, str) else design).effects
    figures = [effect_figures(fit, name, *effect) for name, effect in effects.items()]
    new = draw(
        design if isinstance(design, str) else replace(design, plots=100, trees=1), 10**6 + seed
    )
    predicted = fit.predict(new, level=0.95)
    inside = holds(fdalag.to_frame(new, "y")["y"].values, predicted["lower"], predicted["upper"])
    return [*np.mean(figures, axis=0), inside[predicted["predicted"].notnull()].mean()]


def pvalue_run(design: str | Scenario, seed: int) -> list[float]:
    fit = fdalag.fit(draw(design, seed), "y", FREE_ENDS)
    return [fit.test("x1").pvalue, any("'x1' adds nothing" in each for each in fit.warnings)]


def coverage(designs: dict[str, str | Scenario], times: float, options: argparse.Namespace) -> None:
    bands = "Pointwise band", "Simultaneous band", "Cumulative effect", "Prediction interval"
    heading("Design", "Error of an end", "Ends covered", "Width", *bands)
    for title, design in designs.items():
        error, covered, width, *rest = repeat(partial(coverage_run, design), options, times).mean(0)
        row(title, f"{error:.4f}", f"{covered:.1%}", f"{width:.3f}", *(f"{v:.1%}" for v in rest))


def rejections(options: argparse.Namespace) -> None:
    heading("Design", "p at most 0.05", "p at most 0.5", 'Warned "adds nothing"')
    for title, design in TESTS.items():
        pvalues, warned = repeat(partial(pvalue_run, design), options).T
        shares = np.mean(pvalues <= 0.05), np.mean(pvalues <= 0.5), warned.mean()
        row(title, *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    parts = {
        "coverage": partial(coverage, COVERAGE, 1),
        "further": partial(coverage, FURTHER, 0.25),
        "test": rejections,
    }
    chosen = arguments(__doc__, parts, runs=200)
    for part in chosen.only:
        parts[part](chosen)
