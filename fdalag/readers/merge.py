"""Several sources as one Dataset: subjects matched, and pieces of one record joined."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import categories, layout, names
from fdalag.dataset.curve import Curve, repeats, sorted_rows
from fdalag.dataset.limits import check_size
from fdalag.dataset.time.calendars import calendar_of, from_ticks, show, to_ticks
from fdalag.errors import DataError
from fdalag.readers.options import Source
from fdalag.readers.subjects import as_labels, as_text, positions


class _Disagreement(DataError):
    """Two sources give one name to different data."""


def merge(sources: list[Source]) -> xr.Dataset:
    _link(sources)
    labels = _unite_subjects(sources)
    holders = defaultdict(list)
    for source in sources:
        for name in (*source.curves, *source.values):
            holders[name].append(source)
    curves: dict[str, Curve] = {}
    values: dict[str, xr.Variable] = {}
    for name, having in holders.items():
        _spread_texts(name, having)
        try:
            joined = {name: _join(name, having, labels)}
        except _Disagreement:
            text = any(_is_text(source, name) for source in having)
            if len({_contents(source) for source in having}) == 1 and not text:
                raise
            joined = _keep_apart(name, having)
        for key, item in joined.items():
            if isinstance(item, Curve):
                curves[_legal(key)] = item
            else:
                values[_legal(key)] = item
    attrs = {key: value for source in reversed(sources) for key, value in source.attrs.items()}
    if notes := [note for source in sources for note in source.notes]:
        attrs[layout.NOTES] = "\n".join(dict.fromkeys(notes))
    return layout.build(labels, curves, values, attrs)


def _legal(name: str) -> str:
    """A name that NetCDF can store. The original still finds it, as punctuation is forgiven."""
    if name in ("time", "subject"):  # another column has that role
        return f"{name}_column"
    return re.sub(r"^(?=[^\w])", "_", name.replace("/", "_"))


def _contents(source: Source) -> frozenset[str]:
    measured = [name for name in source.curves if not _is_text(source, name)]
    return frozenset(measured or source.curves or source.values)


def _is_text(source: Source, name: str) -> bool:
    return name in source.curves and categories.LEVELS in source.curves[name].attrs


def _spread_texts(name: str, having: list[Source]) -> None:
    """Text that changes within subjects in one source becomes a curve in the others too."""
    for source in having if any(_is_text(each, name) for each in having) else ():
        if name in source.values and source.values[name].dtype.kind == "O" and source.curves:
            texts = source.values.pop(name).values
            levels = sorted(set(texts) - {""})
            codes = np.append(np.arange(len(levels)), np.nan)[pd.Index(levels).get_indexer(texts)]
            fullest = max(source.curves.values(), key=lambda curve: curve.values.size)
            rows = categories.stored_rows(fullest)
            made = categories.replicated_curve(replace(rows, values=codes[rows.owners]))
            source.curves[name] = replace(
                made, attrs=categories.listed(levels), time_units=fullest.time_units
            )


def _link(sources: list[Source]) -> None:
    """Give each tree the curves of its plot, where one source's subject is another's column."""
    for source in sources:
        for other in sources:
            key = names.match(source.subject_name, other.values) if source.subject_name else None
            if key is None or source.labels is None or other.labels is None:
                continue
            if names.plain(other.subject_name) == names.plain(source.subject_name):
                continue
            groups = as_labels(other.values[key].values)
            found = positions(groups, source.labels)
            if (found < 0).all():
                continue
            if (found < 0).any():
                lacking = names.listing(np.unique(as_text(groups)[found < 0]))
                source.warn(f"It lacks the {key!r} {lacking} of {other.title}.")
            source.note(f"Subjects of {other.title} were given the data of their {key!r}.")
            source.take(found, other.labels)
            source.subject_name = other.subject_name
            break


def _unite_subjects(sources: list[Source]) -> Array | None:
    own = [(source, source.labels) for source in sources if source.labels is not None]
    if not own or all(np.array_equal(labels, own[0][1]) for _, labels in own):
        return own[0][1] if own else None
    if len({labels.dtype.kind for _, labels in own}) > 1:
        own = [(source, as_text(labels)) for source, labels in own]
    united = np.sort(pd.unique(np.concatenate([labels for _, labels in own])))
    records: dict[frozenset[str], tuple[Source, Array]] = {}
    for source, labels in own:
        found = positions(united, labels)
        _, present = records.setdefault(_contents(source), (source, np.zeros(len(united), bool)))
        present |= found >= 0
        size = sum(len(c.times) for c in source.curves.values() if c.counts is None and not c.lazy)
        check_size(size * len(united), source.title, "Read fewer subjects.")
        source.take(found, united)
    for contents, (source, present) in records.items():
        others = [seen for key, (_, seen) in records.items() if not key & contents]
        if others and not (present & np.any(others, axis=0)).any():
            raise source.error(
                f"None of its subjects ({names.listing(united[present], 4)}) is in the other "
                f"sources ({names.listing(united[~present], 4)}). Check subject= and how the "
                "labels are written; to take a grid at your subjects' places, pass sites=."
            )
    for source, present in records.values():
        if not present.all():
            source.warn(
                f"It lacks {np.count_nonzero(~present):,} subject(s) that other sources have: "
                f"{names.listing(united[~present])}."
            )
    return united


def _keep_apart(name: str, having: list[Source]) -> dict[str, Curve | xr.Variable]:
    apart: dict[str, Curve | xr.Variable] = {}
    for number, source in enumerate(having, 1):
        stem = re.sub(r"\W+", "_", Path(source.title).stem)
        key = f"{name}_{number if f'{name}_{stem}' in apart else stem}"
        say = source.note if _is_text(source, name) else source.warn
        say(f"Other sources have a different {name!r}, so this one was named {key!r}.")
        apart[key] = source.curves[name] if name in source.curves else source.values[name]
    return apart


def _join(name: str, having: list[Source], labels: Array | None) -> Curve | xr.Variable:
    titles = " and ".join(source.title for source in having[:2])
    curves = [source.curves[name] for source in having if name in source.curves]
    values = [source.values[name] for source in having if name in source.values]
    if len(having) == 1:
        return (curves or values)[0]
    described = [curve.attrs for curve in curves] + [value.attrs for value in values]
    units = {attrs["units"] for attrs in described if "units" in attrs}
    if len(units) > 1 and name not in layout.PLACES:
        raise _Disagreement(f"{name!r} has the units {names.listing(sorted(units))} in {titles}.")
    if (curves and values) or len({curve.shared for curve in curves}) > 1:
        raise _Disagreement(f"{name!r} is laid out differently in {titles}. Rename one.")
    if values:
        return _join_values(name, values, titles)
    if any(coded := [categories.LEVELS in curve.attrs for curve in curves]):
        if not all(coded):
            raise _Disagreement(f"{name!r} holds both numbers and text in {titles}.")
        curves = categories.on_common_levels(curves)
    check_size(sum(c.values.size for c in curves if not c.lazy), name, "Pass chunks=.")
    return _join_in_time(curves) or _join_rows(name, curves, labels, titles)


def _join_values(name: str, values: list[xr.Variable], titles: str) -> xr.Variable:
    joined = values[0].values
    for value in values[1:]:
        own = value.values
        if own.dtype.kind != joined.dtype.kind:
            raise _Disagreement(f"{name!r} holds both numbers and text in {titles}.")
        if own.dtype.kind == "O":
            lacking, differs = joined == "", (own != joined) & (own != "")
        else:
            apart = (own - joined + 180) % 360 - 180 if name == "lon" else own - joined
            slack = 1e-3 if name in layout.PLACES else 1e-6 * np.abs(own)
            lacking, differs = np.isnan(joined), np.abs(apart) > slack
        if (differs & ~lacking).any():
            raise _Disagreement(f"{name!r} differs between {titles} for the same subject.")
        joined = np.where(lacking, own, joined)
    return values[0].copy(data=joined)


def _join_in_time(curves: list[Curve]) -> Curve | None:
    """Dense pieces that follow one another."""
    if any(curve.counts is not None or not len(curve.times) for curve in curves):
        return None
    curves = sorted(curves, key=lambda curve: curve.times[0])
    times = np.concatenate([curve.times for curve in curves])
    if (np.diff(to_ticks(times)) <= 0).any():
        return None
    values = np.concatenate([curve.values for curve in curves], axis=-1)
    return replace(curves[0], times=times, values=values)


def _join_rows(name: str, curves: list[Curve], labels: Array | None, titles: str) -> Curve:
    """Pieces that may overlap, where they must agree."""
    pieces = [categories.stored_rows(curve) for curve in curves]
    calendar = next((calendar_of(piece.times) for piece in pieces if len(piece.times)), None)
    owners = np.concatenate([piece.owners for piece in pieces])
    ticks = np.concatenate([to_ticks(p.times) for p in pieces if len(p.times)] or [np.empty(0)])
    origin = np.repeat(np.arange(len(pieces)), [len(piece.times) for piece in pieces])
    order = sorted_rows(owners, ticks)
    values = np.concatenate([piece.values for piece in pieces])[order]
    rows = Sparse(np.sum([piece.counts for piece in pieces], axis=0), ticks[order], values)
    fresh, origin = ~repeats(rows), origin[order]
    first = np.flatnonzero(fresh)[np.cumsum(fresh) - 1]
    copies = origin != origin[first]
    # A copy must equal one of the first source's rows at that time, to single precision.
    lowest, highest = (
        way.reduceat(np.where(copies, np.nan, values), first[fresh])[np.cumsum(fresh) - 1]
        for way in (np.fmin, np.fmax)
    )
    slack = 1e-6 * np.abs(values)
    if (differs := (values < lowest - slack) | (values > highest + slack)).any():
        row = differs.argmax()
        whose = "" if curves[0].shared or labels is None else f" for {labels[rows.owners[row]]}"
        raise _Disagreement(
            f"{name!r} has different values{whose} at {show(from_ticks(rows.times, calendar)[row])}"
            f" in {titles}. Files that make one record must agree where they overlap; files of "
            "different subjects each need a subject column."
        )
    rows = rows.where(~copies)
    shared = curves[0].shared
    joined = Curve(rows.times, rows.values) if shared else categories.replicated_curve(rows)
    times = from_ticks(joined.times, calendar)
    return replace(curves[0], times=times, values=joined.values, counts=joined.counts)
