"""Rows that are computed block by block, and only when they are asked for."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.layout import is_value, labels_of, read_curve, select_subjects
from fdalag.errors import FdalagWarning, collecting_warnings, warn
from fdalag.parallel.blocks import Block, Runner
from fdalag.parallel.cluster import Sealed, on_worker
from fdalag.parallel.resources import single_blas

Columns = dict[str, Array]


def stand_in(data: xr.Dataset) -> xr.Dataset:
    """The first subject with its values missing, to try a call on without reading them."""
    first = select_subjects(data, slice(1))
    lazy = {name: each for name, each in first.data_vars.items() if each.chunks is not None}
    return first.assign(
        {name: (each.dims, np.full(each.shape, np.nan), each.attrs) for name, each in lazy.items()}
    ).compute(scheduler="synchronous")


def count_rows(blocks: Sequence[Block], response: str | None, runner: Runner) -> list[int]:
    """Each block's rows. They are the response's values, so it is read now; nothing else is."""
    if response is None:
        return [len(block.labels) for block in blocks]
    if is_value(blocks[0].data, response):
        return [int(block.data[response].count()) for block in blocks]
    alone = (
        replace(block, data=block.data[[response]].reset_coords(drop=True)) for block in blocks
    )
    counts = runner.run((_count_values, block) for block in alone)
    shared = read_curve(blocks[0].data, response).shared
    return [n * (len(b.labels) if shared else 1) for n, b in zip(counts, blocks, strict=True)]


def lazy_columns(
    blocks: Sequence[Block],
    works: Sequence[Callable[[xr.Dataset], Columns]],
    shapes: Sequence[tuple[int, ...]],
    dtypes: dict[str, np.dtype],
) -> dict[str, Any]:
    """Dask arrays with a chunk for each block, which is its work's result in its shape."""
    import dask
    import dask.array

    chunks: dict[str, list[Any]] = {name: [] for name in dtypes}
    for block, work, shape in zip(blocks, works, shapes, strict=True):
        if np.prod(shape):
            task = partial(_columns, work, block.parts, shape, dtypes)
            columns = dask.delayed(Sealed(task), name=f"fdalag-{uuid.uuid4().hex}")(block.data)
            for name, dtype in dtypes.items():
                chunks[name].append(dask.array.from_delayed(columns[name], shape, dtype))
    whole = (sum(shape[0] for shape in shapes), *shapes[0][1:])
    return {
        name: dask.array.concatenate(each) if each else np.empty(whole, dtypes[name])
        for name, each in chunks.items()
    }


def _count_values(data: xr.Dataset) -> int:
    return sum(int(variable.count()) for variable in data.values())


def _columns(
    work: Callable[[xr.Dataset], Columns],
    parts: list[slice],
    shape: tuple[int, ...],
    dtypes: dict[str, np.dtype],
    data: xr.Dataset,
) -> Columns:
    found = []
    for part in parts:
        piece = select_subjects(data, part)
        with collecting_warnings() as messages, single_blas():
            found.append(work(piece))
        first, last = (str(label) for label in labels_of(piece)[[0, -1]])
        for message in dict.fromkeys(messages):
            _tell(f"Subjects {first!r} to {last!r}: {message}")
    return {
        name: np.concatenate([each[name] for each in found if len(each[name])])
        .astype(dtype, copy=False)
        .reshape(shape)
        for name, dtype in dtypes.items()
    }


def _tell(message: str) -> None:
    """A warning on a worker would end in its log, so it is sent to the clients."""
    if on_worker():
        import distributed

        distributed.warn(message, FdalagWarning)
    else:
        warn(message)
