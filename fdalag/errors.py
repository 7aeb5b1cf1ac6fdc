"""The errors and warnings that fdalag raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class FdalagError(Exception):
    """Base of every error that fdalag raises. Those about input are also `ValueError`."""


class DataError(FdalagError, ValueError):
    """Data or arguments that cannot be used; the message names the cause and the remedy."""


class FdalagWarning(UserWarning):
    """Something that may change how a result should be read."""


def warn(message: str) -> None:
    """Issue an `FdalagWarning` that points at the caller's line, outside the package."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "fdalag":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FdalagWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather the messages of `warn` in place of issuing them. Safe to use in several threads."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)
