import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fdalag.dataset.adjust import Adjustment
from fdalag.errors import DataError, FdalagWarning
from fdalag.readers import curves, to_frame


def stations(start, periods, freq="D", names=("a", "b")):
    """An annual wave and a trend that differ by station, with nothing else."""
    times = pd.date_range(start, periods=periods, freq=freq)
    wave = np.sin(2 * np.pi * (times.day_of_year - 1) / (365 + times.is_leap_year))
    days = (times - pd.Timestamp("2000-01-01")).days
    values = [280 + (k + 1) * (5 * wave + days / 500) for k in range(len(names))]
    return curves(
        xr.Dataset({"x": (("subject", "time"), values)}, {"subject": list(names), "time": times})
    )


@pytest.mark.parametrize("form", ["dense", "sparse", "chunked"])
def test_a_known_season_and_trend_are_removed_from_later_data_too(form):
    if form == "chunked":
        pytest.importorskip("dask")

    def shaped(data):
        if form == "sparse":
            return curves(to_frame(data, "x").sample(frac=0.1, random_state=0))
        return data.chunk(subject=1) if form == "chunked" else data

    adjustment = Adjustment.estimate(shaped(stations("2000-01-01", 1500)), ["x"], ["x"])
    later = shaped(stations("2004-03-01", 300))
    adjusted = adjustment.apply(later)
    assert bool(adjusted["x"].chunks) == (form == "chunked")
    np.testing.assert_allclose(adjusted["x"], 0, atol=1e-8)
    rows = to_frame(later, "x")
    np.testing.assert_allclose(adjustment.baseline("x", rows.subject, rows.time), rows.x)


def test_monthly_anomalies_are_those_of_xarray():
    data = stations("2000-01-01", 60, "MS")
    data["x"] += np.random.default_rng(0).normal(size=(2, 60))
    by_month = data["x"].groupby("time.month")
    adjusted = Adjustment.estimate(data, anomalies="x").apply(data)
    np.testing.assert_allclose(adjusted["x"], by_month - by_month.mean(), atol=1e-9)


def test_a_trend_in_undated_data_is_that_of_polyfit():
    time, values = 1e6 + np.arange(20.0), np.random.default_rng(1).normal(size=20)
    data = curves(pd.DataFrame({"time": time, "x": values}))
    line = np.polynomial.Polynomial.fit(time, values, 1)(time)
    np.testing.assert_allclose(
        Adjustment.estimate(data, detrend=["x"]).apply(data).x, values - line
    )


def test_new_subjects_and_far_times_are_warned_of():
    adjustment = Adjustment.estimate(stations("2000-01-01", 1500), ["x"], ["x"])
    new = stations("2001-01-01", 50, names=["c"])
    with pytest.warns(FdalagWarning, match="'c' are new"):
        adjusted = adjustment.apply(new)
    np.testing.assert_allclose(adjusted["x"], -0.5 * (new["x"] - 280), atol=1e-8)
    with pytest.warns(FdalagWarning, match="extended"):
        adjustment.apply(stations("2030-01-01", 50))


def test_one_year_is_too_short_for_a_climatology():
    with pytest.raises(DataError, match="spans only 364 days"):
        Adjustment.estimate(stations("2000-01-01", 365), ["x"])
