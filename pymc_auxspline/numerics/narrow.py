"""What the evidence needs of P and of A = X'WX + P / spread, when each has three subdiagonals.

That is one curve of degree 3 or less with two ends. Both are factored as L D L' in one pass that
keeps three rows in registers and stores nothing. `sampler.evidence` has the general form.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import Space, column, n_columns
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, inlined, inner

# Each row of the table holds P[i, i - j] at j and X'WX[i, i - j] at GRAM + j, then X'r and X'1.
GRAM, RESPONSE, ONES, TABLE_WIDTH = 4, 8, 9, 10

Three = tuple[float, float, float]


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
def _fill(
    space: Space, degree: int, pieces: Pieces, weights: int, response: int, table: Floats
) -> None:
    order, m = degree + 1, n_columns(space, pieces.k)
    vector, block = 2 * degree + 1, 3 * degree + 2
    for i in range(index(m)):
        for j in range(TABLE_WIDTH):
            table[i, j] = 0.0
    for piece in range(pieces.k + 1):
        sums = pieces.sums[index(pieces.rows[index(piece)])]
        prior, gram = sums[index(len(sums) - 1)], sums[index(weights)]
        start = column(space, m, piece, 0)
        regular = column(space, m, piece, degree) == start + degree
        for r in range(order):
            i = start + r if regular else column(space, m, piece, r)
            row = table[index(i)]
            row[RESPONSE] += sums[index(response), index(vector + r)]
            row[ONES] += sums[0, index(vector + r)]
            for s in range(order):
                entry = index(block + r * order + s)
                if s <= r and regular:
                    row[index(r - s)] += prior[entry]
                    row[index(GRAM + r - s)] += gram[entry]
                elif s <= r:  # At a natural end, two functions share a column.
                    j = i - column(space, m, piece, s)
                    times = 2.0 if j == 0 and r != s else 1.0
                    row[index(j)] += times * prior[entry]
                    row[index(GRAM + j)] += times * gram[entry]


@inlined
def _eliminate(
    diagonal: float, below: Three, last: Three, before: float, inverse: Three
) -> tuple[float, Three]:
    """Return a row's entry of D and its entries of L, given the rows above it."""
    far = below[2]
    middle = below[1] - far * before
    near = below[0] - far * last[1] - middle * last[0]
    row = near * inverse[0], middle * inverse[1], far * inverse[2]
    return diagonal - far * row[2] - middle * row[1] - near * row[0], row


@inlined
def _substitute(value: float, row: Three, above: Three) -> Three:
    return value - row[2] * above[2] - row[1] * above[1] - row[0] * above[0], above[0], above[1]


@inner
def reduce(
    space: Space,
    pieces: Pieces,
    channels: tuple[int, int],
    precision: float,
    spread: float,
    table: Floats,
) -> Reduction:
    """Reduce the sums of one curve. Its two `channels`, times `precision`, are W and r."""
    if space.degree == 3:  # A constant unrolls the loops for cubics.
        _fill(space, 3, pieces, channels[0], channels[1], table)
    else:
        _fill(space, space.degree, pieces, channels[0], channels[1], table)
    g = precision * spread  # A is factored as spread * A = g X'WX + P.
    p_last = p_inverse = a_last = a_inverse = response = ones = (0.0, 0.0, 0.0)
    p_before = a_before = log_det = explained = cross = overlap = 0.0
    ratio = least = 1.0
    for i in range(index(n_columns(space, pieces.k))):
        row = table[i]
        p, p_row = _eliminate(row[0], (row[1], row[2], row[3]), p_last, p_before, p_inverse)
        below = row[1] + g * row[GRAM + 1], row[2] + g * row[GRAM + 2], row[3] + g * row[GRAM + 3]
        a, a_row = _eliminate(row[0] + g * row[GRAM], below, a_last, a_before, a_inverse)
        if not (p > 0.0 and a > 0.0):
            return Reduction(0.0, 0.0, 0.0, 0.0, 0.0)
        p_before, p_last, p_inverse = p_last[0], p_row, (1.0 / p, p_inverse[0], p_inverse[1])
        a_before, a_last, a_inverse = a_last[0], a_row, (1.0 / a, a_inverse[0], a_inverse[1])
        response = _substitute(row[RESPONSE], a_row, response)
        ones = _substitute(row[ONES], a_row, ones)
        explained += response[0] ** 2 * a_inverse[0]
        cross += response[0] * ones[0] * a_inverse[0]
        overlap += ones[0] ** 2 * a_inverse[0]
        ratio *= p * a_inverse[0]
        if p < least * row[0]:
            least = p / row[0]
        if ratio < 1e-200:  # Take a logarithm only before the product underflows.
            log_det, ratio = log_det + np.log(ratio), 1.0
    return Reduction(
        log_det + np.log(ratio), explained * g * precision, cross * g, overlap * spread, least
    )
