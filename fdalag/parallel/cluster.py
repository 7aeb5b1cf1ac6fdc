"""The user's dask.distributed cluster, if there is one."""

from __future__ import annotations

import contextlib
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from functools import lru_cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from fdalag.errors import DataError, FdalagError

_RECOUNT_SECONDS = 5


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for `scheduler`: a Client, a cluster or an address. None means the active client,
    and gives None if there is none.
    """
    with _client_for(scheduler) as client:
        if client is not None:
            _check_workers(client)
        yield client


class Sealed:
    """A function that is unpickled only when it is called.

    A dask worker that cannot unpickle its task shuts down, and so in turn do all the others, while
    the caller waits for ever. Inside the task, that failure is an ordinary error.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        import cloudpickle

        self._pickled = cloudpickle.dumps(function)

    def __call__(self, *arguments: Any) -> Any:
        return pickle.loads(self._pickled)(*arguments)


def _check_workers(client: Any) -> None:
    ours = version("fdalag")
    for address, theirs in client.run(version, "fdalag", on_error="return").items():
        if isinstance(theirs, PackageNotFoundError) or (isinstance(theirs, str) and theirs != ours):
            has = f"fdalag {theirs}" if isinstance(theirs, str) else "no fdalag"
            raise FdalagError(f"The worker at {address} has {has}. Install fdalag {ours} on all.")


@contextlib.contextmanager
def _client_for(scheduler: Any) -> Iterator[Any]:
    if scheduler is None:
        yield _active_client()
        return
    try:
        import distributed
    except ImportError:
        raise FdalagError("scheduler= needs the extra: pip install '.[dask]' in a clone.") from None
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise DataError("The client given as scheduler= is closed. Connect a new one.")
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or ":" not in address:
        raise DataError(
            "scheduler must be a dask.distributed Client, or an address such as "
            f"'tcp://127.0.0.1:8786', not {scheduler!r:.60}. Leave it out to use local cores."
        )
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FdalagError(f"No dask scheduler answers at {address}: {error}") from None
    try:
        yield client
    finally:
        client.close()


def room_on(client: Any) -> Callable[[], int]:
    """Gives how many tasks keep the cluster busy. Clusters grow and shrink, so it counts again."""

    @lru_cache(1)
    def threads(epoch: float) -> int:
        return max(1, sum(client.nthreads().values()))

    return lambda: 3 * threads(time.monotonic() // _RECOUNT_SECONDS)


def on_worker() -> bool:
    """Whether this is a task of a cluster."""
    return _if_running("get_worker") is not None


def _active_client() -> Any:
    """None inside a task, since one that waits for other tasks can deadlock the cluster."""
    return None if on_worker() else _if_running("default_client")


def _if_running(getter: str) -> Any:
    """Nothing of dask.distributed can be running unless it is imported, which costs a second."""
    with contextlib.suppress(KeyError, ValueError):
        return getattr(sys.modules["distributed"], getter)()
    return None
