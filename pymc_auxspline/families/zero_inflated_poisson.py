"""y ~ ZeroInflatedPoisson(psi, mu): Poisson with probability psi, and otherwise zero."""

from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special

from pymc_auxspline.data.response import Response
from pymc_auxspline.families import poisson, zeros
from pymc_auxspline.families.base import Defaults, Known, Law, Linked, Remedies
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.densities import softplus
from pymc_auxspline.numerics.jit import Floats, inlined


@inlined
def _log_density(row: Row) -> float:
    return zeros.inflate(row.y, poisson.log_density(row), row.eta[1])


@inlined
def _log_constant(row: Row, p: int) -> float:
    return -softplus(row.eta[1])


@inlined
def _score(row: Row, p: int) -> float:
    is_a_count = zeros.chance_of_count(row.y, poisson.log_density(row), row.eta[1])
    return is_a_count - zeros.chance(row.eta[1]) if p else is_a_count * poisson.score(row, p)


class ZeroInflatedPoisson(poisson.Poisson):
    """Counts with extra zeros."""

    parameters = (*poisson.Poisson.parameters, zeros.PSI)
    distribution = pm.ZeroInflatedPoisson
    functions = RowFunctions(_log_density, _score, log_constant=_log_constant)
    noises = ("ar",)
    remedies: ClassVar[Remedies] = {
        "overdispersion": 'pass family="zero_inflated_negative_binomial"',
        "zeros": "",
    }

    def defaults(self, response: Response) -> Defaults:
        """Add psi."""
        return zeros.with_psi(super().defaults(response))

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return zeros.WithZeros(super().law(eta, known), special.expit(eta[1]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return psi mu."""
        return np.asarray(special.expit(eta[-1]) * super().mean(eta, known))

    def arguments(self, rv: Tensor) -> list[Tensor] | None:
        """Take PyMC's mixture apart."""
        return zeros.two_part_arguments(rv, poisson.FAMILY)


FAMILY = ZeroInflatedPoisson()
