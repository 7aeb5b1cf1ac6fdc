"""The classes that a model file may hold. Their names here, and their fields, are the format."""

from fdalag.core.accuracy import Accuracy, Spread
from fdalag.core.basis import Basis
from fdalag.core.diagnostics import Sampling
from fdalag.core.lattice import Lattice
from fdalag.core.liu.recovery import SmoothedCurves
from fdalag.core.mesh import LagChoice
from fdalag.core.model import Draws, LagModel, Term
from fdalag.core.recovery.kriging import ExpectedCurves
from fdalag.core.recovery.markov import MarkovProcess
from fdalag.core.recovery.observed import ObservedCurves
from fdalag.core.recovery.reduced_rank import ReducedRank
from fdalag.core.recovery.trend import Trend
from fdalag.core.samples import Dense, Sparse
from fdalag.core.selection import Selection
from fdalag.core.smoothing.pace import Components
from fdalag.core.spline.design import Shape
from fdalag.core.study import Cohort
from fdalag.dataset.adjust import Adjustment, Baseline
from fdalag.dataset.time.clock import Clock
from fdalag.model.covariates import Covariates
from fdalag.model.record import Estimate, Record, Training

KINDS: dict[str, type] = {
    "accuracy": Accuracy,
    "adjustment": Adjustment,
    "baseline": Baseline,
    "basis": Basis,
    "clock": Clock,
    "cohort": Cohort,
    "components": Components,
    "covariates": Covariates,
    "dense": Dense,
    "draws": Draws,
    "estimate": Estimate,
    "expected_curves": ExpectedCurves,
    "lag_choice": LagChoice,
    "lag_model": LagModel,
    "lattice": Lattice,
    "markov_process": MarkovProcess,
    "observed_curves": ObservedCurves,
    "record": Record,
    "reduced_rank": ReducedRank,
    "sampling": Sampling,
    "selection": Selection,
    "shape": Shape,
    "smoothed_curves": SmoothedCurves,
    "sparse": Sparse,
    "spread": Spread,
    "term": Term,
    "training": Training,
    "trend": Trend,
}
