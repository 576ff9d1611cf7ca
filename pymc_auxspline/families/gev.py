"""y ~ GenExtreme(mu, sigma, xi): the maximum of a block, such as a year."""

import math
from typing import ClassVar

import numpy as np
from scipy import special, stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    Remedies,
    refuse_constant,
)
from pymc_auxspline.families.genpareto import SHAPE, XI, reduce, reduce_anywhere, reduced_derivative
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.model.genextreme import GenExtreme
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, Numbers, inlined
from pymc_auxspline.numerics.tails import tail_of_hazard

# The sd of Gumbel's law, over its scale.
GUMBEL_SD = np.pi / np.sqrt(6.0)
# At this shape the formula for the mean gives Gumbel's to eight digits, and at zero it gives 0 / 0.
LEAST_SHAPE = 1e-8


@inlined
def _scaled(row: Row) -> float:
    return (row.y - row.eta[0]) / row.exp[1]


@inlined
def _log_density(row: Row) -> float:
    """Return -log sigma - (1 + xi) g - exp(-g), where g is y reduced to Gumbel's law."""
    reduced = reduce(_scaled(row), row.eta[2])
    return -row.eta[1] - (1.0 + row.eta[2]) * reduced - math.exp(-reduced)


@inlined
def _score(row: Row, p: int) -> float:
    scaled, xi = _scaled(row), row.eta[2]
    reduced = reduce(scaled, xi)
    gradient = 1.0 + xi - math.exp(-reduced)
    if p == 2:
        return -reduced - gradient * reduced_derivative(scaled, xi)
    gradient /= 1.0 + xi * scaled
    return gradient * scaled - 1.0 if p else gradient / row.exp[1]


@inlined
def _log_tail(row: Row, side: float) -> float:
    return tail_of_hazard(math.exp(-reduce_anywhere(_scaled(row), row.eta[2])), -side)


class Extreme(Family):
    """Maxima of blocks."""

    parameters = (Parameter("mu", "identity"), Parameter("sigma", "log"), SHAPE)
    distribution = GenExtreme
    functions = RowFunctions(_log_density, _score, _log_tail)
    noises = ()
    remedies: ClassVar[Remedies] = {"shape": "take maxima of longer blocks"}

    def check(self, response: Response) -> None:
        """Refuse a y that is constant."""
        refuse_constant(response.y)

    def level(self, response: Response) -> Numbers:
        """Return the location of a Gumbel law with the mean and the sd of y."""
        return float(response.y.mean() - np.euler_gamma * response.y.std() / GUMBEL_SD)

    def defaults(self, response: Response) -> Defaults:
        """Give the terms sigma as their unit."""
        spread = self.spread(response.y)
        sigma = Scalar.named("sigma", "HalfNormal", spread, start=spread / GUMBEL_SD)
        predictors = [Predictor(), Predictor(log(sigma.value)), Predictor(XI.value)]
        return Defaults(predictors, (sigma, XI), (sigma.value,))

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution. SciPy's shape has the other sign."""
        return stats.genextreme(-eta[2], eta[0], np.exp(eta[1]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return mu + sigma (Gamma(1 - xi) - 1) / xi, which is infinite from xi = 1 on."""
        xi = np.where(np.abs(eta[2]) < LEAST_SHAPE, LEAST_SHAPE, eta[2])
        excess = np.where(xi < 1.0, special.gamma(1.0 - xi) - 1.0, np.inf) / xi
        return np.asarray(eta[0] + np.exp(eta[1]) * excess)


FAMILY = Extreme()
