"""The fast algebra against the textbook formulas, written with full matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from fdalag.core.mesh import LagChoice, Mesh, build_mesh
from fdalag.core.samples import Sparse
from fdalag.core.spline import prior as priors
from fdalag.core.spline.evidence import Evidence
from fdalag.core.spline.layout import Layout, hats
from fdalag.core.spline.modes import cyclic_modes, open_modes
from fdalag.core.spline.moments import Features, cluster_scores, cross_products
from fdalag.core.spline.search import Found, WindowSearch
from fdalag.core.spline.whitening import ErrorModel, Whitener, estimate_errors

seeds = st.integers(0, 10_000)


def random_rows(rng, counts):
    counts = np.array(counts)
    times = np.concatenate([np.sort(rng.integers(0, 200, count)) / 200 for count in counts])
    return Sparse(counts, times, rng.normal(size=len(times)))


def covariance(errors, rows):
    blocks = [
        errors.level + errors.wander * np.exp(-abs(t[:, None] - t) / errors.memory) + np.eye(len(t))
        for t in np.split(rows.times, rows.starts[1:])
    ]
    return block_diag(*blocks)


def random_features(rng, counts, lagged=8):
    rows = random_rows(rng, counts)
    n = len(rows.times)
    modes = open_modes((0, 1), 3)(rows.times)
    return Features(rows, rng.normal(size=(n, 2)), modes, rng.normal(size=(n, lagged)))


def all_columns(features):
    paired = np.einsum("rf,rk->rfk", features.lagged, features.modes)
    return np.hstack([features.plain, paired.reshape(len(paired), -1)])


@given(seeds, st.sampled_from([[3, 0, 1, 7, 7], [120, 2, 0], [1, 1]]), st.floats(0, 50))
def test_cross_products_and_scores_use_the_inverse_covariance(seed, counts, wander):
    rng = np.random.default_rng(seed)
    features, errors = random_features(rng, counts), ErrorModel(wander / 3, wander, 0.2)
    rows, folds = features.rows, np.arange(len(counts)) % 2
    full = covariance(errors, rows)
    columns = np.column_stack([all_columns(features), rows.values])
    weighed = np.linalg.solve(full, columns)
    grams = cross_products(features, errors, folds, 2)
    scores = cluster_scores(features, errors, rows.values, folds, 2)
    for fold in range(2):
        own = folds[rows.owners] == fold
        expected = columns[own].T @ weighed[own]
        assert grams[fold] == pytest.approx(expected, abs=1e-9)
        assert scores[fold] == pytest.approx(expected[-1, :-1], abs=1e-9)
    assert Whitener(errors, rows).log_determinant == pytest.approx(np.linalg.slogdet(full)[1])


def test_the_error_model_is_recovered():
    rng, truth = np.random.default_rng(0), ErrorModel(2.0, 4.0, 0.1)
    times = np.linspace(0, 1, 25)
    factor = np.linalg.cholesky(covariance(truth, Sparse(np.array([25]), times, times)))
    values = rng.normal(size=(200, 25)) @ factor.T
    found = estimate_errors(Sparse(np.full(200, 25), np.tile(times, 200), values.ravel()))
    assert found.level / found.wander == pytest.approx(0.5, rel=0.4)
    assert found.wander == pytest.approx(4, rel=0.4)
    assert found.memory == pytest.approx(0.1, rel=0.3)


@given(seeds)
def test_merged_features_serve_their_windows(seed):
    rng = np.random.default_rng(seed)
    features, layout = random_features(rng, [9, 9], lagged=18), Layout(2, 3, {"u": 6, "v": 3})
    spans = {"u": [tuple(sorted(rng.choice(7, 2, replace=False))) for _ in range(2)], "v": [(0, 3)]}
    merging = layout.merging(spans)
    merged = merging.widen(cross_products(features.mixed(merging.mixing), ErrorModel())[0])
    whole = cross_products(features, ErrorModel())[0]
    for span in spans["u"]:
        chosen = {"u": span, "v": (0, 3)}
        assert layout.narrow_both(merged, chosen) == pytest.approx(
            layout.narrow_both(whole, chosen)
        )


def evidence_of(rng, cells, effect):
    features = random_features(rng, [150], lagged=2 * cells)
    columns = all_columns(features)[:, 2:]
    y = features.rows.values + features.lagged @ effect.repeat(2)
    both = np.column_stack([columns, y])
    prior = priors.SurfacePrior.on(np.linspace(0, 1, cells + 1), open_modes((0, 1), 3))
    return Evidence(both.T @ both, len(y), prior), columns, y


@given(seeds)
def test_the_score_is_the_marginal_likelihood_ratio(seed):
    rng = np.random.default_rng(seed)
    evidence, columns, y = evidence_of(rng, 6, rng.normal(size=6))
    span = tuple(sorted(rng.choice(7, 2, replace=False)))
    settings = priors.changed(priors.USUAL, size=-4, fade=rng.uniform(0, 3), stretch=2)
    z = hats(columns.T, span, 3).T
    marginal = np.eye(150) + z @ np.linalg.solve(evidence.prior.precision(settings, span), z.T)
    misfit = 150 * np.log(y @ np.linalg.solve(marginal, y) / (y @ y))
    expected = (misfit + np.linalg.slogdet(marginal)[1]) / 2
    assert evidence.score(span, settings) == pytest.approx(expected, abs=1e-6)


def test_tuning_reaches_what_a_derivative_free_search_does():
    from scipy.optimize import minimize

    evidence, *_ = evidence_of(np.random.default_rng(1), 8, np.exp(-np.arange(8) / 1.5))

    def cost(settings):
        return evidence.score((0, 8), settings) + priors.surprise(settings)[0]

    slow = minimize(cost, priors.USUAL, method="Powell", bounds=priors.BOUNDS)
    assert cost(evidence.tune((0, 8), priors.USUAL)) < slow.fun + 0.1


@pytest.mark.parametrize("size", [0.05, 0.15, 1.0])
def test_the_search_finds_every_window_that_trying_all_would(size):
    effect = size * ((np.arange(12) >= 3) & (np.arange(12) < 8))
    evidence, *_ = evidence_of(np.random.default_rng(2), 12, effect)
    mesh = Mesh.lattice(np.linspace(0, 1, 13), list(range(13)))
    search = WindowSearch(evidence, mesh)
    best = search.best(Found(mesh.whole, priors.USUAL, 0))
    everything = WindowSearch(evidence, Mesh(mesh.nodes, mesh.spans)).explore(best)
    lowest = min(found.score for found in everything)
    assert len(everything) == 78
    plausible = {found.span for found in everything if found.score < lowest + 4}
    assert plausible <= {found.span for found in search.explore(best)}


def test_cyclic_modes_join_up_except_the_last():
    first, last = cyclic_modes((0, 365), 6)(np.array([0.0, 365.0]))
    assert first[:-1] == pytest.approx(last[:-1], abs=1e-12)
    assert last[-1] - first[-1] == pytest.approx(np.sqrt(12))


def test_the_default_mesh_has_whole_days_and_is_finer_near_zero():
    nodes = build_mesh(LagChoice(0, 720), resolution=1.0, cells=20).nodes
    assert (nodes == np.round(nodes)).all()
    assert nodes[[0, 1, -2, -1]].tolist() == [0, 1, 684, 720]


def test_a_step_gives_exactly_its_multiples():
    mesh = build_mesh(LagChoice(0, 0.5, 0.1), resolution=0.01, cells=20)
    assert mesh.nodes[list(mesh.ends)].tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    assert mesh.cells >= 20
