"""Trying ends more finely where a window's ends may lie."""

from __future__ import annotations

import numpy as np

from fdalag.core.spline.windows.posterior import WindowPosterior
from fdalag.core.terms.mesh import LagMesh, nearest


def refined(posterior: WindowPosterior, ends_a_side: int, cells: int, growth: float) -> LagMesh:
    """A mesh over the lags that are not ruled out, with its ends densest near the chosen ones.
    The next search will have at least `growth` times the evidence.
    """
    mesh, sides = posterior.term.mesh, []
    for ends, reach, chosen in zip(
        (mesh.starts, mesh.stops), posterior.reach(growth), posterior.chosen.window, strict=True
    ):
        places, (first, last) = nearest(mesh.grid, ends), np.flatnonzero(reach)[[0, -1]]
        width = places[last] - places[first] + 1
        low = places[first - 1] if first else max(places[0] - width, 0)
        high = places[last + 1] if last + 1 < len(ends) else places[-1] + width
        high = min(high, len(mesh.grid) - 1)
        if high - low < ends_a_side:
            sides.append(mesh.grid[low : high + 1])
            continue
        away = np.geomspace(1, (high - low) / (ends_a_side / 2), ends_a_side // 4)
        away = np.maximum(np.rint(away), np.arange(1, len(away) + 1))
        near = nearest(mesh.grid, chosen) + np.concatenate([[0], away, -away])
        even = np.rint(np.linspace(low, high, ends_a_side // 2) + 1e-6)
        sides.append(mesh.grid[np.unique(np.append(even, near).clip(low, high)).astype(int)])
    starts, stops = sides
    return mesh.trying(starts[starts <= stops[-1]], stops[stops >= starts[0]], cells)


def is_fine_enough(posterior: WindowPosterior) -> bool:
    """Whether every end was tried, and a mesh on the lags in reach would add little to the knots:
    these are a third of the range or more, or most whole lags among them are knots already.
    """
    mesh = posterior.term.mesh
    if not mesh.tries_all:
        return False
    starts, stops = posterior.reach()
    first, last = (max(int(each.argmax()) - 1, 0) for each in (starts, stops[::-1]))
    start, stop = float(mesh.starts[first]), float(mesh.stops[-1 - last])
    knots = len(mesh.knots[mesh.knots_of((start, stop))])
    most_are_knots = mesh.whole and 2 * knots > mesh.lengths(start, stop) / mesh.resolution
    return bool(most_are_knots or 3 * (stop - start) >= mesh.knots[-1] - mesh.knots[0])


def is_resolved(posterior: WindowPosterior) -> bool:
    """Whether the ends next to the chosen ones were tried, or else are as good as those."""
    mesh = posterior.term.mesh
    if mesh.tries_all or not posterior.term.request.is_free:
        return True
    sides = zip(
        (mesh.starts, mesh.stops), posterior.marginals, posterior.chosen.window, strict=True
    )
    for ends, chances, chosen in sides:
        at, tried = int(nearest(mesh.grid, chosen)), set(nearest(mesh.grid, ends).tolist())
        beside = {max(at - 1, 0), min(at + 1, len(mesh.grid) - 1)}
        if not beside <= tried and chances[nearest(ends, chosen)] > 0.25:
            return False
    return True
