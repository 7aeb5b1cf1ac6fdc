import numpy as np
import pytest

from fdalag.model import inference, preparation
from fdalag.parallel import blocks


@pytest.fixture
def small_blocks(monkeypatch):
    """Small data then go the way of large: many blocks, several parts in each, and a pilot."""
    monkeypatch.setattr(blocks, "FEWEST_VALUES", 2000)
    monkeypatch.setattr(blocks, "PART_VALUES", 5000)
    for module in (preparation, inference):
        monkeypatch.setattr(module, "pilot_subjects", lambda c: np.arange(1, c.subjects, 3))
