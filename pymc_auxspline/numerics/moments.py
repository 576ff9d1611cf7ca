"""Weighted moments of x over any run of sorted points, from two entries of a table.

Differences of running sums of powers lose every digit on a short piece. Instead the points are
grouped in leaves, and level l of a tree cuts the leaves into blocks of 2**l. At each level a leaf
holds the moments of the run from itself to the neighbouring block, about that run's own midpoint.
Any run of leaves is two such runs that meet, and a query shifts both to the centre of the piece.
No term of that sum is larger than the piece allows.

X'X and X'y are linear in such moments. So a move of the knots never has to read all the rows.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.curve import count_below
from pymc_auxspline.numerics.densities import Number
from pymc_auxspline.numerics.jit import (
    Floats,
    Floats2D,
    Floats4D,
    Ints,
    in_place,
    inlined,
    inner,
    stack,
)
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.numerics.simd import LANES, load, store, vector4
from pymc_auxspline.numerics.structs import Struct

# Refreshing one leaf at all of its levels costs about as much as summing this many sites.
REFRESH_COST = 40


class Tree(Struct):
    """Several channels of weights on the distinct values of x, summed four channels at a time.

    The first `n_gram` channels weight products of two basis functions, and the others one.
    """

    x: Floats  # (sites,) sorted and distinct
    values: Floats2D  # (sites, channels and padding); channel 0 counts the rows at each site
    nodes: Floats4D  # (groups of channels, levels, leaves, powers * LANES)
    leaf_bits: int  # A leaf holds 2**leaf_bits sites.
    guide: Ints  # The first site in each of some equal stretches of x, and then the count.
    density: float  # Those stretches in one unit of x.
    n_gram: int
    rows: float
    penalty: float  # The prior's weight on the integral of the squared slope in v.
    by_rank: bool  # That slope is taken against the ranks of x. See `rank_weight`.
    flatness: float  # And on the squared rise of each straight piece.


@inlined
def moments_size(degree: int) -> int:
    """Count the moments of one group of channels: power d of its channel c is at d * LANES + c."""
    return (2 * degree + 1) * LANES


def allocate_tree(
    degree: int,
    x: Floats,
    counts: Floats,
    penalty: float,
    n_gram: int = 1,
    n_channels: int = 1,
    queries: float = np.inf,
) -> Tree:
    """Make a tree whose other channels are zero. Call `refresh_nodes` once they are filled.

    A query sums the sites of its two broken leaves, and a refresh works on every leaf at every
    level. The size of a leaf balances the two, for the expected `queries` between refreshes.
    """
    groups = -(-n_channels // LANES)
    sites = len(x)
    values = np.zeros((sites, groups * LANES))
    values[:, 0] = counts
    # The smallest leaf holds about an eighth of the root of the sites, and at least eight.
    leaf_bits = max((sites.bit_length() - 6) // 2, 3)
    while queries * 4**leaf_bits < REFRESH_COST * sites and sites >> leaf_bits:
        leaf_bits += 1
    leaves = sites >> leaf_bits
    nodes = np.zeros((groups, max(leaves - 1, 0).bit_length(), leaves, moments_size(degree)))
    density = sites / max(float(x[-1] - x[0]), TINY)
    stretch = np.minimum(((x - x[0]) * density).astype(np.int64), sites - 1)
    return Tree(
        x=np.array(x),
        values=values,
        nodes=nodes,
        leaf_bits=leaf_bits,
        guide=np.append(0, np.bincount(stretch, minlength=sites).cumsum()),
        density=density,
        n_gram=n_gram,
        rows=float(counts.sum()),
        penalty=penalty,
    )


@inlined
def rank_weight(width: Number, inside: Number, rows: float) -> Number:
    """Return a piece's share of the domain over its share of the rows, counting one more of those.

    The squared slope against x, times this, is the squared slope against the ranks of x, if those
    rise evenly within the piece. So a curve may be steep where the rows are dense, and is held
    level where they are sparse. With no knots the weight is one.
    """
    return width * (rows + 1.0) / (inside + 1.0)


@inlined
def slope_penalty(tree: Tree, width: float, inside: float) -> float:
    """Return the weight on the squared slope of a piece, given its width in v and its rows."""
    return tree.penalty * rank_weight(width, inside, tree.rows) if tree.by_rank else tree.penalty


@inlined
def sites_below(tree: Tree, place: float) -> int:
    """Count the sites below a place."""
    stretch = min(max(int((place - tree.x[0]) * tree.density), 0), len(tree.guide) - 2)
    start = tree.guide[index(stretch)]
    stop = tree.guide[index(stretch + 1)]
    return int(start + count_below(tree.x[index(start) :], stop - start, place, False))


class _MomentQuery(NamedTuple):
    """Sums in the making of value * v**d, for d up to `top`, with v = (x - about) * unit."""

    group: int
    top: int
    about: float
    unit: float


@inlined
def _add_points(tree: Tree, wanted: _MomentQuery, start: int, stop: int, sums: Floats) -> None:
    for i in range(start, stop):
        v = (tree.x[index(i)] - wanted.about) * wanted.unit
        term = load(tree.values, i * tree.values.shape[1] + wanted.group * LANES)
        for d in range(wanted.top + 1):
            store(sums, d * LANES, load(sums, d * LANES) + term)
            term = term * v


@inlined
def _midpoint(tree: Tree, low: int, high: int) -> float:
    first = low << tree.leaf_bits
    last = (high << tree.leaf_bits) - 1
    return float(0.5 * (tree.x[index(first)] + tree.x[index(last)]))


@inlined
def _add_node(tree: Tree, wanted: _MomentQuery, node: Floats, about: float, sums: Floats) -> None:
    top = wanted.top
    shift = (about - wanted.about) * wanted.unit
    moments = stack()
    for d in range(top + 1):
        store(moments, d * LANES, load(node, d * LANES))
    for done in range(top):  # Pascal's triangle turns sums of v**d into sums of (v + shift)**d.
        for back in range(top):  # Constant bounds unroll.
            if back < top - done:
                at = (top - back) * LANES
                store(moments, at, load(moments, at) + load(moments, at - LANES) * shift)
    for d in range(top + 1):
        store(sums, d * LANES, load(sums, d * LANES) + load(moments, d * LANES))


@inlined
def _measure(tree: Tree, wanted: _MomentQuery, start: int, stop: int, out: Floats) -> None:
    sums, bits = stack(), tree.leaf_bits
    for d in range(wanted.top + 1):
        store(sums, d * LANES, vector4(0.0, 0.0, 0.0, 0.0))
    low = (start + (1 << bits) - 1) >> bits
    high = min(stop >> bits, tree.nodes.shape[2])
    if high - low > 1:
        level = 63 - leading_zeros(low ^ (high - 1))
        nodes = tree.nodes[index(wanted.group), index(level)]
        seam = (high - 1) >> level << level
        _add_node(tree, wanted, nodes[index(low)], _midpoint(tree, low, seam), sums)
        _add_node(tree, wanted, nodes[index(high - 1)], _midpoint(tree, seam, high), sums)
        _add_points(tree, wanted, start, low << bits, sums)
        start = high << bits
    _add_points(tree, wanted, start, stop, sums)
    for d in range(wanted.top + 1):
        store(out, d * LANES, load(sums, d * LANES))


@inner
def measure(
    space: Space, tree: Tree, group: int, start: int, stop: int, about: float, out: Floats
) -> None:
    """Write the moments of one group of channels over sites start to stop - 1."""
    unit = 1.0 / (space.upper - space.lower)
    if space.degree == 3:  # A constant unrolls the loops, for cubics and for lines.
        _measure(tree, _MomentQuery(group, 6, about, unit), start, stop, out)
    elif space.degree == 1:
        _measure(tree, _MomentQuery(group, 2, about, unit), start, stop, out)
    else:
        _measure(tree, _MomentQuery(group, 2 * space.degree, about, unit), start, stop, out)


def refresh_nodes(space: Space, tree: Tree) -> None:
    """Recompute all the nodes from the values."""
    refresh_channels(space, tree, tree.values.shape[1])


@in_place
def refresh_channels(space: Space, tree: Tree, channels: int) -> None:
    """Recompute the nodes of the first channels. Each is a query that lower levels can answer."""
    _, levels, leaves, _ = tree.nodes.shape
    for group in range((channels + LANES - 1) // LANES):
        for level in range(levels):
            for leaf in range(leaves):
                block = leaf >> level
                low = block << level if block & 1 else leaf
                high = leaf + 1 if block & 1 else (block + 1) << level
                if high <= leaves:  # No query ends beyond the last leaf.
                    start = low << tree.leaf_bits
                    stop = high << tree.leaf_bits
                    node = tree.nodes[index(group), index(level), index(leaf)]
                    measure(space, tree, group, start, stop, _midpoint(tree, low, high), node)
