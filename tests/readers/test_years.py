import numpy as np
import pandas as pd
import pytest

from fdalag.errors import FdalagWarning
from fdalag.readers import curves, to_frame
from fdalag.readers.sources import read_alike, reading_options

pytestmark = pytest.mark.filterwarnings("error::fdalag.errors.FdalagWarning")
RINGS = pd.DataFrame({"year": [2003, 2004], "width": [1.0, 2.0]})


def dates(data, name):
    return to_frame(data, name)["time"].dt.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize("day", ["01-01", "07-02", "12-31"])
def test_a_yearly_axis_moves_to_the_reference_day(day):
    table = pd.DataFrame({"date": [f"{year}-{day}" for year in RINGS["year"]], "width": [1.0, 2]})
    data = curves(table, reference_day="09-30")
    for each in (data, read_alike(table, reading_options(data))):
        assert dates(each, "width") == ["2003-09-30", "2004-09-30"]
    # A model that was fitted on the stamps as they were reads later data in the same way.
    assert dates(read_alike(table, {"reference_day": "09-30"}), "width") == table["date"].tolist()


@pytest.mark.parametrize(("steps", "last"), [(365, "2004-12-30"), (12, "2004-12-01")])
def test_years_as_subjects_become_one_dated_record(steps, last):
    long = pd.DataFrame({"year": RINGS["year"].repeat(steps), "t": [*range(1, steps + 1)] * 2})
    weather = long.assign(temp=np.arange(2.0 * steps))
    data = curves(RINGS, weather, subject="year", time="t", reference_day="09-30")
    assert dates(data, "width") == ["2003-09-30", "2004-09-30"]
    assert data["temp"].values.tolist() == weather["temp"].tolist()
    assert dates(data, "temp")[-1] == last


def test_a_reference_day_without_effect_is_warned_of():
    harvests = pd.DataFrame({"date": ["2003-08-11", "2004-08-25"], "crop": [1.0, 2]})
    with pytest.warns(FdalagWarning, match="reference_day='09-30' had no effect"):
        assert dates(curves(harvests, reference_day="09-30"), "crop") == harvests["date"].tolist()
