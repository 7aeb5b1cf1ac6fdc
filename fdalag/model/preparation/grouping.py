"""Which subjects belong together: the user's groups, or those under identical weather."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.core.specification import Specification
from fdalag.errors import DataError, warn
from fdalag.model.preparation.rows import Outline

FEWEST_GROUPS = 3
# A record shares weather if this share of its periods do: a few dry spells can agree by chance.
_SHARED_PERIODS = 0.2


def too_few(count: int, what: str) -> DataError:
    return DataError(
        f"Too few subjects: {count} {what}, and at least {FEWEST_GROUPS} are needed. Supply more, "
        "or cut a long dated record into subjects with period='year' (or 'month', 'week', 'day')."
    )


def group_codes(outline: Outline, spec: Specification, notes: list[str]) -> Array:
    """(subjects,) `Frame.groups`; 0 for subjects without rows."""
    active = np.flatnonzero(outline.counts)
    if len(active) < FEWEST_GROUPS:
        raise too_few(len(active), "subjects have response values")
    prints = {name: each[active] for name, each in outline.prints.items()}
    for name, each in prints.items():
        if each[0] and (each == each[0]).all():
            raise DataError(
                f"All subjects share one curve of {name!r}, so the intercept absorbs its effect. "
                "With a long dated record, period='year' (or 'month', 'week', 'day') makes "
                "subjects whose histories differ. With one value a subject, give each its date."
            )
    given = None if spec.groups is None else pd.factorize(outline.groups[active])[0]
    if given is not None and given.max() + 1 < FEWEST_GROUPS:
        raise DataError(
            f"Variable {spec.groups!r} makes only {given.max() + 1} group(s), and folds and "
            f"resamples need at least {FEWEST_GROUPS}. Use finer groups, or make {spec.groups!r} "
            "a covariate."
        )
    codes = np.zeros(len(outline.counts), np.int64)
    if spec.period is not None and given is None:
        records = pd.factorize(outline.records[active])[0]
        codes[active] = _by_weather(records, outline.periods[active], prints)
    elif spec.period and given is not None and spec.method == "spline":  # it sees shared periods
        codes[active] = given
    else:
        codes[active] = _twins(prints, given, notes)
    return codes


def _by_weather(records: Array, periods: Array, prints: dict[str, Array]) -> Array:
    """Records whose curves are identical form a group. Predictors that all share do not count,
    unless there are no others.
    """
    if not records.any():
        return records
    codes, all_shared = np.arange(records.max() + 1), True
    for each in prints.values():
        telling = np.flatnonzero(each)
        own, when = records[telling], periods[telling]
        curves = pd.factorize(each[telling] + when.astype(np.uint64))[0]
        if len(curves) and curves.max() + 1 == len(np.unique(when)):
            continue
        all_shared = False
        twinned = np.bincount(curves)[curves] > 1
        shares = np.bincount(own, twinned, len(codes)) >= _SHARED_PERIODS * np.bincount(
            own, minlength=len(codes)
        )
        if (linked := twinned & shares[own]).any():
            codes = _connected(codes, codes[own[linked]], curves[linked])
    return np.zeros_like(records) if all_shared else codes[records]


def _twins(prints: dict[str, Array], given: Array | None, notes: list[str]) -> Array:
    """The given groups; without any, subjects with an identical predictor form a group."""
    subjects = len(next(iter(prints.values())))
    codes = np.arange(subjects) if given is None else given
    for name, each in prints.items():
        twins = pd.factorize(np.where(each == 0, np.arange(subjects, dtype=np.uint64), each))[0]
        joined = _connected(codes, codes, twins) if twins.max() + 1 < subjects else codes
        if joined.max() == codes.max():
            continue
        if given is None and joined.max() + 1 >= FEWEST_GROUPS:
            codes = joined
            notes.append(
                f"Subjects with identical curves of {name!r} were kept together, as "
                f"{codes.max() + 1} groups, in every fold and resample."
            )
        else:
            warn(
                f"There are only {twins.max() + 1} different curves of {name!r}, and subjects with "
                "identical ones are treated as independent. If their errors are related too, "
                "intervals and tests are too confident. Choose groups= that keep them together.",
                "shared_curves",
                name,
            )
    return codes


def _connected(codes: Array, members: Array, curves: Array) -> Array:
    """The codes, with those merged that have a curve in common: `members[k]` has `curves[k]`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    size = codes.max() + curves.max() + 2
    links = coo_array((np.ones(len(members)), (members, codes.max() + 1 + curves)), (size, size))
    return pd.factorize(connected_components(links, directed=False)[1][codes])[0]
