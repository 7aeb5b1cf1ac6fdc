"""Numbers and categories as columns of the regression, and categories as codes."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.source import Source
from fdalag.dataset.columns import Column
from fdalag.errors import DataError

Levels: TypeAlias = tuple[str, ...]
Covariates: TypeAlias = Mapping[str, Levels | None]  # None for a number

_MOST_COLUMNS = 200


def column_names(covariates: Covariates) -> list[str]:
    """A number is one column. A category has one for each level after the first."""
    return [
        column
        for name, levels in covariates.items()
        for column in ([name] if levels is None else [f"{name}[{v}]" for v in levels[1:]])
    ]


def as_category(column: Column) -> pd.Categorical:
    """Numbers stand for the text that spells them, as plots 1 and 2 do."""
    if isinstance(column, pd.Categorical):
        return column
    codes, numbers = pd.factorize(column)
    return pd.Categorical.from_codes(
        codes, pd.Index([f"{v:.17g}" if v % 1 == 0 else repr(v) for v in numbers.tolist()])
    )


def level_codes(levels: Levels, column: Column) -> Array:
    """(rows,) the place of each value among the levels; -1 if it is missing or not among them."""
    category = as_category(column)
    return np.append(pd.Index(levels).get_indexer(category.categories), -1)[category.codes]


def covariate_matrix(
    covariates: Covariates, values: Mapping[str, Column], rows: int, place: Callable[[int], str]
) -> Array:
    """(rows, columns), NaN where a value is missing. `place` says where a row is."""
    columns = [np.empty((rows, 0))]
    for name, levels in covariates.items():
        column = values[name]
        if levels is None:
            columns.append(_as_numbers(name, column)[:, None])
            continue
        codes, missing = level_codes(levels, column), np.asarray(pd.isna(column))
        if (new := (codes < 0) & ~missing).any():
            row = int(new.argmax())
            raise DataError(
                f"Covariate {name!r} is {as_category(column)[row]!r} {place(row)}, but the model "
                f"knows only {', '.join(levels)}. Leave that out, or refit with it."
            )
        columns.append(np.where(missing[:, None], np.nan, codes[:, None] == range(1, len(levels))))
    return np.hstack(columns)


def check_count(covariates: Covariates, by_row: Collection[str], subjects: int, rows: int) -> None:
    """`by_row` names the covariates that change within a subject."""
    for name, levels in covariates.items():
        if levels is not None and len(levels) == 1:
            raise _constant(name, levels[0])
    fixed = {name: levels for name, levels in covariates.items() if name not in by_row}
    for some, count, what in ((fixed, subjects, "subjects"), (covariates, rows, "rows")):
        if (columns := len(column_names(some))) > max(min(_MOST_COLUMNS, count - 3), 0):
            raise DataError(
                f"The covariates need {columns} columns, too many for {count} {what} (the limit "
                f"is {_MOST_COLUMNS}). Merge categories, or pass an id as random= or groups=."
            )


def check_rank(covariates: Covariates, source: Source) -> None:
    """Refuse a column that is constant, or that the ones before it determine."""
    if not covariates:
        return
    (factors,), names = source.total(_triangular_factor), column_names(covariates)
    factor = np.asarray(np.linalg.qr(np.vstack(factors), mode="r"))
    spreads = np.linalg.norm(factor[1:, 1:], axis=0)
    if (constant := spreads <= 1e-12 * np.abs(factor[0, 1:])).any():
        value = factor[0, 1 + constant.argmax()] / factor[0, 0]
        raise _constant(names[constant.argmax()], f"{value + 0.0:g}")
    if (redundant := np.abs(factor.diagonal()[1:]) < 1e-6 * spreads).any():
        raise DataError(
            f"Covariate {names[redundant.argmax()]!r} is a combination of those before it, "
            "so their effects cannot be told apart. Leave it out."
        )


def _triangular_factor(frame: Frame) -> tuple:
    return ([np.linalg.qr(np.column_stack([np.ones(frame.n_rows), frame.covariates]), mode="r")],)


def _constant(name: str, value: str) -> DataError:
    return DataError(
        f"Covariate {name!r} is {value} for every subject, so it explains nothing. Leave it out."
    )


def _as_numbers(name: str, column: Column) -> Array:
    if not isinstance(column, pd.Categorical):
        return column
    try:
        return np.append(np.asarray(column.categories, float), np.nan)[column.codes]
    except ValueError:
        raise DataError(
            f"Covariate {name!r} holds text, but the model was fitted with numbers."
        ) from None
