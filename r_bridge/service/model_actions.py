"""What the R package asks about lag models. R holds a model as the bytes of its file."""

from __future__ import annotations

import contextlib
import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fdalag
from fdalag.dataset import names
from fdalag.errors import DataError, collecting_warnings, warn
from fdalag.readers.sources import read_alike
from fdalag.readers.writing import replacing

from .data_actions import (
    Named,
    as_bytes,
    labelled,
    opened,
    restore_fpca,
    scratch_file,
    split_options,
    with_options,
)
from .effects import effect_tables, long_table, profile_tables
from .origins import is_timed, key_columns, locate, with_every_row

_RECENT: dict[bytes, fdalag.Fit] = {}
_MOST_RECENT = 4


def fit(model: Named, sources: list[Any], options: Named) -> Named:
    reading, options = split_options(options)
    if "covariates" in options:
        raise DataError("Covariates go in the formula, as in y ~ lag_search(x, 0, 90) + soil.")
    if "random" in options:  # subjects and shared times have random levels without being named
        named, keys = np.atleast_1d(options.pop("random")).tolist(), key_columns(sources, reading)
        if others := [name for name in named if name not in keys]:
            options["random"] = others
    by = [term.get("options", {}).get("by") for term in model["lags"]]
    categories = [*model["covariates"], *options.get("random", ()), options.get("groups"), *by]
    sources = _with_categories(sources, categories)
    data = fdalag.curves(*opened(sources), **reading)
    result = fdalag.fit(
        data, model["response"], _lags(model), covariates=model["covariates"], **options
    )
    parts = _parts(result)
    return {"parts": parts, "origin": locate(sources, reading, result.response, parts["fitted"])}


def load(path: str) -> Named:
    return {"parts": _parts(fdalag.load(path)), "origin": {}}


def predict(
    model: bytes, sources: list[Any], times: Any, level: Any, observed: bool, options: Named
) -> Named:
    result = _restore(model)
    settings = result.settings
    sources = _with_categories(sources, [*settings["covariates"], *settings.get("random", ())])
    reading = {**result.stored.reading, **options}
    filled = None if times is not None else _with_rows_to_predict(result, sources, reading)
    sources = filled or sources
    data = read_alike(opened(sources), reading)
    predictions = result.predict(data, times=times, level=level).compute()
    table = long_table(predictions, ["subject", "time"])
    if times is not None or not names.match(result.response, list(data.data_vars)):
        return {"table": table, "origin": locate(sources, reading)}
    origin = locate(sources, reading, result.response, table)
    reply = {"table": table, "origin": origin, "every_row": filled is not None}
    if observed and "rows" not in origin and filled is None:
        values = fdalag.to_frame(data, result.response)[result.response]
        reply["observed"] = values if len(values) == len(table) else None
    return reply


def _with_rows_to_predict(
    result: fdalag.Fit, sources: list[Any], reading: Named
) -> list[Any] | None:
    """The sources, with a response in every row of the data frame whose rows are wanted.

    That is the one with the response; or else the one with times and no lagged predictor; or else
    the only one with times. None if the rows are those that Python finds by itself.
    """

    def holding(*variables: str) -> list[int]:
        frames = {k: s for k, s in enumerate(sources) if isinstance(s, pd.DataFrame)}
        return [k for k, s in frames.items() if any(names.match(v, s.columns) for v in variables)]

    response, chosen = result.response, holding(result.response)
    if response in result.windows:  # made-up values would become history
        if any(sources[k][names.match(response, sources[k].columns)].isna().any() for k in chosen):
            warn(f"Rows without {response!r} are left out, as it is a predictor too. Use times=.")
        return None
    if not chosen:
        timed = [k for k, source in enumerate(sources) if is_timed(source, reading)]
        chosen = [k for k in timed if k not in holding(*result.windows)]
        with collecting_warnings():
            data = read_alike(opened(sources), reading)
            if names.match(response, data.data_vars):
                return None
            if not chosen:
                with contextlib.suppress(DataError):  # one value a subject needs no rows
                    result.predict(data)
                    return None
        chosen = chosen or timed
        if len(chosen) != 1:
            return None
    filled = {k: with_every_row(sources[k], response, reading) for k in chosen}
    if any(frame is None for frame in filled.values()):
        return None
    return [filled.get(k, source) for k, source in enumerate(sources)]


def profile(model: bytes, name: str, at: Any, level: float) -> Named:
    return profile_tables(_restore(model), name, at, level)


def call_method(model: bytes, method: str, options: Named) -> Any:
    """Any method of `Fit` that takes no data."""
    result = with_options(getattr(_restore(model), method), **options)
    if method == "effect":
        return effect_tables(result)
    if method == "attributable":
        return result.rename_axis("part").reset_index()
    if isinstance(result, xr.DataArray):
        return labelled(result)
    if isinstance(result, xr.Dataset):
        return long_table(result, list(map(str, result.dims)))
    if method == "window_intervals":
        ends = np.reshape(list(result.values()), (len(result), 4))
        table = pd.DataFrame(ends, columns=["start_low", "start_high", "end_low", "end_high"])
        return {"predictor": np.array(list(result), object), **table}
    return vars(result) if method == "test" else None


def fit_map(model: Named, sources: list[Any], options: Named) -> Named:
    if isinstance(options.get("mask"), np.ndarray):
        options["mask"] = np.nan_to_num(options["mask"]) != 0
    if model["covariates"]:
        options["covariates"] = model["covariates"]
    maps = fdalag.fit_map(opened(sources), model["response"], _lags(model), **options)
    table = maps.drop_dims("message_index", errors="ignore").to_dataframe().reset_index()
    meanings = maps["status"].attrs["flag_meanings"].split()
    table["status"] = pd.Categorical.from_codes(table["status"].astype(int), meanings)
    texts: Any = maps["messages"].values if "messages" in maps else []
    table["message"] = np.array([*texts, None], object)[table["message"].fillna(-1).astype(int)]
    return {"table": table, "bytes": as_bytes(maps)}


def save_plot(what: str, held: Any, path: str, options: Named) -> None:
    """One of Python's own figures, in the format that the path's suffix names."""
    if what == "fit":
        figure = with_options(_restore(held).plot, **options)
    elif what == "fpca":
        if "data" in options:
            options["data"] = opened(options["data"])
        figure = with_options(restore_fpca(held).plot, **options)
    elif what == "map":
        with scratch_file(held) as maps:
            figure = with_options(fdalag.plot_map, maps, **options)
    else:
        reading, options = split_options(options)
        figure = with_options(fdalag.plot_data, fdalag.curves(*opened(held), **reading), **options)
    suffix = Path(path).suffix[1:].lower()
    if suffix not in ("png", "pdf", "svg"):
        raise DataError(f"The figure's path must end in .png, .pdf or .svg, not {path!r}.")
    with replacing(path) as draft:
        figure.savefig(draft, format=suffix, dpi=200)


def _lags(model: Named) -> Any:
    terms = {term["name"]: term for term in model["lags"]}
    if not model["joint"]:
        return {name: _term_of(term) for name, term in terms.items()}
    if any("options" in term for term in terms.values()):
        raise DataError("With joint = TRUE a lag term takes neither nonlinear nor by.")
    counts = {len(term.get("windows", ())) for term in terms.values()}
    if counts - {1, max(counts)} or 0 in counts:
        raise DataError(
            "With joint = TRUE every term is a lag_window() with one window, or with as many as "
            "the others."
        )
    return [
        {name: term["windows"][k % len(term["windows"])] for name, term in terms.items()}
        for k in range(max(counts))
    ]


def _term_of(term: Named) -> Any:
    options = term.get("options", {})
    if "search" in term:
        return fdalag.search(*term["search"], **options)
    if options and len(term["windows"]) > 1:
        raise DataError(
            f"Candidate windows of {term['name']!r} take neither nonlinear nor by. Give one "
            "window, or search."
        )
    return fdalag.window(*term["windows"][0], **options) if options else term["windows"]


def _with_categories(sources: list[Any], categories: list[Any]) -> list[Any]:
    """In R a character covariate is a category, even if it reads "1", "2" or "NA"."""

    def convert(frame: pd.DataFrame) -> pd.DataFrame:
        texts = [name for name, kind in frame.dtypes.items() if kind.kind == "O"]
        return frame.astype({name: "category" for name in categories if name in texts})

    return [convert(each) if isinstance(each, pd.DataFrame) else each for each in sources]


def _parts(result: fdalag.Fit) -> Named:
    """Everything that R can show without Python."""
    with scratch_file() as path:
        result.save(path)
        content = path.read_bytes()
    _remember(content, result)
    plain = ("response", "method", "n_subjects", "n_rows", "cv_r2", "cv_r2_intercept", "cv_rmse")
    with collecting_warnings():  # the summary carries these
        parts = {name: getattr(result, name) for name in (*plain, "npe", "settings", "selection")}
        parts["covariates"] = result.covariates.reset_index()
        parts["terms"] = pd.DataFrame([_term(result, name) for name in result.windows])
        parts["summary"] = result.summary()
        parts["covariance"] = result.covariance.to_numpy(float)
    parts["fitted"] = None
    with contextlib.suppress(DataError):  # saved without its data
        parts["fitted"] = long_table(result.fitted, ["subject", "time"])
    return parts | {
        "cv_r2_baseline": result.cv_r2_baseline,
        "variances": result.variances.reset_index(),
        "diagnostics": _diagnostics(result),
        "n_groups": result.stored.estimate.accuracy.groups,
        "windows": {name: np.array(window) for name, window in result.windows.items()},
        "coefficients": {name: labelled(result.coef(name)) for name in result.windows},
        "percentiles": {name: each.percentiles for name, each in result.stored.sampling.items()},
        "intercept": labelled(result.intercept),
        "lag_unit": result.stored.clock.unit,
        "warnings": np.array(result.warnings, object),
        "notes": np.array(result.notes, object),
        "bytes": content,
    }


def _diagnostics(result: fdalag.Fit) -> pd.DataFrame:
    return pd.DataFrame(
        {
            field: np.array([getattr(each, field) for each in result.diagnostics], object)
            for field in ("code", "predictor", "message")
        }
    )


def _term(result: fdalag.Fit, name: str) -> Named:
    (start, end), lags = result.windows[name], result.effect_lags(name)
    total, nonlinear = np.nan, result.stored.term(name).nonlinear
    with contextlib.suppress(DataError):  # it did not converge
        total = total if nonlinear else float(result.effect(name)["total"].mean())
    shares = {"peak": lags["peak"], "lag50": lags["50%"], "lag90": lags["90%"]}
    size = {"effect": total, "nonlinear": nonlinear}
    return {"predictor": name, "start": start, "end": end, **shares, **size}


def _restore(content: bytes) -> fdalag.Fit:
    result = _RECENT.get(hashlib.sha256(content).digest())
    if result is None:
        with scratch_file(content) as path:
            result = fdalag.load(path)
        _remember(content, result)
    return result


def _remember(content: bytes, result: fdalag.Fit) -> None:
    _RECENT[hashlib.sha256(content).digest()] = result
    if len(_RECENT) > _MOST_RECENT:
        del _RECENT[next(iter(_RECENT))]


ALL = (call_method, fit, fit_map, load, predict, profile, save_plot)
