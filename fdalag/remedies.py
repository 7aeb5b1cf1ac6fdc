"""The advice in a message, spelt for the shell or for R.

Messages are written once, for Python, with advice as keywords and literal values: `time=`,
`missing=[-9999]`, `select={'level': 500}`. The command line and the R package pass whatever they
show through `for_shell` or `for_r`. Text in quotation marks, such as a column's name, stays.
"""

from __future__ import annotations

import ast
import json
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import Any

_TEXT = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_SCALAR = rf"{_TEXT}|True|False|None|\.\.\.|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_ITEMS = rf"(?:{_SCALAR})(?:[,:] (?:{_SCALAR}))*"
_ADVICE = re.compile(
    rf"(?<![^\s(])(?:(?:{_TEXT})(?!\w)"
    rf"|(?P<keyword>[a-z][a-z_]*)=(?P<value>{_SCALAR}|\[{_ITEMS}\]|\{{{_ITEMS}\}})?(?![\w(]|\.\w)"
    rf"|fdalag\.(?P<function>[a-z_]+)(?:\((?P<arguments>{_ITEMS})\))?(?![\w(]))"
)
_COMMANDS = {"fit": "fdalag fit", "fit_map": "fdalag map", "search": "--search"}
_R_FUNCTIONS = {"fit": "fdalag", "search": "lag_search", "window": "lag_window"}


def for_shell(message: str, flags: Mapping[str, Sequence[str]]) -> str:
    """`missing=[-9999]` as `--missing -9999`.

    `flags` gives each keyword's option, followed by the option that switches it off, if any.
    """

    def option(keyword: str, value: Any) -> str | None:
        if keyword not in flags:
            return None
        if isinstance(value, bool):
            return flags[keyword][0 if value else -1]
        if isinstance(value, dict):
            value = [f"{key}={each}" for key, each in value.items()]
        given = value if isinstance(value, list) else [value]
        words = ["" if each is ... else f" {shlex.quote(str(each))}" for each in given]
        return " ".join(flags[keyword][0] + word for word in words)

    def command(function: str, arguments: tuple[Any, ...]) -> str | None:
        if function in ("search", "window") and arguments:
            return f"--{function} NAME:{':'.join(map(str, arguments))}"
        return _COMMANDS.get(function)

    return _respelt(message, option, command)


def for_r(message: str) -> str:
    """`missing=[-9999, 'n.m.']` as `missing = c(-9999, "n.m.")`."""

    def argument(keyword: str, value: Any) -> str:
        return f"{keyword} = {_in_r(value)}"

    def call(function: str, arguments: tuple[Any, ...]) -> str:
        lagged = ["x"] if function in ("search", "window") and arguments else []
        inside = ", ".join([*lagged, *map(_in_r, arguments)])
        return f"{_R_FUNCTIONS.get(function, function)}({inside})"

    return _respelt(message, argument, call)


def _respelt(
    message: str,
    keyword: Callable[[str, Any], str | None],
    function: Callable[[str, tuple[Any, ...]], str | None],
) -> str:
    """Replace each piece of advice, unless its speller returns None. No value is `...`."""

    def replace(found: re.Match[str]) -> str:
        try:
            if found["keyword"]:
                value = ast.literal_eval(found["value"] or "...")
                return keyword(found["keyword"], value) or found[0]
            if found["function"]:
                arguments = ast.literal_eval(f"[{found['arguments'] or ''}]")
                return function(found["function"], tuple(arguments)) or found[0]
        except (SyntaxError, ValueError):
            pass
        return found[0]

    return _ADVICE.sub(replace, message)


def _in_r(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{key if re.fullmatch(r'[A-Za-z][A-Za-z0-9_.]*', str(key)) else _in_r(str(key))} = "
            + _in_r(each)
            for key, each in value.items()
        )
        return f"list({', '.join(pairs)})"
    if isinstance(value, list):
        return _in_r(value[0]) if len(value) == 1 else f"c({', '.join(map(_in_r, value))})"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, bool):
        return str(value).upper()
    return "NULL" if value is None else "..." if value is ... else str(value)
