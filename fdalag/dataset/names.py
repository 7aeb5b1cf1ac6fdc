"""Matching the names that users type to the names in their data."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable


def plain(name: object) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def bare(name: object) -> str:
    """`plain`, and without a trailing remark in brackets, such as a unit."""
    return plain(re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", str(name)))


def match(name: object, names: Iterable[object]) -> str | None:
    """The one of `names` that `name` means: itself, or the only one that is spelled alike."""
    texts = [str(other) for other in names]
    if str(name) in texts:
        return str(name)
    for simplify in (plain, bare):
        alike = [other for other in texts if simplify(other) == plain(name)]
        if len(alike) == 1 and plain(name):
            return alike[0]
    return None


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, cut short if there are many."""
    every = list(items)
    shown = ", ".join(repr(str(item)[:60]) for item in every[:most])
    return shown + (f" and {len(every) - most:,} more" if len(every) > most else "")


def suggestion(name: object, names: Iterable[object]) -> str:
    """A sentence or two on what could have been meant."""
    texts = [str(other) for other in names]
    close = difflib.get_close_matches(str(name), texts, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return guess + (f"The names are {listing(texts, 20)}." if texts else "There are no names.")
