"""What ten times the rows, records, levels or cells cost, for each family. One thread, CPU time.

Run: python benchmarks/growth.py [--only ...] [--families ...]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import field_designs as designs
import numpy as np
import pandas as pd
import xarray as xr
from harness import heading, quieten, row, seconds

import fdalag
from fdalag.core.samples import Array

Work = Callable[[], Any]
FAMILIES = ("gaussian", "poisson", "negative_binomial", "binomial")
LAGS = {"x": fdalag.search(0, 30)}


def drawn(rng: np.random.Generator, family: str, linear: Array) -> Array:
    if family == "gaussian":
        return linear + rng.standard_normal(linear.shape)
    if family == "binomial":
        return rng.binomial(1, 1 / (1 + np.exp(-linear)))
    spread = rng.gamma(5, 1 / 5, linear.shape) if family == "negative_binomial" else 1
    return rng.poisson(3 * np.exp(linear) * spread)


def study(
    family: str, records: int, years: int, every: int, shared: bool = False, **levels: int
) -> Work:
    """Records with levels of their own, seen every so many days. The category `plot` holds whole
    records, and `observer` changes from row to row.
    """
    rng, days = np.random.default_rng(0), designs.calendar(years)
    x = designs.temperatures(rng, days, 1 if shared else records, related=0)
    at = np.arange(731, len(days), every)
    linear = 0.05 * designs.lagged(x - 10, designs.flat(3, 12))[:, at]
    linear = linear + rng.normal(0, 0.3, (records, 1))
    codes = {
        "plot": (np.arange(records) % levels.get("plot", 1)).repeat(len(at)),
        "observer": rng.integers(levels.get("observer", 1), size=linear.size),
    }
    for name, count in levels.items():
        linear += rng.normal(0, 0.3, count)[codes[name]].reshape(linear.shape)
    table = designs.as_table(days[at], drawn(rng, family, linear))
    table = table.assign(**{name: pd.Series(codes[name]).astype(str) for name in levels})
    data = fdalag.curves(table, designs.as_weather(days, x=x[0] if shared else x))
    return partial(fdalag.fit, data, "y", LAGS, period="year", family=family, random=list(levels))


def cells(family: str, count: int) -> Work:
    rng, days = np.random.default_rng(0), designs.calendar(6)
    x = designs.temperatures(rng, days, count, related=0)
    y = drawn(rng, family, 0.05 * designs.lagged(x - 10, designs.flat(3, 12)))
    variables = {"x": (("subject", "time"), x), "y": (("subject", "time"), y)}
    stations = xr.Dataset(variables, {"subject": np.arange(count), "time": days})
    return partial(fdalag.fit_map, stations, "y", LAGS, period="year", family=family, workers=1)


GROWTH: dict[str, tuple[str, Callable[[str, int], Work]]] = {
    "rows": ("Rows of one daily record: 10 years", lambda f, k: study(f, 1, 10 * k, 1)),
    "records": ("Records with their own weather: 100", lambda f, k: study(f, 100 * k, 6, 30)),
    "trees": ("Records under one climate: 500", lambda f, k: study(f, 500 * k, 6, 30, True)),
    "plots": (
        "Plots of 5 records: 60",
        lambda f, k: study(f, 300 * k, 6, 90, True, plot=60 * k),
    ),
    "observers": (
        "Crossed levels in the same rows: 100",
        lambda f, k: study(f, 200, 6, 30, observer=100 * k),
    ),
    "many-observers": (
        "Crossed levels in the same rows: 250",
        lambda f, k: study(f, 200, 6, 30, observer=250 * k),
    ),
    "cells": ("Cells of a map: 10", lambda f, k: cells(f, 10 * k)),
}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROWTH, default=list(GROWTH))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    options = parser.parse_args()
    quieten()
    study("poisson", 3, 6, 30)()  # the lazy imports
    heading("Seconds, and with ten times as many", *options.families)
    for title, make in map(GROWTH.__getitem__, options.only):
        pairs = ([seconds(make(f, times), 6) for times in (1, 10)] for f in options.families)
        row(title, *(f"{few:.2f}; {many:.1f} ({many / few:.1f}x)" for few, many in pairs))
