"""y ~ ZeroInflatedNegativeBinomial(psi, mu, alpha): that law with probability psi, or else zero."""

from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special

from pymc_auxspline.data.response import Response
from pymc_auxspline.families import negative_binomial, zeros
from pymc_auxspline.families.base import Defaults, Known, Law, Linked, Remedies, Sums
from pymc_auxspline.families.negative_binomial import NegativeBinomial
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.densities import softplus
from pymc_auxspline.numerics.jit import Floats, inlined


@inlined
def _log_density(row: Row) -> float:
    return zeros.inflate(row.y, negative_binomial.log_density(row), row.eta[2])


@inlined
def _log_constant(row: Row, p: int) -> float:
    return negative_binomial.log_constant(row, p) if p == 1 else -softplus(row.eta[2])


@inlined
def _score(row: Row, p: int) -> float:
    is_a_count = 1.0
    if row.y == 0.0:
        is_a_count = zeros.chance_of_count(0.0, negative_binomial.log_density(row), row.eta[2])
    if p == 2:
        return is_a_count - zeros.chance(row.eta[2])
    return is_a_count * negative_binomial.score(row, p)


class ZeroInflatedNegativeBinomial(NegativeBinomial):
    """Overdispersed counts with extra zeros."""

    parameters = (*NegativeBinomial.parameters, zeros.PSI)
    distribution = pm.ZeroInflatedNegativeBinomial
    functions = RowFunctions(_log_density, _score, log_constant=_log_constant)
    noises = ("ar",)
    remedies: ClassVar[Remedies] = {
        "zeros": "",
        "shape": NegativeBinomial.remedies["shape"],
    }

    def defaults(self, response: Response) -> Defaults:
        """Add psi."""
        return zeros.with_psi(super().defaults(response))

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return zeros.WithZeros(super().law(eta, known), special.expit(eta[2]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return psi mu."""
        return np.asarray(special.expit(eta[-1]) * super().mean(eta, known))

    def arguments(self, rv: Tensor) -> list[Tensor] | None:
        """Take PyMC's mixture apart."""
        return zeros.two_part_arguments(rv, negative_binomial.FAMILY)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the negative binomial, and then psi."""
        return Sums(
            [*super().read(split, link, *arguments[:2]).parameters, split.logit(arguments[2])]
        )


FAMILY = ZeroInflatedNegativeBinomial()
