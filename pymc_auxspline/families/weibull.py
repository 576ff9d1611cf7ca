"""y ~ Weibull(alpha, beta): log y is log beta, plus a Gumbel minimum of scale 1 / alpha."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import Defaults, Known, Law, Linked, Parameter, Remedies, Sums
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.families.times import Times
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, inlined
from pymc_auxspline.numerics.links import LOG
from pymc_auxspline.numerics.tails import tail_of_hazard

# At one the hazard is constant. This prior holds the shapes from a tenth to thirty, and more if the
# data insist.
SHAPE = Scalar.named("alpha", "LogNormal", np.log(1.5), 1.5, start=1.0)


@inlined
def _log_cumulative(row: Row) -> float:
    return row.exp[1] * (row.given[0] - row.eta[0])


@inlined
def _log_density(row: Row) -> float:
    return row.eta[1] + _log_cumulative(row) - math.exp(_log_cumulative(row))


@inlined
def _score(row: Row, p: int) -> float:
    excess = math.exp(_log_cumulative(row)) - 1.0
    return 1.0 - _log_cumulative(row) * excess if p else row.exp[1] * excess


@inlined
def _log_tail(row: Row, side: float) -> float:
    return tail_of_hazard(math.exp(_log_cumulative(row)), side)


class Weibull(Times):
    """Times whose hazard is a power of the time."""

    parameters = (Parameter("beta", "log"), Parameter("alpha", "log"))
    distribution = pm.Weibull
    functions = RowFunctions(_log_density, _score, _log_tail)
    remedies: ClassVar[Remedies] = {"shape": 'pass family="lognormal" or "hazard"'}

    def defaults(self, response: Response) -> Defaults:
        """Give the terms 1 / alpha as their unit."""
        return Defaults([Predictor(), Predictor(log(SHAPE.value))], (SHAPE,), (SHAPE.value**-1.0,))

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.weibull_min(np.exp(eta[1]), scale=np.exp(eta[0]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return beta Gamma(1 + 1 / alpha)."""
        return LOG.invert(eta[0] + special.gammaln(1.0 + np.exp(-eta[1])))

    def log_tensor(self, y: Tensor, values: Sequence[Tensor], known: Known, side: float) -> Tensor:
        """Write out the upper tail, which PyMC rounds to zero far too soon."""
        if side > 0.0:
            return -((y / values[0]) ** values[1])
        return super().log_tensor(y, values, known, side)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read alpha and beta."""
        return super().read(split, link, *arguments[::-1])


FAMILY = Weibull()
