"""y ~ GenPareto(threshold, sigma, xi), as in the paper's equation 11 for extreme rainfall."""

import math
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
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.genpareto import GenPareto
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.expressions import expression
from pymc_auxspline.numerics.jit import Floats, Numbers, inlined
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.numerics.tails import tail_of_hazard

# The shape seldom strays beyond 0.5, and differs between rows by less than that.
XI, SHAPE = Scalar.named("xi", "Normal", 0.0, 0.5), Parameter("xi", "identity", unit=0.1)
# Below this, the derivative in xi comes from its series, since the closed form would cancel.
SERIES_BELOW = 1e-3
# A curve for the shape starts here, where every excess is in the support.
FIRST_SHAPE = 0.1


@inlined
def reduce(scaled: float, xi: float) -> float:
    """Return log(1 + xi scaled) / xi, which is NaN outside the support."""
    t = xi * scaled + TINY
    return float(scaled * (np.log1p(t) / t))


@inlined
def reduce_anywhere(scaled: float, xi: float) -> float:
    """Return the same, but infinite beyond an end of the support, where a censored y may lie."""
    return -xi * math.inf if xi * scaled <= -1.0 else reduce(scaled, xi)


@inlined
def reduced_derivative(scaled: float, xi: float) -> float:
    """Return the derivative of that in xi, from a series where the difference would cancel."""
    t = xi * scaled
    if abs(t) < SERIES_BELOW:
        return scaled**2 * (-0.5 + t * (2.0 / 3.0 - 0.75 * t))
    return float(scaled**2 * (t / (1.0 + t) - np.log1p(t)) / t**2)


@inlined
def _scaled(row: Row) -> float:
    """Return the excess over sigma."""
    return (row.y - row.given[0]) / row.exp[0]


@inlined
def _log_density(row: Row) -> float:
    return -row.eta[0] - (1.0 + row.eta[1]) * reduce(_scaled(row), row.eta[1])


@inlined
def _score(row: Row, p: int) -> float:
    scaled, xi = _scaled(row), row.eta[1]
    if p:
        return -reduce(scaled, xi) - (1.0 + xi) * reduced_derivative(scaled, xi)
    return (1.0 + xi) * scaled / (1.0 + xi * scaled) - 1.0 if xi * scaled > -1.0 else math.nan


@inlined
def _log_tail(row: Row, side: float) -> float:
    return tail_of_hazard(reduce_anywhere(_scaled(row), row.eta[1]), side)


class Pareto(Family):
    """Values above a threshold."""

    parameters = (Parameter("sigma", "log"), SHAPE)
    distribution = GenPareto
    functions = RowFunctions(_log_density, _score, _log_tail)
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

    def given(self, y: Floats, known: Known) -> Sequence[Numbers]:
        """Return the threshold."""
        return [known["threshold"]]

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.genpareto(eta[1], known["threshold"], np.exp(eta[0]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return the threshold plus sigma / (1 - xi), which is infinite from xi = 1 on."""
        with np.errstate(divide="ignore"):
            return np.asarray(known["threshold"] + np.exp(eta[0]) / np.maximum(1.0 - eta[1], 0.0))

    def keywords(self, values: Sequence[Tensor], known: Known) -> dict[str, Tensor]:
        """Add the threshold."""
        return super().keywords(values, known) | {"mu": known["threshold"]}

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the threshold, sigma and xi."""
        threshold, sigma, xi = arguments
        return Sums([split.on(link, sigma), split.identity(xi)], {"threshold": threshold})


FAMILY = Pareto()
