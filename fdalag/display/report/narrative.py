"""A fit in plain sentences, and as the code that repeats it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fdalag.dataset.units import typeset
from fdalag.display import study
from fdalag.display.effect_rows import ranked_groups
from fdalag.display.findings import Finding
from fdalag.display.study import Nouns
from fdalag.errors import collecting_diagnostics
from fdalag.model.effects import attributable
from fdalag.model.inference import NoEffectTest
from fdalag.model.lags import Search
from fdalag.model.specifying import settings_of
from fdalag.model.stored import StoredFit
from fdalag.wording import counted, number, percent, plural


@dataclass(frozen=True)
class Statement:
    headline: str
    detail: str


def statement(found: Finding, tests: Sequence[NoEffectTest] = ()) -> Statement:
    """What the data show of one predictor, and no more."""
    name, response, lags = found.name, found.stored.response, found.lag_scale.span(found.window)
    pvalues = {test.between: test.pvalue for test in tests if test.predictor == name}
    rejected = pvalues.get(False, 1.0) <= 1 - found.level
    if not found.stored.estimate.converged:
        headline = f"The effect of {name} on {response} could not be estimated."
        sentences = ["The fit did not converge."]
    elif found.adds_nothing:
        evidence = "give only weak evidence of an" if rejected else "show no"
        headline = f"These data {evidence} effect of {name} on {response}."
        sentences = [f"The model does as well without it, so do not interpret its window, {lags}."]
    elif False in pvalues and not rejected:
        headline = f"These data do not establish an effect of {name} on {response}."
        sentences = [f"Its window, {lags}, may be a product of chance."]
    elif not found.identified:
        headline = f"These data cannot tell over which lags {name} matters to {response}."
        sentences = [f"Its curves are too alike. Other windows would predict as well as {lags}."]
    elif found.effect.nonlinear:
        headline = _turning_point(found)
        sentences = [*_by_value(found), f"The window is {lags}.", _window(found)]
    elif found.fades:
        headline = f"{response} responds to {name} {_fading(found)}."
        sentences = [*_fading_sizes(found), *_by_group(found)]
    else:
        dates = "" if found.countback is None else f", that is {found.countback.span(found.window)}"
        at = "a lag" if found.window[0] == found.window[1] else "lags"
        headline = f"{response} responds to {name} at {at} of {lags}{dates}."
        sentences = [_window(found), *_timing(found), *_total(found), *_by_group(found)]
    for between, pvalue in pvalues.items():
        what = "that the groups share one effect" if between else "of no effect"
        sentences.append(f"The test {what} gives p = {number(pvalue, 2)}.")
    return Statement(headline, " ".join(sentences))


def accuracy(stored: StoredFit) -> str:
    def share(r2: float) -> str:
        return "none" if r2 < 0.005 else "over 99%" if r2 > 0.995 else f"{r2:.0%}"

    figures, units = stored.estimate.accuracy, plural(Nouns.of(stored).unit)
    what = "variance" if stored.estimate.model.family.is_linear else "deviance"
    what += f" of {'the rate of ' * stored.spec.accumulates}{stored.response}"
    what += " about its climatology or trend" * study.is_adjusted(stored)
    baseline, whose = study.yardstick(stored)
    text = (
        f"For {units} that it was not fitted to, the model explains {share(figures.cv_r2)} of the "
        f"{what}, against {share(baseline)} {whose}. "
    )
    if study.is_optimistic(stored):
        text += f"That is somewhat optimistic, as the windows were chosen with all the {units}. "
    return text + (
        f"The fit rests on {counted(figures.rows, 'value')} from "
        f"{study.independent_units(stored)}, and shows association, not cause."
    )


def python_code(stored: StoredFit) -> str:
    settings = settings_of(stored.spec)
    reading = "".join(f", {name}={value!r}" for name, value in stored.reading.items())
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


def _window(found: Finding) -> str:
    if found.request.is_fixed:
        return "This window was given, not estimated."
    if found.intervals is None:
        return f"There are {study.without_limits(found.stored)} to say how certain this window is."
    limits = f"{percent(found.level)} limits"
    if found.moves_with_search:
        return "Its end may move with the range of lags that is searched."
    if found.countback is not None:
        closes, opens = map(found.countback.within, found.intervals)
        return f"Within {limits}, it opens {opens} and closes {closes}."
    starts, ends = map(found.lag_scale.span, found.intervals)
    return f"The {limits} are {starts} for its start, and {ends} for its end."


def _timing(found: Finding) -> Iterator[str]:
    lags = found.lags
    peak, half, most = (found.lag_scale.amount(x, 2) for x in (lags.peak, lags.median, lags.ninety))
    if not lags.flat:
        yield f"The effect peaks at {peak}; half has arrived by {half}, and nine tenths by {most}."
    elif found.window[0] < found.window[1]:
        yield "The effect is the same at every lag of the window."


def _fading(found: Finding) -> str:
    peak, halved = (found.lag_scale.amount(x or 0, 2) for x in (found.lags.peak, found.lags.halved))
    return f"most at a lag of {peak}, and half as much by {halved}"


def _fading_sizes(found: Finding) -> Iterator[str]:
    if not found.groups:
        change = _goes_with(found, *found.peak_weight())
        yield f"At the peak, a rise of {_one_unit(found)} {change}."
    yield (
        "The effect then fades without a clear end, so its window, "
        f"{found.lag_scale.span(found.window)}, and its total depend on the range searched."
    )
    yield from _total(found)


def _total(found: Finding) -> Iterator[str]:
    rise = f"A lasting rise of {_one_unit(found)} in {found.name}"
    yield f"{rise} {_goes_with(found, *found.totals()[0])}."
    if extremes := found.total_range():
        period = Nouns.of(found.stored).period
        over, between = f"the {period}" if period else "time", found.effect_scale.between(*extremes)
        yield f"That is an average: over {over} it runs from {between}."


def _by_group(found: Finding) -> Iterator[str]:
    if found.groups:
        sums = {label: totals[0, 0] for label, totals in ranked_groups(found)}
        lowest, highest = min(sums, key=sums.__getitem__), max(sums, key=sums.__getitem__)
        scale = found.effect_scale.rounded_for(*sums.values())
        low, high = (f"{scale.figure(sums[k])} for {k}" for k in (lowest, highest))
        yield f"By {found.effect.by}, it runs from {low} to {high}."


def _turning_point(found: Finding) -> str:
    turn, response = found.turning_point, found.stored.response
    if turn is None:
        return f"{response} responds to {found.name}, with no clear turning point."
    where, extreme = typeset(found.value_text(turn.value)), "lowest" if turn.lowest else "highest"
    ratio = found.effect_scale.ratio
    subject = (
        f"The {ratio} of {response} {'are' if ratio == 'odds' else 'is'}"
        if ratio
        else f"{response} is"
    )
    return f"{subject} {extreme} when {found.name} stays at {where}."


def _by_value(found: Finding) -> Iterator[str]:
    if found.turning_point is not None and found.supported_level:
        low, high = (typeset(found.value_text(x)) for x in found.turning_point.limits(found.level))
        yield f"The {percent(found.level)} limits of that turning point are {low} to {high}."
    reference = typeset(found.value_text(found.reference))
    for (value, what), total in zip(found.shown_values.items(), found.totals(), strict=True):
        half = found.lag_scale.amount(found.timing(value).median, 2)
        yield (
            f"Against {reference}, a lasting {typeset(found.value_text(value))} (the {what}) "
            f"{_goes_with(found, *total)}; half of that effect has arrived by a lag of {half}."
        )
    data = found.stored.data
    if found.effect_scale.ratio and found.supported_level and data is not None and data.complete:
        with collecting_diagnostics():
            shares = attributable(found, None).drop(columns="number").map(lambda x: f"{x:.1%}")
        (total, low, high), (below, above) = shares.loc["total"], shares["fraction"].iloc[1:]
        yield (
            f"Of all {found.stored.response}, {total} ({low} to {high}) is attributable to other "
            f"values than {reference}: {below} to lower ones and {above} to higher ones."
        )


def _one_unit(found: Finding) -> str:
    return f"1 {typeset(found.units) or 'unit'}"


def _goes_with(found: Finding, change: float, low: float, high: float) -> str:
    scale, response = found.effect_scale, found.stored.response
    limits = f" ({percent(found.level)} limits {scale.between(low, high)})"
    limits, size = limits * bool(found.supported_level), typeset(scale.amount(change, low, high))
    if low <= 0 <= high:
        return f"goes with no clear net change in {response}: {size}{limits}"
    if scale.ratio:
        times = scale.rounded_for(change, low, high).figure(change)
        return f"goes with {times} times the {scale.ratio} of {response}{limits}"
    return f"goes with a change of {size} in {response}{limits}"


def _lags_code(lags: Any) -> str:
    """The inverse of the form in which `Fit.settings` holds `lags`."""
    if isinstance(lags, list) and isinstance(lags[0], float):
        return repr(tuple(lags))
    if isinstance(lags, list):
        return f"[{', '.join(map(_lags_code, lags))}]"
    if isinstance(lags.get("longest"), float):
        return f"fdalag.{Search(**lags, fixed='step' not in lags)!r}"
    return f"{{{', '.join(f'{name!r}: {_lags_code(each)}' for name, each in lags.items())}}}"
