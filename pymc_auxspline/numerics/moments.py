"""Weighted moments of x over any run of sorted points, in time logarithmic in n.

Differences of running sums of powers lose every digit on a short piece. So each node of a
binary tree holds the moments of its own points about their own midpoint, and a query shifts a
few nodes to the centre of the piece. No term of that sum is larger than the piece allows.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.jit import Floats, inlined, kernel, stack

# Points in a leaf. Shifting one node costs about as much as summing four points.
LEAF = 8


class Tree(NamedTuple):
    """Several channels of weights on the distinct values of x.

    The first `n_gram` channels weight products of two basis functions and need powers up to
    2 * degree. The others weight one function, and need powers up to the degree.
    """

    x: Floats  # (sites,) sorted and distinct
    values: Floats  # (channels, sites); channel 0 counts the rows at each site
    nodes: Floats  # (2 * leaves, 1 + channels * (2 * degree + 1)): midpoint, then moments
    n_gram: int
    penalty: float  # The prior's weight on the integral of the squared slope in v.


def allocate_tree(
    degree: int, x: Floats, counts: Floats, n_gram: int, n_channels: int, penalty: float
) -> Tree:
    """Make a tree whose other channels are zero. Call `refresh_tree` once they are filled."""
    values = np.zeros((n_channels, len(x)))
    values[0] = counts
    nodes = np.zeros((2 * (len(x) // LEAF), 1 + n_channels * (2 * degree + 1)))
    return Tree(np.array(x), values, nodes, n_gram, penalty)


@inlined
def _add_points(
    tree: Tree,
    channel: int,
    top: int,
    start: int,
    stop: int,
    about: float,
    unit: float,
    out: Floats,
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        v = (tree.x[i] - about) * unit
        term = tree.values[np.uint64(channel), i]
        for d in range(top + 1):
            out[d] += term
            term *= v


@inlined
def _add_node(
    tree: Tree, place: int, top: int, node: int, about: float, unit: float, out: Floats
) -> None:
    row = np.uint64(node)
    shift = (tree.nodes[row, 0] - about) * unit
    moments = stack()
    for d in range(top + 1):
        moments[d] = tree.nodes[row, np.uint64(place + d)]
    for done in range(top):  # Pascal's triangle turns sums of v**d into sums of (v + shift)**d.
        for back in range(top):  # Constant bounds unroll.
            if back < top - done:
                moments[top - back] += shift * moments[top - back - 1]
    for d in range(top + 1):
        out[d] += moments[d]


@inlined
def range_moments(
    space: Space,
    tree: Tree,
    channel: int,
    top: int,
    start: int,
    stop: int,
    about: float,
    out: Floats,
) -> None:
    """Write the sums of value * v**d over sites start to stop - 1, for d up to `top`."""
    unit = 1.0 / (space.upper - space.lower)
    for d in range(top + 1):
        out[d] = 0.0
    leaves = len(tree.nodes) // 2
    low, high = (start + LEAF - 1) // LEAF, min(stop // LEAF, leaves)
    if low >= high:
        _add_points(tree, channel, top, start, stop, about, unit, out)
        return
    _add_points(tree, channel, top, start, low * LEAF, about, unit, out)
    _add_points(tree, channel, top, high * LEAF, stop, about, unit, out)
    place = 1 + channel * (2 * space.degree + 1)
    low, high = low + leaves, high + leaves
    while low < high:
        if low & 1:
            _add_node(tree, place, top, low, about, unit, out)
        if high & 1:
            _add_node(tree, place, top, high - 1, about, unit, out)
        low, high = (low + 1) >> 1, high >> 1


@inlined
def _refresh_channel(space: Space, tree: Tree, channel: int, top: int) -> None:
    unit = 1.0 / (space.upper - space.lower)
    leaves = len(tree.nodes) // 2
    place = 1 + channel * (2 * space.degree + 1)
    sums = stack()
    for node in range(2 * leaves - 1, 0, -1):
        about = tree.nodes[node, 0]
        for d in range(top + 1):
            sums[d] = 0.0
        if node >= leaves:
            start = (node - leaves) * LEAF
            _add_points(tree, channel, top, start, start + LEAF, about, unit, sums)
        else:
            _add_node(tree, place, top, 2 * node, about, unit, sums)
            _add_node(tree, place, top, 2 * node + 1, about, unit, sums)
        for d in range(top + 1):
            tree.nodes[node, place + d] = sums[d]


@kernel
def refresh_tree(space: Space, tree: Tree, first_channel: int) -> None:
    """Recompute the nodes from the values, from one channel on."""
    leaves = len(tree.nodes) // 2
    if first_channel == 0:
        for node in range(1, 2 * leaves):
            low, high = node, node
            while low < leaves:
                low *= 2
            while high < leaves:
                high = 2 * high + 1
            ends = tree.x[(low - leaves) * LEAF] + tree.x[(high - leaves + 1) * LEAF - 1]
            tree.nodes[node, 0] = 0.5 * ends
    for channel in range(first_channel, len(tree.values)):
        top = 2 * space.degree if channel < tree.n_gram else space.degree
        if top == 6:  # Constants unroll the loops for cubics.
            _refresh_channel(space, tree, channel, 6)
        elif top == 3:
            _refresh_channel(space, tree, channel, 3)
        else:
            _refresh_channel(space, tree, channel, top)
