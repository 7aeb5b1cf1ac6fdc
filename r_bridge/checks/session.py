"""One embedded R, reached through rpy2, that exchanges plain arrays with the scripts beside it."""

from __future__ import annotations

import functools
import os
import re
import shutil
import subprocess
import warnings
from dataclasses import dataclass
from importlib import resources, util
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from fdalag.core.samples import Array
from fdalag.errors import FdalagError

# rpy2 3.6 calls functions that R gained in 4.5, yet pip installs it beside any R.
_FIRST_R_FOR_NEW_RPY2 = (4, 5)
_SCRIPTS = "peers.R", "pinned.R"


class RUnavailableError(FdalagError):
    """R, rpy2 or an R package is missing or unusable; the message gives the remedy."""


class PeerError(FdalagError):
    """An R package stopped with an error of its own."""


@dataclass(frozen=True)
class Answer:
    """What one call of an R package returned."""

    values: dict[str, Array]
    peer: str  # package and version, such as "fdapace 0.6.0"
    seconds: float = np.nan  # wall clock of the package's own function alone
    cpu_seconds: float = np.nan
    failure: str = ""  # why there are no values


def rpy2_requirement(r_version: tuple[int, ...]) -> str:
    """The rpy2 that works with this R, as pip spells it."""
    return "rpy2>=3.6" if r_version >= _FIRST_R_FOR_NEW_RPY2 else "rpy2>=3.5.17,<3.6"


def r_version() -> tuple[int, ...]:
    """The version of the R that rpy2 would start."""
    home = os.environ.get("R_HOME")
    program = shutil.which("R", path=str(Path(home, "bin")) if home else None)
    if program is None:
        where = f"in R_HOME ({home})" if home else "on the PATH"
        raise RUnavailableError(
            f"The cross-check needs R, and there is none {where}. Install R (on Debian or Ubuntu: "
            "apt-get install r-base r-base-dev), or set R_HOME to the folder that holds it."
        )
    said = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    found = re.search(r"version (\d+)\.(\d+)\.(\d+)", said.stdout + said.stderr)
    return tuple(map(int, found.groups())) if found else _FIRST_R_FOR_NEW_RPY2  # R-devel


def package_version(package: str) -> str | None:
    """The installed version of an R package, or None."""
    found = _helpers()["package_version"](_to_r(package))
    return str(found[0]) if len(found) else None


def require(package: str) -> str:
    """The package's name and version; an error with the remedy if it is not installed."""
    version = package_version(package)
    if version is None:
        raise RUnavailableError(
            f"The R package {package} is not installed. In R, run install.packages({package!r}); "
            "if it is in a library of your own, name that folder in R_LIBS."
        )
    return f"{package} {version}"


def call(package: str, function: str, **arguments: Any) -> Answer:
    """Run a function of the R scripts. Arguments cross as values, never as R code."""
    peer = require(package)
    helpers = _helpers()
    reply = helpers["attempt"](helpers[function], _to_r(arguments))
    parts = dict(zip(reply.names, reply, strict=True))
    if "error" in parts:
        raise PeerError(f"{peer} stopped: " + " ".join(str(parts["error"][0]).split()))
    values = {str(name): _from_r(part) for name, part in parts.items()}
    seconds, cpu_seconds = values.pop("seconds")
    return Answer(values, peer, float(seconds), float(cpu_seconds))


@functools.cache
def _rinterface() -> ModuleType:
    version = r_version()
    r_name, wanted = "R " + ".".join(map(str, version)), rpy2_requirement(version)
    if util.find_spec("rpy2") is None:
        raise RUnavailableError(
            f"The cross-check needs rpy2, which is not installed. For your {r_name}, run: "
            f"pip install '{wanted}'"
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Environment variable .* redefined by R")
            # The low-level interface has no converters, so a user's own cannot matter.
            from rpy2 import rinterface

            rinterface.initr()
    except Exception as error:  # a mismatch surfaces as ImportError, OSError or cffi's own error
        raise RUnavailableError(
            f"The installed rpy2 does not work with {r_name} ({' '.join(str(error).split())}). "
            f"Run: pip install --force-reinstall --no-cache-dir '{wanted}'"
        ) from None
    return rinterface


@functools.cache
def _helpers() -> Any:
    folder = resources.files(__package__)
    source = "\n".join(folder.joinpath(name).read_text(encoding="utf-8") for name in _SCRIPTS)
    return _rinterface().evalr(f"local({{\n{source}\nenvironment()\n}})")


def _to_r(value: Any) -> Any:
    r = _rinterface()
    if value is None:
        return r.NULL
    if isinstance(value, str):
        return r.StrSexpVector([value])
    if isinstance(value, list):
        return r.ListSexpVector([_to_r(item) for item in value])
    if isinstance(value, dict):
        named = _to_r(list(value.values()))
        named.names = r.StrSexpVector(list(value))
        return named
    array = np.asarray(value, dtype=float)
    vector = r.FloatSexpVector.from_memoryview(array.flatten(order="F").data)
    if array.ndim > 1:
        vector.do_slot_assign("dim", r.IntSexpVector(array.shape))
    return vector


def _from_r(vector: Any) -> Array:
    base = _rinterface().baseenv
    values = np.array(base["as.double"](vector).memoryview())
    shape = base["dim"](vector)
    return values if shape is _rinterface().NULL else values.reshape(tuple(shape), order="F")
