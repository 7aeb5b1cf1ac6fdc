"""Times and packing, against cftime, UDUNITS and netCDF4."""

import warnings

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from fdalag.dataset.layout import notes_of
from fdalag.errors import DataError, FdalagWarning
from fdalag.readers import at_sites, curves

pytestmark = pytest.mark.filterwarnings("error::fdalag.errors.FdalagWarning")
DAYS = {"units": "days since 2000-01-01"}
CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]
INTEGERS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]


def read_times(amounts, **attrs):
    data = xr.Dataset({"x": ("time", np.zeros(len(amounts)))}, {"time": ("time", amounts, attrs)})
    return [str(time)[:19].replace("T", " ") for time in curves(data)["time"].values]


@settings(max_examples=150)
@given(
    st.sampled_from(CALENDARS),
    st.sampled_from(["days", "d", "hours", "hr", "minutes", "seconds"]),
    st.tuples(st.integers(1, 3000), st.integers(1, 12), st.integers(15, 28), st.integers(0, 23)),
    st.sampled_from(["", "Z", " +05:30", " -08:00"]),
    st.sampled_from([*INTEGERS, "f4", "f8"]),
    st.lists(st.integers(0, 120), min_size=1, max_size=2, unique=True),
)
def test_times_are_those_of_cftime(calendar, unit, reference, zone, dtype, amounts):
    units = "{} since {:04d}-{:02d}-{:02d} {:02d}:20:07{}".format(unit, *reference, zone)
    stored = (np.sort(amounts) * (1 if dtype[1] == "1" else 250)).astype(dtype)
    expected = cftime.num2date(stored.astype(float), units, calendar)
    assert read_times(stored, units=units, calendar=calendar) == [str(d)[:19] for d in expected]


@settings(max_examples=150)
@given(
    st.datetimes(pd.Timestamp("1700").to_pydatetime(), pd.Timestamp("2200").to_pydatetime()),
    st.sampled_from(["%Y-%m-%d", "%Y%m%d"]),
    st.sampled_from(["", " %H:%M", "T%H:%M:%S", " %H%M", "T%H%M%S", " %H"]),
    st.sampled_from(["", " UTC", " -6", " +0530", " -03:30"]),
    st.sampled_from(
        ["days since", "weeks since", "common_years since", "3 hours since", "ms since"]
    ),
)
def test_reference_dates_are_those_of_udunits(reference, date, clock, zone, unit):
    cf_units = pytest.importorskip("cf_units")
    units = f"{unit} {reference.strftime(date + clock)}{zone * (':' in clock)}"
    amount = 7000.0 if unit.startswith("ms") else 7.0
    seconds = cf_units.Unit(units).convert(amount, cf_units.Unit("seconds since 1970-01-01"))
    assert read_times([amount], units=units) == [
        str(np.datetime64(round(seconds), "s")).replace("T", " ")
    ]


@pytest.mark.parametrize(
    ("amount", "attrs", "expected"),
    [
        (1, {"units": "days since 19500101"}, "1950-01-02 00:00"),
        (1, {"units": "days since 2000-01-01 1230"}, "2000-01-02 12:30"),
        (1, {"units": "hours since 1950010106"}, "1950-01-01 07:00"),
        (1, {"units": "days after 1950-01"}, "1950-01-02 00:00"),
        (1, {"units": "days @ 1950-1-1"}, "1950-01-02 00:00"),
        (1, {"units": "days since 1950"}, "1950-01-02 00:00"),
        (1, {"units": "days since 15-JAN-1901 06:00:00"}, "1901-01-16 06:00"),
        (1, {"units": "days since 1950/2/1 0:0:0 0:00"}, "1950-02-02 00:00"),
        (2451545, {"units": "days since -4713-01-01 12:00"}, "2000-01-01 12:00"),  # J2000
        (4, {**DAYS, "add_offset": 10}, "2000-01-15 00:00"),
        (86400, {"units": "seconds since 2020-01-01", "calendar": "utc"}, "2020-01-02 00:00"),
        (86400, {"units": "seconds since 2020-01-01", "calendar": "TAI"}, "2020-01-02 00:00"),
        (3600, {**DAYS, "month_lengths": [30] * 12}, "2010-01-01 00:00"),
        (400, {**DAYS, "valid_range": [0, 365]}, "2001-02-04 00:00"),
    ],
)
def test_rarer_times(amount, attrs, expected):
    assert read_times([amount], **attrs)[0][:16] == expected


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "days since 1950011"},
        {"units": "days since 2000-01-01 2561"},
        {"units": "days since 01-02-1950"},
        {"units": "days since 2001-02-29"},
        {"units": "moons since 2001-01-01"},
        {**DAYS, "month_lengths": [34, 31, 32, 30, 29, 27, 28, 28, 28, 32, 32, 34]},
        {**DAYS, "calendar": "none"},
    ],
)
def test_times_that_cannot_be_read_are_refused(attrs):
    with pytest.raises(DataError, match="Cannot read the time"):
        read_times([0, 1], **attrs)


@settings(max_examples=60)
@given(
    st.sampled_from([*INTEGERS[:6], "f4", "f8"]),
    st.sampled_from([None, np.float32(0.01), 0.25, -2.0]),
    st.sampled_from([None, np.float32(273.15), -40.0]),
    st.sets(st.sampled_from(["_FillValue", "missing_value", "valid_range", "valid_min"])),
    st.booleans(),
)
def test_packing_is_that_of_netcdf4(tmp_path_factory, dtype, scale, offset, marks, opened):
    path = tmp_path_factory.mktemp("packing") / "p.nc"
    codes = {"missing_value": 7, "valid_range": [2, 100], "valid_min": 2}
    unwritten = dtype[1] != "1" and "_FillValue" not in marks
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", 8)
        file.createVariable("time", "f8", "time")[:] = range(8)
        x = file.createVariable("x", dtype, "time", fill_value=9 if "_FillValue" in marks else None)
        x[: 8 - unwritten] = [1, 2, 7, 9, 50, 100, 101, 3][: 8 - unwritten]
        x.setncatts({key: np.array(codes[key], dtype) for key in marks & codes.keys()})
        packing = {"scale_factor": scale, "add_offset": offset}
        x.setncatts({key: value for key, value in packing.items() if value is not None})
    with netCDF4.Dataset(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = file["x"][:].astype(float).filled(np.nan)
        found = curves(xr.load_dataset(path) if opened else path)["x"]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-5)


def test_flag_codes_are_gaps_in_a_measurement_and_values_of_a_category(write):
    flags = {"flag_values": np.uint8([251, 254]), "flag_meanings": "coast land"}
    path = write(
        time=("time", range(4), DAYS),
        ice=("time", np.uint8([10, 20, 251, 254]), {**flags, "scale_factor": 0.01}),
        kind=("time", np.uint8([251, 251, 251, 254]), flags),
    )
    for source in (path, xr.load_dataset(path)):
        with pytest.warns(FdalagWarning, match="Of 4 values of 'ice', 2 are flag codes"):
            data = curves(source)
        np.testing.assert_allclose(data["ice"], [0.1, 0.2, np.nan, np.nan])
        assert data["kind"].values.tolist() == [251, 251, 251, 254]
    with pytest.warns(FdalagWarning, match=r"kept.*missing=\[251, 254\]"):
        curves(write(time=("time", range(2), DAYS), x=("time", np.uint8([3, 251]), flags)))


def test_a_valid_range_does_not_delete_sums(write, tmp_path):
    rain = ("time", np.full(28, 10.0), {"valid_range": [0.0, 50.0]})
    days = xr.load_dataset(write(time=("time", range(28), DAYS), rain=rain))
    weeks = days.resample(time="7D").sum(keep_attrs=True)
    with pytest.warns(FdalagWarning, match="4 value.* were kept"):
        assert curves(weeks)["rain"].values.tolist() == [70] * 4
    weeks.to_netcdf(tmp_path / "weeks.nc")
    with pytest.warns(FdalagWarning, match="4 lie outside its valid range"):
        curves(tmp_path / "weeks.nc")


@pytest.mark.parametrize("way", ["whole", "chunks", "sites"])
def test_masked_values_are_counted_on_every_path(write, way):
    values = np.ones((300, 2, 2))
    values[:2, 0, 0] = 99
    path = write(
        time=("time", range(300), DAYS),
        lat=("lat", [0.0, 1], {}),
        lon=("lon", [0.0, 1], {}),
        x=("time lat lon", values, {"valid_max": 10.0}),
    )
    if way == "sites":
        data = at_sites(path, pd.DataFrame({"site": [1, 2], "lat": 0.0, "lon": [0.0, 0.1]}))
    else:
        data = curves(path, chunks=2 if way == "chunks" and pytest.importorskip("dask") else None)
    assert sum(", 2 lie outside its valid range" in note for note in notes_of(data)) == 1
