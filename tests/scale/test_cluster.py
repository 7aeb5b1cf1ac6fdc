"""A real cluster of two worker processes, on the loopback address."""

import os
import time
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from field_designs import as_table, as_weather
from scale.made_up import assert_close, assert_same_fit, field, lagged_mean

import fdalag
from fdalag.dataset.layout import chunk_subjects
from fdalag.errors import warn
from fdalag.maps import run as map_run
from fdalag.parallel import blocks, cluster
from fdalag.parallel.pools import OnCluster

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning")

LAGS = {"x1": fdalag.search(0, 0.5, step=0.1), "x2": (0.1, 0.4)}


@pytest.fixture(scope="module")
def client():
    """Not the default client, so that it serves only the tests that name it."""
    with (
        # Else a worker that dies twice can be taken for lost, and is not started again.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def worker_ids(client):
    client.wait_for_workers(2, timeout=60)
    return set(client.run(os.getpid).values())


def dying_once(variable, reads):
    """The variable, whose second block kills the worker that reads it for the third time."""
    caller = os.getpid()

    def read(values, block_id=None):
        if block_id[0] == 1 and os.getpid() != caller:
            with reads.open("a") as file:
                file.write(".")
            if reads.stat().st_size == 3:  # the pass of the window search
                os._exit(1)
        return values

    return variable.copy(data=variable.data.map_blocks(read, meta=variable.data._meta))


@pytest.mark.usefixtures("small_blocks")
def test_a_fit_at_an_address_survives_the_death_of_a_worker(client, tmp_path):
    data = fdalag.curves(fdalag.simulate("rich", 90, seed=2), variables=["x1", "x2", "y"])
    data.to_netcdf(tmp_path / "rich.nc")
    lazy, before = fdalag.curves(tmp_path / "rich.nc", chunks=30), worker_ids(client)
    lazy["x1"] = dying_once(lazy["x1"], reads := tmp_path / "reads")
    chunked = fdalag.fit(lazy, "y", LAGS, scheduler=client.scheduler.address)
    whole = fdalag.fit(data, "y", LAGS)
    assert reads.stat().st_size > 4
    assert len(before - worker_ids(client)) == 1
    assert_same_fit(chunked, whole)

    predictions = whole.predict(lazy, times=[0.1, 0.8])
    found = client.compute(predictions).result()
    assert_close(found["predicted"], whole.predict(data, times=[0.1, 0.8])["predicted"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        client.compute(whole.predict(lazy, times=0.1)).result()
        deadline = time.monotonic() + 20
        while not caught and time.monotonic() < deadline:
            time.sleep(0.02)
    assert caught[0].category is fdalag.FdalagWarning
    assert "Every prediction is NaN" in str(caught[0].message)


@pytest.mark.usefixtures("small_blocks")
def test_counts_with_bends_groups_and_random_levels_survive_the_death_of_a_worker(client, tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2000", "2005-12-31")
    x, z = rng.normal(size=(2, 24, len(days)))
    linear = 1.5 + 0.5 * lagged_mean(x**2, 2, 5) + 0.5 * lagged_mean(z, 0, 3)
    counts = rng.negative_binomial(9, 9 / (9 + np.exp(np.nan_to_num(linear[:, 30::20]))))
    table = as_table(days[30::20], counts, kind=np.tile(["ash", "oak"], 12))
    table["who"] = rng.choice(list("pqrstu"), len(table))
    data = fdalag.curves(table, as_weather(days, x=x, z=z))
    lags = {"x": fdalag.search(0, 8, nonlinear=True), "z": fdalag.window(0, 3, by="kind")}
    how = {"period": "year", "family": "negative_binomial", "random": "who", "trend": True}
    lazy, before = chunk_subjects(data, ("subject",), 12), worker_ids(client)
    lazy["x"] = dying_once(lazy["x"], tmp_path / "reads")
    chunked = fdalag.fit(lazy, "y", lags, scheduler=client, **how)
    assert not chunked.stored.data.complete
    assert len(before - worker_ids(client)) == 1
    assert_same_fit(chunked, fdalag.fit(data, "y", lags, **how))


def test_the_active_client_is_used_with_one_blas_thread_and_its_warnings_arrive(client):
    def work(data):
        from threadpoolctl import threadpool_info

        warn("said on a worker")
        blas = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
        return os.getpid(), max(blas)

    def allow_threads():
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_limits

        threadpool_limits(2)

    client.run(allow_threads)
    data = fdalag.simulate("rich", 4, seed=1).chunk(subject=2)
    (block,) = blocks.cut_blocks(blocks.only(data, ["x1"]), None, 1)
    with (
        distributed.Client(client.scheduler.address),
        pytest.warns(fdalag.FdalagWarning, match="said on a worker"),
    ):
        ((process, threads),) = blocks.Runner(None, 1).run([(work, block)])
    assert process in worker_ids(client)
    assert threads == 1


@pytest.mark.usefixtures("small_blocks")
def test_a_fit_can_be_tested_after_its_client_has_closed(client):
    data, lags = fdalag.simulate("rich", 45, seed=2), {"x1": (0.1, 0.4)}
    with distributed.Client(client.scheduler.address, set_as_default=False) as own:
        fit = fdalag.fit(data, "y", lags, time_varying=False, scheduler=own)
    expected = fdalag.fit(data, "y", lags, time_varying=False).test("x1", 9)
    assert_close(fit.test("x1", 9).statistic, expected.statistic)
    with pytest.raises(fdalag.FdalagError, match="is closed"):
        fdalag.fit(data, "y", lags, scheduler=own)


def test_a_map_survives_the_death_of_a_worker(client, monkeypatch, tmp_path):
    data, how = field([[3, 5, 7], [9, 4, 8]], days=400), {"period": "month", "time_varying": False}
    expected = fdalag.fit_map(data, "growth", {"rain": (0, 12)}, workers=1, **how)
    before, died = worker_ids(client), tmp_path / "died"

    def fit_batch(model, batch):
        if batch.places[0] == 3 and not died.exists():
            died.touch()
            os._exit(1)
        return model.each(batch.cells)

    monkeypatch.setattr(map_run, "_fit_batch", fit_batch)
    maps = fdalag.fit_map(data, "growth", {"rain": (0, 12)}, scheduler=client, **how)
    assert len(before - worker_ids(client)) == 1
    xr.testing.assert_allclose(maps, expected, rtol=1e-8)


def test_workers_with_other_code_give_an_error_and_live(client, monkeypatch):
    class Unknown:
        def __reduce__(self):
            return getattr, (int, "lost_in_an_upgrade")

    with pytest.raises(AttributeError, match="lost_in_an_upgrade"):
        list(OnCluster(client).run(print, [Unknown()]))
    caller = os.getpid()
    monkeypatch.setattr(cluster, "version", lambda name: "2" if os.getpid() == caller else "1")
    with pytest.raises(fdalag.FdalagError, match=r"has fdalag 1\. Install fdalag 2"):
        fdalag.fit_map(
            field([[3, 4]]), "growth", {"rain": (0, 9)}, period="month", scheduler=client
        )


def test_a_job_that_kills_every_worker_is_given_up_alone(client):
    scheduler = client.cluster.scheduler
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scheduler, "allowed_failures", 0)  # each death costs a second
        found = dict(OnCluster(client).run(lambda job: job * 2 if job else os._exit(1), [0]))
    assert found == {0: None}
