"""What the two-part families share: y is zero with probability 1 - psi, or else has another law."""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.families.base import Defaults, Family, Law, Parameter
from pymc_auxspline.model.algebra import Splitter, is_fixed
from pymc_auxspline.model.graphs import Tensor, evaluate
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.densities import softplus
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, Numbers, inlined

# As in PyMC, psi is the probability of the part that is not a certain zero.
PSI = Parameter("psi", "logit")
# PyMC has one op for mixtures of counts, and another for hurdles. This is the parent of both.
_MIXTURE = pm.Mixture.rv_type.__base__


def with_psi(defaults: Defaults) -> Defaults:
    """Add psi as the last parameter, with a uniform prior."""
    psi = Scalar.named("psi", "Beta", 1.0, 1.0)
    log_odds = Predictor(log(psi.value) - log(1.0 - psi.value))
    return defaults._replace(
        predictors=[*defaults.predictors, log_odds], scalars=(*defaults.scalars, psi)
    )


@inlined
def inflate(y: float, log_density: float, log_odds: float) -> float:
    """Return a count's log density with extra zeros, less log(1 - psi)."""
    return log_density + log_odds if y > 0.0 else softplus(log_density + log_odds)


@inlined
def chance_of_count(y: float, log_density: float, log_odds: float) -> float:
    """Return the probability that a count is no extra zero."""
    return 1.0 if y > 0.0 else chance(log_density + log_odds)


@inlined
def chance(log_odds: float) -> float:
    """Return psi."""
    return 1.0 / (1.0 + math.exp(-log_odds))


def two_part_arguments(rv: Tensor, other: Family) -> list[Tensor] | None:
    """Return the arguments of the other law and then psi, if PyMC's variable mixes zero with it."""
    if not isinstance(rv.owner.op, _MIXTURE):
        return None
    weights, *parts = rv.owner.op.dist_params(rv.owner)
    if len(parts) != 2 or type(parts[0].owner.op) is not pm.DiracDelta.rv_type:
        return None
    zero, arguments = parts[0].owner.inputs[-1], other.arguments(parts[1])
    stacked = weights.owner and isinstance(weights.owner.op, Join | MakeVector)
    if arguments is None or not is_fixed(zero) or evaluate(zero).any():
        return None
    if not stacked:
        sum_to_one = is_fixed(weights) or type(weights.owner.op) is pm.Dirichlet.rv_type
        return [*arguments, pt.as_tensor(weights[..., 1])] if sum_to_one else None
    rest, psi = map(_unstacked, weights.owner.inputs[-2:])
    return [*arguments, psi] if Splitter({}).are_complements(rest, psi) else None


def _unstacked(weight: Tensor) -> Tensor:
    """Take off the last axis, along which a weight was stacked."""
    op = weight.owner and weight.owner.op
    is_padded = isinstance(op, DimShuffle) and op.new_order == (*range(weight.ndim - 1), "x")
    return weight.owner.inputs[0] if is_padded else weight[..., 0] if weight.ndim else weight


@dataclass(frozen=True)
class WithZeros:
    """The mixture, with those methods of SciPy's distributions that the results use."""

    other: Law
    psi: Numbers

    def mean(self) -> Floats:
        """Return the mean."""
        return self.psi * self.other.mean()

    def var(self) -> Floats:
        """Return the variance."""
        return self.psi * (self.other.var() + (1.0 - self.psi) * self.other.mean() ** 2)

    def sf(self, y: Numbers) -> Floats:
        """Return P(Y > y)."""
        return (1.0 - self.psi) * np.less(y, 0.0) + self.psi * self.other.sf(y)

    def logsf(self, y: Numbers) -> Floats:
        """Return the log chance of an amount that is at least y, which a zero is."""
        return np.where(y == 0, 0.0, np.log(self.psi) + self.other.logsf(y))

    def logcdf(self, y: Numbers) -> Floats:
        """Return the log of P(Y <= y)."""
        return np.log(self.cdf(y))

    def cdf(self, y: Numbers) -> Floats:
        """Return P(Y <= y)."""
        return (1.0 - self.psi) * np.greater_equal(y, 0.0) + self.psi * self.other.cdf(y)

    def ppf(self, q: Numbers) -> Floats:
        """Return the least y at which that is q or more."""
        beyond_zero = np.maximum(1.0 - (1.0 - q) / self.psi, 0.0)
        return np.maximum(self.other.ppf(beyond_zero), 0.0)

    def logpmf(self, y: Numbers) -> Floats:
        """Return the log probability of a count."""
        extra = np.where(y == 0, np.log1p(-self.psi), -np.inf)
        return np.logaddexp(extra, np.log(self.psi) + self.other.logpmf(y))

    def logpdf(self, y: Numbers) -> Floats:
        """Return the log probability of a zero, and the log density of any other y."""
        return np.where(y == 0, np.log1p(-self.psi), np.log(self.psi) + self.other.logpdf(y))

    def rvs(self, random_state: np.random.Generator) -> Floats:
        """Draw a y for each entry of the parameters."""
        values = self.other.rvs(random_state=random_state)
        return values * (random_state.random(values.shape) < self.psi)
