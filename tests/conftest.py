"""What holds for every test: a clean slate, any order, and a record of what was skipped."""

import os
import random
import sys
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# No window opens, here or in a child process, whatever screen and toolkits the machine has.
os.environ["MPLBACKEND"] = "agg"

SKIPPED = "fdalag/skipped"
skipped = set()


def pytest_addoption(parser):
    parser.addoption("--shuffle", type=int, metavar="SEED", help="run in a random order")
    parser.addoption("--last-skipped", action="store_true", help="run what the last run skipped")


def pytest_report_header(config):
    seed = config.getoption("shuffle")
    return [] if seed is None else [f"order: --shuffle {seed}"]


def pytest_collection_modifyitems(config, items):
    if config.getoption("last_skipped"):
        wanted = set(config.cache.get(SKIPPED, []))
        items[:] = [item for item in items if wanted & {node.nodeid for node in item.listchain()}]
    if (seed := config.getoption("shuffle")) is not None:
        # A file's tests stay together, so that its fixtures are built once.
        def place(item):
            names = item.nodeid.partition("::")[0], item.nodeid
            return [random.Random(f"{seed} {name}").random() for name in names]

        items.sort(key=place)


def pytest_runtest_logreport(report):
    if report.skipped:
        skipped.add(report.nodeid)


def pytest_collectreport(report):
    pytest_runtest_logreport(report)  # a whole file, as by importorskip at its top


def pytest_sessionfinish(session):
    config = session.config
    if hasattr(config, "cache") and not hasattr(config, "workerinput"):
        config.cache.set(SKIPPED, sorted(skipped))


@pytest.fixture(autouse=True)
def _clean_slate():
    """No test passes on its figures, plot settings, environment or working directory."""
    import matplotlib

    folder = Path.cwd()
    with mock.patch.dict(os.environ), matplotlib.rc_context():
        yield
    os.chdir(folder)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def external():
    """The folder that holds `cases/` and `netcdf/`, real files that cannot be shipped."""
    folder = os.environ.get("FDALAG_TEST_DATA")
    if not folder:
        pytest.skip("set FDALAG_TEST_DATA to a folder with cases/ and netcdf/")
    return Path(folder)
