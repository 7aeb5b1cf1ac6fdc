"""What a family gives: its link, its variance and its deviance (McCullagh and Nelder 1989)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from fdalag.core.samples import Array


@dataclass(frozen=True)
class Family(ABC):
    """A response is a value, a count, or the share of trials that succeeded."""

    name: ClassVar[str]
    link_name: ClassVar[str]  # "identity", "log" or "logit"

    @property
    def is_linear(self) -> bool:
        """Whether least squares needs no reweighting."""
        return self.link_name == "identity"

    @abstractmethod
    def link(self, mean: Array) -> Array: ...

    @abstractmethod
    def mean(self, linear: Array) -> Array:
        """The inverse of the link."""

    @abstractmethod
    def slope(self, mean: Array) -> Array:
        """The derivative of the mean with respect to the linear predictor."""

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """Of one trial, up to the dispersion."""

    @abstractmethod
    def deviance(self, observed: Array, mean: Array) -> Array:
        """Of one trial."""

    @abstractmethod
    def quantile(self, probability: float, mean: Array, variance: Array, trials: Array) -> Array:
        """Of a response in the family's range that has this mean and variance."""

    def separates(self, observed: Array, linear: Array) -> bool:
        """Whether this linear predictor shows that the likelihood has no finite maximum."""
        return False

    def tuned(self, observed: Array, mean: Array) -> Family:
        """The family whose own parameters, if it has any, fit these data."""
        return self
