"""Each predictor value is its own date or number, so the value at a row's position names lag 0."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from fdalag.core.samples import Dense
from fdalag.dataset import layout
from fdalag.dataset.curve import Curve
from fdalag.dataset.panel import to_panel
from fdalag.dataset.time.alignment import Alignment, Rows
from fdalag.dataset.time.calendars import DAY, calendar_of, to_ticks
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.time.coverage import Coverage
from fdalag.dataset.time.periods import Period

HOUR = DAY // 24
DAYS = pd.date_range("2003-01-01", "2006-12-31")
MONTHS = pd.date_range("2001-01-01", "2008-12-01", freq="MS")
PERIODS = pytest.mark.parametrize("period", [None, "year", "month"])


def curve(times, values=None, coverage=None):
    times = np.asarray(times)
    dated = times.dtype.kind != "f"
    times = times.astype("datetime64[us]") if times.dtype.kind == "M" else times
    values = np.arange(len(times)) if values is None else values
    return Curve(times, np.asarray(values, float), None, coverage.attrs(dated) if coverage else {})


def code(times, pattern="%Y%m%d"):
    return pd.DatetimeIndex(times).strftime(pattern).astype(float).to_numpy()


def infer(y, x, period=None):
    data = layout.build(None, {"y": y, "x": x}, {}, {})
    clock = Clock.infer(data, "y", ["x"], period)
    return Alignment.infer(data, clock, "y", ["x"]), clock


def place(alignment, clock, y, x, history=0):
    """The result, and the row of its record that serves each response row."""
    ticks, calendar = to_ticks(y.times), calendar_of(y.times)
    if clock.period is None:
        placed = alignment.place("x", x, clock, Rows(ticks, calendar, y.attrs), history)
        return placed, np.zeros(len(ticks), int)
    starts = Period.parse(clock.period, calendar).starts(ticks)
    distinct, owners = np.unique(starts, return_inverse=True)
    rows, periods = Rows(ticks, calendar, y.attrs, starts), (np.zeros(len(distinct), int), distinct)
    return alignment.place("x", x, clock, rows, history, periods), owners


def at_lag(alignment, clock, y, x, lag=0):
    step = alignment.lags("x").step
    placed, owners = place(alignment, clock, y, x, lag * step)
    assert alignment.lags("x").mode == "whole"
    assert isinstance(placed.record, Dense)
    np.testing.assert_allclose(np.diff(placed.record.times), step, rtol=1e-9)
    columns = np.searchsorted(placed.record.times, placed.positions)
    np.testing.assert_array_equal(placed.record.times[columns], placed.positions)
    return placed.record.values[owners, columns - lag]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(*[st.sampled_from([0, 9, 12, 23])] * 4, st.sampled_from([None, "year", "week"]))
def test_values_of_one_day_line_up_whatever_their_stamps(a, b, c, d, period):
    def pair(response_hour, predictor_hour):
        y = curve(DAYS[30::7] + pd.Timedelta(hours=response_hour))
        return y, curve(DAYS + pd.Timedelta(hours=predictor_hour), code(DAYS))

    fitted = infer(*pair(a, b), period)
    assert fitted[0].lags("x").step_name == "day"
    np.testing.assert_array_equal(at_lag(*fitted, *pair(c, d), lag=3), code(DAYS[27:-3:7]))


@PERIODS
@pytest.mark.parametrize("stamps", [MONTHS, MONTHS + pd.Timedelta("14.5D"), MONTHS.shift(1, "ME")])
def test_lags_of_monthly_values_are_calendar_months(stamps, period):
    x = curve(stamps, code(MONTHS, "%Y%m"))
    y = curve(pd.to_datetime([f"{year}-09-30" for year in range(2003, 2009)]))
    alignment, clock = infer(y, x, period)
    assert alignment.lags("x").step == clock.lag("1 month")
    assert list(at_lag(alignment, clock, y, x, 13)) == [100 * k + 8 for k in range(2002, 2008)]
    y = curve(MONTHS[12:])
    np.testing.assert_array_equal(at_lag(*infer(y, x, period), y, x, 2), x.values[10:-2])


@PERIODS
@pytest.mark.parametrize(
    ("stamps", "coverage", "last_days", "widths"),
    [
        (DAYS[40:-9:7], Coverage(7 * DAY, stamp="start"), DAYS[46:-3:7], 7),
        (DAYS[40::7], Coverage(7 * DAY, stamp="end"), DAYS[40::7], 7),
        (MONTHS[26:60], Coverage(months=1), MONTHS[26:60].shift(1, "ME"), None),
    ],
)
def test_a_total_stands_on_its_last_day(stamps, coverage, last_days, widths, period):
    y, x = curve(stamps, coverage=coverage), curve(DAYS, code(DAYS))
    fitted = infer(y, x, period)
    np.testing.assert_array_equal(at_lag(*fitted, y, x), code(last_days))
    placed, owners = place(*fitted, y, x)
    np.testing.assert_array_equal(placed.widths, widths or stamps.days_in_month)
    first = np.searchsorted(placed.record.times, placed.positions - placed.widths + 1)
    assert np.isfinite(placed.record.values[owners, first]).all()


def test_a_reading_with_a_plain_date_covers_its_day_only():
    y, hours = curve(DAYS[7:90:7]), pd.date_range(DAYS[0], DAYS[99], freq="h")
    assert place(*infer(y, curve(DAYS)), y, curve(DAYS))[0].widths is None
    x = curve(hours, code(hours, "%Y%m%d%H"))
    np.testing.assert_array_equal(at_lag(*infer(y, x), y, x), 100 * code(y.times) + 23)
    np.testing.assert_allclose(place(*infer(y, x), y, x)[0].widths, 1)


@pytest.mark.parametrize(("original", "minutes"), [("start", 30), ("end", -30)])
def test_hourly_values_that_were_stamped_alike_line_up(original, minutes):
    hours = pd.date_range("2003-01-01", periods=200, freq="h")
    x = curve(hours + pd.Timedelta(minutes=minutes), None, Coverage(HOUR, 0, "middle", original))
    y = curve(hours[5:])
    fitted = infer(y, x)
    for later in (x, curve(hours)):
        np.testing.assert_array_equal(at_lag(*fitted, y, later), np.arange(5, 200))


@PERIODS
@pytest.mark.parametrize(
    ("stamps", "rows", "pattern"),
    [
        (DAYS, pd.date_range("2003-03-01 00:30", periods=3000, freq="5h"), "%Y%m%d"),
        (MONTHS, DAYS[::3], "%Y%m"),
    ],
)
def test_held_values_change_on_the_edges_of_their_intervals(stamps, rows, pattern, period):
    y, x = curve(rows), curve(stamps, code(stamps, pattern))
    alignment, clock = infer(y, x, period)
    placed, owners = place(alignment, clock, y, x)
    assert alignment.lags("x").mode == "held"
    assert placed.widths is None
    nearest = np.abs(placed.positions[:, None] - placed.record.times).argmin(axis=1)
    np.testing.assert_array_equal(placed.record.values[owners, nearest], code(rows, pattern))


def test_undated_steps_survive_rounding_and_later_data_are_interpolated():
    times = np.linspace(0, 1, 100).round(4)
    y, x = curve(times[20::3]), curve(times)
    fitted = infer(y, x)
    np.testing.assert_array_equal(at_lag(*fitted, y, x, 2), np.arange(18, 98, 3))
    for other in (np.linspace(-0.013, 1.02, 71), np.linspace(0, 1, 34)):
        later = curve(other, 99 * other)
        np.testing.assert_allclose(at_lag(*fitted, y, later), np.arange(20, 100, 3), atol=1e-6)
        assert "interpolated" in place(*fitted, y, later)[0].notes[0]
    assert infer(curve(times[20:] + 0.004), x)[0].lags("x").mode == "instants"


@PERIODS
def test_irregular_dates_stay_as_they_are(period):
    y = curve(DAYS[400::5])
    x = curve(DAYS[np.random.default_rng(0).random(len(DAYS)) < 0.2])
    alignment, clock = infer(y, x, period)
    panel = to_panel(layout.build(None, {"y": y, "x": x}, {}, {}), clock, "y", {"x": 30})
    assert alignment.lags("x").mode == "instants"
    for each in (alignment, Alignment()):
        placed = place(each, clock, y, x, 30)[0]
        np.testing.assert_array_equal(placed.positions, panel.response.times)
        np.testing.assert_array_equal(placed.record.times, panel.predictors["x"].times)


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_months_of_other_calendars(calendar):
    months = xr.date_range("2001-01-01", periods=60, freq="MS", calendar=calendar).to_numpy()
    y, x = curve(months[14:]), curve(months)
    np.testing.assert_array_equal(at_lag(*infer(y, x, "year"), y, x, 3), np.arange(11, 57))


def test_a_missing_month_is_a_gap_on_the_axis():
    y, x = curve(MONTHS[12:20]), curve(MONTHS.delete(14), np.delete(np.arange(96), 14))
    np.testing.assert_array_equal(at_lag(*infer(y, x), y, x), [12, 13, np.nan, *range(15, 20)])
