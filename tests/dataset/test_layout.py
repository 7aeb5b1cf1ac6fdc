import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from fdalag.dataset.layout import select_subjects
from fdalag.dataset.panel import to_panel
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError
from fdalag.readers import curves, example, from_lists, simulate, to_frame


@pytest.fixture(scope="module")
def data():
    return simulate("rich", 12, seed=3)


def rows_of(data, name, subjects):
    frame = to_frame(data, name).set_index("subject")
    return frame.loc[subjects].reset_index()


def test_reading_again_changes_and_copies_nothing(data):
    again = curves(data)
    xr.testing.assert_identical(again, data)
    assert np.shares_memory(again["x1"].values, data["x1"].values)


def test_simulation_round_trips_with_its_truth(data, tmp_path):
    data.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(curves(tmp_path / "a.nc"), data)
    xr.testing.assert_identical(curves(xr.load_dataset(tmp_path / "a.nc")), data)
    merged = curves(data, pd.DataFrame({"subject": range(12), "soil": ["a", "b"] * 6}))
    xr.testing.assert_identical(merged["true_coef_x1"], data["true_coef_x1"])


def test_the_stored_truth_reproduces_the_noise_free_response(data):
    time, lags = data["time"].values, data["lag"].values
    expected = np.full(12, data["true_intercept"].values[80])
    for name in ("x1", "x2"):
        past = np.array([np.interp(time[80] - lags, time, x) for x in data[f"true_{name}"].values])
        expected += np.trapezoid(past * data[f"true_coef_{name}"].values[:, 80], lags)
    np.testing.assert_allclose(data["true_y"].values[:, 80], expected, atol=2e-3)


@given(st.lists(st.integers(0, 11), min_size=1, unique=True))
def test_xarray_subsets_keep_each_subjects_own_rows(data, chosen):
    expected = rows_of(data, "y", chosen)
    for subset in (data.isel(subject=chosen), select_subjects(data, np.array(chosen))):
        pd.testing.assert_frame_equal(to_frame(subset, "y"), expected)


def test_a_reordering_is_noticed_even_when_all_counts_are_equal():
    data = from_lists(y=([[1.0, 2], [3.0, 4], [5.0, 6]], [[0, 1], [2, 3.5], [4, 9]]))
    assert to_frame(data.isel(subject=[2, 1, 0]), "y")["y"].tolist() == [5, 6, 3, 4, 1, 2]
    assert to_frame(data.isel(y_obs=[5, 4, 0]), "y").values.tolist() == [
        [0, 0, 1],
        [2, 4, 5],
        [2, 9, 6],
    ]
    assert to_frame(data.sel(subject=1), "y")["y"].tolist() == [3, 4]
    renamed = to_frame(data.assign_coords(subject=[1, 2, 3]), "y")
    assert renamed["subject"].tolist() == [1, 1, 2, 2, 3, 3]


def test_subsets_that_cannot_be_mended_say_what_to_do(data):
    with pytest.raises(DataError, match="variables="):
        curves(data[["y"]])
    with pytest.raises(DataError, match="`sel` or `isel`"):
        curves(data.where(data["subject"] < 3))


def test_a_reversed_time_axis_is_sorted_again(data):
    flipped = curves(data.isel(time=slice(None, None, -1)))
    for name in ("x1", "y"):
        pd.testing.assert_frame_equal(to_frame(flipped, name), to_frame(data, name))


@pytest.mark.parametrize("store", ["zarr", "netcdf", "opened"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_chunked_data_stay_lazy(data, tmp_path, store):
    pytest.importorskip("dask")
    if store == "zarr":
        pytest.importorskip("zarr")
        data.chunk(subject=5, y_obs=100).to_zarr(tmp_path / "a.zarr")
        lazy = curves(tmp_path / "a.zarr")
    else:
        data.to_netcdf(path := tmp_path / "a.nc")
        lazy = curves(path, chunks=5) if store == "netcdf" else xr.open_dataset(path, chunks={})
    part = select_subjects(curves(curves(lazy)), slice(4, 9))
    assert part["x1"].chunks
    assert part["y"].chunks
    panel = to_panel(part, Clock.infer(lazy, "y", ["x1"]), "y", {"x1": 0.4})
    np.testing.assert_array_equal(panel.response.values, rows_of(data, "y", range(4, 9))["y"])
    np.testing.assert_array_equal(panel.predictors["x1"].values, data["x1"][4:9])


def test_reordered_chunked_rows_are_put_back_when_they_are_loaded(data):
    pytest.importorskip("dask")
    shuffled = data.chunk(y_obs=100).isel(y_obs=slice(None, None, -1))
    pd.testing.assert_frame_equal(to_frame(shuffled, "y"), to_frame(data, "y"))


def test_lists_may_be_unsorted_empty_repeated_and_missing():
    data = from_lists(y=([[2.0, 1, np.nan], [], [7, 8]], [[0.5, 0.1, 0.3], [], [0.2, 0.2]]))
    assert data["y_count"].values.tolist() == [2, 0, 2]
    assert to_frame(data, "y")["y"].tolist() == [1, 2, 7, 8]


def test_a_matrix_with_one_time_vector_is_dense():
    data = from_lists(x=(np.arange(6.0).reshape(2, 3), [0, 1, 2]))
    assert data["x"].values.tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_lists(y=([[1.0], [1, 2]], [[0], [1]])), "2 values and 1 times for subject 1"),
        (lambda: from_lists(y=([[1.0], [np.inf]], [[0], [3]])), "'y' is infinite for subject '1'"),
        (lambda: from_lists(y=([[1.0]], [[np.nan]])), "missing or infinite time"),
        (lambda: to_frame(example("fulda"), "precipp"), "Did you mean 'precip'"),
        (lambda: example("fuldda"), "Did you mean 'fulda'"),
        (lambda: simulate("rich", 0), "at least 1"),
        (lambda: curves(example("fulda"), tme="time"), "Unknown option 'tme'"),
        (lambda: curves(np.zeros(3)), "from_lists"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(DataError, match=message):
        call()
