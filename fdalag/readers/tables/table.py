"""A table as every format delivers it: cells under distinct names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from fdalag.readers.writing import unescape


@dataclass
class Table:
    """Cells under distinct names. The index holds the row numbers that a user would look up."""

    frame: pd.DataFrame
    from_text: bool = False  # "7" may then be a number
    units: dict[str, str] = field(default_factory=dict)
    preamble: Sequence[Sequence[str]] = ()  # the rows above the header
    has_header: bool = True


def clean_names(cells: Sequence[object]) -> list[str]:
    """Distinct column names. One that is blank gets its position, and a repeat a number."""
    seen: Counter[str] = Counter()
    cleaned = []
    for place, cell in enumerate(cells, 1):
        name = " ".join(unescape(str(cell).replace("\ufeff", "").strip()).split())
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            name = f"column {place}"
        stem = name
        while seen[name]:
            seen[stem] += 1
            name = f"{stem} #{seen[stem]}"
        seen[name] += 1
        cleaned.append(name)
    return cleaned


def is_unnamed(name: str) -> bool:
    """Whether `clean_names` had to make this name up."""
    return re.fullmatch(r"column \d+", name) is not None
