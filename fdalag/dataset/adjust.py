"""Seasonal climatologies and linear trends: estimated once, then taken off any data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import layout, names
from fdalag.dataset.curve import Curve, refuse_infinite
from fdalag.dataset.time import calendars
from fdalag.dataset.time.calendars import DAY, calendar_of, to_ticks
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError, warn

_HARMONICS = 4
_SHORTEST_DAYS = 548  # with less than a year and a half, most of a climatology is the data itself
_BLOCK = 2_000_000  # values at a time


@dataclass(frozen=True)
class Baseline:
    """What is taken off one variable: for each subject, a sum of a few functions of time."""

    clock: Clock
    season: str  # "months", "harmonics" or ""
    trend: bool
    span: tuple[float, float]  # of the data, in the clock's time
    subjects: Array  # (n,) str; empty if the variable is shared by all subjects
    coefficients: Array  # (n + 1, functions); the last row serves any other subject

    def functions(self, stamps: Array) -> Array:
        """(times, functions): a level, the slope, then the season."""
        ticks, calendar = to_ticks(stamps), calendar_of(stamps)
        columns = [np.ones(len(ticks))]
        if self.trend:
            times = self.clock.model_time(ticks, calendar)
            columns.append((times - np.mean(self.span)) / (np.ptp(self.span) or 1))
        if self.season == "months":
            months = calendars.month_of(ticks, str(calendar)) % 12
            columns += [(months == month) - 1 / 12 for month in range(12)]
        elif self.season:
            angle = 2 * np.pi * calendars.year_fraction(ticks, str(calendar))[1]
            waves = range(1, _HARMONICS + 1)
            columns += [wave(k * angle) for k in waves for wave in (np.cos, np.sin)]
        return np.column_stack(columns)

    def rows_for(self, labels: Array) -> Array:
        """The row of `coefficients` for each label: -1 for a subject that is new."""
        codes, distinct = pd.factorize(np.asarray(labels))
        return pd.Index(self.subjects).get_indexer(pd.Index(distinct.astype(str)))[codes]

    def at(self, stamps: Array, rows: Array) -> Array:
        if not len(stamps):
            return np.zeros(0)
        return np.einsum("rk,rk->r", self.functions(stamps), self.coefficients[rows])


@dataclass(frozen=True)
class Adjustment:
    baselines: dict[str, Baseline] = field(default_factory=dict)

    @classmethod
    def estimate(
        cls, data: xr.Dataset, anomalies: Iterable[str] = (), detrend: Iterable[str] = ()
    ) -> Adjustment:
        """Fit each named variable's climatology, trend or both, subject by subject."""
        seasonal, sloping = (
            [
                layout.resolve_name(data, name)
                for name in ([each] if isinstance(each, str) else each)
            ]
            for each in (anomalies, detrend)
        )
        wanted = dict.fromkeys((*seasonal, *sloping))
        return cls({n: _estimate(data, n, n in seasonal, n in sloping) for n in wanted})

    def apply(self, data: xr.Dataset) -> xr.Dataset:
        """The data less the stored baselines. A variable that is absent is skipped."""
        changed = {}
        for stored, baseline in self.baselines.items():
            name = names.match(stored, data.data_vars)
            if name is not None:
                changed[name] = _subtract(data, name, baseline)
        return data.assign(changed) if changed else data

    def baseline(self, name: str, row_subjects: Array, row_times: Array) -> Array:
        """(rows,) what `apply` takes off the variable there: zero if it is not adjusted."""
        stored = names.match(name, self.baselines)
        if stored is None:
            return np.zeros(len(row_times))
        baseline, stamps = self.baselines[stored], np.asarray(row_times)
        rows = baseline.rows_for(row_subjects)
        _warn_of_reach(name, baseline, np.asarray(row_subjects)[rows < 0], stamps)
        return baseline.at(stamps, rows)


def _estimate(data: xr.Dataset, name: str, seasonal: bool, trend: bool) -> Baseline:
    clock, curve = Clock.infer(data, name), layout.read_curve(data, name)
    ends = np.array([np.asarray(curve.times.min())[()], np.asarray(curve.times.max())[()]])
    first, last = clock.model_time(to_ticks(ends), clock.calendar).tolist()
    if seasonal and (not clock.dated or last - first < _SHORTEST_DAYS):
        found = f"spans only {last - first:.0f} days" if clock.dated else "has no dates"
        raise DataError(
            f"Anomalies need a dated record of at least a year and a half, but {name!r} {found}. "
            "Leave it out of anomalies=."
        )
    season = ("months" if _is_monthly(curve) else "harmonics") if seasonal else ""
    subjects = np.empty(0, str) if curve.shared else layout.labels_of(data).astype(str)
    baseline = Baseline(clock, season, trend, (first, last), subjects, np.empty((0, 0)))
    block = max(1, _BLOCK * len(subjects) // max(curve.values.size, 1))
    sums = [
        _normal_equations(layout.select_subjects(data, slice(start, start + block)), name, baseline)
        for start in range(0, max(len(subjects), 1), block)
    ]
    gram, moment, reach = (np.concatenate(part) for part in zip(*sums, strict=True))
    count = gram[:, 0, 0]
    if not count.any():
        raise DataError(f"Variable {name!r} has no observations.")
    enough = (count >= gram.shape[1] + 1) & (reach >= _SHORTEST_DAYS if seasonal else reach > 0)
    own = _solve(gram[enough], moment[enough])
    typical = own.mean(axis=0) if enough.any() else _solve(gram.sum(0), moment.sum(0))
    coefficients = np.tile(typical, (len(subjects) + 1, 1))
    if len(subjects):
        coefficients[:-1][enough] = own
        if enough.any() and (few := ~enough & (count > 0)).any():
            warn(
                f"Subject(s) {names.listing(subjects[few])} have too short a record of {name!r} "
                "for a baseline of their own, so the other subjects' mean baseline was used."
            )
    return replace(baseline, coefficients=coefficients)


def _is_monthly(curve: Curve) -> bool:
    """Whether all stamps fall on the same few days of their month."""
    ticks = to_ticks(np.asarray(curve.times[:5000]))
    calendar = str(calendar_of(curve.times))
    days = (ticks - calendars.month_start(calendars.month_of(ticks, calendar), calendar)) / DAY
    return bool(np.ptp(days) <= 3)


def _normal_equations(
    data: xr.Dataset, name: str, baseline: Baseline
) -> tuple[Array, Array, Array]:
    """For each subject: F'F, F'y, and the time between its first and last observation."""
    curve = layout.read_curve(data, name).load()
    refuse_infinite(name, curve, layout.labels_of(data))
    times = baseline.clock.model_time(to_ticks(curve.times), calendar_of(curve.times))
    functions = baseline.functions(curve.times)
    size = functions.shape[1]
    if curve.counts is None:
        values = np.atleast_2d(curve.values).astype(float)
        seen = ~np.isnan(values)
        products = (functions[:, :, None] * functions[:, None, :]).reshape(len(times), -1)
        reach = times[-1 - seen[:, ::-1].argmax(axis=1)] - times[seen.argmax(axis=1)]
        return (seen @ products).reshape(-1, size, size), np.nan_to_num(values) @ functions, reach
    seen = ~np.isnan(curve.values)
    rows, functions = Sparse(curve.counts, times, curve.values).where(seen), functions[seen]
    present, starts = rows.counts > 0, rows.starts[rows.counts > 0]
    sums, reach = np.zeros((rows.n_subjects, size + 1, size)), np.zeros(rows.n_subjects)
    if present.any():
        for k, column in enumerate((*functions.T, rows.values)):
            sums[present, k] = np.add.reduceat(functions * column[:, None], starts)
        reach[present] = rows.times[starts + rows.counts[present] - 1] - rows.times[starts]
    return sums[:, :-1], sums[:, -1], reach


def _solve(gram: Array, moment: Array) -> Array:
    """Least squares about the mean, so that seasons which were never observed stay near it."""
    level = moment[..., :1] / gram[..., :1, 0]
    inverse = np.linalg.pinv(gram, rcond=1e-9, hermitian=True)
    solution = np.einsum("...jk,...k->...j", inverse, moment - level * gram[..., 0])
    solution[..., :1] += level
    return solution


def _subtract(data: xr.Dataset, name: str, baseline: Baseline) -> xr.Variable:
    curve, labels = layout.read_curve(data, name), layout.labels_of(data)
    baseline.clock.check(name, curve)
    dims, rows = data.variables[name].dims, baseline.rows_for(labels)
    _warn_of_reach(name, baseline, labels[rows < 0], curve.times)
    if curve.counts is not None:
        owners, stamps = np.repeat(rows, curve.counts), np.asarray(curve.times)
        pieces = [
            slice(start, start + _BLOCK // 10) for start in range(0, len(owners), _BLOCK // 10)
        ]
        removed = np.concatenate(
            [np.zeros(0), *(baseline.at(stamps[p], owners[p]) for p in pieces)]
        )
    elif curve.shared and not len(baseline.subjects):
        removed = baseline.functions(curve.times) @ baseline.coefficients[-1]
    else:
        coefficients = baseline.coefficients[rows]
        if curve.lazy and not curve.shared:
            import dask.array

            chunks = (data.variables[name].chunksizes[layout.SUBJECT], -1)
            coefficients = dask.array.from_array(coefficients, chunks=chunks)
        removed = coefficients @ baseline.functions(curve.times).T
        dims = (layout.SUBJECT, dims[-1])
    attrs = {key: value for key, value in curve.attrs.items() if key != "standard_name"}
    what = " and ".join(["climatology"] * bool(baseline.season) + ["trend"] * baseline.trend)
    attrs["long_name"] = f"{attrs.get('long_name', name)} less its {what}"
    return xr.Variable(dims, curve.values - removed, attrs)


def _warn_of_reach(name: str, baseline: Baseline, strangers: Array, stamps: Array) -> None:
    if len(strangers) and len(baseline.subjects):
        warn(
            f"Subject(s) {names.listing(pd.unique(strangers))} are new, so the mean baseline of "
            f"the model's subjects was used for {name!r}."
        )
    if baseline.trend and len(stamps):
        ends = np.array([np.asarray(stamps.min())[()], np.asarray(stamps.max())[()]])
        times = baseline.clock.model_time(to_ticks(ends), calendar_of(ends))
        if np.abs(times - np.mean(baseline.span)).max() > np.ptp(baseline.span):
            warn(
                f"The trend of {name!r} was extended by more than half the length of the record "
                "that it was estimated from."
            )
