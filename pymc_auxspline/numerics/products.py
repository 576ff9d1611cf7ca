"""The design matrix X of the paper's equation 3, and its products with vectors.

The functions take z and gamma as a trace holds them, unsorted and with the knots that are off.
"""

import numpy as np
from scipy import sparse

from pymc_auxspline.numerics.basis import Space, n_columns
from pymc_auxspline.numerics.curve import (
    design_rows,
    evaluate_draws,
)
from pymc_auxspline.numerics.gram import roughness_product
from pymc_auxspline.numerics.jit import Array, Floats, Ints
from pymc_auxspline.numerics.moments import rank_weight

BASES = ("truncated", "relative", "bspline")


def apply(space: Space, x: Floats, gamma: Floats, z: Ints, beta: Floats) -> Floats:
    """Return X b. Shapes: (curves, columns) to (curves, n)."""
    return evaluate_draws(space, z[None], gamma[None], beta[None], x, 0)[0]


def roughness(space: Space, x: Floats, gamma: Floats, z: Array, beta: Floats) -> Floats:
    """Return R b, in the shape of b. The slope is against the ranks of x, unless x is empty."""
    knots = np.sort(gamma[z != 0])
    weights = np.ones(len(knots) + 1)
    if len(x):
        widths = np.diff([space.lower, *knots, space.upper]) / (space.upper - space.lower)
        inside = np.bincount(np.searchsorted(knots, x, "right"), minlength=len(widths))
        weights = rank_weight(widths, inside.astype(float), len(x))
    return roughness_product(space, knots, weights, beta)


def _padded(matrix: Floats, columns: int) -> Floats:
    return np.pad(matrix[:, :columns], ((0, 0), (0, max(columns - matrix.shape[1], 0))))


def transpose(
    space: Space, x: Floats, gamma: Floats, z: Ints, vectors: Floats, size: int
) -> Floats:
    """Return X'u. Shapes: (curves, n) to (curves, size)."""
    return _padded(vectors @ sparse_design(space, np.sort(gamma[z != 0]), x), size)


def sparse_design(space: Space, knots: Floats, x: Floats) -> sparse.csr_array:
    """Return X in B-splines, for sorted knots."""
    values, columns = design_rows(space, knots, x)
    rows = np.repeat(np.arange(len(x)), space.degree + 1)
    shape = (len(x), n_columns(space, len(knots)))
    return sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape)


def matrix(space: Space, basis: str, x: Floats, gamma: Floats, z: Ints) -> Floats:
    """Return X, shape (n, degree + 1 + K). A domain of NaN means the range of x and the knots."""
    degree = space.degree
    if len(z) != len(gamma):
        raise ValueError(
            f"z has {len(z)} entries and gamma has {len(gamma)}. Give one z for each gamma."
        )
    if basis == "bspline":
        knots = np.sort(gamma[z != 0])
        if np.isnan(space.lower):
            both = np.concatenate([x, knots])
            lower, upper = float(both.min()), float(both.max())
            space = space._replace(lower=lower, upper=upper if upper > lower else lower + 1.0)
        elif len(knots) and (knots[0] < space.lower or knots[-1] > space.upper):
            raise ValueError(
                f"gamma has a knot outside domain=({space.lower}, {space.upper}). Widen the domain."
            )
        return _padded(sparse_design(space, knots, x).toarray(), degree + 1 + len(gamma))
    on = z != 0
    beyond = x[:, None] - gamma[on]
    if basis == "relative" and degree > 0:
        if (gamma[on] == 0.0).any():
            raise ValueError(
                "gamma has a knot at 0, and basis='relative' divides by it. Shift x, or use "
                "basis='truncated'."
            )
        beyond /= gamma[on]
    hinges = np.zeros((len(x), len(gamma)))
    hinges[:, on] = np.where(beyond >= 0.0, beyond**degree, 0.0)
    return np.hstack([np.vander(x, degree + 1, increasing=True), hinges])
