"""The prior probability of each window."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.specification import LagRequest
from fdalag.core.terms.mesh import LagMesh, nearest

# A window's prior probability is inversely as its length plus this share of the range of lags, so
# that windows of a week, a month and a year are about equally likely.
_SHORT = 0.015


@lru_cache(maxsize=4)  # every search on a mesh asks for the same
def window_costs(mesh: LagMesh, request: LagRequest, endless_chance: float = 0.0) -> Array:
    """(starts, stops) minus the log prior probability of each window; infinite if it is none.

    With `endless_chance`, that much goes to effects that outlast a free search.
    """
    floor = _SHORT * (mesh.hull[1] - mesh.hull[0]) + mesh.whole * mesh.resolution * 1e-3
    lengths = mesh.lengths(mesh.starts[:, None], mesh.stops)
    if request.is_free:
        allowed, each = lengths > 0, mesh.lengths(mesh.grid[0], mesh.grid)
        total = (np.arange(len(each), 0, -1) * (each > 0) / (np.abs(each) + floor)).sum()
    else:
        allowed, (first, last) = np.zeros(lengths.shape, bool), np.array(request.windows).T
        allowed[nearest(mesh.starts, first), nearest(mesh.stops, last)] = True
        total = (1 / (mesh.lengths(first, last) + floor)).sum()
    chances = 1 / ((np.abs(lengths) + floor) * total)
    if endless_chance and request.is_free:
        early, each = (1 / (lags - mesh.grid[0] + floor) for lags in (mesh.starts, mesh.grid))
        endless = np.outer(early / each.sum(), (mesh.stops == mesh.grid[-1]) / mesh.represented[1])
        chances += endless_chance * (endless - chances)
    costs = np.where(allowed, -np.log(chances), np.inf)
    costs.flags.writeable = False
    return costs
