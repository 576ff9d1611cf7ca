"""What the two laws of extremes share. Each is mu + sigma (exp(xi r) - 1) / xi.

The reduced variable r is exponential for `GenPareto`, and Gumbel for `GenExtreme`. The functions
and their gradients are smooth through xi = 0.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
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


def restore(reduced: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
    """Return the value that has some reduced variable."""
    return mu + sigma * reduced * _expm1_ratio(xi * reduced)


def reduce(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> tuple[Tensor, Tensor]:
    """Return the reduced variable where that exists, and where that is."""
    scaled = (value - mu) / sigma
    inside = (pt.abs(scaled) < np.inf) & (xi * scaled > -1.0)
    scaled = pt.switch(inside, value - mu, 0.0) / sigma
    return scaled * _log1p_ratio(xi * scaled), inside


def end_of_support(side: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
    """Return the value at which the reduced variable is infinite, with the sign of `side`."""
    bounded = side * xi < 0.0
    return pt.switch(bounded, mu - sigma / pt.switch(bounded, xi, 1.0), side * np.inf)


class TailRV(SymbolicRandomVariable):
    """Draws by inverting the distribution function."""

    extended_signature = "[rng],[size],(),(),()->[rng],()"

    @staticmethod
    def from_exponential(draw: Tensor) -> Tensor:
        """Return the reduced variable."""
        return draw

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
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        inner, shape = [value.type() for value in parameters], size
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*inner, ndims_params=cls.ndims_params)
        next_rng, draw = compat.draw(pt.random.exponential, rng, 1.0, size=shape)
        value = restore(cls.from_exponential(draw), *inner)
        op = cls(inputs=[rng, size, *inner], outputs=[next_rng, value])
        return op(rng, size, *parameters)
