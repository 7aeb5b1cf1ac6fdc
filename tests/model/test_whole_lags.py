"""Requested lags on a regular predictor's steps."""

import numpy as np
import pandas as pd
import pytest
from model.frames import by_hand, visits, weather
from numpy.testing import assert_allclose

import fdalag
from fdalag import FdalagError, search

pytestmark = pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning")
MONTHS = pd.date_range("1990", periods=200, freq="MS")


@pytest.mark.parametrize(
    ("asked", "hull", "integration"),
    [
        ((0, 0), (0, 0), "whole"),
        ((1.8, 9.3), (1.8, 9.3), "held"),
        (search(0.5, 9.5), (1, 9), "whole"),
        (search(0, 10, step=2), (0, 10), "whole"),
        (search(0, 10, step=0.5), (0, 10), "held"),
        ((0, "12h"), (0, 0.5), "held"),
        ([(0, 3), (0, 3.2)], (0, 3.2), "held"),
    ],
)
def test_lags_move_to_whole_days_unless_finer_ones_are_asked_for(asked, hull, integration):
    fit = by_hand([visits(), weather()], "y", {"x": asked}, period="year")
    assert fit.stored.spec.lags["x"].hull == hull
    assert fit.stored.data.frame.predictors["x"].integration == integration
    assert any("Lag 0" in note for note in fit.notes) == (integration == "whole")


@pytest.mark.parametrize(("first", "last"), [(0, 0), (3, 9)])
def test_a_window_holds_both_its_ends_in_new_data(first, last):
    fit = by_hand([visits(), weather()], "y", {"x": (first, last)}, period="year", weight=1.0)
    sums = weather(5).set_index("time")["x"].rolling(last - first + 1).sum().shift(first)
    assert_allclose(fit.predict([visits(), weather(5)])["predicted"], sums[visits()["time"]])


def test_ninety_days_are_three_months():
    table = weather(days=MONTHS).assign(y=lambda t: t["x"] ** 2)
    fit = by_hand(table, "y", {"x": (30, 90)}, weight=12 / 365.25)
    assert fit.windows["x"] == pytest.approx((365.25 / 12, 365.25 / 4))
    assert fit.stored.sampling["x"].step_name == "month"
    assert_allclose(fit.predict(table)["predicted"], table["x"].rolling(3).sum().shift(1))


def test_a_monthly_mean_averages_the_model_over_its_days():
    months = pd.DataFrame({"time": MONTHS[122:], "y": np.arange(78.0) % 7 / 3})
    data = fdalag.curves(fdalag.curves(months, stamped="start"), weather())
    fit = by_hand(data, "y", {"x": (2, 2)}, weight=1.0)
    means = weather().set_index("time")["x"].shift(2).resample("MS").mean()
    assert_allclose(fit.predict(data)["predicted"], means[months["time"]])


def test_a_gain_sums_the_days_since_the_last_reading():
    table = visits(y=lambda t: t["y"].abs().cumsum())
    fit = by_hand([table, weather()], "y", {"x": (1, 1)}, accumulates=True, weight=1.0)
    totals = weather().set_index("time")["x"].shift(1).cumsum()[table["time"][:65]]
    assert_allclose(np.diff(fit.predict([table, weather()])["predicted"][:65]), np.diff(totals))


def test_the_papers_estimator_has_no_single_lag():
    with pytest.raises(FdalagError, match="holds nothing"):
        fdalag.fit([visits(), weather()], "y", {"x": (0, 0)}, method="liu2019")
