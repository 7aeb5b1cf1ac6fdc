"""The terms of the mixed model, chosen to suit the data, and where their columns lie."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fdalag.core.families import Family, family_named
from fdalag.core.frame import Frame, Recovery
from fdalag.core.samples import Array, Window, sampling_step
from fdalag.core.source import Census, Source
from fdalag.core.specification import Specification
from fdalag.core.terms import random
from fdalag.core.terms.base import PlainTerm, Term
from fdalag.core.terms.curves import GroupLevelTerm, LevelTerm, TrendTerm
from fdalag.core.terms.effects import RecordBasis
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.linear import LinearTerm
from fdalag.core.terms.mesh import LagMesh
from fdalag.core.terms.modes import Modes, cyclic_modes, open_modes, trend_modes
from fdalag.core.terms.nonlinear import NonlinearLagTerm, value_modes
from fdalag.core.terms.random import CategoryTerm
from fdalag.errors import DataError

_LEVEL_MODES, _COURSE_MODES, _TREND_MODES = 20, 7, 12
# Rows must cover this much of a period before its two ends can be joined.
_WHOLE_PERIOD = 0.85
# A random term with more levels than this is too slow as dense columns.
_MOST_LEVELS = 400
_MOST_CATEGORY_LEVELS = 3000
_MOST_COLUMNS = 6000
_NEARLY_ALL = 0.9999


@dataclass(frozen=True)
class Design:
    """The columns are those of the plain terms, the lag terms, the random terms, and the response.

    Each lag column loses the mean curves that the response is seen to have, as in Speckman (1988).
    A season or a trend that the two merely share is then no evidence of an effect. Where records
    have weather of their own, it also loses each record's usual course (Mundlak 1978).
    """

    spec: Specification
    census: Census
    plain: tuple[PlainTerm, ...]
    lags: dict[str, LagTerm]
    random: tuple[random.RandomTerm, ...]
    needs: tuple[tuple[LagTerm, Window], ...]  # a row is used if these stretches are known
    step: float  # at which a value that covers an interval is averaged
    time_modes: int = 6  # in which an effect may change, if the rows allow that many
    response_scale: tuple[float, float] = (0.0, 1.0)  # centre and standard deviation
    usual_precision: float = 1.0
    records: RecordBasis | None = None
    record_kinds: Array | None = None  # as `Rows.kinds`
    own_weather: frozenset[str] = frozenset()  # the predictors that differ between records
    nest: str | None = None
    # By a curve's key, how well the response alone determines each of its modes, from 0 to 1.
    seen_curves: dict[tuple[type, str], Array] = field(default_factory=dict)
    centring: Array | None = None  # (plain columns, lag columns) what the lag columns lose
    cancels: bool = False  # whether that leaves next to nothing of some column

    @classmethod
    def of(cls, source: Source, spec: Specification, recoveries: Mapping[str, Recovery]) -> Design:
        """For the rows that have history for every candidate window."""
        lags = {name: _lag_term(source, spec, name, recoveries[name]) for name in spec.lags}
        step = min(term.mesh.resolution for term in lags.values())
        bare = cls(spec, source.census, (), lags, (), (), step)
        hulls = {name: term.mesh.hull for name, term in lags.items()}
        return bare.needing(source.pilot, hulls, bare.time_modes)

    def needing(self, pilot: Frame, windows: Mapping[str, Window], modes: int) -> Design:
        """For the rows that have history for these windows; with `modes` modes of time."""
        needs = tuple((self.lags[name], window) for name, window in windows.items())
        design = replace(self, needs=needs, centring=None, time_modes=modes)
        frame, spec = pilot.select(design.usable(pilot)), self.spec
        varying, level = _time_modes(frame, spec, modes)
        lags = {
            name: term if term.request.nonlinear else replace(term, modes=varying)
            for name, term in self.lags.items()
        }
        design = replace(design, plain=_plain_terms(frame, design, level), lags=lags)
        design = _with_records(_with_scales(design, frame), frame, level)
        return _with_random_terms(design, frame, level).checked()

    def adapted(self, pilot: Frame, windows: Mapping[str, Window], modes: int) -> Design:
        """The same kinds of term on the same scale, for other rows or other modes of time."""
        wider = self.needing(pilot, windows, modes)
        kept = {term.key for term in self.plain}
        return replace(
            wider,
            plain=tuple(term for term in wider.plain if term.key in kept),
            response_scale=self.response_scale,
            usual_precision=self.usual_precision,
        )

    @property
    def work_rows(self) -> int:
        """About how many rows have columns of their own."""
        census = self.census
        shared = self.spec.period is not None and census.groups == 1
        return census.rows * len(census.periods) // census.subjects if shared else census.rows

    @property
    def has_fixed_weights(self) -> bool:
        """Whether, given the errors' model, the rows weigh the same on whichever window."""
        return self.family.is_linear and not (self.random or self.trend)

    def with_lags(self, lags: dict[str, LagTerm]) -> Design:
        return replace(self, lags=lags, centring=None).checked()

    def centred(self, with_first: Callable[[int], Array], squares: Array) -> Design:
        """With the centring that suits some rows. `with_first(n)` gives the (n, columns)
        cross-products of their first columns with all, and `squares` each column's with itself.
        """
        shares = np.zeros(self.lag_columns.start)
        for term in self.plain:
            if term.key in self.seen_curves:
                seen = self.seen_curves[term.key]
                shares[self.places[term.key]] = seen.take(np.arange(term.size), mode="clip")
        used = shares.nonzero()[0]
        across = with_first(used.max(initial=0) + 1)[used]
        gram = across[:, used]
        gram += np.diag((gram.diagonal() + 1e-9) * (1 / shares[used] - 1 + 1e-6))
        centring = np.zeros((len(shares), self.lag_columns.stop - len(shares)))
        centring[used] = np.linalg.solve(gram, across[:, self.lag_columns])
        taken = (centring[used] * across[:, self.lag_columns]).sum(axis=0)
        cancels = (taken > _NEARLY_ALL * squares[self.lag_columns]).any()
        return replace(self, centring=centring, cancels=bool(cancels))

    def less_curves(self, columns: Array) -> Array:
        """These (rows, columns), centred in place."""
        from scipy.linalg.blas import dgemm

        assert self.centring is not None
        losses = np.zeros((self.dense_size, len(self.centring)))
        losses[self.lag_columns] = self.centring.T
        curves = columns[:, : len(self.centring)].T
        return dgemm(-1, losses, curves, 1, columns.T, overwrite_c=True).T

    def checked(self) -> Design:
        if self.size > _MOST_COLUMNS:
            raise DataError(
                f"This model needs {self.size:,} columns, and the limit is {_MOST_COLUMNS:,}. Use "
                "fewer candidate windows, predictors or groups, or time_varying=False."
            )
        return self

    @property
    def family(self) -> Family:
        return family_named(self.spec.family)

    @property
    def level(self) -> LevelTerm:
        return next(term for term in self.plain if isinstance(term, LevelTerm))

    @property
    def trend(self) -> TrendTerm | None:
        return next((term for term in self.plain if isinstance(term, TrendTerm)), None)

    @property
    def terms(self) -> tuple[Term, ...]:
        return *self.plain, *self.lags.values(), *self.random

    @cached_property
    def places(self) -> dict[tuple[type, str], slice]:
        """The columns of each term, by its key."""
        stops = np.cumsum([term.size for term in self.terms]).tolist()
        return {t.key: slice(end - t.size, end) for t, end in zip(self.terms, stops, strict=True)}

    @cached_property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    @cached_property
    def crossed(self) -> tuple[CategoryTerm, ...]:
        """The last terms, whose levels are too many for dense columns."""
        categories = (term for term in self.random if isinstance(term, CategoryTerm))
        return tuple(term for term in categories if term.count > _MOST_LEVELS)

    @property
    def dense_terms(self) -> tuple[Term, ...]:
        return self.terms[: -len(self.crossed) or None]

    @cached_property
    def dense_size(self) -> int:
        return sum(term.size for term in self.dense_terms)

    @cached_property
    def lag_columns(self) -> slice:
        start = sum(term.size for term in self.plain)
        return slice(start, start + sum(term.size for term in self.lags.values()))

    def usable(self, frame: Frame) -> Array:
        """(rows,) whether a row has all the history that is needed."""
        fine, averaging = (frame, None) if frame.widths is None else frame.instants(self.step)
        known = np.all([term.has_history(fine, window) for term, window in self.needs], axis=0)
        return known if averaging is None else averaging @ ~known == 0

    def prior_weights(self, frame: Frame) -> Array:
        """(rows,) how many usual rows each is worth, before the family's variance."""
        weights = np.full(frame.n_rows, 1 / self.usual_precision)
        for each in frame.weights, frame.trials, frame.widths if self.spec.accumulates else None:
            weights = weights if each is None else weights * each
        return weights


def _lag_term(source: Source, spec: Specification, name: str, recovery: Recovery) -> LagTerm:
    request, predictor = spec.lags[name], source.pilot.predictors[name]
    values = predictor.samples.values[~np.isnan(predictor.samples.values)]
    simple = not (_may_vary(source.pilot, spec) or request.nonlinear or request.by)
    groups = 0 if request.by is None else source.census.levels[request.by]
    cells = 12 if request.is_fixed or len(spec.lags) > 6 or groups > 12 else 20
    cells = 6 if groups > 40 else cells
    whole = predictor.integration == "whole"
    resolution = predictor.step if whole and predictor.step else sampling_step(predictor.samples)
    mesh = LagMesh.of(request, resolution, whole, 2 * cells if simple else cells)
    kind = NonlinearLagTerm if request.nonlinear else LagTerm
    modes = value_modes(values) if request.nonlinear else open_modes((0, 1), 1)
    scale = float(values.mean()), float(values.std())
    return kind(name, request, recovery, mesh, modes, *scale, groups)


def _may_vary(frame: Frame, spec: Specification) -> bool:
    return spec.time_varying and bool(frame.response.counts.max() > 1)


def _time_modes(frame: Frame, spec: Specification, modes: int) -> tuple[Modes, Modes]:
    """The modes in which an effect may change with time, and those of the level."""
    times, period = np.unique(frame.times), spec.period_length
    span = float(times[0]), float(times[-1])
    level = min(len(times), max(_LEVEL_MODES, 2 * modes), max(frame.n_rows // 6, 1))
    if frame.response.counts.max() == 1 and period is not None and span[1] - span[0] <= 1:
        level = 1  # one calendar day, which leap years shift
    modes = min(len(times), modes) if _may_vary(frame, spec) else 1
    covered = (span[1] - span[0]) * len(times) / max(len(times) - 1, 1)
    if period is None or level < 7 or covered < _WHOLE_PERIOD * period:
        return open_modes(span, modes), open_modes(span, level)
    span = 0.0, max(period, span[1])
    effect = cyclic_modes(span, min(modes, len(times) - 2)) if modes > 1 else open_modes(span, 1)
    return effect, cyclic_modes(span, level - 2)


def _plain_terms(frame: Frame, design: Design, level: Modes) -> tuple[PlainTerm, ...]:
    spec, census = design.spec, design.census
    terms: list[PlainTerm] = [LevelTerm(level)]
    for by in dict.fromkeys(request.by for request in spec.lags.values() if request.by):
        terms.append(GroupLevelTerm(by, census.levels[by], level.slowest(_COURSE_MODES)))
    periods = len(census.periods)
    if spec.trend is not False and periods >= (2 if spec.trend else 5):
        span = float(census.starts[0] + frame.times.min()), census.starts[-1] + frame.times.max()
        size = min(periods // 4 + 2, _TREND_MODES)
        terms.append(TrendTerm(trend_modes(span, size), bool(spec.trend)))
    if frame.covariates.shape[1]:
        terms.append(LinearTerm.of(frame.covariates))
    return tuple(terms)


def _with_scales(design: Design, frame: Frame) -> Design:
    if not design.family.is_linear:
        return design
    values = frame.response.values - (0 if frame.offset is None else frame.offset)
    return replace(
        design,
        response_scale=(float(values.mean()), float(values.std()) or 1.0),
        usual_precision=design.usual_precision * float(design.prior_weights(frame).mean()),
    )


def _with_records(design: Design, frame: Frame, level: Modes) -> Design:
    """Records get effects of their own if they are several, and most are seen again and again."""
    seen = frame.response.counts > 0
    periods = np.unique(frame.records[seen], return_counts=True)[1]
    if len(periods) < 2 or periods.mean() < 1.5:
        return replace(design, records=None, record_kinds=None, own_weather=frozenset())
    rows = np.median(np.unique(frame.records[frame.owners], return_counts=True)[1])
    size = int(np.clip(rows // 8, 1, _COURSE_MODES))
    course = level.slowest(size - (level.cyclic and size % 2 == 0))
    trend = design.trend
    span = trend.modes.basis.span if trend is not None and np.median(periods) >= 5 else None
    basis = RecordBasis(course.basis, course.rotation, span)
    kinds = np.zeros((basis.size, 3))
    kinds[0, 0], kinds[1 : course.size, 1] = 1, course.frequencies[1:] ** -3
    kinds[course.size :, 2] = 1
    own = frozenset(
        name
        for name, predictor in frame.predictors.items()
        if len(np.unique(np.column_stack([frame.periods, predictor.index])[seen], axis=0))
        > len(np.unique(frame.periods[seen]))
    )
    return replace(design, records=basis, record_kinds=kinds, own_weather=own)


def _with_random_terms(design: Design, frame: Frame, level: Modes) -> Design:
    spec, census = design.spec, design.census
    periods, terms = census.periods, list[random.RandomTerm]()
    several = spec.period is not None and census.subjects >= 1.5 * len(periods)
    if several and len(periods) > 1:
        terms.append(random.PeriodTerm(periods))
    if several and level.size > 1:
        terms.append(random.PeriodCourseTerm(periods, level.slowest(5)))
        dates = np.unique(frame.dates)
        if len(periods) < len(dates) <= frame.n_rows / 2:
            terms.append(random.DateTerm(dates))
    if 1 < census.groups <= census.records / 1.5:
        terms.append(random.GroupPeriodTerm(None, census.groups, periods))
    for term in design.plain if several and len(periods) > 1 else ():
        if isinstance(term, GroupLevelTerm):
            terms.append(random.GroupPeriodTerm(term.name, term.groups, periods))
    # What is left out here is still allowed for by the design effect and the units' scores.
    terms = [term for term in terms if term.levels <= _MOST_LEVELS and term.size <= _MOST_LEVELS]
    nest = _nest(frame, design)
    names = (name for name in spec.random if name != nest)
    for name in sorted(names, key=lambda name: census.levels[name] > _MOST_LEVELS):
        if census.levels[name] > _MOST_CATEGORY_LEVELS:
            raise DataError(
                f"random={name!r} has {census.levels[name]:,} levels. Only one category may have "
                f"over {_MOST_CATEGORY_LEVELS:,}, and each record must stay in one of its levels. "
                "Merge levels, or leave it out."
            )
        terms.append(CategoryTerm(name, census.levels[name]))
    return replace(design, random=tuple(terms), nest=nest)


def _nest(frame: Frame, design: Design) -> str | None:
    """The largest category that has too many levels for columns and holds whole records."""
    within = np.diff(frame.records[frame.owners]) == 0
    nests = [
        name
        for name in design.spec.random
        if design.census.levels[name] > _MOST_LEVELS
        and not np.diff(frame.factors[name])[within].any()
    ]
    return max(nests, key=design.census.levels.__getitem__, default=None)
