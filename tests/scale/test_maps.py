import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scale.made_up import field, lagged_mean

import fdalag
from fdalag.maps import cell
from fdalag.maps.variables import adjusted_pvalues
from fdalag.readers.spatial import grids as grid

pytestmark = pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning")

QUICK = {"period": "quarter", "time_varying": False, "workers": 1}
FIXED = {"rain": (0, 12)}


@pytest.fixture
def fits(monkeypatch):
    """The data of every call of `fit` that a map makes in this process."""
    calls = []

    def counted(data, *arguments, **options):
        calls.append(data)
        return fdalag.fit(data, *arguments, **options)

    monkeypatch.setattr(cell, "fit", counted)
    return calls


def message(maps, row, column):
    return maps["messages"].values[maps["message"].values[row, column]]


def test_a_field_of_lags_is_recovered_tile_by_tile_and_written(tmp_path, monkeypatch):
    peaks, lags = np.array([[3, 5, 7], [9, 4, 8]]), {"rain": fdalag.search(0, 12, step=1)}
    data = field(peaks)
    data.isel(time=slice(400)).to_netcdf(tmp_path / "a.nc")
    data.isel(time=slice(400, None)).to_netcdf(tmp_path / "b.nc")
    monkeypatch.setattr(grid, "TILE_VALUES", 2 * 2 * 730)
    sizes, read = [], grid.Grid.read
    monkeypatch.setattr(grid.Grid, "read", lambda s, r, c: sizes.append(len(r)) or read(s, r, c))
    maps = fdalag.fit_map(tmp_path / "?.nc", "growth", lags, out=tmp_path / "maps.nc", **QUICK)
    assert sizes == [2, 1, 2, 1]
    np.testing.assert_allclose(maps["rain_median_lag"], peaks, atol=0.3)
    np.testing.assert_allclose(maps["rain_peak_lag"], peaks, atol=1.2)
    np.testing.assert_allclose(maps["rain_window_start"], peaks - 1.5, atol=1.5)
    np.testing.assert_allclose(maps["rain_window_end"], peaks + 1.5, atol=1.5)
    np.testing.assert_allclose(maps["rain_cumulative_effect"], 2, atol=0.1)
    assert (maps["rain_peak_lag"].units, maps["rain_cumulative_effect"].units) == (
        "days",
        "kg mm-1",
    )
    assert maps["lat"].values.tolist() == [50, 49]
    assert maps["lat"].units == "degrees_north"
    assert json.loads(maps.settings)["period"] == "quarter"
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "maps.nc", decode_timedelta=False), maps)
    assert not (tmp_path / "maps.nc.parts").exists()

    one = data.isel(lat=1, lon=2, drop=True)
    alone = fdalag.fit(one, "growth", lags, period="quarter", time_varying=False)
    assert maps["cv_r2"][1, 2] == alone.cv_r2
    assert maps["rain_cumulative_effect"][1, 2] == pytest.approx(
        alone.cumulative("rain")["effect"].mean().item()
    )


def test_masked_cells_are_not_fitted_and_bad_ones_fail_alone(fits):
    data = field(np.full((2, 3), 4))
    data["rain"][:, 0, 0] = 1.0
    data["growth"][:, 0, 1] = np.nan
    data["rain"][50, 0, 2] = np.inf
    data["land"] = ("lat", "lon"), [[1, 1, 1], [0, 1, np.nan]]
    with pytest.warns(fdalag.FdalagWarning, match="2 of 3 cells could not be fitted"):
        maps = fdalag.fit_map(data, "growth", FIXED, mask="land", **QUICK)
    status = maps["status"]
    meanings = dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))
    assert [meanings[each] for each in status.values.ravel()] == [
        *("unsuitable_data", "masked", "unsuitable_data"),
        *("masked", "fitted", "masked"),
    ]
    assert "'rain' is constant" in message(maps, 0, 0)
    assert "'rain' is infinite" in message(maps, 0, 2)
    assert maps["message"][1, 1] == -1
    np.testing.assert_array_equal(maps["cv_r2"].notnull(), status == 0)
    assert len(fits) == 4  # three cells, and random curves to show that the first was to blame


def test_a_mask_may_be_an_array_in_any_order():
    data = field(np.full((2, 2), 4), days=400)
    mask = ((data["lat"] < 50) & (data["lon"] < 11)).sortby("lat").T
    for given_ in (mask, [[False, False], [True, False]]):
        maps = fdalag.fit_map(data, "growth", FIXED, mask=given_, **QUICK)
        assert (maps["status"] == 2).values.tolist() == [[True, True], [False, True]]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"response": "grwth"}, "Did you mean 'growth'"),
        ({"lags": {"rain": (9, 2)}}, "reversed"),
        ({"lags": {"rain": (0, 900)}}, "No response row has that much history"),
        ({"period": None}, "needs period="),
        ({"period": "year"}, "Too few subjects"),
        ({"folds": 1}, "folds must be"),
        ({"method": "best"}, "Unknown method"),
        ({"time_variing": False}, "Did you mean 'time_varying'"),
        ({"groups": "soil"}, "does not apply to a map"),
        ({"draws": 19}, "Too few subjects for a test"),
        ({"fdr": 5}, "fdr must lie"),
        ({"mask": np.ones((2, 2))}, "shape"),
        ({"mask": np.zeros((3, 3))}, "leaves no cell"),
        ({"out": "no/such/folder/maps.nc"}, "does not exist"),
        ({"scheduler": "threads", "workers": None}, "scheduler must be"),
    ],
)
def test_what_is_wrong_for_every_cell_fails_at_once(fits, change, complaint):
    if "scheduler" in change:
        pytest.importorskip("distributed")
    asked = {"response": "growth", "lags": FIXED, **QUICK, **change}
    with pytest.raises(fdalag.FdalagError, match=complaint):
        fdalag.fit_map(field(np.full((3, 3), 4), days=400), **asked)
    assert len(fits) <= 2


def test_sources_that_are_not_one_grid_are_refused(tmp_path):
    data = field(np.full((2, 2), 4), days=400)
    data.to_netcdf(tmp_path / "grid.nc")
    moved = data["rain"].assign_coords(lon=[10.5, 11.5])
    for source, more, complaint in [
        ([data["growth"], moved], {}, "grid is not that of"),
        (data.isel(lat=0, lon=0, drop=True), {}, "No grid was found"),
        (data * np.nan, {}, "No cell has values"),
        (tmp_path / "grid.nc", {"out": tmp_path / "grid.nc"}, "one of the files to be read"),
    ]:
        with pytest.raises(fdalag.FdalagError, match=complaint):
            fdalag.fit_map(source, "growth", FIXED, **QUICK, **more)


def test_an_interrupted_run_resumes_and_reuses_only_what_is_still_true(tmp_path, monkeypatch):
    data, out, calls = field([[3, 5], [7, 9]], days=400), tmp_path / "maps.nc", []

    def run(data, stop=None, error=KeyboardInterrupt, **options):
        def fit(*arguments, **given):
            calls.append(1)
            if len(calls) == stop:
                raise error
            return fdalag.fit(*arguments, **given)

        calls.clear()
        monkeypatch.setattr(cell, "fit", fit)
        return fdalag.fit_map(data, "growth", FIXED, out=out, **QUICK, **options)

    with pytest.raises(KeyboardInterrupt):
        run(data, stop=4)
    assert not out.exists()
    with (tmp_path / "maps.nc.parts" / "tile-0.jsonl").open("a") as file:
        file.write('\n["cut short", 0, "')
    later = data.assign_coords(time=data["time"] + np.timedelta64(3, "D"))
    for other, options in [(data, {"folds": 3}), (later, {})]:
        with pytest.raises(KeyboardInterrupt):  # nothing is reused, so a second cell is begun
            run(other, stop=2, **options)

    data["growth"][:, 0, 1] *= 2
    maps = run(data, stop=2, error=MemoryError("no room"))
    assert len(calls) == 2  # the changed cell, and the one that was interrupted
    assert (maps["status"][1, 1], message(maps, 1, 1)) == (4, "MemoryError: no room")
    resumed = run(data)
    assert len(calls) == 1
    assert not (tmp_path / "maps.nc.parts").exists()
    xr.testing.assert_identical(resumed, run(data))
    assert len(calls) == 4


def test_one_series_in_a_table_serves_every_cell_as_predictor_or_response(tmp_path):
    data, peaks = field(np.full((1, 2), 4), days=500), np.array([3, 9])
    index = data["rain"].values[:, 0, 0]
    table = pd.DataFrame({"date": data["time"], "sea index": index})
    table.to_csv(tmp_path / "index.csv", index=False)
    noise = 0.1 * data["growth"].values[::-1]
    data["growth"][:, 0] = np.transpose([lagged_mean(index, p - 1, p + 1) for p in peaks])
    sources = [data["growth"] + noise, tmp_path / "index.csv"]
    maps = fdalag.fit_map(sources, "growth", {"sea index": (0, 12)}, **QUICK)
    np.testing.assert_allclose(maps["sea_index_median_lag"][0], peaks, atol=0.5)
    assert maps["sea_index_median_lag"].predictor == "sea index"

    data["river"] = "time", data["growth"].values[:, 0, 1] + noise[:, 0, 0]
    maps = fdalag.fit_map(data, "river", FIXED, **QUICK)
    assert maps["cv_r2"][0, 0] > 0.8 > 0.1 > maps["cv_r2"][0, 1]


def test_a_yearly_response_on_a_curvilinear_grid_whose_rows_run_the_other_way():
    rng, years = np.random.default_rng(0), np.arange(1961, 2001)
    dates = xr.date_range("1961-01-01", periods=365 * 40, calendar="noleap", use_cftime=True)
    heat = rng.standard_normal((2, 1, len(dates)))
    by_year = heat.reshape(2, 40, 365)  # 30 September is day 272
    rings = np.array([by_year[0, :, 242:263].mean(1), by_year[1, :, 192:213].mean(1)])
    places = {"lat": (("y", "x"), [[60.0], [61.2]]), "lon": (("y", "x"), [[5.0], [5.3]])}
    climate = xr.Dataset({"heat": (("y", "x", "time"), heat)}, {"time": dates, **places})
    rings = rings[:, None] + 0.02 * rng.standard_normal((2, 1, 40))
    trees = xr.Dataset({"ring": (("y", "x", "year"), rings)}, {"year": years, **places})
    maps = fdalag.fit_map(
        [climate, trees.isel(y=[1, 0])],
        "ring",
        {"heat": fdalag.search(0, 100, step=10)},
        period="year",
        reference_day="09-30",
        workers=1,
    )
    assert maps["heat_window_start"].values.tolist() == [[10], [60]]
    assert maps["heat_window_end"].values.tolist() == [[30], [80]]
    xr.testing.assert_equal(maps["lat"], climate["lat"])


def test_warnings_become_flags_and_only_real_effects_are_significant():
    data = field([[2, 11, 4]])
    data["growth"][:, 0, 2] = np.random.default_rng(1).standard_normal(730)
    lags = {"rain": fdalag.search(0, 10, step=2)}
    maps = fdalag.fit_map(data, "growth", lags, draws=99, **{**QUICK, "period": "month"})
    flags = maps["rain_warnings"]
    masks = dict(zip(flags.flag_meanings.split(), flags.flag_masks, strict=True))
    assert flags.values[0].tolist() == [0, masks["edge_of_search"], masks["adds_nothing"]]
    assert maps["status"].values[0].tolist() == [0, 1, 1]
    assert "adds nothing" in message(maps, 0, 2)
    assert maps["rain_pvalue"].values[0, :2].tolist() == [0.01, 0.01]
    np.testing.assert_allclose(maps["rain_qvalue"][0, :2], 0.015)
    assert maps["rain_significant"].values[0].tolist() == [1, 1, 0]


def test_a_window_that_cannot_be_identified_is_flagged():
    fit = fdalag.fit(fdalag.simulate("liu2019", 30, seed=1), "y", {"x1": [(0, 0.2), (0.1, 0.4)]})
    assert cell.WarningFlag.NOT_IDENTIFIABLE in cell.warning_flags("x1", fit.diagnostics)
    assert not cell.warning_flags("x", fit.diagnostics)


@given(st.lists(st.floats(0.001, 1) | st.just(np.nan), min_size=1, max_size=30))
def test_adjusted_pvalues_follow_the_definition_over_tested_cells(pvalues):
    tested = sorted(p for p in pvalues if not np.isnan(p))
    bounds = [(p, p * len(tested) / rank) for rank, p in enumerate(tested, 1)]
    expected = [min((q for other, q in bounds if other >= p), default=np.nan) for p in pvalues]
    np.testing.assert_allclose(adjusted_pvalues(np.array(pvalues)), expected)


def test_counts_with_an_offset_are_mapped_with_the_limits_of_their_windows():
    data, rng = field([[3, 7]]), np.random.default_rng(0)
    data["people"] = data["rain"].copy(data=rng.integers(50, 150, data["rain"].shape))
    data["cases"] = data["people"].copy(
        data=rng.poisson(data["people"] * np.exp(data["growth"] / 8))
    )
    how = {"family": "poisson", "offset": "log(people)", "covariates": "weekday", **QUICK}
    maps = fdalag.fit_map(data, "cases", {"rain": fdalag.search(0, 12)}, **how).isel(lat=0)
    for end, truth in (("start", [2, 6]), ("end", [4, 8])):
        lower, upper = (maps[f"rain_window_{end}_{side}"] for side in ("lower", "upper"))
        assert ((lower <= truth) & (upper >= truth) & (upper - lower <= 4)).all()
