from pathlib import Path

import pandas as pd
import pytest

import fdalag
from fdalag.readers.shipped import EXAMPLES

DATA = Path(__file__).parents[2] / "data"


def test_every_example_is_offered_and_credited():
    assert tuple(sorted(file.stem for file in DATA.glob("*/*.nc"))) == EXAMPLES
    for name in EXAMPLES:
        assert {"license", "source"} <= set(fdalag.example(name).attrs)
        assert (DATA / name / "LICENSE.txt").is_file()
        assert f"| `{name}` |" in (DATA / "README.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("case", "columns"),
    [
        ("field/scbi_girth", {"growth": "growth"}),
        ("field/scbi_phenology", {"doy25": "doy25"}),
        ("counts/flights", {"late": "late", "departures": "trials", "weekday": "dow"}),
    ],
)
def test_an_example_holds_the_tables_that_it_was_made_from(case, columns, external):
    folder = external / case
    response, weather = (
        pd.read_csv(folder / f"{part}.csv", dtype={"subject": str})
        for part in ("response", "predictors")
    )
    response = response.sort_values(["subject", "date"])
    for source in (fdalag.example(folder.name), DATA / folder.name / f"{folder.name}.nc"):
        data = fdalag.curves(source)
        for name, column in columns.items():
            assert fdalag.to_frame(data, name)[name].tolist() == response[column].tolist()
        for name, values in weather.select_dtypes("number").items():
            assert data[name].values.tolist() == values.tolist()
