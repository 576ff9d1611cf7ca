"""A spline term as plain arrays: what the model, the sampler and the results share."""

from dataclasses import dataclass

import numpy as np

from pymc_auxspline.numerics.basis import Space, n_columns
from pymc_auxspline.numerics.gram import DesignLimits
from pymc_auxspline.numerics.jit import Floats, Ints


@dataclass(frozen=True)
class Term:
    """The training data and the prior of one term."""

    space: Space
    x: Floats  # (n,) in the caller's order
    sites: Floats  # the distinct values of x, sorted, modulo the period if there is one
    counts: Floats  # rows at each site
    intervals: Floats  # (K, 2)
    log_prior: Floats  # (L + 1,) log probability of one configuration z, by its count
    limits: DesignLimits
    curves: int
    intercept: bool
    learn_c: bool
    start_z: Ints  # an allowed configuration to start from
    start_gamma: Floats

    @property
    def max_knots(self) -> int:
        """The largest count, L."""
        return len(self.log_prior) - 1

    @property
    def size(self) -> int:
        """The number of coefficients that a curve with the most knots has."""
        return n_columns(self.space, self.max_knots)


def wrap(space: Space, x: Floats) -> Floats:
    """Take x modulo the period, if there is one."""
    if not space.periodic:
        return x
    wrapped = np.mod(x, space.upper)
    return np.where(wrapped < space.upper, wrapped, 0.0)  # Rounding can give the period itself.
