"""y ~ Beta(mu nu, (1 - mu) nu): shares with mean mu, and variance mu (1 - mu) / (1 + nu)."""

import math
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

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
    refuse_constant,
)
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import digamma
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place, inlined
from pymc_auxspline.sampler.likelihood import Likelihood

# The precision: from shares that pile up at both ends, to an sd of under 0.01.
NU = Scalar.named("nu", "LogNormal", np.log(20.0), 2.5, start=10.0)


class BetaLikelihood(Likelihood):
    """With the logs of y and of 1 - y."""

    log_y: Floats
    log_rest: Floats


@inlined
def shapes(own: Likelihood, i: int, usual: float) -> tuple[float, float]:
    """Return mu nu and (1 - mu) nu in one row, given the `usual` nu."""
    nu = usual * np.exp(own.rows[1, i]) if own.varies[1] else usual
    odds = np.exp(own.rows[0, i] + own.levels[0])
    return nu * odds / (1.0 + odds), nu / (1.0 + odds)


@inlined
def chain_rule(p: int, a: float, b: float, in_a: float, in_b: float) -> float:
    """Turn the derivatives in the two shapes into that in logit mu, or in log nu."""
    return a * in_a + b * in_b if p else (in_a - in_b) * a * b / (a + b)


@in_place
def _log_density(own: BetaLikelihood) -> float:
    total, usual = 0.0, np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        a, b = shapes(own, i, usual)
        total += a * own.log_y[i] + b * own.log_rest[i] - math.lgamma(a) - math.lgamma(b)
    return total


@in_place
def _log_normaliser(own: BetaLikelihood) -> float:
    total = 0.0
    for i in range(len(own.y) if own.varies[1] else 1):
        total += math.lgamma(np.exp(own.rows[1, i] + own.levels[1]))
    return total if own.varies[1] else total * len(own.y)


@in_place
def _score(own: BetaLikelihood, p: int) -> None:
    usual = np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        a, b = shapes(own, i, usual)
        both = digamma(a + b) if p else 0.0
        in_a = own.log_y[i] - digamma(a) + both
        in_b = own.log_rest[i] - digamma(b) + both
        own.scores[p, i] = chain_rule(p, a, b, in_a, in_b)


def scipy_shapes(eta: Linked) -> tuple[Floats, Floats]:
    """Return the two shapes, as SciPy takes them."""
    return np.exp(eta[1]) * special.expit(eta[0]), np.exp(eta[1]) * special.expit(-eta[0])


class Beta(Family):
    """Shares, strictly between zero and one."""

    parameters = (Parameter("mu", "logit"), Parameter("nu", "log"))
    distribution = pm.Beta
    remedies: ClassVar[Remedies] = {"shape": 'fit the logit of y with family="student"'}

    def check(self, response: Response) -> None:
        """Refuse a y that is not strictly between zero and one."""
        y = response.y
        remedy = "Give shares, and divide any percentages by 100."
        inputs.refuse_rows((y < 0) | (y > 1), "y is outside 0 to 1", remedy)
        inputs.refuse_rows(
            (y == 0) | (y == 1),
            "y is exactly 0 or 1, which family='beta' cannot give,",
            "For a share of a count, give the successes with trials= and family='beta_binomial'. "
            "Otherwise move y in from the ends, as in (y * (n - 1) + 0.5) / n for n rows.",
        )
        refuse_constant(y)

    def level(self, response: Response) -> Numbers:
        """Return the log odds of the mean."""
        return float(special.logit(response.y.mean()))

    def defaults(self, response: Response) -> Defaults:
        """Give the terms as their unit the sd of y about a half, on the scale of the link."""
        scale = 2.0 * (1.0 + NU.value) ** -0.5
        return Defaults([Predictor(), Predictor(log(NU.value))], (NU,), (scale,))

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return BetaLikelihood(
            y,
            2,
            log_y=np.log(y),
            log_rest=np.log1p(-y),
            log_density=_log_density,
            log_normaliser=_log_normaliser,
            score=_score,
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.beta(*scipy_shapes(eta))

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the two shapes."""
        return Sums(list(split.share_and_total(*arguments)))


FAMILY = Beta()
