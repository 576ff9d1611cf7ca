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
from pymc_auxspline.families.binomial import Binomial
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.densities import digamma, log_rising
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Array, Floats, Numbers, inlined, kernel
from pymc_auxspline.numerics.precision import MOST_PRODUCT

# Beyond this many trials, the distribution function is that of a beta law with the same moments.
MOST_SUMMED = 5000


@inlined
def _log_density(row: Row) -> float:
    a, b = shapes(row)
    return log_rising(a, row.y) + log_rising(b, row.given[0] - row.y)


@inlined
def _log_constant(row: Row, p: int) -> float:
    return -log_rising(row.exp[1], row.given[0])


@inlined
def _score(row: Row, p: int) -> float:
    trials, (a, b) = row.given[0], shapes(row)
    both = digamma(a + b) - digamma(a + b + trials) if p else 0.0
    in_a = digamma(a + row.y) - digamma(a) + both
    in_b = digamma(b + trials - row.y) - digamma(b) + both
    return chain_rule(p, a, b, in_a, in_b)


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
    functions = RowFunctions(_log_density, _score, log_constant=_log_constant)
    noises = ("ar",)
    remedies: ClassVar[Remedies] = {
        "zeros": 'fit whether y is zero with family="bernoulli", and the other rows apart',
        "shape": "",
    }

    def defaults(self, response: Response) -> Defaults:
        """Add nu."""
        predictors = [Predictor(), Predictor(log(NU.value))]
        return super().defaults(response)._replace(predictors=predictors, scalars=(NU,))

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return BetaBinomialLaw(np.asarray(known["trials"], int), *scipy_shapes(eta))

    def keywords(self, values: Sequence[Tensor], known: Known) -> dict[str, Tensor]:
        """Return the two shapes and the trials."""
        mu, nu = values
        return {"alpha": mu * nu, "beta": (1.0 - mu) * nu, "n": known["trials"]}

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the trials and the two shapes."""
        return Sums(list(split.share_and_total(*arguments[1:])), {"trials": arguments[0]})


FAMILY = BetaBinomial()
