"""X'WX, X'r and the prior's precision, summed from the moments of each piece.

The prior's precision is P = X'X + penalty * R, where b'Rb is the integral of the squared slope.
A smooth curve under the default prior takes that slope against the ranks of x.
Straight pieces that are held flat add flatness * D'D, where D b holds the rise of each.

With no weights and no penalty, these are the X'X and X'y of the paper's equations 4 and 6.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import (
    Band,
    add_entry,
    clear,
    dot,
    factor,
    index,
    least_pivot,
    log_determinant,
    solve_lower,
)
from pymc_auxspline.numerics.basis import (
    Space,
    centre,
    column,
    edge,
    n_columns,
    piece_basis,
    well_spaced,
)
from pymc_auxspline.numerics.curve import active_knots
from pymc_auxspline.numerics.jit import Floats, Ints, allocating, inlined, inner, kernel, stack
from pymc_auxspline.numerics.moments import Tree, measure, moments_size, sites_below, slope_penalty
from pymc_auxspline.numerics.simd import LANES

# P counts as singular beyond this condition number. One that is exactly singular computes as
# 1e15 or more; at 1e12 the likelihood still has four good digits.
CONDITION_LIMIT = 1e12


class DesignLimits(NamedTuple):
    """What the prior asks of a set of knots, beyond their count and their intervals."""

    min_gap: float
    condition: float = CONDITION_LIMIT


class Pieces(NamedTuple):
    """The sums of every piece of a curve with k knots: those of piece p are sums[rows[p]].

    For each channel w they are rows of `row_size` numbers: the sums of w times each basis function,
    and then the upper triangle of the sums of w times each product of two. After the tree's
    channels comes one more, whose products are the piece's share of P.
    """

    sums: Floats  # (rows, channels, numbers)
    rows: Ints
    k: int


@inlined
def row_size(degree: int) -> int:
    """Return the length of a row of sums, which `narrow` reads four at a time."""
    return max(degree + 1, LANES)


@inlined
def sums_size(degree: int) -> int:
    """Count the numbers that one piece holds for one channel."""
    return row_size(degree) * (row_size(degree) + 1)


@inlined
def measure_piece(
    space: Space, tree: Tree, knots: Floats, k: int, piece: int, start: int, moments: Floats
) -> int:
    """Write the moments of one piece, given its first site. Return the next piece's."""
    stop = len(tree.x) if piece == k else sites_below(tree, knots[index(piece)])
    about = centre(space, knots, k, piece)
    size = moments_size(space.degree)
    for group in range(tree.values.shape[1] // LANES):
        measure(space, tree, group, start, stop, about, moments[index(group * size) :])
    return stop


@inner
def slope_products(space: Space, basis: Floats, length: float, out: Floats) -> None:
    """Write the integrals over a piece of the products of two slopes, as a lower triangle."""
    order = space.degree + 1
    half = 0.5 * length / (space.upper - space.lower)
    integrals = stack()
    power = 2.0 * half
    for d in range(2 * space.degree):
        integrals[d], power = (1 - (d & 1)) * power / (d + 1), power * half
    for r in range(order):
        for s in range(r + 1):
            total = 0.0
            for d in range(1, order):
                for e in range(1, order):
                    pair = basis[r * order + d] * basis[s * order + e]
                    total += d * e * pair * integrals[d + e - 2]
            out[r * order + s] = total


@inner
def project_piece(
    space: Space, tree: Tree, knots: Floats, k: int, piece: int, moments: Floats, sums: Floats
) -> None:
    """Write all the sums of one piece, from its moments."""
    order = space.degree + 1
    size = row_size(space.degree)
    basis = stack()
    row = stack()
    piece_basis(space, knots, k, piece, basis)
    for channel in range(len(sums) - 1):
        at = channel // LANES * moments_size(space.degree) + channel % LANES
        for r in range(order):
            for e in range(order if channel < tree.n_gram else 1):
                row[e] = 0.0
                for d in range(order):
                    row[e] += basis[r * order + d] * moments[index(at + (d + e) * LANES)]
            sums[index(channel), index(r)] = row[0]
            for s in range(r + 1 if channel < tree.n_gram else 0):
                total = 0.0
                for e in range(order):
                    total += row[e] * basis[s * order + e]
                sums[index(channel), index((1 + s) * size + r)] = total
    length = edge(space, knots, k, piece + 1) - edge(space, knots, k, piece)
    slope_products(space, basis, length, row)
    penalty = slope_penalty(tree, length / (space.upper - space.lower), moments[0])
    for r in range(order):
        for s in range(r + 1):
            entry = index((1 + s) * size + r)
            rises = tree.flatness if r == s else -tree.flatness
            sums[len(sums) - 1, entry] = sums[0, entry] + penalty * row[r * order + s] + rises


@inner
def add_gram(
    space: Space,
    pieces: Pieces,
    channel: int,
    weight: float,
    place: tuple[int, int, int],
    band: Band,
) -> None:
    """Add weight * X'WX to the block of curves a and b; `place` is (a, b, number of curves)."""
    (a, b, curves), degree = place, space.degree
    order = degree + 1
    m = n_columns(space, pieces.k)
    for piece in range(pieces.k + 1):
        sums = pieces.sums[index(pieces.rows[index(piece)]), index(channel)]
        for r in range(order):
            for s in range(r + 1):
                term = weight * sums[index((1 + s) * row_size(degree) + r)]
                i = column(space, m, piece, r) * curves
                j = column(space, m, piece, s) * curves
                if a != b and r != s:
                    add_entry(band, i + b, j + a, term)
                add_entry(band, i + a, j + b, 2.0 * term if i + a == j + b and r != s else term)


@inner
def add_vector(
    space: Space, pieces: Pieces, channel: int, curve: int, curves: int, out: Floats
) -> None:
    """Add X'w to the entries of one curve."""
    m = n_columns(space, pieces.k)
    for piece in range(pieces.k + 1):
        sums = pieces.sums[index(pieces.rows[index(piece)]), index(channel)]
        for r in range(space.degree + 1):
            j = column(space, m, piece, r) * curves + curve
            out[index(j)] += sums[index(r)]


@inner
def factor_prior(space: Space, pieces: Pieces, band: Band) -> bool:
    """Factor P into `band`. Return False if that fails; `well_conditioned` has the last word."""
    m = n_columns(space, pieces.k)
    clear(band, space, m, 1, space.degree)
    add_gram(space, pieces, pieces.sums.shape[1] - 1, 1.0, (0, 0, 1), band)
    return factor(band, m)


@inner
def well_conditioned(
    space: Space, tree: Tree, pieces: Pieces, band: Band, probe: Floats, limit: float
) -> bool:
    """Tell whether a factored P has full rank.

    With a penalty it can lose rank only over a piece that holds no data, which its pivots show.
    Without one they do not. The directions that B-splines fail to pin down alternate in sign, so
    solving for an alternating vector estimates the condition number. Entry j is scaled by the
    root of the count of points under function j, as the rounding error of row j is.
    """
    m = n_columns(space, pieces.k)
    if tree.penalty > 0.0:
        return least_pivot(band, m) * limit > 1.0
    for j in range(m):
        probe[index(j)] = 0.0
    for piece in range(pieces.k + 1):
        count = 0.0
        for r in range(space.degree + 1):
            count += pieces.sums[index(pieces.rows[index(piece)]), 0, r]
        for r in range(space.degree + 1):
            probe[index(column(space, m, piece, r))] += count
    for j in range(m):
        probe[index(j)] = np.sqrt(probe[index(j)]) * (1 - 2 * (j & 1))
    return solve_lower(band, m, probe) < limit


@allocating
def sum_pieces(space: Space, tree: Tree, knots: Floats) -> Pieces:
    """Return the sums of every piece, for a tree that has the counts alone."""
    k = len(knots)
    moments = np.empty(moments_size(space.degree))
    start = 0
    pieces = Pieces(np.empty((k + 1, 2, sums_size(space.degree))), np.empty(k + 1, np.int64), k)
    for piece in range(k + 1):
        pieces.rows[piece] = piece
        start = measure_piece(space, tree, knots, k, piece, start, moments)
        project_piece(space, tree, knots, k, piece, moments, pieces.sums[piece])
    return pieces


@kernel
def sums_over_rows(space: Space, tree: Tree, z: Ints, gamma: Floats, beta: Floats) -> Floats:
    """Return the sum over the rows of each curve of each draw, with no pass over the rows."""
    out = np.empty(beta.shape[:2])
    sums = np.empty(beta.shape[2])
    for draw in range(len(z)):
        for j in range(len(sums)):
            sums[j] = 0.0
        add_vector(
            space, sum_pieces(space, tree, active_knots(z[draw], gamma[draw])), 0, 0, 1, sums
        )
        for curve in range(beta.shape[1]):
            out[draw, curve] = dot(sums, beta[draw, curve], len(sums))
    return out


@kernel
def log_prior_determinant(space: Space, knots: Floats, tree: Tree, limits: DesignLimits) -> float:
    """Return log det P, or -inf if the knots are not allowed."""
    k = len(knots)
    if not well_spaced(space, knots, k, limits.min_gap):
        return -np.inf
    pieces = sum_pieces(space, tree, knots)
    m = n_columns(space, k)
    band = Band(np.empty(m * (2 * space.degree + 1)), np.empty(m, np.int64), np.empty(m, np.int64))
    if not factor_prior(space, pieces, band):
        return -np.inf
    if not well_conditioned(space, tree, pieces, band, np.empty(m), limits.condition):
        return -np.inf
    return log_determinant(band, m)


@kernel
def roughness_product(space: Space, knots: Floats, weights: Floats, beta: Floats) -> Floats:
    """Return R b, for a weight on each piece and coefficients of shape (curves, size)."""
    k = len(knots)
    order = space.degree + 1
    out = np.zeros(beta.shape)
    m = n_columns(space, k)
    basis = stack()
    products = stack()
    for piece in range(k + 1 if m <= beta.shape[1] else 0):
        piece_basis(space, knots, k, piece, basis)
        length = edge(space, knots, k, piece + 1) - edge(space, knots, k, piece)
        slope_products(space, basis, length, products)
        for r in range(order):
            for s in range(order):
                i = column(space, m, piece, r)
                j = column(space, m, piece, s)
                product = weights[piece] * products[max(r, s) * order + min(r, s)]
                for curve in range(len(beta)):
                    out[curve, i] += product * beta[curve, j]
    return out
