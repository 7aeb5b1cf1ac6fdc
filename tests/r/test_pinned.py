"""The lag model against the same model, built in R from the curves and fitted by mgcv."""

import io
from pathlib import Path

import pandas as pd
import pytest
from r.pinned_cases import CASES, FAULTS, WRONG_FITS


@pytest.fixture(scope="module")
def table(live):
    script = Path(__file__).with_name("pinned_cases.py")
    printed = live("import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')", script)
    return pd.read_csv(io.StringIO(printed), index_col=["case", "quantity"]).sort_index()


@pytest.mark.parametrize("case", CASES)
def test_surfaces_and_fitted_values_agree(table, case):
    found = table.loc[case]
    assert {"fitted values", "lag effects"} < set(found.index), found["note"]
    assert (found["difference"] < 1e-5).all(), found["difference"]
    assert found["agreed"].all()


def test_the_cases_hold_every_kind_of_error(table):
    seen = set(", ".join(table["parts"]).split(", "))
    assert {"period", "period's course", "date", "group in a period", "plot", "nest"} < seen
    assert {"record", "record's course", "record's trend", "subject", "serial", "reading"} < seen
    assert "dispersion" in set(table["parts"])  # alone, so that mgcv does the reweighting itself


@pytest.mark.parametrize("fault", [*WRONG_FITS, *FAULTS])
def test_a_fault_on_fulda_fails(table, fault):
    found = table.loc[fault]
    assert not found["agreed"].any()
    assert set(found.loc[["surface of precip", "lag effects"], "verdict"]) == {"DIFFERS"}
    assert found["difference"].max() > 0.1
