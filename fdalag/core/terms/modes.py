"""Functions of time ordered from flat to wiggly, so that a smoothness penalty is diagonal.

This is the basis of Demmler and Reinsch (1975). Each of its functions is called a mode.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.samples import Array, Window


@dataclass(frozen=True)
class Modes:
    """Splines with unit mean square. The first is the constant."""

    basis: Basis
    rotation: Array  # (B-splines, modes)
    frequencies: Array  # (modes,) roughly the half-waves across the span
    cyclic: bool = False  # then every mode joins up, except the last, which is a straight line

    @property
    def size(self) -> int:
        return len(self.frequencies)

    def __call__(self, times: Array) -> Array:
        return (
            self.basis.splines(self.rotation, times) if self.size > 1 else np.ones((len(times), 1))
        )

    @cached_property
    def slopes(self) -> Array:
        """(3, modes) how the log variance of each mode but the constant follows three settings: an
        overall size, the power of the frequency by which it falls, and the jump at a period's end.
        """
        slopes = np.zeros((3, self.size))
        slopes[0, 1:], slopes[1, 1:] = 1, -np.log(self.frequencies[1:])
        slopes[2, -1] = self.cyclic
        return slopes

    def slowest(self, size: int) -> Modes:
        """The constant and the smoothest others, `size` in all, without the jump."""
        order = np.argsort(self.frequencies[: self.size - self.cyclic], kind="stable")[:size]
        return Modes(self.basis, self.rotation[:, order], self.frequencies[order])


def open_modes(span: Window, size: int) -> Modes:
    """The constant, the line, then the B-splines' combinations in order of their curvature."""
    return Modes(Basis.even(span, size), _open_rotation(size), np.arange(size, dtype=float))


def cyclic_modes(span: Window, size: int) -> Modes:
    """The constant, `size // 2` pairs of harmonics, and a line."""
    orders, rotation = np.arange(1.0, size // 2 + 1), _cyclic_rotation(size // 2)
    frequencies = np.concatenate([[0], orders, orders, [1]])
    return Modes(Basis.even(span, len(rotation)), rotation, frequencies, cyclic=True)


def trend_modes(span: Window, size: int) -> Modes:
    """The constant, the line, then cosines with 2, 3, ... half-waves. Unlike the wiggly splines
    these do not flare at the ends, where a trend matters most.
    """
    rotation = _trend_rotation(size)
    return Modes(Basis.even(span, len(rotation)), rotation, np.arange(size, dtype=float))


@cache
def _trend_rotation(size: int) -> Array:
    basis = Basis.even((0, 1), 3 * size)
    waves = np.sqrt(2) * np.cos(np.pi * basis.anchors[:, None] * np.arange(2, size))
    values = np.column_stack([basis.anchors**0, _line(basis.anchors), waves])
    return np.linalg.solve(basis(basis.anchors), values)


@cache
def _open_rotation(size: int) -> Array:
    if size == 1:
        return np.ones((1, 1))
    unit = (np.arange(8 * size) + 0.5) / (8 * size)
    values = Basis.even((0, 1), size)(unit)
    whiten = np.linalg.inv(np.linalg.cholesky(values.T @ values / len(unit))).T
    curvature = np.diff(values @ whiten, 2, axis=0)
    rotation = whiten @ np.linalg.eigh(curvature.T @ curvature)[1]
    rotation[:, :2] = np.linalg.lstsq(values, np.stack([unit**0, _line(unit)], axis=1))[0]
    return rotation * np.sign(rotation[-1])


@cache
def _cyclic_rotation(harmonics: int) -> Array:
    basis = Basis.even((0, 1), 8 * harmonics + 3)
    # Interpolating at these points reproduces each harmonic's equal end values exactly.
    unit = basis.anchors
    angles = 2 * np.pi * unit[:, None] * np.arange(1, harmonics + 1)
    waves = np.sqrt(2) * np.hstack([np.cos(angles), np.sin(angles)])
    return np.linalg.solve(basis(unit), np.column_stack([unit**0, waves, _line(unit)]))


def _line(unit: Array) -> Array:
    return np.sqrt(12) * (unit - 0.5)
