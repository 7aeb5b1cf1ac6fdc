"""How fast a large CSV is read, and how little memory sites on a large grid take.

    python benchmarks/reading.py [--gigabytes 2]

It writes its files to a temporary folder, and needs Linux for the memory figure.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

import fdalag

SUBJECTS, TIMES = 10_000, 100
ROWS, COLUMNS = 360, 720
TAKE_SITES = """
import sys, time, fdalag
start = time.perf_counter()
data = fdalag.at_sites(*sys.argv[1:4])
seconds = time.perf_counter() - start
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(seconds, int(peak) * 1024 / 1e6, float(data["t"][:, -1].mean()))
"""


def tables(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    subject, step = np.divmod(np.arange(SUBJECTS * TIMES), TIMES)
    values = {name: rng.normal(size=len(step)).round(4) for name in ("x", "y")}
    dense = pd.DataFrame({"subject": subject, "time": step, **values})
    dated = dense.assign(
        subject="W" + dense["subject"].astype(str),
        time=np.datetime64("2001-01-01") + step.astype("timedelta64[D]"),
    )
    minutes = pd.date_range("2001-01-01", periods=len(step), freq="min")
    return {
        "numbers, one grid": dense,
        "text ids and dates": dated,
        "text ids and dates, shuffled": dated.sample(frac=1, random_state=0),
        "times all different": dense.assign(time=(step + rng.random(len(step))).round(6)),
        "a logger's minutes": pd.DataFrame({"time": minutes, **values}),
    }


def fastest(read: Callable[[Path], object], path: Path) -> float:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
    return min(seconds)


def write_grid(path: Path, steps: int, storage: dict) -> None:
    """A half-degree grid whose values are the latitude plus the number of the step."""
    lat = np.linspace(89.75, -89.75, ROWS)
    axes = {"time": np.arange(steps), "lat": lat, "lon": np.arange(COLUMNS) / 2}
    with netCDF4.Dataset(path, "w") as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["time"].units = "days since 2000-01-01"
        field = file.createVariable("t", "f4", tuple(axes), **storage)
        for step in range(steps):
            field[step] = np.broadcast_to(lat[:, None] + step, (ROWS, COLUMNS))


def time_tables(folder: Path, rng: np.random.Generator) -> None:
    print("| A million rows | pandas.read_csv (s) | fdalag.curves (s) | Ratio |\n|---|---|---|---|")
    for name, table in tables(rng).items():
        table.to_csv(path := folder / "table.csv", index=False)
        theirs, ours = fastest(pd.read_csv, path), fastest(fdalag.curves, path)
        print(f"| {name} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.1f} |")


def time_sites(folder: Path, rng: np.random.Generator, gigabytes: float) -> None:
    places = {"lat": rng.uniform(-85, 85, 500), "lon": rng.uniform(-180, 180, 500)}
    pd.DataFrame({"site": range(500), **places}).to_csv(sites := folder / "sites.csv", index=False)
    steps = int(np.ceil(gigabytes * 1e9 / (4 * ROWS * COLUMNS)))
    print(f"\n| 500 sites, {gigabytes:g} GB grid | Method | Seconds | Peak memory (MB) |")
    print("|---|---|---|---|")
    layouts = {"contiguous": {}, "a chunk a time step": {"chunksizes": (1, ROWS, COLUMNS)}}
    for name, storage in layouts.items():
        write_grid(grid := folder / "grid.nc", steps, storage)
        for method in ("nearest", "bilinear"):
            command = [sys.executable, "-c", TAKE_SITES, str(grid), str(sites), method]
            seconds, peak, mean = map(float, subprocess.check_output(command).split())
            np.testing.assert_allclose(mean, places["lat"].mean() + steps - 1, atol=0.03)
            print(f"| {name} | {method} | {seconds:.1f} | {peak:.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=2.0)
    size = parser.parse_args().gigabytes
    with tempfile.TemporaryDirectory() as scratch:
        time_tables(Path(scratch), np.random.default_rng(0))
        time_sites(Path(scratch), np.random.default_rng(1), size)
