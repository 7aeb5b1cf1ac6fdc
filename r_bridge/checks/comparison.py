"""A check asks one R function; a comparison sets one of its results beside ours."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.samples import Array

from .session import Answer

AGREES, EXPLAINED, DIFFERS = "agrees", "explained", "DIFFERS"
FOR_INFORMATION, NOT_RUN = "for information", "not run"


@dataclass(frozen=True)
class Comparison:
    quantity: str
    measure: str  # how `difference` is defined
    difference: float
    tolerance: float | None  # None if the peer's estimator is not ours, so that no gap is a fault
    # For the overlay plot: (lines, points) of each side along `at`, or against each other.
    ours: Array
    theirs: Array
    at: Array | None = None
    axis: str = ""  # what `at` holds, if not times
    convention: str = ""  # what was allowed for, if the plain difference is over the tolerance
    plain_difference: float | None = None

    @property
    def agrees(self) -> bool:
        return self.tolerance is not None and bool(self.difference <= self.tolerance)  # not if NaN

    @property
    def verdict(self) -> str:
        if self.tolerance is None:
            return FOR_INFORMATION
        return DIFFERS if not self.agrees else EXPLAINED if self.convention else AGREES

    def allowing(self, convention: str, adjusted: Comparison) -> Comparison:
        """The comparison under the peer's convention, if that is what accounts for a gap."""
        if self.agrees or not adjusted.agrees:
            return self
        return replace(adjusted, convention=convention, plain_difference=self.difference)


@dataclass(frozen=True)
class Check:
    subject: str  # the variable or variables
    package: str
    function: str
    ask: Callable[[], Answer]
    compare: Callable[[Answer], Iterable[Comparison]]
    obstacle: str = ""  # why the function cannot take these data

    @property
    def key(self) -> str:
        return f"{self.package}::{self.function} {self.subject}"


def largest_gap(ours: Array, theirs: Array, scale: float | None = None) -> float:
    """The largest difference, as a share of `scale` or of the peer's largest value."""
    return float(np.abs(ours - theirs).max() / (scale or np.abs(theirs).max()))


def rms_gap(ours: Array, theirs: Array, axis: int | None = None) -> float:
    """The root mean square of the difference over that of the peer; the worst along `axis`."""
    return float(np.sqrt(((ours - theirs) ** 2).sum(axis) / (theirs**2).sum(axis)).max())
