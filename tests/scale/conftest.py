import numpy as np
import pytest

from fdalag.core import source
from fdalag.model.preparation import chunked
from fdalag.parallel import blocks


@pytest.fixture
def small_blocks(monkeypatch):
    """Small data then go the way of large: many blocks, several parts in each, and a pilot."""
    monkeypatch.setattr(blocks, "FEWEST_VALUES", 2000)
    monkeypatch.setattr(blocks, "PART_VALUES", 5000)
    for module in (source, chunked):
        monkeypatch.setattr(module, "pilot_records", lambda c: np.arange(1, c.records, 3))
