"""y ~ BetaBinomial(trials, mu nu, (1 - mu) nu): binomial, with a beta law for each row's chance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    Defaults,
    Known,
    Law,
    Linked,
    Parameter,
    Remedies,
    Sums,
)
from pymc_auxspline.families.beta import NU, chain_rule, scipy_shapes, shapes
from pymc_auxspline.families.binomial import Binomial, BinomialLikelihood
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import digamma, log_rising
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Array, Floats, Numbers, in_place, kernel
from pymc_auxspline.numerics.precision import MOST_PRODUCT
from pymc_auxspline.sampler.likelihood import Likelihood

# Beyond this many trials, the distribution function is that of a beta law with the same moments.
MOST_SUMMED = 5000


@in_place
def _log_density(own: BinomialLikelihood) -> float:
    total, usual = 0.0, np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        a, b = shapes(own, i, usual)
        total += log_rising(a, own.y[i]) + log_rising(b, own.trials[i] - own.y[i])
    return total


@in_place
def _log_normaliser(own: BinomialLikelihood) -> float:
    total = 0.0
    for i in range(index(len(own.y))):
        total -= log_rising(np.exp(own.rows[1, i] + own.levels[1]), own.trials[i])
    return total


@in_place
def _score(own: BinomialLikelihood, p: int) -> None:
    usual = np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        a, b = shapes(own, i, usual)
        both = digamma(a + b) - digamma(a + b + own.trials[i]) if p else 0.0
        in_a = digamma(a + own.y[i]) - digamma(a) + both
        in_b = digamma(b + own.trials[i] - own.y[i]) - digamma(b) + both
        own.scores[p, i] = chain_rule(p, a, b, in_a, in_b)


@kernel
def _sum_up_to(y: Floats, trials: Floats, a: Floats, b: Floats) -> Floats:
    """Return P(Y <= y), from the ratio of each probability to the last."""
    out = np.zeros(len(y))
    for i in range(len(y)):
        n, chance, total = trials[i], 1.0, 0.0
        log_unit = log_rising(b[i], n) - log_rising(a[i] + b[i], n)
        for k in range(int(min(y[i], n)) + 1 if n <= MOST_SUMMED else 0):
            if k:
                chance *= (n - k + 1.0) * (a[i] + k - 1.0) / (k * (b[i] + n - k))
            total += chance
            if total > MOST_PRODUCT:
                log_unit = log_unit + math.log(total)
                chance = chance / total
                total = 1.0
        out[i] = min(math.exp(log_unit + np.log(total)), 1.0)
    return out


@dataclass(frozen=True)
class BetaBinomialLaw:
    """SciPy's law, whose own distribution function takes a call of Python for each entry."""

    trials: Array
    a: Floats
    b: Floats

    def __getattr__(self, name: str) -> object:
        return getattr(stats.betabinom(self.trials, self.a, self.b), name)

    def cdf(self, y: Numbers) -> Floats:
        """Return P(Y <= y)."""
        y, n, a, b = np.broadcast_arrays(y, self.trials, self.a, self.b)
        found = _sum_up_to(*(one.astype(float).ravel() for one in (y, n, a, b))).reshape(y.shape)
        many = n > MOST_SUMMED
        y = y[many]
        n = n[many]
        a = a[many]
        b = b[many]
        shrinkage = (n - 1.0) / (n + a + b)
        found[many] = special.betainc(a * shrinkage, b * shrinkage, np.clip((y + 0.5) / n, 0, 1))
        return found

    def ppf(self, q: Numbers) -> Floats:
        """Return the least y at which that is q or more, by bisection."""
        high = self.trials + np.zeros(np.broadcast(self.a, q).shape)
        low = np.full(high.shape, -1.0)
        while (high - low > 1.0).any():
            middle = np.ceil(0.5 * (low + high))
            enough = (self.cdf(middle) >= q) | (middle == high)
            low = np.where(enough, low, middle)
            high = np.where(enough, middle, high)
        return high


class BetaBinomial(Binomial):
    """Overdispersed successes in some trials."""

    parameters = (Parameter("mu", "logit"), Parameter("nu", "log"))
    distribution = pm.BetaBinomial
    noises = ("ar",)
    remedies: ClassVar[Remedies] = {
        "zeros": 'fit whether y is zero with family="bernoulli", and the other rows apart',
        "shape": "",
    }

    def defaults(self, response: Response) -> Defaults:
        """Add nu."""
        predictors = [Predictor(), Predictor(log(NU.value))]
        return super().defaults(response)._replace(predictors=predictors, scalars=(NU,))

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return BinomialLikelihood(
            y,
            2,
            trials=np.broadcast_to(known["trials"], y.shape).astype(float),
            log_density=_log_density,
            log_normaliser=_log_normaliser,
            score=_score,
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return BetaBinomialLaw(np.asarray(known["trials"], int), *scipy_shapes(eta))

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood."""
        mu, nu = values
        pm.BetaBinomial(name, alpha=mu * nu, beta=(1.0 - mu) * nu, n=known["trials"], observed=y)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the trials and the two shapes."""
        return Sums(list(split.share_and_total(*arguments[1:])), {"trials": arguments[0]})


FAMILY = BetaBinomial()
