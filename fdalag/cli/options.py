"""The options that commands share. Each is named as the keyword that it becomes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from fdalag.cli import values

Decorator = Callable[[Any], Any]


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _repeated(*names: str, metavar: str, help: str, **more: Any) -> Decorator:
    return click.option(*names, multiple=True, metavar=metavar, help=f"{help} Repeatable.", **more)


files = click.argument("files", nargs=-1, required=True, metavar="FILE...")

scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster."
)

terms = _together(
    _repeated(
        "--search",
        metavar="NAME:A:B[:STEP]",
        callback=values.searches,
        help="A predictor whose window is searched from lag A to lag B, as in rain:0:720 or "
        "rain:6h:90d:1d.",
    ),
    _repeated(
        "--window",
        metavar="NAME:A:B",
        callback=values.windows,
        help="A predictor with a fixed window; several windows of one name are candidates.",
    ),
    _repeated(
        "--nonlinear", metavar="NAME", help="Let this predictor's effect bend with its value."
    ),
    _repeated(
        "--by",
        metavar="[NAME=]CATEGORY",
        callback=values.categories,
        help="Give each group its own effect of this predictor, or of every one.",
    ),
    click.option(
        "--joint", is_flag=True, help="Try all first windows together, then all second ones, etc."
    ),
    click.option(
        "--period",
        metavar="PERIOD",
        help="Cut dated records into subjects: year, quarter, month, week, day, year-oct, etc.",
    ),
    click.option(
        "--family",
        type=click.Choice(["gaussian", "poisson", "negative_binomial", "binomial"]),
        help="[default: gaussian]",
    ),
    click.option("--offset", metavar="NAME", help="Added on the link's scale: 'log(population)'."),
    click.option("--trials", metavar="NAME", help="The trials of a binomial response."),
    click.option("--weights", metavar="NAME", help="Each row's relative precision."),
    _repeated(
        "--covariate", "covariates", metavar="NAME", help="A number or category, or weekday."
    ),
    _repeated("--random", metavar="NAME", help="A category whose levels are random."),
    click.option(
        "--trend/--no-trend",
        default=None,
        help="A slow trend across periods.  [default: if the data suggest one]",
    ),
    click.option(
        "--accumulates", is_flag=True, default=None, help="The response is a running total."
    ),
)

model = _together(
    click.option(
        "--response",
        required=True,
        metavar="NAME",
        help="The variable to explain. Any NAME may be log(x), log1p(x) or sqrt(x).",
    ),
    terms,
    click.option("--method", type=click.Choice(["spline", "liu2019"]), help="[default: spline]"),
    click.option(
        "--time-varying/--no-time-varying",
        default=None,
        help="Whether effects may change with time.  [default: they may]",
    ),
    _repeated("--anomalies", metavar="NAME", help="Remove this variable's seasonal climatology."),
    _repeated("--detrend", metavar="NAME", help="Remove this variable's linear trend."),
    click.option("--folds", type=click.IntRange(2), help="Cross-validation folds.  [default: 10]"),
    click.option("--nested", is_flag=True, default=None, help="Repeat the search in each fold."),
    click.option("--seed", type=click.IntRange(0), help="Of folds and resamples.  [default: 0]"),
    click.option(
        "--test",
        is_flag=True,
        help="Test each predictor for no effect, and in fit whether the groups of --by differ.",
    ),
    click.option(
        "--draws",
        type=click.IntRange(1, 100_000),
        help="Draws of the test; implies --test.  [default: 199]",
    ),
    click.option("--progress/--no-progress", default=None, help="[default: a bar in a terminal]"),
)

groups = click.option("--groups", metavar="NAME", help="Keep subjects with equal values together.")

tables = _together(
    _repeated(
        "--at",
        metavar="NAME=VALUES",
        callback=values.numbers,
        help="The values of a predictor in the tables of effects, as in temp=-5,30.",
    ),
    _repeated(
        "--reference",
        metavar="NAME=VALUE",
        callback=values.numbers,
        help="The value that they are compared with.  [default: the turning point, or 0]",
    ),
)

paper = _together(
    *(
        _repeated(flag, metavar="[NAME=]LAG", callback=values.bandwidths, help=f"liu2019: {what}.")
        for flag, what in (
            ("--bandwidth", "of the covariance surfaces"),
            ("--mean-bandwidth", "of the mean curves"),
            ("--curve-bandwidth", "of each dense curve"),
        )
    ),
    click.option("--kernel", type=click.Choice(["gaussian", "epanechnikov"]), help="liu2019."),
    _repeated("--rho", metavar="NUMBER", type=float, help="liu2019: a ridge parameter to try."),
    click.option("--fve", type=float, help="liu2019: the share of variance that FPCA keeps."),
    click.option(
        "--n-components",
        metavar="COUNT|cv",
        callback=values.components,
        help="liu2019: the components that FPCA keeps.",
    ),
    click.option("--criterion", type=click.Choice(["npe", "squared"]), help="liu2019: for rho."),
)

reading_grids = _together(
    _repeated("--time", metavar="NAME", help="The time's column or dimension."),
    _repeated("--variable", "variables", metavar="NAME", help="Read only the variables named."),
    _repeated(
        "--select",
        metavar="DIM=LABEL",
        callback=values.selections,
        help="One label of a further dimension, as in level=500.",
    ),
    click.option("--reference-day", metavar="MM-DD", help="The day of values given by year."),
    click.option(
        "--stamped",
        type=click.Choice(["start", "end"]),
        help="What stamps of totals or means mark.",
    ),
    click.option("--calendar", metavar="NAME", help="Move all dates to this CF calendar."),
    _repeated(
        "--wide",
        metavar="[FILE=]NAME",
        callback=values.wide_names,
        help="The variable that a wide table holds.",
    ),
    click.option("--sheet", metavar="NAME", help="Of a workbook; or an R file's data frame."),
    click.option("--dayfirst/--no-dayfirst", default=None, help="Whether 03/04/2001 is in April."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Of text files, such as cp1252."),
    _repeated("--missing", metavar="MARK", help="A further mark of missing values, such as -9999."),
    click.option("--timezone", metavar="NAME", help="Of times of day that state none."),
    click.option(
        "--splice", type=click.Choice(["first", "last"]), help="The file that counts in an overlap."
    ),
)

reading = _together(
    _repeated("--subject", metavar="NAME", help="The subject's column or dimension."),
    reading_grids,
    click.option("--sites", metavar="FILE", help="Take grids at this table's places."),
    click.option(
        "--site-method",
        type=click.Choice(["nearest", "bilinear", "nearest_valid"]),
        help="[default: nearest]",
    ),
    click.option(
        "--chunks",
        type=click.IntRange(1),
        help="Read NetCDF or Zarr with dask, this many subjects at a time.",
    ),
)
