"""The indicators of random categories with very many levels, which are kept sparse."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.spline.errors.covariance import Rows, Whitener
from fdalag.core.terms.random import CategoryTerm


def sparse_columns(terms: Sequence[CategoryTerm], frame: Frame) -> Any:
    """(rows, levels) of these categories, side by side."""
    from scipy.sparse import csr_array, hstack

    parts = []
    for term in terms:
        codes = frame.factors[term.name]
        rows = np.flatnonzero((codes >= 0) & (codes < term.count))
        parts.append(csr_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), term.count)))
    return hstack(parts, format="csr")


def with_crossed(gram: Array, crossed: Any, whiten: Whitener, rows: Rows, across: Array) -> Array:
    """The `gram` of the dense columns and the response, with the sparse columns put between them.
    `across` holds the cross-products of the sparse columns with all the others.
    """
    dense, levels = len(gram) - 1, slice(len(gram) - 1, -1)
    others = np.append(np.arange(dense), -1)
    whole = np.empty((len(gram) + crossed.shape[1],) * 2)
    whole[others[:, None], others] = gram
    whole[levels, others], whole[others, levels] = across, across.T
    whole[levels, levels] = _own_products(crossed, whiten, rows)
    return whole


def _own_products(crossed: Any, whiten: Whitener, rows: Rows) -> Array:
    """Errors link only the rows of one record or nest, and that meets few of the levels. So its
    levels are numbered from 0, and the first of every record share a column, and so on.
    """
    from scipy.sparse import csr_array

    entries, size = crossed.tocoo(), crossed.shape[1]
    sets = rows.records if rows.nests is None else rows.nests
    pairs, pair = np.unique(sets[entries.row] * np.int64(size) + entries.col, return_inverse=True)
    owners, levels = np.divmod(pairs, size)
    places = np.arange(len(pairs)) - owners.searchsorted(owners)
    packed = np.zeros((len(sets), places.max(initial=0) + 1))
    packed[entries.row, places[pair]] = 1
    sums = csr_array((entries.data, (pair, entries.row)), (len(pairs), len(sets)))
    met = np.zeros((sets.max() + 1, packed.shape[1]), np.int64)  # unused places add zeros
    met[owners, places] = levels
    cells = levels[:, None] * size + met[owners]
    products = np.bincount(cells.ravel(), (sums @ whiten.weigh(packed)).ravel(), size**2)
    return products.reshape(size, size)
