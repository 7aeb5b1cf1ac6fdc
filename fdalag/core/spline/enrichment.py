"""More modes of time, for effects that change faster than the usual few can follow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.spline.design import MOST_COLUMNS, Design, Passes
from fdalag.core.spline.evidence import cholesky
from fdalag.core.spline.modes import open_modes
from fdalag.core.spline.moments import Features
from fdalag.core.spline.validation import CLEAR_GAIN, gain, held_out_errors, windows_only
from fdalag.core.spline.whitening import Whitener
from fdalag.core.spline.working import Working
from fdalag.core.study import Census, Cohort

_MORE_MODES = (10, 16)


def enrich(
    pilot: Cohort, working: Working, features: Features, census: Census
) -> tuple[Working, Features]:
    """The model with as many modes as predict clearly better, and its features.

    The cross-products of an enriched model serve its own windows only.
    """
    spans, error = {name: [span] for name, span in working.state.spans.items()}, None
    for modes in _MORE_MODES:
        design = working.design
        if modes <= design.shape.modes:
            continue
        too_large = design.layout.size * (modes + 2) / design.modes.size > MOST_COLUMNS / 2
        few_times = design.modes.size < max(design.shape.modes, 2)
        if too_large or few_times or not _misses_change(working, features):
            break
        passes = Passes(design, (pilot, features))
        if error is None:
            error = held_out_errors(passes, working.errors, working.state, census)
        shape = replace(design.shape, modes=modes)
        design, more = Design.of(pilot, design.terms, design.needs, shape)
        passes = Passes(design, (pilot, more))
        gram, _ = passes.cross_products(working.errors, spans)
        richer = replace(working, design=design, gram=gram).tuned()
        richer_error = held_out_errors(passes, richer.errors, richer.state, census)
        if gain(richer_error, error)[0] > CLEAR_GAIN:
            working, features, error = richer, more, richer_error
    return working, features


def _misses_change(working: Working, features: Features) -> bool:
    """A cheap screen: whether the residuals follow quicker changes in each effect's main shape."""
    design, spans = working.design, working.state.spans
    coefficients = working.regression.solve(working.state)[0]
    narrowed = features.mixed(windows_only(design, spans).mixing)
    modes, plain, shapes = design.modes.size, design.layout.plain, []
    for block in design.layout.blocks(spans).values():
        main = np.linalg.svd(coefficients[block].reshape(-1, modes), full_matrices=False)[0][:, 0]
        nodes = slice((block.start - plain) // modes, (block.stop - plain) // modes)
        shapes.append(narrowed.lagged[:, nodes] @ main)
    rows = features.rows
    quick = open_modes(design.modes.basis.span, _MORE_MODES[-1])(rows.times)
    columns = (quick[:, :, None] * np.column_stack(shapes)[:, None]).reshape(len(quick), -1)
    residuals = narrowed.residuals(coefficients)
    white = Whitener(working.errors, rows)(np.column_stack([columns, residuals]))
    gram = white.T @ white
    explained = cholesky(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)))[-1, :-1] ** 2
    beyond = explained[modes * len(shapes) :]
    by_chance = (len(beyond) + 3 * np.sqrt(2 * len(beyond))) * working.inflation / len(quick)
    return bool(beyond.sum() > (by_chance + CLEAR_GAIN) * gram[-1, -1])
