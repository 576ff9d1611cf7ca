"""y ~ Beta(mu nu, (1 - mu) nu): shares with mean mu, and variance mu (1 - mu) / (1 + nu)."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data import inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    Remedies,
    Sums,
    refuse_constant,
)
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.densities import digamma
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, Numbers, inlined
from pymc_auxspline.numerics.links import LOGIT
from pymc_auxspline.numerics.tails import beta_tail

# The precision: from shares that pile up at both ends, to an sd of under 0.01.
NU = Scalar.named("nu", "LogNormal", np.log(20.0), 2.5, start=10.0)


@inlined
def shapes(row: Row) -> tuple[float, float]:
    """Return mu nu and (1 - mu) nu."""
    odds, nu = row.exp[0], row.exp[1]
    return nu * odds / (1.0 + odds), nu / (1.0 + odds)


@inlined
def chain_rule(p: int, a: float, b: float, in_a: float, in_b: float) -> float:
    """Turn the derivatives in the two shapes into that in logit mu, or in log nu."""
    return a * in_a + b * in_b if p else (in_a - in_b) * a * b / (a + b)


@inlined
def _log_density(row: Row) -> float:
    a, b = shapes(row)
    return a * row.given[0] + b * row.given[1] - math.lgamma(a) - math.lgamma(b)


@inlined
def _log_constant(row: Row, p: int) -> float:
    return math.lgamma(row.exp[1])


@inlined
def _score(row: Row, p: int) -> float:
    a, b = shapes(row)
    both = digamma(a + b) if p else 0.0
    return chain_rule(p, a, b, row.given[0] - digamma(a) + both, row.given[1] - digamma(b) + both)


@inlined
def _log_tail(row: Row, side: float) -> float:
    a, b = shapes(row)
    return beta_tail(a, b, row.y, 1.0 - row.y, side)


def scipy_shapes(eta: Linked) -> tuple[Floats, Floats]:
    """Return the two shapes, as SciPy takes them."""
    return np.exp(eta[1]) * special.expit(eta[0]), np.exp(eta[1]) * special.expit(-eta[0])


class Beta(Family):
    """Shares, strictly between zero and one."""

    parameters = (Parameter("mu", "logit"), Parameter("nu", "log"))
    distribution = pm.Beta
    functions = RowFunctions(_log_density, _score, _log_tail, _log_constant)
    remedies: ClassVar[Remedies] = {"shape": 'fit the logit of y with family="student"'}

    def check(self, response: Response) -> None:
        """Refuse a y that is not strictly between zero and one."""
        y = response.y
        remedy = "Give shares, and divide any percentages by 100."
        inputs.refuse_rows((y < 0) | (y > 1), "y is outside 0 to 1", remedy)
        inputs.refuse_rows(
            (y == 0) | (y == 1),
            "y is exactly 0 or 1, which family='beta' cannot give,",
            "For a share of a count, give the successes with trials= and family='beta_binomial'. "
            "Otherwise move y in from the ends, as in (y * (n - 1) + 0.5) / n for n rows.",
        )
        refuse_constant(y)

    def level(self, response: Response) -> Numbers:
        """Return the log odds of the mean."""
        return float(special.logit(response.y.mean()))

    def defaults(self, response: Response) -> Defaults:
        """Give the terms as their unit the sd of y about a half, on the scale of the link."""
        scale = 2.0 * (1.0 + NU.value) ** -0.5
        return Defaults([Predictor(), Predictor(log(NU.value))], (NU,), (scale,))

    def given(self, y: Floats, known: Known) -> Sequence[Numbers]:
        """Return the logs of y and of 1 - y."""
        return np.log(y), np.log1p(-y)

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.beta(*scipy_shapes(eta))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return mu."""
        return LOGIT.invert(np.asarray(eta[0]))

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read the two shapes."""
        return Sums(list(split.share_and_total(*arguments)))


FAMILY = Beta()
