"""One window's score as a function of its prior's settings, with the derivatives to tune them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.algebra import cholesky, solve_lower
from fdalag.core.spline.windows.sums import TINY, second_side
from fdalag.core.terms.lag_prior import HYPERPRIOR, LENGTH, SIGNAL, TAPER, LagCovariance, LagPrior

if TYPE_CHECKING:
    from fdalag.core.spline.windows.evidence import LagEvidence


class Smoothing:
    """What does not depend on the settings: the cross-products at the window's knots."""

    def __init__(self, evidence: LagEvidence, prior: LagPrior) -> None:
        term, self.evidence, self.flat = evidence.term, evidence, prior.shape.flat
        knots, used = term.mesh.knots_of(prior.window), term.components(prior.shape)
        self.gram, self.own, self.across = evidence.at_knots(prior.window, used, self.flat)
        self.positions, self.slopes = term.positions[knots], term.slopes[:, :used]
        self.tapers = np.zeros((used, 1)) if self.flat else term.tapers[:used, knots]
        self.is_plain = used == 1  # one component, whose height is all in the signal's setting
        matters = np.abs(self.slopes).sum(axis=1) > 0
        self.relative = matters.nonzero()[0]  # the settings of the components' relative variances
        matters[SIGNAL], matters[TAPER], matters[LENGTH:] = True, self.tapers.any(), not self.flat
        self.tuned, self.fades = matters.nonzero()[0], bool(matters[TAPER])
        self.start = np.where(matters, prior.settings, HYPERPRIOR.usual)


class SmoothingTrial:
    def __init__(self, smoothing: Smoothing, settings: Array) -> None:
        self.settings, self._smoothing, evidence = settings, smoothing, smoothing.evidence
        self._lag = None if smoothing.flat else LagCovariance(smoothing.positions, settings)
        common = np.ones((1, 1)) if self._lag is None else self._lag.matrix
        self._covariances, blocks = common[None], cholesky(common)[None]
        self._heights: Array | float = 1.0
        if not smoothing.is_plain:
            logs = (settings @ smoothing.slopes)[:, None] / 2 + settings[TAPER] * smoothing.tapers
            heights = np.exp(logs)[:, :, None]
            self._heights, blocks = heights * heights.mT, heights * blocks
            self._covariances = self._heights * common
        self._expected = max(float(np.vdot(smoothing.own, self._covariances)), TINY)
        self.scale = evidence.signal(settings) / self._expected
        blocks = blocks * self.scale**0.5
        self._half = blocks.mT @ smoothing.gram
        ridged = second_side(self._half, blocks)
        ridged.ravel()[:: len(ridged) + 1] += 1
        self._factor = cholesky(ridged)
        self._white = solve_lower(self._factor, (smoothing.across[:, None] @ blocks).ravel())
        self._left = evidence.left_by(float(self._white @ self._white))
        cost, self._gradient = HYPERPRIOR.cost(settings)
        self.score = cost + evidence.misfit_of(self._left) + np.log(self._factor.diagonal()).sum()

    def derivatives(self) -> tuple[Array, Array]:
        """The curvature leaves out the posterior correlations between components."""
        smoothing, (count, size, _) = self._smoothing, self._covariances.shape
        taken = solve_lower(self._factor, self._half.reshape(count * size, -1)).T
        taken = taken.reshape(count, size, -1)
        # Both are in the metric of the response's marginal covariance.
        precision = self.scale * (smoothing.own - taken @ taken.mT)
        residuals = (smoothing.across - taken @ self._white)[:, :, None]
        residuals *= (self.scale * smoothing.evidence.freedom / self._left) ** 0.5
        tuned, changes = smoothing.tuned, self._changes()
        pull = precision - residuals * residuals.mT
        gradient, curvature = self._gradient.copy(), HYPERPRIOR.curvature.copy()
        gradient[tuned] += changes.reshape(len(tuned), -1) @ pull.ravel() / 2
        expected, average = precision @ changes, (2 * precision - pull) @ changes
        information = expected.reshape(len(tuned), -1) @ average.mT.reshape(len(tuned), -1).T
        curvature[tuned[:, None], tuned] += information / 4
        return gradient, curvature

    def _changes(self) -> Array:
        """(tuned settings, components, knots, knots) the derivatives of the covariances. Only the
        signal's own setting changes the expected signal.
        """
        smoothing, covariances = self._smoothing, self._covariances
        changes = [covariances[None]]
        if not smoothing.is_plain:
            changes.append(smoothing.slopes[smoothing.relative, :, None, None] * covariances)
        if smoothing.fades:
            changes.append((smoothing.tapers[:, None] + smoothing.tapers[:, :, None]) * changes[0])
        if self._lag is not None:
            changes.append(self._lag.slopes()[:, None] * self._heights)
        stacked = np.concatenate(changes)
        others = stacked.reshape(len(stacked), -1)[1:]
        others -= (others @ smoothing.own.ravel() / self._expected)[:, None] * covariances.ravel()
        return stacked
