"""y ~ NegativeBinomial(mu, alpha): counts with variance mu + mu**2 / alpha."""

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
from pymc_auxspline.model.algebra import Splitter, combine
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import digamma, log_rising, softplus
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, in_place, inlined
from pymc_auxspline.sampler.likelihood import Likelihood

# SciPy cannot draw from a mean whose log is much larger than this.
LARGEST_LOG_MEAN = 30.0


class NegativeBinomialLikelihood(Likelihood):
    """With the distinct counts above zero, and how often each occurs."""

    counts: Floats
    repeats: Floats

    def __init__(self, y: Floats, parameters: int, **hooks: object) -> None:
        counts, repeats = np.unique(y[y > 0], return_counts=True)
        tally = {"counts": counts.astype(float), "repeats": repeats.astype(float)}
        super().__init__(y, parameters, **tally, **hooks)


@inlined
def row(own: NegativeBinomialLikelihood, i: int, usual: float) -> float:
    """Return the terms of one row that hold mu, given the `usual` alpha."""
    alpha = usual * np.exp(own.rows[1, i]) if own.varies[1] else usual
    odds = own.rows[0, i] + own.levels[0] - own.rows[1, i] - own.levels[1]
    return float(own.y[i] * odds - (own.y[i] + alpha) * softplus(odds))


@in_place
def _log_density(own: NegativeBinomialLikelihood) -> float:
    total, usual = 0.0, np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        total += row(own, i, usual)
    return total


@in_place
def _log_density_of_row(own: NegativeBinomialLikelihood, i: int) -> float:
    return row(own, i, np.exp(own.levels[1]))


@in_place
def log_normaliser(own: NegativeBinomialLikelihood) -> float:
    """Return the terms that hold alpha alone."""
    total, usual = 0.0, np.exp(own.levels[1])
    for i in range(len(own.y) if own.varies[1] else 0):
        total += log_rising(usual * np.exp(own.rows[1, i]), own.y[i])
    for i in range(0 if own.varies[1] else len(own.counts)):
        total += own.repeats[i] * log_rising(usual, own.counts[i])
    return total


@in_place
def score(own: NegativeBinomialLikelihood, p: int) -> None:
    """Write the derivatives in log mu, or in log alpha."""
    usual = np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        alpha = usual * np.exp(own.rows[1, i]) if own.varies[1] else usual
        odds = own.rows[0, i] + own.levels[0] - own.rows[1, i] - own.levels[1]
        gradient = own.y[i] - (own.y[i] + alpha) / (1.0 + np.exp(-odds))
        if p:
            gradient = (
                alpha * (digamma(own.y[i] + alpha) - digamma(alpha) - softplus(odds)) - gradient
            )
        own.scores[p, i] = gradient


class NegativeBinomial(Poisson):
    """Overdispersed counts."""

    parameters: tuple[Parameter, ...] = (*Poisson.parameters, Parameter("alpha", "log"))
    distribution = pm.NegativeBinomial
    remedies: ClassVar[Remedies] = {
        "zeros": 'pass family="zero_inflated_negative_binomial"',
        "shape": "look for outliers among the counts",
    }

    def defaults(self, response: Response) -> Defaults:
        """Add alpha."""
        return Defaults(
            [*super().defaults(response).predictors, Predictor(log(ALPHA.value))], (ALPHA,)
        )

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return NegativeBinomialLikelihood(
            y,
            2,
            log_density=_log_density,
            log_density_of_row=_log_density_of_row,
            log_normaliser=log_normaliser,
            score=score,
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
