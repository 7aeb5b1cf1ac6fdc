import inspect
import os
import re
import signal
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import click
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdalag
from fdalag import cli
from fdalag.cli import values as cli_values
from fdalag.core.liu.options import LiuOptions
from fdalag.dataset.time.calendars import show
from fdalag.dataset.time.clock import Clock
from fdalag.readers.options import Options

FIT = "fit {} --response y --out m"


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (FIT, 2, "Name a predictor"),
        (f"{FIT} --search x1", 2, "such as rain:0:720"),
        (f"{FIT} --window x1:0:a", 2, "such as rain:0:30"),
        (f"{FIT} --search x1:0:1 --window x1:0:1", 2, "either one --search"),
        (f"{FIT} --search x1:0:1 --joint", 2, "takes no --search"),
        (f"{FIT} --window x1:0:1 --select level", 2, "level=500"),
        (f"{FIT} --window x1:0:1 --folds 1", 2, "--folds"),
        (f"{FIT} --window x1:0:1 --nonlinear x2", 2, "--nonlinear names 'x2'"),
        (f"{FIT} --window x1:0:1 --window x1:0:2 --by soil", 2, "a single --window"),
        (f"{FIT} --window x1:0:1 --at x1=1,nan", 2, "not a list of numbers"),
        (f"{FIT} --window x1:0:1 --reference x2=1", 2, "--reference names 'x2'"),
        (f"{FIT} --window x1:0.4:0.1", 1, "reversed"),
        (f"{FIT} --window x1:0:1e999", 1, "finite"),
        (f"{FIT} --window x1:0:6h", 1, "plain numbers"),
        (f"{FIT} --window x3:0:0.1", 1, "No variable 'x3'"),
        (f"{FIT} --window x1:0:0.1 --rho 1", 1, "--rho applies to --method liu2019 only"),
        (f"{FIT} --window x1:0:0.1 absent.csv", 1, "absent.csv"),
        ("predict y.csv {} --out p.csv", 1, "is not a NetCDF file"),
        ("predict m {} --out p.csv --level 95", 2, "--level"),
        ("predict m {} --out y.csv", 1, "one of the inputs"),
        ("predict m {} --out .", 1, "not an ordinary file"),
        ("map y.csv --response y --window x1:0:1 --out m.nc", 1, "needs --period"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(run, tables, line, status, message):
    before = sorted(Path().iterdir())
    result = run(line.format(tables), status)
    assert message in result.stderr
    assert not result.stdout
    assert sorted(Path().iterdir()) == before


def test_the_output_is_checked_before_the_data_are_read(run, tables):
    line = "fit absent.csv --response y --window x1:0:1 --out y.csv/results"
    assert "y.csv is a file, not a folder" in run(line, 1).stderr


def test_every_keyword_of_the_library_has_an_option():
    keywords = {*inspect.signature(fdalag.fit).parameters} - {"data", "lags", "options"}
    keywords |= {each.name for kind in (Options, LiuOptions) for each in fields(kind)}
    assert keywords <= {each.name for each in cli.main.commands["fit"].params}
    keywords = {*inspect.signature(fdalag.fit_map).parameters} - {"grid", "lags", "options"}
    assert keywords <= {each.name for each in cli.main.commands["map"].params}


def test_the_manual_names_every_command_and_only_options_that_exist(run):
    manual, flags = (Path(__file__).parents[2] / "docs" / "cli.md").read_text("utf-8"), {"--help"}
    for name, command in cli.main.commands.items():
        assert f"fdalag {name}" in manual
        assert name in run("--help").stdout
        options = [each for each in command.params if isinstance(each, click.Option)]
        assert all(each.help for each in options)
        flags |= {flag for each in options for flag in (*each.opts, *each.secondary_opts)}
    assert set(re.findall(r"--[a-z][a-z-]*", manual)) <= flags
    assert "fdapace" in run("crosscheck --help").stdout


@given(st.text(min_size=1).filter(lambda name: "\n" not in name), st.floats(0, 1e9))
def test_any_name_can_have_a_window(name, lag):
    assert cli_values.windows(None, None, (f"{name}:{lag!r}:90d",)) == {name: [(lag, "90d")]}


def test_searches_and_joint_windows():
    texts = "rain:6h:90d:1d", "t:max:0:3 months"
    assert cli_values.searches(None, None, texts) == [
        ("rain", fdalag.search("6h", "90d", "1d")),
        ("t:max", fdalag.search(0, "3 months")),
    ]
    joint = cli_values.lags_of([], {"a": [(0, 1), (0, 2)], "b": [(3, 4)]}, True)
    assert joint == [{"a": (0, 1), "b": (3, 4)}, {"a": (0, 2), "b": (3, 4)}]


@pytest.mark.parametrize(
    ("calendar", "text", "expected"),
    [
        (None, "0/0.3/0.1, -2", "-2 0 0.1 0.2 0.3"),
        ("standard", "2000-01-31/2000-04-29/1month", "2000-01-31 2000-02-29 2000-03-31"),
        ("standard", "2000-07-01/2002-07-01/1y", "2000-07-01 2001-07-01 2002-07-01"),
        ("360_day", "2001-02-29/2001-03-01/1", "2001-02-29 2001-02-30 2001-03-01"),
    ],
)
def test_times_and_ranges(calendar, text, expected):
    times = cli_values.times_of((text,), Clock("days", calendar))
    assert [show(each) for each in times] == expected.split()


@pytest.mark.parametrize(
    "text", ["", "a", "1/0/1", "0/1/0", "0/1", "0/1/1e-300", "nan", "2001-01-01"]
)
def test_bad_times_are_refused(text):
    with pytest.raises(fdalag.FdalagError, match="--times"):
        cli_values.times_of((text,), Clock())


def test_a_terminal_without_a_letter_and_a_closed_pipe(tmp_path):
    (tmp_path / "a.csv").write_text("time,Größe\n1,2\n2,3\n", "utf-8")
    command = [sys.executable, "-m", "fdalag", "inspect", str(tmp_path / "a.csv")]
    plain = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1251"}
    )
    assert (plain.returncode, plain.stderr) == (0, b"")
    assert rb"Gr\xf6\xdfe" in plain.stdout
    reader, writer = os.pipe()
    os.close(reader)
    cut = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (cut.returncode, cut.stderr) == (141, b"")


@pytest.mark.skipif(os.name != "posix", reason="it sends a POSIX signal")
@pytest.mark.parametrize(
    ("started", "status"), [(["-m", "fdalag", "--help"], 130), (["-c", "import fdalag"], 1)]
)
def test_ctrl_c_during_start_up_stops_the_command_quietly(tmp_path, started, status):
    """A stand-in for xarray presses it. A program that imports fdalag keeps its own handling."""
    pressed = "import signal\ntry: signal.raise_signal(signal.SIGINT)\nfinally: raise ImportError"
    (tmp_path / "xarray.py").write_text(pressed)
    ended = subprocess.run(
        [sys.executable, *started],
        cwd=tmp_path,
        capture_output=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell may ignore it
    )
    assert (ended.returncode, b"Traceback" in ended.stderr) == (status, status == 1)
