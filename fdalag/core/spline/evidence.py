"""The marginal likelihood of one predictor's window and smoothness, given the rest of the model."""

from __future__ import annotations

import numpy as np

from fdalag.core.mesh import Span
from fdalag.core.samples import Array
from fdalag.core.spline import prior as priors
from fdalag.core.spline.layout import hats
from fdalag.core.spline.optimise import minimise
from fdalag.core.spline.prior import SurfacePrior

# Added to the residual sum of squares, as a share of the total, so that exact fits stay finite.
NOISE_FLOOR = 1e-9


def cholesky(matrix: Array) -> Array:
    """The lower factor; the diagonal is raised a little if rounding has made that necessary."""
    from scipy.linalg.lapack import dpotrf

    factor, failed = dpotrf(matrix.T, lower=True)
    for jitter in (1e-12, 1e-9, 1e-6, 1e-3):
        if not failed:
            return factor
        factor, failed = dpotrf(matrix + np.diag(jitter * matrix.diagonal()), lower=True)
    raise np.linalg.LinAlgError("The cross-products are not positive definite.")


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    from scipy.linalg.lapack import dtrtrs

    return dtrtrs(factor, right, lower=True, trans=transposed)[0] if right.size else right


def solve(factor: Array, right: Array) -> Array:
    return solve_lower(factor, solve_lower(factor, right), transposed=True)


def eliminate(gram: Array, penalty: Array) -> Array:
    """The cross-products of the later columns, once the first ones are fitted with `penalty`."""
    size = len(penalty)
    taken = solve_lower(cholesky(gram[:size, :size] + penalty), gram[:size, size:])
    return gram[size:, size:] - taken.T @ taken


class Evidence:
    """Scores are minus the log Bayes factor against leaving the predictor out."""

    def __init__(self, gram: Array, rows: float, prior: SurfacePrior) -> None:
        """`gram` holds the half-hats and the response; `rows` is the effective number of rows."""
        self.prior, self._rows, self._modes = prior, rows, prior.modes.size
        self._cells = len(prior.positions) - 1
        whole = (0, self._cells)
        # Whole hats come first, then the halves and the response, so a window is a set of indices.
        tall = np.concatenate([hats(gram[:-1], whole, self._modes), gram])
        wide = np.ascontiguousarray(tall.T)
        self._gram = np.concatenate([hats(wide[:-1], whole, self._modes), wide])
        self._total = gram[-1, -1]
        self._slopes = priors.mode_slopes(prior.modes)
        self._covariances: dict[bytes, tuple[Array, Array]] = {}

    def score(self, span: Span, settings: Array) -> float:
        key = settings.tobytes()
        if key not in self._covariances:
            whole = self.prior.lag_covariance(settings, (0, self._cells))
            self._covariances[key] = whole, settings @ self._slopes
        covariance, log_variances = self._covariances[key]
        nodes = slice(span[0], span[1] + 1)
        return self._factor(self._window(span), covariance[nodes, nodes], log_variances)[0]

    def tune(self, span: Span, start: Array) -> Array:
        """The most probable settings for this window."""
        from scipy.linalg.lapack import dtrtri

        gram, nodes = self._window(span), span[1] - span[0] + 1

        def objective(settings: Array) -> tuple[float, Array]:
            covariance, by_shape = self.prior.lag_covariance_with_slopes(settings, span)
            log_variances = settings @ self._slopes
            score, factor, precision = self._factor(gram.copy(), covariance, log_variances)
            # The inverse factor's last row is minus the coefficients over the root of the residual
            # sum of squares, so one product gives their second moments under the posterior.
            root = dtrtri(factor, lower=True, overwrite_c=True)[0]
            root[-1] *= np.sqrt(self._rows)
            by_mode = root.T[:-1].reshape(nodes, self._modes, -1).transpose(1, 0, 2)
            second = by_mode @ by_mode.transpose(0, 2, 1) * np.exp(-log_variances)[:, None, None]
            penalty, slope = priors.surprise(settings)
            slope += self._slopes @ (nodes - (second * precision).sum(axis=(1, 2))) / 2
            pull = self._modes * precision - precision @ second.sum(axis=0) @ precision
            slope[priors.LENGTH :] += (by_shape * pull).sum(axis=(1, 2)) / 2
            return score + penalty, slope

        return minimise(objective, start, priors.BOUNDS, tolerance=0.1)

    def _window(self, span: Span) -> Array:
        first, last = span
        modes, halves = self._modes, (self._cells + 1) * self._modes
        index = np.arange(first * modes, (last + 1) * modes + 1)
        index[:modes] += halves + first * modes
        index[-modes - 1 :] += halves + (last - 1) * modes
        index[-1] = -1
        return self._gram.take(index, 0).take(index, 1)

    def _factor(
        self, gram: Array, covariance: Array, log_variances: Array
    ) -> tuple[float, Array, Array]:
        precision, log_determinant = priors.inverse(covariance)
        priors.add_penalty(gram, precision, np.exp(log_variances))
        factor = cholesky(gram)
        logs = np.log(factor.diagonal())
        volume = self._modes * log_determinant + len(covariance) * log_variances.sum()
        misfit = self._rows * (logs[-1] - np.log(self._total) / 2)
        return float(misfit + logs[:-1].sum() + volume / 2), factor, precision
