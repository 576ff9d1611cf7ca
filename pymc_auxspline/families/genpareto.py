"""y ~ GenPareto(threshold, sigma, xi), as in the paper's equation 11 for extreme rainfall."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy import stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data import inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    Remedies,
    Sums,
)
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.genpareto import GenPareto
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.expressions import expression
from pymc_auxspline.numerics.jit import Array, Floats, Numbers, in_place, inlined
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.sampler.likelihood import Likelihood

# The shape seldom strays beyond 0.5, and differs between rows by less than that.
XI, SHAPE = Scalar.named("xi", "Normal", 0.0, 0.5), Parameter("xi", "identity", unit=0.1)
# Below this, the derivative in xi comes from its series, since the closed form would cancel.
SERIES_BELOW = 1e-3
# A curve for the shape starts here, where every excess is in the support.
FIRST_SHAPE = 0.1


class ParetoLikelihood(Likelihood):
    """With the threshold of each row."""

    threshold: Floats


@inlined
def reduce(scaled: float, xi: float) -> float:
    """Return log(1 + xi scaled) / xi, which is NaN outside the support."""
    t = xi * scaled + TINY
    return float(scaled * (np.log1p(t) / t))


@inlined
def reduced_derivative(scaled: float, xi: float) -> float:
    """Return the derivative of that in xi, from a series where the difference would cancel."""
    t = xi * scaled
    if abs(t) < SERIES_BELOW:
        return scaled**2 * (-0.5 + t * (2.0 / 3.0 - 0.75 * t))
    return float(scaled**2 * (t / (1.0 + t) - np.log1p(t)) / t**2)


@inlined
def _row(own: ParetoLikelihood, i: int) -> tuple[float, float, float]:
    """Return xi, the excess over sigma, and the cumulative hazard: NaN outside the support."""
    scaled = (own.y[i] - own.threshold[i]) * np.exp(-own.rows[0, i] - own.levels[0])
    xi = own.rows[1, i] + own.levels[1]
    return xi, scaled, reduce(scaled, xi)


@in_place
def _log_density(own: ParetoLikelihood) -> float:
    total = 0.0
    for i in range(index(len(own.y))):
        xi, _, hazard = _row(own, i)
        total -= own.rows[0, i] + own.levels[0] + (1.0 + xi) * hazard
    return total


@in_place
def _score(own: ParetoLikelihood, p: int) -> None:
    for i in range(index(len(own.y))):
        xi, scaled, hazard = _row(own, i)
        if p == 0:
            own.scores[0, i] = (1.0 + xi) * scaled / (1.0 + xi * scaled) - 1.0 + 0.0 * hazard
        else:
            own.scores[1, i] = -hazard - (1.0 + xi) * reduced_derivative(scaled, xi)


class Pareto(Family):
    """Values above a threshold."""

    parameters = (Parameter("sigma", "log"), SHAPE)
    distribution = GenPareto
    other_links = ("identity",)
    extras = ("threshold", "rate")
    noises = ()
    curves = ("scale", "shape")
    remedies: ClassVar[Remedies] = {
        "correlation": "decluster: keep only the largest excess of each run, and adjust `rate`",
        "shape": "raise the threshold",
    }

    def check(self, response: Response) -> None:
        """Refuse a y below the threshold."""
        y, threshold = response.y, response.threshold
        remedy = "Keep only the exceedances: x[y > threshold] and y[y > threshold]."
        inputs.refuse_rows(y < threshold, f"y is below threshold={threshold:g}", remedy)
        if np.nanmax(y) == threshold:
            raise ValueError(
                f"Every y equals threshold={threshold:g}. Give exceedances, or lower the threshold."
            )

    def level(self, response: Response) -> Numbers:
        """Return the mean excess as the scale, and a shape."""
        excess = np.asarray(np.mean(response.y) - response.threshold)
        return np.array([response.link.apply(excess), FIRST_SHAPE])

    def defaults(self, response: Response) -> Defaults:
        """Give the shape a smaller unit than a log scale's. The rate is kept for return levels."""
        excess = np.asarray(np.mean(response.y) - response.threshold)
        scales = (
            expression(float(0.5 * excess / response.link.slope(excess))),
            expression(SHAPE.unit),
        )
        known = {"threshold": expression(response.threshold)}
        if response.rate is not None:
            known["rate"] = expression(response.rate)
        return Defaults([Predictor(), Predictor(XI.value)], (XI,), scales, known)

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        threshold = np.broadcast_to(known["threshold"], y.shape).astype(float)
        return ParetoLikelihood(y, 2, threshold=threshold, log_density=_log_density, score=_score)

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.genpareto(eta[1], known["threshold"], np.exp(eta[0]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return the threshold plus sigma / (1 - xi), which is infinite from xi = 1 on."""
        with np.errstate(divide="ignore"):
            return np.asarray(known["threshold"] + np.exp(eta[0]) / np.maximum(1.0 - eta[1], 0.0))

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood."""
        GenPareto(name, known["threshold"], *values, observed=y)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the threshold, sigma and xi."""
        threshold, sigma, xi = arguments
        return Sums([split.on(link, sigma), split.identity(xi)], {"threshold": threshold})


FAMILY = Pareto()
