"""The results of a map's cells, gathered and laid out as CF variables."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.units import ratio
from fdalag.maps.cell import LIMITS, OF_MODEL, OF_PREDICTOR, CellFit, Status, WarningFlag

_TITLES = {
    "cv_r2": "cross-validated R-squared",
    "cv_r2_intercept": "cross-validated R-squared of the mean curve alone",
    "cv_r2_baseline": "cross-validated R-squared without the lagged predictors",
    "n_subjects": "number of periods fitted",
    "n_rows": "number of response values fitted",
    "window_start": "shortest lag in the window of {}",
    "window_end": "longest lag in the window of {}",
    "window_start_lower": "lower 95% limit of the shortest lag of {}",
    "window_start_upper": "upper 95% limit of the shortest lag of {}",
    "window_end_lower": "lower 95% limit of the longest lag of {}",
    "window_end_upper": "upper 95% limit of the longest lag of {}",
    "peak_lag": "lag of the peak effect of {}",
    "median_lag": "lag by which half the effect of {} has accrued",
    "cumulative_effect": "cumulative effect of {}, averaged over the period",
    "warnings": "warnings about the window of {}",
    "pvalue": "p-value of the test that {} has no effect",
    "qvalue": "Benjamini-Hochberg adjusted p-value of {}",
    "significant": "whether the effect of {} is significant",
}


@dataclass(frozen=True)
class Legend:
    """What the maps are of."""

    dims: tuple[str, ...]
    places: dict[str, xr.Variable]
    lag_unit: str
    response_unit: str
    predictor_units: dict[str, str]
    fdr: float | None  # None without a test


class Results:
    """Every cell's result, by its place in the flattened grid. Cells are masked until added."""

    def __init__(self, shape: tuple[int, ...], predictors: int) -> None:
        self.shape, cells = shape, int(np.prod(shape))
        self.status = np.full(cells, Status.MASKED, np.int8)
        self.values = np.full((len(OF_MODEL) + predictors * len(OF_PREDICTOR), cells), np.nan)
        self.messages = np.full(cells, "", object)
        self.notes: set[str] = set()

    def add(self, cells: Iterable[int], fits: Iterable[CellFit]) -> None:
        for cell, fit in zip(cells, fits, strict=True):
            self.status[cell], self.messages[cell] = fit.status, fit.message
            self.notes.update(fit.notes)
            if fit.values:
                self.values[:, cell] = fit.values

    def distinct_notes(self) -> list[str]:
        """Notes that differ from cell to cell only in their counts are given once."""
        kinds = defaultdict(list)
        for note in sorted(self.notes):
            kinds[re.sub(r"[\d.,]*\d", "", note)].append(note)
        return [
            note
            for alike in kinds.values()
            for note in (alike if len(alike) < 4 else [f"In one of several such cells: {alike[0]}"])
        ]

    def commonest_reason(self, statuses: Iterable[Status]) -> str:
        """A message of the commonest kind: those that differ only in their numbers are alike."""
        messages = self.messages[np.isin(self.status, list(statuses))]
        kinds = [re.sub(r"[\d.,e+-]*\d", "", message) for message in messages]
        _, first, counts = np.unique(kinds, return_index=True, return_counts=True)
        return messages[first[counts.argmax()]]


def as_dataset(results: Results, legend: Legend) -> xr.Dataset:
    mappings = {name: place for name, place in legend.places.items() if not place.dims}
    projected = {"grid_mapping": next(iter(mappings))} if mappings else {}

    def mapped(values: Array, title: str, **attrs: Any) -> xr.Variable:
        attrs = {"long_name": title, **attrs, **projected}
        return xr.Variable(legend.dims, values.reshape(results.shape), attrs)

    of_predictors = results.values[len(OF_MODEL) :].reshape(
        -1, len(OF_PREDICTOR), len(results.status)
    )
    variables = {}
    prefixes = _legal_names(legend.predictor_units)
    for (name, prefix), rows in zip(prefixes.items(), of_predictors, strict=True):
        found = dict(zip(OF_PREDICTOR, rows, strict=True))
        for quantity, (values, attrs) in _predictor_maps(name, found, legend).items():
            title = _TITLES[quantity].format(name)
            variable = mapped(values, title, **attrs, predictor=name, quantity=quantity)
            variables[f"{prefix}_{quantity}"] = variable
    for name, values in zip(OF_MODEL, results.values, strict=False):
        variables[name] = mapped(values, _TITLES[name], units="1")
    flags = _flags("flag_values", {each.name: each.value for each in Status})
    variables["status"] = mapped(results.status, "outcome of the fit", **flags)
    texts, codes = np.unique(np.append(results.messages, ""), return_inverse=True)
    title = "index into messages of the reason for failure or the warnings; -1 for none"
    variables["message"] = mapped(codes[:-1].astype(np.int32) - 1, title, units="1")
    title = "reasons for failure, and warnings"
    variables["messages"] = xr.Variable("message_index", texts[1:], {"long_name": title})
    coords = {name: place for name, place in legend.places.items() if place.dims}
    return xr.Dataset({**variables, **mappings}, coords)


def adjusted_pvalues(pvalues: Array) -> Array:
    """Benjamini and Hochberg's adjustment, over the cells that were tested."""
    from scipy.stats import false_discovery_control

    adjusted, tested = np.full(len(pvalues), np.nan), ~np.isnan(pvalues)
    if tested.any():
        adjusted[tested] = false_discovery_control(pvalues[tested])
    return adjusted


def _predictor_maps(
    name: str, found: dict[str, Array], legend: Legend
) -> dict[str, tuple[Array, dict[str, Any]]]:
    lags = ("window_start", "window_end", "peak_lag", "median_lag", *LIMITS)
    maps: dict[str, tuple[Array, dict[str, Any]]]
    maps = {each: (found[each], {"units": legend.lag_unit}) for each in lags}
    units = ratio(legend.response_unit, legend.predictor_units[name])
    maps["cumulative_effect"] = found["cumulative_effect"], {"units": units}
    masks = _flags("flag_masks", {str(each.name): each.value for each in WarningFlag})
    maps["warnings"] = np.nan_to_num(found["warnings"]).astype(np.int8), masks
    if legend.fdr is not None:
        adjusted = adjusted_pvalues(found["pvalue"])
        flags = _flags("flag_values", {"not_significant": 0, "significant": 1})
        flags["false_discovery_rate"] = legend.fdr
        maps["pvalue"] = found["pvalue"], {"units": "1"}
        maps["qvalue"] = adjusted, {"units": "1"}
        maps["significant"] = (adjusted <= legend.fdr).astype(np.int8), flags
    return maps


def _flags(kind: str, meanings: Mapping[str, int]) -> dict[str, Any]:
    numbers = np.array(list(meanings.values()), np.int8)
    return {kind: numbers, "flag_meanings": " ".join(meanings).lower()}


def _legal_names(predictors: Iterable[str]) -> dict[str, str]:
    """Distinct names that CF allows: a letter, then letters, digits and underscores."""
    legal: dict[str, str] = {}
    for number, name in enumerate(predictors, 1):
        text = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:100]
        while not text[:1].isalpha() or text in legal.values():
            text = f"x{number}_{text}".rstrip("_")
        legal[name] = text
    return legal
