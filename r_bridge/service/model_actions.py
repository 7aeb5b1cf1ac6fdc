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
from fdalag.errors import DataError, collecting_warnings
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
from .origins import locate

_RECENT: dict[bytes, fdalag.Fit] = {}
_MOST_RECENT = 4


def fit(model: Named, sources: list[Any], options: Named) -> Named:
    reading, options = split_options(options)
    if "covariates" in options:
        raise DataError("Covariates go in the formula, as in y ~ lag_search(x, 0, 90) + soil.")
    sources = _with_categories(sources, model["covariates"])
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
    sources = _with_categories(sources, result.settings["covariates"])
    reading = {**result._record.reading, **options}
    data = read_alike(opened(sources), reading)
    predictions = result.predict(data, times=times, level=level).compute()
    table = _table(predictions, ["subject", "time"])
    if times is not None or not names.match(result.response, list(data.data_vars)):
        return {"table": table, "origin": locate(sources, reading)}
    origin = locate(sources, reading, result.response, table)
    reply = {"table": table, "origin": origin}
    if observed and "rows" not in origin:
        values = fdalag.to_frame(data, result.response)[result.response]
        reply["observed"] = values if len(values) == len(table) else None
    return reply


def call_method(model: bytes, method: str, options: Named) -> Any:
    """Any method of `Fit` that takes no data."""
    result = with_options(getattr(_restore(model), method), **options)
    if isinstance(result, xr.DataArray):
        return labelled(result)
    if isinstance(result, xr.Dataset):
        return _table(result, list(map(str, result.dims)))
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
        return {
            name: fdalag.search(*term["search"]) if "search" in term else term["windows"]
            for name, term in terms.items()
        }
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


def _with_categories(sources: list[Any], covariates: list[str]) -> list[Any]:
    """In R a character covariate is a category, even if it reads "1", "2"."""

    def convert(frame: pd.DataFrame) -> pd.DataFrame:
        texts = [name for name, kind in frame.dtypes.items() if kind.kind == "O"]
        return frame.astype({name: "category" for name in covariates if name in texts})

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
    parts["fitted"] = None
    with contextlib.suppress(DataError):  # saved without its data
        parts["fitted"] = _table(result.fitted, ["subject", "time"])
    return parts | {
        "n_groups": result._record.estimate.accuracy.groups,
        "windows": {name: np.array(window) for name, window in result.windows.items()},
        "coefficients": {name: labelled(result.coef(name)) for name in result.windows},
        "intercept": labelled(result.intercept),
        "lag_unit": result._record.clock.unit,
        "warnings": np.array(result.warnings, object),
        "notes": np.array(result.notes, object),
        "bytes": content,
    }


def _term(result: fdalag.Fit, name: str) -> Named:
    (start, end), lags = result.windows[name], result.effect_lags(name)
    total = result.coef(name).integrate("lag")
    with contextlib.suppress(DataError):  # exact, but refused with too few subjects for a band
        total = result.cumulative(name)["effect"]
    shares = {"peak": lags["peak"], "lag50": lags["50%"], "lag90": lags["90%"]}
    return {"predictor": name, "start": start, "end": end, **shares, "effect": float(total.mean())}


def _table(dataset: xr.Dataset, keys: list[str]) -> pd.DataFrame:
    names = [*keys, *map(str, dataset.data_vars)]
    sizes = dict(dataset[names[-1]].sizes)
    return pd.DataFrame({n: dataset[n].variable.set_dims(sizes).values.ravel() for n in names})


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


ALL = (call_method, fit, fit_map, load, predict, save_plot)
