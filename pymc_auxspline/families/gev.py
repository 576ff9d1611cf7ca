"""y ~ GenExtreme(mu, sigma, xi): the maximum of a block, such as a year."""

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
from pymc_auxspline.families.genpareto import SHAPE, XI, reduce, reduced_derivative
from pymc_auxspline.model.genextreme import GenExtreme
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place, inlined
from pymc_auxspline.sampler.likelihood import Likelihood

# The sd of Gumbel's law, over its scale.
GUMBEL_SD = np.pi / np.sqrt(6.0)
# At this shape the formula for the mean gives Gumbel's to eight digits, and at zero it gives 0 / 0.
LEAST_SHAPE = 1e-8


@inlined
def _row(own: Likelihood, i: int, usual: float) -> tuple[float, float, float]:
    """Return 1 / sigma, (y - mu) / sigma and xi, given the `usual` value of the first."""
    inverse = usual * np.exp(-own.rows[1, i]) if own.varies[1] else usual
    scaled = (own.y[i] - own.rows[0, i] - own.levels[0]) * inverse
    return inverse, scaled, own.rows[2, i] + own.levels[2]


@in_place
def _log_density(own: Likelihood) -> float:
    """Sum -log sigma - (1 + xi) g - exp(-g), where g is y reduced to Gumbel's law."""
    total, usual = 0.0, np.exp(-own.levels[1])
    for i in range(index(len(own.y))):
        _, scaled, xi = _row(own, i, usual)
        reduced = reduce(scaled, xi)
        total -= own.rows[1, i] + own.levels[1] + (1.0 + xi) * reduced + np.exp(-reduced)
    return total


@in_place
def _score(own: Likelihood, p: int) -> None:
    usual = np.exp(-own.levels[1])
    for i in range(index(len(own.y))):
        inverse, scaled, xi = _row(own, i, usual)
        reduced = reduce(scaled, xi)
        gradient = 1.0 + xi - np.exp(-reduced)
        if p == 2:
            own.scores[2, i] = -reduced - gradient * reduced_derivative(scaled, xi)
        else:
            gradient /= 1.0 + xi * scaled
            own.scores[p, i] = gradient * scaled - 1.0 if p else gradient * inverse


class Extreme(Family):
    """Maxima of blocks."""

    parameters = (Parameter("mu", "identity"), Parameter("sigma", "log"), SHAPE)
    distribution = GenExtreme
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

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return Likelihood(y, 3, log_density=_log_density, score=_score)

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution. SciPy's shape has the other sign."""
        return stats.genextreme(-eta[2], eta[0], np.exp(eta[1]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return mu + sigma (Gamma(1 - xi) - 1) / xi, which is infinite from xi = 1 on."""
        xi = np.where(np.abs(eta[2]) < LEAST_SHAPE, LEAST_SHAPE, eta[2])
        excess = np.where(xi < 1.0, special.gamma(1.0 - xi) - 1.0, np.inf) / xi
        return np.asarray(eta[0] + np.exp(eta[1]) * excess)


FAMILY = Extreme()
