import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from fdalag.core.samples import Dense, Sparse
from fdalag.dataset.columns import row_values
from fdalag.dataset.panel import samples_of, to_panel
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError
from fdalag.readers import curves, from_lists, to_frame


def record(start="1999-06-01", periods=1300, freq="D", calendar="standard"):
    """x and y count the days since `start`, so a value tells its own date."""
    times = xr.date_range(start, periods=periods, freq=freq, calendar=calendar)
    days = np.asarray((times - times[0]) / pd.Timedelta(days=1), float)
    return xr.Dataset({"x": ("time", days), "y": ("time", days)}, {"time": times})


def panel_of(data, lag, period=None, **more):
    data = curves(data)
    return to_panel(data, Clock.infer(data, "y", ["x"], period), "y", {"x": lag}, **more)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
@pytest.mark.parametrize("period", ["year", "year-oct", "quarter", "month", "week", "day"])
def test_every_period_lines_up_with_its_own_history(calendar, period):
    panel = panel_of(record(periods=700, calendar=calendar), 40, period)
    x, y = panel.predictors["x"], panel.response
    assert isinstance(x, Dense)
    assert len(y.values) == 700
    for lag in (0, 40):
        found = x.values[y.owners, np.searchsorted(x.times, y.times - lag)]
        np.testing.assert_array_equal(found, np.where(y.values >= lag, y.values - lag, np.nan))


@pytest.mark.parametrize(
    ("period", "rule", "second"),
    [
        ("year", "Y", "2000"),
        ("year-oct", "Y-SEP", "1999/00"),
        ("quarter", "Q", "1999Q3"),
        ("month", "M", "1999-07"),
        ("week", "W", "1999-06-07"),
    ],
)
def test_periods_start_where_pandas_starts_them(period, rule, second):
    panel = panel_of(record(), 1, period)
    stamps = pd.DatetimeIndex(panel.row_times)
    expected = (stamps - stamps.to_period(rule).start_time).days
    np.testing.assert_array_equal(panel.response.times, expected)
    assert panel.labels[1] == second


@pytest.mark.parametrize(
    ("freq", "calendar", "period", "kind"),
    [
        ("MS", "standard", "year", Sparse),
        ("MS", "noleap", "year", Dense),
        ("8D", "standard", "year", Sparse),
        ("h", "standard", "day", Dense),
    ],
)
def test_a_grid_is_kept_only_if_the_periods_share_one(freq, calendar, period, kind):
    panel = panel_of(record(periods=100, freq=freq, calendar=calendar), 45, period)
    x, y = panel.predictors["x"], panel.response
    assert isinstance(x, kind)
    rows = x.as_sparse()
    for owner, time, value in zip(y.owners, y.times, y.values, strict=True):
        own = rows.take(np.array([owner]))
        assert np.interp(time - 45, own.times, own.values) == pytest.approx(max(value - 45, 0))


@given(st.integers(0, 1000))
def test_sparse_records_are_cut_subject_by_subject(seed):
    rng = np.random.default_rng(seed)
    days = rng.choice(900, 150, replace=False)
    frame = pd.DataFrame({"subject": rng.integers(0, 3, 150), "x": days * 1.0, "y": days * 1.0})
    frame["time"] = pd.Timestamp("2001-01-01") + pd.to_timedelta(days, "D")
    panel = panel_of(frame, 100, "year")
    pd.testing.assert_series_equal(
        pd.Series(panel.response.values, name="y"), to_frame(frame, "y").y
    )
    for index, label in enumerate(panel.labels):
        subject, year = map(int, label.split())
        start = (year - 2001) * 365
        own = np.sort(days[frame["subject"] == subject])
        found = panel.predictors["x"].take(np.array([index]))
        np.testing.assert_array_equal(found.times + start, found.values)
        needed = own[(own >= start - 100) & (own <= start + 365)]
        assert set(needed) <= set(found.values) <= set(own)


def test_later_data_land_on_the_same_model_time():
    data = curves(record())
    clock = Clock.infer(data, "y", ["x"])
    later = to_panel(curves(record().isel(time=slice(500, None))), clock, "y", {"x": 5})
    np.testing.assert_array_equal(later.response.times, later.response.values)
    np.testing.assert_array_equal(clock.stamps(later.response.times), later.row_times)
    with pytest.raises(DataError, match="plain numbers, but the model's times are dates"):
        to_panel(from_lists(x=([[1, 2]], [[0, 1]])), clock, None, {"x": 1}, times=[1])
    with pytest.raises(DataError, match=r"360_day.*standard"):
        to_panel(curves(record(calendar="360_day")), clock, "y", {"x": 1})


def test_times_may_be_asked_for_on_any_calendar():
    panel = panel_of(record(calendar="360_day"), 5, "year", times=["2001-02-30", "2000-01-02"])
    assert panel.response.times.tolist() == [1, 59]
    assert np.isnan(panel.response.values).all()


def test_rows_absent_from_a_regular_record_are_gaps():
    x = panel_of(record().drop_isel(time=range(100, 130)), 5).predictors["x"]
    np.testing.assert_array_equal(x.times, np.arange(1300))
    assert np.flatnonzero(np.isnan(x.values[0])).tolist() == list(range(100, 130))


def test_a_noleap_predictor_has_no_hole_on_29_february():
    panel = panel_of([record()[["y"]], record(calendar="noleap")[["x"]]], 5, "year")
    assert panel.predictors["x"].values[1, 5 + 58 : 5 + 61].tolist() == [272, 272.5, 273]
    assert "29 February" in panel.notes[0]


def test_one_repeated_row_does_not_make_a_predictor_sparse():
    frame = record(periods=30).to_dataframe().reset_index().assign(subject=1)
    panel = panel_of(pd.concat([frame, frame[3:4].assign(x=5.0)]), 5)
    assert panel.predictors["x"].values[0, :5].tolist() == [0, 1, 2, 4, 4]
    assert len(panel.response.values) == 31


def test_a_response_without_times_stays_where_the_training_data_put_it():
    weather = pd.DataFrame({"subject": np.repeat([1, 2, 3], 5), "time": np.tile(range(5), 3)})
    weather["x"] = np.arange(15.0)
    data = curves(weather, pd.DataFrame({"subject": [1, 2, 3], "y": [7, np.nan, 9]}))
    clock = Clock.infer(data, "y", ["x"])
    panel = to_panel(data, clock, "y", {"x": 2})
    assert (panel.response.counts.tolist(), panel.response.times.tolist()) == ([1, 0, 1], [4, 4])
    longer = curves(weather.assign(time=weather["time"] * 2))
    assert to_panel(longer, clock, None, {"x": 2}).response.times.tolist() == [4, 4, 4]


def test_a_response_with_one_row_a_subject_keeps_its_time_and_its_covariates():
    frame = pd.DataFrame({"subject": [1, 2], "time": 270, "y": [5, 6], "age": [30, 40]})
    data = curves(frame.assign(soil=["clay", None]))
    panel = to_panel(data, Clock.infer(data, "y"), "y", {})
    values = {name: row_values(data, Clock(), panel, name) for name in ("age", "soil")}
    assert panel.response.times.tolist() == [270, 270]
    assert values["age"].tolist() == [30, 40]
    assert values["soil"].add_categories("?").fillna("?").tolist() == ["clay", "?"]


def test_one_variable_can_be_cut_into_years():
    data = curves(record("2001-01-01", 730))
    samples = samples_of(data, Clock.infer(data, "y", period="year"), "y")
    np.testing.assert_array_equal(samples.values, np.arange(730).reshape(2, 365))


@pytest.mark.parametrize(
    ("lag", "days"),
    [
        (7, 7),
        ("720", 720),
        ("6h", 0.25),
        ("90d", 90),
        ("2 weeks", 14),
        ("3 months", 91.3125),
        (datetime.timedelta(hours=36), 1.5),
        (np.timedelta64(1, "Y"), 365.25),
    ],
)
def test_lags_of_dated_data_are_days(lag, days):
    assert Clock("days", "proleptic_gregorian").lag(lag) == pytest.approx(days)


def test_lags_follow_the_unit_and_the_calendar():
    assert Clock("hours").lag("2d") == 48
    assert Clock("days", "360_day").lag("3 months") == 90
    for clock, lag in ((Clock(), "6h"), (Clock("days"), "3m"), (Clock(), np.nan), (Clock(), None)):
        with pytest.raises(DataError, match="lag"):
            clock.lag(lag)
