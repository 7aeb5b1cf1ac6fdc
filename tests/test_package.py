"""The promises of the package as a whole: its interface, its examples and its stored files."""

import doctest
import inspect
import re
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
import xarray as xr
from designs import quietly

import fdalag
from fdalag import r_bridge

ROOT = Path(__file__).parents[1]
FORMATS = ROOT / "tests" / "formats"
# Each line is a public name and its arguments. A line may go on after a backslash.
RELEASED = """
    FdalagError
    FdalagWarning
    FPCA
    Fit
    FPCA.predict data
    FPCA.predict_scores data
    FPCA.plot kind ax component data subjects
    FPCA.to_dataset
    Fit.windows
    Fit.selection
    Fit.intercept
    Fit.covariates
    Fit.fitted
    Fit.npe
    Fit.cv_rmse
    Fit.cv_r2
    Fit.cv_r2_intercept
    Fit.n_subjects
    Fit.n_rows
    Fit.response
    Fit.method
    Fit.settings
    Fit.warnings
    Fit.notes
    Fit.coef name
    Fit.confint name level simultaneous
    Fit.cumulative name level
    Fit.effect_lags name
    Fit.window_intervals level
    Fit.test name draws
    Fit.predict data times level
    Fit.summary
    Fit.plot kind name ax level subjects
    Fit.report path
    Fit.save path keep_data
    at_sites grid sites method options
    curves sources subject time options
    example name
    fit data response lags method period covariates groups folds seed time_varying anomalies \
        detrend nested scheduler progress options
    fit_map grid response lags period mask draws fdr out scheduler workers progress options
    fpca data name fve n_components mean_bandwidth covariance_bandwidth kernel grid period
    from_lists variables
    load path
    plot_data data name kind period ax
    plot_map maps name ax
    search shortest longest step
    simulate design n seed
    smooth_covariance data name bandwidth mean_bandwidth kernel grid
    smooth_cross_covariance data first second bandwidth mean_bandwidth kernel grid
    smooth_mean data name bandwidth kernel grid
    to_frame data name
"""
NEW = """
    window shortest longest nonlinear by
    search nonlinear by
    fit random trend weights accumulates family offset trials
    plot_map coastlines
    Fit.attributable name reference
    Fit.covariance
    Fit.cv_r2_baseline
    Fit.diagnostics
    Fit.effect name at reference level
    Fit.effect_lags at
    Fit.plot at reference
    Fit.residuals
    Fit.test between
    Fit.variances
"""


def listed(text):
    return {name: arguments for name, *arguments in map(str.split, text.strip().splitlines())}


def public():
    found = {name: getattr(fdalag, name) for name in fdalag.__all__}
    for kind in (fdalag.Fit, fdalag.FPCA):
        found |= {f"{kind.__name__}.{n}": each for n, each in vars(kind).items() if n[0] != "_"}
    return found


def test_the_public_interface_is_the_released_one_and_what_is_new():
    released, new, found = listed(RELEASED), listed(NEW), public()
    assert found.keys() == released.keys() | new.keys()
    for name, each in found.items():
        assert inspect.getdoc(each), f"the reference would leave out {name}"
        if inspect.isfunction(each):
            arguments = [p for p in inspect.signature(each).parameters.values() if p.name != "self"]
            promised = released.get(name, []) + new.get(name, [])
            assert sorted(p.name for p in arguments) == sorted(promised), name
            by_position = [p.name for p in arguments if p.kind is p.POSITIONAL_OR_KEYWORD]
            assert by_position == promised[: len(by_position)], name
    assert sorted(r_bridge.__all__) == ["CrossCheck", "crosscheck", "replay"]


@pytest.mark.parametrize(
    "file", ["pyproject.toml", "CITATION.cff", "r_bridge/fdalag/DESCRIPTION", "CHANGELOG.md"]
)
def test_there_is_one_version(file):
    stated = re.search(r"^(?:[Vv]ersion\W+|## )([\d.]+)", (ROOT / file).read_text("utf-8"), re.M)
    assert stated[1] == fdalag.__version__ == version("fdalag")


def test_the_wheel_lists_every_package():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    found = {
        ".".join([name, *file.parent.relative_to(ROOT / folder).parts])
        for name, folder in settings["package-dir"].items()
        for file in (ROOT / folder).rglob("*.py")
    }
    assert found == set(settings["packages"])


@pytest.mark.parametrize("name", [name for name in fdalag.__all__ if "Fdalag" not in name])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    with quietly():
        for example in doctest.DocTestFinder().find(getattr(fdalag, name), name, globs={}):
            runner.run(example)
    assert runner.tries > 0 or name == "FPCA"
    assert runner.failures == 0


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
