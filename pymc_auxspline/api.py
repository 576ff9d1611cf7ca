"""The public names. Importing this also offers `SplineStep` to `pm.sample`."""

from pymc_auxspline.fitting.many import fit_many
from pymc_auxspline.fitting.single import fit
from pymc_auxspline.model.counts import ConfigurationPoisson
from pymc_auxspline.model.design import design_matrix
from pymc_auxspline.model.genpareto import GenPareto
from pymc_auxspline.model.intervals import intervals_every
from pymc_auxspline.model.spline import Spline
from pymc_auxspline.plots.curve import plot_curve
from pymc_auxspline.plots.knots import plot_knots
from pymc_auxspline.plots.return_level import plot_return_level
from pymc_auxspline.results.changes import changes
from pymc_auxspline.results.curves import estimate, peak, predict
from pymc_auxspline.results.diagnostics import summary
from pymc_auxspline.results.extremes import return_level
from pymc_auxspline.results.knots import knot_count, knot_probability, knots
from pymc_auxspline.results.pieces import coefficients, segments
from pymc_auxspline.steps.methods import (
    AddDeleteSwapStep,
    JointProposalStep,
    KnotLocationStep,
    SplineStep,
)

__all__ = [
    "AddDeleteSwapStep",
    "ConfigurationPoisson",
    "GenPareto",
    "JointProposalStep",
    "KnotLocationStep",
    "Spline",
    "SplineStep",
    "changes",
    "coefficients",
    "design_matrix",
    "estimate",
    "fit",
    "fit_many",
    "intervals_every",
    "knot_count",
    "knot_probability",
    "knots",
    "peak",
    "plot_curve",
    "plot_knots",
    "plot_return_level",
    "predict",
    "return_level",
    "segments",
    "summary",
]
