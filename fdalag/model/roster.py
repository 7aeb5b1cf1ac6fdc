"""Who takes part in a fit: the subjects' covariates, groups and folds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fdalag.core.diagnostics import fingerprints
from fdalag.core.samples import Array
from fdalag.core.study import Census, Cohort
from fdalag.dataset.panel import Panel
from fdalag.errors import DataError, warn
from fdalag.model.covariates import Covariates

FEWEST_GROUPS = 3


@dataclass(frozen=True)
class Survey:
    """The little that must be known of all subjects at once."""

    labels: Array  # (n,)
    counts: Array  # (n,) response rows
    values: dict[str, Array]  # (n,) covariates and groups
    prints: dict[str, Array]  # (n,) equal for subjects with identical curves of a predictor

    @classmethod
    def of(cls, panel: Panel) -> Survey:
        prints = {name: fingerprints(samples) for name, samples in panel.predictors.items()}
        return cls(panel.labels, panel.response.counts, panel.values, prints)


@dataclass(frozen=True)
class Roster:
    covariates: Covariates
    matrix: Array  # (n, covariate columns)
    included: Array  # (n,) False for subjects that lack a covariate or a group
    groups: Array  # (n,)
    folds: Array  # (n,)
    census: Census
    notes: tuple[str, ...]

    def cohort(self, panel: Panel, subjects: Array | slice = slice(None)) -> Cohort:
        """The panel, whose subjects stand at these places in the roster."""
        included, response = self.included[subjects], panel.response
        if not included.all():
            response = response.where(included[response.owners])
        parts = self.matrix[subjects], self.groups[subjects], self.folds[subjects]
        return Cohort(response, panel.predictors, *parts)


def draw_up(
    survey: Survey,
    covariates: Mapping[str, list[str]],
    groups: str | None,
    folds: int,
    seed: int,
) -> Roster:
    """`covariates` maps each name to the order of its levels, where the data state one."""
    included, notes = _complete(survey), list[str]()
    active = np.flatnonzero(included & (survey.counts > 0))
    if len(active) < FEWEST_GROUPS:
        raise too_few(len(active), "subjects have response values")
    present = replace(survey, prints={name: each[active] for name, each in survey.prints.items()})
    given = None if groups is None else pd.factorize(survey.values[groups][active])[0]
    codes = _group_codes(present, given, notes)
    count = int(codes.max()) + 1
    if count < FEWEST_GROUPS:
        raise DataError(
            f"Variable {groups!r} makes only {count} group(s), and folds and resamples need at "
            f"least {FEWEST_GROUPS}. Use finer groups, or make {groups!r} a covariate."
        )
    if folds > count:
        notes.append(f"With only {count} independent subjects or groups, each is its own fold.")
    folds = min(folds, count)
    values = {name: survey.values[name][active] for name in covariates}
    encoding = Covariates.of(values, covariates)
    matrix, numbers = np.zeros((len(included), len(encoding.columns))), np.zeros(len(included), int)
    known = encoding.matrix(values, survey.labels[active])
    matrix[:] = known.mean(axis=0)
    matrix[active], numbers[active] = known, codes
    fold_of = np.random.default_rng(seed).permutation(count) % folds
    census = Census(len(included), int(survey.counts[active].sum()), count, folds)
    return Roster(encoding, matrix, included, numbers, fold_of[numbers], census, tuple(notes))


def too_few(count: int, what: str, needed: int = FEWEST_GROUPS) -> DataError:
    return DataError(
        f"Too few subjects: {count} {what}, and at least {needed} are needed. Supply more, or cut "
        "a long dated record into subjects with period='year' (or 'month', 'week', 'day')."
    )


def _complete(survey: Survey) -> Array:
    included = np.ones(len(survey.counts), bool)
    for name, values in survey.values.items():
        missing = pd.isna(values) & (survey.counts > 0)
        if missing.any():
            warn(
                f"{missing.sum()} subject(s), such as {str(survey.labels[missing][0])!r}, have no "
                f"value of {name!r}, so their {survey.counts[missing].sum()} rows are left out."
            )
        included &= ~missing
    return included


def _group_codes(survey: Survey, given: Array | None, notes: list[str]) -> Array:
    """The given groups; without any, subjects with an identical predictor form a group."""
    subjects = len(next(iter(survey.prints.values())))
    codes = np.arange(subjects) if given is None else given
    for name, prints in survey.prints.items():
        twins = pd.factorize(np.where(prints == 0, np.arange(subjects, dtype=np.uint64), prints))[0]
        if twins.max() == 0:
            raise DataError(
                f"All subjects share one curve of {name!r}, so the intercept absorbs its effect. "
                "With a long dated record, period='year' (or 'month', 'week', 'day') makes "
                "subjects whose histories differ."
            )
        joined = _connected(codes, twins) if twins.max() + 1 < subjects else codes
        if joined.max() == codes.max():
            continue
        if given is None and joined.max() + 1 >= FEWEST_GROUPS:
            codes = joined
            notes.append(
                f"Subjects with identical curves of {name!r} were kept together, as "
                f"{codes.max() + 1} groups, in every fold and resample."
            )
        else:
            warn(
                f"There are only {twins.max() + 1} different curves of {name!r}, and subjects with "
                "identical ones are treated as independent. If their errors are related too, "
                "intervals and tests are too confident. Choose groups= that keep them together."
            )
    return codes


def _connected(first: Array, second: Array) -> Array:
    """The finest grouping that splits no group of either."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    size = first.max() + second.max() + 2
    links = coo_array((np.ones(len(first)), (first, first.max() + 1 + second)), (size, size))
    return pd.factorize(connected_components(links, directed=False)[1][first])[0]
