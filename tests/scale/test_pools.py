import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scale.made_up import field

import fdalag
from fdalag.maps import fitting as maps
from fdalag.maps import run as map_run
from fdalag.parallel import pools


def test_a_job_that_kills_its_process_loses_no_other():
    def work(job):
        return (job, os.environ["OPENBLAS_NUM_THREADS"]) if job != 2 else os._exit(1)

    with pools.local_pool(2) as pool:
        found = list(pool.run(work, range(7)))
    assert sorted(found) == [(job, None if job == 2 else (job, "1")) for job in range(7)]


def test_without_processes_the_work_is_done_here(monkeypatch):
    def refuse(*arguments, **options):
        raise OSError("no semaphores")

    monkeypatch.setattr("loky.ProcessPoolExecutor", refuse)
    with pytest.warns(fdalag.FdalagWarning, match="one core is used"), pools.local_pool(2) as pool:
        found = list(pool.run(lambda job: os.getpid(), [0]))
    assert found == [(0, os.getpid())]


def test_a_batch_that_kills_workers_costs_only_the_culprit(monkeypatch):
    class Mortal:
        def run(self, work, batches):
            for batch in batches:
                sizes.append(len(batch))
                yield batch, None if 2 in batch.places else work(batch)

    sizes = []
    monkeypatch.setattr(pools, "InProcess", Mortal)
    monkeypatch.setattr(map_run, "_FEWEST_BATCHES", 1)
    data = field(np.full((1, 4), 4), days=400)
    with pytest.warns(fdalag.FdalagWarning, match="1 of 4 cells .* The worker died"):
        found = maps.fit_map(data, "growth", {"rain": (0, 9)}, period="month", workers=1)
    assert sizes == [3, 1, 1, 1]
    assert found["status"].values.tolist() == [[0, 0, 4, 0]]


SCRIPT = """
import sys
sys.modules["dask"] = sys.modules["distributed"] = None
import resource
import fdalag
print("started")
fdalag.fit_map("grid.nc", "growth", {"rain": (0, 9)}, period="month", out="maps.nc", workers=2)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime > 0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the script uses `resource`")
def test_a_script_without_a_main_guard_or_dask_runs_once_on_local_processes(tmp_path):
    data = field([[3, 5, 7]], days=400)
    data.to_netcdf(tmp_path / "grid.nc")
    (tmp_path / "script.py").write_text(SCRIPT)
    run = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert (run.stdout.split(), run.stderr) == (["started", "True"], "")
    expected = fdalag.fit_map(data, "growth", {"rain": (0, 9)}, period="month", workers=1)
    xr.testing.assert_allclose(
        xr.load_dataset(tmp_path / "maps.nc", decode_timedelta=False), expected
    )
