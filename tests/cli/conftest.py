import shlex

import pandas as pd
import pytest
from click.testing import CliRunner

import fdalag
from fdalag.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line in an empty folder. An exception that escapes fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def without_report(monkeypatch):
    """Drawing is most of a small fit's time, and other tests cover it."""
    monkeypatch.setattr("fdalag.display.report.document.write_report", lambda *arguments: None)


@pytest.fixture
def tables(tmp_path):
    """y.csv and x.csv, whose columns `which` and `when` have to be named."""
    data = fdalag.simulate("rich", 30, seed=1)
    frames = {name: fdalag.to_frame(data, name) for name in ("y", "x1")}
    for name, frame in frames.items():
        renamed = frame.rename(columns={"subject": "which", "time": "when"})
        renamed["which"] = [f"={each:03d}" for each in renamed["which"]]
        renamed.to_csv(tmp_path / f"{name[0]}.csv", index=False)
    soil = {"which": [f"={k:03d}" for k in range(30)], "soil": ["clay", "sand"] * 15}
    pd.DataFrame(soil).to_csv(tmp_path / "soil.csv", index=False)
    return "y.csv x.csv --subject which --time when"


@pytest.fixture
def grid(tmp_path):
    storm = fdalag.example("storm1996").isel(lat=slice(14, 18), lon=slice(20, 24))
    storm.to_netcdf(tmp_path / "grid.nc")
    return storm
