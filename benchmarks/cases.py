"""Held-out error on eight real problems, beside mgcv and refund.

Run: FDALAG_TEST_DATA=folder python benchmarks/cases.py
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import heading, quieten, row

import fdalag

PUBLISHED = {"vessels": (138, 197), "chick_mass": (15, 72)}


def read(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    response, predictors = (
        pd.read_csv(folder / f"{part}.csv", dtype={"subject": str})
        for part in ("response", "predictors")
    )
    return response, predictors


def fit_to(response: pd.DataFrame, predictors: pd.DataFrame, longest: float) -> fdalag.Fit:
    lags = dict.fromkeys(predictors.columns[2:], fdalag.search(0, longest))
    return fdalag.fit(as_curves(response, predictors), response.columns[2], lags)


def as_curves(response: pd.DataFrame, predictors: pd.DataFrame) -> object:
    own = predictors[predictors["subject"].isin(response["subject"])]
    return fdalag.curves(response.drop(columns="fold"), own, subject="subject", time="time")


def held_out_error(response: pd.DataFrame, predictors: pd.DataFrame, longest: float) -> float:
    """Windows are searched inside each fold. A row without a prediction spoils the score."""
    errors = []
    for fold, held in response.groupby("fold"):
        fit = fit_to(response[response["fold"] != fold], predictors, longest)
        new = as_curves(held, predictors)
        observed = fdalag.to_frame(new, fit.response)[fit.response].to_numpy()
        errors.append(fit.predict(new)["predicted"].values - observed)
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def main(cases: Path) -> None:
    quieten()
    peers, ratios = pd.read_csv(cases / "peers.csv", index_col="case"), []
    heading("Case", "fdalag", "mgcv", "refund", "Ratio to the better", "Seconds a fit")
    for case, peer in peers.iterrows():
        started = time.process_time()
        error = held_out_error(*read(cases / case), peer["longest_lag"])
        ratios.append(error / peer[["mgcv", "pffr"]].min())
        seconds = (time.process_time() - started) / 5
        theirs = ["" if np.isnan(score) else f"{score:g}" for score in peer[["mgcv", "pffr"]]]
        row(f"`{case}`", f"{error:.4g}", *theirs, f"{ratios[-1]:.3f}", f"{seconds:.1f}")
    row("Geometric mean", "", "", "", f"{np.exp(np.log(ratios).mean()):.3f}", "")
    heading("Case", "Published", "Window", "95% intervals of the ends")
    for case, published in PUBLISHED.items():
        fit = fit_to(*read(cases / case), peers["longest_lag"][case])
        row(f"`{case}`", published, fit.windows["temp"], fit.window_intervals()["temp"])


if __name__ == "__main__":
    if "FDALAG_TEST_DATA" not in os.environ:
        sys.exit("Skipped: set FDALAG_TEST_DATA to the folder that holds cases/.")
    main(Path(os.environ["FDALAG_TEST_DATA"]) / "cases")
