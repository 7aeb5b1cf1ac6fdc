"""Threads and the progress bar."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from fdalag.core.samples import Progress

_MOST_THREADS = 8
_LARGEST_KEPT_BYTES = 31 * 2**20


class _SingleBlas:
    """Our matrices are small, so threads pay over blocks of subjects and cost inside BLAS.

    The limit is the whole process's. It is counted, so that fits in several threads restore it
    only when the last one ends.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Gives the number of threads that BLAS was allowed, which the caller may use instead."""
        with self._lock:
            blas = _blas_libraries()
            _keep_freed_memory()
            threads = min((library["num_threads"] for library in blas.info()), default=1)
            if self._users == 0:
                with _in_control(blas):
                    self._limit = blas.limit(limits=1)
            self._users += 1
        try:
            yield min(threads, _MOST_THREADS)
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    with _in_control(blas):
                        self._limit.restore_original_limits()


single_blas = _SingleBlas()


@contextmanager
def _in_control(blas: Any) -> Iterator[None]:
    """threadpoolctl 3.8 lets one thread set OpenBLAS's limit, and silently ignores the others."""

    def release() -> None:
        for library in blas.lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    release()
    try:
        yield
    finally:
        release()


@cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system unless it has seen a larger block freed. Fetching
    it again for every temporary array takes a quarter of a small fit's time.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)


@contextmanager
def progress_bar(title: str, wanted: bool | None) -> Iterator[Progress]:
    """Gives a callback `(done, total)`. By default the bar shows in a terminal, after a second."""
    if not (wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda done, total: None
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(
        desc=title, delay=0 if wanted else 1, leave=False, bar_format=layout, miniters=0
    ) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = max(total, done)
            bar.update(done - bar.n)

        yield advance
