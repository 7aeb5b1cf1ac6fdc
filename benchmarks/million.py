"""A million subjects from disk: time and peak memory on a local cluster of two workers.

    python benchmarks/million.py [--subjects 1000000] [--workers 2] [--folder DIR]

It writes about 1.7 GB for a million subjects to a temporary folder, and needs Linux for the memory
figures.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
import distributed
import netCDF4
import numpy as np
from harness import FREE_ENDS, heading, row

import fdalag

SUBJECTS_A_CHUNK = 10_000
NAMES = ["x1", "x2", "y"]
# Dask's default makes workers hand back every freed array at once, and fetch its pages again.
MALLOC_SETTING = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"


def write_subjects(path: Path, subjects: int) -> None:
    """The design `rich` in single precision, simulated and appended a chunk at a time."""
    for start in range(0, subjects, SUBJECTS_A_CHUNK):
        data = fdalag.simulate("rich", min(SUBJECTS_A_CHUNK, subjects - start), seed=start)
        data = data[NAMES].astype(np.float32)
        growing = [dim for dim in data.sizes if dim != "time"]
        if start == 0:
            encoding = {name: {"chunksizes": each.shape} for name, each in data.variables.items()}
            data.to_netcdf(path, unlimited_dims=growing, encoding=encoding)
            continue
        with netCDF4.Dataset(path, "a") as file:
            ends = {dim: len(file.dimensions[dim]) for dim in growing}
            for name, variable in data.drop_vars("time").variables.items():
                numbering = name in ("subject", "subject_number", "x2_owner", "y_owner")
                end = ends[variable.dims[0]]
                file[name][end : end + len(variable)] = variable.values + start * numbering


def usage() -> tuple[float, float]:
    """This process's seconds of CPU, and its peak of memory in MB."""
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return time.process_time(), int(kilobytes) * 1024 / 1e6


@contextmanager
def measured(title: str, client: distributed.Client) -> Iterator[None]:
    def everyone() -> np.ndarray:
        return np.array([usage(), *client.run(usage).values()])

    before, started = everyone(), time.perf_counter()
    yield
    seconds, after = time.perf_counter() - started, everyone()
    cpu, peaks = after[:, 0] - before[:, 0], after[:, 1]
    figures = seconds, cpu[1:].sum(), cpu[0], peaks[1:].max(), peaks[0]
    row(title, *(f"{figure:,.0f}" for figure in figures))


def run(path: Path, client: distributed.Client) -> None:
    columns = "Workers' CPU (s)", "Client's CPU (s)", "Peak of a worker (MB)", "Of the client (MB)"
    heading("Work", "Wall clock (s)", *columns)
    with measured("`fit`, four free ends", client):
        data = fdalag.curves(path, chunks=SUBJECTS_A_CHUNK)
        fit = fdalag.fit(data, "y", FREE_ENDS)
    with measured("`predict`, every row", client):
        predicted = int(fit.predict(data)["predicted"].count())
    print(
        f"\n{fit.n_subjects:,} subjects in {path.stat().st_size / 1e9:.2f} GB; {fit.n_rows:,} rows "
        f"fitted and {predicted:,} predicted. Windows {fit.windows}; cv_r2 {fit.cv_r2:.4f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=1_000_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", help="where to make the temporary folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        path = Path(folder) / "subjects.nc"
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # spares the client's peak
            pool.apply(write_subjects, (path, options.subjects))
        with (
            dask.config.set({MALLOC_SETTING: None}),
            distributed.LocalCluster(
                n_workers=options.workers,
                threads_per_worker=1,
                memory_limit="2GB",
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            run(path, client)


if __name__ == "__main__":
    main()
