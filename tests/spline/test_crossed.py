"""Categories with very many levels: the sparse columns give the fit that dense ones give."""

import growth
import numpy as np
import pytest
from designs import quietly
from numpy.testing import assert_allclose

from fdalag.core.spline.design import Design

STUDIES = {
    "own weather": lambda: growth.study("gaussian", 20, 6, 30, observer=450),
    "counts under one climate": lambda: growth.study("poisson", 30, 6, 60, True, observer=450),
    "one long record": lambda: growth.study("gaussian", 1, 8, 2, observer=450),
    "beside a nest": lambda: growth.study("gaussian", 500, 6, 365, True, plot=410, observer=450),
}


def figures(work):
    with quietly():
        fit = work()
        estimate = fit.stored.estimate
        return np.concatenate(
            [
                [fit.cv_r2, *fit.windows["x"], *estimate.variances.values()],
                [fit.test("x", draws=19).statistic],
                fit.stored.data.predicted.ravel(),
                fit.effect("x").to_array().values.ravel(),
            ]
        )


@pytest.mark.parametrize("study", STUDIES)
def test_sparse_columns_give_the_fit_of_dense_ones(study, monkeypatch):
    work, seen = STUDIES[study](), []
    crossed = Design.crossed.func
    monkeypatch.setattr(Design, "crossed", property(lambda d: seen.append(crossed(d)) or seen[-1]))
    sparse = figures(work)
    assert [term.name for term in seen[-1]] == ["observer"]
    monkeypatch.setattr(Design, "crossed", ())
    assert_allclose(sparse, figures(work), rtol=1e-6, atol=1e-8)
