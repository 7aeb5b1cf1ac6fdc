"""Variance components and effects against lme4 and mgcv, each making its own estimates.

Each tolerance is a little over the largest gap in twelve seeds, and the comment gives its cause.
"""

import io
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from r import mixed_designs

import fdalag

pytestmark = pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning")
STUDIES = [f"{design}-{seed}" for design in ("trees", "crossed", "counts") for seed in (0, 1)]
NAMES = {"record": "subject", "period": "year", "dispersion": "residual"}


@pytest.fixture(scope="module")
def estimates(with_packages, tmp_path_factory):
    with_packages("lme4", "mgcv")
    folder, ours = tmp_path_factory.mktemp("mixed"), {}
    for study in STUDIES:
        design, seed = study.split("-")
        tables, options, rows = getattr(mixed_designs, design)(int(seed))
        rows.to_csv(folder / f"{study}.csv", index=False)
        fit = fdalag.fit(tables, "y", **options)
        effect, age = fit.effect("x"), fit.covariates.loc["age"]
        ours[study] = fit.variances["variance"].rename(NAMES).to_dict() | {
            "total": effect["total"].item(),
            "total_error": (effect["total_upper"] - effect["total_lower"]).item() / 3.92,
            "age": age["estimate"],
            "age_error": age["std_error"],
        }
    command = ["Rscript", Path(__file__).with_name("mixed_peers.R"), *folder.iterdir()]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    theirs = pd.read_csv(io.StringIO(printed), index_col=[0, 1, 2])["value"].sort_index()
    return ours, theirs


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
        "year": 0.3,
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
