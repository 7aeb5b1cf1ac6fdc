import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fdalag.dataset import layout
from fdalag.readers import curves, to_frame
from fdalag.readers.writing import write_netcdf


def visits(days, observers, sizes=None, plot="A"):
    sizes = np.arange(len(days)) + 0.5 if sizes is None else sizes
    return pd.DataFrame({"plot": plot, "day": days, "size": sizes, "observer": observers})


def test_text_that_changes_becomes_codes_and_comes_back(tmp_path):
    data = curves(visits([3, 1, 2, 4], ["Zoe", "none", None, "Al"]), missing=[0])
    assert data["observer"].attrs["fdalag_levels"] == "Al\nZoe\nnone"
    assert data["observer"].values.ravel().tolist() == [2, 1, 0]
    write_netcdf(data, tmp_path / "curves.nc")
    for each in (data, tmp_path / "curves.nc"):
        assert to_frame(each, "observer").values.tolist() == [
            ["A", 1, "none"],
            ["A", 3, "Zoe"],
            ["A", 4, "Al"],
        ]


def test_a_categorical_keeps_its_order():
    shade = pd.Categorical(["high", "low", "high"], ["low", "unused", "high"])
    data = curves(visits([1, 2, 3], shade).drop(columns="plot"))
    assert data["observer"].attrs["fdalag_levels"] == "low\nhigh"
    assert data["observer"].values.tolist() == [1, 0, 1]


def test_sources_are_recoded_to_the_union_of_their_levels():
    data = curves(visits([1, 2], ["c", "b"]), visits([3, 4], ["a", "c"]), visits([5, 6], "d"))
    assert data["observer"].attrs["fdalag_levels"] == "a\nb\nc\nd"
    assert "".join(to_frame(data, "observer")["observer"]) == "cbacdd"


@pytest.mark.parametrize("with_subject", [True, False])
@pytest.mark.filterwarnings("ignore:.*repeat")
def test_replicates_stay_in_step(with_subject):
    first = visits([1, 1, 1, 2], ["a", None, "c", "b"], [-9.0, 2.5, 3.5, 4.5])
    second = visits([3, 3], ["b", "a"], [np.nan, 6.5])
    tables = [each if with_subject else each.drop(columns="plot") for each in (second, first)]
    data = curves(*tables, missing=[-9])
    size, observer = (layout.read_curve(data, name) for name in ("size", "observer"))
    assert size.times.tolist() == observer.times.tolist() == [1, 1, 1, 2, 3, 3]
    np.testing.assert_equal(size.values, [np.nan, 2.5, 3.5, 4.5, np.nan, 6.5])
    np.testing.assert_equal(observer.values, [0, np.nan, 2, 1, 1, 0])


@pytest.mark.parametrize("storage", [{}, {"dtype": "S1"}])
def test_text_along_time_in_netcdf_reads_as_in_a_table(storage, tmp_path):
    table = pd.concat([visits([1, 2, 3], ["Zoe", "", "Al"]), visits([1, 2, 3], "Al", plot="B")])
    file = xr.Dataset.from_dataframe(table.set_index(["plot", "day"]).astype({"observer": object}))
    file.to_netcdf(tmp_path / "visits.nc", encoding={"observer": storage})
    expected = to_frame(curves(table), "observer")
    assert expected["observer"].tolist() == ["Zoe", "Al", "Al", "Al", "Al"]
    for source in (file, tmp_path / "visits.nc"):
        pd.testing.assert_frame_equal(to_frame(curves(source), "observer"), expected)
