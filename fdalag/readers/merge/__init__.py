"""Several sources as one Dataset: subjects matched, and pieces of one record joined."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

import xarray as xr

from fdalag.dataset import layout
from fdalag.dataset.curve import Curve
from fdalag.readers.merge.joining import Disagreement, is_text, join
from fdalag.readers.merge.matching import contents, match_subjects
from fdalag.readers.options import Source
from fdalag.readers.vocabulary import noun_for


def merge(sources: list[Source], splice: str | None = None) -> xr.Dataset:
    """The Dataset. `splice` says whether the "first" or the "last" source counts in an overlap."""
    ranked = sources[::-1] if splice == "last" else sources
    labels = match_subjects(ranked, bool(splice))
    holders = defaultdict(list)
    for source in ranked:
        for name in dict.fromkeys((*source.curves, *source.values)):
            holders[name].append(source)
    curves: dict[str, Curve] = {}
    values: dict[str, xr.Variable] = {}
    for name, having in holders.items():
        try:
            joined = {name: join(name, having, labels, bool(splice))}
        except Disagreement:
            text = any(is_text(source, name) for source in having)
            if len({contents(source) for source in having}) == 1 and not text:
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
    data = layout.build(labels, curves, values, attrs)
    if noun := next(filter(None, (noun_for(each.subject_name) for each in sources)), None):
        data[layout.SUBJECT].attrs["long_name"] = noun
    return data


def _legal(name: str) -> str:
    """A name that NetCDF can store. The original still finds it, as punctuation is forgiven."""
    if name in ("time", "subject"):  # another column has that role
        return f"{name}_column"
    return re.sub(r"^(?=[^\w])", "_", name.replace("/", "_"))


def _keep_apart(name: str, having: list[Source]) -> dict[str, Curve | xr.Variable]:
    """Different things of one name, each with the name of its source as a suffix."""
    apart: dict[str, Curve | xr.Variable] = {}
    for number, source in enumerate(having, 1):
        stem = re.sub(r"\W+", "_", Path(source.title).stem)
        key = f"{name}_{number if f'{name}_{stem}' in apart else stem}"
        say = source.note if is_text(source, name) else source.warn
        say(f"Other sources have a different {name!r}, so this one was named {key!r}.")
        apart[key] = source.curves[name] if name in source.curves else source.values[name]
    return apart
