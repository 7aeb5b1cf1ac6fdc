"""What was understood of some data, as text."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.lattice import is_regular
from fdalag.core.samples import Array, Sparse
from fdalag.dataset import layout, names
from fdalag.dataset.curve import Curve, repeats
from fdalag.dataset.gaps import absent_times
from fdalag.dataset.time.calendars import DAY, calendar_of, from_ticks, show, spoken, to_ticks
from fdalag.dataset.time.coverage import Coverage, duration_text
from fdalag.dataset.time.steps import find_steps
from fdalag.errors import FdalagWarning
from fdalag.readers.intervals import sampling
from fdalag.readers.sources import curves

_STEPS = (("day", DAY), ("hour", DAY / 24), ("minute", 6e7), ("second", 1e6))


def describe(*sources: Any, **options: Any) -> str:
    """Subjects, variables, times, gaps and guesses. It takes the arguments of `curves`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FdalagWarning)  # each is among the notes
        data = curves(*sources, **options)
    labels = layout.labels_of(data)
    if list(labels[:2]) == [layout.EVERYONE]:
        lines = ["Subjects: none named, so this is one record"]
    else:
        lines = [f"Subjects: {len(labels):,} ({names.listing(labels, 5)})"]
    for name, variable in data.data_vars.items():
        said = [variable.attrs.get("long_name", name), variable.attrs.get("units")]
        heading = f"{name}: {said[0]}" if said[0] != name else str(name)
        lines += ["", heading + (f" [{said[1]}]" if said[1] else "")]
        lines += [f"  {key:<8}{text}" for key, text in _facts(data, str(name)).items()]
    lines += ["", "Guesses and warnings:", *(f"  {n}" for n in layout.notes_of(data) or ["none"])]
    # Names come from files, and must not steer the terminal.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def _facts(data: xr.Dataset, name: str) -> dict[str, str]:
    variable = data.variables[name]
    if layout.is_value(data, name):
        if variable.dtype.kind in "fiub":
            return {
                "layout": "one number a subject",
                "values": _range(variable.values.astype(float)),
            }
        levels = sorted(set(map(str, variable.values)) - {""})
        return {"layout": "one text a subject", "values": names.listing(levels, 5) or "none"}
    if not layout.is_curve(data, name):
        return {"layout": f"not a curve; its dimensions are {names.listing(variable.dims)}"}
    curve = layout.read_curve(data, name)
    if not len(curve.times):
        return {"layout": "sparse", "values": "none"}
    facts = _dense_facts(curve) if curve.counts is None else _sparse_facts(curve, curve.counts)
    return {**facts, **_coverage(curve), "values": _range(curve.values)}


def _coverage(curve: Curve) -> dict[str, str]:
    calendar, stated = calendar_of(curve.times), Coverage.stated(curve.attrs)
    if stated is not None:
        return {"covers": stated.describe(calendar is not None)}
    if calendar is None:
        return {}
    ticks, gaps = sampling(curve)
    coverage = Coverage.of({}, ticks, calendar)
    text, steps = coverage.describe(True), find_steps(ticks, gaps, coverage, calendar)
    if steps is not None and steps.covered and steps.duration > DAY:
        step = duration_text(steps.length, steps.months).removeprefix("1 ")
        text = f"its {step} as a predictor, {text} as a response"
    return {"covers": f"{text} (assumed; stamped= says otherwise)"}


def _dense_facts(curve: Curve) -> dict[str, str]:
    ticks, calendar = np.unique(to_ticks(curve.times)), calendar_of(curve.times)
    shared = ", shared by all subjects" if curve.shared else ""
    missing = int(np.isnan(curve.values).sum())
    gaps = [f"{missing:,} of {curve.values.size:,} values missing"] * (missing > 0)
    if len(absent := absent_times(ticks)):
        first = show(from_ticks(absent[:1], calendar)[0])
        gaps.append(f"{len(absent):,} steps absent from the axis, the first near {first}")
    return {
        "layout": f"dense, {len(curve.times):,} times{shared}",
        "time": _span(ticks, curve),
        "step": _step(np.diff(ticks), curve, is_regular(np.diff(ticks)) or len(ticks) == 2),
        "gaps": "; ".join(gaps) or "none",
    }


def _sparse_facts(curve: Curve, counts: Array) -> dict[str, str]:
    ticks = to_ticks(np.asarray(curve.times))
    rows = Sparse(counts, ticks, ticks)
    steps = np.diff(ticks)[np.diff(rows.owners) == 0]
    gaps = [f"{np.count_nonzero(counts == 0):,} subjects without values"] * bool(
        (counts == 0).any()
    )
    if len(steps):
        gaps.append(f"the longest is {_duration(steps.max(), curve)}")
    again = f", {repeats(rows).sum():,} at repeated times" * bool(repeats(rows).any())
    each = f"{counts.min():,} to {counts.max():,} a subject"
    return {
        "layout": f"sparse, {len(ticks):,} values, {each}{again}",
        "time": _span(ticks, curve),
        "step": _step(steps, curve, regular=False),
        "gaps": "; ".join(gaps) or "none",
    }


def _span(ticks: Array, curve: Curve) -> str:
    calendar = calendar_of(curve.times)
    first, last = from_ticks(np.array([ticks.min(), ticks.max()]), calendar)
    kind = f"{spoken(calendar)} calendar" if calendar else curve.time_units or "plain numbers"
    return f"{show(first)} to {show(last)} ({kind})"


def _step(steps: Array, curve: Curve, regular: bool) -> str:
    if not len(steps):
        return "none"
    usual = float(np.median(steps))
    if regular and calendar_of(curve.times):
        for name, low, high in (("1 month", 28, 31), ("1 year", 360, 366)):
            if low * DAY <= usual <= high * DAY:
                return name
    return _duration(usual, curve) if regular else f"irregular, median {_duration(usual, curve)}"


def _duration(amount: float, curve: Curve) -> str:
    if calendar_of(curve.times) is None:
        return f"{amount:.6g} {curve.time_units}".strip()
    unit, size = next((step for step in _STEPS if amount >= step[1]), _STEPS[-1])
    return f"{amount / size:.4g} {unit}{'s' * int(amount != size)}"


def _range(values: Array) -> str:
    if not values.size or np.isnan(values).all():
        return "none"
    return f"{float(np.nanmin(values)):.6g} to {float(np.nanmax(values)):.6g}"
