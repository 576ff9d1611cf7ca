"""Weights on the differences between sites, which correlated noise adds to X'WX.

A link (i, j, w) adds w (f[j] - f[i])**2 to f'Wf.
"""

from typing import NamedTuple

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
from pymc_auxspline.numerics.jit import Floats, Ints, in_place, inlined, inner, seldom, stack


class Links(NamedTuple):
    """Links in the order of their left ends. The arrays may be longer than `size`."""

    size: Ints  # (1,)
    chained: Ints  # (1,) 1 if no two overlap
    left: Floats  # the x of each end
    right: Floats
    weight: Floats
    running: Floats  # running totals of weight * (right - left)**2, from zero


def allocate_links(most: int) -> Links:
    """Make room for some links."""
    size, chained = np.zeros((2, 1), np.int64)
    return Links(size, chained, np.zeros(most), np.zeros(most), np.zeros(most), np.zeros(most + 1))


@in_place
def set_links(links: Links, x: Floats, one: Ints, other: Ints, weight: Floats, order: Ints) -> None:
    """Link some pairs of sites, taken in an `order` that sorts them. Equal pairs are merged."""
    size, tolerance = 0, 1e-12 * (x[-1] - x[0])  # Times modulo a period are equal but for rounding.
    links.chained[0] = 1
    for i in order:
        left, right = x[min(one[i], other[i])], x[max(one[i], other[i])]
        if left == right or weight[i] == 0.0:
            continue
        last = size - 1
        if (
            size
            and left - links.left[last] <= tolerance
            and abs(right - links.right[last]) <= tolerance
        ):
            links.weight[last] += weight[i]
        else:
            links.chained[0] &= size == 0 or left >= links.right[last]
            links.left[size], links.right[size], links.weight[size] = left, right, weight[i]
            size += 1
        last = size - 1
        links.running[size] = links.running[last] + links.weight[last] * (right - left) ** 2
    links.size[0] = size


@inner
def reach(space: Space, links: Links, knots: Floats, k: int) -> int:
    """Return the furthest apart that two columns can be which the links or a piece join."""
    if links.size[0] == 0:
        return space.degree
    if space.periodic or not links.chained[0]:
        return n_columns(space, k)
    crossed = 0
    for i in range(k):
        link = count_below(links.left, links.size[0], knots[i], False) - 1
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
    unit, size, start, far = 1.0 / (space.upper - space.lower), links.size[0], 0, -1
    basis, other, within, entries, columns = stack(), stack(), stack(), stack(), stack()
    for piece in range(k + 1):
        end, about = edge(space, knots, k, piece + 1), centre(space, knots, k, piece)
        stop = size if piece == k else count_below(links.left, size, end, False)
        piece_basis(space, knots, k, piece, basis)
        for d in range(max(degree * degree, 1)):
            within[d] = 0.0
        if degree <= 1 and links.chained[0] and stop > start:  # Only the last can leave the piece.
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
