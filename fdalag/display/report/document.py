"""The report: one self-contained HTML file."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes

from fdalag.core.samples import Array, Dense, Samples
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.units import stated_units, typeset
from fdalag.display.findings import LEVEL, effects_of
from fdalag.display.plots import canvas, check_plots, sample_plots
from fdalag.display.plots.check_plots import HeldOut
from fdalag.display.plots.fit_plots import EFFECT_PLOTS, kinds_for
from fdalag.display.report import narrative
from fdalag.display.report.pages import render
from fdalag.display.summary import heading, sections, warnings_of
from fdalag.display.wording import number
from fdalag.errors import DataError
from fdalag.model.inference import NoEffectTest
from fdalag.model.stored import FittedData
from fdalag.model.suitability import frame_labels
from fdalag.readers.writing import replacing

if TYPE_CHECKING:
    from fdalag.model.result import Fit

_DPI = 150
_SMALL = (4.6, 3.2)
_CAPTIONS = {
    "profile": "The effect of one unit of the predictor at each lag. The band is pointwise.",
    "surface": "The effect by lag and time. Red raises the response, and blue lowers it.",
    "cumulative": "The response to a rise of one unit that lasts for the whole window.",
    "selection": "The windows tried. Lower scores are better, and plausible windows are marked.",
}


@dataclass(frozen=True)
class Picture:
    caption: str
    png: str  # in base 64
    wide: bool


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    tests: Sequence[NoEffectTest] = (),
    command: str | None = None,
) -> None:
    """`command` is the command line that made the fit, if one did."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"The report needs a path, such as 'report.html', not {path!r:.60}.")
    tested, training = {test.predictor: test for test in tests}, fit.stored.data
    numbers = sections(fit, tests)
    # The page is white, whatever style the user draws in.
    with replacing(path) as draft, style.context("default"):
        page = render(
            "report.html",
            heading=heading(fit),
            findings=[narrative.finding(fit, e, tested.get(e.name)) for e in effects_of(fit)],
            accuracy=narrative.accuracy(fit),
            warnings=warnings_of(fit),
            effects={name: list(_effect_pictures(fit, name)) for name in fit.windows},
            checks=[] if training is None else list(_check_pictures(HeldOut.of(fit))),
            sampled=training is not None and not training.complete,
            sections=[each for each in numbers if each.title != "Data"],
            data_rows=next(each.rows for each in numbers if each.title == "Data"),
            variables=list(_variable_rows(fit)),
            data=[] if training is None else list(_data_pictures(fit, training)),
            notes=fit.notes,
            command=command,
            code=narrative.python_code(fit),
            versions={name: version(name) for name in ("fdalag", "numpy", "scipy", "xarray")},
        )
        draft.write_text(page, "utf-8")


def _picture(
    caption: str, size: tuple[float, float], draw: Callable[..., object], *what: Any
) -> Picture:
    """One panel to a picture, so that they stack on a narrow screen."""
    (ax,) = canvas.panels(1, size=size, shown=False)
    draw(ax, *what)
    png = io.BytesIO()
    canvas.figure_of(ax).savefig(png, format="png", dpi=_DPI, facecolor="w", transparent=False)
    return Picture(caption, base64.b64encode(png.getvalue()).decode(), size == canvas.WIDE)


def _effect_pictures(fit: Fit, name: str) -> Iterator[Picture]:
    for kind in kinds_for(fit, name):
        yield _picture(_CAPTIONS[kind], canvas.PANEL, EFFECT_PLOTS[kind], fit, name, LEVEL)


def _check_pictures(held: HeldOut) -> Iterator[Picture]:
    def curves(ax: Axes, record: int, remark: str) -> None:
        entries = check_plots.draw_curves(ax, held, record, LEVEL, remark, 10 if long else 5)
        canvas.legend(ax, entries, 3)

    long = held.fit.stored.clock.period is not None
    caption = "Observations, and predictions by a model that was not fitted to them."
    records = check_plots.typical_records(held, 1 if long else 3) if held.has_curves else {}
    for record, remark in records.items():
        yield _picture(caption, canvas.WIDE if long else _SMALL, curves, record, remark)
    caption = "Observed against held-out predictions. On the line they are equal."
    yield _picture(caption, _SMALL, check_plots.draw_agreement, held)
    for caption, draw in check_plots.residual_checks(held).items():
        yield _picture(caption, _SMALL, draw, held)


def _data_pictures(fit: Fit, training: FittedData) -> Iterator[Picture]:
    stored, everyone = fit.stored, frame_labels(training.frame, fit.stored.coding)

    def curves(ax: Axes, name: str, samples: Samples, labels: Array) -> None:
        # A predictor's history begins before its period, where months and hours would mislead.
        plain = stored.clock.period is not None and name != fit.response
        clock = Clock(stored.clock.unit) if plain else stored.clock
        how_many = sample_plots.draw_curves(ax, samples, clock, labels)
        quantity = canvas.variable_label(name, stored.labels[name])
        across = "Days since the start of the period" if plain else None
        canvas.label(ax, f"{canvas.named(name)} ({how_many})", across, quantity)

    def sampling(ax: Axes) -> None:
        how_many = sample_plots.draw_sampling(ax, training.frame.response, stored.clock, everyone)
        canvas.label(ax, f"Times of {canvas.named(fit.response)} ({how_many})")

    if training.frame.response.counts.max() > 1:
        yield _picture(
            "The response.", _SMALL, curves, fit.response, training.frame.response, everyone
        )
        yield _picture("When each subject's response was observed.", _SMALL, sampling)
    for name, predictor in training.frame.predictors.items():
        samples = predictor.samples
        labels = everyone[np.unique(predictor.index, return_index=True)[1]]
        yield _picture("A predictor, before any recovery.", _SMALL, curves, name, samples, labels)


def _variable_rows(fit: Fit) -> Iterator[dict[str, str]]:
    read: dict[str, Samples] = {}
    if (data := fit.stored.data) is not None:
        read = {name: each.samples for name, each in data.frame.predictors.items()}
        read[fit.response] = data.frame.response
    for name, attrs in fit.stored.labels.items():
        facts = ["response" if name == fit.response else "predictor"]
        if attrs.get("long_name", name) != name:
            facts.append(attrs["long_name"])
        if name in read:
            facts.append(_extent(read[name], typeset(stated_units(attrs))))
        yield {"name": name, "facts": "; ".join(facts)}


def _extent(samples: Samples, units: str) -> str:
    dense = isinstance(samples, Dense)
    counts = (
        (~np.isnan(samples.values)).sum(axis=1) if isinstance(samples, Dense) else samples.counts
    )
    each = " to ".join(dict.fromkeys(f"{count:,}" for count in (counts.min(), counts.max())))
    low, high = number(np.nanmin(samples.values)), number(np.nanmax(samples.values))
    grid = " on a shared grid" * dense
    return f"values from {low} to {f'{high} {units}'.rstrip()}; {each} a subject{grid}"
