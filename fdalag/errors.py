"""The errors and warnings that fdalag raises."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Diagnostic:
    """A warning as a record. Programs go by `code`; the wording of `message` may change."""

    code: str
    predictor: str | None
    message: str


_COLLECT: ContextVar[Callable[[Diagnostic], None] | None] = ContextVar("collect", default=None)


class FdalagError(Exception):
    """Base of every error that fdalag raises. Those about input are also `ValueError`."""


class DataError(FdalagError, ValueError):
    """Data or arguments that cannot be used; the message names the cause and the remedy."""


class FdalagWarning(UserWarning):
    """Something that may change how a result should be read."""


def warn(message: str, code: str = "data", predictor: str | None = None) -> None:
    """Issue an `FdalagWarning` that points at the caller's line, outside the package."""
    if (collect := _COLLECT.get()) is not None:
        collect(Diagnostic(code, predictor, message))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "fdalag":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FdalagWarning, stacklevel=level)


def warn_again(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue each of some gathered warnings once."""
    for each in dict.fromkeys(diagnostics):
        warn(each.message, each.code, each.predictor)


def collecting_diagnostics() -> AbstractContextManager[list[Diagnostic]]:
    """Gather what `warn` is given in place of issuing it. Safe to use in several threads."""
    return _collecting(lambda diagnostic: diagnostic)


def collecting_warnings() -> AbstractContextManager[list[str]]:
    """As `collecting_diagnostics`, for the messages alone."""
    return _collecting(lambda diagnostic: diagnostic.message)


@contextmanager
def _collecting(part: Callable[[Diagnostic], T]) -> Iterator[list[T]]:
    gathered: list[T] = []
    token = _COLLECT.set(lambda diagnostic: gathered.append(part(diagnostic)))
    try:
        yield gathered
    finally:
        _COLLECT.reset(token)
