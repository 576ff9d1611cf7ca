"""Couplings: weights on the differences between two values of a curve.

The precision of AR(1) noise is tridiagonal. It can be written as a weight for each row, plus a
coupling for each pair of neighbours. A coupling (i, j, w) adds w (f[j] - f[i])**2 to f'Wf, and this
module adds the matching terms to X'WX.
"""

import numpy as np

from pymc_auxspline.numerics.banded import Band, add_entry, index
from pymc_auxspline.numerics.basis import (
    Space,
    centre,
    column,
    columns_per_knot,
    edge,
    n_columns,
    piece_basis,
)
from pymc_auxspline.numerics.curve import count_below
from pymc_auxspline.numerics.jit import Floats, Ints, inlined, inner, seldom, stack
from pymc_auxspline.numerics.structs import Struct

# Times modulo a period that differ by less than this share of it are equal but for rounding.
ROUNDING = 1e-12


class Couplings(Struct):
    """Couplings in the order of their left ends. The arrays may be longer than `size`."""

    size: int
    chained: bool  # No two overlap.
    longest: float  # On a periodic curve, each is measured the shorter way round.
    left: Floats  # the x of each end
    right: Floats
    weight: Floats
    running: Floats  # running totals of weight * (right - left)**2, from zero
    before: Ints  # For each site, and one more, the couplings that start at an earlier one.
    # The couplings that are being gathered, as one list for each left site.
    gathered: int
    same_site: Ints  # For each site, the first that differs from it only by rounding.
    first: Ints  # The first coupling of each site's list, or -1.
    following: Ints  # The next coupling in the same list, or -1.
    far_site: Ints
    far_weight: Floats


def allocate_couplings(most: int, x: Floats) -> Couplings:
    """Make room for some couplings between sorted sites."""
    if not most:
        return Couplings()
    distinct = np.diff(x, prepend=-np.inf) > ROUNDING * (x[-1] - x[0])
    left, right, weight, far_weight = np.zeros((4, most))
    return Couplings(
        left=left,
        right=right,
        weight=weight,
        before=np.zeros(len(x) + 1, np.int64),
        running=np.zeros(most + 1),
        same_site=np.flatnonzero(distinct)[np.cumsum(distinct) - 1],
        first=np.full(len(x), -1),
        following=np.zeros(most, np.int64),
        far_site=np.zeros(most, np.int64),
        far_weight=far_weight,
    )


@inlined
def gather_coupling(couplings: Couplings, one: int, other: int, weight: float) -> None:
    """Note a coupling between two sites. Couplings between the same pair are merged."""
    one = couplings.same_site[index(one)]
    other = couplings.same_site[index(other)]
    near = min(one, other)
    far = max(one, other)
    if near == far or weight == 0.0:
        return
    coupling = couplings.first[index(near)]
    while coupling >= 0 and couplings.far_site[index(coupling)] != far:
        coupling = couplings.following[index(coupling)]
    if coupling < 0:
        coupling = couplings.gathered
        couplings.gathered += 1
        couplings.far_site[index(coupling)], couplings.far_weight[index(coupling)] = far, 0.0
        couplings.following[index(coupling)] = couplings.first[index(near)]
        couplings.first[index(near)] = coupling
    couplings.far_weight[index(coupling)] += weight


@inner
def adopt_couplings(couplings: Couplings, space: Space, x: Floats) -> None:
    """Replace the couplings by those that have been gathered."""
    size, chained, longest = index(0), True, 0.0
    period = space.upper - space.lower if space.periodic else np.inf
    for site in range(index(len(couplings.first))):
        coupling, couplings.first[site] = couplings.first[site], -1
        while coupling >= 0:
            left, right = x[site], x[index(couplings.far_site[index(coupling)])]
            weight = couplings.far_weight[index(coupling)]
            coupling = couplings.following[index(coupling)]
            longest = max(longest, min(right - left, period - (right - left)))
            chained &= size == 0 or left >= couplings.right[size - index(1)]
            couplings.left[size], couplings.right[size], couplings.weight[size] = (
                left,
                right,
                weight,
            )
            couplings.running[size + index(1)] = (
                couplings.running[size] + weight * (right - left) ** 2
            )
            size += index(1)
        couplings.before[site + index(1)] = size
    couplings.size, couplings.chained, couplings.gathered = size, chained, 0
    couplings.longest = longest + ROUNDING * (space.upper - space.lower)


@inner
def reach(space: Space, couplings: Couplings, knots: Floats, k: int) -> int:
    """Return the furthest apart that two columns can be which the couplings or a piece join."""
    if couplings.size == 0:
        return space.degree
    crossed = 0
    for i in range(k):
        end = knots[i] + couplings.longest  # No coupling that starts before the knot goes further.
        if couplings.chained and not space.periodic:
            coupling = count_below(couplings.left, couplings.size, knots[i], False) - 1
            end = couplings.right[coupling] if coupling >= 0 else -np.inf
        beyond = count_below(knots, k, end - (space.upper - space.lower), True) * space.periodic
        crossed = max(crossed, count_below(knots, k, end, True) + beyond - i)
    return space.degree + crossed * columns_per_knot(space)


@inner
def _add_products(band: Band, entries: Floats, columns: Floats, size: int, weight: float) -> None:
    """Add weight * e e', for a vector e whose entries may share columns."""
    for r in range(size):
        for s in range(r + 1):
            times = 2.0 if r != s and columns[r] == columns[s] else 1.0
            term = times * weight * entries[r] * entries[s]
            add_entry(band, int(columns[r]), int(columns[s]), term)


@inlined
def _write_row(
    space: Space,
    knots: Floats,
    k: int,
    piece: int,
    basis: Floats,
    x: float,
    half: int,
    out: tuple[Floats, Floats],
) -> None:
    """Write the basis at x, and its columns, to one half of a difference."""
    order = space.degree + 1
    m = n_columns(space, k)
    v = (x - centre(space, knots, k, piece)) / (space.upper - space.lower)
    for r in range(order):
        total = 0.0
        for d in range(order):
            total = total * v + basis[r * order + space.degree - d]
        out[0][half * order + r] = total if half else -total
        out[1][half * order + r] = column(space, m, piece, r)


@inlined
def _add_within(
    degree: int, couplings: Couplings, coupling: int, about: float, unit: float, out: Floats
) -> None:
    """Add the products of the coupling's differences of the powers 1 to `degree` of v."""
    a = (couplings.left[index(coupling)] - about) * unit
    b = (couplings.right[index(coupling)] - about) * unit
    steps = stack()
    low = a
    high = b
    for d in range(degree):
        steps[d], low, high = high - low, low * a, high * b
    for d in range(degree):
        for e in range(degree):
            out[d * degree + e] += couplings.weight[index(coupling)] * steps[d] * steps[e]


@seldom
def add_couplings(
    space: Space, couplings: Couplings, knots: Floats, k: int, precision: float, band: Band
) -> None:
    """Add the couplings' share of X'WX, times `precision`, to the band of one curve."""
    degree = space.degree
    order = space.degree + 1
    m = n_columns(space, k)
    unit = 1.0 / (space.upper - space.lower)
    size = couplings.size
    start = 0
    far = -1
    basis = stack()
    other = stack()
    within = stack()
    entries = stack()
    columns = stack()
    for piece in range(k + 1):
        end = edge(space, knots, k, piece + 1)
        about = centre(space, knots, k, piece)
        stop = size if piece == k else count_below(couplings.left, size, end, False)
        piece_basis(space, knots, k, piece, basis)
        for d in range(max(degree * degree, 1)):
            within[d] = 0.0
        if degree <= 1 and couplings.chained and stop > start:  # Only the last can leave the piece.
            within[0] = (couplings.running[stop - 1] - couplings.running[start]) * unit**2
            start = stop - 1
        for coupling in range(start, stop):
            if piece < k and couplings.right[index(coupling)] >= end:
                reached = count_below(knots, k, couplings.right[coupling], True)
                if reached != far:
                    far = reached
                    piece_basis(space, knots, k, far, other)
                _write_row(
                    space, knots, k, piece, basis, couplings.left[coupling], 0, (entries, columns)
                )
                _write_row(
                    space, knots, k, far, other, couplings.right[coupling], 1, (entries, columns)
                )
                _add_products(
                    band, entries, columns, 2 * order, precision * couplings.weight[coupling]
                )
            elif degree == 3:
                _add_within(3, couplings, coupling, about, unit, within)
            else:
                _add_within(degree, couplings, coupling, about, unit, within)
        for r in range(order):
            for s in range(r + 1):
                total = 0.0
                i = column(space, m, piece, r)
                j = column(space, m, piece, s)
                for d in range(degree):
                    for e in range(degree):
                        pair = basis[r * order + d + 1] * basis[s * order + e + 1]
                        total += pair * within[d * degree + e]
                add_entry(band, i, j, precision * total * (2.0 if i == j and r != s else 1.0))
        start = stop
