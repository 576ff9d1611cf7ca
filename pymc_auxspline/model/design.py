"""The design matrix as a tensor, in the bases of the paper's equations 3 and 10 or in B-splines."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_auxspline.data import inputs
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.ops import DesignOp
from pymc_auxspline.numerics import products
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.jit import MAX_DEGREE


def _vector(values: ArrayLike | Tensor, name: str) -> Tensor:
    if not isinstance(values, pt.TensorVariable):
        values = inputs.read(values, name)[0]
        inputs.refuse_rows(~np.isfinite(values), f"{name} is not finite", "Give finite numbers.")
    if values.ndim != 1:
        raise ValueError(f"{name} has {values.ndim} dimensions. Give a vector.")
    return values


def design_matrix(
    x: ArrayLike | Tensor,
    gamma: ArrayLike | Tensor,
    z: ArrayLike | Tensor | None = None,
    degree: int = 3,
    basis: str = "truncated",
    *,
    domain: tuple[float, float] | None = None,
) -> Tensor:
    """Return the design matrix of a spline with free ends, shape (n, degree + 1 + K).

    Parameters
    ----------
    x : vector
        Where to evaluate the basis. This, `gamma` and `z` may be tensors.
    gamma : vector
        The K knot locations, in any order.
    z : vector, optional
        1 for the knots that are on (by default, all). Each knot that is off leaves a column of
        zeros: its own in the first two bases, and one at the end among B-splines.
    degree : int
        The degree P. For degree 0, a step holds its new level at x >= gamma.
    basis : {"truncated", "relative", "bspline"}
        The powers 1, ..., x**P and then (x - gamma)+**P; the same with (x / gamma - 1)+**P; or
        clamped B-splines.
    domain : pair, optional
        The boundary knots of the B-splines. By default, the range of x and the knots.

    Examples
    --------
    >>> x = np.linspace(0, 1, 5)
    >>> columns = pas.design_matrix(x, gamma=[0.3, 0.6], z=[1, 0], degree=1).eval()
    """
    degree = inputs.whole_number(degree, "degree", 0, MAX_DEGREE)
    inputs.one_of(basis, "basis", products.BASES)
    x, gamma = _vector(x, "x"), _vector(gamma, "gamma")
    if isinstance(x, np.ndarray):
        inputs.column(x, "x")
    if z is None:
        z = np.ones(len(gamma)) if isinstance(gamma, np.ndarray) else pt.ones_like(gamma)
    z = _vector(z, "z")
    ends = np.full(2, np.nan)
    if isinstance(z, np.ndarray):
        inputs.refuse_rows((z != 0) & (z != 1), "z is neither 0 nor 1", "Give indicators.")
    if domain is not None:
        ends = _vector(domain, "domain")
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(f"domain={domain!r} is not a rising pair. Give (lower, upper).")
    op = DesignOp(Space(degree, False, False, False, 0.0, 1.0), "matrix", basis)
    if isinstance(gamma, np.ndarray) and isinstance(
        z, np.ndarray
    ):  # Raise now what would raise later.
        op.perform(None, [np.zeros(1), gamma, z.astype(np.int64), ends], [[None]])
    return op(x, gamma, z, ends)
