"""Keeping different things apart, joining like ones, screening values, and idle options."""

import dataclasses
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fdalag.errors import DataError, FdalagWarning
from fdalag.readers import curves, to_frame
from fdalag.readers.options import Options

pytestmark = pytest.mark.filterwarnings("error::fdalag.errors.FdalagWarning")

DAYS = pd.date_range("2001-01-01", periods=4)
WELLS = pd.DataFrame({"well": list("AABB"), "date": DAYS[[1, 2, 1, 3]], "head": [1.5, 2, 3, 4]})


def values(data, name):
    return to_frame(data, name)[name].tolist()


def stacked(column, labels, **more):
    """Four days for each of two labels: 0.5 to 3.5, then 4.5 to 7.5."""
    rows = {column: np.repeat(labels, 4), "date": np.tile(DAYS, 2), "value": np.arange(8) + 0.5}
    return pd.DataFrame({**more, **rows})


def station(name, days, rain):
    return pd.DataFrame({"station": name, "date": DAYS[days], "rain": rain})


@pytest.mark.parametrize("column", ["parameter", "Variable", "ELEMENT", "name"])
def test_rows_that_say_what_they_measure(column):
    units = np.repeat(["degC", "mm"], 4)
    data = curves(stacked(column, ["temp", "rain"], site="a", unit=units))
    assert values(data, "temp") == [0.5, 1.5, 2.5, 3.5]
    assert values(data, "rain") == [4.5, 5.5, 6.5, 7.5]
    assert data["rain"].attrs["units"] == "mm"


def test_quantities_are_kept_apart_even_if_their_times_differ():
    data = curves(stacked("parameter", ["temp", "rain"]).iloc[[0, 1, 6, 7]])
    assert (values(data, "temp"), values(data, "rain")) == ([0.5, 1.5], [6.5, 7.5])


def test_a_method_and_a_code_are_not_taken_for_a_quantity_or_a_flag():
    data = curves(WELLS.assign(measure=["tape", "logger"] * 2, soil_cd=list("ccss")))
    assert values(data, "head") == [1.5, 2, 3, 4]
    assert values(data, "measure") == ["tape", "logger"] * 2
    assert values(data, "soil_cd") == ["c", "s"]


def test_files_of_different_depths_are_kept_apart():
    frame = stacked("depth", [10, 50]).assign(date=pd.date_range("2001", periods=8))
    with pytest.warns(FdalagWarning, match="another 'depth'"):
        assert values(curves(frame[:4], frame[4:]), "value_50") == [4.5, 5.5, 6.5, 7.5]


def test_a_block_of_months_for_each_quantity():
    frame = pd.DataFrame(np.arange(12).reshape(4, 3), columns=["JAN", "FEB", "MAR"])
    frame = frame.assign(YEAR=[2001, 2002] * 2, PARAMETER=["T", "T", "P", "P"])
    assert values(curves(frame), "P") == [6, 7, 8, 9, 10, 11]
    with pytest.raises(DataError, match="subject='region'"):
        curves(frame.rename(columns={"PARAMETER": "region"}))


@pytest.mark.parametrize(("column", "labels"), [("depth", [0.1, 0.5]), ("scenario", ["a", "b"])])
def test_depths_and_scenarios_are_not_pooled(column, labels):
    frame = stacked(column, labels, site="a")
    with pytest.raises(DataError, match=rf"subject=\['site', '{column}'\].*select="):
        curves(frame)
    assert values(curves(frame, select={column: labels[1]}), "value") == [4.5, 5.5, 6.5, 7.5]
    assert curves(frame, subject=["site", column])["value"].shape == (2, 4)


def test_values_in_two_units_are_refused():
    with pytest.raises(DataError, match="different units"):
        curves(stacked("unit", ["mm", "in"]).iloc[[0, 1, 6, 7]])


@pytest.mark.parametrize("subject", [None, ["plot", "tree"], ["tree", "plot"]])
def test_trees_that_are_numbered_within_plots(subject):
    trees = pd.concat([stacked("tree", [1, 2], plot=plot) for plot in "AB"])
    weather = stacked("plot", ["A", "B"]).rename(columns={"value": "rain"})
    data = curves(trees, weather, subject=subject)
    assert data["value"].shape == (4, 4)
    assert dict(zip(data["plot"].values, data["rain"].values[:, 0], strict=True)) == {
        "A": 0.5,
        "B": 4.5,
    }


def test_one_named_station_serves_all_wells():
    data = curves(WELLS, station("Z1", [0, 1, 2], [3, 6, 9]).assign(lat=52.0, lon=4.0))
    assert data["subject"].values.tolist() == ["A", "B"]
    assert values(data, "rain") == [3, 6, 9] * 2
    assert curves(station("Z1", [0, 1], [3, 6]), WELLS[:2])["subject"].values.tolist() == ["A"]


def test_a_lone_well_is_not_shared():
    stations = [station(name, [0, 1, 2], [3, 6, 9]) for name in "YZ"]
    for sources in (
        [WELLS[:2], *stations],
        [WELLS, stations[0].rename(columns={"station": "well"})],
    ):
        with pytest.raises(DataError, match="serve all subjects"):
            curves(*sources)


@pytest.mark.parametrize("names", ["ZZ", "YZ"])
def test_overlapping_station_files_are_spliced_on_request(names):
    old, new = station(names[0], [0, 1, 2], [1, np.nan, 3]), station(names[1], [1, 2, 3], [2, 5, 4])
    with pytest.raises(DataError, match="splice='first'"):
        curves(WELLS, old, new)
    data = curves(WELLS, old, new, splice="first")
    assert values(data, "rain") == [1, 2, 3, 4] * 2
    assert "2 higher on average" in data.attrs["fdalag_notes"]
    assert values(curves(old, new, splice="last"), "rain") == [1, 2, 5, 4]


def test_files_of_different_places_are_not_joined_in_silence():
    first = pd.DataFrame({"date": DAYS[:2], "lat": 52.0, "rain": 1.5})
    with pytest.warns(FdalagWarning, match="'lat' differs"):
        curves(first, first.assign(date=DAYS[2:], lat=10.0))


def rain_with(*codes):
    rain = [0, 0.12, 0, 0.4, 0, 0.05, 2.1, 0, 0.3] * 3 + [*codes, *codes]
    return pd.DataFrame({"day": range(len(rain)), "rain": rain})


@pytest.mark.parametrize(
    "codes",
    [
        [99.99],
        [-9.99],
        [-7999],
        [-6999],
        [-1],
        [999.9],
        [65535],
        [9.96921e36],
        [-9999, -8888, 99.9],
    ],
)
@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_codes_for_missing_are_warned_of_and_the_advice_works(codes, precision):
    frame = rain_with(*codes).astype({"rain": precision})
    with pytest.warns(FdalagWarning, match="missing=") as caught:
        curves(frame)
    advice = re.search(r"missing=\[(.*)\]", str(caught[0].message))[1].split(", ")
    data = curves(frame, missing=advice)
    assert len(values(data, "rain")) == 27
    assert f"{2 * len(codes)} of the" in data.attrs["fdalag_notes"]


@pytest.mark.parametrize(
    "real", [range(100), range(-9, 30), range(-1, 30), np.arange(950, 1000), np.arange(1000) / 100]
)
def test_nines_among_their_neighbours_are_data(real):
    assert len(values(curves(pd.DataFrame({"day": range(len(real)), "x": real})), "x")) == len(real)


def test_masking_most_values_is_a_warning():
    with pytest.warns(FdalagWarning, match="3 of the 4 values"):
        curves(pd.DataFrame({"day": range(4), "x": ["dry", "dry", "dry", "1"]}), missing="dry")


def test_running_totals_are_warned_of_and_amounts_are_not():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2001-01-01 01:00", periods=240, freq="h")
    amounts = pd.Series(rng.exponential(size=240) * (rng.random(240) < 0.3), hours, name="rain")
    curves(amounts)
    curves(amounts.cumsum().rename("girth"))
    curves(pd.Series(hours.hour, hours, name="clock"))
    for total in (amounts.cumsum(), amounts.groupby(np.arange(240) // 24).cumsum().rename("x")):
        with pytest.warns(FdalagWarning, match="running total"):
            curves(total)


GIVEN = {
    "subject": ["site", "soil"],
    "time": ["time", "x"],
    "variables": ["x"],
    "select": {"site": "a"},
    "sites": pd.DataFrame({"well": ["w"], "lat": [50.0], "lon": [5.0]}),
    "site_method": "bilinear",
    "reference_day": "09-30",
    "wide": "width",
    "sheet": "other",
    "dayfirst": True,
    "decimal": ",",
    "encoding": "utf-16",
    "missing": [1.5],
    "timezone": "Asia/Tokyo",
    "calendar": "360_day",
    "stamped": "end",
    "splice": "first",
    "chunks": 1,
}
KINDS = ["frame", "csv", "wide", "xlsx", "dataset", "netcdf", "curves", "curve file"]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    times = pd.date_range("2001-01-01 06:00", periods=3, freq="6h")
    x = (("site", "time"), np.arange(6).reshape(2, 3) + 0.5)
    dataset = xr.Dataset({"x": x, "y": x, "soil": ("site", ["clay", "sand"])})
    dataset = dataset.assign_coords(site=["a", "b"], time=times)
    frame = dataset.to_dataframe().reset_index()
    frame.to_csv(folder / "csv", index=False)
    frame.to_excel(folder / "a.xlsx", index=False)
    frame.pivot(index="site", columns="time", values="y").to_csv(folder / "wide")
    dataset.to_netcdf(folder / "netcdf")
    curves(frame).to_netcdf(folder / "curve file")
    objects = {
        "frame": frame,
        "dataset": dataset,
        "curves": curves(frame),
        "xlsx": folder / "a.xlsx",
    }
    return {kind: objects.get(kind, folder / kind) for kind in KINDS}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("option", [each.name for each in dataclasses.fields(Options)])
def test_every_option_takes_effect_or_is_named(sources, option, kind):
    if option == "chunks":
        pytest.importorskip("dask")
    before = curves(sources[kind])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            after = curves(sources[kind], **{option: GIVEN[option]})
        except DataError as error:
            after, caught = before, [error]
    said = " ".join(str(getattr(each, "message", each)) for each in caught)
    changed = not after.equals(before) or after.chunks != before.chunks
    changed |= any(after[name].attrs != before[name].attrs for name in after if name in before)
    # These tables take the option up, and hold nothing that it would change.
    moot = {"subject": ("frame", "csv", "xlsx"), "decimal": ("frame", "csv", "wide", "xlsx")}
    assert (
        changed or re.search(rf"(?i)\b{option}(=| need)", said) or kind in moot.get(option, ())
    ), said
