"""Data that come with the package: real examples and simulations."""

from __future__ import annotations

import numbers
from importlib import resources

import numpy as np
import xarray as xr

from fdalag.core import simulation
from fdalag.dataset import layout, names
from fdalag.dataset.curve import Curve
from fdalag.dataset.limits import check_size
from fdalag.errors import DataError

EXAMPLES = ("flights", "fulda", "scbi_girth", "scbi_phenology", "schwingbach", "storm1996")


def example(name: str) -> xr.Dataset:
    """A shipped data set, as its NetCDF file holds it.

    The attributes give each one's source and licence.

    - "scbi_phenology": the timing of spring growth in 52 stems, and daily temperature
    - "scbi_girth": the growth of 79 banded trees through ten seasons, and the same temperature
    - "fulda": daily weather and river flow
    - "flights": late departures from an airport by the hour, and its weather
    - "schwingbach": hourly weather and soil moisture
    - "storm1996": a six-hourly grid

    >>> import fdalag
    >>> fdalag.example("fulda").sizes["time"]
    3653
    """
    if name not in EXAMPLES:
        raise DataError(f"No example {name!r}. {names.suggestion(name, EXAMPLES)}")
    with resources.as_file(resources.files("fdalag.data") / name / f"{name}.nc") as path:
        return xr.load_dataset(path, engine="netcdf4").drop_encoding()


def simulate(design: str, n: int, seed: int | None = 0) -> xr.Dataset:
    """Curves `x1` (dense), `x2` and `y` (sparse) of `n` subjects, with the truth.

    Times run from 0 to 1, and both windows from 0.1 to 0.4. `design` is one of:

    - "liu2019": the paper's predictors, of rank 2 and rank 1
    - "rich": independent Matérn 5/2 predictors with length 0.08
    - "correlated": "rich", with a level and autocorrelated errors for each subject
    - "null": "correlated", without effects

    The truth is in the attributes `true_window_x1` and `true_window_x2`, and in the variables
    `true_coef_x1` and `true_coef_x2` (lag, time), `true_intercept` (time), and the noise-free
    `true_x1`, `true_x2` and `true_y`.

    >>> import fdalag
    >>> data = fdalag.simulate("rich", 50, seed=1)
    >>> data["x1"].shape, data.attrs["true_window_x1"].tolist()
    ((50, 100), [0.1, 0.4])
    """
    if not isinstance(n, numbers.Real) or not n >= 1 or n % 1:
        raise DataError(f"n must be a whole number of subjects, at least 1; got {n!r}.")
    if seed is not None and (not isinstance(seed, numbers.Real) or not seed >= 0 or seed % 1):
        raise DataError(f"seed must be a whole number, at least 0; got {seed!r}.")
    times = simulation.TIMES
    check_size(6 * n * len(times), "The simulation", "Simulate fewer subjects at a time.")
    drawn = simulation.simulate_design(design, int(n), None if seed is None else int(seed))
    curves = {"x1": Curve(times, drawn.x1.values, attrs={"long_name": "x1"})}
    for name, rows in (("x2", drawn.x2), ("y", drawn.y)):
        curves[name] = Curve(rows.times, rows.values, rows.counts, {"long_name": name})
    for name, values in drawn.truth.items():
        curves[f"true_{name}"] = Curve(times, values, attrs={"long_name": f"noise-free {name}"})
    intercept = simulation.true_intercept(times)
    curves["true_intercept"] = Curve(times, intercept, attrs={"long_name": "true intercept"})
    data = layout.build(np.arange(int(n)), curves, {}, {"design": design})
    lags = np.linspace(*simulation.TRUE_WINDOW, 61)
    data.coords["lag"] = ("lag", lags, {"long_name": "lag"})
    for name, surface in simulation.TRUE_SURFACES.items():
        heights = surface(lags[:, None], times) * (design != "null")
        data[f"true_coef_{name}"] = (("lag", "time"), heights, {"long_name": f"effect of {name}"})
        data.attrs[f"true_window_{name}"] = np.array(simulation.TRUE_WINDOW)
    return data
