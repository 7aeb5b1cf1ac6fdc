"""Held-out error on thirteen real field problems and four of counts, beside the best peer's.

Run: FDALAG_TEST_DATA=folder python benchmarks/field_problems.py [case ...]
"""

import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import heading, quieten, row

import fdalag
from fdalag.core.families import family_named


def read(folder: Path, problem: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
    response, predictors = (
        pd.read_csv(folder / problem.name / f"{part}.csv", dtype={"subject": str})
        for part in ("response", "predictors")
    )
    named = [
        problem["response"],
        *problem["covariates"].split(),
        *problem.get("trials", "").split(),
    ]
    response = response.sort_values(["subject", "date"], kind="stable")
    return response[["subject", "date", *named, "fold"]], predictors


def fit_to(problem: pd.Series, response: pd.DataFrame, predictors: pd.DataFrame) -> fdalag.Fit:
    counts = "family" in problem
    search = fdalag.search(0, problem["longest_lag"], nonlinear=counts)
    lags: dict[str, Any] = dict.fromkeys(problem["predictors"].split(), search)
    options = {"period": problem["period"], "covariates": problem["covariates"].split()}
    if counts:
        options |= {"family": problem["family"], "trials": problem["trials"] or None}
        for name, *window in (each.split(":") for each in problem["fixed"].split()):
            lags[name] = tuple(map(float, window))
    return fdalag.fit(as_curves(response, predictors), problem["response"], lags, **options)


def as_curves(response: pd.DataFrame, predictors: pd.DataFrame) -> Any:
    return fdalag.curves(response.drop(columns="fold"), predictors, subject="subject", time="date")


def held_out(folder: Path, problem: pd.Series) -> tuple[float, float, float]:
    """The peers' score, the coverage of 95% prediction intervals, and the seconds a fit.

    Windows are searched inside each fold. A row without a prediction spoils the score.
    """
    response, predictors = read(folder, problem)
    family, losses, covered, seconds = family_named(problem.get("family", "gaussian")), [], [], []
    for fold, held in response.groupby("fold"):
        if fold == "train":
            continue
        started = time.process_time()
        fit = fit_to(problem, response[response["fold"] != fold], predictors)
        seconds.append(time.process_time() - started)
        new = as_curves(held, predictors)
        found, trials = fit.predict(new, level=0.95 if fold == "test" else None), 1
        observed = fdalag.to_frame(new, fit.response)[fit.response].to_numpy()
        if problem.get("trials"):
            trials = fdalag.to_frame(new, problem["trials"])[problem["trials"]].to_numpy()
        losses.append(trials * family.deviance(observed / trials, found["predicted"].values))
        if fold == "test":
            covered.append(((found["lower"] <= observed) & (observed <= found["upper"])).mean())
    loss = np.concatenate(losses).mean()
    return loss**0.5 if family.is_linear else loss, np.mean(covered or np.nan), np.mean(seconds)


def score(folder: Path, cases: list[str]) -> None:
    problems = pd.read_csv(folder / "problems.csv", index_col="case", keep_default_na=False)
    chosen = [problem for case, problem in problems.iterrows() if case in cases or not cases]
    if not chosen:
        return
    heading(
        "Case", "fdalag", "No climate", "Best peer", "Ratio", "Intervals cover", "Seconds a fit"
    )
    ratios = []
    with ProcessPoolExecutor(initializer=quieten) as pool:
        found = pool.map(held_out, [folder] * len(chosen), chosen)
        for problem, (error, covered, seconds) in zip(chosen, found, strict=True):
            ratios.append(error / problem["best_peer"])
            scores = f"{error:.4g}", problem["baseline"], problem["best_peer"], f"{ratios[-1]:.3f}"
            row(
                f"`{problem.name}`", *scores, f"{covered:.0%}" * bool(covered > 0), f"{seconds:.1f}"
            )
    row("Geometric mean", "", "", "", f"{np.exp(np.log(ratios).mean()):.3f}", "", "")


if __name__ == "__main__":
    if "FDALAG_TEST_DATA" not in os.environ:
        sys.exit("Skipped: set FDALAG_TEST_DATA to the folder that holds field/ and counts/.")
    for part in "field", "counts":
        score(Path(os.environ["FDALAG_TEST_DATA"]) / part, sys.argv[1:])
