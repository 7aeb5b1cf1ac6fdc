"""Whether `fit_map` recovers a simulated field of lags, and its speed beside one mgcv fit a cell.

    python benchmarks/lag_maps.py [--rows 8] [--columns 16] [--workers N] [--draws 199]

Windows start later from west to east, and lengthen from north to south. Rain has no effect in the
last quarter of the columns, and a corner of the grid is sea. mgcv needs R and rpy2.
"""

import argparse
import os
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from harness import heading, row
from scipy.signal import lfilter

import fdalag
from fdalag.dataset.panel import to_panel
from fdalag.dataset.time.clock import Clock
from fdalag.r_bridge.checks import peers, session

PEER_CELLS = 5


@dataclass(frozen=True)
class Setting:
    title: str
    years: int
    longest: int  # lag searched, in days
    step: int
    yearly: bool  # one response a year, on 30 September
    noise: float  # the errors' standard deviation, where the signal's is 1


SETTINGS = [
    Setting("Daily response, 10 years", 10, 40, 2, yearly=False, noise=1.0),
    Setting("Yearly response, 50 years", 50, 200, 10, yearly=True, noise=0.5),
]


def persistent(rng: np.random.Generator, memory: float, shape: tuple[int, ...]) -> np.ndarray:
    """Unit-variance autoregressive series along the last axis."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(shape))


def simulate(setting: Setting, rows: int, columns: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The grid, and the truth. The effect is level across each cell's window."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("1970-01-01", f"{1969 + setting.years}-12-31")
    south, east = np.meshgrid(np.linspace(0, 1, rows), np.linspace(0, 1, columns), indexing="ij")
    start = np.round(setting.longest * (0.05 + 0.4 * east)).astype(int)
    end = start + np.round(setting.longest * (0.2 + 0.2 * south)).astype(int)
    rain = persistent(rng, 0.5, (rows, columns, setting.longest + len(dates)))
    signal, effect = np.zeros(rain.shape), np.zeros((rows, columns))
    for cell in zip(*np.nonzero(east <= 0.75), strict=True):
        weights = np.zeros(end[cell] + 1)
        weights[start[cell] :] = 1
        summed = lfilter(weights, 1, rain[cell])
        signal[cell], effect[cell] = summed / summed.std(), weights.sum() / summed.std()
    growth = signal + setting.noise * persistent(rng, 0.8, rain.shape)
    growth[south + east < 0.3] = np.nan
    space = {"lat": np.linspace(60, 40, rows), "lon": np.linspace(0, 30, columns)}
    grid = xr.Dataset(
        {
            name: ((*space, "time"), values[..., setting.longest :].astype(np.float32))
            for name, values in {"rain": rain, "growth": growth}.items()
        },
        {**space, "time": dates},
    )
    if setting.yearly:
        autumn = grid["growth"].sel(time=(dates.month == 9) & (dates.day == 30))
        grid["growth"] = autumn.rename(time="time_growth")
        grid["time_growth"].attrs["standard_name"] = "time"
    truth = {"start": start, "end": end, "effect": effect}
    return grid, xr.Dataset({name: (tuple(space), each) for name, each in truth.items()}, space)


def timed_map(
    grid: xr.Dataset, setting: Setting, **options: int
) -> tuple[xr.Dataset, float, float]:
    """The maps, cells for each second of CPU in all processes, and cells a second."""
    lags = {"rain": fdalag.search(0, setting.longest, setting.step)}
    cpu, wall = sum(os.times()[:4]), time.perf_counter()
    maps = fdalag.fit_map(grid, "growth", lags, period="year", **options)
    cpu, wall = sum(os.times()[:4]) - cpu, time.perf_counter() - wall
    cells = int((maps["status"] != 2).sum())
    return maps, cells / cpu, cells / wall


def mgcv_rate(grid: xr.Dataset, truth: xr.Dataset) -> str:
    """Cells for each second of CPU inside `bam`, which is given each cell's true window."""
    seconds = []
    for column in range(min(PEER_CELLS, grid.sizes["lon"])):
        place = {"lat": -1, "lon": column}
        data, true = fdalag.curves(grid.isel(place, drop=True)), truth.isel(place)
        window = float(true["start"]), float(true["end"])
        clock = Clock.infer(data, "growth", ["rain"], "year")
        panel = to_panel(data, clock, "growth", {"rain": window[1]})
        rows = panel.response
        rows = rows.where((rows.owners > 0) | (rows.times >= window[1]))
        try:
            answer = peers.bam(rows, panel.predictors, {"rain": window})
        except session.RUnavailableError:
            return "no R"
        seconds.append(answer.cpu_seconds)
    return f"{1 / np.median(seconds):.3g} ({answer.peer})"


def measure(setting: Setting, options: argparse.Namespace) -> dict[str, str]:
    grid, truth = simulate(setting, options.rows, options.columns)
    maps, by_cpu, by_clock = timed_map(grid, setting, workers=options.workers)
    land = (maps["status"] != 2).values
    real, null = land & (truth["effect"] > 0).values, land & (truth["effect"] == 0).values

    def error(name: str, true: xr.DataArray) -> np.ndarray:
        return np.abs(maps[f"rain_{name}"] - true).values[real]

    middle, idle = (truth["start"] + truth["end"]) / 2, maps["rain_warnings"].values & 1 > 0
    relative = error("cumulative_effect", truth["effect"]) / truth["effect"].values[real]
    figures = {
        "Lags searched (days)": f"0 to {setting.longest}, step {setting.step}",
        "Cells with an effect / without / sea": f"{real.sum()} / {null.sum()} / {(~land).sum()}",
        "Cells that failed": str(int((maps["status"] > 2).sum())),
        "Mean error of the start (days)": f"{error('window_start', truth['start']).mean():.1f}",
        "Mean error of the end (days)": f"{error('window_end', truth['end']).mean():.1f}",
        "Mean error of the median lag (days)": f"{error('median_lag', middle).mean():.1f}",
        "Mean error of the cumulative effect": f"{relative.mean():.0%}",
        "`adds_nothing`, with an effect / without": f"{idle[real].sum()} / {idle[null].sum()}",
        "Cells a second of CPU, whole search": f"{by_cpu:.3g}",
        "The same, one mgcv fit of the true window": mgcv_rate(grid, truth),
        f"Cells a second of wall clock, {options.workers} worker(s)": f"{by_clock:.3g}",
    }
    if options.draws:
        maps, by_cpu, _ = timed_map(grid, setting, workers=options.workers, draws=options.draws)
        found = maps["rain_significant"].values > 0
        figures["Significant, with an effect / without"] = (
            f"{found[real].sum()} / {found[null].sum()}"
        )
        figures[f"Cells a second of CPU, with `draws={options.draws}`"] = f"{by_cpu:.3g}"
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=8)
    parser.add_argument("--columns", type=int, default=16)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--draws", type=int, default=199)
    options = parser.parse_args()
    warnings.simplefilter("ignore", fdalag.FdalagWarning)
    columns = [measure(setting, options) for setting in SETTINGS]
    heading("", *(setting.title for setting in SETTINGS))
    for name in columns[0]:
        row(name, *(column[name] for column in columns))


if __name__ == "__main__":
    main()
