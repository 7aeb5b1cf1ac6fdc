"""The cross-products of a block's rows without each fold, when errors link the folds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.errors.covariance import ErrorModel, Rows, Whitener
from fdalag.core.spline.errors.levels import Levels, Partition


def training_products(
    errors: ErrorModel, rows: Rows, columns: Array, folds: Array, n_folds: int
) -> Array:
    """(folds, columns, columns) as if the other rows alone had been whitened.

    The rows are whitened once. Leaving out a fold takes away its rows, changes the innovations of
    a few that follow them, and changes what is known of each record's own effects.
    """
    size = columns.shape[1]
    if errors.nest:  # its levels cut across everything, so each fold is whitened anew
        kept = (folds != fold for fold in range(n_folds))
        return np.array([_gram(errors, rows.select(each), columns[each]) for each in kept])
    is_split = errors.links(folds, rows)
    along = replace(errors, record=0.0, course=0.0, drift=0.0) if is_split else errors
    variances = rows.kinds @ [errors.record, errors.course, errors.drift] * is_split
    functions = (rows.functions * variances**0.5)[:, variances > 0]
    whiten, count = Whitener(along, rows), rows.records[-1] + 1
    white, reach = whiten(columns, functions), whiten.reach * (errors.persists and is_split)

    def by_record(part: Array, which: Array | slice) -> Array:
        """(records, functions, columns) of the records' functions with all the columns."""
        if not functions.size:
            return np.zeros(0)
        levels = Levels(Partition(rows.records[which], count), np.ascontiguousarray(part[:, size:]))
        return levels.sums(part)

    of_all_rows = by_record(white, slice(None))
    whole, lost = np.zeros((size, size)), np.empty((n_folds, size, size))
    for fold in range(n_folds):
        held = folds == fold
        part = white.compress(held, axis=0)
        lost[fold] = part[:, :size].T @ part[:, :size]
        whole += lost[fold]
        left = of_all_rows - by_record(part, held)
        if reach and (changed := _near(held, 0, reach) & ~held).any():
            near = (_near(held, reach, reach) & ~held).nonzero()[0]
            anew = Whitener(along, rows.select(near))(columns[near], functions[near])
            anew, changed = anew[changed[near]], changed.nonzero()[0]
            for sign, part in (1, white[changed]), (-1, anew):
                lost[fold] += sign * part[:, :size].T @ part[:, :size]
                left -= sign * by_record(part, changed)
        if functions.size:
            factors = np.linalg.cholesky(left[:, :, size:] + np.eye(functions.shape[1]))
            taken = (np.linalg.inv(factors) @ left[:, :, :size]).reshape(-1, size)
            lost[fold] += taken.T @ taken
    return np.subtract(whole, lost, out=lost)


def _gram(errors: ErrorModel, rows: Rows, columns: Array) -> Array:
    white = Whitener(errors, rows)(columns) if len(columns) else columns
    return white.T @ white


def _near(marked: Array, before: int, after: int) -> Array:
    """The marked rows, with this many before each and this many after."""
    counts = np.concatenate([np.zeros(after + 1, int), marked, np.zeros(before, int)]).cumsum()
    return counts[before + after + 1 :] > counts[: len(marked)]
