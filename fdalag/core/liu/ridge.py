"""The induced predictors' covariances, and the ridge solution at each time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.integrals import lag_integrals
from fdalag.core.lattice import Lattice
from fdalag.core.liu.moments import Moments
from fdalag.core.samples import Array, Dense, Window

LAG_FUNCTIONS = 14  # cubic, with 10 interior knots


def lag_basis(window: Window) -> Basis:
    return Basis.even(window, LAG_FUNCTIONS)


def block(predictor: int) -> slice:
    """The columns of a predictor, counted from 0."""
    return slice(predictor * LAG_FUNCTIONS, (predictor + 1) * LAG_FUNCTIONS)


@dataclass(frozen=True)
class LagWeights:
    """At time j, the induced predictors are weights[j] . curve[nodes[j]]."""

    first: Array  # (times,) the first node that the window touches
    weights: Array  # (times, functions, nodes touched)

    @classmethod
    def of(cls, lattice: Lattice, window: Window, times: Array) -> LagWeights:
        width = min(int(np.ceil((window[1] - window[0]) / lattice.step)) + 2, lattice.size)
        first = np.minimum(lattice.locate(times - window[1])[0], lattice.size - width)
        # Seen from its first node, every time needs only the same few unit curves.
        units = Dense(np.arange(width) * lattice.step, np.eye(width))
        local = (times - lattice.times[first]).repeat(width)
        owners = np.tile(np.arange(width), len(times))
        weights = lag_integrals(units, owners, local, lag_basis(window))
        return cls(first, weights.reshape(len(times), width, -1).transpose(0, 2, 1).copy())

    def nodes(self, time: int) -> slice:
        return slice(self.first[time], self.first[time] + self.weights.shape[2])


@dataclass(frozen=True)
class Surfaces:
    """Several fits' surfaces, stacked on a first axis."""

    n_subjects: Array  # (fits,)
    between: dict[tuple[int, int], Array]  # predictors p <= q from 0: (fits, nodes, nodes)
    with_response: list[Array]  # (response nodes, fits, nodes)
    response: Lattice

    @classmethod
    def stack(cls, fits: Sequence[Moments], response: Lattice) -> Surfaces:
        stacked = {key: np.stack([fit.surfaces[key] for fit in fits]) for key in fits[0].surfaces}
        return cls(
            np.array([fit.n_subjects for fit in fits]),
            {(p - 1, q - 1): surface for (p, q), surface in stacked.items() if p},
            [stacked[0, q].transpose(1, 0, 2) for q in range(1, len(fits[0].means))],
            response,
        )

    def system(self, weights: Sequence[LagWeights], times: Array) -> System:
        size = len(weights) * LAG_FUNCTIONS
        matrix = np.empty((len(self.n_subjects), len(times), size, size))
        right = np.empty(matrix.shape[:-1])
        for (p, q), surface in self.between.items():
            for j in range(len(times)):
                near = surface[:, weights[p].nodes(j), weights[q].nodes(j)]
                matrix[:, j, block(p), block(q)] = (
                    weights[p].weights[j] @ near @ weights[q].weights[j].T
                )
            matrix[..., block(q), block(p)] = matrix[..., block(p), block(q)].swapaxes(-1, -2)
        for p, (own, surface) in enumerate(zip(weights, self.with_response, strict=True)):
            at_times = self.response.interpolate(surface, times)
            for j in range(len(times)):
                right[:, j, block(p)] = at_times[j, :, own.nodes(j)] @ own.weights[j].T
        return System(matrix, right, self.n_subjects)


@dataclass(frozen=True)
class System:
    """(C(t) + rho / n) b(t) = c(t), for each fit and time."""

    matrix: Array  # (fits, times, columns, columns)
    right: Array  # (fits, times, columns)
    n_subjects: Array  # (fits,)

    def variances(self) -> Array:
        """(predictors,) the mean variance of each one's induced predictors: the unit of rho."""
        diagonal = np.abs(np.einsum("ftkk->ftk", self.matrix)).mean(axis=(0, 1))
        return np.maximum(diagonal.reshape(-1, LAG_FUNCTIONS).mean(axis=1), 1e-300)

    def solve(self, rho: Array) -> Array:
        """(fits, times, columns) for one absolute rho a predictor."""
        scale = 1 / np.sqrt(rho).repeat(LAG_FUNCTIONS)
        ridge = np.eye(len(scale)) / self.n_subjects[:, None, None, None]
        scaled = self.matrix * np.outer(scale, scale) + ridge
        return np.linalg.solve(scaled, (self.right * scale)[..., None])[..., 0] * scale

    def common_path(self, units: Array, rhos: Array) -> Array:
        """(fits, times, columns, rhos) with all predictors' rho at `units` times `rhos`."""
        scale = 1 / np.sqrt(units).repeat(LAG_FUNCTIONS)
        ridges = rhos / self.n_subjects[:, None, None, None]
        return (
            _path(self.matrix * np.outer(scale, scale), self.right * scale, ridges) * scale[:, None]
        )

    def own_path(self, rho: Array, predictor: int, rhos: Array) -> Array:
        """(times, columns, rhos) of the first fit, with one predictor's rho times `rhos`."""
        scale = 1 / np.sqrt(rho).repeat(LAG_FUNCTIONS)
        matrix, right = self.matrix[0] * np.outer(scale, scale), self.right[0] * scale
        own = block(predictor)
        rest = np.delete(np.arange(len(scale)), own)
        # Eliminating the other predictors leaves one small eigenproblem for the whole path.
        others = matrix[:, rest[:, None], rest] + np.eye(len(rest)) / self.n_subjects[0]
        link = matrix[:, own][:, :, rest]
        solved = np.linalg.solve(others, np.dstack([link.swapaxes(1, 2), right[:, rest]]))
        taken = link @ solved
        path = np.empty((*right.shape, len(rhos)))
        path[:, own] = _path(
            matrix[:, own, own] - taken[..., :-1],
            right[:, own] - taken[..., -1],
            rhos / self.n_subjects[0],
        )
        path[:, rest] = solved[..., -1:] - solved[..., :-1] @ path[:, own]
        return path * scale[:, None]


def _path(matrix: Array, right: Array, ridges: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    rotated = vectors.swapaxes(-1, -2) @ right[..., None]
    return vectors @ (rotated / (values[..., None] + ridges))


class Rows:
    """Response rows, ordered by the cell of the time lattice in which each lies."""

    def __init__(self, response_times: Array, used: Array, step: float) -> None:
        """`step` is the widest spacing of the times at which b(t) is solved."""
        rows = np.flatnonzero(used)
        self.index = rows[np.argsort(response_times[rows], kind="stable")]
        self.times = response_times[self.index]
        start, end = float(self.times[0]), float(self.times[-1])
        if step and end - start > 1e-6 * step:
            self.lattice = Lattice.with_step(start, end, step)
            self.cell, self.along = self.lattice.locate(self.times)
        else:
            middle = float(self.times[len(rows) // 2])
            self.lattice = Lattice(middle, middle, 1)
            self.cell, self.along = np.zeros(len(rows), np.intp), np.zeros(len(rows))
        self.next = np.minimum(self.cell + 1, self.lattice.size - 1)

    @property
    def basis(self) -> Basis:
        return Basis.even((self.lattice.start, self.lattice.end), self.lattice.size, degree=1)

    def effects(self, induced: Array, coefficients: Array, fits: Array) -> Array:
        """(rows,) with each row's own fit of (fits, times, columns) coefficients."""
        left = np.einsum("rk,rk->r", induced, coefficients[fits, self.cell])
        right = np.einsum("rk,rk->r", induced, coefficients[fits, self.next])
        return left + self.along * (right - left)

    def losses(self, induced: Array, paths: Array, targets: Array, scales: Array | None) -> Array:
        """(rhos,) the sum of |error| * scale, or of squared errors, for (times, columns, rhos)."""
        total = np.zeros(paths.shape[-1])
        ends = np.append(np.flatnonzero(np.diff(self.cell)) + 1, np.arange(0, len(self.cell), 512))
        ends = np.append(np.unique(ends), len(self.cell))
        along = self.along[:, None]
        for start, stop in pairwise(ends):
            rows = slice(start, stop)
            errors = (induced[rows] * (1 - along[rows])) @ paths[self.cell[start]]
            errors += (induced[rows] * along[rows]) @ paths[self.next[start]]
            errors -= targets[rows, None]
            if scales is None:
                total += np.einsum("rk,rk->k", errors, errors)
            else:
                total += scales[rows] @ np.abs(errors, out=errors)
        return total
