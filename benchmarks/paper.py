"""The paper's experiments, for both estimators. Run: python benchmarks/paper.py"""

import argparse
from functools import partial

import numpy as np
from harness import TRUE_WINDOWS, arguments, heading, repeat, row

import fdalag
from fdalag.core.simulation import TRUE_SURFACES

PUBLISHED_NPE = {50: 2.08, 100: 1.95, 150: 1.86, 200: 1.79}
THREE_CANDIDATES = [dict.fromkeys(TRUE_WINDOWS, (0.1, end)) for end in (0.3, 0.4, 0.5)]
METHODS = ("liu2019", "spline")


def npe_run(n: int, seed: int) -> list[float]:
    data, new = (fdalag.simulate("liu2019", *args) for args in ((n, seed), (200, 10**6 + seed)))
    paper, ours = (fdalag.fit(data, "y", TRUE_WINDOWS, method=method) for method in METHODS)
    rows, predicted = fdalag.to_frame(new, "y"), ours.predict(new)["predicted"]
    true = new["true_y"].sel(subject=predicted.subject, time=predicted.time).values
    known = predicted.notnull().values
    errors = [
        np.abs(each / rows["y"].values - 1)[known].mean() for each in (predicted.values, true)
    ]
    return [paper.npe, *errors]


def choice_run(design: str, seed: int) -> list[bool]:
    data = fdalag.simulate(design, 100, seed)
    fits = [fdalag.fit(data, "y", THREE_CANDIDATES, method=method) for method in METHODS]
    return [fit.windows == TRUE_WINDOWS for fit in fits]


def surface_run(n: int, seed: int) -> list[float]:
    data, errors = fdalag.simulate("rich", n, seed), []
    for method in METHODS:
        fit = fdalag.fit(data, "y", TRUE_WINDOWS, method=method)
        surfaces = {name: fit.coef(name) for name in TRUE_WINDOWS}
        misses = [
            each - TRUE_SURFACES[name](each.lag, each.time) for name, each in surfaces.items()
        ]
        errors.append(np.sqrt(np.mean([(miss**2).mean() for miss in misses])))
    return errors


def npe(options: argparse.Namespace) -> None:
    heading("n", "Paper", "`liu2019`, in sample", "`spline`, new subjects", "True model")
    for n, published in PUBLISHED_NPE.items():
        means = 100 * repeat(partial(npe_run, n), options).mean(axis=0)
        row(n, published, *(f"{mean:.3f}" for mean in means))


def choice(options: argparse.Namespace) -> None:
    heading("Design", *(f"`{method}` right" for method in METHODS))
    for design in ("liu2019", "rich"):
        right = repeat(partial(choice_run, design), options).sum(axis=0)
        row(f"`{design}`", *(f"{count:.0f} of {options.runs}" for count in right))


def surface(options: argparse.Namespace) -> None:
    heading("n", *(f"`{method}`, RMSE of the surfaces" for method in METHODS))
    for n in (50, 200, 800):
        row(n, *(f"{mean:.3f}" for mean in repeat(partial(surface_run, n), options).mean(axis=0)))


if __name__ == "__main__":
    parts = {"npe": npe, "choice": choice, "surface": surface}
    chosen = arguments(__doc__, parts, runs=100)
    for part in chosen.only:
        parts[part](chosen)
