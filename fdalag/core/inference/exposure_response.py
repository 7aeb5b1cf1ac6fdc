"""An effect by the predictor's value: its turning point, and the events attributable to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.estimate import Model
from fdalag.core.frame import Frame
from fdalag.core.inference import bands
from fdalag.core.inference.draws import Draws
from fdalag.core.lag_features import lag_features, whole_lags
from fdalag.core.samples import Array, Dense, Window
from fdalag.core.terms.effects import LagEffect

_VALUES = 401
# The share of draws that must agree that the curve turns. For a minimum it is below a test's,
# because the limits show the remaining doubt, whereas a reference far up one arm misleads. A false
# maximum, on an effect that only levels off, would make harm read as protection.
_AGREEMENT = {1: 0.8, -1: 0.975}
_ROWS_A_BATCH = 4000


@dataclass(frozen=True)
class TurningPoint:
    value: float
    lowest: bool  # a minimum of the total effect, or else a maximum
    drawn: Array  # (draws,) where each draw has its own

    def limits(self, level: float) -> Window:
        low, high = bands.limits(self.drawn[:, None], np.array([self.value]), level).ravel()
        return float(low), float(high)


def turning_point(term: LagEffect, draws: Draws, usual: Window) -> TurningPoint | None:
    """The `usual` value at which a non-linear term's total is least or most, if it turns there.

    Its limits come from the extremes of the draws (Tobías, Armstrong and Gasparrini 2017).
    """
    values = np.union1d(np.linspace(*usual, _VALUES), np.linspace(*term.basis.span, 41))
    first, last = np.searchsorted(values, usual)
    functions = term.basis(values)
    total, drawn = bands.window_sum(term, functions), bands.drawn_sums(term, draws, functions)
    found, deepest = None, 1e-6 * np.ptp(total)
    for sign, needed in _AGREEMENT.items():
        curve, curves = sign * total, sign * drawn
        at = first + int(curve[first : last + 1].argmin())
        if at in (first, last):
            continue
        # Only at the ends of each side, since some wiggle between them would always agree.
        agreed = (curves[:, [[0, first], [last, -1]]] > curves[:, at, None, None]).mean(axis=0)
        depth = min(curve[:at].max(), curve[at:].max()) - curve[at]
        if depth > deepest and agreed.max(axis=1).min() >= needed:
            own = values[first + curves[:, first : last + 1].argmin(axis=1)]
            found, deepest = TurningPoint(float(values[at]), sign > 0, own), depth
    return found


def attributable_events(
    model: Model, name: str, draws: Draws, frame: Frame, events: Array, reference: float
) -> Array:
    """(1 + draws, 3) of the rows' `events`, those that would not have happened with the predictor
    always at the reference: in all, and through its values below and above the reference alone.

    The estimate comes first. This is the backward perspective of Gasparrini and Leone (2014): a
    row's share is 1 - exp(-effect of its past), or for the logit link 1 - p(reference) / p.
    """
    term, sums = model.lags[name], np.zeros((1 + len(draws.windows), 3))
    versions = [
        (term.lag_basis, np.eye(term.basis.size), term.coefficients[None]),
        _on_one_basis(draws, term.step),
    ]
    for start in range(0, frame.n_rows, _ROWS_A_BATCH):
        rows = np.arange(start, min(start + _ROWS_A_BATCH, frame.n_rows))
        batch = frame.select(rows)
        linear = model.linear(batch)[:, None]
        fine, averaging = (batch, None) if batch.widths is None else batch.instants(model.step)
        sides = [
            np.hstack([_effects(term, fine, side, reference, *each) for each in versions])
            for side in (np.minimum, np.maximum)
        ]
        below, above = sides if averaging is None else (averaging @ each for each in sides)
        for column, effect in enumerate((below + above, below, above)):
            shares = 1 - model.family.mean(linear - effect) / model.family.mean(linear)
            sums[:, column] += events[rows] @ shares
    return sums


def _effects(
    term: LagEffect,
    frame: Frame,
    side: np.ufunc,
    reference: float,
    lag_basis: Basis,
    rotation: Array,
    coefficients: Array,
) -> Array:
    """(rows, versions) the effect of the values on one side of the reference, against it.

    `coefficients` is (versions, groups + 1, lag functions, functions). Where a draw's window is
    longer than a row's history, the unknown values count as the reference.
    """
    predictor = frame.predictors[term.predictor]
    curves, owners = predictor.curves(term.recovery), predictor.index[frame.owners]
    used, owners = np.unique(owners, return_inverse=True)
    values = side(np.nan_to_num(curves.values[used], nan=reference), reference)

    def summed(values: Array) -> Array:
        return lag_features(predictor, Dense(curves.times, values), owners, lag_basis)

    if term.nonlinear:
        functions = (term.basis(values) - term.basis(np.array(reference))) @ rotation
        features = np.stack([summed(each) for each in np.moveaxis(functions, -1, 0)], axis=-1)
    else:
        in_time = term.basis(frame.times) @ rotation
        features = summed(values - reference)[:, :, None] * in_time[:, None, :]
    groups = np.full(frame.n_rows, -1) if term.by is None else frame.factors[term.by]
    effects = np.empty((frame.n_rows, len(coefficients)))
    for group in np.unique(groups):
        own = groups == group
        effects[own] = np.tensordot(features[own], coefficients[:, group], ((1, 2), (1, 2)))
    return effects


def _on_one_basis(draws: Draws, step: float | None) -> tuple[Basis, Array, Array]:
    """A lag basis that can jump at every window's ends, the draws' rotation, and them on it."""
    breaks, hats = np.union1d(draws.lags, draws.windows), Basis(draws.lags, 1)
    if step is not None:
        breaks = middles = whole_lags((breaks[0], breaks[-1]), step)
        heights = hats(breaks)
    else:
        halves = np.diff(breaks).repeat(2) / 2 * np.resize([1, -1], 2 * len(breaks) - 2)
        breaks = breaks.repeat(2)[1:-1]
        middles = breaks + halves
        heights = 2 * hats(breaks + halves / 2) - hats(middles)  # the limits from within each cell
    inside = bands.in_window(draws.windows, middles)[:, None, :, None]
    return Basis(breaks, 1), draws.rotation, heights @ draws.values * inside
