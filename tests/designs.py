"""Small data sets with a known truth, for tests of whole fits."""

import contextlib
import warnings

import numpy as np
import xarray as xr

import fdalag

TRUE = {"x1": (0.1, 0.4), "x2": (0.1, 0.4)}
FREE = dict.fromkeys(TRUE, fdalag.search(0, 0.5, step=0.025))


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fdalag.FdalagWarning)
        yield


def window_sums(x, first, last):
    """The sum of daily values at lags first..last; NaN without history."""
    weights = np.r_[np.zeros(first), np.ones(last - first + 1)]
    sums = np.array([np.convolve(row, weights)[: len(row)] for row in x])
    sums[:, :last] = np.nan
    return sums


def daily(n=40, seed=0, noise=0.5, days=60, window=(3, 9)):
    """y(t) = 2 + the sum of white-noise x over the window, from day 20; z is idle."""
    rng = np.random.default_rng(seed)
    x, z, errors = rng.normal(size=(3, n, days))
    y = 2 + window_sums(x, *window) + noise * errors
    y[:, :20] = np.nan
    dims = ("subject", "time")
    coords = {"subject": np.arange(n), "time": np.arange(days, dtype=float)}
    return xr.Dataset({"x": (dims, x), "z": (dims, z), "y": (dims, y)}, coords)
