"""The `lags` argument: fixed windows, lists of candidates, searches and joint candidates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil, floor
from typing import Any

import numpy as np

from fdalag.core.samples import Window
from fdalag.core.specification import LagRequest, Specification
from fdalag.dataset.time.alignment import WHOLE, Alignment, Lags
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError

_MOST_CANDIDATES = 100_000
_MOST_JOINT_CANDIDATES = 5000
_MOST_STEPS = 1500
_EXAMPLE = "such as {'rain': fdalag.search(0, 90), 'temp': (0, 30)}"

# Beyond this many steps back, a sum over whole lags costs much more than the integral.
_MOST_WHOLE_LAGS = 20_000
# A lag this near a whole number of steps means that number: 90 days are three months.
_ROUNDING, _ROUNDING_OF_MONTHS = 1e-3, 0.2

Joint = tuple[dict[str, Window], ...]


@dataclass(frozen=True, repr=False)
class Search:
    """What `search` and `window` give: lags as they were written, and the term's options."""

    shortest: Any
    longest: Any
    step: Any = None
    nonlinear: bool = False
    by: str | None = None
    fixed: bool = False

    def __post_init__(self) -> None:
        if self.by is not None and not isinstance(self.by, str):
            raise DataError(f"by must be the name of one category, not {self.by!r:.60}.")

    def __repr__(self) -> str:
        options = {"step": self.step, "nonlinear": self.nonlinear or None, "by": self.by}
        given = "".join(f", {key}={each!r}" for key, each in options.items() if each is not None)
        return f"{'window' if self.fixed else 'search'}({self.shortest!r}, {self.longest!r}{given})"


def window(
    shortest: Any, longest: Any, *, nonlinear: bool = False, by: str | None = None
) -> Search:
    """A fixed window, with the options of `search`. Without them, `(shortest, longest)` will do.

    If the response falls on a regular predictor's steps, the window holds the observations at both
    ends in full, and `(0, 0)` is the one at the response's own time.

    Examples
    --------
    >>> import fdalag
    >>> fdalag.window(0, "2 weeks", by="species")
    window(0, '2 weeks', by='species')
    """
    return Search(shortest, longest, None, bool(nonlinear), by, fixed=True)


def search(
    shortest: Any, longest: Any, step: Any = None, *, nonlinear: bool = False, by: str | None = None
) -> Search:
    """Ask `fit` to estimate both ends of a predictor's window, between two lags.

    A lag is a number in the data's time unit (days for dated data), or text such as "6h", "90d" or
    "3 months". With a `step`, the ends lie on its multiples from `shortest`. With `nonlinear`, the
    effect is a smooth function of the predictor's value. With `by`, each group of that category
    has its own effect, shrunk towards the common one.

    Examples
    --------
    >>> import fdalag
    >>> data = fdalag.simulate("rich", 100, seed=1)
    >>> lags = {"x1": fdalag.search(0, 0.5, step=0.05), "x2": (0.1, 0.4)}
    >>> fdalag.fit(data, "y", lags).windows
    {'x1': (0.1, 0.4), 'x2': (0.1, 0.4)}
    """
    return Search(shortest, longest, step, bool(nonlinear), by)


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


def category_names(lags: Any) -> list[str]:
    """The variables that the terms name with by=."""
    terms = lags.values() if isinstance(lags, Mapping) else ()
    return [each.by for each in terms if isinstance(each, Search) and each.by]


def read_lags(lags: Any, clock: Clock) -> tuple[dict[str, LagRequest], Joint | None]:
    """Each predictor's choice in model time, and the joint candidates if there are several."""
    names = predictor_names(lags)
    if isinstance(lags, Mapping):
        return {name: _choice(name, lags[name], clock) for name in names}, None
    _check_count(len(lags), _MOST_JOINT_CANDIDATES, "joint candidates")
    distinct = dict.fromkeys(tuple(_window(n, each[n], clock) for n in names) for each in lags)
    joint = tuple(dict(zip(names, windows, strict=True)) for windows in distinct)
    choices = {name: _among([each[name] for each in joint]) for name in names}
    return choices, joint if len(joint) > 1 else None


def _choice(name: str, asked: Any, clock: Clock) -> LagRequest:
    if isinstance(asked, Search):
        shortest, longest = _window(name, (asked.shortest, asked.longest), clock)
        if asked.fixed:
            return replace(_among([(shortest, longest)]), nonlinear=asked.nonlinear, by=asked.by)
        if shortest == longest:
            raise _empty(name, shortest)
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
        return LagRequest(shortest, longest, step, (), asked.nonlinear, asked.by)
    if _is_sequence(asked) and len(asked) and all(_is_sequence(each) for each in asked):
        _check_count(len(asked), _MOST_CANDIDATES, f"candidate windows for {name!r}")
        return _among([_window(name, each, clock) for each in asked])
    return _among([_window(name, asked, clock)])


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
    return first, last


def _among(windows: list[Window]) -> LagRequest:
    shortest, longest = min(a for a, _ in windows), max(b for _, b in windows)
    return LagRequest(shortest, longest, None, tuple(dict.fromkeys(windows)))


def _empty(name: str, lag: float) -> DataError:
    return DataError(
        f"The window of {name!r} starts and ends at {lag:g}, so it holds nothing. Make it at least "
        "one time step wide. A single lag needs a fixed window, method='spline', and a response "
        "that falls on the steps of a regular predictor."
    )


def on_whole_lags(
    spec: Specification, alignment: Alignment, clock: Clock
) -> tuple[Specification, Alignment]:
    """Move the lags of each predictor that has whole lags onto its steps. Where lags between
    the steps were asked for, the predictor is integrated instead.
    """
    requests, counted, moves = dict(spec.lags), dict(alignment.predictors), {}
    for name, request in spec.lags.items():
        lags = alignment.lags(name)
        snapped = _snapped(request, lags) if lags.mode == WHOLE else None
        if snapped is None:
            if empty := [first for first, last in request.windows if first == last]:
                raise _empty(name, empty[0])
            if lags.mode == WHOLE:
                counted[name] = lags.integrated()
            continue
        requests[name], moves[name] = (
            snapped,
            dict(zip(request.windows, snapped.windows, strict=True)),
        )
    joint = spec.joint and tuple(
        {name: moves.get(name, {}).get(own, own) for name, own in each.items()}
        for each in spec.joint
    )
    return replace(spec, lags=requests, joint=joint), alignment.with_lags(counted, clock)


def _rounding(lags: Lags) -> float:
    return _ROUNDING_OF_MONTHS if lags.steps and lags.steps.months else _ROUNDING


def _snapped(request: LagRequest, lags: Lags) -> LagRequest | None:
    """The request on whole steps, or None if it names lags that lie between them."""
    step, slack = float(lags.step or 0), _rounding(lags)

    def lag(steps: int) -> float:
        return float(f"{steps * step:.12g}")

    if request.longest / step > _MOST_WHOLE_LAGS and request.longest > request.shortest:
        return None
    if request.is_free:
        first, last = ceil(request.shortest / step - slack), floor(request.longest / step + slack)
        stride = (request.step or step) / step
        if last <= first or round(stride) < 1 or abs(stride - round(stride)) > slack:
            return None
        apart = request.step and lag(min(round(stride), last - first))
        return replace(request, shortest=lag(first), longest=lag(last), step=apart)
    windows = [(lag(floor(a / step + 0.5)), lag(floor(b / step + 0.5))) for a, b in request.windows]
    if np.abs(np.subtract(request.windows, windows)).max() > slack * step or len(
        set(windows)
    ) < len(windows):
        return None
    return replace(_among(windows), nonlinear=request.nonlinear, by=request.by)


def _is_sequence(value: Any) -> bool:
    listed = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return listed or (isinstance(value, np.ndarray) and value.ndim > 0)


def _check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise DataError(
            f"There are {count:,} {what}, and the limit is {most:,}. Use fdalag.search instead."
        )
