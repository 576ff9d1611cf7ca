"""y ~ Normal(mu, sigma), which is the model of the paper's equation 1."""

import numpy as np
import pymc as pm
from scipy import stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.families.base import (
    Data,
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    log_column,
)
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import log_density_of_noise
from pymc_auxspline.numerics.descriptive import typical_distance
from pymc_auxspline.numerics.expressions import ZERO, expression, log
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place
from pymc_auxspline.numerics.precision import LEAST_SQUARES, TINY_SQUARES
from pymc_auxspline.sampler.likelihood import Likelihood, Quadratic

# A uniform prior on the sd ends at this many times the "ceiling", which no fit comes near.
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

    def check(self, y: Floats, given: Data, link: str) -> tuple[Data, Numbers]:
        """Refuse a y that is constant, unless its noise is known or has a floor."""
        if np.nanmin(y) == np.nanmax(y) and "errors" not in given and not given.get("noise"):
            raise ValueError(
                f"y is constant at {np.nanmin(y):g}, so its noise cannot be estimated. Give a y "
                "that varies."
            )
        seen, mean = ~np.isnan(y), np.nanmean(y)
        if link == "log" and mean <= 0.0:
            raise ValueError(
                f"y has the mean {mean:g}, and link='log' needs a positive one. Leave it out."
            )
        data = {"spread": np.nanstd(y), "unit": mean if link == "log" else 1.0}
        if "weights" in given:
            data["weight"] = np.sqrt(given["weights"][seen].mean())
        if "errors" in given:
            data["typical"] = np.median(given["errors"][seen])
        return data, np.log(mean) if link == "log" else mean

    def defaults(self, data: Data, link: str) -> Defaults:
        """Give the terms the typical sd as their unit.

        If the sd is known or has components of its own, `data` holds that as "typical". Otherwise
        it is half normal, or uniform from a "floor" up. A term then multiplies only the part of it
        above "least_sigma".
        """
        weight = float(data.get("weight", 1.0))
        scalars = list[Scalar]()
        number = ZERO
        if "typical" in data:
            scale = expression(float(data["typical"]))
        else:
            if "floor" in data:
                bounds = data["floor"] * weight, CEILING_MULTIPLE * data["ceiling"] * weight
                scalars.append(Scalar.named("sigma", "Uniform", *map(float, bounds)))
            else:
                spread = float(data["spread"]) * weight
                scalars.append(Scalar.named("sigma", "HalfNormal", spread, start=spread))
            number = log(scalars[0].value - float(data.get("least_sigma", 0.0)))
            scale = scalars[0].value / weight
        offset = log_column(data, "errors") - 0.5 * log_column(data, "weights")
        predictors = [Predictor(), Predictor(number, offset)]
        typical = {"sigma": 0.5 * float(data["spread"]) * weight}
        return Defaults(predictors, tuple(scalars), (scale / float(data["unit"]),), {}, typical)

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
