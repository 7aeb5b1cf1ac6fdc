"""The Python half of the R package, without R. Requests are built here byte by byte."""

import struct

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import fdalag
from fdalag.r_bridge import service
from fdalag.r_bridge.service import wire
from fdalag.r_bridge.service.origins import locate

R_NA_REAL = bytes.fromhex("a20700000000f07f")
R_NA_INTEGER = -(2**31)


def node(kind, *parts):
    return kind.encode() + b"\0" + struct.pack("<i", len(parts)) + b"".join(parts)


def doubles(*numbers):
    return node("double", *(R_NA_REAL if x is None else struct.pack("<d", x) for x in numbers))


def integers(*numbers):
    return node("integer", *(struct.pack("<i", x) for x in numbers))


def text(*strings):
    return node("text", *(bytes([byte]) for byte in "".join(f"{s}\0" for s in strings).encode()))


def argument(value):
    if value is None:
        return node("null")
    if isinstance(value, dict):
        return node("named", text(*value), *map(argument, value.values()))
    if isinstance(value, list):
        return node("list", *map(argument, value))
    one = node("string", text(value), integers(1)) if isinstance(value, str) else doubles(value)
    return node("scalar", one)


def ask(action, version=fdalag.__version__, **arguments):
    request = argument({"version": version, "action": action, "arguments": arguments})
    return wire.decode(service.answer(request))


def test_a_frame_keeps_its_gaps_and_types():
    longs = node("integer64", struct.pack("<q", 2**53 + 1), struct.pack("<q", -(2**63)))
    frame = wire.decode(
        node(
            "frame",
            text("x", "é", "soil", "id", "day", "instant"),
            doubles(0.1, None),
            node("string", text("NA"), integers(1, R_NA_INTEGER)),
            node("factor", text("sand", "clay"), integers(2, R_NA_INTEGER)),
            longs,
            node("date", doubles(-86400.0, None)),
            node("instant", doubles(1e9 + 0.25, None)),
        )
    )
    assert frame.iloc[1].isna().all()
    moments = pd.Timestamp("1969-12-31"), pd.Timestamp("2001-09-09 01:46:40.25", tz="UTC")
    assert frame.iloc[0].tolist() == [0.1, "NA", "clay", 2**53 + 1, *moments]
    assert frame["soil"].cat.categories.tolist() == ["sand", "clay"]


def test_arguments_arrive_as_a_python_user_would_type_them():
    found = wire.decode(argument({"folds": 5.0, "fve": 0.9, "names": ["a"], "step": None}))
    assert found == {"folds": 5, "fve": 0.9, "names": ["a"], "step": None}
    assert isinstance(found["folds"], int)
    assert wire.decode(node("scalar", node("logical", integers(0)))) is False


def test_matrices_go_by_column_and_long_integers_as_text():
    assert wire.encode(np.array([[1.0, 2], [3, 4]])) == node(
        "array", integers(2, 2), doubles(1, 3, 2, 4)
    )
    for long in (2**53 + 1, R_NA_INTEGER):
        assert wire.encode(long) == node("string", text(long), integers(1))


@given(
    st.lists(st.floats()),
    st.lists(st.none() | st.text(st.characters(min_codepoint=1, codec="utf-8"))),
)
def test_vectors_round_trip(numbers, strings):
    back = wire.decode(wire.encode([np.array(numbers), np.array(strings, object)]))
    np.testing.assert_array_equal(back[0], numbers)
    assert back[1].tolist() == strings


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 2), st.booleans()), max_size=12))
def test_rows_are_traced_through_sorting_gaps_and_repeated_times(extra):
    frame = pd.DataFrame([*extra, ("b", 3, True), ("b", 4, True)], columns=["id", "time", "y"])
    frame["y"] = np.where(frame["y"], frame.index + 0.5, np.nan)
    with fdalag.errors.collecting_warnings():
        table = fdalag.to_frame(fdalag.curves(frame, subject="id"), "y")
    origin = locate(["a path", frame], {"subject": "id"}, "y", table)
    np.testing.assert_array_equal(frame["y"].to_numpy()[origin["rows"] - 1], table["y"])
    assert (origin["subject"].tolist(), origin["time"].tolist()) == ([2, 1], [2, 2])


def test_errors_are_replies_with_their_class():
    error = ask("simulate", design="poor", n=5, seed=0)["error"]
    assert error["class"].item() == "fdalag_data_error"
    assert error["message"].item().startswith("Unknown design 'poor'")
    assert ask("simulate", designs="rich")["error"]["class"].item() == "fdalag_python_error"
    assert "version 0.0.1" in ask("simulate", version="0.0.1")["error"]["message"].item()


def test_warnings_are_replies_every_time(tmp_path):
    rows = "".join(f"1,{time},{-9999 if time == 3 else time}\n" for time in range(30))
    (tmp_path / "x.csv").write_text(f"subject,time,x\n{rows}")
    for _ in range(2):
        (warning,) = ask("curves", sources=[str(tmp_path / "x.csv")], options={})["warnings"]
        assert warning["class"].item() == "fdalag_warning"
        assert "-9999" in warning["message"].item()
