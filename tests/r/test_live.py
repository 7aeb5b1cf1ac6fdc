"""The cross-check with a running R, and what it says when there is none."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fdalag
from fdalag.r_bridge import replay
from fdalag.r_bridge.checks.session import rpy2_requirement
from fdalag.r_bridge.checks.study import prepare

COMMAND = "from fdalag.cli import main; main()"


def test_the_lag_model_is_judged_by_mgcv_and_replayed(live, tmp_path):
    hostile = "x1'); stop('pasted'); ('"
    fdalag.simulate("rich", 50, seed=3).rename(x1=hostile).to_netcdf(tmp_path / "rich.nc")
    printed = live(
        COMMAND,
        *("crosscheck", tmp_path / "rich.nc", "--response", "y", "--peer", "mgcv"),
        *("--window", f"{hostile}:0.1:0.4", "--search", "x2:0:0.5:0.1"),
        *("--out", tmp_path, "--record", tmp_path / "check.npz"),
    )
    assert "All 4 agree. 2 with the peer's own smoothing" in printed
    table = pd.read_csv(tmp_path / "crosscheck.csv").set_index("quantity")
    assert table.loc["predictions", "plain_difference"] < 0.01
    assert "fitted again with the windows that were found" in printed
    again = replay(tmp_path / "check.npz").table
    np.testing.assert_allclose(again["difference"], table["difference"], rtol=1e-4, atol=1e-10)


def test_counts_get_mgcv_and_dlnm_or_its_absence(live, r_packages, tmp_path):
    rng = np.random.default_rng(0)
    days = pd.DataFrame({"date": pd.date_range("2001", periods=1500), "x": rng.normal(size=1500)})
    days["n"] = rng.poisson(np.exp(3 + 0.1 * (days["x"] ** 2).rolling(3, min_periods=1).sum()))
    days.to_csv(tmp_path / "days.csv", index=False)
    live(
        COMMAND,
        *("crosscheck", tmp_path / "days.csv", "--response", "n", "--window", "x:0:7"),
        *("--nonlinear", "x", "--family", "poisson", "--period", "year", "--out", tmp_path),
    )
    table = pd.read_csv(tmp_path / "crosscheck.csv").set_index("function")
    assert table.loc["gam", "verdict"].tolist() == ["agrees"] * 3
    dlnm = table.loc["crossbasis"]
    if "dlnm" in r_packages:
        assert (dlnm["verdict"], dlnm["difference"] < 0.2) == ("for information", True)
    else:
        assert (dlnm["verdict"], "install.packages('dlnm')" in dlnm["note"]) == ("not run", True)


def test_mgcv_recovers_a_known_climate_window_and_r_errors_are_ours(live):
    live(
        """
import doctest
import numpy as np, pytest
from fdalag.core.samples import Dense
from fdalag.core.samples import Sparse
from fdalag.r_bridge.checks import checking
from fdalag.r_bridge.checks import peers
from fdalag.r_bridge.checks import session

x = np.random.default_rng(0).standard_normal((80, 31))
y = np.trapezoid(x[:, 5:26], axis=1)  # lags 5 to 25 before time 30
noisy = y + 0.01 * np.sin(np.arange(80))
rows = Sparse(np.ones(80, int), np.full(80, 30.0), np.where(np.arange(80) < 60, noisy, np.nan))
curves, window = {"x": Dense(np.arange(31.0), x)}, {"x": (5, 25)}
answer = peers.bam(rows, curves, window)
np.testing.assert_allclose(answer.values["predicted"], y, atol=0.05)
assert answer.peer.startswith("mgcv 1.") and 0 < answer.cpu_seconds < 60

with pytest.raises(session.PeerError, match="mgcv 1.* stopped: "):
    peers.bam(rows, curves, window, sizes=(1, 1))
with pytest.raises(session.RUnavailableError, match=r"install.packages\\('notAPackage'\\)"):
    session.require("notAPackage")
failed, attempted = doctest.testmod(checking)
assert attempted and not failed
"""
    )


@pytest.mark.parametrize(
    ("package", "functions"),
    [
        ("fdapace", {"Lwls1D", "Lwls2D", "GetCrCovYX", "FPCA"}),
        ("refund", {"fpca.sc", "fpca.face", "pffr"}),
    ],
)
def test_live_peer(live, r_packages, tmp_path, package, functions):
    if package not in r_packages:
        pytest.skip(f"the R package {package} is not installed: install.packages('{package}')")
    fdalag.simulate("rich", 50, seed=4).to_netcdf(tmp_path / "rich.nc")
    live(
        COMMAND,
        *("crosscheck", tmp_path / "rich.nc", "--peer", package, "--out", tmp_path),
        *("--curve", "x1", "--curve", "x2", "--response", "y"),
        *("--window", "x1:0.1:0.4", "--window", "x2:0.1:0.4"),
        status=int(package == "refund"),  # whose results are for information only
    )
    table = pd.read_csv(tmp_path / "crosscheck.csv")
    assert set(table.query("verdict != 'not run'")["function"]) == functions


def test_pffr_predicts_new_subjects(live, r_packages):
    if "refund" not in r_packages:
        pytest.skip("the R package refund is not installed: install.packages('refund')")
    live(
        """
import numpy as np
from fdalag.core.samples import Dense, Sparse
from fdalag.r_bridge.checks import peers

x, times = np.random.default_rng(0).standard_normal((60, 30)).cumsum(1), np.arange(12, 30)
y = np.stack([x[:, t - 10 : t - 1].sum(axis=1) for t in times], axis=1).ravel()  # lags 2 to 10
seen = np.where(np.arange(len(y)) >= 10 * len(times), y + 0.01 * np.sin(np.arange(len(y))), np.nan)
rows = Sparse(np.full(60, len(times)), np.tile(times, 60).astype(float), seen)
answer = peers.pffr(rows, {"x": Dense(np.arange(30.0), x)}, {"x": (2, 10)})
assert (answer.values["predicted"] - y)[np.isnan(seen)].std() < 0.05 * y.std()
"""
    )


def refusal(folder, before="", **environment):
    (folder / "x.csv").write_text("subject,time,x\n1,0,1\n1,1,2\n")
    done = subprocess.run(
        [sys.executable, "-c", before + COMMAND, "crosscheck", "x.csv"],
        cwd=folder,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr


def test_without_r_one_line_gives_the_remedy(tmp_path):
    assert "Install R" in refusal(tmp_path, PATH=str(tmp_path), R_HOME="")


def test_without_a_working_rpy2_one_line_gives_the_remedy(r_packages, tmp_path):
    assert "pip install 'rpy2>=" in refusal(tmp_path, "import sys; sys.modules['rpy2'] = None; ")
    (tmp_path / "rpy2.py").write_text("raise ImportError('undefined symbol: R_getVar')")
    assert "R_getVar). Run: pip install --force-reinstall" in refusal(tmp_path)


def test_rpy2_is_chosen_by_the_version_of_r():
    assert rpy2_requirement((4, 2, 2)).endswith("<3.6")
    assert rpy2_requirement((4, 5, 0)) == rpy2_requirement((4, 10, 0)) == "rpy2>=3.6"


def test_the_r_packages_half_never_imports_rpy2():
    code = "import sys, fdalag.cli, fdalag.r_bridge.service; sys.exit('rpy2' in sys.modules)"
    subprocess.run([sys.executable, "-P", "-c", code], check=True)


def test_large_or_repeated_data_are_reduced_and_that_is_said():
    rng = np.random.default_rng(0)
    times = np.arange(250.0).repeat(2)
    values = rng.standard_normal((210, 1)) + rng.standard_normal((210, 500))
    data = fdalag.from_lists(x=(values, times))
    study = prepare(data, None, None, None, None, 20, "gaussian")
    points = study.variables["x"].points
    assert points.n_subjects == 200
    np.testing.assert_array_equal(points.take([0]).times, np.arange(0, 250, 3))
    np.testing.assert_allclose(points.take([0]).values, values[0].reshape(-1, 2).mean(axis=1)[::3])
    for said in ("averaged", "one time in 3", "200 of the 210"):
        assert said in " ".join(study.notes)


def test_one_long_record_is_pointed_to_period():
    with pytest.raises(fdalag.FdalagError, match="period="):
        prepare(fdalag.curves(fdalag.example("fulda")), None, None, None, None, None, "gaussian")
