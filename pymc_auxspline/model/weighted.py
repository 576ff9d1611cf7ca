"""A likelihood whose rows have weights, or are censored, as an observed variable of PyMC's."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.jit import Array, Floats


def observe_rows(
    name: str,
    values: Sequence[Tensor],
    y: Array,
    sides: Floats,
    repeats: Floats,
    log_likelihood: Callable[[Tensor, Sequence[Tensor], float], Tensor],
    draw: Callable[..., Tensor] | None,
) -> None:
    """Add a variable whose log-likelihood in each row is a multiple of a density or of a tail.

    `log_likelihood` takes y, the parameters and a side, which is zero for the density. `draw` takes
    the parameters and a size, and gives y as they would be if none were censored.
    """

    def logp(value: Tensor, *parameters: Tensor) -> Tensor:
        total = log_likelihood(value, parameters, 0.0)
        for side in np.unique(sides[sides != 0.0]):
            total = pt.switch(sides == side, log_likelihood(value, parameters, side), total)
        return repeats * total

    each = [pt.broadcast_to(one, y.shape) for one in values]
    pm.CustomDist(name, *each, logp=logp, dist=draw, dtype=y.dtype.name, observed=y)
