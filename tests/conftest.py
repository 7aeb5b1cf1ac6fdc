import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def external():
    """The folder that holds `cases/` and `netcdf/`, real files that cannot be shipped."""
    folder = os.environ.get("FDALAG_TEST_DATA")
    if not folder:
        pytest.skip("set FDALAG_TEST_DATA to a folder with cases/ and netcdf/")
    return Path(folder)
