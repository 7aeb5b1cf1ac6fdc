"""Columns that are kept as features and modes give the fit that written ones give."""

import numpy as np
import pandas as pd
import pytest
from designs import quietly
from numpy.testing import assert_allclose

import fdalag
from fdalag.core.spline.factored import FactoredColumns

SEARCH = {"x1": fdalag.search(0, 0.5, step=0.05)}


def tables(n):
    """With a subject whose response is missing, and one with a single value."""
    data = fdalag.simulate("correlated", n)
    y, x1, x2 = (fdalag.to_frame(data, name) for name in ("y", "x1", "x2"))
    first, second = y["subject"].unique()[:2]
    y = y[(y["subject"] != first) & ~((y["subject"] == second) & y.duplicated("subject", "last"))]
    return y, x1, x2


def fitted(n, lags=SEARCH, change=lambda y, rng: y, **options):
    y, *others = tables(n)
    subjects = y["subject"].unique()
    kinds = pd.DataFrame({"subject": subjects, "kind": np.resize(list("abc"), len(subjects))})
    data = fdalag.curves(change(y, np.random.default_rng(0)).merge(kinds), *others)
    return fdalag.fit(data, "y", lags, **options)


STUDIES = {
    "two predictors": lambda: fitted(40, SEARCH | {"x2": (0.1, 0.4)}),
    "many rows a time, in several blocks": lambda: fitted(800),
    "uneven times": lambda: fitted(
        40, change=lambda y, rng: y.assign(time=y["time"] - rng.uniform(0, 0.004, len(y)))
    ),
    "groups": lambda: fitted(60, {"x1": fdalag.window(0.1, 0.4, by="kind")}),
    "a random category and a covariate": lambda: fitted(
        60,
        change=lambda y, rng: y.assign(z=rng.normal(size=len(y))),
        random=["kind"],
        covariates=["z"],
    ),
    "counts": lambda: fitted(
        60, change=lambda y, rng: y.assign(y=rng.poisson(np.exp(2 + 2 * y["y"]))), family="poisson"
    ),
}


def figures(work):
    with quietly():
        fit = work()
        total = fit.cumulative("x1")
    numbers = [fit.cv_r2, fit.cv_r2_baseline, *fit.windows["x1"], *fit.selection["score"][:5]]
    return np.concatenate([numbers, total["effect"].values.ravel(), total["lower"].values.ravel()])


@pytest.mark.parametrize("study", STUDIES)
def test_factored_columns_equal_written_ones(study, monkeypatch):
    verdicts, suit = [], FactoredColumns.suit

    def noted(*arguments):
        verdicts.append(suit(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(FactoredColumns, "suit", noted)
    factored = figures(STUDIES[study])
    assert any(verdicts)
    monkeypatch.setattr(FactoredColumns, "suit", lambda *_: False)
    assert_allclose(factored, figures(STUDIES[study]), rtol=1e-6, atol=1e-8)
