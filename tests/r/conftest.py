import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

HOW = "run `.ci/install-r PYTHON` on Debian, or see docs/r.md and docs/crosscheck.md"


def need(present, what):
    if present:
        return
    if os.environ.get("FDALAG_REQUIRE_R") == "1":
        pytest.fail(f"FDALAG_REQUIRE_R is set, but {what} is missing: {HOW}")
    pytest.skip(f"needs {what}: {HOW}")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[2]


@pytest.fixture(scope="session")
def r_packages():
    need(shutil.which("Rscript"), "R")
    listing = ["Rscript", "-e", "writeLines(.packages(all.available = TRUE))"]
    return set(subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split())


@pytest.fixture(scope="session")
def with_packages(r_packages):
    def require(*packages):
        for package in packages:
            need(package in r_packages, f"the R package {package}")

    return require


@pytest.fixture(scope="session")
def live(with_packages):
    """Runs Python that starts R. In a process of its own: R takes over signals and environment."""
    need(find_spec("rpy2"), "rpy2")
    with_packages("mgcv")

    def run(code, *arguments, status=0):
        command = [sys.executable, "-P", "-c", code, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def r(with_packages, root, tmp_path_factory):
    """Runs R, with the R package installed in a library of its own and this Python behind it."""
    with_packages("reticulate", "testthat", "ncdf4", "broom", "bit64", "tibble", "ggplot2", "mgcv")
    home = tmp_path_factory.mktemp("r")
    (home / "library").mkdir()
    # R CMD check consults the package repositories, so it gets an empty local one.
    (home / "src" / "contrib").mkdir(parents=True)
    (home / "src" / "contrib" / "PACKAGES").touch()
    (home / "profile").write_text("options(repos = c(CRAN = Sys.getenv('EMPTY_REPOSITORY')))\n")
    environment = {
        **os.environ,
        "R_LIBS": os.pathsep.join(filter(None, [str(home / "library"), os.environ.get("R_LIBS")])),
        "R_PROFILE_USER": str(home / "profile"),
        "R_USER_DATA_DIR": str(home / "data"),
        "EMPTY_REPOSITORY": home.as_uri(),
        "RETICULATE_PYTHON": sys.executable,
        "RETICULATE_USE_MANAGED_VENV": "no",
        "FDALAG_REQUIRE_R": "1",
    }

    def run(*command, cwd=home, **variables):
        done = subprocess.run(
            list(map(str, command)),
            cwd=cwd,
            env=environment | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            check=False,
        )
        assert done.returncode == 0, done.stdout
        return done.stdout

    run("R", "CMD", "INSTALL", "--no-docs", "-l", home / "library", root / "r_bridge" / "fdalag")
    return run
