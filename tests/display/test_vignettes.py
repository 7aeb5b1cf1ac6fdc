import re
import runpy
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from fdalag.cli import main

REDRAW = runpy.run_path(str(Path(__file__).parents[2] / "vignettes" / "redraw.py"))
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?")
STALE = "run `python vignettes/redraw.py`, and check the page's prose against the new output"


def words_and_numbers(text):
    return NUMBER.sub("#", text).split(), [float(n.replace(",", "")) for n in NUMBER.findall(text)]


@pytest.mark.parametrize("page", REDRAW["PAGES"], ids=lambda page: page.stem)
def test_a_vignette_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    blocks = REDRAW["CODE"].finditer(text)
    for block, printed in zip(blocks, REDRAW["run"](page, tmp_path), strict=True):
        words, numbers = words_and_numbers(printed)
        shown_words, shown_numbers = words_and_numbers(block["shown"] or "")
        assert words == shown_words, STALE
        # Limits that come from random draws differ a little between linear algebra libraries.
        assert numbers == pytest.approx(shown_numbers, rel=0.1, abs=0.005), STALE
    for link in REDRAW["PICTURE"].findall(text):
        assert (tmp_path / Path(link).name).is_file()
        assert (page.parent / link).is_file()

    if page.stem == "README":
        return  # its command names the user's own files, so it runs with those of the manual
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fdalag.display.report.document.write_report", lambda *arguments: None)
    for command in re.findall(r"^fdalag ((?:inspect|fit) .*)", text.replace("\\\n", ""), re.M):
        result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
        assert result.exit_code == 0, result.output
