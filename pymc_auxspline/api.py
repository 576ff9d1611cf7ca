"""The public names. Importing this also registers `SplineStep` with `pm.sample`."""

from pymc_auxspline.fitting.detection import detect
from pymc_auxspline.fitting.many import fit_many
from pymc_auxspline.fitting.regression import gam, gam_model
from pymc_auxspline.fitting.single import fit
from pymc_auxspline.model.autoregressive import ARNormal, Outliers
from pymc_auxspline.model.calculus import evaluate, integrate
from pymc_auxspline.model.counts import ConfigurationPoisson
from pymc_auxspline.model.design import design_matrix
from pymc_auxspline.model.genextreme import GenExtreme
from pymc_auxspline.model.genpareto import GenPareto
from pymc_auxspline.model.intervals import intervals_every
from pymc_auxspline.model.shared import SharedSplines
from pymc_auxspline.model.spikes import Spikes
from pymc_auxspline.model.spline import Spline
from pymc_auxspline.model.surface import Surface
from pymc_auxspline.model.walks import Walks
from pymc_auxspline.plots.check import plot_check
from pymc_auxspline.plots.curve import plot_curve
from pymc_auxspline.plots.difference import plot_difference
from pymc_auxspline.plots.effects import plot_effects
from pymc_auxspline.plots.knots import plot_knots
from pymc_auxspline.plots.response import plot_response
from pymc_auxspline.plots.return_level import plot_return_level
from pymc_auxspline.results.bands import band
from pymc_auxspline.results.changes import changes
from pymc_auxspline.results.checks import check, outliers
from pymc_auxspline.results.contrasts import contrast
from pymc_auxspline.results.curves import estimate, peak, predict
from pymc_auxspline.results.differences import difference
from pymc_auxspline.results.effects import effects
from pymc_auxspline.results.extremes import return_level
from pymc_auxspline.results.forecasts import forecast
from pymc_auxspline.results.knots import knot_count, knot_probability, knots
from pymc_auxspline.results.pieces import coefficients, segments
from pymc_auxspline.results.predictions import predict_y
from pymc_auxspline.results.summary import summary
from pymc_auxspline.steps.methods import (
    AddDeleteSwapStep,
    JointProposalStep,
    KnotLocationStep,
    SplineStep,
)

__all__ = [
    "ARNormal",
    "AddDeleteSwapStep",
    "ConfigurationPoisson",
    "GenExtreme",
    "GenPareto",
    "JointProposalStep",
    "KnotLocationStep",
    "Outliers",
    "SharedSplines",
    "Spikes",
    "Spline",
    "SplineStep",
    "Surface",
    "Walks",
    "band",
    "changes",
    "check",
    "coefficients",
    "contrast",
    "design_matrix",
    "detect",
    "difference",
    "effects",
    "estimate",
    "evaluate",
    "fit",
    "fit_many",
    "forecast",
    "gam",
    "gam_model",
    "integrate",
    "intervals_every",
    "knot_count",
    "knot_probability",
    "knots",
    "outliers",
    "peak",
    "plot_check",
    "plot_curve",
    "plot_difference",
    "plot_effects",
    "plot_knots",
    "plot_response",
    "plot_return_level",
    "predict",
    "predict_y",
    "return_level",
    "segments",
    "summary",
]
