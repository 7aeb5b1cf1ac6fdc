"""The `lags` argument: fixed windows, lists of candidates, searches and joint candidates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdalag.core.mesh import LagChoice
from fdalag.core.samples import Window
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError

_MOST_CANDIDATES = 100_000
_MOST_JOINT_CANDIDATES = 5000
_MOST_STEPS = 1500
_EXAMPLE = "such as {'rain': fdalag.search(0, 90), 'temp': (0, 30)}"

Joint = tuple[dict[str, Window], ...]


@dataclass(frozen=True, repr=False)
class Search:
    shortest: Any
    longest: Any
    step: Any = None

    def __repr__(self) -> str:
        step = "" if self.step is None else f", step={self.step!r}"
        return f"search({self.shortest!r}, {self.longest!r}{step})"


def search(shortest: Any, longest: Any, step: Any = None) -> Search:
    """Ask `fit` to estimate both ends of a predictor's window, between two lags.

    A lag is a number in the data's time unit (days for dated data), or text such as "6h", "90d" or
    "3 months". The ends lie on multiples of `step` from `shortest`. Without a step they lie on a
    mesh of 20 cells, finer near lag 0; of 60 when the effect does not vary with time.

    Examples
    --------
    >>> import fdalag
    >>> data = fdalag.simulate("rich", 100, seed=1)
    >>> lags = {"x1": fdalag.search(0, 0.5, step=0.05), "x2": (0.1, 0.4)}
    >>> fdalag.fit(data, "y", lags).windows
    {'x1': (0.1, 0.4), 'x2': (0.1, 0.4)}
    """
    return Search(shortest, longest, step)


def predictor_names(lags: Any) -> list[str]:
    mappings = list(lags) if _is_sequence(lags) else [lags]
    if not mappings or not all(isinstance(each, Mapping) and each for each in mappings):
        raise DataError(f"lags must map each predictor's name to its lags, {_EXAMPLE}.")
    names = list(mappings[0])
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"The keys of lags must be names of variables, {_EXAMPLE}.")
    for each in mappings:
        if set(each) != set(names):
            raise DataError(
                f"Joint candidates must name the same predictors, but one has {names} and "
                f"another {list(each)}."
            )
    return names


def read_lags(lags: Any, clock: Clock) -> tuple[dict[str, LagChoice], Joint | None]:
    """Each predictor's choice in model time, and the joint candidates if there are several."""
    names = predictor_names(lags)
    if isinstance(lags, Mapping):
        return {name: _choice(name, lags[name], clock) for name in names}, None
    _check_count(len(lags), _MOST_JOINT_CANDIDATES, "joint candidates")
    distinct = dict.fromkeys(tuple(_window(n, each[n], clock) for n in names) for each in lags)
    joint = tuple(dict(zip(names, windows, strict=True)) for windows in distinct)
    choices = {name: LagChoice.among([each[name] for each in joint]) for name in names}
    return choices, joint if len(joint) > 1 else None


def _choice(name: str, asked: Any, clock: Clock) -> LagChoice:
    if isinstance(asked, Search):
        shortest, longest = _window(name, (asked.shortest, asked.longest), clock)
        step = None if asked.step is None else clock.lag(asked.step)
        if step is not None and not 0 < step <= (longest - shortest) * (1 + 1e-9):
            raise DataError(
                f"The search for {name!r} has step {asked.step!r}. Give a step above 0 and at "
                f"most the range of lags, {longest - shortest:g}."
            )
        if step is not None and (longest - shortest) / step > _MOST_STEPS:
            raise DataError(
                f"The search for {name!r} has {(longest - shortest) / step:,.0f} steps, and the "
                f"limit is {_MOST_STEPS:,}. Use a larger step, or leave it out."
            )
        return LagChoice(shortest, longest, step)
    if _is_sequence(asked) and len(asked) and all(_is_sequence(each) for each in asked):
        _check_count(len(asked), _MOST_CANDIDATES, f"candidate windows for {name!r}")
        return LagChoice.among([_window(name, each, clock) for each in asked])
    return LagChoice.among([_window(name, asked, clock)])


def _window(name: str, asked: Any, clock: Clock) -> Window:
    if not _is_sequence(asked) or len(asked) != 2:
        raise DataError(
            f"Cannot read {asked!r:.60} as a window for {name!r}. Give two lags such as (0, 30), "
            "a list of such pairs, or fdalag.search(0, 30). Joint candidates take pairs only."
        )
    first, last = clock.lag(asked[0]), clock.lag(asked[1])
    if first > last:
        raise DataError(
            f"The window of {name!r} is reversed: it runs from {first:g} to {last:g}. "
            f"Give the shorter lag first: ({last:g}, {first:g})."
        )
    if first < 0:
        raise DataError(
            f"The window of {name!r} starts at lag {first:g}, in the future. Lags count back from "
            "the response, so give lags of 0 or more."
        )
    if first == last:
        raise DataError(
            f"The window of {name!r} starts and ends at {first:g}, so it holds nothing. "
            "Make it at least one time step wide."
        )
    return first, last


def _is_sequence(value: Any) -> bool:
    listed = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return listed or (isinstance(value, np.ndarray) and value.ndim > 0)


def _check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise DataError(
            f"There are {count:,} {what}, and the limit is {most:,}. Use fdalag.search instead."
        )
