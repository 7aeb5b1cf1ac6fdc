import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fdalag.dataset.layout import read_curve
from fdalag.dataset.records import gap_note
from fdalag.dataset.time.alignment import Alignment, Rows
from fdalag.dataset.time.calendars import calendar_of, from_ticks, to_ticks
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.time.coverage import Coverage
from fdalag.errors import DataError, FdalagWarning
from fdalag.readers import curves
from fdalag.readers.inspection import describe
from fdalag.readers.sources import read_alike, reading_options

pytestmark = pytest.mark.filterwarnings("error::fdalag.errors.FdalagWarning")


def table(name, start, freq, n=30):
    return pd.DataFrame({"date": pd.date_range(start, periods=n, freq=freq), name: np.arange(n)})


def first_interval(data, name="x"):
    curve = read_curve(data, name)
    ticks, calendar = to_ticks(curve.times), calendar_of(curve.times)
    edges = Coverage.of(curve.attrs, ticks, calendar).bounds(ticks[:1], calendar)
    return tuple(str(from_ticks(edge, calendar)[0])[:13].removesuffix("T00") for edge in edges)


@pytest.mark.parametrize("share", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("start", "freq"),
    [
        ("2001-01-01", "D"),
        ("2001-01-01T09", "D"),
        ("2001-01-01", "3h"),
        ("2001-01-03", "7D"),
        ("2001-02-01", "MS"),
        ("2001-12-01", "QS-DEC"),
        ("2001-10-01", "YS-OCT"),
        ("2004-01-01", "YS"),
    ],
)
def test_bounds_survive_merging_and_curve_files(start, freq, share, tmp_path):
    edges = pd.date_range(start, periods=9, freq=freq)
    stamps = ("time", edges[:-1] + share * (edges[1:] - edges[:-1]), {"bounds": "b"})
    bounds = (("time", "nv"), np.c_[edges[:-1], edges[1:]])
    file = xr.Dataset({"x": ("time", np.arange(8.0)), "b": bounds}, {"time": stamps})
    pieces = file.isel(time=slice(4)), file.isel(time=slice(4, 8))
    curves(*pieces, table("y", "2001", "D")).to_netcdf(tmp_path / "c.nc")
    expected = tuple(str(edge)[:13].removesuffix("T00") for edge in edges[:2].to_numpy())
    assert first_interval(curves(tmp_path / "c.nc")) == expected


@pytest.mark.parametrize(
    ("start", "freq", "stamped", "expected"),
    [
        ("2001-01-06", "7D", None, ("2001-01-06", "2001-01-07")),
        ("2001-01-06", "7D", "start", ("2001-01-06", "2001-01-13")),
        ("2001-01-06", "7D", "end", ("2000-12-31", "2001-01-07")),
        ("2001-01-02", "D", "end", ("2001-01-01", "2001-01-02")),
        ("2001-01-02 09:00", "D", "end", ("2001-01-01T09", "2001-01-02T09")),
        ("2001-01-02", "h", "end", ("2001-01-01T23", "2001-01-02")),
        ("2001-02-01", "MS", "end", ("2001-01-01", "2001-02-01")),
        ("2001-03-31", "QE", "end", ("2001-01-01", "2001-04-01")),
        ("2001-09-30", "YE-SEP", "end", ("2000-10-01", "2001-10-01")),
        ("2001-09-30", "YE-SEP", None, ("2001-09-30", "2001-10-01")),
    ],
)
def test_stamped_works_at_any_step(start, freq, stamped, expected):
    assert first_interval(curves(table("x", start, freq), stamped=stamped)) == expected


@pytest.mark.parametrize(
    "columns",
    [
        {"date": ["2001-03", "2001-04", "2001-05"]},
        {"date": ["Mar 2001", "Apr 2001", "May 2001"]},
        {"date": [200103, 200104, 200105]},
        {"date": pd.period_range("2001-03", periods=3, freq="M")},
        {"year": 2001, "month": [3, 4, 5]},
    ],
)
def test_a_stamp_without_a_day_covers_its_month(columns):
    data = curves(pd.DataFrame({**columns, "x": [1.0, 5, 2]}))
    assert first_interval(data) == ("2001-03-01", "2001-04-01")


def test_cell_methods_without_bounds():
    def read(method):
        months = pd.date_range("2001-01-01", periods=5, freq="MS")
        values = ("time", np.arange(5.0), {"cell_methods": f"area: time: {method}"})
        return first_interval(curves(xr.Dataset({"x": values}, {"time": months})))

    assert read("mean") == ("2001-01-01", "2001-02-01")
    assert read("point") == ("2001-01-01", "2001-01-01")


def test_stamped_leaves_finer_and_yearly_variables_alone_now_and_later():
    weather, rings = table("rain", "2001-01-01", "D"), table("width", "2001-09-30", "YE-SEP")
    data = curves(table("x", "2001-01-06", "7D"), weather, rings, stamped="end")
    assert first_interval(data) == ("2000-12-31", "2001-01-07")
    assert first_interval(data, "width") == ("2001-09-30", "2001-10-01")
    for each in (data, read_alike(weather, reading_options(data))):
        assert first_interval(each, "rain") == ("2001-01-01", "2001-01-02")
    assert first_interval(curves(data, stamped={"rain": "end"}), "rain")[0] == "2000-12-31"
    with pytest.raises(DataError, match="stamped= names 'snow'"):
        curves(weather, stamped={"snow": "end"})
    with pytest.warns(FdalagWarning, match="stamped='end' had no effect"):
        curves(weather.iloc[[0, 1, 4, 9, 20]], stamped="end")


def test_inspect_says_what_was_assumed():
    months = table("x", "2001-01-01", "MS")
    assert "its month as a predictor, its day as a response (assumed" in describe(months)
    assert "covers  its month\n" in describe(months, stamped="start")


def test_filled_and_unfilled_gaps_are_counted():
    rain = table("x", "2001-01-01", "D", 400)
    assert gap_note(curves(rain), "x", 8, "days") is None
    holed = curves(rain.drop([5, 20, 21, *range(100, 140)]))
    assert gap_note(holed, "x", 8, "days") == (
        "3 missing value(s) of 'x', at most 2 in a row, were filled by kriging. "
        "1 gap(s) in 'x' of up to 40 days were too long to fill."
    )


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Sydney", "America/Denver"])
@pytest.mark.parametrize("freq", ["D", "MS"])
@pytest.mark.parametrize("as_dataset", [False, True])
def test_local_midnights_line_up_with_plain_dates(zone, freq, as_dataset):
    plain, x = table("y", "2001-03-01", freq, 60), table("x", "2001-03-01", freq, 60)
    x["date"] = x["date"].dt.tz_localize(zone)
    if as_dataset:
        x = xr.Dataset(
            {"x": ("time", x["x"].to_numpy())}, {"time": pd.DatetimeIndex(x["date"], name="time")}
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = curves(plain, x)
    clock = Clock.infer(data, "y", ["x"])
    rows = Rows(to_ticks(read_curve(data, "y").times), clock.calendar)
    placed = Alignment.infer(data, clock, "y", ["x"]).place(
        "x", read_curve(data, "x"), clock, rows, 0
    )
    np.testing.assert_array_equal(placed.positions, placed.record.times)
