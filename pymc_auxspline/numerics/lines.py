"""The marginal likelihood's five sums, for straight pieces with jumps under correlated noise.

Each piece has two columns of its own, and one coupling joins it to the next: from its last row,
where its basis is a, to the next one's first row, where that one's is b. So A is block tridiagonal,
with -w a b' beside the diagonal, and the pieces are eliminated in turn. It is the default of
`detect`, whose wait on the well log is otherwise three times as long.
"""

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import Space, edge
from pymc_auxspline.numerics.couplings import Couplings
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, inlined, inner
from pymc_auxspline.numerics.moments import Tree, sites_below
from pymc_auxspline.numerics.narrow import Reduction

TwoFloats = tuple[float, float]
Symmetric = tuple[float, float, float]  # The first row of a 2 by 2 matrix, and its last entry.
# The logarithm of the running ratio of determinants is taken once it leaves this range.
LEAST_RATIO, MOST_RATIO = 1e-200, 1e200


@inlined
def fits(space: Space, couplings: Couplings) -> bool:
    """Tell whether `reduce` may serve."""
    return space.degree == 1 and space.jumps and not space.periodic and couplings.chained


@inlined
def _products(sums: Floats) -> Symmetric:
    return sums[4], sums[5], sums[9]  # Rows are four long, and the products start in the second.


@inlined
def _plus(matrix: Symmetric, weight: float, v: TwoFloats) -> Symmetric:
    """Return matrix + weight v v'."""
    first, second = weight * v[0], weight * v[1]
    return matrix[0] + first * v[0], matrix[1] + first * v[1], matrix[2] + second * v[1]


@inlined
def _form(factors: Symmetric, u: TwoFloats, v: TwoFloats) -> float:
    """Return u' A^-1 v, given the inverse of A's first pivot, its multiplier, and the second's."""
    first, multiplier, second = factors
    return u[0] * v[0] * first + (u[1] - multiplier * u[0]) * (v[1] - multiplier * v[0]) * second


@inner
def reduce(
    space: Space,
    tree: Tree,
    couplings: Couplings,
    knots: Floats,
    pieces: Pieces,
    weights: TwoFloats,
) -> Reduction:
    """Reduce the sums of one curve, given the likelihood's precision and the prior's spread.

    The pivot is negative if a coupling passes over a whole piece, which needs the general form.
    """
    (precision, spread), k = weights, pieces.k
    g = precision * spread  # A is factored as spread * A = g X'WX + P.
    log_det = explained = cross = overlap = 0.0
    ratio, worst, start = 1.0, 1.0, 0
    # What the last piece hands on through its coupling: where that ends, and its shares of A, r and
    # 1.
    entry = of_a = of_response = of_ones = 0.0
    for piece in range(k + 1):
        lower = edge(space, knots, k, piece)
        upper = edge(space, knots, k, piece + 1)
        sums = pieces.sums[index(pieces.rows[index(piece)])]
        unit = 1.0 / (upper - lower)
        stop = couplings.size if piece == k else couplings.before[index(sites_below(tree, upper))]
        leaves = piece < k and stop > 0 and couplings.right[index(stop - 1)] >= upper
        if leaves and stop == start:
            return Reduction(0.0, 0.0, 0.0, 0.0, -1.0)
        weight = g * couplings.weight[index(stop - 1)] if leaves else 0.0
        t = (couplings.left[index(stop - 1)] - lower) * unit if leaves else 0.0
        a = (1.0 - t, t)
        b = ((upper - entry) * unit, (entry - lower) * unit)

        p = _products(sums[len(sums) - 1])
        w = _products(sums[1])
        within = (
            couplings.running[index(stop - leaves)] - couplings.running[index(start)]
        ) * unit**2
        block = p[0] + g * w[0], p[1] + g * w[1], p[2] + g * w[2]
        block = _plus(_plus(_plus(block, g * within, (1.0, -1.0)), weight, a), of_a, b)
        of_p = p[2] - p[1] ** 2 / p[0]
        multiplier = block[1] / block[0]
        pivot = block[2] - multiplier * block[1]
        if not (p[0] > 0.0 and of_p > 0.0 and block[0] > 0.0 and pivot > 0.0):
            return Reduction(0.0, 0.0, 0.0, 0.0, 0.0)
        factors = 1.0 / block[0], multiplier, 1.0 / pivot

        response = sums[2, 0] + of_response * b[0], sums[2, 1] + of_response * b[1]
        ones = sums[0, 0] + of_ones * b[0], sums[0, 1] + of_ones * b[1]
        explained += _form(factors, response, response)
        cross += _form(factors, response, ones)
        overlap += _form(factors, ones, ones)
        ratio = ratio * p[0] * factors[0] * of_p * factors[2]
        worst = max(worst, p[2] / of_p)
        if not LEAST_RATIO < ratio < MOST_RATIO:
            log_det, ratio = log_det + np.log(ratio), 1.0

        entry, start = couplings.right[index(stop - 1)] if leaves else upper, stop
        of_a = weight - weight**2 * _form(factors, a, a)
        of_response = weight * _form(factors, a, response)
        of_ones = weight * _form(factors, a, ones)
    return Reduction(
        log_det + np.log(ratio), explained * g * precision, cross * g, overlap * spread, 1.0 / worst
    )
