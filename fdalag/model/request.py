"""What a fit takes from the data, whether all at once or block by block."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.adjust import Adjustment
from fdalag.dataset.panel import Panel, to_panel
from fdalag.dataset.time.clock import Clock
from fdalag.model.roster import Roster, Survey, draw_up


@dataclass(frozen=True)
class Request:
    clock: Clock
    response: str
    history: dict[str, float]  # each predictor's longest lag
    covariates: dict[str, list[str]]  # with the order of the levels, where the data state one
    groups: str | None
    folds: int
    seed: int
    adjustment: Adjustment | None = None

    @property
    def values(self) -> list[str]:
        """The per-subject variables."""
        return [*self.covariates, *([] if self.groups is None else [self.groups])]

    @property
    def variables(self) -> list[str]:
        return [self.response, *self.history, *self.values]

    def panel(self, data: xr.Dataset) -> Panel:
        if self.adjustment is not None:
            data = self.adjustment.apply(data)
        return _without_empty(to_panel(data, self.clock, self.response, self.history, self.values))

    def roster(self, survey: Survey) -> Roster:
        return draw_up(survey, self.covariates, self.groups, self.folds, self.seed)


def growth(clock: Clock, history: dict[str, float]) -> float:
    """How many times each value of a predictor appears, once periods carry their history."""
    return 1 + max(history.values()) / clock.period_length if clock.period_length else 1


def _without_empty(panel: Panel) -> Panel:
    """Subjects with no value of anything, such as a grid's sea cells, must not sway the fit: some
    ways of reading keep them, and others do not.
    """
    empty: Array = np.flatnonzero(panel.response.counts == 0)
    for samples in panel.predictors.values():
        empty = empty[samples.take(empty).as_sparse().counts == 0]
    if not len(empty):
        return panel
    kept = np.delete(np.arange(len(panel.labels)), empty)
    return replace(
        panel,
        labels=panel.labels[kept],
        sources=panel.sources[kept],
        response=replace(panel.response, counts=panel.response.counts[kept]),
        predictors={name: samples.take(kept) for name, samples in panel.predictors.items()},
        values={name: values[kept] for name, values in panel.values.items()},
    )
