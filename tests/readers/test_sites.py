import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from fdalag.errors import DataError, FdalagWarning
from fdalag.readers import at_sites, curves, example

TIMES = pd.date_range("2000-01-01", periods=3)


def sites(lat, lon):
    return pd.DataFrame({"site": [f"s{k}" for k in range(len(lat))], "lat": lat, "lon": lon})


def globe(lon):
    lat = np.arange(80.0, -81, -10)
    values = np.random.default_rng(0).normal(size=(3, len(lat), len(lon)))
    return xr.Dataset(
        {"x": (("time", "lat", "lon"), values)}, {"time": TIMES, "lat": lat, "lon": lon}
    )


@given(st.floats(-79, 79), st.floats(-180, 360), st.sampled_from([0, -180]))
def test_a_global_grid_agrees_with_xarray_across_the_seam(lat, lon, west):
    grid = globe(np.arange(west, west + 360.0, 10))
    wrapped = xr.concat([grid.assign_coords(lon=grid.lon + k) for k in (-360, 0, 360)], "lon")
    lat, lon = round(lat, 2) + 0.003, round(lon, 2) - 0.003
    for method, theirs in (("bilinear", "linear"), ("nearest", "nearest")):
        found = at_sites(grid, sites([lat], [lon]), method)["x"][0]
        np.testing.assert_allclose(
            found, wrapped["x"].interp(lat=lat, lon=lon, method=theirs), atol=1e-9
        )


@pytest.mark.parametrize("lon", [[170.0, 180, -170, -160], [0.0, 10, 340, 350]])
def test_a_regional_grid_may_straddle_the_seam(lon):
    grid = globe(lon)
    found = at_sites(grid, sites([0], [lon[2] + 5]), "bilinear")["x"][0]
    np.testing.assert_allclose(found, grid["x"].sel(lat=0, lon=lon[2:]).mean("lon"))
    with pytest.raises(DataError, match="'s1' lie off the grid"):
        at_sites(grid, sites([0, 0], [lon[0], 90]))


def test_two_dimensional_coordinates():
    row, column = np.indices((12, 15)) * 0.1
    lat, lon = 45 + row + 0.3 * column, 179.5 + column - 0.3 * row
    field = np.broadcast_to(2 * lat + lon, (3, 12, 15))
    places = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), (lon + 180) % 360 - 180)}
    grid = xr.Dataset({"v": (("time", "y", "x"), field)}, {"time": TIMES, **places})
    found = at_sites(grid, sites([45.62, 46.0], [180.03, -179.6]), "bilinear")
    np.testing.assert_allclose(found["v"][:, 0], [271.27, 272.4], atol=1e-3)
    assert at_sites(grid, sites([lat[4, 5] + 0.01], [lon[4, 5]]))["v"][0, 0] == field[0, 4, 5]
    for place in (([45.0], [180.9]), ([-45.6], [0.03])):
        with pytest.raises(DataError, match="off the grid"):
            at_sites(grid, sites(*place))
    assert curves(grid).sizes["subject"] == 180


def test_the_distance_is_reported():
    found = at_sites(globe(np.arange(0, 360.0, 10)), sites([1], [0]))
    assert found["site_distance"].item() == pytest.approx(111.2, abs=0.05)


def test_masked_cells():
    grid = globe(np.arange(0, 360.0, 10))
    grid["x"].loc[{"lat": 0, "lon": 20}] = np.nan
    with pytest.raises(DataError, match=r"'s1' lie in cells with no data.*nearest_valid"):
        at_sites(grid, sites([30, 0], [30, 22]))
    with pytest.warns(FdalagWarning, match="'s0' took the nearest cell with data, up to 889"):
        moved = at_sites(grid, sites([0], [22]), "nearest_valid")
    beside = at_sites(grid, sites([0], [27]), "bilinear")
    for found in (moved, beside):
        np.testing.assert_allclose(found["x"][0], grid["x"].sel(lat=0, lon=30))


@pytest.mark.parametrize("storage", [{"contiguous": True}, {"zlib": True, "chunksizes": (7, 5, 9)}])
def test_a_file_a_sites_table_and_a_field_table_in_one_call(tmp_path, storage):
    grid = example("storm1996")[["v"]]
    grid.to_netcdf(tmp_path / "grid.nc", encoding={"v": storage})
    places = sites([40.1, 35.2, 44.9], [-104.9, 270.3, -90])
    field = pd.DataFrame(
        {"tree": [1, 2, 3], "site": ["s2", "s0", "s1"], "date": "1996-01-09", "y": 1}
    )
    data = curves(field, tmp_path / "grid.nc", sites=places)
    for tree, (lat, lon) in {1: (45, -90), 2: (40, -105), 3: (35, -90)}.items():
        np.testing.assert_array_equal(data["v"].sel(subject=tree), grid["v"].sel(lat=lat, lon=lon))
    xr.testing.assert_equal(at_sites(curves(grid), places)["v"], at_sites(grid, places)["v"])


def test_sites_without_a_place_are_named():
    with pytest.raises(DataError, match="'s1' have no valid place"):
        at_sites(globe([0.0, 10]), sites([0, 120], [0, 5]))
