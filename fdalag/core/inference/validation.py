"""Cross-validation over the independent units, and each unit's score."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from fdalag.core.inference.units import Units
from fdalag.core.samples import Array
from fdalag.core.spline.algebra import cholesky, inverse_factor, solve, with_ridge
from fdalag.core.spline.blocks import Block, Weighting
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors.covariance import Whitener
from fdalag.core.spline.errors.folds import training_products
from fdalag.core.spline.errors.levels import Levels, Partition
from fdalag.core.spline.errors.symmetric_root import root_shrinkage
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.optimiser import rounded
from fdalag.core.spline.regression import Roots

# Directions of the prior with less signal than this share of one row's noise change no prediction.
_NEGLIGIBLE = 0.01
_FEW_VALUES = 200_000  # for so few, every fold may as well predict every row


@dataclass(frozen=True)
class FoldFits:
    """The coefficients of some models, each fitted without each fold. Windows, smoothing and
    variances are those of all the data.
    """

    units: Units
    weighting: Weighting
    coefficients: Array  # (folds, columns, models)
    with_records: Array  # (models,) whether each predicts the records' and nests' own effects

    @classmethod
    def of(cls, mixed: MixedModel, units: Units, rivals: bool = False) -> FoldFits:
        """The model; with `rivals`, then the level alone, the model without any lag term, and the
        model without each one.
        """
        design, weighting, size = mixed.design, mixed.state.weighting, mixed.design.size
        kept = _Directions.of(mixed.all_roots(), mixed.products.gram)
        terms, lags = kept.terms, len(design.plain) + np.arange(len(mixed.state.lags))
        means = int(np.count_nonzero(terms < len(design.plain) + len(lags)))
        terms = terms[:means]
        models = [terms >= 0]
        if rivals:
            models += [terms == 0, terms < len(design.plain)]
            models += [terms != lag for lag in lags] if len(lags) > 1 else []
        if len(mixed.products.parts) > 1 and mixed.passes.units is units:
            grams = np.array([kept.of_gram(mixed.products.gram - p) for p in mixed.products.parts])
        else:
            (grams,) = mixed.passes.total(partial(_training_products, weighting, units, kept))
        directions = _fold_estimates(grams, means, models)
        coefficients = kept.widen(directions.reshape(len(directions), -1), size)
        coefficients = coefficients.reshape(size, len(grams), -1).transpose(1, 0, 2)
        return cls(units, weighting, coefficients, np.arange(len(models)) != 1)

    def predict(self, block: Block) -> Array:
        """(rows, models) each row's mean, as predicted without its fold."""
        design, folds = block.design, self.units.folds(block.frame)[block.frame.owners]
        if (
            design.records is None
            and design.nest is None
            and len(folds) * block.width < _FEW_VALUES
        ):
            side_by_side = self.coefficients.transpose(1, 0, 2).reshape(design.size, -1)
            every = block.product(_predictive(design, side_by_side))
            return means_of(
                block,
                every.reshape(len(folds), len(self.coefficients), -1)[np.arange(len(folds)), folds],
            )
        linear = np.empty((len(folds), self.coefficients.shape[2]))
        for fold in np.unique(folds):
            held = folds == fold
            found = predict_rows(block, self.weighting, self.coefficients[fold], ~held, held)
            linear[held] = found[0] + found[1] * self.with_records
        return means_of(block, linear)


@dataclass(frozen=True)
class _Directions:
    """Those of some priors' directions that matter."""

    roots: Roots
    places: Array

    @classmethod
    def of(cls, roots: Roots, gram: Array) -> _Directions:
        signals = roots.narrow(roots.narrow(gram).T).diagonal()
        return cls(roots, (signals > _NEGLIGIBLE).nonzero()[0])

    @property
    def terms(self) -> Array:
        """The number of each one's term."""
        return np.array([own.stop for own in self.roots.places]).searchsorted(self.places, "right")

    def widen(self, directions: Array, size: int) -> Array:
        every = np.zeros((self.roots.size, directions.shape[1]))
        every[self.places] = directions
        return self.roots.widen(every, size)

    def of_gram(self, gram: Array) -> Array:
        """Their cross-products, from those of the columns; both with the response last."""
        for _ in range(2):
            gram = np.vstack([self.roots.narrow(gram)[self.places], gram[-1:]]).T
        return gram


def _fold_estimates(grams: Array, means: int, models: list[Array]) -> Array:
    """(directions, folds, models). Each model has some of the first `means` directions, and all
    the others, which are shared errors and are eliminated first.
    """
    estimates = np.zeros((grams.shape[1] - 1, len(grams), len(models)))
    left, taken = np.array(grams[:, :means][:, :, [*range(means), -1]]), []
    for gram, own in zip(grams, left, strict=True) if means < len(estimates) else ():
        across = gram[means:-1][:, [*range(means), -1]]
        taken.append(solve(cholesky(with_ridge(gram[means:-1, means:-1])), across))
        own -= across[:, :-1].T @ taken[-1]
    for model, used in enumerate(each.nonzero()[0] for each in models):
        ridged = left[:, used[:, None], used] + np.eye(len(used))
        estimates[used, :, model] = np.linalg.solve(ridged, left[:, used, -1:])[..., 0].T
    for fold, own in enumerate(taken):
        estimates[means:, fold] = own[:, -1:] - own[:, :-1] @ estimates[:means, fold]
    return estimates


def predict_rows(
    block: Block, weighting: Weighting, coefficients: Array, kept: Array, wanted: Array
) -> tuple[Array, Array]:
    """(wanted rows, n) what the terms predict, and what the kept rows tell of their records."""
    design, frame = block.design, block.frame
    predictive = _predictive(design, coefficients)
    linear = block.product(predictive, slice(None) if wanted.all() else wanted)
    own = np.zeros(linear.shape)
    if design.records is None and design.nest is None:
        return linear, own
    records, nests = None, None
    if kept.any():
        residuals = block.rows.linearised(weighting.model)[0][:, None] - block.product(coefficients)
        records, nests = block.random_effects(weighting, residuals, kept)
    if design.records is not None:
        # A record that was not seen keeps the effect of its usual weather.
        unseen = np.bincount(block.rows.records, kept) == 0
        values = block.usual_effects(coefficients) * unseen[:, None, None]
        values += 0 if records is None else records
        own += np.einsum(
            "rk,rkn->rn", block.rows.functions[wanted], values[block.rows.records[wanted]]
        )
    if design.nest is not None and nests is not None:
        own += nests[frame.factors[design.nest][wanted]]
    return linear, own


def _predictive(design: Design, coefficients: Array) -> Array:
    """Without the shared errors, which new data will not have."""
    predictive = coefficients.copy()
    for term in design.random:
        if term.effect(np.zeros(term.size)) is None:
            predictive[design.places[term.key]] = 0
    return predictive


def means_of(block: Block, linear: Array) -> Array:
    """(rows, n) on the response's scale, from the standardised linear predictor."""
    centre, spread = block.design.response_scale
    offset = 0 if block.frame.offset is None else block.frame.offset[:, None]
    return block.design.family.mean(centre + spread * linear + offset)


def held_out_deviance(mixed: MixedModel, units: Units) -> float:
    return mixed.passes.total(partial(_held_out_deviance, FoldFits.of(mixed, units)))[0]


def deviances(block: Block, weighting: Weighting, means: Array) -> Array:
    """(rows, n) of these means."""
    family = block.design.family if weighting.model is None else weighting.model.family
    weights = block.design.prior_weights(block.frame)[:, None]
    return weights * family.deviance(block.rows.observed[:, None], means)


class UnitScores:
    """Each cluster's sum of the whitened columns times the whitened residuals.

    The shared errors are whitened by their symmetric root, so that under the model the clusters'
    scores are independent, and they add up to the score of generalised least squares.
    """

    def __init__(self, mixed: MixedModel, units: Units, coefficients: Array) -> None:
        """`coefficients` is (columns, 1), or (columns, folds) for each fold's own residuals."""
        shared, self._means = mixed.products.shared, mixed.design.lag_columns.stop
        self._units, self._weighting = units, mixed.state.weighting
        gram, size = mixed.products.gram, mixed.design.size
        # What the shared errors take from the plain and lag columns, and from the response.
        taken = np.zeros((0, self._means + 1))
        if shared.roots.size:
            across = shared.roots.narrow(gram[:, [*range(self._means), -1]])
            shrunk = root_shrinkage(shared.information, across)
            taken = shared.roots.widen(shrunk, size)[self._means :]
        self._shrinkage, means = taken[:, :-1], coefficients[: self._means]
        self._coefficients = np.vstack([means, taken[:, -1:] - self._shrinkage @ means])

    def __call__(self, block: Block) -> tuple[Array, Array]:
        """(clusters, plain and lag columns), and (clusters,) the rows of each."""
        frame, units, errors = block.frame, self._units, self._weighting.errors
        response, rows = block.rows.linearised(self._weighting.model)
        clusters = Partition(units.clusters(frame)[frame.owners], units.n_clusters)
        residuals = response[:, None] - block.product(self._coefficients)
        folds = units.folds(frame)[frame.owners, None] if residuals.shape[1] > 1 else None
        means, dense = self._means, block.design.dense_size - self._means
        taken = None if block.crossed is None else block.crossed @ self._shrinkage[dense:]

        def own(residuals: Array) -> Array:
            return residuals if folds is None else np.take_along_axis(residuals, folds, 1)

        if errors.links(clusters.codes, rows):
            whiten, white = block.whitened(self._weighting)
            weights, taken = own(whiten(residuals)), None if taken is None else whiten(taken)
            sums = Levels(clusters, weights).sums(white)[:, 0]
        else:  # then only the residuals need be whitened, twice
            weights = Whitener(errors, rows).weigh(own(residuals))
            sums = np.hstack([block.sums(clusters, weights), np.zeros((units.n_clusters, 1))])
        scores = block.expanded(sums.T).T
        scores = scores[:, :means] - scores[:, means:-1] @ self._shrinkage[:dense]
        scores -= 0 if taken is None else Levels(clusters, weights).sums(taken)[:, 0]
        return scores, np.bincount(clusters.codes, minlength=units.n_clusters)


def with_design_effect(mixed: MixedModel, units: Units) -> MixedModel:
    """The design effect is the ratio of the lag coefficients' variance by clusters to that under
    the errors' model, averaged over directions (Rao and Scott 1981).
    """
    block = mixed.passes.pilot
    alone = units.count == mixed.design.census.subjects and block.frame.response.counts.max() == 1
    if alone or not mixed.state.lags:
        return mixed
    regression, earlier = mixed.regression, mixed.state.design_effect
    scores, _ = mixed.passes.total(UnitScores(mixed, units, regression.coefficients))
    inverse = inverse_factor(regression.factor)[mixed.lag_places]
    observed = ((inverse @ regression.roots.narrow(scores.T)) ** 2).sum() / earlier
    expected = (inverse @ regression.information * inverse).sum()
    ratio = observed / expected if expected > 0 else 1.0
    # Where the errors' model fits, the noise is 1. The design effect must not undo another scale.
    ratio /= mixed.regression.residual * earlier / mixed.products.rows
    return mixed.discounted(float(np.exp(rounded(np.log(max(ratio, 1.0))))))


def _training_products(
    weighting: Weighting, units: Units, kept: _Directions, block: Block
) -> tuple[Array]:
    """(folds, directions + 1, directions + 1) the cross-products without each fold."""
    (response, rows), size = block.rows.linearised(weighting.model), len(kept.places)
    folds = units.folds(block.frame)[block.frame.owners]
    if block.crossed is not None:
        grams = np.zeros((units.n_folds, size + 1, size + 1))
        for fold in (fold for fold in range(units.n_folds) if (folds != fold).any()):
            grams[fold] = kept.of_gram(block.cross_products(weighting, folds != fold))
        return (grams,)
    narrow_first = size < 0.7 * block.width
    columns = (
        block.product(kept.widen(np.eye(size), block.design.size)) if narrow_first else block.base
    )
    columns = np.column_stack([columns, response])
    grams = training_products(weighting.errors, rows, columns, folds, units.n_folds)
    if narrow_first:
        return (grams,)
    return (np.array([kept.of_gram(block.on_design(each)) for each in grams]),)


def _held_out_deviance(fits: FoldFits, block: Block) -> tuple[float]:
    return (float(deviances(block, fits.weighting, fits.predict(block)).sum()),)
