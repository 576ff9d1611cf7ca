"""The generalised extreme value distribution, as a monotone function of a Gumbel variable."""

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

# Beyond this Gumbel variable, the log of the survival function is minus that variable.
FAR_TAIL = 40.0


class GenExtremeRV(TailRV):
    """Draws from Gumbel's law, and bends it."""

    name = "genextreme"
    _print_name = ("GenExtreme", "\\operatorname{GenExtreme}")

    @staticmethod
    def from_exponential(draw: Tensor) -> Tensor:
        """Return a Gumbel variable."""
        return -pt.log(draw)


class GenExtreme(Continuous):
    """The generalised extreme value law, P(X <= x) = exp(-(1 + xi (x - mu) / sigma)**(-1 / xi)).

    Parameters
    ----------
    mu : tensor_like
        The location.
    sigma : tensor_like
        The scale, above zero.
    xi : tensor_like
        The shape, with the sign that Coles (2001) gives it, which is the opposite of SciPy's. Zero
        gives Gumbel's law. The support starts at mu - sigma / xi if xi > 0,
        and ends there if xi < 0.

    Examples
    --------
    >>> hottest = pm.draw(pas.GenExtreme.dist(mu=40, sigma=2, xi=-0.2), draws=100)
    """

    rv_type = GenExtremeRV
    rv_op = GenExtremeRV.rv_op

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
        median = restore(-np.log(np.log(2.0)), mu, sigma, xi)
        return median if rv_size_is_none(size) else pt.full(size, median)

    def logp(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        """Return the log density."""
        gumbel, inside = reduce(value, mu, sigma, xi)
        out = pt.switch(inside, -pt.log(sigma) - (1.0 + xi) * gumbel - pt.exp(-gumbel), -np.inf)
        return check_parameters(out, sigma > 0, msg="sigma > 0")

    def logcdf(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        """Return the log of the distribution function."""
        gumbel, inside = reduce(value, mu, sigma, xi)
        out = pt.switch(inside, -pt.exp(-gumbel), pt.switch(value < mu, -np.inf, 0.0))
        return check_parameters(out, sigma > 0, msg="sigma > 0")

    def logccdf(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        """Return the log of the survival function. Far out, that is minus the Gumbel variable."""
        gumbel, inside = reduce(value, mu, sigma, xi)
        within = pt.log1mexp(-pt.exp(-pt.minimum(gumbel, FAR_TAIL))) - pt.maximum(
            gumbel - FAR_TAIL, 0.0
        )
        out = pt.switch(inside, within, pt.switch(value < mu, 0.0, -np.inf))
        return check_parameters(out, sigma > 0, msg="sigma > 0")

    def icdf(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        """Return the quantile."""
        inside = (value > 0.0) & (value < 1.0)
        gumbel = -pt.log(-pt.log(pt.switch(inside, value, 0.5)))
        end = end_of_support(pt.switch(value > 0.5, 1.0, -1.0), mu, sigma, xi)
        out = pt.switch(inside, restore(gumbel, mu, sigma, xi), end)
        return check_icdf_parameters(check_icdf_value(out, value), sigma > 0, msg="sigma > 0")


class _GumbelTransform(transforms.Transform):
    """The Gumbel variable, which maps the support onto the line for every xi."""

    name = "gumbel"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return reduce(value, *inputs[2:])[0]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return restore(value, *inputs[2:])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, sigma, xi = inputs[2:]
        return pt.log(sigma) + xi * value


@transforms._default_transform.register(GenExtremeRV)
def _default_transform(op: Op, rv: Tensor) -> _GumbelTransform:
    return _GumbelTransform()
