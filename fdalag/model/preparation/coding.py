"""How data become a model frame. It is settled by a fit, and applies to all later data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.specification import Specification
from fdalag.dataset.adjust import Adjustment
from fdalag.dataset.columns import Column, row_values
from fdalag.dataset.panel import Panel, Totals, to_panel
from fdalag.dataset.time.alignment import Alignment
from fdalag.dataset.time.calendars import DAY
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError
from fdalag.model.preparation.covariates import Levels, covariate_matrix, level_codes


@dataclass(frozen=True)
class Coding:
    clock: Clock
    alignment: Alignment = field(default_factory=Alignment)
    adjustment: Adjustment | None = None
    totals: Totals | None = None  # where a running total starts afresh; None for other responses
    covariates: dict[str, Levels | None] = field(default_factory=dict)  # None for a number
    factors: dict[str, Levels] = field(default_factory=dict)  # of random= and by=
    records: Array = field(default_factory=lambda: np.empty(0, str))  # the label of each code
    fitted: Array = field(default_factory=lambda: np.empty(0, bool))  # whether a record had rows

    def read(
        self,
        data: xr.Dataset,
        response: str | None,
        history: Mapping[str, float],
        columns: Iterable[str],
        times: object = None,
    ) -> tuple[Panel, dict[str, Column]]:
        """The rows with their predictors, and the value of each of `columns` in them."""
        if self.adjustment is not None:
            data = self.adjustment.apply(data)
        panel = to_panel(data, self.clock, response, history, times, self.alignment, self.totals)
        return panel, {name: row_values(data, self.clock, panel, name) for name in columns}

    def frame(
        self,
        spec: Specification,
        panel: Panel,
        columns: Mapping[str, Column],
        records: Array,
        groups: Array,
    ) -> Frame:
        """Every row of the panel. `records` and `groups` are (subjects,) codes."""

        def numbers(name: str | None) -> Array | None:
            column = None if name is None else columns.get(name)
            if isinstance(column, pd.Categorical):
                raise DataError(f"{name!r} holds text, but must hold numbers.")
            return column

        return Frame(
            panel.response,
            panel.curves,
            records,
            groups,
            panel.periods,
            panel.starts / DAY,
            covariate_matrix(self.covariates, columns, len(panel.ticks), panel.place),
            {name: level_codes(levels, columns[name]) for name, levels in self.factors.items()},
            numbers(spec.weights),
            numbers(spec.offset),
            numbers(spec.trials),
            panel.widths,
        )

    def record_codes(self, labels: Array) -> Array:
        """The code of each label: -1 for a record that had no rows in the fit."""
        known = np.flatnonzero(self.fitted)
        if not len(known):
            return np.full(len(labels), -1)
        places = pd.Index(self.records[known].astype(str)).get_indexer(labels.astype(str))
        return np.append(known, -1)[places]
