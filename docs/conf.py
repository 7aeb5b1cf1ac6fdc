"""The site that `make docs` builds. Its pages keep their places, so links work in a clone too."""

import re
import shutil
from pathlib import Path

import click

import fdalag
from fdalag.cli import main

project, release = "fdalag", fdalag.__version__
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "vignettes/*.md", "data/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar, napoleon_use_param = True, False
smartquotes = False  # it would make dashes of options
html_theme = "furo"
html_show_copyright = False

ROOT = Path(__file__).parents[1]


def _linked_from(page):
    """The pages that a page's table links to, in order."""
    rows = re.findall(r"^\|.*", (ROOT / page).read_text("utf-8"), re.MULTILINE)
    names = re.findall(r"\]\(([\w-]+)\.md\)", "\n".join(rows))
    return [Path(page).with_name(name).as_posix() for name in names]


def _add_contents(app, name, source):
    """The sidebar follows the tables of contents, so a page that they miss fails the build."""
    parts = {
        "Manual": ["docs/index", *_linked_from("docs/index.md")],
        "Vignettes": ["vignettes/README", *_linked_from("vignettes/README.md")],
        "Project": ["CHANGELOG", "data/README"],
    }
    for caption, pages in parts.items() if name == root_doc else ():
        lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def _add_commands(app, name, source):
    program = click.Context(main, info_name="fdalag", terminal_width=84)
    for each in main.list_commands(program) if name == "docs/api" else ():
        command = main.get_command(program, each)
        text = command.get_help(click.Context(command, program, each))
        source[0] += f"\n## fdalag {each}\n\n```text\n{text}\n```\n"


def _add_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _add_contents)
    app.connect("source-read", _add_commands)
    app.connect("build-finished", _add_front_page)
