"""Handing jobs to workers a few at a time, so that waiting jobs and results take little memory."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


def submitted(
    submit: Callable[[Job], Any],
    jobs: Iterable[Job],
    room: Callable[[], int],
    due: Callable[[list[Any]], Iterable[Any]] = lambda futures: futures[:1],
) -> Generator[tuple[Job, Any], None, None]:
    """Each job with its future, while at most `room()` are under way.

    `due` picks the futures to give next: by default the oldest, which keeps the jobs' order.
    Those that are left when the caller stops are cancelled.
    """
    waiting, running = iter(jobs), dict[Any, Job]()
    try:
        while True:
            for job in islice(waiting, max(room() - len(running), 0)):
                running[submit(job)] = job
            if not running:
                return
            for future in due(list(running)):
                yield running.pop(future), future
    finally:
        for future in running:
            with contextlib.suppress(Exception):  # its client may be closed
                future.cancel()


def threaded_map(
    threads: int, work: Callable[[Job], Result], jobs: Iterable[Job]
) -> Iterator[Result]:
    """As `map`, in several threads."""
    jobs = list(jobs)
    if threads == 1 or len(jobs) == 1:
        yield from map(work, jobs)
        return
    with ThreadPoolExecutor(threads) as pool:
        for _, future in submitted(lambda job: pool.submit(work, job), jobs, lambda: threads + 1):
            yield future.result()
