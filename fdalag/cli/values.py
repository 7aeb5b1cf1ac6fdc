"""The text of command-line options, as the values that the library takes."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import click
import numpy as np

from fdalag.core.samples import Array
from fdalag.dataset.limits import check_size
from fdalag.dataset.names import listing
from fdalag.dataset.time.calendars import DAY, from_ticks, month_of, month_start, to_ticks
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.time.stamps import as_stamps
from fdalag.errors import DataError
from fdalag.model.lags import Search, predictor_names, search, window
from fdalag.readers.options import Options

_LAG = r"\s*([-+]?\.?\d[^:]*?)\s*"
_WINDOW = re.compile(rf"(.+):{_LAG}:{_LAG}")
_SEARCH = re.compile(rf"(.+?):{_LAG}:{_LAG}(?::{_LAG})?")
_MONTHS = re.compile(r"\s*(\d+)\s*(mo|mon|month|y|yr|year)s?\s*", re.IGNORECASE)

Texts = tuple[str, ...]


def searches(context: object, option: object, texts: Texts) -> list[tuple[str, Search]]:
    parts = [_parts(_SEARCH, text, "rain:0:720 or rain:6h:90d:1d") for text in texts]
    return [(name, search(*map(_number_or_text, filter(None, lags)))) for name, *lags in parts]


def windows(context: object, option: object, texts: Texts) -> dict[str, list[tuple]]:
    found: dict[str, list[tuple]] = {}
    for name, *lags in (_parts(_WINDOW, text, "rain:0:30 or rain:6h:90d") for text in texts):
        found.setdefault(name, []).append(tuple(map(_number_or_text, lags)))
    return found


def lags_of(searched: list[tuple[str, Search]], listed: dict[str, list[tuple]], joint: bool) -> Any:
    """The `lags` argument of `fit`, from --search, --window and --joint."""
    names = [*(name for name, _ in searched), *listed]
    if not names:
        raise click.UsageError("Name a predictor, with --search NAME:A:B or --window NAME:A:B.")
    for name in names:
        if names.count(name) > 1:
            raise click.UsageError(f"Give {name!r} either one --search or some --window options.")
    if not joint:
        return dict(searched) | {name: w if len(w) > 1 else w[0] for name, w in listed.items()}
    counts = {len(each) for each in listed.values()} - {1}
    if searched or len(counts) != 1:
        raise click.UsageError(
            "--joint takes no --search. Give each predictor the same number of --window options, "
            "or a single one that stays fixed."
        )
    return [{name: w[k % len(w)] for name, w in listed.items()} for k in range(counts.pop())]


def with_term_options(lags: Any, nonlinear: Texts, by: str | dict[str, str] | None) -> Any:
    """`lags` with the options of --nonlinear and --by on its terms."""
    names = predictor_names(lags)
    groups = dict.fromkeys(names, by) if isinstance(by, str) else by or {}
    for flag, named in (("--nonlinear", nonlinear), ("--by", groups)):
        check_predictors(flag, named, names)
        for name in named:
            asked = None if isinstance(lags, list) else lags[name]
            if not isinstance(asked, Search | tuple):
                raise click.UsageError(f"{flag} needs a --search or a single --window of {name!r}.")
            term = asked if isinstance(asked, Search) else window(*asked)
            lags = {**lags, name: replace(term, nonlinear=name in nonlinear, by=groups.get(name))}
    return lags


def check_predictors(flag: str, named: Iterable[str], predictors: list[str]) -> None:
    for name in named:
        if name not in predictors:
            raise click.UsageError(
                f"{flag} names {name!r}, which has no --search or --window. The predictors are "
                f"{listing(predictors)}."
            )


def categories(context: object, option: object, texts: Texts) -> Any:
    return _one_or_pairs(texts, "species, or rain=species for one predictor")


def numbers(context: object, option: click.Parameter, texts: Texts) -> dict[str, list[float]]:
    several, found = option.name == "at", {}
    for name, text in _pairs(texts, "temp=-5,30" if several else "temp=20").items():
        parts = [_number_or_text(each) for each in (text.split(",") if several else [text])]
        if any(isinstance(each, str) or not np.isfinite(each) for each in parts):
            raise click.BadParameter(
                f"{text!r} is not {'a list of numbers' if several else 'a number'}."
            )
        found[name] = list(map(float, parts))
    return found


def bandwidths(context: object, option: object, texts: Texts) -> Any:
    found = _one_or_pairs(texts, "0.05, or rain=10d for each variable")
    if isinstance(found, dict):
        return {name: _number_or_text(text) for name, text in found.items()}
    return found and _number_or_text(found)


def wide_names(context: object, option: object, texts: Texts) -> Any:
    return _one_or_pairs(texts, "rain, or rain.csv=rain for each file")


def selections(context: object, option: object, texts: Texts) -> dict[str, str] | None:
    return _pairs(texts, "level=500") or None


def components(context: object, option: object, text: str | None) -> int | str | None:
    if text is not None and text != "cv" and not text.isdecimal():
        raise click.BadParameter(f"{text!r} is neither a whole number nor cv.")
    return text if text is None or text == "cv" else int(text)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Those that were typed, so that the library's own defaults hold for the rest."""
    typed = {name: value for name, value in options.items() if value is not None and value != ()}
    return {name: list(v) if isinstance(v, tuple) else v for name, v in typed.items()}


def split_off_reading(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of `curves`, and the others."""
    typed = given(options)
    reading = {each.name: typed.pop(each.name) for each in fields(Options) if each.name in typed}
    return reading, typed


def times_of(texts: Texts, clock: Clock) -> Array | None:
    """--times: times and FIRST/LAST/STEP ranges, separated by commas."""
    items = [item.strip() for text in texts for item in text.split(",")]
    if not items:
        return None
    ticks = [_range(item, clock) if "/" in item else _ticks(item, clock) for item in items]
    return from_ticks(np.unique(np.concatenate(ticks)), clock.calendar)


def _ticks(text: str, clock: Clock) -> Array:
    value = _number_or_text(text)
    if isinstance(value, str) != clock.dated or not text:
        needed = "dates such as 2001-03-04" if clock.dated else "plain numbers"
        raise DataError(f"--times has {text!r}, but this model's times are {needed}.")
    return to_ticks(as_stamps([value], "--times", clock.calendar))


def _range(text: str, clock: Clock) -> Array:
    ends, usage = text.split("/"), "FIRST/LAST/STEP, such as 2001-01-01/2001-12-31/1d or 0/1/0.1"
    if len(ends) != 3:
        raise DataError(f"--times has {text!r}. A range is {usage}.")
    first, last = (_ticks(end.strip(), clock) for end in ends[:2])
    step = clock.lag(ends[2]) * (DAY if clock.dated else 1)
    if step <= 0 or last < first:
        raise DataError(f"--times has {text!r}, which does not run forwards. A range is {usage}.")
    count = min((last - first).item() / step * (1 + 1e-12), 1e18) // 1 + 1
    check_size(int(count), "--times", "Use a longer step.")
    if clock.calendar is None:
        return np.array([float(f"{time:.12g}") for time in first + step * np.arange(count)])
    if not (months := _MONTHS.fullmatch(ends[2])):
        return first + round(step) * np.arange(int(count))
    stride = int(months[1]) * (12 if months[2][0] in "yY" else 1)
    numbers = month_of(first, clock.calendar) + stride * np.arange(int(count) + 1)
    starts, nexts = (month_start(each, clock.calendar) for each in (numbers, numbers + 1))
    days, within = divmod(first - starts[0], DAY)
    ticks = np.minimum(starts + days * DAY, nexts - DAY) + within  # the 31st, in shorter months
    return ticks[ticks <= last]


def _parts(pattern: re.Pattern[str], text: str, example: str) -> Texts:
    if not (found := pattern.fullmatch(text)):
        raise click.BadParameter(f"{text!r} is not a name and its lags, such as {example}.")
    return found.groups()


def _number_or_text(text: str) -> float | str:
    try:
        return int(text) if text.isdecimal() and len(text) < 16 else float(text)
    except ValueError:
        return text


def _one_or_pairs(texts: Texts, example: str) -> str | dict[str, str] | None:
    return texts[0] if len(texts) == 1 and "=" not in texts[0] else _pairs(texts, example) or None


def _pairs(texts: Texts, example: str) -> dict[str, str]:
    pairs = [text.rpartition("=") for text in texts]
    for text, (key, _, value) in zip(texts, pairs, strict=True):
        if not key or not value:
            raise click.BadParameter(f"Cannot read {text!r}. Write, for example, {example}.")
    return {key: value for key, _, value in pairs}
