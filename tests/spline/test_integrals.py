import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdalag.core.basis import Basis
from fdalag.core.integrals import has_history, lag_integrals
from fdalag.core.samples import Dense


def by_quadrature(curves, owner, time, basis):
    lags = np.linspace(*basis.span, 20001)
    history = np.interp(time - lags, curves.times, curves.values[owner])
    return np.trapezoid(basis(lags) * history[:, None], lags, axis=0)


@given(st.integers(0, 1000), st.integers(1, 3), st.sampled_from([2, 300]))
def test_integrals_match_quadrature(seed, degree, subjects):
    rng = np.random.default_rng(seed)
    grid = np.cumsum(rng.uniform(0.2, 1, 30))
    curves = Dense(grid, rng.normal(size=(subjects, 30)))
    basis = Basis(np.cumsum(rng.uniform(0.1, 1, 5)), degree)
    times = np.tile(rng.uniform(grid[0] + basis.span[1], grid[-1], 3), subjects)
    owners = np.arange(subjects).repeat(3)
    found = lag_integrals(curves, owners, times, basis)
    for row in (0, 4, -1):
        expected = by_quadrature(curves, owners[row], times[row], basis)
        assert found[row] == pytest.approx(expected, abs=1e-6)


def test_a_long_record_keeps_its_digits():
    grid = np.arange(50_000.0)
    curves = Dense(grid, np.full((1, len(grid)), 1000.0))
    basis = Basis.even((0, 30), 14)
    found = lag_integrals(curves, np.zeros(49_970, int), grid[30:], basis)
    assert found.sum(axis=1) == pytest.approx(30_000, rel=1e-9)


def test_history_ends_at_the_record_and_at_gaps():
    values = np.ones((2, 11))
    values[1, 5] = np.nan
    curves = Dense(np.arange(11) / 10, values)
    times = np.array([0.39, 0.4, 1.1, 1.11, 0.5, 0.51, 0.99, 1.0])
    known = has_history(curves, np.arange(2).repeat(4), times, (0.1, 0.4))
    assert known.tolist() == [False, True, True, False, True, False, False, True]
