"""Response distributions. Each module of this folder defines one, as its `FAMILY`."""

from __future__ import annotations

import importlib
import pkgutil
from functools import cache

from fdalag.core.families.base import Family
from fdalag.errors import DataError

__all__ = ["Family", "family_named"]


def family_named(name: str) -> Family:
    known = _families()
    if not isinstance(name, str) or name not in known:
        raise DataError(f"Unknown family {name!r}. Choose {', '.join(map(repr, known))}.")
    return known[name]


@cache
def _families() -> dict[str, Family]:
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    modules = [importlib.import_module(f"{__name__}.{name}") for name in names]
    return {each.FAMILY.name: each.FAMILY for each in modules if hasattr(each, "FAMILY")}
