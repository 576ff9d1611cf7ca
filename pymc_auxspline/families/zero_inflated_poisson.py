"""y ~ ZeroInflatedPoisson(psi, mu): Poisson with probability psi, and otherwise zero."""

from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special

from pymc_auxspline.data.response import Response
from pymc_auxspline.families import poisson, zeros
from pymc_auxspline.families.base import Defaults, Known, Law, Linked, Remedies
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats, in_place
from pymc_auxspline.sampler.likelihood import Likelihood


@in_place
def _log_density(own: Likelihood) -> float:
    total = 0.0
    for i in range(index(len(own.y))):
        total += zeros.inflate(own.y[i], poisson.row(own, i), own.rows[1, i] + own.levels[1])
    return total


@in_place
def _log_normaliser(own: Likelihood) -> float:
    return zeros.log_chance_of_all_zero(own, 1)


@in_place
def _score(own: Likelihood, p: int) -> None:
    for i in range(index(len(own.y))):
        log_odds = own.rows[1, i] + own.levels[1]
        chance = zeros.chance_of_count(own.y[i], poisson.row(own, i), log_odds)
        if p == 0:
            own.scores[0, i] = chance * (own.y[i] - np.exp(own.rows[0, i] + own.levels[0]))
        else:
            own.scores[1, i] = chance - 1.0 / (1.0 + np.exp(-log_odds))


class ZeroInflatedPoisson(poisson.Poisson):
    """Counts with extra zeros."""

    parameters = (*poisson.Poisson.parameters, zeros.PSI)
    distribution = pm.ZeroInflatedPoisson
    noises = ("ar",)
    remedies: ClassVar[Remedies] = {
        "overdispersion": 'pass family="zero_inflated_negative_binomial"',
        "zeros": "",
    }

    def defaults(self, response: Response) -> Defaults:
        """Add psi."""
        return zeros.with_psi(super().defaults(response))

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return Likelihood(
            y, 2, log_density=_log_density, log_normaliser=_log_normaliser, score=_score
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return zeros.WithZeros(super().law(eta, known), special.expit(eta[1]))

    def arguments(self, rv: Tensor) -> list[Tensor] | None:
        """Take PyMC's mixture apart."""
        return zeros.two_part_arguments(rv, poisson.FAMILY)


FAMILY = ZeroInflatedPoisson()
