"""The subjects that a user asks to see."""

from __future__ import annotations

from typing import Any

import numpy as np

from fdalag.core.samples import Array
from fdalag.dataset.names import listing
from fdalag.errors import DataError

_MOST_PANELS = 60


def find_subjects(labels: Array, asked: Any) -> list[int]:
    """The places of one label or several. The id 7 meets "7", and 7.0 as R sends it."""
    places = {str(each): place for place, each in enumerate(labels)}
    given = np.ravel(np.array(asked, object)).tolist()
    texts = [f"{each:.15g}" if isinstance(each, float) else str(each) for each in given]
    if not 0 < len(texts) <= _MOST_PANELS:
        raise DataError(f"subjects= names {len(texts):,}. Give from 1 to {_MOST_PANELS}.")
    for text in texts:
        if text not in places:
            raise DataError(f"There is no subject {text!r} to plot. There are {listing(labels)}.")
    return [places[text] for text in dict.fromkeys(texts)]
