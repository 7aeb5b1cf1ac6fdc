"""Giving several sources the same subjects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset import categories, names
from fdalag.dataset.limits import check_size
from fdalag.readers import vocabulary
from fdalag.readers.options import Source
from fdalag.readers.subjects import as_labels, as_text, positions


def match_subjects(sources: list[Source], splice: bool) -> Array | None:
    """Put the subjects of all sources in one order, and return their labels, if any names some."""
    _link(sources)
    _share_station(sources, splice)
    return _unite_subjects(sources)


def contents(source: Source) -> frozenset[str]:
    """The variables of a source. Sources with the same contents are pieces of one record."""
    measured = [n for n, curve in source.curves.items() if categories.LEVELS not in curve.attrs]
    return frozenset(measured or source.curves or source.values)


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


def _share_station(sources: list[Source], splice: bool) -> None:
    """Let a lone station serve subjects that have other names. With `splice`, several make one."""
    named = [source for source in sources if source.labels is not None]
    for held in dict.fromkeys(map(contents, named)):
        named = [source for source in sources if source.labels is not None]
        own = [source for source in named if contents(source) & held]
        others = [source for source in named if not contents(source) & held]
        if not own or any(len(_labels(each)) > 1 or not each.curves for each in own):
            continue
        stations = list(dict.fromkeys(_labels(source)[0] for source in own))
        if len(stations) > 1 and not (splice and len(stations) == len(own)):
            continue
        if len(own) == len(sources) and splice:
            for source in own:
                source.labels = own[0].labels
        subjects = {label for source in others for label in _labels(source)}
        if not subjects or subjects & set(stations):
            continue
        is_station = [names.bare(s.subject_name) in vocabulary.STATION for s in (own[0], *others)]
        sure = is_station[0] and not any(is_station[1:])
        # Weather has more times than the response. A lone response does not serve a whole grid.
        likely = all(source.subject_name for source in others) and is_station[0] >= any(is_station)
        alike = names.bare(own[0].subject_name) in {names.bare(s.subject_name) for s in others}
        likely = likely and (not alike or is_station[0])
        if sure or (likely and sum(map(_length, own)) >= max(map(_length, others))):
            report = own[0].note if sure else own[0].warn
            report(f"The record of {names.listing(stations)} serves all subjects.")
            for source in own:
                source.labels, source.values = None, {}
                source.curves = {
                    name: replace(curve, values=curve.values.reshape(-1), counts=None)
                    for name, curve in source.curves.items()
                }


def _labels(source: Source) -> list[str]:
    return [] if source.labels is None else list(as_text(source.labels))


def _length(source: Source) -> int:
    """The most times that any subject of a source has."""
    sizes = (len(c.times) if c.counts is None else c.counts.max() for c in source.curves.values())
    return max(sizes, default=0)


def _unite_subjects(sources: list[Source]) -> Array | None:
    """All labels, sorted. Subjects that a source lacks are reported, and get no values from it."""
    own = [(source, source.labels) for source in sources if source.labels is not None]
    if not own or all(np.array_equal(labels, own[0][1]) for _, labels in own):
        return own[0][1] if own else None
    if len({labels.dtype.kind for _, labels in own}) > 1:
        own = [(source, as_text(labels)) for source, labels in own]
    united = np.sort(pd.unique(np.concatenate([labels for _, labels in own])))
    records: dict[frozenset[str], tuple[Source, Array]] = {}
    for source, labels in own:
        found = positions(united, labels)
        _, present = records.setdefault(contents(source), (source, np.zeros(len(united), bool)))
        present |= found >= 0
        size = sum(len(c.times) for c in source.curves.values() if c.counts is None and not c.lazy)
        check_size(size * len(united), source.title, "Read fewer subjects.")
        source.take(found, united)
    for held, (source, present) in records.items():
        others = [seen for key, (_, seen) in records.items() if not key & held]
        if others and not (present & np.any(others, axis=0)).any():
            raise source.error(
                f"None of its subjects ({names.listing(united[present], 4)}) is in the other "
                f"sources ({names.listing(united[~present], 4)}). Check subject= and how the "
                "labels are written. To take grids at your subjects' places, pass sites=. For one "
                "series to serve all subjects, remove its column of labels, or choose its rows "
                "with select=; for files of different stations to make one, pass splice='first'."
            )
    for source, present in records.values():
        if not present.all():
            source.warn(
                f"It lacks {np.count_nonzero(~present):,} subject(s) that other sources have: "
                f"{names.listing(united[~present])}."
            )
    return united
