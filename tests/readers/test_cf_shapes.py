"""Forecasts, groups, scalar coordinates, rotated poles, and stations in every layout."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdalag
from fdalag.errors import DataError, FdalagWarning
from fdalag.readers import at_sites, curves, to_frame

pytestmark = pytest.mark.filterwarnings("error::fdalag.errors.FdalagWarning")
DAYS = {"units": "days since 2000-01-01"}
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def forecasts(write, steps, valid_time=False):
    """Each value is the hour that it is for."""
    hours = np.add.outer([0, 12, 24], steps) * 1.0
    units = {"units": "hours since 2000-01-01"}
    valid = {"valid_time": ("time step", hours, {**units, "standard_name": "time"})}
    return write(
        time=("time", [0, 12, 24], {**units, "standard_name": "forecast_reference_time"}),
        step=("step", steps, {"units": "hours", "standard_name": "forecast_period"}),
        lat=("lat", [0.0, 1], NORTH),
        lon=("lon", [0.0, 1], EAST),
        x=("time step lat lon", hours[:, :, None, None] + np.zeros((2, 2)), {}),
        **(valid if valid_time else {}),
    )


@pytest.mark.parametrize("valid_time", [False, True])
@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.parametrize(
    ("steps", "options", "hours"),
    [
        ([6, 12], {}, [6, 12, 18, 24, 30, 36]),
        (
            [6, 12],
            {"sites": pd.DataFrame({"site": [1], "lat": 0.0, "lon": 0.0})},
            [6, 12, 18, 24, 30, 36],
        ),
        ([240], {}, [240, 252, 264]),
        ([12, 24], {"select": {"step": 24}}, [24, 36, 48]),
    ],
)
def test_forecasts_stand_at_the_time_they_are_for(write, steps, options, hours, opened, valid_time):
    path = forecasts(write, steps, valid_time)
    data = curves(xr.load_dataset(path, decode_timedelta=True) if opened else path, **options)
    assert data["x"].values[0].tolist() == hours
    assert list(data.indexes["time"]) == list(pd.Timestamp("2000") + pd.to_timedelta(hours, "h"))


def test_one_forecast_one_step_and_overlapping_forecasts(write):
    file = xr.load_dataset(forecasts(write, [12, 24]))
    assert curves(file.isel(time=1)).indexes["time"].hour.tolist() == [0, 12]
    assert curves(file.isel(step=1, lat=0, lon=0)).indexes["time"].day.tolist() == [2, 2, 3]
    with pytest.raises(DataError, match=r"same time.*select=\{'step': 12\}"):
        curves(file)


def test_a_time_of_two_dimensions_is_joined():
    stamps = pd.date_range("2000", periods=6, freq="12h").to_numpy().reshape(3, 2)
    values = np.arange(24.0).reshape(3, 2, 2, 2)
    coords = {"time": (("a", "b"), stamps), "lat": [0.0, 1], "lon": [0.0, 1]}
    data = curves(xr.Dataset({"x": (("a", "b", "lat", "lon"), values)}, coords))
    assert data["x"].values[0].tolist() == [0, 4, 8, 12, 16, 20]


def test_groups_are_read_with_the_times_that_they_inherit_or_define(write):
    path = write(time=("time", [0, 1, 2], DAYS), x=("time", [1.0, 2, 3], {}))
    with netCDF4.Dataset(path, "a") as file:
        file.createGroup("met").createVariable("rain", "f8", "time")[:] = [4, 5, 6]
        soil = file.createGroup("soil")
        soil.createDimension("time", 3)
        soil.createVariable("time", "f8", "time")[:] = [10, 11, 12]
        soil["time"].units = DAYS["units"]
        soil.createGroup("deep").createVariable("x", "f8", "time")[:] = [7, 8, 9]
    data = curves(path)
    for name, day, value in (("x", 1, 1), ("rain", 1, 4), ("x_soil_deep", 11, 7)):
        first = to_frame(data, name).iloc[0]
        assert (first["time"].day, first[name]) == (day, value)


def piece(first, **scalars):
    days = pd.date_range("2000-01-01", periods=4)[first : first + 2]
    return xr.Dataset({"ta": ("time", [first, first + 1.0])}, {"time": days, **scalars})


def test_files_of_different_levels_or_places_are_not_one_record():
    with pytest.warns(FdalagWarning, match="another 'plev'"):
        data = curves(piece(0, plev=500), piece(2, plev=850), piece(2, plev=500))
    assert data["ta_500"].values.tolist() == [0, 1, 2, 3]
    assert data["ta_850"].values.tolist() == [2, 3]
    data = curves(piece(0, lat=50.0, lon=350.0), piece(2, lat=10, lon=0), piece(2, lat=50, lon=-10))
    counts = to_frame(data, "ta")["subject"].value_counts().to_dict()
    assert counts == {"N50.000 W010.000": 4, "N10.000 E000.000": 2}
    assert curves(piece(0, expver="0001"), piece(2, expver="0005"))["ta"].size == 4


def test_axes_about_a_rotated_pole_are_not_true_places(write):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    path = write(
        time=("time", [0], DAYS),
        lat=("lat", [-23.375, 0], {"standard_name": "grid_latitude"}),
        lon=("lon", [-28.375, 0], {"standard_name": "grid_longitude"}),
        pole=("", 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}),
        x=("time lat lon", [[[1.0, 2], [3, 4]]], {"grid_mapping": "pole"}),
    )
    # The south-western cell of the EURO-CORDEX grid, and the origin.
    sites = pd.DataFrame({"site": ["a", "b"], "lat": [21.988, 50.75], "lon": [-10.064, 18]})
    data = at_sites(path, sites)
    assert data["x"].values.ravel().tolist() == [1, 4]
    assert data["site_distance"].max() < 0.2


def test_climatology_bounds_durations_and_dates_are_not_plain_curves(write):
    path = write(
        time=("time", [15, 45], {**DAYS, "climatology": "span"}),
        span=("time nv", [[0, 10981], [31, 11010]], {}),
        x=("time", [1.0, 2], {}),
        age=("time", [3.0, 4], {"units": "days since sowing"}),
    )
    with pytest.warns(FdalagWarning, match="climatology"):
        assert list(curves(path).data_vars) == ["x", "age"]
    frost = xr.Dataset({"frost": ("time", pd.to_timedelta([24, 60], "h"))}, {"time": [0, 1]})
    assert curves(frost)["frost"].values.tolist() == [1, 2.5]


def stations(write, layout, values):
    """(stations, times) values in a CF layout, with room reserved for more."""
    n, m = values.shape
    gap, times = {"_FillValue": -9.0}, np.arange(m, dtype=float)
    table = np.pad(values, (0, 1), constant_values=-9)
    stamps = np.pad(np.tile(times, (n, 1)), (0, 1), constant_values=-9)
    count = ("station", [m] * n + [0], {"sample_dimension": "obs"})
    index = (
        "obs",
        [*np.tile(range(n), m), -9],
        {"instance_dimension": "station", "_FillValue": -9},
    )
    variables = {
        "orthogonal": {"time": ("time", times, DAYS), "x": ("station time", table[:, :-1], gap)},
        "incomplete": {
            "time": ("station obs", stamps, DAYS | gap),
            "x": ("station obs", table, gap),
        },
        "contiguous": {
            "time": ("obs", [*np.tile(times, n), -9], DAYS | gap),
            "x": ("obs", [*values.ravel(), -9], gap),
            "count": count,
        },
        "indexed": {
            "time": ("obs", [*times.repeat(n), -9], DAYS | gap),
            "x": ("obs", [*values.T.ravel(), -9], gap),
            "index": index,
        },
    }
    return write(
        name=("station", [*"cba"[:n], ""], {"cf_role": "timeseries_id"}),
        lat=("station", [*range(n), -9.0], NORTH | gap),
        lon=("station", [*range(n), -9.0], EAST | gap),
        **variables[layout],
    )


LAYOUTS = pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed"])


@LAYOUTS
def test_sites_take_the_nearest_station(write, layout, tmp_path):
    path = stations(write, layout, np.array([[10.0, 11], [20, 21], [30, 31]]))
    sites = pd.DataFrame({"site": ["p", "q"], "lat": [1.9, 0.2], "lon": [2.0, 0.0]})
    whole = curves(path)
    assert whole["subject"].values.tolist() == ["a", "b", "c"]
    for name in "abc":
        whole.sel(subject=name).drop_attrs(deep=False).to_netcdf(tmp_path / f"one_{name}.nc")
    for source in (path, whole, tmp_path / "one_*.nc", [path, sites[["site"]].assign(h=1.5)]):
        assert to_frame(at_sites(source, sites), "x")["x"].tolist() == [30, 31, 10, 11]
    with pytest.raises(DataError, match="far from the stations"):
        at_sites(path, sites.assign(lat=60))


@LAYOUTS
@pytest.mark.filterwarnings("ignore::fdalag.errors.FdalagWarning")
def test_a_map_of_stations_holds_each_station_s_own_fit(write, layout, tmp_path):
    rng = np.random.default_rng(0)
    rain = rng.normal(size=400)
    values = np.array([size * np.roll(rain, 2) for size in (1, 2, 3)]) + rng.normal(size=(3, 400))
    weather = pd.DataFrame({"date": pd.date_range("2000", periods=400), "rain": rain})
    data, options = (
        [stations(write, layout, values), weather],
        {"period": "month", "time_varying": False},
    )
    maps = fdalag.fit_map(data, "x", {"rain": (0, 4)}, workers=1, **options)
    assert maps["cv_r2"].dims == ("station",)
    assert maps["station"].values.tolist() == ["c", "b", "a"]
    assert maps["lat"].values.tolist() == [0, 1, 2]
    alone = fdalag.fit(weather.assign(x=values[2]), "x", {"rain": (0, 4)}, **options)
    assert maps["cv_r2"].sel(station="a") == pytest.approx(alone.cv_r2)
    if layout == "indexed":
        dots = fdalag.plot_map(maps, "cv_r2").axes[0].collections[0]
        np.testing.assert_allclose(dots.get_array(), maps["cv_r2"])


@pytest.mark.filterwarnings("ignore::fdalag.errors.FdalagWarning")
def test_a_map_of_stations_takes_the_names_that_a_fit_takes():
    rain = np.random.default_rng(0).gamma(2, size=(3, 400))
    dims, flow = ("subject", "time"), np.roll(rain, 2, axis=1) * np.roll(rain, 100, axis=1) ** 0.3
    data = xr.Dataset(
        {"rain": (dims, rain), "flow": (dims, flow), "height": ("subject", [1.0, 2, 3])},
        {"subject": list("abc"), "time": pd.date_range("2000", periods=400)},
    )
    model, options = ("log(flow)", {"log(rain)": (0, 4)}), {"covariates": "weekday"}
    maps = fdalag.fit_map(data, *model, period="month", workers=1, **options)
    alone = fdalag.fit(data.sel(subject=["b"]), *model, period="month", **options)
    assert maps["cv_r2"].sel(subject="b") == pytest.approx(alone.cv_r2)
    with pytest.raises(DataError, match="'height' has one value a station"):
        fdalag.fit_map(data, *model, period="month", covariates="height")


SIX, DATES = np.arange(6.0), pd.date_range("2001", periods=6)


@pytest.mark.parametrize(
    ("dims", "coords", "expected"),
    [
        (
            "time",
            {"time": DATES, "forecast_period": ("time", 24 * SIX, {"units": "hours"})},
            ["2001-01-01", "2001-01-02"],
        ),
        (
            "time lead",
            {
                "time": pd.to_datetime(["2001", "2002"]),
                "lead": ("lead", [1, 2, 3], {"units": "months"}),
            },
            ["2001-02-01", "2001-03-01"],
        ),
        (
            "time forecastMonth",
            {"time": pd.to_datetime(["2001", "2002"]), "forecastMonth": [1, 2, 3]},
            ["2001-01-01", "2001-02-01"],
        ),
        ("year month", {"year": [2001, 2002], "month": [4, 5, 6]}, ["2001-04-01", "2001-05-01"]),
        (
            "n",
            {"year": ("n", [2001] * 6), "month": ("n", range(3, 9))},
            ["2001-03-01", "2001-04-01"],
        ),
        ("time", {"time": DATES.strftime("%Y-%m-%d_%H:%M:%S")}, ["2001-01-01", "2001-01-02"]),
        (
            "time",
            {"time": pd.period_range("2001-03", periods=6, freq="M")},
            ["2001-03-01", "2001-04-01"],
        ),
    ],
)
def test_times_in_other_forms(dims, coords, expected):
    values = SIX.reshape(2, 3) if " " in dims else SIX
    frame = to_frame(xr.Dataset({"x": (dims.split(), values)}, coords), "x")
    assert frame["x"].tolist() == SIX.tolist()
    assert frame["time"][:2].dt.strftime("%Y-%m-%d").tolist() == expected


@pytest.mark.parametrize("named", [False, True])
def test_points_are_told_apart_by_their_station_or_place(named):
    columns = {"x": SIX, "lat": [1.0, 2] * 3, "lon": [1.0, 2] * 3, "time": DATES[:3].repeat(2)}
    columns |= {"station": list("ababab")} if named else {}
    points = xr.Dataset({name: ("obs", column) for name, column in columns.items()})
    assert curves(points)["x"].values.tolist() == [[0, 2, 4], [1, 3, 5]]
    site = pd.DataFrame({"site": ["s"], "lat": 2.0, "lon": 2.0})
    assert at_sites(points, site)["x"].values.tolist() == [[1, 3, 5]]
    assert at_sites(piece(1, lat=2, lon=2), site)["ta"].values.tolist() == [[1, 2]]


@pytest.mark.parametrize("ragged", [False, True])
def test_depths_along_the_observations_are_not_pooled(write, ragged):
    path = write(
        time=("obs", [0, 0, 1, 1, 2, 2], DAYS),
        z=("obs", [5, 10] * 3, {"positive": "down"}),
        x=("obs", SIX, {}),
        **({"n": ("station", [2, 4], {"sample_dimension": "obs"})} if ragged else {}),
    )
    with pytest.raises(DataError, match=r"select=\{'z': 5\}"):
        curves(path)
    frame = to_frame(curves(path, select={"z": 10}), "x")
    assert frame["x"].tolist() == [1, 3, 5]
    assert frame["subject"].tolist() == ([0, 1, 1] if ragged else ["all"] * 3)


def test_gathered_cells_keep_their_places():
    coords = {"time": DATES[:3], "lat": [1.0, 2], "lon": [5.0, 6]}
    land = ("land", [1, 2], {"compress": "lat lon"})
    data = curves(
        xr.Dataset({"x": (("time", "land"), SIX.reshape(3, 2))}, {**coords, "land": land})
    )
    assert (data["lat"].values.tolist(), data["lon"].values.tolist()) == ([1, 2], [6, 5])
