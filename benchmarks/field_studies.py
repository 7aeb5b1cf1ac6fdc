"""False alarms, power, bias and coverage on simulated field studies, at default settings.

Run: python benchmarks/field_studies.py
"""

import argparse
from collections.abc import Callable
from functools import partial

import field_designs as designs
import numpy as np
from field_designs import Study
from harness import arguments, heading, repeat, row

import fdalag

Design = Callable[[int], Study]

TESTS: dict[str, Design] = {
    "Sites": designs.sites,
    "Trend": designs.trend,
    "Months": designs.months,
    "Sites with an effect (power)": partial(designs.sites, effect=0.8),
}
FURTHER: dict[str, Design] = {
    "An accelerating trend": partial(designs.trend, shape="accelerating"),
    "A step": partial(designs.trend, shape="step"),
    "A slow cycle": partial(designs.trend, shape="cycle"),
    "A weak trend, 25 years": partial(designs.trend, rise=1, years=25),
    "One site, 10 years": partial(designs.sites, places=1, trees=40, years=10),
    "Runs of good years": partial(designs.sites, places=1, trees=20, years=40, persistence=0.7),
    "Sites with their own bad years": partial(designs.sites, site_years=0.7),
    "Short, unbalanced records": partial(designs.sites, trees=15, short=True),
    "60 districts": designs.districts,
    "Birds on their own days": designs.birds,
}
BETWEEN: dict[str, Design] = {
    "The same effect in three species": designs.species,
    "The same, but trees differ": partial(designs.species, own_slopes=0.3),
    "Species differ by 40% (power)": partial(designs.species, difference=0.4),
}


def adds_nothing(fit: fdalag.Fit) -> bool:
    return any(each.code == "adds_nothing" for each in fit.diagnostics)


def test_run(design: Design, between: bool, seed: int) -> list[float]:
    fit = design(seed).fit()
    if between:
        return [fit.test("x", between=True).pvalue]
    total = fit.effect("x")
    apart = (total["total_lower"] * total["total_upper"]).item() > 0
    return [fit.test("x").pvalue, not adds_nothing(fit), apart]


def tests(chosen: dict[str, Design], options: argparse.Namespace) -> None:
    heading(
        "Design", "p at most 0.05", 'Not warned "adds nothing"', "Limits of the total exclude 0"
    )
    for title, design in chosen.items():
        pvalues, *others = repeat(partial(test_run, design, False), options).T
        row(title, *(f"{np.mean(each):.1%}" for each in (pvalues <= 0.05, *others)))


def between(options: argparse.Namespace) -> None:
    heading("Design", "Test between groups: p at most 0.05")
    for title, design in BETWEEN.items():
        row(title, f"{np.mean(repeat(partial(test_run, design, True), options) <= 0.05):.1%}")


def total_run(design: Design, covariates: tuple[str, ...], seed: int) -> list[float]:
    study = design(seed)
    total = study.fit(covariates=covariates).effect("x")
    covered = total["total_lower"].item() <= study.total <= total["total_upper"].item()
    return [total["total"].item() / study.total - 1, covered]


def totals(options: argparse.Namespace) -> None:
    heading("Design", "Bias of the total effect", "Its limits cover")
    for title, design, covariates in (
        ("Levels", designs.levels, ()),
        ('Levels, `covariates="subject"`', designs.levels, ("subject",)),
        ("Sites with an effect", partial(designs.sites, effect=0.8), ()),
    ):
        bias, covered = repeat(partial(total_run, design, covariates), options).mean(axis=0)
        row(title, f"{bias:+.1%}", f"{covered:.1%}")


def well_run(seed: int) -> list[float]:
    study = designs.smooth_well(seed)
    early = study.response["date"].dt.year < 1985
    later = study.response[~early]
    fits = study.fit(early), study.fit(early, time_varying=False)
    found = [fit.predict([later, study.weather], level=0.95) for fit in fits]
    y = later["y"].to_numpy()
    covered = ((found[0]["lower"] <= y) & (y <= found[0]["upper"])).mean()
    return [*(np.sqrt(np.mean((each["predicted"].values - y) ** 2)) for each in found), covered]


def well(options: argparse.Namespace) -> None:
    default, constant, covered = repeat(well_run, options).mean(axis=0)
    heading("Design", "Error in later years", "With `time_varying=False`", "Intervals cover")
    row("Smooth well (errors alone: 0.5)", f"{default:.3f}", f"{constant:.3f}", f"{covered:.1%}")


if __name__ == "__main__":
    parts = {
        "tests": partial(tests, TESTS),
        "further": partial(tests, FURTHER),
        "between": between,
        "totals": totals,
        "well": well,
    }
    chosen = arguments(__doc__, parts, runs=200)
    for part in chosen.only:
        parts[part](chosen)
