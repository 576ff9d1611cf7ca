"""y ~ ZeroInflatedNegativeBinomial(psi, mu, alpha): that law with probability psi, or else zero."""

from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special

from pymc_auxspline.data.response import Response
from pymc_auxspline.families import negative_binomial, zeros
from pymc_auxspline.families.base import Defaults, Known, Law, Linked, Remedies, Sums
from pymc_auxspline.families.negative_binomial import NegativeBinomial, NegativeBinomialLikelihood
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats, in_place
from pymc_auxspline.sampler.likelihood import Likelihood


@in_place
def _log_density(own: NegativeBinomialLikelihood) -> float:
    total, usual = 0.0, np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        count = negative_binomial.row(own, i, usual)
        total += zeros.inflate(own.y[i], count, own.rows[2, i] + own.levels[2])
    return total


@in_place
def _log_normaliser(own: NegativeBinomialLikelihood) -> float:
    return negative_binomial.log_normaliser(own) + zeros.log_chance_of_all_zero(own, 2)


@in_place
def _score(own: NegativeBinomialLikelihood, p: int) -> None:
    if p < 2:
        negative_binomial.score(own, p)
    usual = np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        log_odds, chance = own.rows[2, i] + own.levels[2], 1.0
        if own.y[i] == 0.0:
            chance = zeros.chance_of_count(0.0, negative_binomial.row(own, i, usual), log_odds)
        if p < 2:
            own.scores[p, i] *= chance
        else:
            own.scores[2, i] = chance - 1.0 / (1.0 + np.exp(-log_odds))


class ZeroInflatedNegativeBinomial(NegativeBinomial):
    """Overdispersed counts with extra zeros."""

    parameters = (*NegativeBinomial.parameters, zeros.PSI)
    distribution = pm.ZeroInflatedNegativeBinomial
    noises = ("ar",)
    remedies: ClassVar[Remedies] = {
        "zeros": "",
        "shape": NegativeBinomial.remedies["shape"],
    }

    def defaults(self, response: Response) -> Defaults:
        """Add psi."""
        return zeros.with_psi(super().defaults(response))

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return NegativeBinomialLikelihood(
            y, 3, log_density=_log_density, log_normaliser=_log_normaliser, score=_score
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return zeros.WithZeros(super().law(eta, known), special.expit(eta[2]))

    def arguments(self, rv: Tensor) -> list[Tensor] | None:
        """Take PyMC's mixture apart."""
        return zeros.two_part_arguments(rv, negative_binomial.FAMILY)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the negative binomial, and then psi."""
        return Sums(
            [*super().read(split, link, *arguments[:2]).parameters, split.logit(arguments[2])]
        )


FAMILY = ZeroInflatedNegativeBinomial()
