"""Real NetCDF files, compared with what netCDF4 itself reads."""

import netCDF4
import numpy as np
import pandas as pd
import pytest

from fdalag.errors import FdalagWarning
from fdalag.readers import curves, to_frame

pytestmark = pytest.mark.filterwarnings("ignore::fdalag.errors.FdalagWarning")


def numbers(variable):
    return np.ma.filled(variable[:].astype(float), np.nan)


def dates(time):
    if time.units.startswith("months"):
        return [f"{1958 + month // 12}-{month % 12 + 1:02d}-01 00:00" for month in time[:]]
    found = netCDF4.num2date(time[:], time.units, getattr(time, "calendar", "standard"))
    return [str(date)[:16] for date in found]


def texts(times):
    return [str(time)[:16].replace("T", " ") for time in np.asarray(times)]


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("cal360_daily_desc_lat", "tasmax"),
        ("noleap_lon0_360", "snw"),
        ("months_since", "HGT"),
        ("era5land_packed_int16", "tp"),
        ("era5_valid_time_expver", "t2m"),
        ("monthly_grid_temp_precip", "pr"),
    ],
)
def test_grids(external, file, name):
    data = curves(path := external / "netcdf" / f"{file}.nc")
    with netCDF4.Dataset(path) as raw:
        time, lat, lon = (raw[dim] for dim in raw[name].dimensions)
        rows = pd.Index(numbers(lat)).get_indexer(data["lat"].values)
        columns = pd.Index(numbers(lon)).get_indexer(data["lon"].values)
        expected = numbers(raw[name])
        np.testing.assert_allclose(data[name].T, expected[:, rows, columns], rtol=1e-12)
        assert data[name].count() == np.isfinite(expected).sum()
        assert texts(data["time"]) == dates(time)
        assert data[name].attrs["units"] == raw[name].units


@pytest.mark.parametrize(
    ("file", "name", "ids"),
    [
        ("noleap_stations_string_names", "pr", "location"),
        ("netcdf3_char_station_names", "et", "station_name"),
    ],
)
def test_stations(external, file, name, ids):
    data = curves(path := external / "netcdf" / f"{file}.nc")
    with netCDF4.Dataset(path) as raw:
        raw[ids].set_auto_mask(False)
        labels = raw[ids][:] if raw[ids].ndim == 1 else netCDF4.chartostring(raw[ids][:])
        np.testing.assert_array_equal(data[name].sel(subject=list(labels)), numbers(raw[name]))
        assert texts(data["time"]) == dates(raw["time"])


def test_yyyymm_beside_years(external):
    data = curves(path := external / "netcdf" / "time_yyyymm.nc")
    with netCDF4.Dataset(path) as raw:
        for name, time, spelling in (("precip", "time", "%Y%m"), ("PRECIP_ANNUAL", "TIME", "%Y")):
            frame, seen = to_frame(data, name), np.isfinite(numbers(raw[name]))
            np.testing.assert_array_equal(frame[name], numbers(raw[name])[seen])
            np.testing.assert_array_equal(
                frame["time"].dt.strftime(spelling).astype(int), raw[time][:][seen]
            )


def test_ragged_arrays(external):
    frame = to_frame(path := external / "netcdf" / "ragged_contiguous.nc", "sm")
    with netCDF4.Dataset(path) as raw:
        subjects = np.repeat(raw["location_id"][:].data, raw["row_size"][:].data)
        expected = pd.DataFrame(
            {"subject": subjects, "days": numbers(raw["time"]), "sm": numbers(raw["sm"])}
        )
    expected = expected.dropna().sort_values(["subject", "days"])
    np.testing.assert_array_equal(frame[["subject", "sm"]], expected[["subject", "sm"]])
    days = (frame["time"] - pd.Timestamp("1900-01-01")) / pd.Timedelta(days=1)
    np.testing.assert_allclose(days, expected["days"], rtol=0, atol=1e-6)
    indexed = to_frame(external / "netcdf" / "ragged_indexed.nc", "sm")
    same = frame[frame["subject"].isin(indexed["subject"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(indexed, same)


def test_month_end_stamps_are_warned_of(external):
    with pytest.warns(FdalagWarning, match="month's end"):
        curves(external / "netcdf" / "monthly_grid_temp_precip.nc")
