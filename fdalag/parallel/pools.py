"""Independent jobs on a cluster, in local processes or in this one, surviving a worker's death."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from functools import partial
from typing import Any, Protocol, TypeVar

from fdalag.errors import warn
from fdalag.parallel.cluster import Sealed, room_on
from fdalag.parallel.submission import submitted

Job = TypeVar("Job")
Result = TypeVar("Result")

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Pool(Protocol):
    def run(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result | None]]:
        """Each job with its result as it ends, or with None if it kills the workers that try it.

        Jobs are drawn only as workers come free.
        """


class InProcess:
    def run(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result | None]]:
        return ((job, work(job)) for job in jobs)


class OnCluster:
    """Dask itself repeats a dead worker's tasks, and gives up on one that keeps killing."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def run(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result | None]]:
        from distributed import KilledWorker, as_completed

        ended = as_completed(loop=self._client.loop)

        def submit(job: Job) -> Any:
            key = f"fdalag-cells-{uuid.uuid4().hex}"
            ended.add(future := self._client.submit(Sealed(partial(work, job)), key=key))
            return future

        for job, future in submitted(submit, jobs, room_on(self._client), lambda _: [next(ended)]):
            try:
                result = future.result()
            except KilledWorker:
                result = None
            yield job, result


class LocalProcesses:
    """Loky's processes start afresh and never import the caller's script, so they are safe without
    a `__main__` guard, in notebooks and under R.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._executor: Any = None

    def start(self) -> None:
        from loky import ProcessPoolExecutor

        self.stop()
        self._executor = ProcessPoolExecutor(
            self._workers, initializer=_orphan_guard(), env=_ONE_THREAD
        )
        self._executor.submit(uuid.uuid4).result()

    def stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None

    def run(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result | None]]:
        def ended(running: list[Future]) -> Iterable[Future]:
            done = wait(running, return_when=FIRST_COMPLETED).done
            if any(map(_is_lost, done)):  # one death takes the whole pool with it
                done = wait(running).done
                self.start()
            return done

        submit = partial(self._submit, work)
        for job, future in submitted(submit, jobs, lambda: 2 * self._workers, ended):
            yield job, self._alone(work, job) if _is_lost(future) else future.result()

    def _submit(self, work: Callable[[Job], Result], job: Job) -> Future:
        try:
            return self._executor.submit(work, job)
        except BrokenExecutor as error:
            future: Future = Future()
            future.set_exception(error)
            return future

    def _alone(self, work: Callable[[Job], Result], job: Job) -> Result | None:
        """With no other job running, a death is this job's own."""
        if _is_lost(future := self._submit(work, job)):
            self.start()
            return None
        return future.result()


def _orphan_guard() -> Callable[[], None]:
    """Makes a worker end if this process is killed, and so cannot stop it."""
    parent = os.getpid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    def start() -> None:
        if os.name == "posix":  # elsewhere an orphan keeps its parent's id
            threading.Thread(target=watch, daemon=True).start()

    return start


def _is_lost(future: Future) -> bool:
    return isinstance(future.exception(), BrokenExecutor)


def count_cores() -> int:
    """The cores that this process may use, allowing for affinity and container limits."""
    from loky import cpu_count

    return cpu_count()


@contextlib.contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    if workers == 1 or multiprocessing.current_process().daemon:  # daemons may have no children
        yield InProcess()
        return
    pool: Pool
    pool = processes = LocalProcesses(workers)
    try:
        try:
            processes.start()
        except (OSError, NotImplementedError, BrokenExecutor) as error:
            warn(f"Worker processes cannot be started here, so one core is used: {error}")
            pool = InProcess()
        yield pool
    finally:
        processes.stop()
