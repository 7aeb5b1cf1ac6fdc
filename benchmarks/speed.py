"""fdalag beside whichever of mgcv, refund and fdapace are installed, on the same data and threads.

Run: python benchmarks/speed.py [--threads 1] [--sizes 100 1000 10000] [--only peers ...]
Each timing has a process of its own, so that its peak memory is its own too.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from harness import FREE_ENDS, TRUE_WINDOWS, as_lists, heading, row
from paper import THREE_CANDIDATES

import fdalag
from fdalag.core import simulation
from fdalag.core.recovery.choice import fit_recovery
from fdalag.core.samples import Sparse
from fdalag.r_bridge.checks import peers, session

BANDWIDTH = 0.05


class Timing(NamedTuple):
    seconds: float
    megabytes: float  # the process's peak, input included
    error: float = np.nan  # of the fitted values, against the noise-free response


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def median_time(work: Callable[[], Any], repeats: int) -> float:
    warnings.simplefilter("ignore", fdalag.FdalagWarning)
    return float(np.median(timeit.repeat(work, number=1, repeat=repeats)))


def our_fit(n: int, lags: Any, design: str = "rich", method: str = "spline") -> Timing:
    data, repeats = fdalag.simulate(design, n), 7 if n <= 100 else 3
    seconds = median_time(lambda: fdalag.fit(data, "y", lags, method=method), repeats)
    memory, fitted = peak(), fdalag.fit(data, "y", lags, method=method).fitted["predicted"]
    errors = fitted - data["true_y"].sel(subject=fitted.subject, time=fitted.time)
    return Timing(seconds, memory, float(np.sqrt((errors**2).mean())))


def their_fit(n: int, peer: str, discrete: bool) -> Timing:
    """The peers are handed `x2` already recovered, and the true windows."""
    drawn = simulation.simulate_design("rich", n, 0)
    y = drawn.y.where(drawn.y.times >= 0.4)
    x2 = fit_recovery("x2", drawn.x2.take(slice(1000))).curves(drawn.x2)
    arguments = y, {"x1": drawn.x1, "x2": x2}, TRUE_WINDOWS
    answers = [
        getattr(peers, peer)(*arguments, discrete=discrete) for _ in range(3 if n <= 100 else 1)
    ]
    true = drawn.truth["y"][y.owners, np.searchsorted(simulation.TIMES, y.times)]
    error = np.sqrt(np.mean((answers[0].values["predicted"] - true) ** 2))
    return Timing(float(np.median([answer.seconds for answer in answers])), peak(), error)


def sparse_curves(n: int, continuous: bool) -> Sparse:
    x2 = simulation.simulate_design("rich", n, 0).x2
    shifts = np.random.default_rng(0).uniform(-0.005, 0.005, len(x2.times))
    return replace(x2, times=x2.times + continuous * shifts)


def our_fpca(n: int, continuous: bool) -> float:
    data = fdalag.from_lists(x2=as_lists(sparse_curves(n, continuous)))
    bandwidths = {"mean_bandwidth": BANDWIDTH, "covariance_bandwidth": BANDWIDTH}
    return median_time(lambda: fdalag.fpca(data, "x2", **bandwidths).scores, 5)


def their_fpca(n: int, continuous: bool, peer: str) -> float:
    bandwidths = (BANDWIDTH, BANDWIDTH) if peer == "fdapace_fpca" else ()
    return getattr(peers, peer)(sparse_curves(n, continuous), *bandwidths).seconds


def installed(package: str) -> str | None:
    try:
        return session.package_version(package)
    except fdalag.FdalagError:
        return None


def beside_peers(options: argparse.Namespace) -> None:
    versions = {package: isolated(installed, package) for package in ("mgcv", "refund")}
    present = {f: p for f, p in (("bam", "mgcv"), ("pffr", "refund")) if versions[p]}
    print("\nPeers:", versions)
    heading("n", "Work", "Seconds", "Times faster than the quicker peer", "Peak MB", "Error")
    for n in options.sizes:
        theirs = {
            f"{p} `{f}`{', discrete' * discrete}, known windows": isolated(
                their_fit, n, f, discrete
            )
            for f, p in present.items()
            for discrete in (False, True)
        }
        ours = {"Known windows": (TRUE_WINDOWS,), "Whole search": (FREE_ENDS,)}
        if n == 100:
            ours["`liu2019`, the paper's experiment"] = THREE_CANDIDATES, "liu2019", "liu2019"
        quickest = min((timing.seconds for timing in theirs.values()), default=np.nan)
        for title, (seconds, memory, error) in {
            **theirs,
            **{title: isolated(our_fit, n, *arguments) for title, arguments in ours.items()},
        }.items():
            ratio = f"{quickest / seconds:.1f}" if title in ours else ""
            row(f"{n:,}", title, f"{seconds:.3g}", ratio, f"{memory:.0f}", f"{error:.4f}")


def fpca(options: argparse.Namespace) -> None:
    heading("n", "Times", "fdalag, seconds", "fdapace `FPCA`", "refund `fpca.sc`")
    present = {package: isolated(installed, package) for package in ("fdapace", "refund")}
    # fdapace smooths every pair of continuous times, which takes it most of a minute at n = 100.
    for n, continuous in [*((n, False) for n in options.sizes if n >= 1000), (100, True)]:
        ours, cells = isolated(our_fpca, n, continuous), []
        for peer, package in ("fdapace_fpca", "fdapace"), ("fpca_sc", "refund"):
            wanted = present[package] and not (continuous and package == "refund")
            theirs = isolated(their_fpca, n, continuous, peer) if wanted else None
            cells.append(f"{theirs:.3g} ({theirs / ours:.0f}x)" if theirs else "")
        row(f"{n:,}", "continuous" if continuous else "on a grid", f"{ours:.3g}", *cells)


def test_cost() -> tuple[float, float]:
    data = fdalag.simulate("rich", 100)
    search = median_time(lambda: fdalag.fit(data, "y", FREE_ENDS), 5)
    fit = fdalag.fit(data, "y", FREE_ENDS)
    return search, median_time(lambda: fit.test("x1", draws=199), 3)


def long_record(days: int) -> float:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, days))
    y = np.array([np.convolve(each, np.ones(10))[:days] for each in x]) + rng.normal(size=x.shape)
    coords = {"subject": np.arange(30), "time": np.arange(days, dtype=float)}
    data = xr.Dataset({"x": (tuple(coords), x), "y": (tuple(coords), y)}, coords)
    return median_time(lambda: fdalag.fit(data, "y", {"x": fdalag.search(0, 30)}), 1)


def many_subjects(n: int) -> tuple[float, float]:
    """Seconds, and the peak of what the fit allocates beyond its input."""
    data = fdalag.simulate("rich", n)
    fdalag.fit(data.isel(subject=slice(50)), "y", TRUE_WINDOWS)
    seconds = median_time(lambda: fdalag.fit(data, "y", FREE_ENDS), 1)
    tracemalloc.start()
    fdalag.fit(data, "y", FREE_ENDS)
    return seconds, tracemalloc.get_traced_memory()[1] / 2**20


def import_time(module: str) -> float:
    """With bytecode cached, as after `pip install`."""
    environment, started = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}, time.perf_counter()
    subprocess.run([sys.executable, "-c", f"import {module}"], check=True, env=environment)
    return time.perf_counter() - started


def scaling(options: argparse.Namespace) -> None:
    heading("Measure", "Result")
    search, test = isolated(test_cost)
    row("`test(draws=199)` at n = 100", f"{test:.2f} s, {test / search:.1f} times the search")
    (few, _), (many, memory) = (isolated(many_subjects, n) for n in (10_000, 100_000))
    row("Search, 10,000 to 100,000 subjects", f"{few:.1f} to {many:.1f} s, {many / few:.1f} times")
    row("Memory beyond the input, 100,000 subjects", f"{memory:.0f} MB")
    short, long = (isolated(long_record, days) for days in (1000, 10_000))
    row(
        "Search, records of 1,000 to 10,000 days",
        f"{short:.1f} to {long:.1f} s, {long / short:.1f} times",
    )
    ours, theirs = (min(import_time(module) for _ in range(5)) for module in ("fdalag", "xarray"))
    row("`import fdalag`", f"{ours:.2f} s, against {theirs:.2f} s for `import xarray`")


if __name__ == "__main__":
    parts = {"peers": beside_peers, "fpca": fpca, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--sizes", nargs="+", type=int, default=[100, 1000, 10_000])
    parser.add_argument("--threads", default="1")
    chosen = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS=chosen.threads, OPENBLAS_NUM_THREADS=chosen.threads)
    for part in chosen.only:
        parts[part](chosen)
