import subprocess
import sys

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fdalag.errors import DataError, FdalagWarning
from fdalag.readers import curves, example, to_frame
from fdalag.readers.writing import write_netcdf

pytestmark = pytest.mark.filterwarnings("error::fdalag.errors.FdalagWarning")
DAYS = {"units": "days since 2000-01-01"}


def series(write, times, file="a.nc", **attrs):
    return write(file, time=("time", times, attrs), x=("time", np.arange(len(times)) * 1.0, {}))


def stamps(data):
    return [str(time)[:16].replace("T", " ") for time in data["time"].values]


@pytest.mark.parametrize("options", [{}, {"chunks": 1}])
def test_the_four_layouts_read_alike(write, options):
    if options:
        pytest.importorskip("dask")
    ids = {"name": ("station", ["b", "a"], {"cf_role": "timeseries_id"})}
    layouts = [
        {
            "time": ("time", [0, 1, 5], DAYS),
            "x": ("time station", [[1, 3], [2, np.nan], [np.nan, 4]], {}),
        },
        {
            "t": ("station obs", [[0, 1, -9], [5, 0, -9]], {**DAYS, "_FillValue": -9}),
            "x": ("station obs", [[1, 2, np.nan], [4, 3, np.nan]], {}),
        },
        {
            "time": ("obs", [0, 1, 0, 5], DAYS),
            "x": ("obs", [1, 2, 3, 4], {}),
            "n": ("station", [2, 2], {"sample_dimension": "obs"}),
        },
        {
            "time": ("obs", [5, 0, 0, 1], DAYS),
            "x": ("obs", [4, 1, 3, 2], {}),
            "i": ("obs", [1, 0, 1, 0], {"instance_dimension": "station"}),
        },
    ]
    expected = [["a", 1, 3], ["a", 6, 4], ["b", 1, 1], ["b", 2, 2]]
    for variables in layouts:
        frame = to_frame(
            curves(write(f"{id(variables)}{len(options)}.nc", **ids, **variables), **options),
            "x",
        )
        assert frame.assign(time=frame["time"].dt.day).values.tolist() == expected


def test_a_foreign_ragged_array_that_was_subset_is_refused(write):
    path = write(
        time=("obs", [0, 1, 0], DAYS),
        x=("obs", [1, 2, 3], {}),
        n=("station", [2, 1], {"sample_dimension": "obs"}),
    )
    with pytest.raises(DataError, match="choose subjects afterwards"):
        curves(xr.load_dataset(path).isel(station=[1]))


@pytest.mark.parametrize(
    "calendar", ["standard", "proleptic_gregorian", "julian", "365_day", "all_leap", "360_day"]
)
@pytest.mark.parametrize(
    "units",
    ["days since 0850-01-01", "hours since 1-1-1 00:00:0.0", "days since 2300-02-28 06:00 +02:00"],
)
def test_dates_are_those_of_cftime(write, calendar, units, tmp_path):
    amounts = np.array([0, 1.5, 59, 400_000.25]) + 17_500_000 * units.startswith("hours")
    data = curves(series(write, amounts, units=units, calendar=calendar))
    assert stamps(data) == [str(date)[:16] for date in cftime.num2date(amounts, units, calendar)]
    data.to_netcdf(tmp_path / "again.nc")
    xr.testing.assert_identical(curves(tmp_path / "again.nc"), data)


@pytest.mark.parametrize(
    ("times", "units", "expected"),
    [
        ([0, 1, 13], "months since 1958-1-1", ["1958-01-01", "1958-02-01", "1959-02-01"]),
        ([0.5, 1.5], "months since 1960-01-01", ["1960-01-16 12", "1960-02-15 12"]),
        ([0, 400], "years since 1900-07-01", ["1900-07-01", "2300-07-01"]),
        ([199912, 200001], "YYYYMM", ["1999-12-01", "2000-01-01"]),
        ([19991231, 20000229], "", ["1999-12-31", "2000-02-29"]),
        ([19991231.5], "day as %Y%m%d.%f", ["1999-12-31 12"]),
        ([0], "hours since 2000-01-01 00:00 -6:00", ["2000-01-01 06"]),
        (np.float32([9000 + 1 / 24]), "days since 2000-01-01", ["2024-08-22 01:00"]),
    ],
)
def test_unusual_time_units(write, times, units, expected):
    found = stamps(curves(series(write, times, units=units)))
    assert [text[: len(start)] for text, start in zip(found, expected, strict=True)] == expected


@pytest.mark.parametrize("share", [0, 0.5, 1])
@pytest.mark.parametrize("opened", [False, True])
def test_bounds_decide_where_a_mean_sits(write, share, opened):
    edges = np.array([[0, 31], [31, 60], [60, 91.0]])
    path = write(
        time=("time", edges @ [1 - share, share], {**DAYS, "bounds": "edges"}),
        edges=("time nv", edges, {}),
        x=("time", [1.0, 2, 3], {}),
    )
    data = curves(xr.load_dataset(path) if opened else path)
    assert stamps(data) == ["2000-01-16 12:00", "2000-02-15 12:00", "2000-03-16 12:00"]
    assert list(data.data_vars) == ["x"]


def test_month_ends_without_bounds_are_warned_of_and_can_be_moved(write):
    with pytest.warns(FdalagWarning, match="month's end"):
        curves(series(write, [30, 59, 90], **DAYS))
    for times, stamped in (([30, 59, 90], "end"), ([31, 60, 91], "end"), ([0, 31, 60], "start")):
        data = curves(series(write, times, **DAYS), stamped=stamped)
        assert stamps(data)[0] == "2000-01-16 12:00"


def test_calendars_are_aligned_by_date_or_refused(write):
    table = pd.DataFrame({"date": ["2000-03-01"], "y": [1.0]})
    noleap = curves(series(write, [58, 59], **DAYS, calendar="noleap"), table)
    assert stamps(noleap) == ["2000-02-28 00:00", "2000-03-01 00:00"]
    path = series(write, [0, 180], **DAYS, calendar="360_day")
    with pytest.raises(DataError, match=r"360_day calendar.*standard calendar"):
        curves(path, table)
    assert stamps(curves(path, table, calendar="standard"))[1] == "2000-07-02 00:00"


@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_packing_and_gaps_are_those_of_netcdf4(write, opened):
    packing = {"scale_factor": 0.1, "add_offset": 270.0}
    stored = {
        "packed": (
            np.int16([1, -5, 300, 7]),
            {**packing, "_FillValue": np.int16(-5), "valid_range": np.int16([1, 299])},
        ),
        "unwritten": (np.float32([1, 9.96921e36, 3, 4]), {}),
        "unwritten_packed": (np.int16([1, -32767, 3, 4]), packing),
        "marked": (np.float32([1, 1e20, -1, 4]), {"missing_value": np.float32([1e20, -1])}),
        "bounded": (np.float32([0.1, 0, 3, 4]), {"valid_min": np.float32(0.1)}),
        "unsigned": (np.int8([1, -56, -1, 4]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
    }
    path = write(time=("time", range(4), DAYS), **{k: ("time", *v) for k, v in stored.items()})
    data = curves(xr.load_dataset(path) if opened else path)
    with netCDF4.Dataset(path) as file:
        for name in stored:
            expected = file[name][:].astype(float).filled(np.nan)
            np.testing.assert_allclose(data[name], expected, rtol=1e-6, err_msg=name)


def test_inherited_packing_does_not_reach_what_we_write(write, tmp_path):
    path = write(time=("time", [0, 1], DAYS), x=("time", np.int16([1, 2]), {"scale_factor": 0.5}))
    opened = xr.load_dataset(path)
    opened["x"].values[:] = [1e6, 0.123]
    write_netcdf(opened, tmp_path / "b.nc")
    curves(opened).to_netcdf(tmp_path / "c.nc")
    for name in ("b.nc", "c.nc"):
        assert curves(tmp_path / name)["x"].values.tolist() == [1e6, 0.123]


def test_dimension_order_latitude_order_and_longitude_convention_do_not_matter():
    grid = example("storm1996")[["t"]]
    other = grid.transpose("lon", "time", "lat").isel(lat=slice(None, None, -1))
    other = other.assign_coords(lon=other["lon"] % 360).rename(lat="latitude", time="valid_time")
    data = curves(grid)
    xr.testing.assert_equal(curves(other).drop_vars("lon"), data.drop_vars("lon"))
    assert data.sizes["subject"] == 964
    xr.testing.assert_equal(curves(grid, subject=["lat", "lon"]), data)
    np.testing.assert_array_equal(
        data["t"].sel(subject="N40.000 W105.000"), grid["t"].sel(lat=40, lon=-105)
    )


def test_a_further_dimension_is_squeezed_or_named():
    grid = example("storm1996")[["t"]].isel(time=slice(3))
    levels = xr.concat([grid, grid + 1], pd.Index([850, 500], name="level"))
    xr.testing.assert_equal(curves(levels.isel(level=[0])), curves(grid))
    with pytest.raises(DataError, match=r"'level'.*select=\{'level': 850\}"):
        curves(levels)
    with pytest.raises(DataError, match="'level'"):
        curves(levels.isel(lat=15, lon=15))
    with pytest.raises(DataError, match="no value 500"):
        curves(levels.isel(level=0), select={"level": 500})
    xr.testing.assert_equal(curves(levels, select={"level": "500"}), curves(grid + 1))


def test_each_variable_may_have_its_own_time_dimension():
    variables = {"x": (("subject", "time_x"), [[1, 2]]), "y": (("subject", "when"), [[3]])}
    data = xr.Dataset(variables, {"time_x": [0, 1], "when": [5]})
    assert to_frame(curves(data, time=["time_x", "when"]), "y").values.tolist() == [[0, 5, 3]]
    with pytest.raises(DataError, match="'x' was left out"):
        to_frame(curves(data.rename(time_x="k", when="time")), "x")


def test_stations_are_found_whatever_else_they_carry(write):
    times = ("obs station", [[0, 1], [2, 5]], DAYS)
    data = curves(write(time=times, x=("obs station", [[1, 2], [3, 4]], {})))
    assert to_frame(data, "x")["x"].tolist() == [1, 3, 2, 4]
    days = pd.date_range("2000-01-01", periods=2)
    coords = {"time": days, "opened": ("station", days)}
    data = curves(xr.Dataset({"x": (("time", "station"), [[1, 2], [3, 4]])}, coords))
    assert data["x"].values.tolist() == [[1, 3], [2, 4]]


def test_a_file_for_each_station(write, tmp_path):
    for name, value in (("b", 1.0), ("a", 2.0)):
        label = ("chars", np.array([name, ""], "S1"), {"cf_role": "timeseries_id"})
        write(f"{name}.nc", name=label, time=("time", [0], DAYS), x=("time", [value], {}))
    assert to_frame(tmp_path / "*.nc", "x")[["subject", "x"]].values.tolist() == [
        ["a", 2],
        ["b", 1],
    ]


def test_files_that_make_one_record(tmp_path):
    grid = example("storm1996")[["t", "v"]].isel(
        lat=slice(14, 17), lon=slice(14, 17), time=slice(9)
    )
    for name, steps in {"b": slice(0, 4), "a": slice(4, 8), "c": 8}.items():
        grid.isel(time=steps).to_netcdf(tmp_path / f"{name}.nc")
    xr.testing.assert_equal(curves(tmp_path / "*.nc"), curves(grid))
    xr.testing.assert_allclose(
        curves(grid.isel(time=slice(6)), grid.isel(time=slice(3, 9))), curves(grid)
    )
    with pytest.raises(DataError, match="must agree where they overlap"):
        curves(grid, grid + 1)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("kept", [0, 3, 60, -8])
def test_a_truncated_file_is_refused(write, format, kept):
    path = write(format=format, time=("time", np.arange(50.0), DAYS), x=("time", np.ones(50), {}))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(DataError, match=r"^a\.nc: .*(empty|cut short)\.$"):
        curves(path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_huge_requests_are_refused_under_a_memory_cap(tmp_path):
    import openpyxl

    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        for dim, size in {"time": 20_000, "lat": 1800, "lon": 3600}.items():
            file.createDimension(dim, size)
            file.createVariable(dim, "f8", dim)[:] = np.arange(size) / (1 if dim == "time" else 20)
        file.createVariable("t", "f4", ("time", "lat", "lon"), chunksizes=(1000, 10, 10))[
            :, 0, 0
        ] = 1
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = "far"
    book.save(tmp_path / "huge.xlsx")
    script = """
import resource
import pandas as pd
from fdalag.errors import DataError
from fdalag.readers import *
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
for call, *given in ((curves, "huge.nc"), (curves, "huge.xlsx"), (simulate, "rich", 10**9)):
    try:
        call(*given)
    except DataError as error:
        print(error)
print(at_sites("huge.nc", pd.DataFrame({"site": [1], "lat": [0], "lon": [0]}))["t"].sum().item())
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout.count("the limit is") == 3, run.stderr
    assert run.stdout.endswith("20000.0\n"), run.stderr
