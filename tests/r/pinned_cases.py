"""Runs the cross-check against the same model in mgcv on each case, in one R, and prints a table.

`WRONG_FITS` are set beside R's answer for the right one. `FAULTS` are put into the estimator, so
that the penalty which R is given suffers from them too.
"""

import sys
import warnings
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.special import expit

import fdalag
from fdalag.core import lag_features
from fdalag.core.terms import effects, lag
from fdalag.r_bridge import CrossCheck
from fdalag.r_bridge.checks import against_pinned
from fdalag.r_bridge.checks.study import Study

RAIN = {"precip": (0, 60), "tmean": (0, 10)}


def river(lags=RAIN):
    data = fdalag.example("fulda").sel(time=slice("1984", None))
    return fdalag.fit(data, "log(discharge)", lags, period="year")


def storm():
    cells = fdalag.curves(fdalag.example("storm1996")).isel(subject=slice(None, None, 24))
    return fdalag.fit(cells, "t_anom", {"v_anom": ("0h", "24h")})


def rich():
    return fdalag.fit(fdalag.simulate("rich", 40), "y", dict.fromkeys(("x1", "x2"), (0.1, 0.4)))


def panel(draw, term=(1, 6), shape=(40, 50), serial=0.0, **options):
    """`draw` gives the response from the generator, the signal and each row's size."""
    rng = np.random.default_rng(0)
    x, size = rng.normal(size=shape), rng.integers(5, 30, shape)
    bent = x + 0.7 * x**2 * getattr(term, "nonlinear", 0)
    errors = lfilter([serial], [1, -0.8], rng.normal(size=shape))
    y = draw(rng, lfilter([0, 0.3, 0.2, 0.15, 0.1, 0.05], 1, bent) + errors, size)
    variables = {"x": x, "size": size, "y": y.astype(float)}
    data = xr.Dataset({name: (("subject", "time"), values) for name, values in variables.items()})
    data["kind"] = "subject", np.resize(["a", "b", "c"], shape[0])
    data["nest"] = "subject", np.arange(shape[0]) % (shape[0] // 2)
    data = data.assign_coords(subject=np.arange(shape[0]), time=np.arange(shape[1], dtype=float))
    return fdalag.fit(data, "y", {"x": term}, **options)


def poisson(rng, signal, size):
    return rng.poisson(size * np.exp(signal - 1))


def overdispersed(rng, signal, size):
    return rng.poisson(rng.gamma(3, np.exp(signal)))


def successes(rng, signal, size):
    return rng.binomial(size, expit(signal))


def normal(rng, signal, size):
    return signal + rng.normal(size=signal.shape) / size**0.5


def nested(rng, signal, size):
    return normal(rng, signal, size) + np.tile(rng.normal(size=(len(size) // 2, 1)), (2, 1))


def trees(accumulates=False, own_weather=False, **options):
    """Twelve trees for six years, read every four weeks."""
    rng, days = np.random.default_rng(0), pd.date_range("2000-01-01", "2005-12-31")
    x = rng.normal(size=(3 if own_weather else 1, len(days)))[np.arange(12) % (1 + 2 * own_weather)]
    y = lfilter([0.3] * 8, 1, x) + rng.normal(size=(12, 1)) + rng.normal(size=6)[days.year - 2000]
    y += 2 * np.sin(days.day_of_year.values / 58) + np.linspace(0, 6, len(days))
    y = (y.cumsum(axis=1) if accumulates else y) + rng.normal(size=y.shape)
    y[:, np.arange(len(days)) % 28 != 27] = np.nan
    data = xr.Dataset(
        {"x": (("subject", "time"), x), "y": (("subject", "time"), y)},
        {"subject": np.arange(12), "time": days},
    )
    data["plot"] = "subject", np.resize(list("abcd"), 12)
    return fdalag.fit(data, "y", {"x": (0, 10)}, period="year", accumulates=accumulates, **options)


def monthly():
    """Totals, and a window that holds no whole number of them."""
    rng, months = np.random.default_rng(0), pd.date_range("1960", "1999-12", freq="MS")
    rain = rng.gamma(2, size=len(months))
    crop = pd.DataFrame({"date": months[8::12] + pd.Timedelta(days=9), "y": rain[6::12]})
    crop["y"] += 0.3 * rng.normal(size=len(crop))
    weather = pd.DataFrame({"date": months, "rain": rain})
    return fdalag.fit([crop, weather], "y", {"rain": (10, 110)}, period="year")


BENT = fdalag.window(1, 6, nonlinear=True)
COUNTS = {"family": "poisson", "offset": "log(size)"}
CASES = {
    "fulda": river,
    "storm1996": storm,
    "rich": rich,
    "poisson": partial(panel, poisson, covariates="kind", **COUNTS),
    "poisson, serial": partial(panel, poisson, serial=0.2, **COUNTS),
    "poisson, nonlinear": partial(panel, poisson, BENT, **COUNTS),
    "negative binomial": partial(panel, overdispersed, family="negative_binomial"),
    "binomial": partial(panel, successes, family="binomial", trials="size"),
    "nonlinear, by, weights": partial(panel, normal, replace(BENT, by="kind"), weights="size"),
    "nests": partial(panel, nested, shape=(820, 9), random="nest"),
    "trees, trend": partial(trees, trend=True),
    "trees, own weather": partial(trees, own_weather=True, random="plot"),
    "running totals": partial(trees, accumulates=True),
    "monthly totals": monthly,
}


def features(change):
    """Changes each predictor's lag sums, in fitting and in prediction alike."""

    def faulty(predictor, curves, owners, basis):
        sums = partial(lag_features.lag_features, owners=owners, basis=basis)
        return change(sums, predictor, curves)

    return [mock.patch.object(module, "lag_features", faulty) for module in (lag, effects)]


def a_day_late(sums, predictor, curves):
    return sums(replace(predictor, times=predictor.times - 1), curves)


def doubled(sums, predictor, curves):
    return 2 * sums(predictor, curves)


def with_halved_effect(fit):
    estimate = fit.stored.estimate
    rain = estimate.model.lags["precip"]
    lags = estimate.model.lags | {"precip": replace(rain, coefficients=rain.coefficients / 2)}
    estimate = replace(estimate, model=replace(estimate.model, lags=lags))
    return fdalag.Fit(replace(fit.stored, estimate=estimate))


def claiming_rain(lags):
    """A fit of other lags than those that it was asked for."""
    asked = river().stored.spec
    return fdalag.Fit(replace(river(lags).stored, spec=asked))


FAULTS = {"a day late": a_day_late, "doubled sums": doubled}
WRONG_FITS = {
    "wrong window": lambda: claiming_rain({**RAIN, "precip": (0, 10)}),
    "halved effect": lambda: with_halved_effect(river()),
    "dropped predictor": lambda: claiming_rain({"precip": RAIN["precip"]}),
}


def study_of(fit):
    return Study({}, "gaussian", None, "", (), fit)


def answers_for(fit):
    checks = against_pinned.checks(study_of(fit))
    return {each.key: each.obstacle or each.ask() for each in checks if each.package == "mgcv"}


def table(fit, answers=None):
    result = CrossCheck(study_of(fit), answers or answers_for(fit))
    return result.table.assign(agreed=result.agreed, parts=", ".join(fit.variances.index))


def tables():
    for name, case in CASES.items():
        yield name, table(case())
    right = answers_for(river())
    for name, case in WRONG_FITS.items():
        yield name, table(case(), right)
    for name, change in FAULTS.items():
        in_fitting, in_prediction = features(change)
        with in_fitting, in_prediction:
            yield name, table(river())


if __name__ == "__main__":
    warnings.simplefilter("ignore", fdalag.FdalagWarning)
    pd.concat(dict(tables()), names=["case", "row"]).to_csv(sys.stdout)
