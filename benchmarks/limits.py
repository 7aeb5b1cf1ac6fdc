"""A fit at each stated limit, and the refusal just beyond it. One thread, CPU time.

Run: python benchmarks/limits.py [--only ...]
"""

import argparse
import resource
from collections.abc import Callable
from functools import partial
from itertools import combinations, islice
from typing import Any

import field_designs as designs
import growth
import numpy as np
import pandas as pd
import workloads
from harness import heading, quieten, row, seconds
from speed import isolated

import fdalag

Work = Callable[[], Any]


def windows(count: int, longest: int) -> list[tuple[int, int]]:
    return list(islice(combinations(range(longest + 1), 2), count))


def years_of_rain(years: int, lags: Any, history: int = 731, count: int = 0) -> Work:
    """With `count` covariates."""
    rng, days = np.random.default_rng(0), designs.calendar(years)
    rain = designs.rainfall(rng, len(days))
    y = designs.lagged(rain, np.exp(-np.arange(100) / 20) / 5) + rng.standard_normal(len(days))
    table = designs.as_table(days[history:], y[history:])
    covariates = pd.DataFrame(rng.standard_normal((len(table), count))).add_prefix("z")
    data = fdalag.curves(table.join(covariates), designs.as_weather(days, x=rain))
    return partial(fdalag.fit, data, "y", lags, period="year", covariates=list(covariates))


def groups(count: int) -> Work:
    study = designs.sites(0, effect=0.8, places=1, trees=5 * count, years=30)
    table = study.response.assign(site=(study.response["subject"] % count).astype(str))
    data, lags = fdalag.curves(table, study.weather), {"x": fdalag.search(0, 365, by="site")}
    return partial(fdalag.fit, data, "y", lags, period="year")


def paper(count: int) -> Work:
    lags = {"x1": (np.array(windows(count, 150)) / 300).tolist()}
    return partial(fdalag.fit, fdalag.simulate("rich", 100), "y", lags, method="liu2019")


# The title, the limit, and the work for a number.
LIMITS: dict[str, tuple[str, int, Callable[[int], Work]]] = {
    "columns": (
        "Predictors of 10 daily years, with fixed windows (nearly 6,000 columns)",
        43,
        partial(workloads.daily, (0, 60)),
    ),
    "steps": (
        "Steps in a search",
        1500,
        lambda n: years_of_rain(15, {"x": fdalag.search(0, n, step=1)}, history=1600),
    ),
    "windows": ("Candidate windows", 100_000, lambda n: years_of_rain(10, {"x": windows(n, 447)})),
    "joint": (
        "Joint candidates",
        5000,
        lambda n: years_of_rain(10, [{"x": each} for each in windows(n, 100)]),
    ),
    "paper": ("Candidates for `liu2019`", 10_000, paper),
    "covariates": (
        "Covariates",
        200,
        lambda n: years_of_rain(10, {"x": fdalag.search(0, 60)}, count=n),
    ),
    "groups": ("Groups of `by`", 100, groups),
    "levels": (
        "Crossed levels, in 29,000 rows",
        3000,
        lambda n: growth.study("gaussian", 400, 6, 30, observer=n),
    ),
}


def outcome(name: str, beyond: bool) -> str:
    quieten()
    _, limit, make = LIMITS[name]
    work, refused = make(limit + beyond * (1 + limit // 100)), []

    def tried() -> None:
        try:
            work()
        except fdalag.FdalagError as error:
            refused.append(error)

    taken, peak = seconds(tried), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"refused in {taken:.1f} s" if refused else f"{taken:.1f} s, {peak / 1024:,.0f} MB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LIMITS, default=list(LIMITS))
    heading("What", "Limit", "At it", "Beyond it")
    for each in parser.parse_args().only:
        title, limit, _ = LIMITS[each]
        row(title, f"{limit:,}", *(isolated(outcome, each, beyond) for beyond in (False, True)))
