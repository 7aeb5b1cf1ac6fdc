"""Lag moments: each predictor integrated over the cells of its mesh, and their cross-products.

A cell holds two features, the integrals against its falling and its rising half of a hat function.
Any window's hat functions are sums of these, so one pass over the data serves every window.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fdalag.core.integrals import cell_moments
from fdalag.core.samples import Array, Dense, Sparse
from fdalag.core.spline.whitening import ErrorModel, Whitener

# Up to this many rows, a subject is whitened faster by its own small matrix than by recursion.
_SHORT = 96
_VALUES_A_BATCH = 1_500_000


@dataclass(frozen=True)
class Features:
    """The regression's columns before the lag features are multiplied by the modes of time.

    The full order is: `plain`, then each predictor's (feature, mode) pairs, then the response.
    """

    rows: Sparse  # the standardised response
    plain: Array  # (rows, columns) the level's modes and the covariates
    modes: Array  # (rows, modes)
    lagged: Array  # (rows, features) all predictors side by side

    def mixed(self, mixing: Array) -> Features:
        return Features(self.rows, self.plain, self.modes, self.lagged @ mixing)

    def residuals(self, coefficients: Array) -> Array:
        return self.rows.values - self.predict(coefficients[:, None])[:, 0]

    def predict(self, coefficients: Array, rows: Array | slice = slice(None)) -> Array:
        """(rows, models) from (columns, models) coefficients."""
        plain, lagged = np.split(coefficients, [self.plain.shape[1]])
        modes, models = self.modes.shape[1], coefficients.shape[1]
        by_mode = self.lagged[rows] @ lagged.reshape(-1, modes * models)
        by_mode = by_mode.reshape(-1, modes, models)
        return self.plain[rows] @ plain + (self.modes[rows, None] @ by_mode)[:, 0]


def half_hats(curves: Dense, rows: Sparse, nodes: Array) -> Array:
    """(rows, 2 cells) the falling and rising half of each cell."""
    moments = cell_moments(curves, rows.owners, rows.times, nodes, 1)
    moments[:, :, 0] -= moments[:, :, 1]
    return moments.reshape(len(rows.times), 2 * (len(nodes) - 1))


def cross_products(
    features: Features, errors: ErrorModel, folds: Array | None = None, n_folds: int = 1
) -> Array:
    """(folds, columns, columns) Z' W Z with the response last; W is the inverse covariance."""
    n_plain, n_modes, n_lagged = (
        part.shape[1] for part in (features.plain, features.modes, features.lagged)
    )
    size = n_plain + n_modes * n_lagged + 1
    total = np.zeros((n_folds, size, size))
    row_folds = None if folds is None else folds.repeat(features.rows.counts)
    for rows, white in _whitened(features, errors, max(_VALUES_A_BATCH // size, 1024)):
        own = None if row_folds is None else row_folds[rows]
        for fold in range(n_folds):
            part = white if own is None else white.compress(own == fold, axis=0)
            total[fold] += part.T @ part
    # The batches hold (mode, feature) pairs, then the plain columns: put them in the full order.
    paired = np.arange(n_modes * n_lagged).reshape(n_modes, n_lagged).T.ravel()
    order = np.concatenate([len(paired) + np.arange(n_plain), paired, [size - 1]])
    return total.take(order, 1).take(order, 2)


def _whitened(
    features: Features, errors: ErrorModel, batch: int
) -> Iterator[tuple[Array | slice, Array]]:
    rows = features.rows
    plain = np.column_stack([features.plain, rows.values])
    if errors.is_white:
        for start in range(0, len(plain), batch):
            part = slice(start, start + batch)
            yield part, _expanded(features.modes[part], features.lagged[part], plain[part])
        return
    by_count = np.argsort(rows.counts, kind="stable")
    by_count = by_count[rows.counts[by_count] > 0]
    batch_of = np.cumsum(rows.counts[by_count]) // batch
    for subjects in np.split(by_count, np.flatnonzero(np.diff(batch_of)) + 1):
        if len(subjects) == 0:
            continue
        at, part_rows = rows.rows_of(subjects), rows.take(subjects)
        columns = features.modes[at], features.lagged[at], plain[at]
        whiten = Whitener(errors, part_rows)
        if part_rows.counts[-1] > _SHORT:
            yield at, whiten(_expanded(*columns))
        else:
            yield at, _whitened_by_matrix(whiten, part_rows, *columns)


def _expanded(modes: Array, lagged: Array, plain: Array) -> Array:
    paired = modes.shape[1] * lagged.shape[1]
    columns = np.empty((len(plain), paired + plain.shape[1]))
    by_mode = columns[:, :paired].reshape(len(plain), modes.shape[1], lagged.shape[1])
    np.multiply(modes[:, :, None], lagged[:, None, :], out=by_mode)
    columns[:, paired:] = plain
    return columns


def _whitened_by_matrix(
    whiten: Whitener, rows: Sparse, modes: Array, lagged: Array, plain: Array
) -> Array:
    """The same as `whiten(_expanded(...))`, for subjects sorted by their number of rows."""
    position = np.arange(len(plain)) - rows.starts.repeat(rows.counts)
    roots = np.ascontiguousarray(whiten(position[:, None] == np.arange(rows.counts[-1])))
    n_modes, n_lagged = modes.shape[1], lagged.shape[1]
    paired = n_modes * n_lagged
    white = np.empty((len(plain), paired + plain.shape[1]))
    start = 0
    for count, n in zip(*np.unique(rows.counts, return_counts=True), strict=True):
        part = slice(start, start + n * count)
        root, out = roots[part, :count].reshape(n, count, count), white[part].reshape(n, count, -1)
        own = np.ascontiguousarray(modes[part].reshape(n, count, -1).transpose(0, 2, 1))
        by_mode = np.einsum("irc,ikc->ikrc", root, own)
        target = out[:, :, :paired].reshape(n, count, n_modes, n_lagged).transpose(0, 2, 1, 3)
        np.matmul(by_mode, lagged[part].reshape(n, 1, count, n_lagged), out=target)
        np.matmul(root, plain[part].reshape(n, count, -1), out=out[:, :, paired:])
        start = part.stop
    return white


def cluster_scores(
    features: Features, errors: ErrorModel, residuals: Array, clusters: Array, count: int
) -> Array:
    """(count, columns) Z' W residuals, summed over the subjects of each cluster."""
    from scipy.sparse import csc_array

    rows, n_modes = len(residuals), features.modes.shape[1]
    weighed = residuals if errors.is_white else Whitener(errors, features.rows).weigh(residuals)
    owner = clusters.repeat(features.rows.counts)
    plain = csc_array((weighed, owner, np.arange(rows + 1)), (count, rows)) @ features.plain
    entries = (weighed[:, None] * features.modes).ravel()
    places = (owner[:, None] * n_modes + np.arange(n_modes)).ravel()
    spread = csc_array((entries, places, np.arange(rows + 1) * n_modes), (count * n_modes, rows))
    lagged = (spread @ features.lagged).reshape(count, n_modes, features.lagged.shape[1])
    return np.hstack([plain, lagged.transpose(0, 2, 1).reshape(count, lagged[0].size)])
