"""Functional principal components of dense or sparse curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.core.smoothing.fpca import Fpca, fit_fpca
from fdalag.core.smoothing.kernels import check_kernel
from fdalag.core.smoothing.pace import check_truncation
from fdalag.dataset.layout import resolve_name
from fdalag.dataset.panel import subject_curves
from fdalag.dataset.time.calendars import show
from fdalag.dataset.time.clock import Clock, same_units
from fdalag.dataset.units import product_units
from fdalag.errors import DataError, warn
from fdalag.fpca.smoothers import (
    check_surface,
    describe,
    read_bandwidth,
    read_grid_size,
    time_coords,
)
from fdalag.readers import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fpca(
    data: Any,
    name: str,
    *,
    fve: float = 0.99,
    n_components: int | str | None = None,
    mean_bandwidth: Any = None,
    covariance_bandwidth: Any = None,
    kernel: str = "gaussian",
    grid: int = 51,
    period: str | None = None,
) -> FPCA:
    """Functional principal components, with scores by conditional expectation (PACE).

    The model is X_i(t) = mean(t) + sum_k score_ik eigenfunction_k(t), observed with white noise
    (Yao, Mueller and Wang 2005). The numerical conventions are those of the R package fdapace.

    Parameters
    ----------
    data
        Anything that `curves` takes.
    name
        The variable, dense or sparse.
    fve
        Keep the fewest components that explain this share of the variance.
    n_components
        Instead keep this many, or with "cv" as many as cross-validation over curves supports.
    mean_bandwidth, covariance_bandwidth
        A Gaussian kernel's standard deviation or an Epanechnikov kernel's half-width, in the
        data's time unit or as text such as "10d". By default, cross-validated over subjects, and
        the mean's is narrowed where times are dense, as in `smooth_mean`.
    kernel
        "gaussian" or "epanechnikov".
    grid
        The number of even times, over the observed range, at which curves are estimated.
    period
        Cut dated records into subjects, such as "year", as in `fit`.

    Examples
    --------
    >>> import fdalag
    >>> data = fdalag.simulate("liu2019", 100, seed=1)
    >>> components = fdalag.fpca(data, "x1", fve=0.95)
    >>> components.n_components, components.scores.shape
    (2, (100, 2))
    """
    check_kernel(kernel)
    count, size = check_truncation(fve, n_components), read_grid_size(grid)
    check_surface(size, size)
    data = curves(data)
    name = resolve_name(data, name)
    clock = Clock.infer(data, name, (), period)
    labels, samples = subject_curves(data, clock, name)
    fitted = fit_fpca(
        name,
        samples,
        fve=fve,
        n_components=count,
        mean_bandwidth=read_bandwidth(clock, "mean_bandwidth", mean_bandwidth),
        covariance_bandwidth=read_bandwidth(clock, "covariance_bandwidth", covariance_bandwidth),
        kernel=kernel,
        size=size,
    )
    return FPCA(name, str(data[name].attrs.get("units", "")), clock, labels, fitted)


class FPCA:
    """The result of `fpca`.

    Attributes
    ----------
    mean : DataArray (time,)
    covariance : DataArray (time, time2)
        The smoothed surface, without the noise.
    eigenvalues : DataArray (component,)
        Each component's variance.
    explained : DataArray (component,)
        The share of all variance that each component and those before it hold.
    eigenfunctions : DataArray (component, time)
        Each has a squared integral of 1, and is positive where it is furthest from zero.
    scores : DataArray (subject, component)
        Zero for a subject without observations.

    Notes
    -----
    `name`, `n_components`, `noise_variance`, `mean_bandwidth`, `covariance_bandwidth` and `kernel`
    hold what was estimated or used.
    """

    def __init__(self, name: str, units: str, clock: Clock, labels: Array, fitted: Fpca) -> None:
        self._units, self._clock, self._fitted = units, clock, fitted
        components, count = fitted.components, fitted.components.n_components
        self.name, self.n_components, self.kernel = name, count, fitted.mean.kernel
        self.noise_variance = components.noise_variance
        self.mean_bandwidth = fitted.mean.bandwidth
        self.covariance_bandwidth = fitted.covariance_bandwidth

        values, time = components.eigenvalues, clock.unit
        shares = np.cumsum(values) / values.sum()
        self.mean = self._label("mean", components.mean, ("time",), units)
        squared = product_units(units, units)
        self.covariance = self._label("covariance", fitted.covariance, ("time", "time2"), squared)
        self.eigenvalues = self._label(
            "eigenvalues", values[:count], ("component",), product_units(units, units, time)
        )
        self.explained = self._label("explained", shares[:count], ("component",), "1")
        self.explained.attrs["long_name"] = f"cumulative share of the variance of {name}"
        self.eigenfunctions = self._label(
            "eigenfunctions",
            components.eigenfunctions[:, :count].T,
            ("component", "time"),
            time and f"({time})^-0.5",
        )
        self.scores = self._label_scores(labels, fitted.scores)

    def predict(self, data: Any) -> xr.DataArray:
        """The recovered curves `(subject, time)` of any subjects, each from its own observations.

        A subject without observations gets the mean curve.

        Examples
        --------
        >>> import fdalag
        >>> components = fdalag.fpca(fdalag.simulate("liu2019", 100, seed=1), "x2")
        >>> components.predict(fdalag.simulate("liu2019", 3, seed=2)).shape
        (3, 51)
        """
        labels, scores = self._score(data)
        recovered = self._fitted.components.expand(scores)
        labelled = self._label("recovered curves", recovered, ("subject", "time"), self._units)
        return labelled.assign_coords(subject=labels).rename(self.name)

    def predict_scores(self, data: Any) -> xr.DataArray:
        """The scores `(subject, component)` of any subjects, each from its own observations.

        Examples
        --------
        >>> import fdalag
        >>> components = fdalag.fpca(fdalag.simulate("liu2019", 100, seed=1), "x2", n_components=1)
        >>> components.predict_scores(fdalag.simulate("liu2019", 3, seed=2)).shape
        (3, 1)
        """
        return self._label_scores(*self._score(data))

    def plot(
        self,
        kind: str = "overview",
        *,
        ax: Axes | None = None,
        component: int | None = None,
        data: Any = None,
        subjects: Any = None,
    ) -> Figure:
        """Draw the result, and give the matplotlib figure. A single panel can go on `ax`.

        `kind` is "overview", "mean", "covariance", "scree", "eigenfunctions" or "scores"; "modes",
        how a `component` moves the mean; or "curves", which with `data` shows the observations of
        some `subjects` beside their recovered curves.

        Examples
        --------
        >>> import fdalag
        >>> components = fdalag.fpca(fdalag.simulate("liu2019", 50, seed=1), "x1", n_components=2)
        >>> len(components.plot("modes").axes)
        2
        """
        from fdalag.display.plots.fpca_plots import Decomposition, plot_fpca

        shown = Decomposition(self, self._clock, self._fitted.components)
        return plot_fpca(shown, kind, ax, component, data, subjects)

    def to_dataset(self) -> xr.Dataset:
        """All the results in one Dataset, which `to_netcdf` can write.

        Examples
        --------
        >>> import fdalag
        >>> components = fdalag.fpca(fdalag.simulate("liu2019", 50, seed=1), "x1")
        >>> list(components.to_dataset())[:3]
        ['mean', 'covariance', 'eigenvalues']
        """
        names = ("mean", "covariance", "eigenvalues", "explained", "eigenfunctions", "scores")
        dataset = xr.Dataset({name: getattr(self, name) for name in names})
        dataset["noise_variance"] = self._label(
            "noise variance", self.noise_variance, (), product_units(self._units, self._units)
        )
        return dataset.assign_attrs(
            variable=self.name,
            kernel=self.kernel,
            mean_bandwidth=self.mean_bandwidth,
            covariance_bandwidth=self.covariance_bandwidth,
        )

    def __repr__(self) -> str:
        shares = np.diff(self.explained.values, prepend=0)
        listed = ", ".join(f"{share:.1%}" for share in shares[:8]) + ", ..." * (len(shares) > 8)
        unit, mean = f" {self._clock.unit}".rstrip(), self._fitted.mean
        narrowed = "" if mean.local is None else f" (down to {mean.narrowest:.2g} at dense times)"
        return (
            f"FPCA of {self.name!r}: {self.scores.sizes['subject']} subjects\n"
            f"  components      {self.n_components}, explaining {shares.sum():.1%} ({listed})\n"
            f"  noise variance  {self.noise_variance:.4g}\n"
            f"  bandwidths      mean {self.mean_bandwidth:.4g}{unit}{narrowed}, "
            f"covariance {self.covariance_bandwidth:.4g}{unit} ({self.kernel})"
        )

    def _score(self, source: Any) -> tuple[Array, Array]:
        data = curves(source)
        name = resolve_name(data, self.name)
        units = str(data[name].attrs.get("units", ""))
        if not same_units(units, self._units):
            warn(f"{name!r} is in {units}, but the components were fitted in {self._units}.")
        labels, samples = subject_curves(data, self._clock, name)
        points, components = samples.as_sparse(), self._fitted.components
        inside = components.covers(points.times)
        if not inside.all():
            ends = self._clock.stamps(components.lattice.times[[0, -1]])
            problem = (
                f"{(~inside).sum()} of the {len(inside)} observations of {name!r}, first for "
                f"subject {str(labels[points.owners[inside.argmin()]])!r}, lie outside the times "
                f"that the components were fitted on, {show(ends[0])} to {show(ends[1])}"
            )
            if not inside.any():
                raise DataError(f"{problem}. Check the unit and origin of the times.")
            warn(f"{problem}, and were not used.")
        return labels, self._fitted.score(points.where(inside))

    def _label_scores(self, labels: Array, scores: Array) -> xr.DataArray:
        units = self._units and self._clock.unit and f"({self._units}) ({self._clock.unit})^0.5"
        labelled = self._label("scores", scores, ("subject", "component"), units)
        return labelled.assign_coords(subject=labels)

    def _label(self, what: str, values: Any, dims: tuple[str, ...], units: str) -> xr.DataArray:
        times = self._fitted.components.lattice.times
        coords = time_coords(self._clock, times, times)
        coords["component"] = np.arange(1, self.n_components + 1)
        coords = {dim: coords[dim] for dim in dims if dim in coords}
        attrs = describe(f"{what} of {self.name}", units)
        # A copy, so that changing a result in place cannot change later predictions.
        return xr.DataArray(np.array(values), coords, dims, what, attrs)
