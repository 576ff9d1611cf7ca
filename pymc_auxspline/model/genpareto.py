"""The generalised Pareto distribution."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Op
from pytensor.tensor import TensorLike
from pytensor.tensor.random.utils import normalize_size_param

from pymc_auxspline import compat
from pymc_auxspline.model.graphs import Tensor

# Below this the ratios use a series, whose first term left out is then below 1e-16.
_SERIES_BELOW = 1e-3


def _log1p_ratio(t: Tensor) -> Tensor:
    """Return log(1 + t) / t. Neither branch sees a value that would give it a NaN gradient."""
    small = pt.abs(t) < _SERIES_BELOW
    near, far = pt.switch(small, t, 0.0), pt.switch(small, 1.0, t)
    series = 1.0 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5)))
    return pt.switch(small, series, pt.log1p(far) / far)


def _expm1_ratio(t: Tensor) -> Tensor:
    """Return (exp(t) - 1) / t."""
    small = pt.abs(t) < _SERIES_BELOW
    near, far = pt.switch(small, t, 0.0), pt.switch(small, 1.0, t)
    series = 1.0 + near * (1 / 2 + near * (1 / 6 + near * (1 / 24 + near / 120)))
    return pt.switch(small, series, pt.expm1(far) / far)


def _quantile(hazard: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
    return mu + sigma * hazard * _expm1_ratio(xi * hazard)


def _hazard(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> tuple[Tensor, Tensor]:
    """Return -log P(X > value) where the value is inside the support, and where that is."""
    scaled = (value - mu) / sigma
    inside = (scaled >= 0.0) & (scaled < np.inf) & (xi * scaled > -1.0)
    scaled = pt.switch(inside, value - mu, 0.0) / sigma
    return scaled * _log1p_ratio(xi * scaled), inside


class GenParetoRV(SymbolicRandomVariable):
    """Draws by inverting the distribution function."""

    name = "genpareto"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GenPareto", "\\operatorname{GenPareto}")

    @classmethod
    def rv_op(
        cls,
        mu: Tensor,
        sigma: Tensor,
        xi: Tensor,
        *,
        size: Tensor | None = None,
        rng: Tensor | None = None,
    ) -> Tensor:
        """Make the variable."""
        parameters = [pt.as_tensor(value) for value in (mu, sigma, xi)]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inner, shape = [value.type() for value in parameters], size
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*inner, ndims_params=cls.ndims_params)
        next_rng, hazard = compat.draw(pt.random.exponential, rng, 1.0, size=shape)
        op = cls(inputs=[rng, size, *inner], outputs=[next_rng, _quantile(hazard, *inner)])
        return op(rng, size, *parameters)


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
        median = _quantile(np.log(2.0), mu, sigma, xi)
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
        top = pt.switch(xi < 0.0, mu - sigma / pt.switch(xi < 0.0, xi, -1.0), np.inf)
        hazard = -pt.log1p(-pt.switch(value < 1.0, value, 0.0))
        out = pt.switch(value < 1.0, _quantile(hazard, mu, sigma, xi), top)
        return check_icdf_parameters(check_icdf_value(out, value), sigma > 0, msg="sigma > 0")


class _HazardTransform(transforms.Transform):
    """The log of the cumulative hazard, which maps the support onto the line for every xi."""

    name = "hazard"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(_hazard(value, *inputs[2:])[0])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _quantile(pt.exp(value), *inputs[2:])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, sigma, xi = inputs[2:]
        return pt.log(sigma) + xi * pt.exp(value) + value


@transforms._default_transform.register(GenParetoRV)
def _default_transform(op: Op, rv: Tensor) -> _HazardTransform:
    return _HazardTransform()
