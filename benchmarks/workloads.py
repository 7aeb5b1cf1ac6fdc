"""The work that users wait for, beside another installed version of fdalag. One thread, CPU time.

Run: python benchmarks/workloads.py [--beside OTHER_PYTHON] [--only ...]
Each timing has a process of its own, so that its peak memory is its own too. The versions take
turns, since a machine's speed drifts, and the table holds the medians over the turns.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import field_designs as designs
import numpy as np
import xarray as xr
from harness import heading, quieten, row, seconds

import fdalag
from fdalag.core.samples import Array

Work = Callable[[], Any]
CELLS, PATIENCE, TURNS = 16, 90, 7


def a_map(yearly: bool, draws: int = 0) -> Work:
    rng, days = np.random.default_rng(0), designs.calendar(50 if yearly else 12)
    x, at = designs.temperatures(rng, days, CELLS, 0), designs.each_year(days)
    y = designs.lagged(x, designs.flat(60, 120) if yearly else designs.flat(5, 20))
    y += designs.autoregressive(rng, y.shape, 0.8)
    at = at if yearly else np.arange(731, len(days))
    grid = xr.Dataset(
        {
            "x": (("lat", "lon", "time"), x.reshape(2, -1, len(days))),
            "y": (("lat", "lon", "when"), y[:, at].reshape(2, -1, len(at))),
        },
        {"lat": [50, 51], "lon": np.arange(CELLS // 2), "time": days, "when": days[at]},
    )
    grid["when"].attrs["standard_name"] = "time"
    lags = {"x": fdalag.search(0, 365 if yearly else 60)}
    return partial(fdalag.fit_map, grid, "y", lags, period="year", draws=draws, workers=1)


def trees(count: int) -> Work:
    study = designs.sites(0, effect=0.8, places=1, trees=count, years=30)
    data = fdalag.curves(study.response.drop(columns="site"), study.weather)
    return partial(fdalag.fit, data, "y", study.lags, period="year")


def trees_by_lme4(count: int) -> float:
    """Seconds to fit the true window, with a level for each tree and year; NaN without R."""
    study = designs.sites(0, effect=0.8, places=1, trees=count, years=30)
    means = study.weather["x"].to_series().rolling(61).mean().shift(60)
    table = study.response.assign(x=means[study.response["date"]].to_numpy())
    script = (
        'd <- read.csv(file("stdin"), stringsAsFactors = TRUE); loadNamespace("lme4") -> lme4; '
        "cat(sum(system.time(lme4::lmer(y ~ x + (1 | subject) + (1 | date), d))[1:2]))"
    )
    if shutil.which("Rscript") is None:
        return np.nan
    text = table.to_csv(index=False)
    run = subprocess.run(["Rscript", "-e", script], input=text, capture_output=True, text=True)
    return float(run.stdout or "nan")


def daily(lags: Any, predictors: int = 1) -> Work:
    rng, days = np.random.default_rng(0), designs.calendar(10)
    rains = {f"x{number}": designs.rainfall(rng, len(days)) for number in range(predictors)}
    y = designs.lagged(rains["x0"], np.exp(-np.arange(100) / 20) / 5)
    y += designs.autoregressive(rng, y.shape, 0.8)
    data = fdalag.curves(designs.as_table(days[731:], y[731:]), designs.as_weather(days, **rains))
    return partial(fdalag.fit, data, "y", dict.fromkeys(rains, lags), period="year")


def paper_search() -> Work:
    lags = dict.fromkeys(("x1", "x2"), fdalag.search(0, 0.5))
    return partial(fdalag.fit, fdalag.simulate("rich", 100), "y", lags, method="liu2019")


WORK: dict[str, tuple[str, Callable[[], Work]]] = {
    "yearly": (f"A map of {CELLS} cells, 50 yearly values", partial(a_map, True)),
    "yearly-test": ("The same with `draws=199`", partial(a_map, True, 199)),
    "daily": (f"A map of {CELLS} cells, 12 daily years", partial(a_map, False)),
    "daily-test": ("The same with `draws=199`", partial(a_map, False, 199)),
    "trees": ("5,000 trees, 30 years, `search(0, 365)`", partial(trees, 5000)),
    "forest": ("50,000 trees", partial(trees, 50_000)),
    "default": ("10 daily years, `search(0, 365)`", partial(daily, fdalag.search(0, 365))),
    "180": ("`search(0, 180, step=1)`", partial(daily, fdalag.search(0, 180, step=1))),
    "365": ("`search(0, 365, step=1)`", partial(daily, fdalag.search(0, 365, step=1))),
    "one": ("One fixed window", partial(daily, (0, 60))),
    "twenty": ("Twenty fixed windows", partial(daily, (0, 60), 20)),
    "liu2019": ("`liu2019`, a free search", paper_search),
}


def time_here(name: str) -> None:
    quieten()
    fdalag.fit(fdalag.simulate("rich", 20), "y", {"x1": (0.1, 0.4)})  # the lazy imports
    taken = seconds(WORK[name][1](), budget=1.5)
    print(taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def timed(python: str, name: str) -> tuple[float, float]:
    """Seconds and peak megabytes; NaN for work that fails, or outlasts our patience."""
    run = subprocess.run(
        [python, __file__, "--here", name],
        capture_output=True,
        env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=partial(resource.setrlimit, resource.RLIMIT_CPU, (PATIENCE, PATIENCE)),
    )
    taken, memory = map(float, run.stdout.split() or ("nan", "nan"))
    return taken, memory


def in_turns(name: str, other: str | None) -> Array:
    """Our seconds and megabytes, the other's, and the ratio of the times; once, if slow."""
    turns: list[list[float]] = []
    for _ in range(TURNS):
        ours = timed(sys.executable, name)
        theirs = timed(other, name) if other else (np.nan, np.nan)
        turns.append([*ours, *theirs, theirs[0] / ours[0]])
        if not ours[0] + (theirs[0] if other else 0) < 15:
            break
    return np.median(turns, axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside")
    parser.add_argument("--only", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--here", choices=WORK, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        time_here(options.here)
        sys.exit()
    heading("Work", "Seconds", "Peak MB", "The other's seconds", "Its peak MB", "Times faster")
    for each in options.only:
        figures = zip(in_turns(each, options.beside), (2, 0, 2, 0, 1), strict=True)
        row(WORK[each][0], *(f"{figure:.{digits}f}" for figure, digits in figures))
        if each == "trees":
            row("The same, by one lme4 fit of the known window", f"{trees_by_lme4(5000):.2f}")
