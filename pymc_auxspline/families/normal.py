"""y ~ Normal(mu, sigma), which is the model of the paper's equation 1."""

import numpy as np
import pymc as pm
from scipy import stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    log_column,
    refuse_constant,
)
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import log_density_of_noise
from pymc_auxspline.numerics.descriptive import typical_distance
from pymc_auxspline.numerics.expressions import ZERO, expression, log
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place
from pymc_auxspline.numerics.links import LOG
from pymc_auxspline.numerics.precision import LEAST_SQUARES, TINY_SQUARES
from pymc_auxspline.sampler.likelihood import Likelihood, Quadratic

# A uniform prior on the sd ends at this many times the sd of y, which no fit comes near.
CEILING_MULTIPLE = 4.0


def rounding_variance(y: Floats) -> float:
    """Return what is added to each squared residual, since no fit is exact beyond rounding.

    Without it the sd of a noiseless y has no lower bound, and the chain runs off with the errors of
    the arithmetic. It follows the bulk of y, so that one vast value does not raise it.
    """
    return LEAST_SQUARES * typical_distance(y) ** 2


class NormalLikelihood(Likelihood):
    """With the sums that the density needs for any level of the two parameters."""

    rounding: float  # See `rounding_variance`.
    weight: float
    average: float  # The weighted mean of the residuals, and their squares about it.
    squares: float
    log_sds: float


@in_place
def _log_density(own: NormalLikelihood) -> float:
    if not own.summarised:
        weights = own.scores[1]
        mean = own.rows[0]
        rows = index(len(own.y))
        total = weight = squares = log_sds = 0.0
        for i in range(rows):
            weights[i] = np.exp(-2.0 * own.rows[1, i]) if own.varies[1] else 1.0
            total = total + weights[i] * (own.y[i] - mean[i])
            weight = weight + weights[i]
            log_sds += own.rows[1, i]
        own.average = total / weight
        for i in range(rows):
            squares += weights[i] * (own.y[i] - mean[i] - own.average) ** 2
        own.weight = weight
        own.squares = squares + weight * own.rounding + TINY_SQUARES
        own.log_sds = log_sds
        own.summarised = True
    squares = own.squares + own.weight * (own.average - own.levels[0]) ** 2
    return log_density_of_noise(len(own.y), squares, own.levels[1]) - own.log_sds


@in_place
def _score(own: NormalLikelihood, p: int) -> None:
    for i in range(index(len(own.y))):
        residual = own.y[i] - own.rows[0, i] - own.levels[0]
        precision = np.exp(-2.0 * (own.rows[1, i] + own.levels[1]))
        square = residual**2 + own.rounding
        own.scores[p, i] = precision * square - 1.0 if p else precision * residual


@in_place
def _write_weights(own: NormalLikelihood, quadratic: Quadratic) -> None:
    for i in range(index(len(own.y))):
        quadratic.weight[0, 0, i] = np.exp(-2.0 * own.rows[1, i])


class Normal(Family):
    """Independent normal noise."""

    parameters: tuple[Parameter, ...] = (Parameter("mu", "identity"), Parameter("sigma", "log"))
    distribution = pm.Normal
    other_links: tuple[str, ...] = ("log",)
    extras = ("errors", "weights")
    noises: tuple[str, ...] = ("ar", "outliers", "varying")

    def check(self, response: Response) -> None:
        """Refuse a log link for a mean that is not positive."""
        if response.link is LOG and (mean := np.nanmean(response.y)) <= 0.0:
            raise ValueError(
                f"y has the mean {mean:g}, and link='log' needs a positive one. Leave it out."
            )

    def level(self, response: Response) -> Numbers:
        """Return the mean."""
        return response.link.apply(np.asarray(response.y.mean()))

    def defaults(self, response: Response) -> Defaults:
        """Give the terms the sd of a usual row as their unit.

        Unless the errors are known, the sd is half normal, or else uniform from its floor up.
        """
        weight, spread = response.usual_weight, self.spread(response.y)
        unit = float(response.link.slope(np.asarray(response.y.mean())))
        offset = log_column(response, "errors") - 0.5 * log_column(response, "weights")
        if response.errors is not None:
            scale = expression(float(np.median(response.errors)) / unit)
            return Defaults([Predictor(), Predictor(ZERO, offset)], (), (scale,))
        if response.floor is None:
            refuse_constant(response.y)
            sigma = Scalar.named("sigma", "HalfNormal", spread * weight, start=spread * weight)
        else:
            ceiling = CEILING_MULTIPLE * max(float(np.std(response.y)), response.floor)
            sigma = Scalar.named("sigma", "Uniform", response.floor * weight, ceiling * weight)
        predictors = [Predictor(), Predictor(log(sigma.value), offset)]
        typical = {"sigma": 0.5 * spread * weight}
        return Defaults(predictors, (sigma,), (sigma.value / weight / unit,), {}, typical)

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return NormalLikelihood(
            y,
            2,
            rounding=rounding_variance(y),
            log_density=_log_density,
            score=_score,
            write_weights=_write_weights,
            scale_free=True,
            independent=True,
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.norm(eta[0], np.exp(eta[1]))

    def normal_scores(
        self, y: Floats, eta: Linked, known: Known, rng: np.random.Generator
    ) -> Floats:
        """Return the standardised residuals."""
        return np.asarray((y - eta[0]) * np.exp(-eta[1]))


FAMILY = Normal()
