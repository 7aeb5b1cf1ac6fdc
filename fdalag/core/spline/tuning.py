"""Fitting the variances, the smoothing and the windows in turn, on the pilot."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.inference.units import Units
from fdalag.core.samples import Array
from fdalag.core.selection import Selection, critical_score
from fdalag.core.source import Source
from fdalag.core.spline.blocks import Passes
from fdalag.core.spline.changes import support_for_changes
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors import ErrorModel
from fdalag.core.spline.mixed_model import MixedModel, State
from fdalag.core.spline.regression import Regression
from fdalag.core.spline.windows.posterior import HOPELESS, ShapeScores, WindowPosterior
from fdalag.core.spline.windows.prior import window_costs
from fdalag.core.spline.windows.search import WindowSearch
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, LagPrior, Shape
from fdalag.core.terms.mesh import nearest

# The search counts the data as at most this many independent rows: the coarsened posterior of
# Miller and Dunson (2019). With more, it would lengthen a window for gains too small to matter,
# such as the leak of a predictor's measurement noise.
_MOST_ROWS = 30_000
# A gain in log likelihood, held out or marginal, that overturns the simpler or preferred choice.
CLEAR_GAIN = LagTerm.needed_support
_MORE_MODES = (10, 16)
# More modes of time are tried if the two wiggliest hold this share of an effect.
_WIGGLY = 0.05
_MOST_RICH_COLUMNS = 1600
_FEW_PREDICTORS = 2
_HINT = 1.0  # a log Bayes factor from which changes with time are fitted in full
_MOST_ROUNDS = 4
SETTLED = 0.2  # a change in the log of a variance that leaves the weights as good as they were
_ROUGHLY = 2 * SETTLED  # before the first search, after which the errors are fitted again
_FAR = 1.0
_MOST_REWEIGHTINGS = 30
# Reweighting that creeps on by less than this, on the link's scale, has converged for any use.
_CREEP = 0.01
# After this many steps, one that undoes this share of the last shortens all that follow.
_PATIENCE, _SWING = 8, 0.8
# A trend stays in the model if it raises the log marginal likelihood by this much.
_TREND_SUPPORT = 1.0


@dataclass(frozen=True)
class Searched:
    """A model at its chosen windows, and the posterior of each."""

    mixed: MixedModel
    windows: dict[str, WindowPosterior]
    is_settled: bool = True  # whether each posterior is for the other windows as they now are


def start_on_pilot(source: Source, design: Design) -> tuple[MixedModel, Design]:
    """The model without its lag terms; and the design, to be centred on the mean curves that the
    response has by itself.
    """
    baseline = MixedModel.summed(Passes(design.with_lags({}), source), State())
    baseline = with_fitted_errors(reweighted(baseline.with_tuned_variances(), 0.1)[0])
    shares, places = baseline.determined(), baseline.regression.roots.places
    seen = {t.key: shares[own] for t, own in zip(design.plain, places, strict=True) if t.is_curve}
    if not has_trend(baseline):
        seen.pop(TREND, None)
    return baseline, replace(design, seen_curves=seen)


def over_whole_range(baseline: MixedModel, design: Design) -> tuple[MixedModel, ErrorModel]:
    """With each effect smooth over all its lags; and the errors' model for the next pass.

    Effects that change with time take many times the columns. So constant ones come first, and the
    others are only followed up if they fit better.
    """
    steady = {
        name: replace(term, mesh=term.mesh.uncut, constant=term.may_vary)
        for name, term in design.lags.items()
    }
    mixed = baseline.on(design.with_lags(steady))
    for name, term in steady.items():
        prior = LagPrior(term.mesh.hull, Shape(False, term.has_options), HYPERPRIOR.usual)
        mixed = mixed.having(**{name: mixed.evidence(name).tuned_afresh(prior).prior})
    if not any(term.may_vary for term in design.lags.values()):
        return _until_settled(mixed, _ROUGHLY, True)
    mixed = _next_round(mixed, mixed.estimated_errors(choose=True))
    if not (changing := changing_effects(mixed, design)):
        return _until_settled(mixed, _ROUGHLY, False)
    thinned = {n: replace(design.lags[n], mesh=design.lags[n].mesh.thinned) for n in changing}
    mixed = mixed.on(design.with_lags(steady | thinned))
    for name in changing:
        prior = replace(mixed.state.lags[name], shape=Shape(False, True))
        mixed = mixed.having(**{name: mixed.evidence(name).tuned_afresh(prior).prior})
    return _until_settled(mixed, _ROUGHLY, True)


def changing_effects(mixed: MixedModel, design: Design) -> list[str]:
    """The design's predictors whose effects, constant in this model, should be free to change with
    time. Of a few, one change can hide another. Of many, idle components slow all the others.
    """
    terms = [
        t for name, t in design.lags.items() if t.may_vary and mixed.design.lags[name].constant
    ]
    supports = dict(
        zip((term.name for term in terms), support_for_changes(mixed, terms), strict=True)
    )
    if len(design.lags) > _FEW_PREDICTORS:
        return [name for name, support in supports.items() if support > CLEAR_GAIN]
    return list(supports) if max(supports.values(), default=0) > _HINT else []


def with_all_components(mixed: MixedModel) -> MixedModel:
    """With one or two predictors, their effects may change with time however little that helps."""
    for name, term in mixed.design.lags.items():
        prior = mixed.state.lags[name]
        if term.may_vary and not prior.shape.full and len(mixed.design.lags) <= _FEW_PREDICTORS:
            mixed = mixed.having(**{name: replace(prior, shape=Shape(False, True))})
    return mixed


def with_constant_effects(mixed: MixedModel) -> MixedModel:
    """Without the changes with time that do not help even before any allowance for them."""
    for name, term in mixed.design.lags.items():
        if term.may_vary:
            evidence = mixed.evidence(name)
            full = evidence.tuned(mixed.state.lags[name])
            simple = evidence.tuned(replace(full.prior, shape=Shape(False, False)), full.score)
            mixed = mixed.having(**{name: (full if simple.score > full.score else simple).prior})
    return mixed


def with_fitted_errors(
    mixed: MixedModel, tolerance: float = SETTLED, choose: bool = True
) -> MixedModel:
    """The errors' model and all the smoothing in turn, until the former settles."""
    return _until_settled(mixed, tolerance, choose)[0]


def _until_settled(
    mixed: MixedModel, tolerance: float, choose: bool
) -> tuple[MixedModel, ErrorModel]:
    """The same, with the last estimate of the errors, for which no pass may have been made."""
    for turn in range(_MOST_ROUNDS):
        errors = mixed.estimated_errors(choose=choose and turn == 0)
        linearised = turn > 0 or mixed.design.family.is_linear
        if linearised and _change(mixed.state.errors, errors, mixed.design.step) < tolerance:
            return mixed.rescaled(), errors
        mixed = _next_round(mixed, errors)
    return mixed, errors


def _next_round(mixed: MixedModel, errors: ErrorModel) -> MixedModel:
    """A pass with these errors, and the smoothing that suits it."""
    state = mixed.rescaled().relinearised()
    settings = dict(state.settings)
    if _change(state.errors, errors, mixed.design.step) > _FAR:
        # A curve that has followed correlated errors is wiggly, and that is a local optimum too.
        for term in (term for term in mixed.design.plain if term.is_curve and term.key in settings):
            settings[term.key] = np.append(settings[term.key][:1], term.prior.hyperprior.usual[1:])
    state = replace(state, weighting=replace(state.weighting, errors=errors), settings=settings)
    return MixedModel.summed(mixed.passes, state).with_tuned_variances().with_tuned_lags()


def reweighted(mixed: MixedModel, tolerance: float) -> tuple[MixedModel, bool]:
    """Counts and shares linearised again and again, until no row's linear predictor moves by more
    than `tolerance`; and whether it converged.
    """
    if mixed.design.family.is_linear:
        return mixed, True
    frame, earlier = mixed.passes.pilot.frame, mixed.state.weighting.model
    before = np.inf if earlier is None else earlier.linear(frame)
    step, swings = np.zeros(frame.n_rows), False
    for turn in range(_MOST_REWEIGHTINGS):
        state = mixed.relinearised(short=swings)
        assert state.weighting.model is not None
        linear = state.weighting.model.linear(frame)
        last, step = step, linear - before
        if np.abs(step).max() < tolerance:
            return mixed, True
        swings = swings or (turn >= _PATIENCE and step @ last < -_SWING * (last @ last))
        mixed, before = MixedModel.summed(mixed.passes, state), linear
    return mixed, bool(np.abs(step).max() < _CREEP)


def on_all_records(pilot: MixedModel, passes: Passes) -> MixedModel:
    """The pilot's model on these passes, with the variances that records share tuned again."""
    state = pilot.state
    # A linearisation about the pilot's fit would know nothing of the other records' levels.
    weighting = replace(state.weighting, model=None)
    mixed = reweighted(MixedModel.summed(passes, replace(state, weighting=weighting)), 0.03)[0]
    if not passes.design.random:
        return mixed.with_tuned_curves()
    return mixed.discounted(1.0).with_tuned_variances().discounted(state.design_effect)


def search(
    mixed: MixedModel, earlier: dict[str, WindowPosterior] | None = None, rough: bool = False
) -> Searched:
    """Each predictor's window in turn, given the others, until none moves. After an `earlier`
    search, only the shapes that it kept are tried. A `rough` search only shows where to look.
    """
    terms, windows = mixed.design.lags, dict(earlier or {})
    names, settled = list(terms), 0
    for turn in range((1 if rough else 2) * len(names)):
        name = names[turn % len(names)]
        evidence, before = mixed.evidence(name, _MOST_ROWS), mixed.state.lags[name]
        known = windows.get(name)
        priors = (
            [each.prior for each in known.shapes] if known else _every_shape(terms[name], before)
        )
        windows[name] = _supported(WindowSearch(evidence, known, rough).posterior(priors))
        chosen = windows[name].chosen
        mixed = mixed.having(**{name: evidence.moved(chosen, chosen.window)})
        settled = settled + 1 if chosen.window == before.window else 1
        if settled == len(names):
            break
    return Searched(
        mixed, windows, all(each.is_tuned for each in windows.values()) and settled == len(names)
    )


def among_joint(searched: Searched) -> tuple[Searched, dict[str, Selection]]:
    """The best of the joint candidates, each with smoothing of its own, and the table of them."""
    spec, scores, models = searched.mixed.design.spec, [], []
    for windows in spec.joint or ():
        mixed, cost = searched.mixed, 0.0
        for name, window in windows.items():
            evidence = mixed.evidence(name, _MOST_ROWS)
            mixed = mixed.having(**{name: evidence.moved(mixed.state.lags[name], window)})
        mixed = mixed.with_tuned_lags()
        for name, prior in mixed.state.lags.items():
            mesh, request = mixed.design.lags[name].mesh, spec.lags[name]
            places = map(nearest, (mesh.starts, mesh.stops), prior.window)
            cost += window_costs(mesh, request)[*places]
            cost += HYPERPRIOR.cost(prior.settings)[0]
        scores.append(round(mixed.score + cost, 6))
        models.append(mixed)
    excess, best = np.array(scores) - min(scores), int(np.argmin(scores))
    posteriors, selections = {}, {}
    for name, alone in searched.windows.items():
        mesh, tried = alone.term.mesh, np.array([each[name] for each in spec.joint or ()])
        chances = np.zeros((len(mesh.starts), len(mesh.stops)))
        places = nearest(mesh.starts, tried[:, 0]), nearest(mesh.stops, tried[:, 1])
        np.add.at(chances, places, np.exp(-excess) / np.exp(-excess).sum())
        with np.errstate(divide="ignore"):
            logs = -np.log(chances) - alone.support
        shape = ShapeScores(alone.term, models[best].state.lags[name], logs, tuned=False)
        posteriors[name] = WindowPosterior(alone.term, (shape,))
        plausible = excess <= critical_score(0.95)
        selections[name] = Selection(tried, excess, best, plausible, mesh.hull, False)
    return Searched(models[best], posteriors), selections


def with_more_modes(mixed: MixedModel) -> MixedModel:
    """For effects that change faster than the usual modes of time can follow."""
    if not any(_is_wiggly(mixed, name) for name in mixed.design.lags):
        return mixed
    needs = {term.name: window for term, window in mixed.design.needs}
    for modes in (modes for modes in _MORE_MODES if modes > mixed.design.time_modes):
        design = mixed.design.adapted(mixed.passes.source.pilot, needs, modes)
        if not mixed.design.size < design.size <= _MOST_RICH_COLUMNS:
            break
        richer = mixed.on(design).with_tuned_lags().with_tuned_curves()
        if richer.score > mixed.score - CLEAR_GAIN:
            break
        mixed = richer
    return mixed


def has_trend(mixed: MixedModel) -> bool:
    """Whether the user or the data ask for the trend that the design offers."""
    if (trend := mixed.design.trend) is None:
        return False
    none = mixed.state.settings_of(trend) - [100, 0, 0]
    without = mixed.with_state(settings=mixed.state.settings | {TREND: none})
    support = trend_support(mixed.design, mixed.regression, without.regression, mixed.rows)
    return trend.certain or support > _TREND_SUPPORT


def trend_support(design: Design, fit: Regression, without: Regression, rows: float) -> float:
    """The log Bayes factor for a trend. The noise that it meets is known only from the periods."""
    freedom = max(min(rows, len(design.census.periods) - 2), 1)
    gain = freedom / 2 * np.log1p(max(without.residual / fit.residual - 1, 0) * rows / freedom)
    return float(gain - (fit.score(0) - without.score(0)))


def units_for(mixed: MixedModel, units: Units) -> Units:
    """Runs of periods that outlast the errors' memory, twice over, are the units."""
    errors, length = mixed.state.errors, mixed.design.spec.period_length
    if not errors.persists or length is None:
        return units
    return units.remembering(2 * errors.memory / length)


def _is_wiggly(mixed: MixedModel, name: str) -> bool:
    term, prior = mixed.design.lags[name], mixed.state.lags[name]
    if term.request.nonlinear or not prior.shape.full:
        return False
    sizes = (term.surfaces(prior, mixed.lag_directions()[name])[0, -1] ** 2).sum(axis=0)
    wiggliest = np.argsort(term.modes.frequencies, kind="stable")[-2:]
    return bool(sizes[wiggliest].sum() > _WIGGLY * sizes.sum())


def _every_shape(term: LagTerm, tuned: LagPrior) -> list[LagPrior]:
    shapes = []
    for full in (False, True)[: 1 + term.has_options]:
        shapes.append(Shape(True, full))
        if len(term.mesh.knots) > 1:
            has_end = len(term.mesh.stops) == 1 or not (full and term.endless_chance)
            shapes += [Shape(False, full, True)] * (len(term.mesh.stops) > 1)
            shapes += [Shape(False, full)] * has_end
    return [replace(tuned, shape=shape) for shape in shapes]


def _supported(posterior: WindowPosterior) -> WindowPosterior:
    """With the optional components only if the data ask for them, and no hopeless shape."""
    support = posterior.shape_support
    full = np.array([each.prior.shape.full for each in posterior.shapes])
    allowed = np.ones(len(full), bool)
    if full.any() and not full.all():
        gain = np.logaddexp.reduce(support[full]) - np.logaddexp.reduce(support[~full])
        allowed = full == (gain > posterior.term.needed_support)
        support = np.where(allowed, support, -np.inf)
    # A flat shape is never given up, since it may only need finer ends.
    flat = np.array([each.prior.shape.flat for each in posterior.shapes]) & allowed
    return posterior.only(flat | (support > support.max() - HOPELESS * (2 - posterior.is_tuned)))


def _change(before: ErrorModel, after: ErrorModel, step: float) -> float:
    """The largest change in the log of a variance's share, but for those too small to matter
    beside what is new in each `step` of time.
    """

    def shares(errors: ErrorModel) -> Array:
        quick = errors.noise + errors.serial * max(-np.expm1(-2 * step / errors.memory), 0.05)
        return np.array(list(errors.variances.values())) / quick + 0.1

    memory = np.log(after.memory / before.memory) if after.serial and before.serial else 0.0
    change = np.abs(np.log(shares(after) / shares(before))).max()
    return float(max(change, abs(memory) * after.serial / (after.serial + after.noise)))
