"""Weights on the differences between sites, which correlated noise adds to X'WX.

A link (i, j, w) adds w (f[j] - f[i])**2 to f'Wf.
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
from pymc_auxspline.numerics.records import Record

# Times modulo a period that differ by less than this share of it are equal but for rounding.
ROUNDING = 1e-12


class Links(Record):
    """Links in the order of their left ends. The arrays may be longer than `size`."""

    size: int
    chained: bool  # No two overlap.
    left: Floats  # the x of each end
    right: Floats
    weight: Floats
    running: Floats  # running totals of weight * (right - left)**2, from zero
    before: Ints  # For each site, and one more, the links that start at an earlier one.
    # The links that are being gathered, as one list for each left site.
    gathered: int
    same_site: Ints  # For each site, the first that differs from it only by rounding.
    first: Ints  # The first link of each site's list, or -1.
    following: Ints  # The next link in the same list, or -1.
    far_site: Ints
    far_weight: Floats


def allocate_links(most: int, x: Floats) -> Links:
    """Make room for some links between sorted sites."""
    if not most:
        return Links()
    distinct = np.diff(x, prepend=-np.inf) > ROUNDING * (x[-1] - x[0])
    left, right, weight, far_weight = np.zeros((4, most))
    return Links(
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
def gather_link(links: Links, one: int, other: int, weight: float) -> None:
    """Note a link between two sites. Links between the same pair are merged."""
    one, other = links.same_site[index(one)], links.same_site[index(other)]
    near, far = min(one, other), max(one, other)
    if near == far or weight == 0.0:
        return
    link = links.first[index(near)]
    while link >= 0 and links.far_site[index(link)] != far:
        link = links.following[index(link)]
    if link < 0:
        link = links.gathered
        links.gathered += 1
        links.far_site[index(link)], links.far_weight[index(link)] = far, 0.0
        links.following[index(link)] = links.first[index(near)]
        links.first[index(near)] = link
    links.far_weight[index(link)] += weight


@inner
def adopt_links(links: Links, x: Floats) -> None:
    """Replace the links by those that have been gathered."""
    size, chained = index(0), True
    for site in range(index(len(links.first))):
        link, links.first[site] = links.first[site], -1
        while link >= 0:
            left, right = x[site], x[index(links.far_site[index(link)])]
            weight, link = links.far_weight[index(link)], links.following[index(link)]
            chained &= size == 0 or left >= links.right[size - index(1)]
            links.left[size], links.right[size], links.weight[size] = left, right, weight
            links.running[size + index(1)] = links.running[size] + weight * (right - left) ** 2
            size += index(1)
        links.before[site + index(1)] = size
    links.size, links.chained, links.gathered = size, chained, 0


@inner
def reach(space: Space, links: Links, knots: Floats, k: int) -> int:
    """Return the furthest apart that two columns can be which the links or a piece join."""
    if links.size == 0:
        return space.degree
    if space.periodic or not links.chained:
        return n_columns(space, k)
    crossed = 0
    for i in range(k):
        link = count_below(links.left, links.size, knots[i], False) - 1
        if link >= 0:
            crossed = max(crossed, count_below(knots, k, links.right[link], True) - i)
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
    order, m = space.degree + 1, n_columns(space, k)
    v = (x - centre(space, knots, k, piece)) / (space.upper - space.lower)
    for r in range(order):
        total = 0.0
        for d in range(order):
            total = total * v + basis[r * order + space.degree - d]
        out[0][half * order + r] = total if half else -total
        out[1][half * order + r] = column(space, m, piece, r)


@inlined
def _add_within(
    degree: int, links: Links, link: int, about: float, unit: float, out: Floats
) -> None:
    """Add the products of the link's differences of the powers 1 to `degree` of v."""
    a, b = (links.left[index(link)] - about) * unit, (links.right[index(link)] - about) * unit
    steps, low, high = stack(), a, b
    for d in range(degree):
        steps[d], low, high = high - low, low * a, high * b
    for d in range(degree):
        for e in range(degree):
            out[d * degree + e] += links.weight[index(link)] * steps[d] * steps[e]


@seldom
def add_links(
    space: Space, links: Links, knots: Floats, k: int, precision: float, band: Band
) -> None:
    """Add the links' share of X'WX, times `precision`, to the band of one curve."""
    degree, order, m = space.degree, space.degree + 1, n_columns(space, k)
    unit, size, start, far = 1.0 / (space.upper - space.lower), links.size, 0, -1
    basis, other, within, entries, columns = stack(), stack(), stack(), stack(), stack()
    for piece in range(k + 1):
        end, about = edge(space, knots, k, piece + 1), centre(space, knots, k, piece)
        stop = size if piece == k else count_below(links.left, size, end, False)
        piece_basis(space, knots, k, piece, basis)
        for d in range(max(degree * degree, 1)):
            within[d] = 0.0
        if degree <= 1 and links.chained and stop > start:  # Only the last can leave the piece.
            within[0] = (links.running[stop - 1] - links.running[start]) * unit**2
            start = stop - 1
        for link in range(start, stop):
            if piece < k and links.right[index(link)] >= end:
                reached = count_below(knots, k, links.right[link], True)
                if reached != far:
                    far = reached
                    piece_basis(space, knots, k, far, other)
                _write_row(space, knots, k, piece, basis, links.left[link], 0, (entries, columns))
                _write_row(space, knots, k, far, other, links.right[link], 1, (entries, columns))
                _add_products(band, entries, columns, 2 * order, precision * links.weight[link])
            elif degree == 3:
                _add_within(3, links, link, about, unit, within)
            else:
                _add_within(degree, links, link, about, unit, within)
        for r in range(order):
            for s in range(r + 1):
                total, i, j = 0.0, column(space, m, piece, r), column(space, m, piece, s)
                for d in range(degree):
                    for e in range(degree):
                        pair = basis[r * order + d + 1] * basis[s * order + e + 1]
                        total += pair * within[d * degree + e]
                add_entry(band, i, j, precision * total * (2.0 if i == j and r != s else 1.0))
        start = stop
