"""The report: one self-contained HTML file."""

from __future__ import annotations

import os
from collections.abc import Sequence

import jinja2

from fdalag.display.summary import heading, sections
from fdalag.models.inference import NoEffectTest
from fdalag.models.result import Fit
from fdalag.readers.writing import replacing


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    tests: Sequence[NoEffectTest] = (),
    command: str | None = None,
) -> None:
    pages = jinja2.Environment(loader=jinja2.PackageLoader("fdalag.display", ""), autoescape=True)
    page = pages.get_template("report.html")
    with replacing(path) as draft:
        draft.write_text(page.render(heading=heading(fit), sections=sections(fit, tests)), "utf-8")
