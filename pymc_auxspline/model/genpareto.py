"""The generalised Pareto distribution of the paper's equation 11, as a PyMC distribution."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph import Op
from pytensor.tensor import TensorLike

from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.tails import TailRV, end_of_support, reduce, restore


def _hazard(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> tuple[Tensor, Tensor]:
    """Return -log P(X > value) where the value is inside the support, and where that is."""
    hazard, inside = reduce(value, mu, sigma, xi)
    return hazard, inside & (value >= mu)


class GenParetoRV(TailRV):
    """Draws from the exponential law, and bends it."""

    name = "genpareto"
    _print_name = ("GenPareto", "\\operatorname{GenPareto}")


class GenPareto(Continuous):
    """The generalised Pareto distribution, P(X > x) = (1 + xi (x - mu) / sigma)**(-1 / xi).

    Parameters
    ----------
    mu : tensor_like
        The threshold, which is the lower end of the support.
    sigma : tensor_like
        The scale, above zero.
    xi : tensor_like
        The shape. Zero gives the exponential; below zero the support ends at mu - sigma / xi.

    Examples
    --------
    >>> rain = pm.draw(pas.GenPareto.dist(mu=10, sigma=8, xi=0.2), draws=100)
    """

    rv_type = GenParetoRV
    rv_op = GenParetoRV.rv_op

    @classmethod
    def dist(
        cls, mu: TensorLike = 0.0, sigma: TensorLike = 1.0, xi: TensorLike = 0.0, **kwargs: object
    ) -> Tensor:
        """Make an unnamed variable."""
        return super().dist(
            [pt.as_tensor(value).astype("float64") for value in (mu, sigma, xi)], **kwargs
        )

    def support_point(rv: Tensor, size: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        """Return the median."""
        median = restore(np.log(2.0), mu, sigma, xi)
        return median if rv_size_is_none(size) else pt.full(size, median)

    def logp(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        """Return the log density."""
        hazard, inside = _hazard(value, mu, sigma, xi)
        out = pt.switch(inside, -pt.log(sigma) - (1.0 + xi) * hazard, -np.inf)
        return check_parameters(out, sigma > 0, msg="sigma > 0")

    def logccdf(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        """Return the log of the survival function."""
        hazard, inside = _hazard(value, mu, sigma, xi)
        out = pt.switch(inside, -hazard, pt.switch(value < mu, 0.0, -np.inf))
        return check_parameters(out, sigma > 0, msg="sigma > 0")

    def logcdf(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        """Return the log of the distribution function."""
        hazard, inside = _hazard(value, mu, sigma, xi)
        inside &= hazard > 0.0
        within = pt.log1mexp(-pt.switch(inside, hazard, 1.0))
        out = pt.switch(inside, within, pt.switch(value <= mu, -np.inf, 0.0))
        return check_parameters(out, sigma > 0, msg="sigma > 0")

    def icdf(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        """Return the quantile."""
        top = end_of_support(1.0, mu, sigma, xi)
        hazard = -pt.log1p(-pt.switch(value < 1.0, value, 0.0))
        out = pt.switch(value < 1.0, restore(hazard, mu, sigma, xi), top)
        return check_icdf_parameters(check_icdf_value(out, value), sigma > 0, msg="sigma > 0")


class _HazardTransform(transforms.Transform):
    """The log of the cumulative hazard, which maps the support onto the line for every xi."""

    name = "hazard"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(_hazard(value, *inputs[2:])[0])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return restore(pt.exp(value), *inputs[2:])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, sigma, xi = inputs[2:]
        return pt.log(sigma) + xi * pt.exp(value) + value


@transforms._default_transform.register(GenParetoRV)
def _default_transform(op: Op, rv: Tensor) -> _HazardTransform:
    return _HazardTransform()
