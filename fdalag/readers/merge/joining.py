"""One variable from several sources: pieces of a record, which may overlap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import categories, layout, names
from fdalag.dataset.curve import Curve, repeats, sorted_rows
from fdalag.dataset.limits import check_size
from fdalag.dataset.time.calendars import calendar_of, from_ticks, show, to_ticks
from fdalag.errors import DataError
from fdalag.readers import vocabulary
from fdalag.readers.options import Source


class Disagreement(DataError):
    """Two sources give one name to different data."""


def join(
    name: str, having: list[Source], labels: Array | None, splice: bool
) -> Curve | xr.Variable:
    """The variable from all sources that have it. With `splice`, the earlier source prevails."""
    _spread_texts(name, having)
    titles = " and ".join(source.title for source in having[:2])
    curves = [source.curves[name] for source in having if name in source.curves]
    values = [source.values[name] for source in having if name in source.values]
    if len(having) == 1:
        return (curves or values)[0]
    described = [curve.attrs for curve in curves] + [value.attrs for value in values]
    units = {attrs["units"] for attrs in described if "units" in attrs}
    if len(units) > 1 and name not in layout.PLACES:
        raise Disagreement(f"{name!r} has the units {names.listing(sorted(units))} in {titles}.")
    if (curves and values) or len({curve.shared for curve in curves}) > 1:
        raise Disagreement(f"{name!r} is laid out differently in {titles}. Rename one.")
    if values:
        return _join_values(name, values, titles, splice)
    if any(coded := [categories.LEVELS in curve.attrs for curve in curves]):
        if not all(coded):
            raise Disagreement(f"{name!r} holds both numbers and text in {titles}.")
        curves = categories.on_common_levels(curves)
    check_size(sum(c.values.size for c in curves if not c.lazy), name, "Pass chunks=.")
    if not splice and curves[0].shared and _are_places(name, curves):
        having[0].warn(
            f"The sources were joined into one record, though their {name!r} differs. If they "
            "are different subjects, give each a subject column; if not, pass splice='first'."
        )
    return _join_in_time(curves) or _join_rows(name, curves, labels, having, splice)


def is_text(source: Source, name: str) -> bool:
    """Whether a source holds this variable as a curve of categories."""
    return name in source.curves and categories.LEVELS in source.curves[name].attrs


def _are_places(name: str, curves: list[Curve]) -> bool:
    """Whether the curves are latitudes or longitudes that are constant in each, but not in all."""
    if not vocabulary.find([name], (*vocabulary.LATITUDE, *vocabulary.LONGITUDE)):
        return False
    values = [np.asarray(curve.values) for curve in curves if len(curve.times)]
    return not any(map(np.ptp, values)) and np.ptp([each[0] for each in values] or [0]) > 1e-3


def _spread_texts(name: str, having: list[Source]) -> None:
    """Text that changes within subjects in one source becomes a curve in the others too."""
    for source in having if any(is_text(each, name) for each in having) else ():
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


def _join_values(name: str, values: list[xr.Variable], titles: str, splice: bool) -> xr.Variable:
    """Per-subject values, each from the first source that has it."""
    joined = values[0].values
    for value in values[1:]:
        own = value.values
        if own.dtype.kind != joined.dtype.kind:
            raise Disagreement(f"{name!r} holds both numbers and text in {titles}.")
        if own.dtype.kind == "O":
            lacking, differs = joined == "", (own != joined) & (own != "")
        else:
            apart = (own - joined + 180) % 360 - 180 if name == "lon" else own - joined
            slack = 1e-3 if name in layout.PLACES else 1e-6 * np.abs(own)
            lacking, differs = np.isnan(joined), np.abs(apart) > slack
        if (differs & ~lacking).any() and not splice:
            raise Disagreement(f"{name!r} differs between {titles} for the same subject.")
        joined = np.where(lacking, own, joined)
    return values[0].copy(data=joined)


def _join_in_time(curves: list[Curve]) -> Curve | None:
    """Dense pieces that follow one another; None for any others."""
    if any(curve.counts is not None or not len(curve.times) for curve in curves):
        return None
    curves = sorted(curves, key=lambda curve: curve.times[0])
    times = np.concatenate([curve.times for curve in curves])
    if (np.diff(to_ticks(times)) <= 0).any():
        return None
    values = np.concatenate([curve.values for curve in curves], axis=-1)
    return replace(curves[0], times=times, values=values)


def _join_rows(
    name: str, curves: list[Curve], labels: Array | None, having: list[Source], splice: bool
) -> Curve:
    """Pieces that may overlap. There they must agree, unless they are to be spliced."""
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
    differs = (values < lowest - slack) | (values > highest + slack)
    row = differs.argmax() if len(differs) else 0
    if differs.any() and splice and categories.LEVELS not in curves[0].attrs:
        shift = np.nanmean((values - (lowest + highest) / 2)[copies])
        having[origin[first[row]]].note(
            f"Its {name!r} was kept at {differs.sum():,} time(s) where other sources differ. Where "
            f"they overlap it, they are {abs(shift):.3g} {'higher' if shift > 0 else 'lower'} on "
            "average; no adjustment was made."
        )
    elif differs.any() and not splice:
        titles = f"{having[origin[first[row]]].title} and {having[origin[row]].title}"
        whose = "" if curves[0].shared or labels is None else f" for {labels[rows.owners[row]]}"
        raise Disagreement(
            f"{name!r} has different values{whose} at {show(from_ticks(rows.times, calendar)[row])}"
            f" in {titles}. Files that make one record must agree where they overlap, unless "
            "splice='first' or splice='last' says whose values count. Files of different subjects "
            "each need a subject column."
        )
    rows = rows.where(~copies)
    shared = curves[0].shared
    joined = Curve(rows.times, rows.values) if shared else categories.replicated_curve(rows)
    times = from_ticks(joined.times, calendar)
    return replace(curves[0], times=times, values=joined.values, counts=joined.counts)
