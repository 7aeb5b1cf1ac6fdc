"""Run the README and the Python vignettes, and renew their figures and printed output.

    python vignettes/redraw.py [PAGE.md ...]

A `text` block straight after a `python` block holds what that block prints. A picture that the
code saves replaces the linked picture of the same name.
"""

from __future__ import annotations

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import fdalag

CODE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?", re.M | re.S
)
PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
FOLDER = Path(__file__).parent
PAGES = [
    page
    for page in (*sorted(FOLDER.glob("*.md")), FOLDER.parent / "README.md")
    if CODE.search(page.read_text("utf-8"))
]


def run(page: Path, folder: Path) -> list[str]:
    """Run the page's code in `folder`, and give what each block printed."""
    names: dict[str, object] = {}
    blocks, printed = list(CODE.finditer(page.read_text("utf-8"))), []
    with contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", fdalag.FdalagWarning)  # the pages print those that matter
        for block in blocks:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(block["code"], page.name, "exec"), names)
            printed.append(output.getvalue())
            plt.close("all")
    return printed


def _store(drawn: Path, target: Path) -> None:
    with Image.open(drawn) as opened:
        picture = opened.convert("RGB")
    if target.parent.parent.name == "vignettes":  # a third of the size; the manual's stay exact
        picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(target, optimize=True)


def redraw(page: Path) -> None:
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        printed = iter(run(page, Path(folder)))
        for link in PICTURE.findall(text):
            _store(Path(folder) / Path(link).name, page.parent / link)

    def renewed(block: re.Match[str]) -> str:
        output = next(printed)
        return f"```python\n{block['code']}```\n" + (output and f"\n```text\n{output}```\n")

    page.write_text(CODE.sub(renewed, text), "utf-8")


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:]) if sys.argv[1:] else PAGES:
        redraw(each.resolve())
