"""Functions of time ordered from flat to wiggly, so that a smoothness penalty is diagonal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.samples import Array, Window

# Held-out errors within this share of each other are as good.
_NEARLY = 0.002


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
        return self.basis(times) @ self.rotation


def open_modes(span: Window, size: int) -> Modes:
    """The constant, the line, then the B-splines' combinations in order of their curvature."""
    basis = Basis.even(span, size)
    if size == 1:
        return Modes(basis, np.ones((1, 1)), np.zeros(1))
    unit = (np.arange(8 * size) + 0.5) / (8 * size)
    values = Basis.even((0, 1), size)(unit)
    whiten = np.linalg.inv(np.linalg.cholesky(values.T @ values / len(unit))).T
    curvature = np.diff(values @ whiten, 2, axis=0)
    rotation = whiten @ np.linalg.eigh(curvature.T @ curvature)[1]
    rotation[:, :2] = np.linalg.lstsq(values, np.stack([unit**0, _line(unit)], axis=1))[0]
    rotation *= np.sign(rotation[-1])
    return Modes(basis, rotation, np.arange(size, dtype=float))


def cyclic_modes(span: Window, size: int) -> Modes:
    """The constant, `size // 2` pairs of harmonics, and a line."""
    orders = np.arange(1, size // 2 + 1)
    splines = 8 * len(orders) + 3
    unit_basis = Basis.even((0, 1), splines)
    # Interpolating at these points reproduces each harmonic's equal end values exactly.
    unit = unit_basis.anchors
    angles = 2 * np.pi * unit[:, None] * orders
    waves = np.sqrt(2) * np.hstack([np.cos(angles), np.sin(angles)])
    rotation = np.linalg.solve(unit_basis(unit), np.column_stack([unit**0, waves, _line(unit)]))
    frequencies = np.concatenate([[0], orders, orders, [1]]).astype(float)
    return Modes(Basis.even(span, splines), rotation, frequencies, cyclic=True)


def smooth_means(modes: Array, frequencies: Array, columns: Array, folds: Array) -> Array:
    """(modes, columns) the smoothest mean curves that predict held-out rows about as well as any.

    A wigglier curve could swing freely between clusters of times, where no row would show it.
    """
    parts = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
    normals = np.array([modes[rows].T @ modes[rows] for rows in parts])
    sums = np.array([modes[rows].T @ columns[rows] for rows in parts])
    stiffness = len(modes) * 10.0 ** np.arange(2, -8, -1)
    penalties = stiffness[:, None, None] * np.diag(frequencies**4) + 1e-9 * np.eye(len(frequencies))
    fits = np.linalg.solve(
        normals.sum(axis=0) - normals + penalties[:, None], sums.sum(axis=0) - sums
    )
    errors = (columns**2).sum() + (fits * (normals @ fits - 2 * sums)).sum(axis=(1, 2, 3))
    chosen = np.argmax(errors <= errors.min() + _NEARLY * abs(errors.min()))
    return np.linalg.solve(normals.sum(axis=0) + penalties[chosen], sums.sum(axis=0))


def _line(unit: Array) -> Array:
    return np.sqrt(12) * (unit - 0.5)
