"""The cross-products of a block's rows without each fold, when errors link the folds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.errors import ErrorModel, Rows, Whitener
from fdalag.core.spline.levels import Levels, Partition


def training_products(
    errors: ErrorModel, rows: Rows, columns: Array, folds: Array, n_folds: int
) -> Array:
    """(folds, columns, columns) as if the other rows alone had been whitened.

    The rows are whitened once. Leaving out a fold takes away its rows, changes the innovations of
    a few that follow them, and changes what is known of each record's own effects.
    """
    grams = np.empty((n_folds, columns.shape[1], columns.shape[1]))
    if errors.nest:
        for fold in range(n_folds):
            kept = folds != fold
            white = (
                Whitener(errors, rows.select(kept))(columns[kept]) if kept.any() else columns[:0]
            )
            grams[fold] = white.T @ white
        return grams
    whole_records = not errors.links(folds, rows)
    along = errors if whole_records else replace(errors, record=0.0, course=0.0, drift=0.0)
    variances = rows.kinds @ [errors.record, errors.course, errors.drift] * (not whole_records)
    functions = (rows.functions * variances**0.5)[:, variances > 0]
    whiten, size = Whitener(along, rows), columns.shape[1]
    white = whiten(columns, functions)
    reach = whiten.reach if errors.persists and not whole_records else 0
    sums = []
    for fold in range(n_folds):
        held = folds == fold
        lost = _near(held, 0, reach) if reach else held
        own = _sums(white.compress(lost, axis=0), rows.records[lost], size, rows.records[-1] + 1)
        if (changed := lost & ~held).any():
            near = _near(held, reach, reach) & ~held
            anew = Whitener(along, rows.select(near))(columns[near], functions[near])[changed[near]]
            gained = _sums(anew, rows.records[changed], size, rows.records[-1] + 1)
            own = own[0] - gained[0], own[1] - gained[1]
        grams[fold] = own[0]
        sums.append(own[1])
    gram, by_record = (
        _sums(white, rows.records, size, rows.records[-1] + 1)
        if reach
        else (grams.sum(axis=0), sum(sums))
    )
    np.subtract(gram, grams, out=grams)
    for fold, own in enumerate(sums if functions.size else ()):
        left = by_record - own
        across = left[:, :, :size]
        effects = np.linalg.solve(left[:, :, size:] + np.eye(functions.shape[1]), across)
        grams[fold] -= across.reshape(-1, size).T @ effects.reshape(-1, size)
    return grams


def _sums(white: Array, records: Array, size: int, count: int) -> tuple[Array, Array]:
    """The cross-products of the first `size` columns; and (records, functions, columns) those of
    the others, which are the records' functions, with them all.
    """
    own, functions = white[:, :size], np.ascontiguousarray(white[:, size:])
    if not functions.size:
        return own.T @ own, np.zeros((count, functions.shape[1], white.shape[1]))
    return own.T @ own, Levels(Partition(records, count), functions).sums(white)


def _near(marked: Array, before: int, after: int) -> Array:
    """The marked rows, with this many before each and this many after."""
    counts = np.concatenate([np.zeros(after + 1, int), marked, np.zeros(before, int)]).cumsum()
    return counts[before + after + 1 :] > counts[: len(marked)]
