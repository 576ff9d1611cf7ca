"""log y ~ Normal(log mu, sigma): times whose median is mu."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import stats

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
from pymc_auxspline.numerics.tails import normal_tail

# The sd of a log has no units. This prior holds those from a hundredth to several.
SIGMA = Scalar.named("sigma", "LogNormal", np.log(0.5), 2.0, start=1.0)


@inlined
def _residual(row: Row) -> float:
    return (row.given[0] - row.eta[0]) / row.exp[1]


@inlined
def _log_density(row: Row) -> float:
    return -row.eta[1] - 0.5 * _residual(row) ** 2


@inlined
def _score(row: Row, p: int) -> float:
    return _residual(row) ** 2 - 1.0 if p else _residual(row) / row.exp[1]


@inlined
def _log_tail(row: Row, side: float) -> float:
    return normal_tail(_residual(row), side)


class LogNormal(Times):
    """Times whose logs are normal."""

    parameters = (Parameter("mu", "log"), Parameter("sigma", "log"))
    distribution = pm.LogNormal
    functions = RowFunctions(_log_density, _score, _log_tail)
    remedies: ClassVar[Remedies] = {"shape": 'pass family="weibull" or "hazard"'}

    def defaults(self, response: Response) -> Defaults:
        """Give the terms sigma as their unit."""
        return Defaults([Predictor(), Predictor(log(SIGMA.value))], (SIGMA,), (SIGMA.value,))

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.lognorm(np.exp(eta[1]), scale=np.exp(eta[0]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return mu exp(sigma**2 / 2)."""
        return LOG.mean_of_inverse(np.asarray(eta[0]), np.exp(2.0 * eta[1]))

    def keywords(self, values: Sequence[Tensor], known: Known) -> dict[str, Tensor]:
        """Give PyMC the log of the median, which is what it calls mu."""
        return {"mu": pm.math.log(values[0]), "sigma": values[1]}

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read that log, and sigma."""
        return Sums([split.identity(arguments[0]), split.log(arguments[1])])


FAMILY = LogNormal()
