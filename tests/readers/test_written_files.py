"""Every kind of NetCDF file that fdalag writes."""

import os
import stat

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdalag
from fdalag.readers.writing import replacing, write_netcdf

pytestmark = pytest.mark.filterwarnings("ignore::fdalag.errors.FdalagWarning")
OPTIONS = {"period": "month", "time_varying": False}


@pytest.fixture(scope="module")
def grid():
    rain = np.random.default_rng(0).normal(size=(300, 2, 2))
    ndvi = np.roll(rain, 2, 0) + rain[::-1]
    ndvi[:2, 0, 0] = ndvi[:3, 1, 1] = 50
    crs = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        **{"longitude_of_projection_origin": 10.0, "latitude_of_projection_origin": 52.0},
        **{"false_easting": 0.0, "false_northing": 0.0},
    }
    mapped, dims = {"grid_mapping": "crs", "units": "mm"}, ("time", "y", "x")
    variables = {
        "rain": (dims, rain, {**mapped, "cell_methods": "time: sum"}),
        "ndvi": (dims, ndvi, {**mapped, "valid_max": 20.0}),
        "crs": ((), np.int32(0), crs),
    }
    axes = {
        a: (a, [0.0, 1000], {"units": "m", "standard_name": f"projection_{a}_coordinate"})
        for a in "xy"
    }
    return xr.Dataset(variables, {"time": pd.date_range("2001", periods=300), **axes})


@pytest.fixture(scope="module")
def written(grid, tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    grid.to_netcdf(folder / "grid.nc")
    cells = fdalag.curves(folder / "grid.nc")
    wells = pd.DataFrame(
        {
            "well": list("aabbb"),
            "date": ["2001-01-01", "2001-03-05", "2001-02-01", "2001-02-09", "2001-04-01"],
            "head": [1.0, 2, 3, 4, 5],
            "soil": ["sand"] * 2 + ["clay"] * 3,
            "lat": [1.0] * 2 + [2.0] * 3,
            "lon": [1.0] * 2 + [2.0] * 3,
        }
    )
    months = pd.DataFrame({"date": ["2001-01", "2001-02", "2001-03"], "nao": [1.0, 0, 2]})
    cells.to_netcdf(folder / "dense.nc")
    fdalag.curves(wells, months).to_netcdf(folder / "sparse.nc")
    fdalag.curves(months, calendar="360_day").to_netcdf(folder / "calendar.nc")
    lags = {"rain": (0, 4)}
    fit = fdalag.fit(cells, "ndvi", lags, **OPTIONS)
    fit.save(folder / "model.nc")
    write_netcdf(fit.predict(cells), folder / "predictions.nc")
    for name, source in (("map", folder / "grid.nc"), ("stations", cells)):
        fdalag.fit_map(source, "ndvi", lags, workers=1, out=folder / f"{name}.nc", **OPTIONS)
    storm = fdalag.example("storm1996").isel(lat=slice(20, 22), lon=slice(20, 21))
    fdalag.fit_map(storm, "t_anom", {"v_anom": (0, 1)}, period="day", out=folder / "degrees.nc")
    return folder


@pytest.mark.parametrize(
    "kind", ["dense", "sparse", "calendar", "model", "predictions", "map", "degrees", "stations"]
)
@pytest.mark.filterwarnings("ignore")
def test_the_cf_checker_finds_nothing(kind, request):
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(request.getfixturevalue("written") / f"{kind}.nc")) as file:
        groups, crashes = suite.run_all(file, ["cf:1.11"])["cf:1.11"]
    assert groups
    found = [text for group in groups if group.value[0] < group.value[1] for text in group.msgs]
    # A model's time counts days of the period, so it is no date.
    assert [text for text in found if kind != "model" or "standard_name='time'" not in text] == []
    # The checker subtracts the labels of subjects, which are text.
    assert set(crashes) <= {"check_coordinate_variables_strict_monotonicity"}


def test_a_map_keeps_its_projection_and_counts_what_was_masked(grid, written):
    maps = xr.load_dataset(written / "map.nc")
    assert maps[maps["cv_r2"].attrs["grid_mapping"]].attrs.items() >= grid["crs"].attrs.items()
    assert "Of 1,200 values of 'ndvi', 5 lie outside" in maps.attrs["fdalag_notes"]


def test_curves_say_what_they_are(written):
    file = xr.load_dataset(written / "sparse.nc")
    assert {"Conventions", "history"} <= file.attrs.keys()
    assert all({"long_name", "standard_name"} & v.attrs.keys() for v in file.variables.values())


@pytest.mark.parametrize("value", [True, None, pd.Timestamp("2001"), {"a": 1}, [1, "b"], [], [[1]]])
def test_any_global_attribute_can_be_written(value, tmp_path):
    source = xr.Dataset({"x": ("time", [1.0, 2])}, {"time": [0, 1]}, {"a/b": value, "n": [1, 2]})
    fdalag.curves(source).to_netcdf(tmp_path / "c.nc")
    assert fdalag.curves(tmp_path / "c.nc").attrs["n"].tolist() == [1, 2]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(grid, tmp_path, mode):
    path = tmp_path / "m.nc"
    path.touch()
    path.chmod(mode)
    with replacing(path) as draft:
        grid.to_netcdf(draft)
        assert stat.S_IMODE(draft.stat().st_mode) == 0o600
    assert stat.S_IMODE(path.stat().st_mode) == mode
