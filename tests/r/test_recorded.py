"""fdalag against what the real R packages computed on the stored inputs. Needs no R."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from fdalag import FdalagError
from fdalag.cli import main
from fdalag.r_bridge import CrossCheck, replay
from fdalag.r_bridge.checks import recording
from fdalag.r_bridge.checks.session import Answer

FOLDER = Path(__file__).with_name("recorded")
NAMES = sorted(path.stem for path in FOLDER.glob("*.npz"))


@cache
def replayed(name):
    return replay(FOLDER / f"{name}.npz")


def recorded(name, function):
    study, answers = recording.read(FOLDER / f"{name}.npz")
    return study, {key: answer for key, answer in answers.items() if function in key}


@pytest.mark.parametrize("name", NAMES)
def test_everything_agrees(name):
    result = replayed(name)
    assert result.agreed, result
    run = result.table.query("verdict != 'not run'")
    assert {"Lwls1D", "Lwls2D", "GetCrCovYX", "FPCA"} <= set(run["function"])
    assert run["peer"].str.fullmatch(r"(fdapace|refund|mgcv) [\d.-]+").all()
    smoothers = run[run["function"].isin(["Lwls1D", "Lwls2D", "GetCrCovYX"])]
    assert (smoothers["plain_difference"] < 1e-5).all()


def test_peers_with_their_own_smoothing_are_close_on_rich_but_not_judged():
    table = replayed("rich-gaussian").table.query("verdict != 'not run'")
    own = table[~table["peer"].str.startswith("fdapace")]
    assert set(own["function"]) == {"fpca.sc", "fpca.face", "pffr", "bam"}
    assert set(own["verdict"]) == {"for information"}
    assert set(table.drop(own.index)["verdict"]) == {"agrees"}
    assert (table.query("quantity == 'predictions'")["difference"] < 0.01).all()


@pytest.mark.parametrize("name", ["continuous-gaussian", "liu2019-epanechnikov"])
@pytest.mark.parametrize(
    ("field", "caught"), [("mean_bandwidth", "Lwls1D"), ("bandwidth", "Lwls2D")]
)
def test_a_bandwidth_wrong_by_a_fiftieth_fails(name, field, caught):
    study, answers = recorded(name, caught)
    wrong = {
        key: replace(variable, **{field: 1.02 * getattr(variable, field)})
        for key, variable in study.variables.items()
    }
    result = CrossCheck(replace(study, variables=wrong), answers)
    assert not result.agreed
    assert "DIFFERS" in str(result)


def test_no_convention_excuses_a_wrong_bandwidth_in_fpca():
    study, answers = recorded("continuous-gaussian", "FPCA")
    wrong = {key: replace(v, bandwidth=2 * v.bandwidth) for key, v in study.variables.items()}
    table = CrossCheck(replace(study, variables=wrong), answers).table
    assert set(table.query("quantity in ('eigenvalues', 'scores')")["verdict"]) == {"DIFFERS"}


def test_a_collapsed_noise_variance_is_named_and_accounts_for_the_scores():
    table = replayed("liu2019-epanechnikov").table.query("variable == 'x2' and function == 'FPCA'")
    scores = table.set_index("quantity").loc["scores"]
    assert scores["difference"] < 1e-3 < 0.01 < scores["plain_difference"]
    assert (scores["verdict"], "noise variance" in scores["note"]) == ("explained", True)


def test_the_plain_difference_is_the_one_printed():
    lines = str(replayed("liu2019-epanechnikov")).splitlines()
    (line,) = (line for line in lines if line.split()[:3] == ["x2", "noise", "variance"])
    assert line.split()[6:9] == ["2.6e+04", "0.01", "explained"]
    assert "variances are 0.0259 and 1e-06" in "".join(lines)


def test_wrong_eigenfunctions_show_as_a_large_difference():
    study, answers = recorded("liu2019-epanechnikov", "fpca.")
    swapped = dict(zip(study.variables, reversed(study.variables.values()), strict=True))
    right, wrong = (
        CrossCheck(each, answers).table["difference"].dropna()
        for each in (study, replace(study, variables=swapped))
    )
    assert wrong.min() > 0.1
    assert (wrong > 2 * right).all()


def test_a_wrong_window_on_fulda_is_no_agreement_and_shows():
    study, answers = recorded("fulda-gaussian", "bam")
    short = replace(study.lag_problem, windows={"precip": (0, 10)})
    right, wrong = (
        CrossCheck(replace(study, variables={}, lag_problem=problem), answers)
        for problem in (study.lag_problem, short)
    )
    assert not wrong.agreed
    assert " agree" not in str(wrong)
    assert wrong.table["difference"].iloc[-1] > right.table["difference"].iloc[-1]


def test_a_peer_that_stops_is_not_run_and_nothing_run_is_no_agreement():
    study, answers = recorded("continuous-gaussian", "Lwls1D")
    first, second = answers
    stopped = CrossCheck(study, {**answers, first: Answer({}, "fdapace 0.6.0", failure="no room")})
    assert stopped.table["verdict"].tolist() == ["not run", "agrees"]
    assert "Not run: Lwls1D on u: no room." in str(stopped)
    assert stopped.agreed
    assert not CrossCheck(study, {first: "absent", second: "absent"}).agreed


def test_the_command_writes_table_and_plot_and_its_status_is_the_verdict(tmp_path):
    study, answers = recorded("continuous-gaussian", "Lwls1D")
    path, out = tmp_path / "check.npz", tmp_path / "out"
    command = ["crosscheck", str(path), "--replay", "--out", str(out)]
    recording.write(path, study, answers)
    done = CliRunner().invoke(main, command)
    assert (done.exit_code, "All 2 agree." in done.output) == (0, True)
    assert pd.read_csv(out / "crosscheck.csv")["verdict"].tolist() == ["agrees"] * 2
    assert (out / "crosscheck.png").read_bytes().startswith(b"\x89PNG")

    next(iter(answers.values())).values["mean"][7] += 1e-3
    recording.write(path, study, answers)
    done = CliRunner().invoke(main, command)
    assert (done.exit_code, "Only 1 of 2 agree." in done.output) == (1, True)


def test_the_overlay_draws_both_sides():
    study, answers = recorded("continuous-gaussian", "Lwls1D")
    ours, theirs = CrossCheck(study, answers).plot().axes[0].lines
    np.testing.assert_array_equal(
        theirs.get_ydata(), answers["fdapace::Lwls1D u"].values["mean"][::2]
    )
    np.testing.assert_allclose(ours.get_ydata()[::2], theirs.get_ydata(), atol=1e-6)


@pytest.mark.parametrize("content", [b"", b"time,x\n1,2\n", b"PK\x03\x04 cut short"])
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(FdalagError, match="not a cross-check"):
        replay(tmp_path / "other")
