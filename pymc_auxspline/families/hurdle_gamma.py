"""y ~ HurdleGamma(psi, alpha, alpha / mu): a gamma amount with probability psi, or else zero."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_auxspline.data import inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families import gamma, zeros
from pymc_auxspline.families.base import Defaults, Known, Law, Linked, Remedies, Sums
from pymc_auxspline.families.gamma import Gamma
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.densities import softplus
from pymc_auxspline.numerics.jit import Floats, inlined


@inlined
def _log_density(row: Row) -> float:
    return gamma.log_density(row) if row.y > 0.0 else 0.0


@inlined
def _log_constant(row: Row, p: int) -> float:
    if p == 2:
        return row.eta[2] * (row.y > 0.0) - softplus(row.eta[2])
    return gamma.log_constant(row, p) if row.y > 0.0 else 0.0


@inlined
def _score(row: Row, p: int) -> float:
    if p == 2:
        return (row.y > 0.0) - zeros.chance(row.eta[2])
    return gamma.score(row, p) if row.y > 0.0 else 0.0


@inlined
def _log_tail(row: Row, side: float) -> float:
    if row.y == 0.0:
        return 0.0 if side > 0.0 else -softplus(row.eta[2])
    of_amount = row.eta[2] + gamma.log_tail(row, side)
    return (of_amount if side > 0.0 else softplus(of_amount)) - softplus(row.eta[2])


class HurdleGamma(Gamma):
    """Amounts, some of which are zero."""

    parameters = (*Gamma.parameters, zeros.PSI)
    distribution = pm.HurdleGamma
    functions = RowFunctions(_log_density, _score, _log_tail, _log_constant)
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

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return zeros.WithZeros(super().law(eta, known), special.expit(eta[2]))

    def keywords(self, values: Sequence[Tensor], known: Known) -> dict[str, Tensor]:
        """Add psi."""
        return super().keywords(values, known) | {"psi": values[2]}

    def log_tensor(self, y: Tensor, values: Sequence[Tensor], known: Known, side: float) -> Tensor:
        """Make the tails from those of the amounts, since PyMC has none for a hurdle."""
        if not side:
            return super().log_tensor(y, values, known, side)
        psi, is_zero = values[2], pt.eq(y, 0.0)
        amounts = pt.switch(is_zero, 1.0, y)
        tail = pt.log(psi) + gamma.FAMILY.log_tensor(amounts, values, known, side)
        if side > 0.0:
            return pt.switch(is_zero, 0.0, tail)
        return pt.switch(is_zero, pt.log1p(-psi), pt.logaddexp(pt.log1p(-psi), tail))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return psi mu."""
        return np.asarray(special.expit(eta[-1]) * super().mean(eta, known))

    def arguments(self, rv: Tensor) -> list[Tensor] | None:
        """Take PyMC's mixture apart."""
        return zeros.two_part_arguments(rv, gamma.FAMILY)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the gamma law, and then psi."""
        return Sums(
            [*super().read(split, link, *arguments[:2]).parameters, split.logit(arguments[2])]
        )


FAMILY = HurdleGamma()
