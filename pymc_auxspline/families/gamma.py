"""y ~ Gamma(alpha, alpha / mu): positive values with variance mu**2 / alpha."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data import inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    ALPHA,
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    Remedies,
    Sums,
    log_column,
)
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.model.algebra import Splitter, combine
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.densities import digamma
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, Numbers, inlined
from pymc_auxspline.numerics.links import LOG
from pymc_auxspline.numerics.tails import gamma_tail


@inlined
def log_density(row: Row) -> float:
    """Return the terms of one row that hold mu. It is given the log of y."""
    log_ratio = row.given[0] - row.eta[0]
    return row.exp[1] * (log_ratio - math.exp(log_ratio))


@inlined
def log_constant(row: Row, p: int) -> float:
    """Return the terms that hold alpha alone."""
    return row.exp[1] * row.eta[1] - math.lgamma(row.exp[1])


@inlined
def score(row: Row, p: int) -> float:
    """Return the derivative in log mu, or in log alpha."""
    alpha, log_ratio = row.exp[1], row.given[0] - row.eta[0]
    excess = math.exp(log_ratio) - 1.0
    return alpha * (row.eta[1] - digamma(alpha) + log_ratio - excess if p else excess)


@inlined
def log_tail(row: Row, side: float) -> float:
    """Return the log of a tail."""
    return gamma_tail(row.exp[1], row.exp[1] * row.y / row.exp[0], side)


class Gamma(Family):
    """Positive values."""

    parameters: tuple[Parameter, ...] = (Parameter("mu", "log"), Parameter("alpha", "log"))
    distribution = pm.Gamma
    functions = RowFunctions(log_density, score, log_tail, log_constant)
    extras = ("weights",)
    remedies: ClassVar[Remedies] = {"shape": 'fit log(y) with family="student"'}

    def check(self, response: Response) -> None:
        """Refuse a y that is not positive."""
        remedy = "Give values above zero, or family='hurdle_gamma' if some are zero."
        inputs.refuse_rows(response.y <= 0, "y is not positive", remedy)

    def level(self, response: Response) -> Numbers:
        """Return the log of the mean of the amounts above zero."""
        return float(np.log(response.y[response.y > 0].mean()))

    def defaults(self, response: Response) -> Defaults:
        """Multiply alpha by any weights, and give the terms the sd of log y as their unit."""
        shape = Predictor(log(ALPHA.value), log_column(response, "weights"))
        return Defaults([Predictor(), shape], (ALPHA,), (ALPHA.value**-0.5,))

    def given(self, y: Floats, known: Known) -> Sequence[Numbers]:
        """Return the log of each y that is not zero."""
        return [np.log(np.where(y == 0.0, 1.0, y))]

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.gamma(np.exp(eta[1]), scale=np.exp(eta[0] - eta[1]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return mu."""
        return LOG.invert(np.asarray(eta[0]))

    def keywords(self, values: Sequence[Tensor], known: Known) -> dict[str, Tensor]:
        """Return the shape and the rate."""
        return {"alpha": values[1], "beta": values[1] / values[0]}

    def log_tensor(self, y: Tensor, values: Sequence[Tensor], known: Known, side: float) -> Tensor:
        """Write out the upper tail, which PyMC rounds to zero far too soon."""
        if side > 0.0:
            own = self.keywords(values, known)
            return pt.log(pt.gammaincc(own["alpha"], own["beta"] * y))
        return super().log_tensor(y, values, known, side)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read alpha and the scale, whose product is mu."""
        alpha, scale = map(split.log, arguments)
        return Sums([combine((1.0, alpha), (1.0, scale)), alpha])


FAMILY = Gamma()
