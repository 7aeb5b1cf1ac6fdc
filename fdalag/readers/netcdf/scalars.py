"""Keeping apart files that hold one variable at different places, levels or members (CF 5.7)."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from fdalag.dataset import names
from fdalag.dataset.layout import PLACES, SUBJECT
from fdalag.readers import vocabulary
from fdalag.readers.netcdf.cf_time import has_time_units
from fdalag.readers.netcdf.packing import unpack
from fdalag.readers.netcdf.places import is_grid_mapping, place_labels
from fdalag.readers.options import Source
from fdalag.readers.subjects import label_text

_SUBJECTS_ASKED = 100
_IDENTITY_ATTRS = ("station_id", "station_name", "site_id", "source_id", "variant_label")
# Coordinates that differ between the files of one record. ERA5's `expver` marks recent months.
_PARTS_OF_A_RECORD = {
    "expver",
    "step",
    "season",
    "leadtime",
    *vocabulary.TIME,
    *vocabulary.WEAK_TIME,
} | {spelling for spellings in vocabulary.PARTS.values() for spelling in spellings}


def scalars_of(
    data: xr.Dataset, places: dict[str | None, str], has_subjects: bool, ids: str | None
) -> dict[str, str]:
    """What the whole Dataset is of, such as a level or a place. Its times are not among these."""
    found = {key: str(data.attrs[key]) for key in _IDENTITY_ATTRS if key in data.attrs}
    for name, variable in data.variables.items():
        if variable.size != 1 or name == ids or not (name in data.coords or name in places):
            continue
        kind = variable.attrs.get("standard_name")
        timed = has_time_units(variable) or variable.dtype.kind == "m" or kind == "forecast_period"
        if timed or names.plain(name) in _PARTS_OF_A_RECORD or is_grid_mapping(variable):
            continue
        if variable.dtype.kind not in "fiu":
            found[str(name)] = label_text(variable.values.flat[0])
        elif name not in places:
            found[str(name)] = f"{np.ravel(unpack(variable.compute()))[0]:.6g}"
        elif not has_subjects:
            value = np.ravel(unpack(variable.compute()))[0]
            key = places[str(name)]
            found[key] = f"{(value + 180) % 360 - 180 if key == 'lon' else value:.3f}"
    return found


def separate(sources: list[Source]) -> None:
    """Files of different places become subjects; any other difference goes into the names."""
    placed = [s for s in sources if s.labels is None and set(PLACES) <= s.scalars.keys()]
    if any(set(keys) & set(PLACES) for keys in differences((s, s.curves) for s in placed).values()):
        for source in placed:
            name_by_place(source)
    for name, keys in differences((s, s.curves) for s in sources).items():
        for source in sources:
            if name in source.curves:
                own = "_".join(source.scalars.get(key, "") for key in keys)
                new = f"{name}_" + re.sub(r"\W+", "_", own.replace("-", "minus"))
                source.curves[new] = source.curves.pop(name)
                source.warn(
                    f"Other sources hold {name!r} for another {names.listing(keys)}, so this one "
                    f"was named {new!r}."
                )


def differences(holdings: Iterable[tuple[Source, Iterable[str]]]) -> dict[str, list[str]]:
    """For each curve, the scalars that differ between sources that would be joined into it."""
    seen: dict[tuple[str, str, object], str] = {}
    found = defaultdict[str, dict[str, None]](dict)
    for source, held in holdings:
        subjects = [None] if source.labels is None else source.labels[:_SUBJECTS_ASKED]
        for name, key, subject in itertools.product(held, source.scalars, subjects):
            if seen.setdefault((name, key, subject), source.scalars[key]) != source.scalars[key]:
                found[name][key] = None
    return {name: list(keys) for name, keys in found.items()}


def name_by_place(source: Source) -> None:
    """Make a series of one stated place a subject, so that it no longer serves all."""
    if source.labels is not None or not set(PLACES) <= source.scalars.keys():
        return
    place = {key: np.array([float(source.scalars.pop(key))]) for key in PLACES}
    source.labels = place_labels(place["lat"], place["lon"])
    source.curves = {n: replace(c, values=c.values[None]) for n, c in source.curves.items()}
    source.values.update({key: xr.Variable(SUBJECT, value) for key, value in place.items()})
    source.note(f"Its subject was named after its place, {source.labels[0]!r}.")
