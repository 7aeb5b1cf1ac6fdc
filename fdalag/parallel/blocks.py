"""A chunked Dataset as blocks of whole subjects, and work on them in order."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import layout
from fdalag.dataset.adjust import Adjustment
from fdalag.dataset.layout import SUBJECT, labels_of, read_curve, resolve_name, select_subjects
from fdalag.errors import Diagnostic, FdalagError, collecting_diagnostics, warn, warn_again
from fdalag.parallel.cluster import Sealed, connected, room_on
from fdalag.parallel.resources import single_blas
from fdalag.parallel.submission import submitted

T = TypeVar("T")

# A block is read at once. Small chunks are joined up to the first size, to spare the scheduler, and
# only those beyond the second are cut, since each cut may read the chunk again.
FEWEST_VALUES, MOST_VALUES = 1_000_000, 32_000_000
# A block is worked on in parts of this size.
PART_VALUES = 1_000_000
_WASTEFUL = 8


@dataclass(frozen=True)
class Block:
    start: int  # the place of its first subject in the data
    data: xr.Dataset  # lazy
    parts: list[slice]  # of its own subjects
    adjustment: Adjustment | None  # for these subjects alone

    @property
    def labels(self) -> Array:
        return labels_of(self.data)


def only(data: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """These variables and what reading them needs. Whatever is small is loaded."""
    kept = {SUBJECT}
    for stored in (resolve_name(data, each) for each in names):
        dim = str(data.variables[stored].dims[-1])
        kept |= {stored, dim}
        if count := layout.ragged_dims(data).get(dim):
            kept |= {count, f"{dim.removesuffix('_obs')}_time"}
    data = data.drop_vars([name for name in data.variables if name not in kept]).copy()
    ragged = layout.ragged_dims(data)
    for name, variable in data.variables.items():
        if variable.ndim == 1 and variable.dims[0] not in ragged:
            variable.load()
            if variable.dtype.kind == "T" and variable.dims != (name,):  # text from Zarr
                variable.data = variable.values.astype(object)
    return data


def is_chunked(data: xr.Dataset, names: Iterable[str]) -> bool:
    """Whether the subjects' curves of any of these variables are still to be read."""
    curves = [read_curve(data, name) for name in names if not layout.is_value(data, name)]
    return any(curve.lazy and not curve.shared for curve in curves)


def cut_blocks(
    data: xr.Dataset, adjustment: Adjustment | None, growth: float, results: int = 0
) -> list[Block]:
    """The work makes `growth` values of each one that is read, and `results` for each subject."""
    sizes, edges = _sizes_and_edges(data)
    sizes += results
    before = np.concatenate([[0], np.cumsum(sizes)])
    edges = edges[_runs(np.diff(before[edges]), FEWEST_VALUES)]
    cuts = [0]
    for start, stop in pairwise(edges):
        cuts += (start + _runs(sizes[start:stop], MOST_VALUES)[1:]).tolist()
    if not results and len(cuts) - 1 >= _WASTEFUL * (len(edges) - 1):
        warn(
            f"Each chunk of the data holds too many subjects, and may be read "
            f"{(len(cuts) - 1) // (len(edges) - 1):,} times in every pass. Chunk along the "
            "subjects alone, as fdalag.curves(path, chunks=10_000) does."
        )
    narrow = _narrowing(adjustment, labels_of(data))
    return [
        Block(
            start,
            select_subjects(data, slice(start, stop)),
            [slice(*ends) for ends in pairwise(_runs(growth * sizes[start:stop], PART_VALUES))],
            narrow(slice(start, stop)),
        )
        for start, stop in pairwise(cuts)
    ]


@dataclass(frozen=True)
class Runner:
    """Where blocks are worked on: the cluster of `scheduler`, the active one, or local threads."""

    scheduler: Any
    threads: int

    def run(self, jobs: Iterable[tuple[Callable[[xr.Dataset], T], Block]]) -> Iterator[T]:
        """Each function's result on its block, in order. Its warnings are given here."""
        with ExitStack() as stack:
            client = stack.enter_context(connected(self.scheduler))
            if client is None:
                pool = stack.enter_context(ThreadPoolExecutor(self.threads))
                submit, room = partial(_submit_here, pool), lambda: self.threads + 1
            else:
                submit, room = partial(_submit, client), room_on(client)
            ended = submitted(lambda job: submit(job[0], job[1].data), jobs, room)
            for _, future in stack.enter_context(closing(ended)):
                yield _result(future)


def _worked(work: Callable[[xr.Dataset], T], data: xr.Dataset) -> tuple[T, list[Diagnostic]]:
    """The result and the warnings, wherever this runs. Parallel work is by blocks, not in BLAS."""
    with collecting_diagnostics() as diagnostics, single_blas():
        return work(data), diagnostics


def _submit_here(pool: Executor, work: Callable[[xr.Dataset], Any], data: xr.Dataset) -> Any:
    return pool.submit(lambda: _worked(work, data.compute(scheduler="synchronous")))


def _submit(client: Any, work: Callable[[xr.Dataset], Any], data: xr.Dataset) -> Any:
    import dask

    key = f"fdalag-block-{uuid.uuid4().hex}"
    task = dask.delayed(Sealed(partial(_worked, work)), name=f"{key}-work")
    return client.compute(task(data, dask_key_name=key))


def _result(future: Any) -> Any:
    try:
        result, diagnostics = future.result()
    except Exception as error:
        if type(error).__name__ != "KilledWorker":  # by name, since distributed may be absent
            raise
        raise FdalagError(
            "Workers died again and again on one block of subjects, probably for lack of memory. "
            "Use smaller chunks, or fewer threads a worker."
        ) from error
    warn_again(diagnostics)
    return result


def _sizes_and_edges(data: xr.Dataset) -> tuple[Array, Array]:
    """(n,) each subject's values, and the subjects at which the largest variable's chunks begin."""
    n, ragged = data.sizes[SUBJECT], layout.ragged_dims(data)
    sizes, edges, largest = np.ones(n), np.arange(n + 1), 0
    for variable in data.data_vars.values():
        if variable.dims[0] in ragged:
            own = data.variables[ragged[str(variable.dims[0])]].values.astype(np.int64)
            sizes, before = sizes + 2 * own, np.cumsum(own)  # a time with each value
        elif variable.ndim == 2:
            sizes, before = sizes + variable.shape[1], np.arange(1, n + 1)
        else:
            continue
        if variable.chunks is not None and variable.size > largest:
            ends = np.searchsorted(before, np.cumsum(variable.chunks[0]), "right")
            edges, largest = np.unique([0, *ends, n]), variable.size
    return sizes, edges


def _runs(sizes: Array, most: float) -> Array:
    """The cuts between runs of about equal total size, which is about `most` at most."""
    totals = np.cumsum(sizes)
    count = int(np.ceil(totals[-1] / most))
    inner = np.searchsorted(totals, totals[-1] * np.arange(1, count) / count) + 1
    return np.unique([0, *inner, len(sizes)])


def _narrowing(
    adjustment: Adjustment | None, labels: Array
) -> Callable[[slice], Adjustment | None]:
    """A function that cuts the baselines down to some subjects, so that tasks stay small."""
    if adjustment is None:
        return lambda subjects: None
    places = {name: each.rows_for(labels) for name, each in adjustment.baselines.items()}

    def narrow(subjects: slice) -> Adjustment:
        baselines = dict(adjustment.baselines)
        for name, each in baselines.items():
            if len(each.subjects):  # one always stays, or the baseline would pass for a shared one
                rows = np.union1d(places[name][subjects].clip(0), [0])
                coefficients = each.coefficients[np.append(rows, -1)]
                baselines[name] = replace(
                    each, subjects=each.subjects[rows], coefficients=coefficients
                )
        return Adjustment(baselines)

    return narrow
