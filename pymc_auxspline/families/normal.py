"""y ~ Normal(mu, sigma), which is the model of the paper's equation 1."""

from collections.abc import Sequence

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
from pymc_auxspline.families.rows import CENSORED, Row, RowFunctions, RowLikelihood
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import log_density_of_noise
from pymc_auxspline.numerics.descriptive import typical_distance
from pymc_auxspline.numerics.expressions import ZERO, expression, log
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place, inlined
from pymc_auxspline.numerics.links import LOG
from pymc_auxspline.numerics.precision import LEAST_SQUARES, TINY_SQUARES
from pymc_auxspline.numerics.tails import normal_tail
from pymc_auxspline.sampler.likelihood import Likelihood, Quadratic

# A uniform prior on the sd ends at this many times the sd of y, which no fit comes near.
CEILING_MULTIPLE = 4.0


def rounding_variance(y: Floats) -> float:
    """Return what is added to each squared residual, since no fit is exact beyond rounding.

    Without it the sd of a noiseless y has no lower bound, and the chain runs off with the errors of
    the arithmetic. It follows the bulk of y, so that one vast value does not raise it.
    """
    return LEAST_SQUARES * typical_distance(y) ** 2


@inlined
def standardised(row: Row) -> tuple[float, float]:
    """Return a row's residual in sds, and its square with the `rounding_variance` added."""
    inverse = 1.0 / row.exp[1]
    residual = (row.y - row.eta[0]) * inverse
    return residual, residual**2 + row.given[0] * inverse**2


@inlined
def _log_density(row: Row) -> float:
    return -row.eta[1] - 0.5 * standardised(row)[1]


@inlined
def _score(row: Row, p: int) -> float:
    residual, square = standardised(row)
    return square - 1.0 if p else residual / row.exp[1]


@inlined
def _log_tail(row: Row, side: float) -> float:
    return normal_tail(standardised(row)[0], side)


class NormalLikelihood(RowLikelihood):
    """With the sums that the density needs for any level of the two parameters."""

    weight: float
    average: float  # The weighted mean of the residuals, and their squares about it.
    squares: float
    log_sds: float


@in_place
def _from_sums(own: NormalLikelihood) -> float:
    """Return the log-likelihood. A draw of the sd then makes one pass over the rows."""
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
        own.squares = squares + weight * own.given[0, 0] + TINY_SQUARES
        own.log_sds = log_sds
        own.summarised = True
    squares = own.squares + own.weight * (own.average - own.levels[0]) ** 2
    return log_density_of_noise(len(own.y), squares, own.levels[1]) - own.log_sds


@in_place
def _write_weights(own: NormalLikelihood, quadratic: Quadratic) -> None:
    for i in range(index(len(own.y))):
        quadratic.weight[0, 0, i] = np.exp(-2.0 * own.rows[1, i])


class Normal(Family):
    """Independent normal noise."""

    parameters: tuple[Parameter, ...] = (Parameter("mu", "identity"), Parameter("sigma", "log"))
    distribution = pm.Normal
    functions = RowFunctions(_log_density, _score, _log_tail)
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

    def given(self, y: Floats, known: Known) -> Sequence[Numbers]:
        """Return the `rounding_variance`."""
        return [rounding_variance(y)]

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood, which is a quadratic unless some rows are censored."""
        if CENSORED in known:
            return super().likelihood(y, known)
        hooks = {"log_density": _from_sums, "write_weights": _write_weights}
        return self.sum_of_rows(
            NormalLikelihood, y, known, scale_free=True, independent=True, **hooks
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.norm(eta[0], np.exp(eta[1]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return mu."""
        return np.asarray(eta[0])

    def normal_scores(
        self, y: Floats, eta: Linked, known: Known, rng: np.random.Generator
    ) -> Floats:
        """Return the standardised residuals."""
        return np.asarray((y - eta[0]) * np.exp(-eta[1]))


FAMILY = Normal()
