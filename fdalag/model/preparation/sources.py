"""From a Dataset to the source of a fit's frame, in memory or block by block."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.core.source import Census, MemorySource, Source
from fdalag.core.specification import Specification
from fdalag.dataset.columns import is_weekday, stated_levels
from fdalag.dataset.layout import is_value, labels_of, read_curve
from fdalag.dataset.time.calendars import DAY, calendar_of
from fdalag.errors import DataError, warn
from fdalag.model.preparation.chunked import ChunkedSource, outline_blocks
from fdalag.model.preparation.coding import Coding
from fdalag.model.preparation.covariates import Levels, check_count, check_rank
from fdalag.model.preparation.grouping import group_codes
from fdalag.model.preparation.response import check_events
from fdalag.model.preparation.rows import Outline, Rows, column_variables
from fdalag.model.stored import FittedData
from fdalag.parallel.blocks import Block, Runner, cut_blocks, is_chunked, only
from fdalag.parallel.submission import threaded_map

# Chunked data up to this size are loaded for the options that cannot work block by block.
_LOADABLE_VALUES = 100_000_000
_MOST_GROUPS_BY = 100


def prepare(
    data: xr.Dataset, spec: Specification, coding: Coding, runner: Runner, notes: list[str]
) -> tuple[FittedData, Coding, int]:
    """The data of a fit, the coding with the levels and records that they hold, and the number of
    rows that were given. `coding` comes with the names of its covariates and factors.
    """
    names = _stored(data, [spec.response, *spec.lags, *column_variables(spec, coding)])
    chunked = runner.scheduler is not None or is_chunked(data, names)
    if chunked and (spec.method == "liu2019" or spec.nested):
        data, chunked = _loaded(only(data, names), spec, runner), False
    if chunked:
        longest = max(lags.longest for lags in spec.lags.values())
        blocks = blocks_for(data, names, coding, longest)
        outlines = outline_blocks(blocks, spec, coding, runner)
        outline = Outline.joined([part for own in outlines for part in own])
    else:
        rows = Rows(data, spec, coding)
        outline = rows.outline()
    notes += outline.notes
    _warn_of_missing(outline, spec)
    groups = group_codes(outline, spec, notes)
    check_events(spec, *outline.events)
    places, records = np.unique(outline.records, return_inverse=True)
    fitted = np.bincount(records, outline.counts) > 0
    coding = replace(
        _with_levels(data, spec, coding, outline), records=labels_of(data)[places], fitted=fitted
    )
    source: Source
    if chunked:
        census = _census(outline, coding, groups)
        source = ChunkedSource(blocks, outlines, spec, coding, (records, groups), census, runner)
        frame, ticks, values = source.pilot, source.pilot_ticks, source.pilot_values
        timed = next(iter(spec.lags)) if is_value(data, spec.response) else spec.response
        calendar = calendar_of(read_curve(data, timed).times)
    else:
        frame, calendar = rows.frame(coding, records, groups), rows.panel.calendar
        ticks, values = rows.panel.ticks[rows.kept], rows.panel.response.values[rows.kept]
    if frame.n_subjects == len(records):
        source = MemorySource(frame, partial(threaded_map, runner.threads))
    if spec.method == "spline" and (some := source.pilot.n_subjects) < len(records):
        notes.append(
            f"A sample of {some:,} subjects settled the errors' correlation, whether effects "
            f"change with time, and which windows to compare closely. All {len(records):,} chose "
            "among those."
        )
    if frame.n_subjects < len(records):
        notes.append(
            f"The data were read in blocks. Estimates and scores use all {len(records):,} "
            f"subjects; `fitted` and plots of rows show {frame.n_subjects:,} of them."
        )
    check_rank(coding.covariates, source)
    readings = values if spec.accumulates else None
    return FittedData(frame, ticks, calendar, readings, source), coding, outline.rows_given


def blocks_for(
    data: xr.Dataset, names: Iterable[str], coding: Coding, longest: float, results: int = 0
) -> list[Block]:
    """Blocks of these variables that stay small once each period carries `longest` of history."""
    length = coding.clock.period_length
    growth = 1 + longest / length if length else 1
    return cut_blocks(only(data, _stored(data, names)), coding.adjustment, growth, results)


def _stored(data: xr.Dataset, names: Iterable[str]) -> list[str]:
    return [name for name in names if not is_weekday(data, name)]


def _loaded(data: xr.Dataset, spec: Specification, runner: Runner) -> xr.Dataset:
    if runner.scheduler is not None or sum(v.size for v in data.values()) > _LOADABLE_VALUES:
        option = "method='liu2019'" if spec.method == "liu2019" else "nested=True"
        raise DataError(
            f"{option} needs all the data in the memory of one process. Leave it out, or "
            "pass data.compute() or a sample of the subjects, without scheduler=."
        )
    return data.compute()


def _warn_of_missing(outline: Outline, spec: Specification) -> None:
    for name, (count, where) in outline.missing.items():
        zero = name in (spec.weights, spec.trials)
        if count == outline.rows_given:
            raise DataError(
                f"No row of {spec.response!r} has a value of {name!r}{' above 0' * zero}. "
                "Give it for the response's own subjects and times."
            )
        warn(
            f"There is no value of {name!r}{' above 0' * zero} {where}. In all, {count:,} "
            f"{'row is' if count == 1 else 'rows are'} left out for that.",
            "rows_left_out",
        )


def _with_levels(data: xr.Dataset, spec: Specification, coding: Coding, outline: Outline) -> Coding:
    def ordered(name: str) -> Levels:
        found = outline.levels[name]
        levels = [*stated_levels(data, name), *sorted(found)]
        if name not in coding.covariates and all(level.isdecimal() for level in found):
            levels = [*stated_levels(data, name), *sorted(found, key=int)]
        return tuple(dict.fromkeys(level for level in levels if level in found))

    covariates = {n: ordered(n) if n in outline.levels else None for n in coding.covariates}
    rows = int(outline.counts.sum())
    check_count(covariates, outline.by_row, int(np.count_nonzero(outline.counts)), rows)
    factors = {name: ordered(name) for name in coding.factors}
    for name, levels in factors.items():
        option = "random=" if name in spec.random else "by="
        if len(levels) == 1:
            raise DataError(f"{name!r} is {levels[0]} in every row, so {option} has no groups.")
        if len(levels) > _MOST_GROUPS_BY and any(each.by == name for each in spec.lags.values()):
            raise DataError(
                f"{name!r} has {len(levels):,} different values, and by= takes a category of at "
                f"most {_MOST_GROUPS_BY}. Merge them into fewer groups."
            )
    return replace(coding, covariates=covariates, factors=factors)


def _census(outline: Outline, coding: Coding, groups: Array) -> Census:
    seen = outline.counts > 0
    periods, first = np.unique(outline.periods[seen], return_index=True)
    return Census(
        int(outline.counts.sum()),
        len(seen),
        len(coding.records),
        int(groups.max()) + 1,
        periods,
        outline.starts[seen][first] / DAY,
        {name: len(levels) for name, levels in coding.factors.items()},
    )
