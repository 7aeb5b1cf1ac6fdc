"""fdapace, refund and mgcv as functions of plain arrays. The R calls are in `peers.R`.

Each returns an `Answer`, whose `seconds` count the package's own function and nothing else.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fdalag.core.samples import Array, Dense, Samples, Sparse, Window

from .session import Answer, call

_KERNELS = {"gaussian": "gauss", "epanechnikov": "epan"}


def lwls1d(samples: Samples, bandwidth: float, kernel: str, grid: Array) -> Answer:
    """fdapace's `Lwls1D` of the pooled observations: `mean` (grid,)."""
    curves = _curves(samples)
    return call(
        "fdapace", "lwls1d", curves=curves, bandwidth=bandwidth, kernel=_KERNELS[kernel], grid=grid
    )


def lwls2d(
    samples: Samples, mean_bandwidth: float, bandwidth: float, kernel: str, grid: Array
) -> Answer:
    """fdapace's `Lwls2D` of the off-diagonal products: `covariance` (grid, grid)."""
    return call(
        "fdapace",
        "lwls2d",
        curves=_curves(samples),
        mean_bandwidth=mean_bandwidth,
        bandwidth=bandwidth,
        kernel=_KERNELS[kernel],
        grid=grid,
    )


def get_cr_cov_yx(
    first: Samples,
    second: Samples,
    mean_bandwidths: tuple[float, float],
    bandwidths: tuple[float, float],
    kernel: str,
) -> Answer:
    """fdapace's `GetCrCovYX`: `cross_covariance` (51, 51) over each variable's range."""
    return call(
        "fdapace",
        "cross_covariance",
        first=_curves(first),
        second=_curves(second),
        mean_bandwidths=mean_bandwidths,
        bandwidths=bandwidths,
        kernel=_KERNELS[kernel],
    )


def fdapace_fpca(
    samples: Samples,
    mean_bandwidth: float,
    bandwidth: float,
    kernel: str = "gaussian",
    grid_size: int = 51,
    n_components: int | None = None,
    noise_variance: float | None = None,
) -> Answer:
    """fdapace's `FPCA`, to 99% of the variance unless `n_components` is given.

    Gives `grid`, `mean`, `covariance`, `noise_variance`, `eigenvalues`, `eigenfunctions`
    (grid, components), `scores` (subjects, components) and `curves` (subjects, grid).
    """
    return call(
        "fdapace",
        "pace",
        curves=_curves(samples),
        mean_bandwidth=mean_bandwidth,
        bandwidth=bandwidth,
        kernel=_KERNELS[kernel],
        grid_size=grid_size,
        n_components=n_components,
        noise=noise_variance,
    )


def fpca_sc(samples: Samples, scores: bool = True) -> Answer:
    """refund's `fpca.sc`: `grid` (the distinct times), `eigenvalues`, `eigenfunctions` (grid, k).

    Without `scores` it spares the work of scoring the curves.
    """
    return _refund_fpca("sc", samples, scores)


def fpca_face(samples: Samples) -> Answer:
    """refund's `fpca.face`: as `fpca_sc`, but the eigenfunctions are unit vectors."""
    return _refund_fpca("face", samples, True)


def pffr(
    response: Sparse,
    predictors: Mapping[str, Dense],
    windows: Mapping[str, Window],
    sizes: tuple[int, int] = (8, 8),
    discrete: bool = False,
) -> Answer:
    """refund's `pffr` with `ff(limits=)`, fitted by `bam`: `predicted` (rows,).

    Every row must have its whole history. Rows whose value is NaN are only predicted. `sizes`
    counts the splines along the predictor's time and along the response's. `discrete` is
    mgcv's option, which bins the covariates for speed.
    """
    return call(
        "refund",
        "pffr",
        response=_curves(response),
        predictors=_terms(predictors, windows),
        sizes=sizes,
        discrete=discrete,
    )


def bam(
    response: Sparse,
    predictors: Mapping[str, Dense],
    windows: Mapping[str, Window],
    sizes: tuple[int, int] = (8, 8),
    discrete: bool = False,
) -> Answer:
    """mgcv's `bam` with a linear functional term `te(lag, time, by=X)` for each predictor.

    As `pffr`, but `sizes` counts the splines along the lag and along time. With fewer than
    four response times the term is `s(lag, by=X)`.
    """
    return call(
        "mgcv",
        "linear_functional",
        response=_curves(response),
        predictors=_terms(predictors, windows),
        sizes=sizes,
        discrete=discrete,
    )


def _curves(samples: Samples) -> dict[str, Array]:
    sparse = samples.as_sparse()
    return {"counts": sparse.counts, "times": sparse.times, "values": sparse.values}


def _terms(predictors: Mapping[str, Dense], windows: Mapping[str, Window]) -> list[dict[str, Any]]:
    # A gap lies outside every row's window, where its value has no weight; R refuses NA there.
    return [
        {"times": x.times, "values": np.nan_to_num(x.values), "window": windows[name]}
        for name, x in predictors.items()
    ]


def _refund_fpca(method: str, samples: Samples, scores: bool) -> Answer:
    sparse = samples.as_sparse()
    times, columns = np.unique(sparse.times, return_inverse=True)
    values = np.full((sparse.n_subjects, len(times)), np.nan)
    values[sparse.owners, columns] = sparse.values
    return call("refund", "refund_fpca", method=method, times=times, values=values, scores=scores)
