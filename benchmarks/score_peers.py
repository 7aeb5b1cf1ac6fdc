"""The held-out errors of mgcv and refund on the real problems of `cases.py`: its `peers.csv`.

Each peer gets the whole range from 0 to the longest lag as a fixed window. mgcv fits
s(t, k=10) + te(lag, t, by=X, k=c(10, 5)), or s(lag, by=X, k=10) for one value a subject; refund's
pffr fits ff(limits=) with 10 x 10 P-splines. Needs R and rpy2; an absent package is left blank.

Run: FDALAG_TEST_DATA=folder python benchmarks/score_peers.py [CASE...]
"""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from cases import read
from harness import heading, row

from fdalag.core.samples import Dense, Sparse
from fdalag.r_bridge.checks import peers, session

PEERS = {"mgcv": ("mgcv", peers.bam, (10, 5)), "pffr": ("refund", peers.pffr, (10, 10))}


def held_out_error(folder: Path, longest: float, peer: Callable, sizes: tuple[int, int]) -> float:
    """The root mean squared error over all rows, each predicted without its fold."""
    response, predictors = read(folder)
    response = response.sort_values(["subject", "time"])
    counts = response.groupby("subject").size()
    observed = response.iloc[:, 2].to_numpy(float)
    rows = Sparse(counts.to_numpy(), response["time"].to_numpy(float), observed)
    curves = {}
    for name in predictors.columns[2:]:
        wide = predictors.pivot(index="subject", columns="time", values=name).loc[counts.index]
        wide = wide.interpolate("index", axis=1, limit_area="inside")
        curves[name] = Dense(wide.columns.to_numpy(float), wide.to_numpy())
    predicted, windows = np.empty(len(observed)), dict.fromkeys(curves, (0, longest))
    for fold in response["fold"].unique():
        held = (response["fold"] == fold).to_numpy()
        seen = replace(rows, values=np.where(held, np.nan, observed))
        predicted[held] = peer(seen, curves, windows, sizes).values["predicted"][held]
    return float(np.sqrt(np.mean((predicted - observed) ** 2)))


def main(cases: Path, wanted: list[str]) -> None:
    listed = pd.read_csv(cases / "peers.csv", index_col="case")
    if unknown := set(wanted) - set(listed.index):
        sys.exit(f"No case {', '.join(sorted(unknown))}. There are {', '.join(listed.index)}.")
    versions = {package: session.package_version(package) for package, _, _ in PEERS.values()}
    titles = ((f"{package} {v or '(absent)'}", "Listed") for package, v in versions.items())
    heading("Case", *(title for pair in titles for title in pair))
    for case, scores in listed.loc[wanted or listed.index].iterrows():
        cells = []
        for column, (package, peer, sizes) in PEERS.items():
            applies = not np.isnan(scores[column])  # pffr needs a response that is a curve
            error = None
            if applies and versions[package]:
                error = held_out_error(cases / case, scores["longest_lag"], peer, sizes)
            cells += ["" if error is None else f"{error:.4g}", scores[column] if applies else ""]
        row(f"`{case}`", *cells)


if __name__ == "__main__":
    if "FDALAG_TEST_DATA" not in os.environ:
        sys.exit("Skipped: set FDALAG_TEST_DATA to the folder that holds cases/.")
    main(Path(os.environ["FDALAG_TEST_DATA"]) / "cases", sys.argv[1:])
