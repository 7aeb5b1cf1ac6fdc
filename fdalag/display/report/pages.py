"""HTML from templates that escape every value, so that users' names stay text."""

from __future__ import annotations

from functools import cache
from typing import Any

import jinja2

from fdalag.display.summary import heading, sections, warnings_of
from fdalag.model.stored import StoredFit
from fdalag.wording import printable


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)


def notebook_table(stored: StoredFit) -> str:
    return render(
        "notebook.html",
        heading=heading(stored),
        sections=sections(stored),
        warnings=warnings_of(stored),
        notes=stored.notes,
    )


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("fdalag.display", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_without_control_characters,
        trim_blocks=True,
    )


def _without_control_characters(value: object) -> object:
    return "\n".join(map(printable, value.split("\n"))) if type(value) is str else value
