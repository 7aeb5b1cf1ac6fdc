"""What the simulation benchmarks share: seeded runs on every core, and a Markdown table."""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import fdalag
from fdalag.core.samples import Sparse

TRUE_WINDOWS = {"x1": (0.1, 0.4), "x2": (0.1, 0.4)}
FREE_ENDS = dict.fromkeys(TRUE_WINDOWS, fdalag.search(0, 0.5, step=0.025))


def arguments(description: str | None, parts: Iterable[str], runs: int) -> argparse.Namespace:
    parts = list(parts)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    return parser.parse_args()


def repeat(run: Callable[[int], Any], options: argparse.Namespace, times: float = 1) -> np.ndarray:
    """`run(seed)` for `times` times the runs asked for, stacked."""
    seeds = range(options.first_seed, options.first_seed + round(times * options.runs))
    with ProcessPoolExecutor(options.jobs, initializer=quieten) as pool:
        return np.array(list(pool.map(run, seeds)), float)


def seconds(work: Callable[[], Any], budget: float = 0.0) -> float:
    """The least CPU time of as many runs as start within the budget, and of one at least."""
    times: list[float] = []
    while not times or sum(times) < budget:
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def as_lists(rows: Sparse) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The values and the times of each subject, as `fdalag.from_lists` takes them."""
    return np.split(rows.values, rows.starts[1:]), np.split(rows.times, rows.starts[1:])


def quieten() -> None:
    warnings.simplefilter("ignore", fdalag.FdalagWarning)
    threadpool_limits(1)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
