"""`fit_map`: a separate lag model for every cell of a grid."""

from __future__ import annotations

import contextlib
import inspect
import json
import numbers
import os
import time
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdalag.arguments import variable_names, whole_number
from fdalag.core.liu.options import LiuOptions
from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.categories import LEVELS
from fdalag.dataset.layout import NOTES, has_variable, read_curve
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.transforms import underlying
from fdalag.dataset.units import ratio
from fdalag.errors import DataError, FdalagError, warn
from fdalag.maps.cell import CellFit, CellModel, Status
from fdalag.maps.journal import Journal
from fdalag.maps.run import MapRun
from fdalag.maps.variables import Legend, Results, as_dataset
from fdalag.model.fitting import fit
from fdalag.model.lags import category_names, predictor_names, read_lags
from fdalag.parallel.cluster import connected
from fdalag.parallel.pools import OnCluster, count_cores, local_pool
from fdalag.parallel.resources import progress_bar
from fdalag.readers.options import Options
from fdalag.readers.spatial.grids import Grid
from fdalag.readers.spatial.stations import Stations, open_cells
from fdalag.readers.writing import writable, write_netcdf

# Starting processes takes a second or two, so less work than this is done without them.
_SECONDS_WORTH_PROCESSES = 5
_NOT_FOR_MAPS = ("groups", "sites", "site_method", "chunks")
_VARIABLES = ("anomalies", "detrend", "covariates", "random", "weights", "offset", "trials")
_FAILURES = Status.UNSUITABLE_DATA, Status.FAILED


def fit_map(
    grid: Any,
    response: str,
    lags: Any,
    *,
    period: str | None = None,
    mask: Any = None,
    draws: int = 0,
    fdr: float = 0.05,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """Fit every cell of a grid by itself, with its periods as subjects, and map the results.

    For each predictor `p` the maps are `p_window_start`, `p_window_end`, their 95% limits
    `p_window_start_lower` and so on, `p_peak_lag`, `p_median_lag`, `p_cumulative_effect` and the
    flags `p_warnings`; with `draws`, also `p_pvalue`, `p_qvalue` and `p_significant`. For the model
    they are `cv_r2`, `cv_r2_intercept`, `cv_r2_baseline`, `n_subjects`, `n_rows`, the flag
    `status`, and `message`, which points into the texts of `messages` (-1 for none).

    The median lag holds half of the effect, and the cumulative effect is the response to a lasting
    rise of one unit. The bits of `p_warnings` are 1 adds nothing, 2 edge of the search, 4 not
    identifiable and 8 barely identifiable. Limits are NaN with under 5 independent periods, or
    with "liu2019". `p_qvalue` is the Benjamini-Hochberg adjustment over the tested cells.

    Parameters
    ----------
    grid
        A path, a pattern, a Dataset or a DataArray, or a list of them. A source without cells,
        such as a table of a climate index, is shared by all cells. Without a grid, each station
        or other subject is a cell.
    response, lags, period
        As for `fit`. The period is needed.
    mask
        The cells to fit: the name of a variable, or an array, that is true or non-zero there.
        Cells without data are skipped in any case.
    draws, fdr
        With `draws`, each predictor is tested in each cell as `Fit.test` does, and is significant
        where the false-discovery rate over the map is held to `fdr`.
    out
        A NetCDF file to write. Until it is, finished cells are kept in the folder `<out>.parts`,
        and the same call resumes from them.
    scheduler
        A `dask.distributed` client or a scheduler's address. By default the active client is used
        if there is one, and else local processes.
    workers
        The number of local processes; by default, one a core.
    progress
        Whether to show a progress bar. By default, long work in a terminal does.
    **options
        Those of `fit`, such as `family` and `anomalies`, and those of `curves`, such as
        `select` and `reference_day`.

    Examples
    --------
    >>> import fdalag
    >>> storm = fdalag.example("storm1996").isel(lat=slice(20, 22), lon=slice(20, 22))
    >>> maps = fdalag.fit_map(storm, "t_anom", {"v_anom": (0, "24h")}, period="day")
    >>> maps["v_anom_peak_lag"].dims, maps["v_anom_peak_lag"].units
    (('lat', 'lon'), 'days')
    """
    if not isinstance(response, str):
        raise DataError(f"response must be the name of a variable, not {response!r:.60}.")
    if period is None:
        raise DataError(
            "A cell's periods are the subjects of its model, so a map needs period=: 'year', "
            "'quarter', 'month', 'week' or 'day'."
        )
    if not (isinstance(fdr, numbers.Real) and 0 < float(fdr) < 1):
        raise DataError(f"fdr must lie between 0 and 1, such as 0.05, not {fdr!r}.")
    if workers is not None and scheduler is not None:
        raise DataError("workers= counts local processes. Leave it out, or leave out scheduler=.")
    workers = None if workers is None else whole_number(workers, "workers", 1)
    reading, fitting = _sort_options(options)
    model = CellModel(
        response, lags, {"period": period, **fitting}, whole_number(draws, "draws", 0)
    )
    with contextlib.ExitStack() as stack:
        cells = open_cells(grid, _variables(model), Options.of(**reading), stack)
        wanted = _wanted_cells(mask, cells)
        settings, legend = _describe(model, cells, float(fdr))
        target = None if out is None else _target(out, cells)
        client = stack.enter_context(connected(scheduler)) if workers is None else None
        journal = None if target is None else Journal(target, settings)
        if journal is not None:
            stack.callback(journal.tidy)
        results = Results(cells.shape, len(legend.predictor_units))
        advance = stack.enter_context(progress_bar("Fitting cells", progress))
        run = MapRun(cells, wanted, results, journal, advance)
        _fit_cells(run, model, client, workers)
        notes = dict.fromkeys([*cells.report_masking(), *results.distinct_notes()])

    maps = as_dataset(results, legend)
    maps.attrs = {
        "title": f"lag maps of {response}",
        "Conventions": "CF-1.11",
        "history": f"fdalag: fit_map of {response}",
        "response": response,
        "predictors": "\n".join(legend.predictor_units),
        "settings": json.dumps({**settings, "fdr": legend.fdr, "reading": reading}, default=str),
        NOTES: "\n".join(notes),
    }
    _check_outcome(results, journal)
    if target is not None and journal is not None:
        write_netcdf(maps, target)
        if not (results.status == Status.FAILED).any():
            journal.remove()
    _warn_of_outcome(results, maps, model.draws, journal)
    return maps


def _fit_cells(run: MapRun, model: CellModel, client: Any, workers: int | None) -> None:
    """The first cell is fitted here, so that a mistake shows before any worker is troubled."""
    with contextlib.closing(run.batches()) as batches:
        first = next(batches, None)
        if first is None:
            return
        started = time.perf_counter()
        found = model(first.cells)
        seconds = time.perf_counter() - started
        _check_model(model, first.cells, found)
        run.keep(first, [found])
        if client is not None:
            run.fit(model, OnCluster(client), batches)
            return
        if workers is None:
            quick = bool(found.values) and seconds * run.remaining < _SECONDS_WORTH_PROCESSES
            workers = 1 if quick else count_cores()
        with local_pool(max(1, min(workers, run.remaining))) as pool:
            run.fit(model, pool, batches)


def _check_model(model: CellModel, cell: xr.Dataset, found: CellFit) -> None:
    """If a cell fails, and so does one of complete random curves, no cell's data are to blame."""
    if model.is_answered_by(found):
        return
    rng, noisy = np.random.default_rng(0), cell.copy()
    counted = []
    if model.options.get("family", "gaussian") != "gaussian":
        counted = [underlying(cell, n) for n in (model.response, model.options.get("trials")) if n]
    for name in map(str, cell.data_vars):
        if not read_curve(cell, name).shared and LEVELS not in cell[name].attrs:
            values = rng.uniform(1, 2, cell[name].shape)  # which any transform takes
            if name in counted:
                values = np.floor(2 * values) - 2 if name == counted[0] else np.ceil(values)
            noisy[name] = cell[name].copy(data=values)
    rehearsal = model(noisy)
    if not model.is_answered_by(rehearsal):
        kind = FdalagError if rehearsal.status == Status.FAILED else DataError
        reason = rehearsal.message.splitlines()[-1] if rehearsal.values else rehearsal.message
        raise kind(f"In every cell: {reason}")


def _sort_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for reading, and those for fitting. One that is None or empty is not given."""
    given = {k: v for k, v in options.items() if v is not None and not _is_empty(v)}
    reading = [option.name for option in fields(Options)]
    fitting = [*inspect.signature(fit).parameters, *(each.name for each in fields(LiuOptions))]
    for name in given:
        if name in _NOT_FOR_MAPS:
            raise DataError(f"{name}= does not apply to a map, which fits each cell by itself.")
        if name not in (*reading, *fitting):
            known = [n for n in (*reading, *fitting[3:]) if n not in (*_NOT_FOR_MAPS, "options")]
            raise DataError(f"fit_map has no option {name!r}. {names.suggestion(name, known)}")
    return (
        {name: value for name, value in given.items() if name in reading},
        {name: value for name, value in given.items() if name not in reading},
    )


def _is_empty(value: Any) -> bool:
    return isinstance(value, tuple | list | dict) and not value


def _variables(model: CellModel) -> list[str]:
    others = [n for each in _VARIABLES for n in variable_names(model.options.get(each), each)]
    every = [model.response, *predictor_names(model.lags), *category_names(model.lags), *others]
    return [name for name in every if name != "subject"]


def _wanted_cells(mask: Any, grid: Grid | Stations) -> Array:
    if mask is None:
        return np.ones(grid.shape, bool)
    if isinstance(mask, xr.DataArray):
        mask = _on_grid(mask, grid)
    values = grid.field(mask) if isinstance(mask, str) else np.ma.filled(mask, 0)
    if values.shape != grid.shape or values.dtype.kind not in "fiub":
        raise DataError(
            f"mask must be the name of a variable, or true and false in the grid's shape "
            f"{dict(zip(grid.dims, grid.shape, strict=True))}; it has shape {values.shape}."
        )
    if not (wanted := np.nan_to_num(values) != 0).any():
        raise DataError("The mask leaves no cell to fit. It must be true where cells are wanted.")
    return wanted


def _on_grid(mask: xr.DataArray, grid: Grid | Stations) -> Array:
    try:
        labels = {
            d: grid.places[d].values for d in grid.dims if d in grid.places and d in mask.coords
        }
        mask = mask.sel(labels, method="nearest", tolerance=1e-4)
        mask = mask.squeeze([dim for dim in mask.dims if dim not in grid.dims])
        return mask.variable.set_dims(dict(zip(grid.dims, grid.shape, strict=True))).values
    except (KeyError, ValueError):
        raise DataError(
            f"The mask is not on the grid: it needs the dimensions {grid.dims} and their values."
        ) from None


def _describe(model: CellModel, grid: Grid | Stations, fdr: float) -> tuple[dict[str, Any], Legend]:
    """Everything but the data that decides a cell's result, and what labels the maps."""
    sample, predictors = grid.blank(), predictor_names(model.lags)
    stored = [underlying(sample, name) for name in (model.response, *predictors)]
    clock = Clock.infer(sample, stored[0], stored[1:], model.options["period"])
    choices, joint = read_lags(model.lags, clock)
    lags = joint or {name: asdict(choice) for name, choice in choices.items()}
    settings = {"response": model.response, "lags": lags, "draws": model.draws}
    settings.update(sorted(model.options.items()))
    units = {
        name: str(sample[own].attrs.get("units", "1")) if has_variable(sample, name) else "1"
        for name, own in zip((model.response, *predictors), stored, strict=True)
    }
    legend = Legend(
        grid.dims,
        grid.places,
        clock.unit,
        _effect_units(units[model.response], model.options, clock.unit),
        {name: units[name] for name in predictors},
        fdr if model.draws else None,
    )
    return json.loads(json.dumps(settings, default=_plain)), legend


def _effect_units(response: str, options: dict[str, Any], time: str) -> str:
    """Those of the linear predictor."""
    if options.get("family", "gaussian") != "gaussian":
        return "1"
    return ratio(response, time) if options.get("accumulates") else response


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)


def _target(out: Any, grid: Grid | Stations) -> Path:
    if not isinstance(out, str | os.PathLike):
        raise DataError(f"out must be the path of a NetCDF file to write, not {out!r:.60}.")
    target = writable(out)
    if target in [path.resolve() for path in grid.paths]:
        raise DataError(f"{out} is one of the files to be read. Write the maps elsewhere.")
    return target


def _check_outcome(results: Results, journal: Journal | None) -> None:
    if (results.status <= Status.FITTED_WITH_WARNINGS).any():
        return
    if journal is not None:
        journal.remove()
    if (results.status == Status.MASKED).all():
        raise DataError("No cell has values of the response and of every predictor.")
    raise DataError(f"No cell could be fitted. {results.commonest_reason(_FAILURES)}")


def _warn_of_outcome(
    results: Results, maps: xr.Dataset, draws: int, journal: Journal | None
) -> None:
    if failed := np.isin(results.status, _FAILURES).sum():
        kept = journal is not None and journal.folder.exists()
        warn(
            f"{failed:,} of {(results.status != Status.MASKED).sum():,} cells could not be fitted; "
            f"see `status` and `messages`.{' The same call tries the failed ones again.' * kept} "
            f"The commonest reason: {results.commonest_reason(_FAILURES)}"
        )
    for pvalues in maps.filter_by_attrs(quantity="pvalue").values():
        significant = maps[str(pvalues.name).removesuffix("pvalue") + "significant"]
        smallest = int((pvalues <= 1 / (draws + 1)).sum())
        # Chance alone gives one cell in draws + 1 the smallest p-value.
        if not significant.any() and smallest > 2 + 2 * int(pvalues.count()) / (draws + 1):
            warn(
                f"No cell is significant for {pvalues.predictor!r}, but {smallest:,} have the "
                f"smallest p-value that {draws} draws can give. More draws may find an effect."
            )
