"""`fdalag crosscheck`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import fdalag
from fdalag.cli import options, values
from fdalag.cli.terminal import check_outputs
from fdalag.readers.writing import replacing, write_csv
from fdalag.wording import printable

from . import checking

_PATH = click.Path(path_type=Path)
_TABLE, _PLOT = "crosscheck.csv", "crosscheck.png"


@click.command()
@options.files
@click.option(
    "--out",
    type=_PATH,
    default="fdalag-crosscheck",
    show_default=True,
    metavar="DIR",
    help=f"Where to write {_TABLE} and {_PLOT}.",
)
@click.option(
    "--curve",
    multiple=True,
    metavar="NAME",
    help="A variable whose smoothers and FPCA are compared. Repeatable.  [default: those of the "
    "lag model, or without one all]",
)
@click.option("--response", metavar="NAME", help="Compare this variable's lag model too.")
@options.terms
@click.option("--bandwidth", metavar="LAG", help="For both sides.  [default: fdalag's choice]")
@click.option("--kernel", type=click.Choice(["gaussian", "epanechnikov"]), default="gaussian")
@click.option(
    "--peer",
    multiple=True,
    type=click.Choice(checking.PACKAGES),
    help="An R package that must be asked. Repeatable.  [default: those installed]",
)
@click.option("--record", type=_PATH, metavar="FILE", help="Save the data and R's answers.")
@click.option("--replay", is_flag=True, help="FILE is such a recording: repeat it without R.")
@options.reading
def crosscheck(
    files: tuple[str, ...], out: Path, record: Path | None, replay: bool, **more: Any
) -> None:
    """Compare fdalag with the R packages fdapace, refund, mgcv and dlnm.

    Exits with status 0 only if something agrees and nothing differs. Peers with their own
    smoothing are shown for information, and count for neither.
    """
    out, record = out.expanduser(), record and record.expanduser()
    written = [out / _TABLE, out / _PLOT, *filter(None, [record])]
    check_outputs(written, files)
    if replay and len(files) > 1:
        raise click.UsageError("--replay takes one recording.")
    result = checking.replay(Path(files[0]).expanduser()) if replay else _live(files, **more)
    for path in written:
        path.parent.mkdir(parents=True, exist_ok=True)
    write_csv(result.table, out / _TABLE)
    with replacing(out / _PLOT) as draft:
        result.plot().savefig(draft, format="png", dpi=110)
    if record is not None:
        result.save(record)
    click.echo("\n".join(map(printable, str(result).splitlines())))
    click.echo(f"\nWrote {', '.join(map(printable, written))}.")
    click.get_current_context().exit(0 if result.agreed else 1)


def _live(
    files: tuple[str, ...],
    curve: tuple[str, ...],
    peer: tuple[str, ...],
    search: Any,
    window: Any,
    joint: bool,
    nonlinear: tuple[str, ...],
    by: Any,
    **more: Any,
) -> checking.CrossCheck:
    reading, settings = values.split_off_reading(more)
    lags = None
    if search or window or nonlinear or by:
        lags = values.with_term_options(values.lags_of(search, window, joint), nonlinear, by)
    data = fdalag.curves(*files, **reading)
    return checking.crosscheck(data, curve or None, lags=lags, peers=peer or None, **settings)
