"""The marginal likelihood's five sums, when P and A = X'WX + P / spread have three subdiagonals.

That is one curve of degree 3 or less with two ends. Both are factored in one pass that stores
nothing: each piece is added to a front of the next four columns, and then the columns that no
later piece reaches are eliminated. `knots.evidence` has the general form, and `cubic` the gain.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import Space, columns_per_knot, n_columns
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, inlined, inner
from pymc_auxspline.numerics.simd import LANES, Vector4, load, vector4

Front = tuple[Vector4, Vector4, Vector4, Vector4]  # Rows, of which only the upper triangle is read.
# The logarithm of the running ratio of determinants is taken before it can underflow.
LEAST_RATIO = 1e-200


class Reduction(NamedTuple):
    """Five numbers of one curve, with r the weighted response and 1 a vector of ones."""

    log_det: float  # log det(P / spread) - log det A
    explained: float  # r'X A^-1 X'r
    cross: float  # 1'X A^-1 X'r
    overlap: float  # 1'X A^-1 X'1
    pivot: float  # as from `least_pivot` for P; not positive if either factor fails


@inlined
def fits(space: Space) -> bool:
    """Tell whether `reduce` serves a space."""
    return space.degree <= 3 and not space.periodic


@inlined
def _next(row: Vector4) -> Vector4:
    return vector4(row[1], row[2], row[3], 0.0)


@inlined
def _plus(front: Front, sums: Floats, weight: float) -> Front:
    return (
        front[0] + load(sums, LANES) * weight,
        front[1] + load(sums, 2 * LANES) * weight,
        front[2] + load(sums, 3 * LANES) * weight,
        front[3] + load(sums, 4 * LANES) * weight,
    )


@inlined
def _eliminate(front: Front, inverse: float) -> Front:
    """Return the Schur complement of the first column, given the inverse of its pivot."""
    top, rest = front[0], _next(front[0])
    return (
        _next(front[1]) - rest * top[1] * inverse,
        _next(front[2]) - rest * top[2] * inverse,
        _next(front[3]) - rest * top[3] * inverse,
        vector4(0.0, 0.0, 0.0, 0.0),
    )


@inner
def reduce(
    space: Space, pieces: Pieces, channels: tuple[int, int], precision: float, spread: float
) -> Reduction:
    """Reduce the sums of one curve. Its two `channels`, times `precision`, are W and r."""
    g = precision * spread  # A is factored as spread * A = g X'WX + P.
    diagonal = response = ones = vector4(0.0, 0.0, 0.0, 0.0)
    p = a = (ones, ones, ones, ones)
    log_det = explained = cross = overlap = 0.0
    ratio = 1.0
    worst = 1.0
    piece = 0
    void = int(space.natural)
    for column in range(n_columns(space, pieces.k) + void):
        if piece <= pieces.k and column == piece * columns_per_knot(space):
            sums = pieces.sums[index(pieces.rows[index(piece)])]
            piece = piece + 1
            prior = sums[index(len(sums) - 1)]
            p = _plus(p, prior, 1.0)
            a = _plus(_plus(a, prior, 1.0), sums[index(channels[0])], g)
            diagonal = diagonal + vector4(prior[4], prior[9], prior[14], prior[19])
            response = response + load(sums[index(channels[1])], 0)
            ones = ones + load(sums, 0)
        of_p = of_a = 0.0
        if column >= void:  # The first function at a natural end is zero.
            if not (p[0][0] > 0.0 and a[0][0] > 0.0):
                return Reduction(0.0, 0.0, 0.0, 0.0, 0.0)
            of_p, of_a = 1.0 / p[0][0], 1.0 / a[0][0]
            explained += response[0] ** 2 * of_a
            cross += response[0] * ones[0] * of_a
            overlap += ones[0] ** 2 * of_a
            ratio = ratio * p[0][0] * of_a
            worst = max(worst, diagonal[0] * of_p)
            if ratio < LEAST_RATIO:
                log_det, ratio = log_det + np.log(ratio), 1.0
        row = _next(a[0]) * of_a
        response = _next(response) - row * response[0]
        ones = _next(ones) - row * ones[0]
        p = _eliminate(p, of_p)
        a = _eliminate(a, of_a)
        diagonal = _next(diagonal)
    return Reduction(
        log_det + np.log(ratio), explained * g * precision, cross * g, overlap * spread, 1.0 / worst
    )
