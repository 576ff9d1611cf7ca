"""y ~ Gamma(alpha, alpha / mu): positive values with variance mu**2 / alpha."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data import inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    ALPHA,
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    Remedies,
    Sums,
    log_column,
)
from pymc_auxspline.model.algebra import Splitter, combine
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import digamma
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Array, Floats, Numbers, in_place, inlined
from pymc_auxspline.sampler.likelihood import Likelihood


class GammaLikelihood(Likelihood):
    """With the log of y."""

    log_y: Floats


@inlined
def row(own: GammaLikelihood, i: int, usual: float) -> float:
    """Return the terms of one row that hold mu, given the `usual` alpha."""
    alpha = usual * np.exp(own.rows[1, i]) if own.varies[1] else usual
    log_ratio = own.log_y[i] - own.rows[0, i] - own.levels[0]
    return float(alpha * (log_ratio - np.exp(log_ratio)))


@inlined
def log_constant(log_alpha: float) -> float:
    """Return the terms of one row that hold alpha alone."""
    return float(np.exp(log_alpha) * log_alpha - math.lgamma(np.exp(log_alpha)))


@in_place
def _log_density(own: GammaLikelihood) -> float:
    total, usual = 0.0, np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        total += row(own, i, usual)
    return total


@in_place
def _log_normaliser(own: GammaLikelihood) -> float:
    total = 0.0
    for i in range(len(own.y) if own.varies[1] else 1):
        total += log_constant(own.rows[1, i] + own.levels[1])
    return total if own.varies[1] else total * len(own.y)


@in_place
def score(own: GammaLikelihood, p: int) -> None:
    """Write the derivatives in log mu, or in log alpha."""
    usual = np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        alpha = usual * np.exp(own.rows[1, i]) if own.varies[1] else usual
        log_ratio = own.log_y[i] - own.rows[0, i] - own.levels[0]
        excess = np.exp(log_ratio) - 1.0
        own.scores[p, i] = alpha * (
            np.log(alpha) - digamma(alpha) + log_ratio - excess if p else excess
        )


class Gamma(Family):
    """Positive values."""

    parameters: tuple[Parameter, ...] = (Parameter("mu", "log"), Parameter("alpha", "log"))
    distribution = pm.Gamma
    extras = ("weights",)
    remedies: ClassVar[Remedies] = {"shape": 'fit log(y) with family="student"'}

    def check(self, response: Response) -> None:
        """Refuse a y that is not positive."""
        remedy = "Give values above zero, or family='hurdle_gamma' if some are zero."
        inputs.refuse_rows(response.y <= 0, "y is not positive", remedy)

    def level(self, response: Response) -> Numbers:
        """Return the log of the mean of the amounts above zero."""
        return float(np.log(response.y[response.y > 0].mean()))

    def defaults(self, response: Response) -> Defaults:
        """Multiply alpha by any weights, and give the terms the sd of log y as their unit."""
        shape = Predictor(log(ALPHA.value), log_column(response, "weights"))
        return Defaults([Predictor(), shape], (ALPHA,), (ALPHA.value**-0.5,))

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return GammaLikelihood(
            y,
            2,
            log_y=np.log(y),
            log_density=_log_density,
            log_normaliser=_log_normaliser,
            score=score,
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.gamma(np.exp(eta[1]), scale=np.exp(eta[0] - eta[1]))

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood."""
        pm.Gamma(name, alpha=values[1], beta=values[1] / values[0], observed=y)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read alpha and the scale, whose product is mu."""
        alpha, scale = map(split.log, arguments)
        return Sums([combine((1.0, alpha), (1.0, scale)), alpha])


FAMILY = Gamma()
