"""The lines of a summary that describe one predictor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fdalag.core.inference.lag_weights import Timing
from fdalag.core.samples import Array
from fdalag.display.findings import Finding
from fdalag.display.study import Nouns, without_limits
from fdalag.model.inference import NoEffectTest
from fdalag.wording import counted, number, percent, shortened

Row = tuple[str, str]
_MOST_GROUPS = 10


def effect_title(found: Finding) -> str:
    single = "of one lag, " * (found.window[0] == found.window[1])
    title = f"{found.name}: window {single}{found.lag_scale.span(found.window)}{_mark(found)}"
    if found.countback is not None:
        title += f", {found.countback.span(found.window)}"
    return title + ", fading without a clear end" * found.fades


def effect_rows(found: Finding, tests: Sequence[NoEffectTest]) -> Iterator[Row]:
    """Figures that do not move with the search come first."""
    if not found.stored.estimate.converged:
        yield "caution", "the fit did not converge, so it has no figures to give"
        return
    if found.adds_nothing:
        yield "caution", "it adds nothing to the model, so do not interpret these figures"
    sizes = _nonlinear_rows(found) if found.effect.nonlinear else _linear_rows(found)
    parts = [_window_rows(found), sizes]
    for rows in parts[::-1] if found.moves_with_search else parts:
        yield from rows
    yield from _group_rows(found)
    for test in tests:
        if test.predictor == found.name:
            outcome = f"p = {number(test.pvalue, 2)}, from {counted(test.draws, 'draw')}"
            yield "same in all" if test.between else "no effect", outcome
    yield "curves", found.effect.recovery.describe(f" {found.stored.clock.unit}".rstrip())
    if found.moves_with_search:
        yield "*", "may move with the range of lags that is searched"


def ranked_groups(found: Finding) -> list[tuple[str, Array]]:
    """Each group's `Finding.totals`; if there are many, from the lowest to the highest."""
    groups = [(label, found.totals(k)) for k, label in enumerate(found.groups)]
    return groups if len(groups) <= _MOST_GROUPS else sorted(groups, key=lambda g: g[1][-1, 0])


def _mark(found: Finding) -> str:
    return "*" * found.moves_with_search


def _window_rows(found: Finding) -> Iterator[Row]:
    scale, request, label = found.lag_scale, found.request, f"{percent(found.level)} limits"
    if request.is_fixed:
        yield "search", "none: the window was given"
        return
    if request.is_free:
        resolution = found.stored.estimate.selections[found.name].resolution or request.step
        steps = f", in steps of {scale.amount(resolution, 3)}" if resolution else ""
        yield "search", f"both ends, from {scale.span(request.hull)}{steps}"
    else:
        yield "search", f"{len(request.windows):,} candidates within {scale.span(request.hull)}"
    if not found.identified:
        yield label, "none: the window is not identifiable from these data"
    elif found.intervals is None:
        yield label, f"none: {without_limits(found.stored)}"
    else:
        starts, ends = found.intervals
        yield label, f"start {scale.span(starts)}, end {scale.span(ends)}{_mark(found)}"
        if dates := found.countback:
            yield "", f"it opens {dates.within(ends)}, and closes {dates.within(starts)}"


def _linear_rows(found: Finding) -> Iterator[Row]:
    scale, lags, mark = found.lag_scale, found.lags, _mark(found)
    per_unit = f" per {found.units or 'unit'}"
    if found.window[0] == found.window[1]:
        yield "effect", _size(found, found.totals()[0], per_unit)
    else:
        if found.fades and lags.halved is not None:
            peak, halved = scale.amount(lags.peak, 2), scale.amount(lags.halved, 2)
            yield "effect", f"peak at {peak}, fallen to half by {halved}"
            if not found.groups:
                yield "at the peak", _size(found, found.peak_weight(), per_unit)
            yield "accrued", _accrued(found, lags)
        else:
            yield "effect", _timing(found, lags)
        common = ", the mean of the groups" * bool(found.groups)
        yield "cumulative", _size(found, found.totals()[0], per_unit + mark) + common
    if extremes := found.total_range():
        period = Nouns.of(found.stored).period
        over = f"the {period}" if period else "time"
        yield "", f"on average; from {found.effect_scale.between(*extremes)} over {over}"


def _nonlinear_rows(found: Finding) -> Iterator[Row]:
    turn, reference = found.turning_point, found.value_text(found.reference)
    if turn is None:
        yield "reference", f"the median, {reference}; the effect has no clear turning point"
    else:
        extreme = "lowest" if turn.lowest else "highest"
        where = f"the response is {extreme} at {reference}"
        if found.supported_level:
            low, high = (found.value_text(each) for each in turn.limits(found.level))
            low = low.removesuffix(found.units).rstrip()
            where += f" ({percent(found.level)} limits {low} to {high})"
        yield "reference", f"the turning point: {where}"
    for (value, what), total in zip(found.shown_values.items(), found.totals(), strict=True):
        yield f"at {found.value_text(value)}", f"{what}: {_size(found, total, _mark(found))}"
        if found.window[0] < found.window[1]:
            yield "", _timing(found, found.timing(value), found.peak_opposes(value))


def _group_rows(found: Finding) -> Iterator[Row]:
    groups, scale = ranked_groups(found), found.effect_scale
    if len(groups) > _MOST_GROUPS:
        yield "groups", f"{len(groups):,}, all in effect(); the 3 lowest and the 3 highest are"
        groups = groups[:3] + groups[-3:]
    for label, totals in groups:
        sizes = [
            scale.amount(total, low, high)
            + f" ({scale.between(low, high)})" * bool(found.supported_level)
            + (f" at {found.value_text(value)}" if found.effect.nonlinear else "")
            for value, (total, low, high) in zip(found.shown_values, totals, strict=True)
        ]
        yield f"{found.effect.by}[{shortened(label, 20)}]", "; ".join(sizes)


def _timing(found: Finding, lags: Timing, opposed: bool = False) -> str:
    if lags.flat:
        return "the same at every lag of the window"
    peak = found.lag_scale.amount(lags.peak, 2) + " (against the total's sign)" * opposed
    return f"peak at {peak}, {_accrued(found, lags)}"


def _accrued(found: Finding, lags: Timing) -> str:
    half, most = (found.lag_scale.amount(lag, 2) for lag in (lags.median, lags.ninety))
    return f"50% by {half}{_mark(found)}, 90% by {most}{_mark(found)}"


def _size(found: Finding, estimate: Array, suffix: str) -> str:
    """An estimate with its limits, and a ratio also as a percentage."""
    scale, (change, low, high) = found.effect_scale, estimate
    size = scale.amount(*estimate) + suffix
    if found.supported_level is None:
        return f"{size} (no limits: {without_limits(found.stored)})"
    size += f" ({percent(found.level)} limits {scale.between(low, high)})"
    if scale.ratio and abs(change) < 1:
        size += f", or {number(100 * abs(np.expm1(change)), 2)}% "
        size += "higher" if change > 0 else "lower"
    return size
