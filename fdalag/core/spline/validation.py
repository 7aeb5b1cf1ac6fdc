"""Cross-validation over subjects at given windows, and what its residuals say of uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fdalag.core.mesh import Span
from fdalag.core.samples import Array
from fdalag.core.spline.design import Design, Passes
from fdalag.core.spline.evidence import cholesky, solve, solve_lower
from fdalag.core.spline.layout import Merging
from fdalag.core.spline.moments import Features, cluster_scores, cross_products
from fdalag.core.spline.regression import Regression, State, penalty
from fdalag.core.spline.whitening import ErrorModel
from fdalag.core.study import Census, Cohort

# Beyond this many groups, several share a cluster: sums of independent groups are independent too.
MOST_CLUSTERS = 500
# A rival must cut the held-out error by this share to displace the preferred choice.
CLEAR_GAIN = 0.005


def count_clusters(census: Census) -> int:
    return min(census.groups, MOST_CLUSTERS)


def windows_only(design: Design, spans: Mapping[str, Span]) -> Merging:
    return design.layout.merging({name: [span] for name, span in spans.items()})


def fold_products(
    passes: Passes, errors: ErrorModel, spans: Mapping[str, Span], folds: int
) -> tuple[Array, int]:
    """(folds, columns, columns) narrowed cross-products, and the number of rows."""
    mixing = windows_only(passes.design, spans).mixing

    def work(cohort: Cohort, features: Features) -> tuple[Array, int]:
        grams = cross_products(features.mixed(mixing), errors, cohort.folds, folds)
        return grams, len(features.plain)

    grams, rows = passes.total(work)
    return grams, rows


@dataclass(frozen=True)
class FoldFits:
    """The coefficients of some models, each fitted without each fold."""

    mixing: Array
    coefficients: Array  # (folds, columns, models)

    @classmethod
    def of(cls, design: Design, state: State, grams: Array, models: list[Array]) -> FoldFits:
        """Each of `models` lists the narrowed columns that it uses."""
        total = grams.sum(axis=0)
        total[:-1, :-1] += penalty(design, state)
        coefficients = np.zeros((len(grams), len(total) - 1, len(models)))
        for fold, gram in enumerate(grams):
            rest = total - gram
            for model, columns in enumerate(models):
                rows = rest.take(columns, 0)
                found = solve(cholesky(rows.take(columns, 1)), rows[:, -1])
                coefficients[fold, columns, model] = found
        return cls(windows_only(design, state.spans).mixing, coefficients)

    def beside(self, coefficients: Array) -> FoldFits:
        """With a first model that has these coefficients in every fold: the fit to all the data."""
        same = np.broadcast_to(coefficients[:, None], (*self.coefficients.shape[:2], 1))
        return FoldFits(self.mixing, np.concatenate([same, self.coefficients], axis=2))

    def predict(self, cohort: Cohort, features: Features) -> Array:
        """(rows, models) each row as predicted without its fold."""
        narrowed, folds = features.mixed(self.mixing), cohort.folds.repeat(features.rows.counts)
        predicted = np.empty((len(folds), self.coefficients.shape[2]))
        for fold in np.unique(cohort.folds):
            rows = np.flatnonzero(folds == fold)
            predicted[rows] = narrowed.predict(self.coefficients[fold], rows)
        return predicted


def held_out_errors(passes: Passes, errors: ErrorModel, state: State, census: Census) -> Array:
    """(clusters,) sums of squared errors in cross-validation, on the standardised scale."""
    grams, _ = fold_products(passes, errors, state.spans, census.folds)
    fits = FoldFits.of(passes.design, state, grams, [np.arange(grams.shape[1] - 1)])
    clusters = count_clusters(census)

    def work(cohort: Cohort, features: Features) -> tuple[Array]:
        misses = features.rows.values - fits.predict(cohort, features)[:, 0]
        owners = (cohort.groups % clusters).repeat(features.rows.counts)
        return (np.bincount(owners, misses**2, clusters),)

    return passes.total(work)[0]


def gain(rival: Array, preferred: Array) -> tuple[float, float]:
    """The share by which a rival cuts the root of the held-out errors, and its standard error."""
    saved = (preferred - rival)[preferred > 0] / (2 * preferred.sum())
    return float(saved.sum()), float(saved.std() * np.sqrt(len(saved)))


def design_effect(
    passes: Passes,
    regression: Regression,
    errors: ErrorModel,
    state: State,
    rows: int,
    clusters: int,
) -> float:
    """How many rows are worth one independent row, for estimating the effects.

    It is the ratio of the coefficients' variance by clusters to their variance under `errors`.
    """
    coefficients, gram, factor = regression.solve(state)
    mixing, plain = windows_only(passes.design, state.spans).mixing, passes.design.layout.plain

    def work(cohort: Cohort, features: Features) -> tuple[Array]:
        narrowed = features.mixed(mixing)
        residuals = narrowed.residuals(coefficients)
        return (cluster_scores(narrowed, errors, residuals, cohort.groups % clusters, clusters),)

    observed = (solve_lower(factor, passes.total(work)[0].T)[plain:] ** 2).sum()
    root = solve_lower(factor, np.eye(len(factor)))[plain:]
    expected = (root @ gram[:-1, :-1] * root).sum() * residual_variance(gram, coefficients, rows)
    ratio = observed / expected if expected > 0 else 1.0
    return float(np.exp(np.round(np.log(max(ratio, 1.0)) * 16) / 16))


def residual_variance(gram: Array, coefficients: Array, rows: int) -> float:
    """The mean squared whitened residual."""
    weights = np.append(-coefficients, 1)
    return float(max(weights @ gram @ weights, 1e-12 * gram[-1, -1]) / rows)
