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
from fdalag.readers.netcdf.arrays import degree_labels
from fdalag.readers.options import Source

_SUBJECTS_ASKED = 100


def separate(sources: list[Source]) -> None:
    """Files of different places become subjects; any other difference goes into the names."""
    placed = [s for s in sources if s.labels is None and set(PLACES) <= s.scalars.keys()]
    if any(set(keys) & set(PLACES) for keys in differences((s, s.curves) for s in placed).values()):
        for source in placed:
            _name_by_place(source)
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


def _name_by_place(source: Source) -> None:
    place = {key: np.array([float(source.scalars.pop(key))]) for key in PLACES}
    label = f"{degree_labels(place['lat'], 'NS')[0]} {degree_labels(place['lon'], 'EW')[0]}"
    source.labels = np.array([label], object)
    source.curves = {n: replace(c, values=c.values[None]) for n, c in source.curves.items()}
    source.values.update({key: xr.Variable(SUBJECT, value) for key, value in place.items()})
    source.note(f"Other sources are of other places, so this one is the subject {label!r}.")
