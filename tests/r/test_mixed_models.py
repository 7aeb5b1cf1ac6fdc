"""Variance components and effects against lme4 and mgcv, each making its own estimates.

Each tolerance covers the gaps of twelve seeds, and its comment gives their cause.
"""

import pytest
from r.mixed_designs import DESIGNS, side_by_side

pytestmark = pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning")
STUDIES = [f"{design}-{seed}" for design in DESIGNS for seed in (0, 1)]


@pytest.fixture(scope="module")
def estimates(with_packages, tmp_path_factory):
    with_packages("lme4", "mgcv")
    return side_by_side(STUDIES, tmp_path_factory.mktemp("mixed"))


@pytest.fixture(params=[(s, peer) for s in STUDIES for peer in ("lme4", "mgcv")], ids="-".join)
def both(request, estimates):
    ours, theirs = estimates
    return request.param[0], ours[request.param[0]], theirs[request.param]


def test_variance_components(both):
    study, ours, theirs = both
    tolerances = {
        # Weak priors, and optimisers that stop early, move a variance by a tenth of its own error.
        **dict.fromkeys(("subject", "plot", "observer"), 0.06),
        # Thirty years also estimate the lag's shape, which the peers are told, and runs of years.
        "year": 0.1,
        # For counts, glmer fixes it at 1, and mgcv's comes from the deviance: ours is Pearson's.
        "residual": 0.12 if study.startswith("counts") else 0.04,
    }
    components = theirs.index.intersection(list(tolerances))
    assert len(components) == 3
    for name in components:
        assert ours[name] == pytest.approx(theirs[name], rel=tolerances[name]), name


def test_effects(both):
    _, ours, theirs = both
    # The prior shrinks a lag effect a little, and the peers are told that it is flat.
    assert ours["total"] == pytest.approx(theirs["total"], abs=0.55 * theirs["total_error"])
    # A covariate has no penalty, and differs only as the lag's shape and the weights do.
    assert ours["age"] == pytest.approx(theirs["age"], abs=0.35 * theirs["age_error"])


def test_standard_errors(both):
    study, ours, theirs = both
    # Ours are cluster-robust, and so noisy where 30 years are the clusters.
    noise = 0.45 if study.startswith("trees") else 0.33
    assert ours["total_error"] == pytest.approx(theirs["total_error"], rel=noise)
    # A covariate's is the larger of the robust one and the model's, which is the peers'.
    assert 0.97 < ours["age_error"] / theirs["age_error"] < 1.25
