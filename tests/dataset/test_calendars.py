import cftime
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fdalag.dataset.time.calendars import DAY, YEAR_DAYS, from_ticks, to_ticks


@pytest.mark.parametrize("calendar", YEAR_DAYS)
@given(st.lists(st.integers(-700_000 * DAY, 700_000 * DAY), min_size=1, max_size=5))
@example([-141_428 * DAY, -141_427 * DAY])  # either side of the Gregorian reform
def test_ticks_are_those_of_cftime(calendar, ticks):
    dates = cftime.num2date(np.array(ticks), "microseconds since 1970-01-01", calendar)
    assert to_ticks(dates).tolist() == ticks
    assert to_ticks(from_ticks(np.array(ticks), calendar)).tolist() == ticks
