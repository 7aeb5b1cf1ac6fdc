"""The `fdalag` command."""

from __future__ import annotations

import shlex
import sys
import textwrap
from pathlib import Path
from typing import Any

import click
import numpy as np

import fdalag
from fdalag.cli import options, tables, values
from fdalag.cli.terminal import Commands, check_outputs, with_flags
from fdalag.display.findings import Finding
from fdalag.display.map_summary import map_summary
from fdalag.display.summary import summary
from fdalag.errors import DataError, collecting_diagnostics, collecting_warnings, warn, warn_again
from fdalag.model.inference import NoEffectTest
from fdalag.model.lags import predictor_names
from fdalag.readers.inspection import describe
from fdalag.readers.sources import read_alike
from fdalag.readers.writing import write_csv, write_netcdf
from fdalag.wording import counted, printable

_MODEL, _REPORT = "model.nc", "report.html"
_NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf")
_DRAWS = 199
_SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)
_DEMO_LONGEST_LAG = 90


def _out(metavar: str, help: str, **more: Any) -> options.Decorator:
    def expand(context: object, option: object, text: str) -> Path:
        if not text:
            raise click.BadParameter("The path is empty.")
        return Path(text).expanduser()

    required = "default" not in more
    return click.option(
        "--out", metavar=metavar, required=required, callback=expand, help=help, **more
    )


@click.group(
    cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(fdalag.__version__, prog_name="fdalag")
def main() -> None:
    """Over which stretch of the past does X act on Y? Start with `fdalag demo`."""


@main.command()
@_out("DIR", "Where to write the model and report.", default="fdalag-demo", show_default=True)
def demo(out: Path) -> None:
    """Find over which days rain drives a river's flow.

    Fits the log flow of the Fulda (Germany, daily, 1979-1988) on rain and temperature, with both
    windows searched.
    """
    check_outputs([out / _MODEL, out / _REPORT])
    river = fdalag.example("fulda").rename(precip="rain", tmean="temperature")
    river["log_flow"] = "time", np.log(river["discharge"].values), {"long_name": "log flow"}
    either = fdalag.search(0, _DEMO_LONGEST_LAG)
    with collecting_warnings():  # the summary shows them
        fitted = fdalag.fit(
            river, "log_flow", {"rain": either, "temperature": either}, period="year"
        )
    _deliver(fitted, out, [])
    rain = Finding(fitted.stored, "rain")
    finding = (
        f"Rain raises the Fulda's flow most {rain.lag_scale.amount(rain.lags.peak, 2)} after it "
        f"falls, by {np.expm1(rain.peak_weight()[0]):.1%} for each millimetre."
    )
    if rain.lags.halved is not None:
        finding += f" After {rain.lag_scale.amount(rain.lags.halved, 2)} the effect is half that."
    finding += " It then fades without a clear end." * rain.fades
    click.echo(f"\n{textwrap.fill(finding, 88)}")
    _announce(out / _MODEL, out / _REPORT)


@main.command()
@options.files
@options.reading
def inspect(files: tuple[str, ...], **reading: Any) -> None:
    """Show what is understood of some files, and every guess."""
    click.echo(with_flags(describe(*files, **values.given(reading))))


@main.command()
@options.files
@_out("DIR", f"Where to write {_MODEL}, {_REPORT} and the tables of effects.")
@options.model
@options.groups
@options.tables
@options.scheduler
@click.option(
    "--keep-data/--no-keep-data", default=True, help="Store the data in the model.  [default: yes]"
)
@options.reading
@options.paper
def fit(files: tuple[str, ...], out: Path, response: str, keep_data: bool, **more: Any) -> None:
    """Estimate windows and effects; write a model, a report and tables.

    \b
    fdalag fit wells.csv weather.nc --response head --search rain:0:720 \\
        --window evap:0:180 --period year --out results
    """
    lags, draws = _lags_and_draws(more)
    at, references = more.pop("at"), more.pop("reference")
    for flag, named in (("--at", at), ("--reference", references)):
        values.check_predictors(flag, named, predictor_names(lags))
    reading, settings = values.split_off_reading(more)
    table_paths = [out / name for name in (tables.EFFECTS, tables.TOTALS, tables.ATTRIBUTABLE)]
    check_outputs([out / _MODEL, out / _REPORT, *table_paths], [*files, reading.get("sites")])
    data = fdalag.curves(*files, **reading)
    with collecting_warnings() as messages:
        fitted = fdalag.fit(data, response, lags, **settings)
    if not (sys.stdout.isatty() and sys.stderr.isatty()):  # on one screen the summary is enough
        for message in messages:
            warn(message)
    out.mkdir(parents=True, exist_ok=True)
    written = _write_tables(fitted, table_paths, at, references)
    _deliver(fitted, out, _tests(fitted, draws), keep_data)
    _announce(out / _MODEL, out / _REPORT, *written)


@main.command()
@click.argument("model")
@options.files
@_out("FILE", "A CSV file, or NetCDF if it ends in .nc.")
@click.option(
    "--level",
    type=_SHARE,
    help="Add the prediction interval of this level, such as 0.95.",
)
@click.option(
    "--times",
    multiple=True,
    metavar="TIMES",
    help="Predict every subject at these times, in place of the response's: a list such as "
    "0.5,0.9 or a range such as 2001-01-01/2001-12-31/1d.",
)
@options.reading
def predict(
    model: str,
    files: tuple[str, ...],
    out: Path,
    level: float | None,
    times: tuple[str, ...],
    **reading: Any,
) -> None:
    """Predict from new files with a saved model.

    MODEL is a model.nc, or the folder that holds it. The files are read as the fitted ones were,
    unless options here say otherwise.
    """
    path = Path(model).expanduser()
    path = path / _MODEL if path.is_dir() else path
    check_outputs([out], [path, *files, reading["sites"]])
    fitted = fdalag.load(path)
    asked = values.times_of(times, fitted.stored.clock)
    data = read_alike(list(files), fitted.stored.reading | values.given(reading))
    predictions = fitted.predict(data, asked, level).compute()
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.suffix.lower() in _NETCDF_SUFFIXES:
        write_netcdf(predictions, out)
    else:
        write_csv(tables.prediction_table(predictions), out)
    count, missing = predictions["predicted"].size, int(predictions["predicted"].isnull().sum())
    gaps = f"; {missing:,} are empty for want of history or covariates" if missing else ""
    click.echo(f"Wrote {counted(count, 'prediction')} to {printable(out)}{gaps}.")


@main.command("map")
@options.files
@_out("FILE", "The NetCDF file of maps. A picture of them goes beside it, ending in .png.")
@options.model
@click.option("--fdr", type=_SHARE, help="The test's false-discovery rate.  [default: 0.05]")
@click.option("--mask", metavar="NAME", help="Fit only the cells where this variable is not 0.")
@click.option("--workers", type=click.IntRange(1), help="Local processes.  [default: one a core]")
@options.scheduler
@options.reading_grids
@options.paper
def map_(files: tuple[str, ...], out: Path, response: str, **more: Any) -> None:
    """Fit every cell of a grid, or every station, and write maps of the lags.

    A cell's periods are its subjects, so --period is needed. An interrupted run resumes when the
    same command is given again.

    \b
    fdalag map grid.nc --response ndvi --search rain:0:180 --period year --out lags.nc
    """
    lags, draws = _lags_and_draws(more)
    picture = out.with_name(f"{out.name.removesuffix('.nc')}.png")
    check_outputs([out, picture], files)
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        maps = fdalag.fit_map(
            list(files), response, lags, draws=draws, out=out, **values.given(more)
        )
    except KeyboardInterrupt:
        click.echo("\nFinished cells are kept. Give the same command again to resume.", err=True)
        raise
    from fdalag.display.plots.map_plots import save_map

    save_map(maps, picture)
    click.echo(map_summary(maps))
    _announce(out, picture)


def _lags_and_draws(given: dict[str, Any]) -> tuple[Any, int]:
    """Takes their options out of `given`. No draws means no test."""
    lags = values.lags_of(given.pop("search"), given.pop("window"), given.pop("joint"))
    lags = values.with_term_options(lags, given.pop("nonlinear"), given.pop("by"))
    wanted, draws = given.pop("test"), given.pop("draws")
    return lags, draws or _DRAWS * wanted


def _tests(fitted: fdalag.Fit, draws: int) -> list[NoEffectTest]:
    asked = [(name, False) for name in fitted.windows]
    asked += [(name, True) for name, lags in fitted.stored.spec.lags.items() if lags.by]
    try:
        return [fitted.test(name, draws, between) for name, between in asked if draws]
    except DataError as error:  # the fit itself is still worth having
        warn(str(error))
        return []


def _write_tables(
    fitted: fdalag.Fit, paths: list[Path], at: tables.Values, references: tables.Values
) -> list[Path]:
    found = {}
    with collecting_diagnostics() as doubts:
        if fitted.stored.estimate.converged:
            found = tables.effect_tables(fitted, at, references)
    warn_again(each for each in doubts if each.code != "few_units")  # the summary says that
    for path in paths:
        if path.name in found:
            write_csv(found[path.name], path)
        elif path.exists():
            warn(f"{path} is from an earlier fit. This one has no such table.")
    return [path for path in paths if path.name in found]


def _deliver(
    fitted: fdalag.Fit, out: Path, tests: list[NoEffectTest], keep_data: bool = True
) -> None:
    """Files go first, so that a closed pipe loses nothing."""
    from fdalag.display.report.document import write_report

    out.mkdir(parents=True, exist_ok=True)
    fitted.save(out / _MODEL, keep_data)
    command = shlex.join(["fdalag", *click.get_current_context().meta["fdalag.arguments"]])
    write_report(fitted.stored, out / _REPORT, tests, command)
    click.echo(with_flags(summary(fitted.stored, tests)))


def _announce(*paths: Path) -> None:
    *others, last = map(printable, paths)
    click.echo(f"\nWrote {', '.join(others)} and {last}.")
