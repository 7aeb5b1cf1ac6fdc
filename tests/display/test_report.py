import base64
import os
import re
import shutil
import subprocess
import warnings
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pytest

import fdalag
from fdalag import search
from fdalag.display.findings import Finding
from fdalag.display.report import narrative
from fdalag.model.inference import NoEffectTest


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def report(awkward, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        awkward.report(path)
    assert not plt.get_fignums()
    return path


def test_the_report_is_self_contained_and_names_stay_text(report):
    source = report.read_text("utf-8")
    page = Page(source)
    assert not {"script", "link", "a", "b", "iframe"} & {tag for tag, _ in page.elements}
    assert "<script>$a^$</script>" in "".join(page.texts)
    assert "\x1b" not in source
    assert "url(" not in source
    images = [attrs for tag, attrs in page.elements if tag == "img"]
    assert len(images) > 10
    for image in images:
        assert image["alt"]
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))[1:4] == b"PNG"


def test_the_finding_comes_first_then_warnings_figures_data_and_settings(report):
    parts = ["at lags of 0.1 to 0.4.", "is no value of", "<img", "left out", "folds=4"]
    source = report.read_text("utf-8")
    places = [source.rindex(part) if part == "left out" else source.index(part) for part in parts]
    assert places == sorted(places)


def test_the_code_in_the_report_repeats_the_fit(report, awkward, awkward_tables):
    (code,) = (text for text in Page(report.read_text("utf-8")).texts if "import fdalag" in text)
    names = {"sources": awkward_tables}
    with pytest.warns(fdalag.FdalagWarning):
        exec(code, names)
    assert names["fit"].summary() == awkward.summary()


@pytest.mark.parametrize(
    "lags",
    [
        {"x1": search(0.1, 0.4, step=0.15), "x2": (0.1, 0.4)},
        [{"x1": (0.1, 0.4)}, {"x1": (0, 0.2)}],
    ],
)
def test_searches_and_joint_candidates_are_repeated(rich, fit_quietly, lags):
    fit, names = fit_quietly(rich, "y", lags, time_varying=False, seed=3), {"sources": rich}
    with warnings.catch_warnings(action="ignore"):
        exec(narrative.python_code(fit.stored), names)
    assert names["fit"].settings == fit.settings


def test_nothing_is_claimed_that_the_data_do_not_show(one_value, four_years):
    def said(fit, name, *tests):
        finding = narrative.statement(Finding(fit.stored, name), tests)
        return f"{finding.headline} {finding.detail}"

    assert said(one_value, "x").startswith("y responds to x at lags of 10 to 20, that is times 20")
    assert "show no effect of noise" in said(one_value, "noise")
    assert "do not establish" in said(one_value, "x", NoEffectTest("x", 0.3, 0.0, 199))
    assert "too few years" in said(four_years, "precip")
    assert "95%" not in said(four_years, "precip")


def test_a_model_without_data_has_a_report_and_a_bad_path_an_error(storm, tmp_path):
    storm.save(tmp_path / "model.nc", keep_data=False)
    fdalag.load(tmp_path / "model.nc").report(tmp_path / "report.html")
    assert "saved without its data" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(fdalag.FdalagError, match="does not exist"):
        storm.report(tmp_path / "absent" / "report.html")


def test_the_report_fits_a_phone_and_a_desktop(four_years, tmp_path):
    report = tmp_path / "report.html"
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    four_years.report(report)  # it has a long record
    # A headless window cannot be as narrow as a phone, but a frame can.
    inner = report.read_text("utf-8").replace("&", "&amp;").replace('"', "&quot;")
    frames = "".join(
        f'<iframe width={w} height=800 srcdoc="{inner}"></iframe>' for w in (360, 1280)
    )
    measure = """onload = () => document.body.textContent = [...document.body.children]
        .map(({contentDocument: page}) => ["measured", page.documentElement.scrollWidth,
            Math.min(...[...page.images].map(each => each.naturalWidth && each.width)),
            ...[Math.max(...[...page.images].map(each => each.getBoundingClientRect().right)),
                Math.max(...[...page.images].map(each => 100 * each.width / each.height))
            ].map(Math.round)].join(" "))
    """
    (tmp_path / "frames.html").write_text(
        f"<meta charset=utf-8><script>{measure}</script>{frames}", "utf-8"
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"  # Chromium does not start as root otherwise
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(
        [*command, (tmp_path / "frames.html").as_uri()],
        capture_output=True,
        timeout=120,
        check=True,
    )
    measured = re.findall(rb"measured (\d+) (\d+) (\d+) (\d+)", shown.stdout)
    for figures, screen in zip(measured, (360, 1280), strict=True):
        width, narrowest_picture, rightmost, widest_shape = map(int, figures)
        assert max(width, rightmost) <= screen
        assert narrowest_picture >= 300
        assert (widest_shape > 200) == (screen == 1280)  # a phone gets its own, squarer picture
