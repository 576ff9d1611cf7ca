"""y ~ NegativeBinomial(mu, alpha): counts with variance mu + mu**2 / alpha."""

import math
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    ALPHA,
    Defaults,
    Known,
    Law,
    Linked,
    Parameter,
    Remedies,
    Sums,
)
from pymc_auxspline.families.poisson import Poisson
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.model.algebra import Splitter, combine
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.densities import digamma, log_rising, softplus
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import inlined

# SciPy cannot draw from a mean whose log is much larger than this.
LARGEST_LOG_MEAN = 30.0


@inlined
def log_density(row: Row) -> float:
    """Return the terms of one row that hold mu."""
    odds = row.eta[0] - row.eta[1]
    return row.y * odds - (row.y + row.exp[1]) * softplus(odds)


@inlined
def log_constant(row: Row, p: int) -> float:
    """Return the terms that hold alpha alone."""
    return log_rising(row.exp[1], row.y)


@inlined
def score(row: Row, p: int) -> float:
    """Return the derivative in log mu, or in log alpha."""
    alpha, odds = row.exp[1], row.eta[0] - row.eta[1]
    in_mu = row.y - (row.y + alpha) / (1.0 + math.exp(-odds))
    if p == 0:
        return in_mu
    return alpha * (digamma(row.y + alpha) - digamma(alpha) - softplus(odds)) - in_mu


class NegativeBinomial(Poisson):
    """Overdispersed counts."""

    parameters: tuple[Parameter, ...] = (*Poisson.parameters, Parameter("alpha", "log"))
    distribution = pm.NegativeBinomial
    functions = RowFunctions(log_density, score, log_constant=log_constant)
    remedies: ClassVar[Remedies] = {
        "zeros": 'pass family="zero_inflated_negative_binomial"',
        "shape": "look for outliers among the counts",
    }

    def defaults(self, response: Response) -> Defaults:
        """Add alpha."""
        return Defaults(
            [*super().defaults(response).predictors, Predictor(log(ALPHA.value))], (ALPHA,)
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.nbinom(
            np.exp(eta[1]), special.expit(eta[1] - np.minimum(eta[0], LARGEST_LOG_MEAN))
        )

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read n and p, which are alpha and alpha / (alpha + mu)."""
        n, p = arguments
        return Sums([combine((1.0, split.log(n)), (-1.0, split.logit(p))), split.log(n)])


FAMILY = NegativeBinomial()
