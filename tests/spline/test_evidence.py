"""Lag features and the scores of windows, against the formulas written out."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime, minimize

from fdalag.core.frame import Frame, Predictor
from fdalag.core.lag_features import known_history, lag_features
from fdalag.core.recovery.choice import fit_recovery
from fdalag.core.samples import Dense, Sparse
from fdalag.core.specification import LagRequest
from fdalag.core.spline.windows import scoring
from fdalag.core.spline.windows.evidence import LagEvidence
from fdalag.core.spline.windows.posterior import OUT_OF_REACH, ShapeScores
from fdalag.core.spline.windows.prior import window_costs
from fdalag.core.spline.windows.smoothing import Smoothing, SmoothingTrial
from fdalag.core.spline.windows.sums import WindowSums, running_sums
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, LagPrior, Shape
from fdalag.core.terms.mesh import LagMesh, with_every_end
from fdalag.core.terms.modes import open_modes
from fdalag.core.terms.nonlinear import NonlinearLagTerm, value_modes
from fdalag.core.terms.stepped import SteppedMesh

DAYS = np.arange(80.0)
X = np.random.default_rng(0).normal(size=(15, 80))


def frame_of(integration):
    times = np.tile([50.0, 60, 70, 79], 15)
    y = X[:, 40:46].sum(axis=1).repeat(4) + np.random.default_rng(1).normal(size=60)
    frame = Frame.of(Sparse(np.full(15, 4), times, y), {"x": Dense(DAYS, X)})
    step = 1.0 if integration == "whole" else None
    predictor = replace(frame.predictors["x"], integration=integration, step=step)
    return replace(frame, predictors={"x": predictor}, factors={"g": frame.owners % 2})


def term_of(integration, nonlinear=False, by=None):
    request = LagRequest(0, 40, nonlinear=nonlinear, by=by)
    mesh = LagMesh.of(request, 1.0, integration == "whole", 8)
    kind = NonlinearLagTerm if nonlinear else LagTerm
    modes = value_modes(X.ravel()) if nonlinear else open_modes((50, 79), 3)
    recovery = fit_recovery("x", Dense(DAYS, X))
    return kind("x", request, recovery, mesh, modes, 0.0, 1.0, 2 * bool(by))


def evidence_of(term, frame):
    columns = np.column_stack([term.columns(frame), frame.response.values])
    return LagEvidence(term, columns.T @ columns, 60, 60, None), columns


@given(st.sampled_from(["whole", "held", "linear"]), st.data())
def test_a_run_of_hats_sums_the_window_and_nothing_else(integration, data):
    frame, mesh = frame_of(integration), term_of(integration).mesh
    first = data.draw(st.sampled_from(mesh.starts[:-1].tolist()))
    last = data.draw(st.sampled_from(mesh.stops[mesh.lengths(first, mesh.stops) > 0].tolist()))
    features = lag_features(frame.predictors["x"], Dense(DAYS, X), frame.owners, mesh.basis)
    nodes = mesh.nodes_of((first, last))
    found = features[:, nodes] @ (2 + mesh.nodes[nodes])  # the weight 2 + lag
    lags, width = np.arange(first, last + 1), 1.0
    if integration != "whole":
        lags, width = np.arange(first + 0.001, last, 0.002), 0.002
    for row in 0, 31, 59:
        past = frame.times[row] - lags
        values = np.interp(past if integration == "linear" else past.round(), DAYS, X[row // 4])
        assert found[row] == pytest.approx(width * values @ (2 + lags), abs=1e-3)


@given(st.sampled_from(["whole", "held", "linear"]), st.data())
def test_steps_sum_each_window_as_hats_do_with_fewer_columns(integration, data):
    frame, term = frame_of(integration), term_of(integration)
    hats = LagMesh.of(term.request, 1.0, integration == "whole", 16)
    first = data.draw(st.sampled_from(hats.starts[:-1].tolist()))
    last = data.draw(st.sampled_from(hats.stops[hats.lengths(first, hats.stops) > 0].tolist()))
    steps, sums = SteppedMesh.along(hats), []
    for mesh in hats, steps:
        nodes = slice(mesh.first_nodes(first), mesh.stop_nodes(last))
        assert nodes == mesh.nodes_of((first, last))
        sums.append(replace(term, mesh=mesh).columns(frame)[:, nodes].sum(axis=1))
    assert_allclose(*sums, atol=1e-12)
    assert len(steps.nodes) < 0.7 * len(hats.nodes)


@pytest.mark.parametrize(
    ("integration", "times", "known"),
    [
        ("whole", [3, 4, 9, 10, 14, 15], [0, 1, 1, 0, 0, 1]),
        ("held", [3.4, 3.5, 9.5, 9.6, 14.4, 14.5], [0, 1, 1, 0, 0, 1]),
    ],
)
def test_history_is_known_only_between_the_start_and_a_gap(integration, times, known):
    curves, owners = Dense(DAYS, np.where(DAYS == 10, np.nan, X[:1])), np.zeros(6, int)
    predictor = Predictor(curves, owners[:1], np.array(times, float), integration, 1.0)
    assert known_history(predictor, curves, owners, (0, 4)).tolist() == known


@pytest.mark.parametrize("integration", ["whole", "linear"])
@pytest.mark.parametrize("shape", [Shape(True, True), Shape(False, False), Shape(False, True)])
def test_every_way_of_scoring_a_window_gives_its_marginal_likelihood(integration, shape):
    term = term_of(integration)
    (evidence, columns), mesh = evidence_of(term, frame_of(integration)), term.mesh
    prior = LagPrior(mesh.hull, shape, HYPERPRIOR.usual)
    blocks, signal = term.root(prior).blocks, evidence.signal(prior.settings)
    window = mesh.starts[3], mesh.stops[-3]
    nodes, y = mesh.nodes_of(window), columns[:, -1]
    rooted = term.root(evidence.moved(prior, window)).narrow(columns[:, :-1].T)
    assert (rooted**2).sum() == pytest.approx(signal)
    covariance = np.eye(60) + rooted.T @ rooted
    direct = 30 * np.log(y @ np.linalg.solve(covariance, y) / (y @ y))
    direct += np.linalg.slogdet(covariance)[1] / 2
    assert evidence.window_score(blocks, nodes, signal) == pytest.approx(direct)
    first, stop = np.array([nodes.start]), np.array([nodes.stop])
    sums = WindowSums(evidence.products, blocks, first, stop)
    explained, volume = sums.fitted(sums.of(evidence.with_response[:, :, None]), signal)
    assert (evidence.misfit(explained) + volume).item() == pytest.approx(direct)
    many = sums.of(evidence.with_response[:, :, None] * np.arange(99))
    assert_allclose(sums.fitted(many, signal)[0], explained * np.arange(99) ** 2)


def test_one_slope_is_scored_by_its_marginal_likelihood_averaged_over_its_size():
    term = term_of("whole")
    (evidence, columns), mesh = evidence_of(term, frame_of("whole")), term.mesh
    table = evidence.slope_scores(mesh.first_nodes(mesh.starts), mesh.stop_nodes(mesh.stops))
    signals, y = np.geomspace(5 / np.exp(0.375), 1e12, 2000), columns[:, -1]
    chances = stats.norm.pdf(np.log(signals / 60), -1.5, 2.5)
    for start, stop in (0, 3), (3, -3), (-4, -1):
        x = columns[:, mesh.nodes_of((mesh.starts[start], mesh.stops[stop]))].sum(axis=1)
        r2 = (x @ y) ** 2 / (x @ x) / (y @ y)
        factors = (1 - r2 * signals / (1 + signals)) ** -30 / np.sqrt(1 + signals)
        expected = -np.log(np.average(factors, weights=chances))
        assert table[start, stop] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("nonlinear", "by"), [(False, None), (False, "g"), (True, "g")])
def test_tuning_follows_the_true_gradient(nonlinear, by):
    term = term_of("whole", nonlinear, by)
    start = HYPERPRIOR.usual + np.linspace(0.3, 1, len(HYPERPRIOR.usual))
    prior = LagPrior((term.mesh.starts[2], 40), Shape(False, True), start)
    smoothing = Smoothing(evidence_of(term, frame_of("whole"))[0], prior)
    numeric = approx_fprime(start, lambda each: SmoothingTrial(smoothing, each).score, 1e-5)
    assert_allclose(SmoothingTrial(smoothing, start).derivatives()[0], numeric, atol=2e-3)


@pytest.mark.parametrize("shape", [Shape(True, True), Shape(False, False), Shape(False, True)])
def test_tuning_finds_what_a_thorough_optimiser_finds(shape):
    term = term_of("whole")
    evidence = evidence_of(term, frame_of("whole"))[0]
    prior = LagPrior((term.mesh.starts[2], 40), shape, HYPERPRIOR.usual)
    smoothing, bounds = Smoothing(evidence, prior), HYPERPRIOR.bounds.copy()
    bounds[0, 0] = np.log(5 / 60)
    best = minimize(lambda x: SmoothingTrial(smoothing, x).score, prior.settings, bounds=bounds)
    assert evidence.tuned(prior).score == pytest.approx(best.fun, abs=0.1)


@pytest.mark.parametrize("guided", [False, True])
def test_spreading_from_the_best_window_finds_all_that_are_in_reach(guided, monkeypatch):
    term, frame = term_of("whole"), frame_of("whole")
    y = 3 * lag_features(frame.predictors["x"], Dense(DAYS, X), frame.owners, term.mesh.basis)
    y = y[:, term.mesh.nodes_of((term.mesh.starts[5], term.mesh.stops[8]))].sum(axis=1)
    response = replace(frame.response, values=y + frame.response.values)
    evidence = evidence_of(term, replace(frame, response=response))[0]
    prior = evidence.tuned(LagPrior(term.mesh.hull, Shape(False, True), HYPERPRIOR.usual)).prior
    monkeypatch.setattr(scoring, "_USUAL_SPREAD", np.inf)
    every = scoring.Scoring(evidence, prior, None).everywhere
    monkeypatch.setattr(scoring, "_MOST_TABLE_VALUES", 0)
    monkeypatch.setattr(scoring, "_VALUES_A_WINDOW", 0)
    some = scoring.Scoring(evidence, prior, (lambda: 1.3 * every) if guided else None).everywhere
    near = every < every.min() + OUT_OF_REACH / 2
    assert_allclose(some[near], every[near], atol=1e-5)
    assert (some[~near] >= every.min() + OUT_OF_REACH / 2 - 1e-5).all()
    assert not np.allclose(some[np.isfinite(every)], every[np.isfinite(every)])


@given(st.integers(0, 99))
def test_windows_are_sampled_by_their_share_of_the_posterior(seed):
    term, rng = term_of("whole"), np.random.default_rng(seed)
    scores = window_costs(term.mesh, term.request) + 2 * rng.normal(size=len(term.mesh.stops))
    shape = ShapeScores(term, LagPrior((0, 40), Shape(True, False), HYPERPRIOR.usual), scores)
    mass, shares = np.exp(-scores) * np.outer(*term.mesh.represented), np.sort(rng.random(9))
    places = np.searchsorted(mass.cumsum() / mass.sum(), shares)
    assert_allclose(shape.quantiles(shares).T, np.unravel_index(places, mass.shape))
    assert shape.support == pytest.approx(np.log(mass.sum()) - 0.4)


@given(st.integers(1, 70))
def test_running_sums_are_cumulative_sums(count):
    assert_allclose(running_sums(X.T[:count])[1:], X.T[:count].cumsum(axis=0), atol=1e-12)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("integration", ["whole", "linear"])
def test_an_effect_predicts_what_its_columns_fit(integration, nonlinear):
    term, frame = term_of(integration, nonlinear, "g"), frame_of(integration)
    prior = LagPrior(
        (term.mesh.starts[2], term.mesh.stops[-2]), Shape(False, True), HYPERPRIOR.usual
    )
    root = term.root(prior)
    directions = np.random.default_rng(2).normal(size=root.size)
    fitted = directions @ root.narrow(term.columns(frame).T)
    assert_allclose(term.effect(prior, directions).predict(frame), fitted, atol=1e-9)


def test_the_windows_prior_probabilities_add_up_to_one():
    term = term_of("whole")
    assert np.exp(
        -window_costs(with_every_end(term.mesh, None), term.request)
    ).sum() == pytest.approx(1)
