"""Labelled local-linear smoothers of means, covariances and cross-covariances."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.lattice import rounding_of
from fdalag.core.samples import Array
from fdalag.core.smoothing import fpca as core
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import check_kernel, check_positive
from fdalag.dataset.layout import resolve_name
from fdalag.dataset.limits import check_size
from fdalag.dataset.panel import samples_of
from fdalag.dataset.time.calendars import calendar_of, show, to_ticks
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.time.stamps import as_stamps
from fdalag.dataset.units import product_units
from fdalag.errors import DataError
from fdalag.readers import curves


def smooth_mean(
    data: Any, name: str, *, bandwidth: Any = None, kernel: str = "gaussian", grid: Any = 51
) -> xr.DataArray:
    """The mean curve: a local-linear fit to all subjects' observations, each with weight 1.

    Parameters
    ----------
    data
        Anything that `curves` takes.
    name
        The variable, dense or sparse.
    bandwidth
        A Gaussian kernel's standard deviation or an Epanechnikov kernel's half-width, in the
        data's time unit or as text such as "10d". By default, cross-validated over subjects; it
        is then narrowed where times are dense if that clearly predicts better.
    kernel
        "gaussian" or "epanechnikov".
    grid
        The number of even times over the observed range, or the times themselves.

    Returns
    -------
    A DataArray along `time`, with the bandwidth and kernel in its `attrs`, and
    `narrowest_bandwidth` if it was narrowed.

    Examples
    --------
    >>> import fdalag
    >>> data = fdalag.simulate("liu2019", 100, seed=1)
    >>> mean = fdalag.smooth_mean(data, "y", bandwidth=0.05)
    >>> round(float(mean.sel(time=1.0)), 1), mean.attrs["bandwidth"]
    (2.0, 0.05)
    """
    check_kernel(kernel)
    (variable,) = _read(data, name)
    times, given = variable.grid(grid), read_bandwidth(variable.clock, "bandwidth", bandwidth)
    smoother = core.mean_smoother(variable.binned, given, kernel)
    mean, used = core.mean_curve(variable.name, smoother, times), smoother.bandwidth
    attrs = describe(f"mean of {variable.name}", variable.units, bandwidth=used, kernel=kernel)
    if smoother.local is not None:
        attrs["narrowest_bandwidth"] = smoother.narrowest
    return xr.DataArray(mean, time_coords(variable.clock, times), "time", "mean", attrs)


def smooth_covariance(
    data: Any,
    name: str,
    *,
    bandwidth: Any = None,
    mean_bandwidth: Any = None,
    kernel: str = "gaussian",
    grid: Any = 51,
) -> xr.DataArray:
    """The covariance surface: a local-linear fit to products of residuals from the mean curve.

    Products at one time hold the measurement noise and are left out. The arguments are those of
    `smooth_mean`; `mean_bandwidth` is that of the mean curve.

    Returns
    -------
    A DataArray `(time, time2)`, with the bandwidths and kernel in its `attrs`.

    Examples
    --------
    >>> import fdalag
    >>> data = fdalag.simulate("liu2019", 100, seed=1)
    >>> fdalag.smooth_covariance(data, "x2", bandwidth=0.05, grid=21).shape
    (21, 21)
    """
    check_kernel(kernel)
    (variable,) = _read(data, name)
    times, given = variable.grid(grid), read_bandwidth(variable.clock, "bandwidth", bandwidth)
    check_surface(len(times), len(times))
    centred = variable.centred(mean_bandwidth, kernel)
    surface, used = core.covariance(centred, times, given)
    attrs = describe(
        f"covariance of {variable.name}",
        product_units(variable.units, variable.units),
        bandwidth=used,
        mean_bandwidth=centred.bandwidth,
        kernel=kernel,
    )
    coords = time_coords(variable.clock, times, times)
    return xr.DataArray(surface, coords, ("time", "time2"), "covariance", attrs)


def smooth_cross_covariance(
    data: Any,
    first: str,
    second: str,
    *,
    bandwidth: Any = None,
    mean_bandwidth: Any = None,
    kernel: str = "gaussian",
    grid: Any = 51,
) -> xr.DataArray:
    """The covariance of `first` at `time` with `second` at `time2`, by a local-linear fit.

    Each variable may be dense or sparse. Every pair of a subject's observations is used, so the
    two variables' noise must be independent. The arguments are those of `smooth_covariance`; a
    bandwidth may also be a pair, one for each variable.

    Returns
    -------
    A DataArray `(time, time2)`, with the pairs of bandwidths and the kernel in its `attrs`.

    Examples
    --------
    >>> import fdalag
    >>> data = fdalag.simulate("rich", 100, seed=1)
    >>> surface = fdalag.smooth_cross_covariance(data, "x1", "y", bandwidth=(0.04, 0.06))
    >>> surface.dims, surface.attrs["bandwidth"]
    (('time', 'time2'), (0.04, 0.06))
    """
    check_kernel(kernel)
    a, b = _read(data, first, second)
    grids = [a.grid(grid), b.grid(grid)]
    check_surface(len(grids[0]), len(grids[1]))
    given = [read_bandwidth(a.clock, "bandwidth", own) for own in _pair("bandwidth", bandwidth)]
    of_means = _pair("mean_bandwidth", mean_bandwidth)
    centred = a.centred(of_means[0], kernel), b.centred(of_means[1], kernel)
    surface, used = core.cross_covariance(*centred, grids, given)
    attrs = describe(
        f"covariance of {a.name} at time with {b.name} at time2",
        product_units(a.units, b.units),
        bandwidth=used,
        mean_bandwidth=(centred[0].bandwidth, centred[1].bandwidth),
        kernel=kernel,
    )
    coords = time_coords(a.clock, *grids)
    return xr.DataArray(surface, coords, ("time", "time2"), "cross_covariance", attrs)


def read_bandwidth(clock: Clock, label: str, value: Any) -> float | None:
    """A bandwidth in model time, from anything that can be a lag."""
    if value is None:
        return None
    if not isinstance(value, Real) or isinstance(value, np.timedelta64):
        try:
            value = clock.lag(value)
        except DataError as error:
            raise DataError(
                str(error).replace("the lag", label).replace("The lag", label)
            ) from None
    return check_positive(label, value)


def read_grid_size(grid: Any) -> int:
    if isinstance(grid, Real) and float(grid) >= 3 and float(grid).is_integer():
        check_size(float(grid), "This grid", "Use a smaller grid.")
        return int(float(grid))
    raise DataError(f"grid must be a whole number of times, at least 3, not {grid!r}.")


def check_surface(rows: int, columns: int) -> None:
    check_size(40 * rows * columns, "Smoothing a surface on this grid", "Use a smaller grid.")


def time_coords(clock: Clock, *grids: Array) -> dict[str, Any]:
    """Coordinates `time`, and `time2` for a second grid: dates where the data had them."""
    real_dates = clock.dated and clock.period is None
    attrs = {} if real_dates or not clock.unit else {"units": clock.unit}
    names = ("time", "time2")
    return {
        name: (name, clock.stamps(grid), attrs) for name, grid in zip(names, grids, strict=False)
    }


def describe(long_name: str, units: str, **settings: Any) -> dict[str, Any]:
    return {"long_name": long_name} | ({"units": units} if units else {}) | settings


@dataclass(frozen=True)
class _Variable:
    name: str
    units: str
    clock: Clock
    binned: Binned

    def centred(self, bandwidth: Any, kernel: str) -> core.Centred:
        given = read_bandwidth(self.clock, "mean_bandwidth", bandwidth)
        return core.centre(self.name, self.binned, given, kernel)

    def grid(self, grid: Any) -> Array:
        start, end = self.binned.span
        if np.ndim(grid) == 0:
            return np.linspace(start, end, read_grid_size(grid) if end > start else 1)
        stamps = as_stamps(grid, "grid", self.clock.calendar)
        if not len(stamps) or (calendar_of(stamps) is not None) != self.clock.dated:
            kind = "dates" if self.clock.dated else "numbers"
            raise DataError(f"grid must hold one or more {kind}, like the times of {self.name!r}.")
        times = self.clock.model_time(to_ticks(stamps), calendar_of(stamps))
        slack = rounding_of(start, end)
        if (np.diff(times) <= 0).any() or times[0] < start - slack or times[-1] > end + slack:
            first, last = map(show, self.clock.stamps(np.array([start, end])))
            raise DataError(
                f"grid must increase and lie within the times of {self.name!r}, {first} to {last}."
            )
        return times


def _read(source: Any, *names: str) -> list[_Variable]:
    data = curves(source)
    found = [resolve_name(data, name) for name in names]
    clock = Clock.infer(data, None, found)
    return [
        _Variable(
            name,
            str(data[name].attrs.get("units", "")),
            clock,
            core.bin_samples(name, samples_of(data, clock, name)),
        )
        for name in found
    ]


def _pair(label: str, value: Any) -> list[Any]:
    pair = [value, value] if np.ndim(value) == 0 else list(value)
    if len(pair) != 2:
        raise DataError(f"{label} must be one value or a pair, not {value!r}.")
    return pair
