"""What a user may set in the estimator of Liu, Aivaliotis and Houwing-Duistermaat."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fdalag.core.smoothing.kernels import check_kernel, check_positive
from fdalag.core.smoothing.pace import check_truncation
from fdalag.errors import DataError

Bandwidths: TypeAlias = float | Mapping[str, float] | None
_BANDWIDTHS = ("bandwidth", "mean_bandwidth", "curve_bandwidth")


@dataclass(frozen=True)
class LiuOptions:
    """A bandwidth is one number for all variables, a number by name, or None to choose it."""

    bandwidth: Bandwidths = None  # of covariances and cross-covariances
    mean_bandwidth: Bandwidths = None  # by default, `bandwidth`
    curve_bandwidth: Bandwidths = None  # of each dense curve; by default, about one step
    kernel: str = "gaussian"
    rho: float | Sequence[float] | None = None  # in units of an induced predictor's mean variance
    fve: float = 0.99
    n_components: int | str | None = None
    criterion: str = "npe"

    def __post_init__(self) -> None:
        check_kernel(self.kernel)
        object.__setattr__(self, "n_components", check_truncation(self.fve, self.n_components))
        if self.criterion not in ("npe", "squared"):
            raise DataError(f"Unknown criterion {self.criterion!r}. Choose 'npe' or 'squared'.")
        for option in _BANDWIDTHS:
            given = getattr(self, option)
            if given is not None:
                for value in given.values() if isinstance(given, Mapping) else [given]:
                    check_positive(option, value)
        if self.rho is not None:
            values = np.ravel(np.array(self.rho, object))
            if not len(values):
                raise DataError("rho is empty. Give one or more positive numbers, or leave it out.")
            object.__setattr__(self, "rho", sorted({check_positive("rho", v) for v in values}))

    def given(self, option: str, name: str) -> float | None:
        """The bandwidth that the user set for this variable, if any."""
        value = getattr(self, option)
        value = value.get(name) if isinstance(value, Mapping) else value
        return None if value is None else float(value)

    def require_known(self, names: Collection[str]) -> None:
        for option in _BANDWIDTHS:
            given = getattr(self, option)
            for name in given if isinstance(given, Mapping) else ():
                if name not in names:
                    raise DataError(
                        f"{option} names {name!r}, which is not in the model. "
                        f"Choose from {', '.join(map(repr, names))}."
                    )
