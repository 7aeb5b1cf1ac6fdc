"""Principal components of a covariance surface, and scores by conditional expectation (PACE)."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from fdalag.core.lattice import SLACK, Lattice
from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.core.smoothing.scores import cross_products, expected_scores
from fdalag.errors import DataError

# Components below this share of the first change no score by more than rounding in the data does.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Components:
    """X(t) = mean + the sum of score x eigenfunction, observed with white noise."""

    lattice: Lattice
    mean: Array  # (nodes,)
    eigenvalues: Array  # (all,) every one enters the covariance of the observations
    eigenfunctions: Array  # (nodes, all)
    n_components: int  # how many make up a recovered curve
    noise_variance: float

    @property
    def loadings(self) -> Array:
        return self.eigenfunctions * np.sqrt(self.eigenvalues)

    def scores(self, residuals: Sparse) -> Array:
        """(subjects, n_components) the expected scores, given residuals from the mean."""
        standard = expected_scores(residuals, self.lattice, self.loadings, self.noise_variance)
        return (standard * np.sqrt(self.eigenvalues))[:, : self.n_components]

    def residuals(self, samples: Samples) -> Sparse:
        """Without the observations beyond the lattice, where the components are unknown."""
        points = samples.as_sparse()
        points = points.where(self.covers(points.times))
        mean = self.lattice.interpolate(self.mean, points.times)
        return Sparse(points.counts, points.times, points.values - mean)

    def covers(self, times: Array) -> Array:
        margin = (0.5 + SLACK) * self.lattice.step
        return (times > self.lattice.start - margin) & (times < self.lattice.end + margin)

    def curves(self, samples: Samples) -> Dense:
        return Dense(self.lattice.times, self.expand(self.scores(self.residuals(samples))))

    def expand(self, scores: Array) -> Array:
        return self.mean + scores @ self.eigenfunctions[:, : self.n_components].T

    def describe(self, unit: str = "") -> str:
        plural = "s" * (self.n_components > 1)
        return (
            f"PACE with {self.n_components} principal component{plural} "
            f"and noise variance {self.noise_variance:.3g}"
        )

    def left_out_errors(self, residuals: Sparse) -> Array:
        """(all,) squared errors of each point, predicted from its curve's others by 1, 2, ..."""
        loadings, owners = self.loadings, residuals.owners
        gram, sums = cross_products(residuals, self.lattice, loadings)
        inverse = np.linalg.inv(gram + self.noise_variance * np.eye(gram.shape[1]))
        scores = (inverse @ sums[..., None])[owners, :, 0]
        at = self.lattice.interpolate(loadings, residuals.times)
        rows = np.split(at, np.cumsum(residuals.counts)[:-1])
        pull = np.concatenate([own @ matrix for own, matrix in zip(rows, inverse, strict=True)])
        misfit = residuals.values - (at * scores).sum(axis=1)
        scores -= pull * (misfit / np.maximum(1 - (at * pull).sum(axis=1), 1e-12))[:, None]
        return ((residuals.values[:, None] - np.cumsum(at * scores, axis=1)) ** 2).sum(axis=0)


def decompose(name: str, covariance: Array, lattice: Lattice) -> tuple[Array, Array]:
    """The positive eigenvalues, largest first, and (nodes, all) their eigenfunctions.

    As in fdapace, eigenvalues use the rectangle rule and eigenfunctions the trapezoid rule.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(values > _NEGLIGIBLE * np.abs(values).max())[::-1]
    if not len(kept):
        raise DataError(
            f"The smoothed covariance of {name!r} has no positive eigenvalue: its curves do not "
            "vary beyond noise. Supply more subjects or more points, or try another bandwidth."
        )
    vectors = vectors[:, kept]
    sizes = np.abs(vectors)
    # The earliest of equal peaks decides the sign, so that rounding cannot.
    peaks = np.argmax(sizes >= sizes.max(axis=0) * (1 - 1e-6), axis=0)
    norms = np.sqrt(np.trapezoid(vectors**2, dx=lattice.step, axis=0))
    signs = np.sign(vectors[peaks, np.arange(len(kept))])
    return values[kept] * lattice.step, vectors * signs / norms


def count_explaining(eigenvalues: Array, share: float) -> int:
    """The fewest components that hold this share of the variance."""
    return int(np.argmax(np.cumsum(eigenvalues) >= (share - 1e-12) * eigenvalues.sum())) + 1


def require_components(name: str, wanted: int, available: int) -> None:
    if wanted > available:
        raise DataError(
            f"n_components is {wanted}, but the covariance of {name!r} has only {available} "
            f"positive eigenvalues. Ask for at most {available}, or use a smaller bandwidth."
        )


def check_truncation(fve: object, n_components: object) -> int | str | None:
    """`n_components` as an int, "cv" or None."""
    if isinstance(fve, bool) or not isinstance(fve, Real) or not 0 < float(fve) <= 1:
        raise DataError(f"fve must be a share above 0 and at most 1, such as 0.99, not {fve!r}.")
    if n_components is None or (isinstance(n_components, str) and n_components == "cv"):
        return n_components
    if isinstance(n_components, Real) and not isinstance(n_components, bool):
        count = float(n_components)
        if count >= 1 and count.is_integer():
            return int(count)
    raise DataError(
        f"n_components must be a whole number from 1, 'cv' or None, not {n_components!r}."
    )
