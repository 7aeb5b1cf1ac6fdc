"""Choices made on a pilot sample: how to weigh a subject's rows, and how freely effects may vary.

Whitening the errors finds windows best when the model is right. When it is not, whitening puts
the weight on quick changes and can predict worse. Cross-validation by subject decides.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.spline.design import Design, Passes
from fdalag.core.spline.enrichment import enrich
from fdalag.core.spline.moments import Features
from fdalag.core.spline.regression import State
from fdalag.core.spline.validation import (
    CLEAR_GAIN,
    count_clusters,
    gain,
    held_out_errors,
)
from fdalag.core.spline.whitening import ErrorModel, estimate_errors
from fdalag.core.spline.working import Joint, Working
from fdalag.core.study import Census, Cohort

# The design effect below which whitening has done its job.
_WELL_WHITENED = 2.0
# Below this design effect, the smoothing tuned without one is good enough.
_NEEDS_RETUNING = 1.3
# Variances of the correlated errors, relative to that of the white noise.
_NEARLY_WHITE, _DOMINANT = 0.5, 5.0


def run_pilot(
    pilot: Cohort, design: Design, features: Features, joint: Joint, census: Census
) -> tuple[Working, Features]:
    """The working model, searched on the pilot, and the pilot's features under its design."""
    working = _weigh_rows(pilot, design, features, joint, census)
    richer, features = enrich(pilot, working, features, census)
    if richer.design is not design:
        passes = Passes(richer.design, (pilot, features))
        gram, _ = passes.cross_products(richer.errors, design.candidates)
        working = replace(richer, gram=gram).searched(joint)
    return working, features


def _weigh_rows(
    pilot: Cohort, design: Design, features: Features, joint: Joint, census: Census
) -> Working:
    passes, clusters = Passes(design, (pilot, features)), count_clusters(census)
    gram, rows = passes.cross_products(ErrorModel(), design.candidates)
    # At first a group is worth one subject. Otherwise a wiggly effect could fit what the group's
    # members share, and leave residuals that show no sign of the sharing.
    sharing = round(pilot.n_subjects / len(np.unique(pilot.groups)), 2)
    plain = Working(design, ErrorModel(), gram, rows, State.widest(design), sharing)
    if features.rows.counts.max() == 1:
        plain = plain.tuned().searched(joint)
        if census.groups < census.subjects:
            plain = plain.tempered(passes, clusters).searched(joint)
        return plain

    plain = plain.tuned().tempered(passes, clusters)
    white = _whitened(plain, passes, features, sharing)
    if white.errors.level > _DOMINANT * max(white.errors.wander, 1):
        # Levels this large blur the unweighted fit, and its residuals hide how small the noise is.
        white = _whitened(white.tuned(), passes, features, sharing)
    white = white.searched(joint)
    white = replace(white, state=white.regression.tune_level(white.state))
    white = white.tempered(passes, clusters)
    if max(white.inflation, sharing) > _NEEDS_RETUNING:
        white = white.tuned().searched(joint)
        plain = plain.tuned()
    elif white.errors.level + white.errors.wander < _NEARLY_WHITE:
        return white  # the two fits can hardly differ
    better, noise = gain(
        *(held_out_errors(passes, w.errors, w.state, census) for w in (plain, white))
    )
    # Whitening has the benefit of the doubt only if it has removed the correlation.
    if better > (max(CLEAR_GAIN, 2 * noise) if white.inflation < _WELL_WHITENED else -CLEAR_GAIN):
        return plain.tuned().searched(joint).tempered(passes, clusters)
    return white


def _whitened(earlier: Working, passes: Passes, features: Features, inflation: float) -> Working:
    """The same priors, under the error model that fits the earlier residuals."""
    errors = estimate_errors(earlier.residuals(features))
    gram, _ = passes.cross_products(errors, earlier.design.candidates)
    white = replace(earlier, errors=errors, gram=gram, inflation=inflation)
    looser = earlier.inflation * earlier.variance() / (inflation * white.variance())
    return replace(white, state=white.state.loosened(looser))
