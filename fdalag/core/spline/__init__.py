"""The penalised-spline estimator."""

from fdalag.core.spline.bridge import COUNTS_WHOLE_LAGS, fit_spline, flip_test

__all__ = ["COUNTS_WHOLE_LAGS", "fit_spline", "flip_test"]
