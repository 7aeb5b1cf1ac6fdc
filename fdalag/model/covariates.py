"""Per-subject numbers and categories as columns of the regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.layout import resolve_name
from fdalag.errors import DataError

_MOST_COLUMNS = 200


@dataclass(frozen=True)
class Covariates:
    """A number is one column. A category has one for each level after the first."""

    levels: dict[str, tuple[str, ...] | None]  # None for a number

    @classmethod
    def of(cls, values: Mapping[str, Array], order: Mapping[str, list[str]]) -> Covariates:
        """From subjects without missing values. Levels follow `order`, or else the alphabet."""
        levels: dict[str, tuple[str, ...] | None] = {}
        for name, column in values.items():
            found = set(column.tolist())
            if len(found) == 1:
                raise DataError(
                    f"Covariate {name!r} is {column[0]} for every subject, so it explains "
                    "nothing. Leave it out."
                )
            ordered = [level for level in (*order.get(name, ()), *sorted(found)) if level in found]
            levels[name] = tuple(dict.fromkeys(ordered)) if column.dtype.kind == "O" else None
        covariates = cls(levels)
        covariates._check_rank(values)
        return covariates

    @property
    def columns(self) -> list[str]:
        return [
            column
            for name, levels in self.levels.items()
            for column in ([name] if levels is None else [f"{name}[{v}]" for v in levels[1:]])
        ]

    def matrix(self, values: Mapping[str, Array], labels: Array) -> Array:
        """(subjects, columns), NaN where a value is missing."""
        columns = [np.empty((len(labels), 0))]
        for name, levels in self.levels.items():
            column = values[name]
            if levels is None:
                columns.append(_as_numbers(name, column)[:, None])
                continue
            if column.dtype.kind != "O":  # levels such as "1" and "2", read back as numbers
                column = np.array([None if np.isnan(v) else f"{v:.15g}" for v in column], object)
            codes, missing = pd.Index(levels).get_indexer(column), pd.isna(column)
            if (new := (codes < 0) & ~missing).any():
                raise DataError(
                    f"Covariate {name!r} is {column[new][0]!r} for subject "
                    f"{str(labels[new][0])!r}, but the model knows only {', '.join(levels)}. "
                    "Leave that subject out, or refit with it."
                )
            columns.append(
                np.where(missing[:, None], np.nan, codes[:, None] == range(1, len(levels)))
            )
        return np.hstack(columns)

    def _check_rank(self, values: Mapping[str, Array]) -> None:
        if not values:
            return
        subjects, columns = len(next(iter(values.values()))), self.columns
        if len(columns) > min(_MOST_COLUMNS, subjects - 3):
            raise DataError(
                f"The covariates need {len(columns)} columns, too many for {subjects} subjects "
                f"(the limit is {_MOST_COLUMNS}). Merge categories, or pass an id as groups=."
            )
        matrix = self.matrix(values, np.arange(subjects))
        matrix = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0) / np.sqrt(subjects)
        redundant = np.abs(np.linalg.qr(matrix)[1].diagonal()) < 1e-6
        if redundant.any():
            raise DataError(
                f"Covariate {columns[redundant.argmax()]!r} is a combination of those before it, "
                "so their effects cannot be told apart. Leave it out."
            )


def _as_numbers(name: str, column: Array) -> Array:
    try:
        return np.where(pd.isna(column), np.nan, column).astype(float)
    except ValueError:
        raise DataError(
            f"Covariate {name!r} holds text, but the model was fitted with numbers."
        ) from None


def levels_of(data: xr.Dataset, name: str) -> list[str]:
    """The order of a category's levels, where the data state one."""
    return data.variables[resolve_name(data, name)].attrs.get("fdalag_levels", "").splitlines()
