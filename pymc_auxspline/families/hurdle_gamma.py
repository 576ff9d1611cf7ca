"""y ~ HurdleGamma(psi, alpha, alpha / mu): a gamma amount with probability psi, or else zero."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special

from pymc_auxspline.data import inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families import gamma, zeros
from pymc_auxspline.families.base import Defaults, Known, Law, Linked, Remedies, Sums
from pymc_auxspline.families.gamma import Gamma, GammaLikelihood
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Array, Floats, in_place
from pymc_auxspline.sampler.likelihood import Likelihood


@in_place
def _log_density(own: GammaLikelihood) -> float:
    total, usual = 0.0, np.exp(own.levels[1])
    for i in range(index(len(own.y))):
        if own.y[i] > 0.0:
            total += gamma.row(own, i, usual)
    return total


@in_place
def _log_normaliser(own: GammaLikelihood) -> float:
    total = zeros.log_chance_of_all_zero(own, 2)
    usual = gamma.log_constant(own.levels[1])
    for i in range(index(len(own.y))):
        if own.y[i] > 0.0:
            total += own.rows[2, i] + own.levels[2]
            total += gamma.log_constant(own.rows[1, i] + own.levels[1]) if own.varies[1] else usual
    return total


@in_place
def _score(own: GammaLikelihood, p: int) -> None:
    if p < 2:
        gamma.score(own, p)
    for i in range(index(len(own.y))):
        if p == 2:
            psi = 1.0 / (1.0 + np.exp(-own.rows[2, i] - own.levels[2]))
            own.scores[2, i] = (own.y[i] > 0.0) - psi
        elif own.y[i] == 0.0:
            own.scores[p, i] = 0.0


class HurdleGamma(Gamma):
    """Amounts, some of which are zero."""

    parameters = (*Gamma.parameters, zeros.PSI)
    distribution = pm.HurdleGamma
    has_zeros = True
    remedies: ClassVar[Remedies] = {
        "zeros": "",
        "shape": "fit sqrt(y)",
    }

    def check(self, response: Response) -> None:
        """Refuse a negative y, and a y that is all zeros."""
        y = response.y
        inputs.refuse_rows(y < 0, "y is negative", "Give values from zero up, or another `family`.")
        if not (y > 0).any():
            raise ValueError("y is zero in every row. Give some amounts above zero.")

    def defaults(self, response: Response) -> Defaults:
        """Add psi."""
        return zeros.with_psi(super().defaults(response))

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return GammaLikelihood(
            y,
            3,
            log_y=np.log(np.where(y == 0.0, 1.0, y)),
            log_density=_log_density,
            log_normaliser=_log_normaliser,
            score=_score,
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return zeros.WithZeros(super().law(eta, known), special.expit(eta[2]))

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood."""
        mu, alpha, psi = values
        pm.HurdleGamma(name, psi=psi, alpha=alpha, beta=alpha / mu, observed=y)

    def arguments(self, rv: Tensor) -> list[Tensor] | None:
        """Take PyMC's mixture apart."""
        return zeros.two_part_arguments(rv, gamma.FAMILY)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the gamma law, and then psi."""
        return Sums(
            [*super().read(split, link, *arguments[:2]).parameters, split.logit(arguments[2])]
        )


FAMILY = HurdleGamma()
