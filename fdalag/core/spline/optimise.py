"""Minimising a smooth function of a few parameters, repeatably."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fdalag.core.samples import Array

_LATTICE = 32


def minimise(
    objective: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array, tolerance: float
) -> Array:
    """The minimum inside `bounds`, to where the slope is below `tolerance`.

    It is rounded to a lattice: rounding noise in the data, as from summing them in another order,
    moves the optimiser's path a little but then leaves the answer exactly as it was.
    """
    from scipy.optimize import fmin_l_bfgs_b

    best = fmin_l_bfgs_b(objective, start, bounds=bounds, pgtol=tolerance, factr=1e3, maxfun=60)[0]
    return np.round(best * _LATTICE) / _LATTICE
