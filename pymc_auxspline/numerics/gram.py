"""X'WX and X'r, summed from the moments of each piece, and the tests of a design."""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import (
    Band,
    clear,
    factor,
    index,
    log_determinant,
    solve_lower,
)
from pymc_auxspline.numerics.basis import (
    Space,
    centre,
    column,
    n_columns,
    piece_basis,
    well_spaced,
)
from pymc_auxspline.numerics.cubic import project_cubic
from pymc_auxspline.numerics.curve import count_below
from pymc_auxspline.numerics.jit import Floats, Ints, inlined, inner, kernel, stack
from pymc_auxspline.numerics.moments import Tree, range_moments

# A design counts as rank deficient beyond this condition number of X'X. One that is exactly
# singular computes as 1e15 or more; at 1e12 the likelihood still has four good digits.
CONDITION_LIMIT = 1e12


class DesignLimits(NamedTuple):
    """What the prior asks of a set of knots, beyond their count and their intervals."""

    min_gap: float
    leverage: float = np.inf
    condition: float = CONDITION_LIMIT


class Pieces(NamedTuple):
    """The sums of every piece of a curve with k knots: those of piece p are sums[rows[p]].

    For each channel w they are the moments (2 * degree + 1 numbers), then the sums of w times
    each basis function (degree + 1), then of w times each product of two ((degree + 1)**2).
    """

    sums: Floats  # (rows, channels, numbers)
    rows: Ints
    k: int


@inlined
def sums_size(degree: int) -> int:
    """Count the numbers that one piece holds for one channel."""
    return 3 * degree + 2 + (degree + 1) ** 2


@inlined
def _measure(
    space: Space, degree: int, tree: Tree, start: int, stop: int, about: float, sums: Floats
) -> None:
    moments = stack()
    for channel in range(tree.n_gram):
        range_moments(space, tree, channel, 2 * degree, start, stop, about, moments)
        for d in range(2 * degree + 1):
            sums[channel, d] = moments[d]
    for channel in range(tree.n_gram, len(sums)):
        range_moments(space, tree, channel, degree, start, stop, about, moments)
        for d in range(degree + 1):
            sums[channel, d] = moments[d]


@inner
def measure_piece(
    space: Space, tree: Tree, knots: Floats, k: int, piece: int, sums: Floats
) -> None:
    """Write the moments of one piece."""
    n = len(tree.x)
    start = 0 if piece == 0 else count_below(tree.x, n, knots[piece - 1], False)
    stop = n if piece == k else count_below(tree.x, n, knots[piece], False)
    about = centre(space, knots, k, piece)
    if space.degree == 3:  # Constants unroll the loops for cubics.
        _measure(space, 3, tree, start, stop, about, sums)
    else:
        _measure(space, space.degree, tree, start, stop, about, sums)


@inner
def _project(
    space: Space, n_gram: int, knots: Floats, k: int, piece: int, source: Floats, sums: Floats
) -> None:
    degree, order, basis = space.degree, space.degree + 1, stack()
    piece_basis(space, knots, k, piece, basis)
    vector, block = 2 * degree + 1, 3 * degree + 2
    moments, row = stack(), stack()
    for channel in range(len(sums)):
        for d in range(vector):
            moments[d] = source[index(channel), d]
        for d in range(vector):
            sums[index(channel), d] = moments[d]
        for r in range(order):
            total = 0.0
            for d in range(order):
                total += basis[r * order + d] * moments[d]
            sums[index(channel), vector + r] = total
        if channel < n_gram:
            for r in range(order):
                for e in range(order):
                    row[e] = 0.0
                    for d in range(order):
                        row[e] += basis[r * order + d] * moments[d + e]
                for s in range(r + 1):
                    total = 0.0
                    for e in range(order):
                        total += row[e] * basis[s * order + e]
                    sums[index(channel), block + r * order + s] = total


@inlined
def project_piece(
    space: Space, n_gram: int, knots: Floats, k: int, piece: int, source: Floats, sums: Floats
) -> None:
    """Write all the sums of one piece, from the moments in `source`."""
    if space.degree == 3 and k > 0 and not space.jumps:
        project_cubic(space, n_gram, knots, k, piece, source, sums)
    else:
        _project(space, n_gram, knots, k, piece, source, sums)


@inlined
def _add_gram(
    space: Space,
    degree: int,
    pieces: Pieces,
    channel: int,
    weight: float,
    place: tuple[int, int, int],
    band: Band,
) -> None:
    a, b, curves = place
    order, m = degree + 1, n_columns(space, pieces.k)
    for piece in range(pieces.k + 1):
        sums = pieces.sums[index(pieces.rows[index(piece)]), index(channel)]
        start = column(space, m, piece, 0)
        regular = (
            a == b and not space.periodic and column(space, m, piece, degree) == start + degree
        )
        for r in range(order):
            if regular:  # The piece's functions are consecutive columns.
                row = band.offset[index((start + r) * curves + a)] + start * curves + a
                for s in range(order):
                    if s <= r:
                        term = weight * sums[3 * degree + 2 + r * order + s]
                        band.data[index(row + s * curves)] += term
                continue
            for s in range(r + 1):
                term = weight * sums[3 * degree + 2 + r * order + s]
                i, j = column(space, m, piece, r) * curves, column(space, m, piece, s) * curves
                if a != b and r != s:
                    _add_entry(band, i + b, j + a, term)
                _add_entry(band, i + a, j + b, 2.0 * term if i + a == j + b and r != s else term)


@inlined
def _add_entry(band: Band, i: int, j: int, term: float) -> None:
    band.data[index(band.offset[index(max(i, j))] + min(i, j))] += term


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
    if space.degree == 3:
        _add_gram(space, 3, pieces, channel, weight, place, band)
    else:
        _add_gram(space, space.degree, pieces, channel, weight, place, band)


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
            out[index(j)] += sums[index(2 * space.degree + 1 + r)]


@inner
def factor_design(space: Space, pieces: Pieces, band: Band) -> bool:
    """Factor X'X into `band`. Return False if that fails; `design_weight` has the last word."""
    m = n_columns(space, pieces.k)
    clear(band, space, m, 1)
    add_gram(space, pieces, 0, 1.0, (0, 0, 1), band)
    return factor(band, m)


@inner
def design_weight(
    space: Space, pieces: Pieces, band: Band, probe: Floats, limits: DesignLimits
) -> float:
    """Return the log of the prior's factor for a factored design: at most 0, -inf if singular.

    Small pivots alone do not reveal a singular matrix. The directions that B-splines fail to
    pin down alternate in sign, so solving for an alternating vector estimates the condition
    number. Entry j is scaled by the root of the count of points under function j, because the
    rounding error of row j is in proportion to that count.

    With s = (1, -1, 1, ...), the leverage s'(X'X)^-1 s / m is about the variance that one unit of
    noise gives to a coefficient, and so to the curve between the data. The factor is
    min(1, limit / leverage). That is just enough to give the curve a finite variance there.
    """
    m = n_columns(space, pieces.k)
    for j in range(m):
        probe[index(j)] = 0.0
    for piece in range(pieces.k + 1):
        count = pieces.sums[index(pieces.rows[index(piece)]), 0, 0]
        for r in range(space.degree + 1):
            probe[index(column(space, m, piece, r))] += count
    for j in range(m):
        probe[index(j)] = np.sqrt(probe[index(j)]) * (1 - 2 * (j & 1))
    if not solve_lower(band, m, probe) < limits.condition:
        return -np.inf
    for j in range(m):
        probe[index(j)] = 1 - 2 * (j & 1)
    excess = solve_lower(band, m, probe) / (m * limits.leverage)
    return -np.log(excess) if excess > 1.0 else 0.0


@kernel
def judge_knots(
    space: Space, knots: Floats, sites: Floats, counts: Floats, limits: DesignLimits
) -> tuple[float, float]:
    """Return `design_weight` and log det X'X, from plain sums. Both are -inf if not allowed."""
    k = len(knots)
    if not well_spaced(space, knots, k, limits.min_gap):
        return -np.inf, -np.inf
    values = np.empty((1, len(sites)))
    for i in range(len(sites)):
        values[0, i] = counts[i]
    tree = Tree(sites.copy(), values, np.empty((0, 0)), 1)
    pieces = Pieces(np.empty((k + 1, 1, sums_size(space.degree))), np.arange(k + 1), k)
    for piece in range(k + 1):
        sums = pieces.sums[piece]
        measure_piece(space, tree, knots, k, piece, sums)
        project_piece(space, tree.n_gram, knots, k, piece, sums, sums)
    m = n_columns(space, k)
    band = Band(np.empty(m * (2 * space.degree + 1)), np.empty(m, np.int64), np.empty(m, np.int64))
    if not factor_design(space, pieces, band):
        return -np.inf, -np.inf
    weight = design_weight(space, pieces, band, np.empty(m), limits)
    return weight, log_determinant(band, m) if weight > -np.inf else -np.inf
