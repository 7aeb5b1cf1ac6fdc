"""Studies with random effects, each as (tables, arguments of `fit`, the rows as lme4 takes them).

In the rows, `total` is the window's mean of the predictor, whose slope is the cumulative effect.
As a script, this prints the ratios of our estimates to lme4's over twelve seeds.
"""

import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fdalag

NAMES = {"record": "subject", "period": "year", "dispersion": "residual"}
WINDOW = 10, 29


def _rows(rng, subjects, years, own_weather):
    days = pd.date_range("1980-01-01", f"{1979 + years}-12-31")
    series = lfilter([1], [1, -0.5], rng.normal(size=(subjects if own_weather else 1, len(days))))
    weather = pd.DataFrame({"date": np.tile(days, len(series)), "x": series.ravel()})
    if own_weather:
        weather["subject"] = np.arange(subjects).repeat(len(days))
    ends = np.flatnonzero((days.month == 2) & (days.day == 20))
    means = series[:, ends[:, None] - np.arange(WINDOW[0], WINDOW[1] + 1)].mean(axis=2)
    rows = pd.DataFrame(
        {
            "subject": np.arange(subjects).repeat(years),
            "date": np.tile(days[ends], subjects),
            "year": np.tile(np.arange(years), subjects),
            "total": np.broadcast_to(means, (subjects, years)).ravel(),
        }
    )
    return rows, weather


def _levels(rng, codes, deviation):
    return deviation * rng.normal(size=codes.max() + 1)[codes]


def _study(rows, weather, **options):
    tables = [rows.drop(columns=["year", "total"]), weather]
    return tables, {"lags": {"x": WINDOW}, "period": "year", "trend": False, **options}, rows


def trees(seed):
    """40 trees under one climate for 30 years, with good and bad years and a fifth of rows lost."""
    rng = np.random.default_rng(seed)
    rows, weather = _rows(rng, 40, 30, own_weather=False)
    rows["age"] = rng.normal(size=len(rows))
    shared = _levels(rng, rows["subject"], 1) + _levels(rng, rows["year"], 0.5)
    rows["y"] = 2 * rows["total"] + 0.3 * rows["age"] + shared + 0.7 * rng.normal(size=len(rows))
    return _study(rows[rng.random(len(rows)) < 0.8], weather, covariates="age")


def _crossed(rng):
    rows, weather = _rows(rng, 600, 1, own_weather=True)
    rows["plot"], rows["observer"] = rng.integers(0, [[40], [25]], (2, len(rows)))
    rows["age"] = rng.normal(size=len(rows))
    shared = _levels(rng, rows["plot"], 0.5) + _levels(rng, rows["observer"], 0.3)
    return rows, weather, rows["total"] + 0.3 * rows["age"] + shared


def crossed(seed):
    """600 birds with weather of their own, in 40 plots crossed with 25 observers."""
    rows, weather, mean = _crossed(rng := np.random.default_rng(seed))
    rows["y"] = mean + 0.5 * rng.normal(size=len(rows))
    return _study(rows, weather, covariates="age", random=["plot", "observer"], period=None)


def counts(seed):
    """The same birds, with Poisson counts whose mean is about 6."""
    rows, weather, mean = _crossed(rng := np.random.default_rng(seed))
    rows["y"] = rng.poisson(np.exp(1.5 + mean))
    options = {"covariates": "age", "random": ["plot", "observer"], "period": None}
    return _study(rows, weather, family="poisson", **options)


DESIGNS = {"trees": trees, "crossed": crossed, "counts": counts}


def side_by_side(studies, folder):
    """Our estimates by study, such as "trees-0"; and the peers' by study, peer and quantity."""
    ours = {}
    for study in studies:
        design, seed = study.split("-")
        tables, options, rows = DESIGNS[design](int(seed))
        rows.to_csv(folder / f"{study}.csv", index=False)
        fit = fdalag.fit(tables, "y", **options)
        effect, age = fit.effect("x"), fit.covariates.loc["age"]
        ours[study] = fit.variances["variance"].rename(NAMES).to_dict() | {
            "total": effect["total"].item(),
            "total_error": (effect["total_upper"] - effect["total_lower"]).item() / 3.92,
            "age": age["estimate"],
            "age_error": age["std_error"],
        }
    command = ["Rscript", Path(__file__).with_name("mixed_peers.R"), *folder.iterdir()]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    theirs = pd.read_csv(io.StringIO(printed), index_col=[0, 1, 2])["value"].sort_index()
    return ours, theirs


if __name__ == "__main__":
    for design in DESIGNS:
        with tempfile.TemporaryDirectory() as folder:
            ours, theirs = side_by_side([f"{design}-{seed}" for seed in range(12)], Path(folder))
        ratios = pd.DataFrame(ours).T / theirs.xs("lme4", level="peer").unstack()
        print(design, ratios.agg(["min", "max"]).dropna(axis=1).round(2).to_string(), sep="\n")
