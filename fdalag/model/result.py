"""`Fit`: a thin, labelled front over a fitted model."""

from __future__ import annotations

import copy
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.arguments import confidence_level
from fdalag.core import bands
from fdalag.core.inference.draws import Draws
from fdalag.core.samples import Window
from fdalag.core.selection import Intervals
from fdalag.errors import Diagnostic, warn
from fdalag.model import inference, outputs, prediction
from fdalag.model.diagnostics import check_enough
from fdalag.model.specifying import settings_of
from fdalag.model.storage import model_file
from fdalag.model.stored import StoredFit
from fdalag.parallel.resources import single_blas
from fdalag.readers.sources import read_alike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The NPE is called unstable when more than this share of the responses is near zero.
NEAR_ZERO = 0.01


class Fit:
    """A fitted lag model, as `fit` and `load` return it.

    Examples
    --------
    >>> import fdalag
    >>> data = fdalag.simulate("rich", 60, seed=1)
    >>> fit = fdalag.fit(data, "y", {"x1": (0.1, 0.4), "x2": (0.1, 0.4)})
    >>> fit.coef("x1").dims, fit.confint("x1").dims
    (('lag', 'time'), ('bound', 'lag', 'time'))
    >>> fit.predict(data, times=[0.5, 0.9], level=0.9)["upper"].shape
    (60, 2)
    >>> fit.test("x1", draws=99).pvalue
    0.01
    """

    def __init__(self, stored: StoredFit) -> None:
        self.stored = stored  # for fdalag's own summaries and plots; it changes between releases

    def __reduce__(self) -> tuple:
        return Fit, (self.stored.portable(),)

    @property
    def windows(self) -> dict[str, Window]:
        """Each predictor's window `(a, b)`, in the data's time unit."""
        return {name: term.window for name, term in self.stored.estimate.model.lags.items()}

    @property
    def selection(self) -> pd.DataFrame:
        """Every window tried: predictor, start, end, score (lower is better), chosen, plausible."""
        return outputs.selection_table(self.stored)

    @property
    def intercept(self) -> xr.DataArray:
        """b0(t): the response when predictors and numeric covariates are zero."""
        return outputs.intercept(self.stored)

    @property
    def covariates(self) -> pd.DataFrame:
        """Each covariate's `estimate`, `std_error`, and 95% limits `lower` and `upper`, on the
        link's scale. A level is compared with the first.
        """
        return outputs.covariate_table(self.stored)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the estimates in `covariates`."""
        return outputs.covariate_covariance(self.stored)

    @property
    def fitted(self) -> xr.Dataset:
        """`observed`, `predicted` and `cross_validated` along `obs`; NaN in rows left out."""
        return prediction.fitted_rows(self.stored)

    @property
    def residuals(self) -> xr.DataArray:
        """`observed` less `predicted`, along `obs`; NaN in rows left out."""
        return prediction.residuals(self.stored)

    @property
    def variances(self) -> pd.DataFrame:
        """The `variance` and `std_dev` of each random component, on the link's scale."""
        return outputs.variance_table(self.stored)

    @property
    def npe(self) -> float:
        """The mean of |predicted - observed| / |observed| over the fitted rows."""
        accuracy = self.stored.estimate.accuracy
        if accuracy.near_zero > NEAR_ZERO or not np.isfinite(accuracy.npe):
            warn("The NPE divides by responses near zero, so it is unstable. Use cv_rmse or cv_r2.")
        return accuracy.npe

    @property
    def cv_rmse(self) -> float:
        """The root mean squared error of cross-validation over subjects."""
        return self.stored.estimate.accuracy.cv_rmse

    @property
    def cv_r2(self) -> float:
        """The share of the response's variance that cross-validated predictions explain."""
        return self.stored.estimate.accuracy.cv_r2

    @property
    def cv_r2_intercept(self) -> float:
        """`cv_r2` of the mean curve alone."""
        return self.stored.estimate.accuracy.cv_r2_intercept

    @property
    def cv_r2_baseline(self) -> float:
        """`cv_r2` of everything but the lagged predictors; NaN if an old file does not hold it."""
        baseline = self.stored.estimate.accuracy.cv_r2_baseline
        return np.nan if baseline is None else baseline

    @property
    def n_subjects(self) -> int:
        """Subjects with fitted rows. With `period=`, each period of a record counts."""
        return self.stored.estimate.accuracy.subjects

    @property
    def n_rows(self) -> int:
        """The response rows that were fitted."""
        return self.stored.estimate.accuracy.rows

    @property
    def response(self) -> str:
        return self.stored.response

    @property
    def method(self) -> str:
        return self.stored.spec.method

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of the fit, and under "chosen" what the estimator chose for itself."""
        return copy.deepcopy(
            {**settings_of(self.stored.spec), "chosen": self.stored.estimate.details}
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that fitting gave."""
        return tuple(each.message for each in self.stored.diagnostics)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings as records with a `code`, a `predictor` (or None) and a `message`."""
        return self.stored.diagnostics

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in reading and arranging the data."""
        return self.stored.notes

    def coef(self, name: str) -> xr.DataArray:
        """beta(s, t) as `(lag, time)`: the effect of one unit of the predictor for one of time."""
        return outputs.surface(self.stored, name, self.stored.term(name))

    def confint(self, name: str, level: float = 0.95, simultaneous: bool = False) -> xr.DataArray:
        """A band `(bound, lag, time)` for `coef`, at each point or at all points at once."""
        term, level = self.stored.term(name), confidence_level(level)
        draws = self._draws_for(name, "confidence bands", level)
        return outputs.band(self.stored, name, term, draws, level, bool(simultaneous))

    def cumulative(self, name: str, level: float = 0.95) -> xr.Dataset:
        """`effect`, `lower` and `upper` by time: the response to a lasting rise of one unit."""
        term, level = self.stored.term(name), confidence_level(level)
        draws = self._draws_for(name, "an interval of the cumulative effect", level)
        return outputs.cumulative(self.stored, name, term, draws, level)

    def effect_lags(self, name: str) -> dict[str, float]:
        """The lag of the "peak" effect, and those by which "50%" and "90%" of it have accrued."""
        term, stored = self.stored.term(name), self.stored
        lags = bands.effect_lags(term, bands.time_grid(stored.span), stored.sampling[name])
        return dict(zip(("peak", "50%", "90%"), lags, strict=True))

    def window_intervals(self, level: float = 0.95) -> dict[str, Intervals]:
        """`((a_low, a_high), (b_low, b_high))` for each predictor whose window was chosen."""
        return inference.window_intervals(self.stored, confidence_level(level))

    def test(self, name: str, draws: int = 199, between: bool = False) -> inference.NoEffectTest:
        """Test that the predictor has no effect beside the others, repeating the whole search.

        With `between`, test instead that its effect is the same in all the groups of `by`.
        """
        return inference.no_effect_test(self.stored, name, draws, bool(between))

    def predict(
        self, data: Any = None, times: Any = None, level: float | None = None
    ) -> xr.Dataset:
        """`predicted`, and with `level` the prediction interval `lower`, `upper`.

        Without `times` there is one value for each response row of `data`, or of the fitted data,
        along `obs`. With `times` the values are `(subject, time)`. They are NaN where history is
        missing. A running total counts from its first reading, or from 0 at the first of `times`.
        """
        if level is not None:
            level = confidence_level(level)
            check_enough(self.stored.estimate, "prediction intervals")
        with single_blas():
            if data is None:
                return prediction.predict_fitted(self.stored, times, level)
            read = read_alike(data, self.stored.reading)
            return prediction.predict_dataset(self.stored, read, times, level)

    def summary(self) -> str:
        """Windows, effects, accuracy, what was left out, warnings and notes, as text.

        >>> import fdalag
        >>> fit = fdalag.fit(fdalag.simulate("rich", 30, seed=1), "y", {"x1": (0.1, 0.4)})
        >>> print(fit.summary())  # doctest: +ELLIPSIS
        Lag model of y, by penalised splines
        <BLANKLINE>
        x1: window 0.1 to 0.4
        ...
        """
        from fdalag.display.summary import summary

        return summary(self)

    def plot(
        self,
        kind: str = "overview",
        name: str | None = None,
        *,
        ax: Axes | None = None,
        level: float = 0.95,
        subjects: Any = None,
    ) -> Figure:
        """Draw the fit, and give the matplotlib figure.

        `kind` is "overview"; "surface", "profile", "cumulative" or "selection", with a panel for
        each predictor or for `name` alone; "curves", the held-out predictions of some `subjects`;
        or "residuals". A single panel can go on `ax`.

        >>> import fdalag
        >>> fit = fdalag.fit(fdalag.simulate("rich", 30, seed=1), "y", {"x1": (0.1, 0.4)})
        >>> fit.plot("profile").axes[0].get_xlabel()
        'Lag'
        """
        from fdalag.display.plots.fit_plots import plot_fit

        return plot_fit(self, kind, name, ax, level, subjects)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file: the finding, figures, data and settings.

        >>> import tempfile, fdalag
        >>> fit = fdalag.fit(fdalag.simulate("rich", 30, seed=1), "y", {"x1": (0.1, 0.4)})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.report(f"{folder}/report.html")
        """
        from fdalag.display.report.document import write_report

        write_report(self, path)

    def __repr__(self) -> str:
        from fdalag.display.summary import brief

        return brief(self)

    def _repr_html_(self) -> str:
        from fdalag.display.report.pages import notebook_table

        return notebook_table(self)

    def save(self, path: str | os.PathLike[str], keep_data: bool = True) -> None:
        """Write the model as NetCDF. The data, which `fitted`, `test` and some plots need, are
        stored with it unless `keep_data` is False.
        """
        model_file.write_model(self.stored.portable(keep_data), path)

    def _draws_for(self, name: str, what: str, level: float) -> Draws:
        check_enough(self.stored.estimate, what)
        draws = self.stored.draws(name)
        if (1 - level) * (count := len(draws.windows)) < 2 - 1e-9:
            warn(f"{count} draws cannot resolve level {level}: limits are too narrow.", "few_draws")
        return draws


def load(path: str | os.PathLike[str]) -> Fit:
    """Restore a model that `Fit.save` wrote, in Python or R.

    Examples
    --------
    >>> import tempfile
    >>> import fdalag
    >>> fit = fdalag.fit(fdalag.simulate("rich", 30, seed=1), "y", {"x1": (0.1, 0.4)})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/model.nc")
    ...     fdalag.load(f"{folder}/model.nc").windows
    {'x1': (0.1, 0.4)}
    """
    return Fit(model_file.read_model(path))
