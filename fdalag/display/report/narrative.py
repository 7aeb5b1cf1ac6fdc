"""A fit in plain sentences, and as the code that repeats it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fdalag.dataset.units import stated_units, typeset
from fdalag.display.findings import LEVEL, Effect, all_windows_fixed, is_adjusted, time_range
from fdalag.display.wording import counted, number, percent
from fdalag.model.inference import NoEffectTest
from fdalag.model.lags import Search
from fdalag.model.specifying import settings_of

if TYPE_CHECKING:
    from fdalag.model.result import Fit


@dataclass(frozen=True)
class Finding:
    headline: str
    detail: str


def finding(fit: Fit, effect: Effect, test: NoEffectTest | None) -> Finding:
    name, response, lags = effect.name, fit.response, effect.scale.span(effect.window)
    if effect.adds_nothing:
        headline = f"These data show no effect of {name} on {response}."
        sentences = [f"The model does as well without it, so do not interpret its window, {lags}."]
    elif test is not None and test.pvalue > 1 - LEVEL:
        headline = f"These data do not establish an effect of {name} on {response}."
        sentences = [f"Its window, {lags}, may be a product of chance."]
    elif not effect.identified:
        headline = f"These data cannot tell over which lags {name} matters to {response}."
        sentences = [f"Its curves are too alike. Other windows would predict as well as {lags}."]
    else:
        headline = f"{response} responds to {name} at lags of {lags}."
        sentences = [_window(effect), _timing(effect), *_size(fit, effect)]
    if test is not None:
        sentences.append(f"The test of no effect gives p = {number(test.pvalue, 2)}.")
    return Finding(headline, " ".join(sentences))


def accuracy(fit: Fit) -> str:
    def share(r2: float) -> str:
        return "none" if r2 < 0.005 else "over 99%" if r2 > 0.995 else f"{r2:.0%}"

    what = fit.response + " about its climatology or trend" * is_adjusted(fit)
    text = (
        f"For subjects that it was not fitted to, the model explains {share(fit.cv_r2)} of the "
        f"variance of {what}; the intercept alone explains {share(fit.cv_r2_intercept)}. "
    )
    if not (fit.stored.spec.nested or all_windows_fixed(fit)):
        text += "That is somewhat optimistic, as the windows were chosen with all subjects. "
    return text + (
        f"The fit rests on {counted(fit.n_rows, 'value')} from "
        f"{counted(fit.n_subjects, 'subject')}, and shows association, not cause."
    )


def python_code(fit: Fit) -> str:
    settings = settings_of(fit.stored.spec)
    reading = "".join(f", {name}={value!r}" for name, value in fit.stored.reading.items())
    arguments = ["data", repr(settings.pop("response")), _lags_code(settings.pop("lags"))]
    arguments += [f"{name}={v!r}" for name, v in settings.items() if v is not None and v != []]
    lines = [
        "import fdalag",
        "",
        f"data = fdalag.curves(sources{reading})  # sources: your files or tables",
        "fit = fdalag.fit(",
        *(f"    {argument}," for argument in arguments),
        ")",
    ]
    return "\n".join(lines)


def _window(effect: Effect) -> str:
    if effect.choice.is_fixed:
        return "This window was given, not estimated."
    if effect.intervals is None:
        return "There are too few subjects to say how certain this window is."
    starts, ends = map(effect.scale.span, effect.intervals)
    return f"The {percent(LEVEL)} limits are {starts} for its start, and {ends} for its end."


def _timing(effect: Effect) -> str:
    peak, half, most = (effect.scale.amount(lag, 2) for lag in effect.lags.values())
    return f"The effect peaks at {peak}; half has arrived by {half}, and nine tenths by {most}."


def _size(fit: Fit, effect: Effect) -> Iterator[str]:
    units = typeset(stated_units(fit.stored.labels[fit.response]))
    rise = f"A lasting rise of 1 {typeset(effect.units) or 'unit'} in {effect.name}"
    change, limits = f"{number(effect.cumulative)} {units}".rstrip(), effect.cumulative_interval
    within = "" if limits is None else f" ({percent(LEVEL)} limits {_between(limits)})"
    if limits is not None and limits[0] <= 0 <= limits[1]:
        yield f"{rise} goes with no clear net change in {fit.response}: {change}{within}."
    else:
        yield f"{rise} goes with a change of {change} in {fit.response}{within}."
    if effect.cumulative_range is not None:
        extremes = _between(effect.cumulative_range)
        yield f"That is an average: over {time_range(fit)} it runs from {extremes}."


def _between(limits: tuple[float, float]) -> str:
    return " to ".join(map(number, limits))


def _lags_code(lags: Any) -> str:
    """The inverse of the form in which `Fit.settings` holds `lags`."""
    if isinstance(lags, list) and isinstance(lags[0], float):
        return repr(tuple(lags))
    if isinstance(lags, list):
        return f"[{', '.join(map(_lags_code, lags))}]"
    if isinstance(lags.get("longest"), float):
        return f"fdalag.{Search(**lags, fixed='step' not in lags)!r}"
    return f"{{{', '.join(f'{name!r}: {_lags_code(each)}' for name, each in lags.items())}}}"
