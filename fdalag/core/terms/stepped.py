"""A mesh on which an effect is a staircase, with about half the columns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.samples import Array, Window
from fdalag.core.terms.base import indicators
from fdalag.core.terms.mesh import LagMesh

# With fewer ends, the steps would be too wide to follow a smooth effect.
_FEW_CUTS = 12


@dataclass(frozen=True, eq=False)
class SteppedMesh(LagMesh):
    """Where only two hats lie between neighbouring ends, they are one step. Flat windows stay
    exact and smooth effects nearly so: enough to test for an effect, but not to draw it.
    """

    hats: LagMesh

    @classmethod
    def along(cls, mesh: LagMesh) -> SteppedMesh:
        return cls(hats=mesh, **{each.name: getattr(mesh, each.name) for each in fields(mesh)})

    @cached_property
    def nodes(self) -> Array:
        return np.bincount(self._steps, self.hats.nodes) / np.bincount(self._steps)

    @cached_property
    def basis(self) -> Basis:
        return self.hats.basis

    def merged(self, features: Array) -> Array:
        return features @ indicators(self._steps, len(self.nodes))

    def first_nodes(self, starts: Array) -> Array:
        return self._steps[self.hats.first_nodes(starts)]

    def stop_nodes(self, stops: Array) -> Array:
        return self._steps[self.hats.stop_nodes(stops) - 1] + 1

    def nodes_of(self, window: Window) -> slice:
        own = self._steps[self.hats.nodes_of(window)]
        return slice(own[0], own[-1] + 1)

    @cached_property
    def _steps(self) -> Array:
        """(hats,) the node that each is a part of."""
        hats, opens = self.hats, np.ones(len(self.hats.nodes), bool)
        cuts = np.union1d(hats.first_nodes(self.starts), hats.stop_nodes(self.stops))
        if len(cuts) > _FEW_CUTS:
            opens[cuts[:-1][np.diff(cuts) == 2] + 1] = False
        return opens.cumsum() - 1
