"""Lag functional linear models: over which stretch of the past does X act on Y?"""

from fdalag import startup  # noqa: F401  (before anything slow)
from fdalag.display.plots.public import plot_data, plot_map
from fdalag.errors import FdalagError, FdalagWarning
from fdalag.fpca.components import FPCA, fpca
from fdalag.fpca.smoothers import smooth_covariance, smooth_cross_covariance, smooth_mean
from fdalag.maps.fitting import fit_map
from fdalag.model.fitting import fit
from fdalag.model.lags import search, window
from fdalag.model.result import Fit, load
from fdalag.readers import at_sites, curves, example, from_lists, simulate, to_frame

__version__ = "0.2.0"

__all__ = [
    "FPCA",
    "FdalagError",
    "FdalagWarning",
    "Fit",
    "at_sites",
    "curves",
    "example",
    "fit",
    "fit_map",
    "fpca",
    "from_lists",
    "load",
    "plot_data",
    "plot_map",
    "search",
    "simulate",
    "smooth_covariance",
    "smooth_cross_covariance",
    "smooth_mean",
    "to_frame",
    "window",
]
