"""The quicker ways to multiply and to whiten, against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdalag.core.spline.algebra import tall_cross, tall_product
from fdalag.core.spline.errors.symmetric_root import root_shrinkage


@given(st.integers(0, 3000), st.integers(0, 90), st.integers(1, 45))
def test_products_in_runs_of_rows_equal_whole_ones(rows, width, other):
    rng = np.random.default_rng(rows)
    tall, beside, weights = map(rng.standard_normal, ((rows, width), (rows, other), (width, other)))
    assert_allclose(tall_cross(tall, beside), tall.T @ beside, atol=1e-10)
    assert_allclose(tall_product(tall, weights), tall @ weights, atol=1e-10)


@pytest.mark.parametrize("levels", [20, 450])
@pytest.mark.parametrize("variance", [0, 1e-5, 0.3, 30, 1e5])
def test_the_root_applied_twice_inverts_the_covariance(levels, variance):
    rng = np.random.default_rng(0)
    design = variance**0.5 * np.eye(levels)[rng.integers(levels, size=(2, 700))].sum(axis=0)
    columns = white = rng.standard_normal((700, 3))
    for _ in range(2):
        white = white - design @ root_shrinkage(design.T @ design, design.T @ white)
    assert_allclose(white, np.linalg.solve(np.eye(700) + design @ design.T, columns), atol=1e-8)
