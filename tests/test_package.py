"""The promises of the package as a whole: its interface, its examples and its stored files."""

import doctest
import inspect
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import xarray as xr
from designs import quietly

import fdalag

ROOT = Path(__file__).parents[1]
FORMATS = ROOT / "tests" / "formats"
RELEASED = """
    FPCA FdalagError FdalagWarning Fit at_sites curves example fit fit_map fpca from_lists load
    plot_data plot_map search simulate smooth_covariance smooth_cross_covariance smooth_mean
    to_frame window
"""


def test_the_public_names_are_the_released_ones_and_are_documented():
    assert sorted(fdalag.__all__) == sorted(RELEASED.split())
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [name for name in vars(fdalag.Fit) if not name.startswith("_")]
    options = list(inspect.signature(fdalag.fit).parameters)[3:-1]
    assert [name for name in (*fdalag.__all__, *members, *options) if f"`{name}" not in page] == []
    assert fdalag.__version__ == version("fdalag")


@pytest.mark.parametrize("name", [name for name in fdalag.__all__ if "Fdalag" not in name])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    with quietly():
        for example in doctest.DocTestFinder().find(getattr(fdalag, name), name, globs={}):
            runner.run(example)
    assert runner.tries > 0 or name == "FPCA"
    assert runner.failures == 0


def test_the_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    names = {}
    with quietly():
        exec(code, names)
    assert 1 <= names["fit"].effect_lags("precip")["peak"] <= 3


def test_links_in_the_manual_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("vignettes/*.md")]
    links = [
        page.parent / target
        for page in pages
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    ]
    assert len(links) > 20
    assert [link for link in links if not link.exists()] == []


def test_importing_is_light():
    script = "import sys, xarray; old = set(sys.modules); import fdalag"
    script += "; print(*sys.modules.keys() - old)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = {module.split(".")[0] for module in run.stdout.split()}
    assert not loaded & {"scipy", "matplotlib", "dask", "rpy2", "netCDF4", "jinja2", "cf_xarray"}


@pytest.mark.parametrize("name", ["1-spline", "1-liu2019", "2-spline"])
def test_files_of_each_format_version_open_whole(name):
    """Each model lies beside its data, and what it answered when it was written."""
    fit, data = fdalag.load(FORMATS / f"{name}.nc"), fdalag.curves(FORMATS / "1-data.nc")
    with xr.open_dataset(FORMATS / f"{name}-answers.nc") as then:
        now = fit.predict(data, level=0.9)
        for variable in ("predicted", "lower"):
            assert now[variable].values == pytest.approx(then[variable].values, nan_ok=True)
        assert fit.confint("snow").values[:, ::9, ::9] == pytest.approx(then["band"].values)
    assert fit.fitted["predicted"].values == pytest.approx(now["predicted"].values, nan_ok=True)
    assert fit.test("rain", draws=19).pvalue == 0.05
    assert "rain" in fit.window_intervals()
    assert "snow" in fit.summary()
