import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scale.made_up import assert_close, assert_same_fit, lagged_mean, stations

import fdalag
from fdalag.dataset.layout import MARK, select_subjects
from fdalag.parallel import blocks

dask_array = pytest.importorskip("dask.array")
pytestmark = [
    pytest.mark.usefixtures("small_blocks"),
    pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning"),
]

FIXED = {"x1": (0.1, 0.4), "x2": (0.1, 0.4)}


@pytest.fixture(scope="module")
def rich():
    return fdalag.curves(fdalag.simulate("correlated", 120, seed=3), variables=["x1", "x2", "y"])


@pytest.fixture(scope="module")
def model(rich):
    return fdalag.fit(rich, "y", FIXED)


def assert_same_predictions(fit, lazy, data, **how):
    found, expected = fit.predict(lazy, level=0.9, **how), fit.predict(data, level=0.9, **how)
    assert all(variable.chunks for variable in found.values())
    xr.testing.assert_allclose(found.compute(), expected, rtol=1e-8, atol=1e-8)
    assert found["upper"].attrs == expected["upper"].attrs
    assert np.isfinite(expected["predicted"]).any()


def test_a_search_on_dense_and_ragged_netcdf_equals_that_in_memory(rich, tmp_path):
    rich.to_netcdf(tmp_path / "rich.nc")
    lazy = fdalag.curves(tmp_path / "rich.nc", chunks=45)
    lags = {"x1": fdalag.search(0, 0.5, step=0.1), "x2": (0.1, 0.4)}
    chunked, whole = fdalag.fit(lazy, "y", lags), fdalag.fit(rich, "y", lags)
    assert_same_fit(chunked, whole)
    assert chunked.window_intervals() == whole.window_intervals()
    found, expected = chunked.test("x2", draws=19), whole.test("x2", draws=19)
    assert_close([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])
    xr.testing.assert_allclose(
        chunked.predict(rich, level=0.9), whole.predict(rich, level=0.9), rtol=1e-8, atol=1e-8
    )
    sampled = whole.fitted.isel(obs=whole.fitted["subject"].values % 3 == 1)
    xr.testing.assert_allclose(chunked.fitted, sampled, rtol=1e-8, atol=1e-8)
    assert "all 120 subjects; `fitted` and plots of rows show 40" in chunked.notes[-1]
    chunked.save(tmp_path / "model.nc")
    assert_close(fdalag.load(tmp_path / "model.nc").coef("x1"), whole.coef("x1"))


@pytest.mark.filterwarnings("ignore:.*Zarr format 3")
def test_periods_covariates_groups_and_anomalies_from_zarr(tmp_path):
    pytest.importorskip("zarr")
    data = stations()
    data.chunk(subject=3).assign(soil=data["soil"]).to_zarr(tmp_path / "stations.zarr")
    lazy = fdalag.curves(tmp_path / "stations.zarr")
    how = {"period": "quarter", "covariates": ["height", "soil"], "groups": "region"}
    how.update(anomalies=["rain", "flow"], detrend="flow")
    chunked, whole = (fdalag.fit(each, "flow", {"rain": (0, 9)}, **how) for each in (lazy, data))
    assert_same_fit(chunked, whole)
    assert whole.stored.rows_incomplete == data["flow"][8].count() > 0
    assert_same_predictions(chunked, lazy, data)
    assert_same_predictions(chunked, lazy, data, times=["2004-05-01", "2003-09-09"])


def test_monthly_records_that_cover_different_years_in_each_block(monkeypatch):
    monkeypatch.setattr(blocks, "FEWEST_VALUES", 100)
    rng = np.random.default_rng(0)
    x = rng.standard_normal((9, 96))
    y = lagged_mean(x, 1, 3) + 0.3 * rng.standard_normal(x.shape)
    y[:3, :50] = y[3:6, 20:] = np.nan  # the second block has no leap year, so one grid of days
    curves = {"x": (("subject", "time"), x), "y": (("subject", "time"), y)}
    data = fdalag.curves(xr.Dataset(curves, {"time": xr.date_range("1990", periods=96, freq="MS")}))
    how = {"lags": {"x": (0, 120)}, "period": "year", "time_varying": False}
    assert_same_fit(*(fdalag.fit(each, "y", **how) for each in (data.chunk(subject=3), data)))


def test_empty_cells_of_a_grid_do_not_change_the_answer():
    storm = fdalag.example("storm1996").isel(lat=slice(10), lon=slice(14))
    lazy, whole = fdalag.curves(storm, chunks=28), fdalag.curves(storm)
    assert lazy.sizes["subject"] > whole.sizes["subject"]
    assert_same_fit(*(fdalag.fit(each, "t_anom", {"v_anom": (0, 1)}) for each in (lazy, whole)))


def test_one_value_a_subject():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((150, 60))
    y = lagged_mean(x, 10, 20)[:, -1] + 0.1 * rng.standard_normal(150)
    y[:60:2] = np.nan
    data = fdalag.curves(
        xr.Dataset({"x": (("subject", "time"), x), "y": ("subject", y)}, {"time": np.arange(60.0)})
    )
    lazy, lags = data.chunk(subject=40), {"x": fdalag.search(0, 30, step=5)}
    chunked = fdalag.fit(lazy, "y", lags)
    assert_same_fit(chunked, fdalag.fit(data, "y", lags))
    assert_same_predictions(chunked, lazy, data)
    assert_same_predictions(chunked, lazy.drop_vars("y"), data.drop_vars("y"))


def test_the_span_covers_rows_outside_the_pilot_and_blocks_may_lack_rows():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((120, 50))
    y = lagged_mean(x, 2, 6) + rng.standard_normal(x.shape)
    y[np.arange(120) != 99, 45:] = y[:30] = np.nan  # subject 99 is not in the pilot
    x[np.arange(120) != 99, :10] = np.nan
    y[30:60, 12:] = np.nan  # rows, but none with history
    curves = {"x": (("subject", "time"), x), "y": (("subject", "time"), y)}
    data = fdalag.curves(xr.Dataset(curves, {"time": np.arange(50.0)}))
    chunked = fdalag.fit(data.chunk(subject=30), "y", {"x": (0, 8)})
    assert chunked.stored.span == (8, 49)
    assert (chunked.n_subjects, chunked.n_rows) == (60, 59 * 27 + 42)
    assert_same_fit(chunked, fdalag.fit(data, "y", {"x": (0, 8)}))
    assert_same_predictions(chunked, data.chunk(subject=30), data)


def test_predict_reads_nothing_but_the_response_until_it_is_computed(rich, model):
    read = []

    def watched(name):
        def note(values):
            read.append(name)
            return values

        values = lazy[name].data
        return lazy[name].copy(data=values.map_blocks(note, meta=values._meta))

    lazy = fdalag.curves(rich).chunk(subject=30, x2_obs=1000, y_obs=1000)
    lazy = lazy.assign({name: watched(name) for name in ("x1", "x2", "y")})
    at_times = model.predict(lazy, times=[0.9, 0.5])
    assert not read
    at_times["predicted"][:5].compute()
    assert read.count("x1") == 1
    read.clear()
    model.predict(lazy)
    assert set(read) == {"y"}
    assert_same_predictions(model, lazy, rich)
    assert_same_predictions(model, lazy, rich, times=[0.9, 0.5, 0.1])


def test_lazy_predictions_report_mistakes_at_once_and_warn_when_computed(rich, model):
    lazy = rich.chunk(subject=60)
    with pytest.raises(fdalag.FdalagError, match="dates"):
        model.predict(lazy, times=["2001-01-01"])
    with pytest.raises(fdalag.FdalagError, match="No variable 'x1'"):
        model.predict(lazy.drop_vars("x1"))
    early = model.predict(lazy, times=0.1)
    with pytest.warns(fdalag.FdalagWarning, match=r"Subjects '\d+' to '\d+': Every prediction"):
        assert early["predicted"].isnull().all()


def test_a_bad_value_in_one_block_is_named(rich):
    broken = rich.copy(deep=True)
    broken["x1"][100, 7] = np.inf
    with pytest.raises(fdalag.FdalagError, match="'x1' is infinite for subject '100'"):
        fdalag.fit(broken.chunk(subject=30), "y", FIXED)


def test_options_that_need_memory_load_small_data_and_refuse_large(rich, monkeypatch):
    few, how = select_subjects(rich, slice(24)), {"nested": True, "folds": 2}
    chunked = fdalag.fit(few.chunk(subject=10), "y", {"x1": (0.1, 0.4)}, **how)
    assert_close(chunked.cv_r2, fdalag.fit(few, "y", {"x1": (0.1, 0.4)}, **how).cv_r2)
    monkeypatch.setattr("fdalag.model.preparation.sources._LOADABLE_VALUES", 1000)
    with pytest.raises(fdalag.FdalagError, match="method='liu2019' needs all the data in"):
        fdalag.fit(few.chunk(subject=10), "y", FIXED, method="liu2019")


def test_memory_does_not_grow_with_the_data(monkeypatch):
    monkeypatch.setattr(blocks, "PART_VALUES", 80_000)
    monkeypatch.setattr("fdalag.dataset.records._VALUES_ASKED", 80_000)
    monkeypatch.setattr(
        "fdalag.model.preparation.chunked.pilot_records", lambda census: np.arange(20)
    )
    monkeypatch.setattr("fdalag.parallel.resources._MOST_THREADS", 1)
    x = dask_array.random.default_rng(0).random((1500, 1500), chunks=(100, -1))
    y = x[:, -20:-10].sum(axis=1, keepdims=True)
    curves = {"x": (("subject", "time"), x), "y": (("subject", "time_y"), y)}
    data = xr.Dataset(curves, {"time": np.arange(1500.0), "time_y": [1499.0]}, {MARK: 1})

    def peak(subjects):
        tracemalloc.start()
        try:
            fit = fdalag.fit(data.isel(subject=slice(subjects)), "y", {"x": (5, 25)})
            assert fit.n_subjects == subjects
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    fdalag.fit(data.isel(subject=slice(40)), "y", {"x": (5, 25)})  # imports take memory too
    assert peak(1500) - peak(300) < x.nbytes / 8


@given(st.integers(5, 130), st.integers(300, 6000), st.sampled_from([2500, 8000, 10**6]))
def test_blocks_and_their_parts_hold_each_subject_once_and_are_bounded(rich, subjects, rows, most):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "MOST_VALUES", most)
        lazy = rich.chunk(subject=subjects, x2_obs=rows, y_obs=rows)
        cut = blocks.cut_blocks(blocks.only(lazy, ["x1", "x2"]), None, 1)
    assert [n for b in cut for part in b.parts for n in b.labels[part]] == list(range(120))
    assert max(b.data["x1"].size + 2 * b.data["x2"].size for b in cut) <= most + 201
