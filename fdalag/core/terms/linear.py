"""Covariates: a slope for each column, without a penalty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.terms.base import UNPENALISED, DiagonalPrior, Hyperprior, PlainTerm
from fdalag.core.terms.effects import LinearEffect


@dataclass(frozen=True)
class LinearTerm(PlainTerm):
    centres: Array  # (columns,)
    scales: Array
    name = "covariates"
    varies_by_row = True

    @classmethod
    def of(cls, covariates: Array) -> LinearTerm:
        spread = covariates.std(axis=0)
        return cls(covariates.mean(axis=0), np.where(spread > 0, spread, 1))

    @cached_property
    def prior(self) -> DiagonalPrior:
        size = len(self.centres)
        return DiagonalPrior(np.full(size, UNPENALISED), np.zeros((0, size)), Hyperprior.of())

    def columns(self, frame: Frame) -> Array:
        return (frame.covariates - self.centres) / self.scales

    def effect(self, coefficients: Array) -> LinearEffect:
        """For covariates as they are. The level must take up `centres` times its slopes."""
        return LinearEffect(coefficients / self.scales)
