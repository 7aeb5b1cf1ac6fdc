"""`Fit`: a thin, labelled front over a fitted model."""

from __future__ import annotations

import copy
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.arguments import confidence_level
from fdalag.core.samples import Window
from fdalag.core.selection import Intervals
from fdalag.errors import Diagnostic, warn
from fdalag.model import effects, inference, outputs, prediction
from fdalag.model.checks.diagnostics import check_enough
from fdalag.model.fitted_term import FittedTerm
from fdalag.model.specifying import settings_of
from fdalag.model.storage import model_file
from fdalag.model.stored import StoredFit
from fdalag.parallel.resources import single_blas
from fdalag.readers.sources import read_alike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
        """Every window tried: predictor, start, end, score (lower is better), chosen, plausible.

        The score is minus the log evidence, or for "liu2019" the cross-validated squared error.
        """
        return outputs.selection_table(self.stored)

    @property
    def intercept(self) -> xr.DataArray:
        """b0(t), on the link's scale: the response when linear predictors and numeric covariates
        are zero, and non-linear predictors are at their reference.
        """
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
        """The `variance` and `std_dev` of each random component, on the link's scale.

        A "record" is one tree or well, and a "subject" one period of it. "serial" is the
        autocorrelated part of the errors, and "reading" the error of a running total.
        """
        return outputs.variance_table(self.stored)

    @property
    def npe(self) -> float:
        """The mean of `|predicted - observed| / |observed|` over the fitted rows."""
        accuracy = self.stored.estimate.accuracy
        if not accuracy.npe_is_stable:
            warn("The NPE divides by responses near zero, so it is unstable. Use cv_rmse or cv_r2.")
        return accuracy.npe

    @property
    def cv_rmse(self) -> float:
        """The root mean squared error of cross-validation over the independent units."""
        return self.stored.estimate.accuracy.cv_rmse

    @property
    def cv_r2(self) -> float:
        """The share of the variance, or deviance, that cross-validated predictions explain."""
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
        """The response's name, as it was given."""
        return self.stored.response

    @property
    def method(self) -> str:
        """The estimator: "spline" or "liu2019"."""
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

    def effect(
        self, name: str, at: Any = None, reference: float | None = None, level: float = 0.95
    ) -> xr.Dataset:
        """The change on the link's scale, averaged over time, when the predictor has the values
        `at` in place of the `reference`.

        `effect`, `lower` and `upper`, along `(value, lag)`, are for one observation at that lag.
        `total`, `total_lower` and `total_upper`, along `value`, are for all lags at once. With
        `by`, the first dimension is `group`.

        By default a linear term is compared at 1 against 0. A non-linear one is compared over its
        range against its turning point, whose limits are then `attrs["reference_limits"]`, or
        against its median if it has none.

        >>> import fdalag
        >>> river = fdalag.example("fulda")
        >>> fit = fdalag.fit(river, "log(discharge)", {"precip": (0, 20)}, period="year")
        >>> fit.effect("precip", at=[10, 20])["effect"].dims
        ('value', 'lag')
        """
        return effects.effect(FittedTerm(self.stored, name), at, reference, level)

    def effect_lags(self, name: str, at: float | None = None) -> dict[str, float]:
        """The lag of the "peak" effect, and those by which "50%" and "90%" of it have accrued.

        For a non-linear term they are those of the value `at`, or an average over its values.
        """
        return effects.effect_lags(FittedTerm(self.stored, name), at)

    def attributable(self, name: str, reference: float | None = None) -> pd.DataFrame:
        """The share of the fitted events that would not have happened with the predictor always at
        the `reference`, whose default is that of `effect` (Gasparrini and Leone 2014).

        The rows are `total`, and the parts due to values `below` and `above` the reference. The
        columns are `fraction`, its 95% limits `lower` and `upper`, and the `number` of events.
        """
        return effects.attributable(FittedTerm(self.stored, name), reference)

    def coef(self, name: str) -> xr.DataArray:
        """beta(s, t) as `(lag, time)`: the effect of one unit of the predictor for one of time.

        At a whole lag, this times the step is the observation's weight. A non-linear term has
        `(lag, value)`, against the reference of `effect`. With `by`, `group` comes first.
        """
        return effects.surface(FittedTerm(self.stored, name))

    def confint(self, name: str, level: float = 0.95, simultaneous: bool = False) -> xr.DataArray:
        """A band for `coef`, along `bound`: at each point, or at all points of a group at once."""
        return effects.band(FittedTerm(self.stored, name), level, bool(simultaneous))

    def cumulative(self, name: str, level: float = 0.95) -> xr.Dataset:
        """`effect`, `lower` and `upper` of `coef` summed over the window: by time, the response to
        a lasting rise of one unit.
        """
        return effects.cumulative(FittedTerm(self.stored, name), level)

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

        return summary(self.stored)

    def plot(
        self,
        kind: str = "overview",
        name: str | None = None,
        *,
        ax: Axes | None = None,
        level: float = 0.95,
        subjects: Any = None,
        at: Any = None,
        reference: float | None = None,
    ) -> Figure:
        """Draw the fit, and give the matplotlib figure.

        `kind` is "overview"; "surface", "profile", "cumulative" or "selection", with a panel for
        each predictor or for `name` alone; "curves", the held-out predictions of some `subjects`;
        or "residuals". A single panel can go on `ax`. For a non-linear predictor `name`, `at` and
        `reference` choose the values that are compared, as in `effect`.

        >>> import fdalag
        >>> fit = fdalag.fit(fdalag.simulate("rich", 30, seed=1), "y", {"x1": (0.1, 0.4)})
        >>> fit.plot("profile").axes[0].get_xlabel()
        'Lag'
        """
        from fdalag.display.plots.fit_plots import plot_fit

        return plot_fit(self.stored, kind, name, ax, level, subjects, at, reference)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file: the finding, figures, data and settings.

        >>> import tempfile, fdalag
        >>> fit = fdalag.fit(fdalag.simulate("rich", 30, seed=1), "y", {"x1": (0.1, 0.4)})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.report(f"{folder}/report.html")
        """
        from fdalag.display.report.document import write_report

        write_report(self.stored, path)

    def __repr__(self) -> str:
        from fdalag.display.summary import brief

        return brief(self.stored)

    def _repr_html_(self) -> str:
        from fdalag.display.report.pages import notebook_table

        return notebook_table(self.stored)

    def save(self, path: str | os.PathLike[str], keep_data: bool = True) -> None:
        """Write the model as NetCDF. The data, which `fitted`, `test` and some plots need, are
        stored with it unless `keep_data` is False.
        """
        model_file.write_model(self.stored.portable(keep_data), path)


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
