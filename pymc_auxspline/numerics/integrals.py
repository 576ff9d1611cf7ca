"""Integrals of a curve, or of its exponential, between many pairs of limits.

The range of all the limits is cut into panels at the knots, and each panel gets Gauss and
Legendre's rule. That is exact for a polynomial. For anything else the panels are halved until
halving changes nothing but the last digits. An integral is then some whole panels, plus a part of
one at each end. So the cost is linear in the limits plus the knots.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.curve import CHORD, active_knots, count_below
from pymc_auxspline.numerics.jit import Floats, Floats2D, Ints, allocating, kernel, variable
from pymc_auxspline.numerics.piecewise import knots_of, pull_back_row, values_of_row

# The longest rule. It is exact for the highest degree.
MOST_NODES = 6
# A panel is halved if that changes its integral by more than this share of the integral of |f|.
HALVING_TOLERANCE = 1e-12
# This many panels serve an exponential that runs through all the range of a float.
MOST_PANELS, MOST_HALVINGS = 4000, 30
# A difference of two running sums that is less than this share of them has too few digits.
CANCELLATION = 1e-4
# Row n holds the nodes, and then the weights, of the rule of n nodes on [-1, 1].
_RULES = np.zeros((MOST_NODES + 1, 2, MOST_NODES))
for _n in range(1, MOST_NODES + 1):
    _RULES[_n, :, :_n] = np.polynomial.legendre.leggauss(_n)


class Panels(NamedTuple):
    """How some integrals are made up. Stretches 0 to `total` - 1 are the panels."""

    total: int
    nodes: int  # in each stretch
    ends: Floats2D  # (stretches, 2)
    owner: Ints  # The integral that each further stretch is a part of.
    whole: (
        Ints  # (integrals, 2) The first whole panel of each integral, and the one after its last.
    )
    signs: Floats  # NaN if a limit is not finite.
    cycles: Floats  # The whole periods that it holds besides.


@allocating
def _rule(ends: Floats2D, nodes: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of some stretches."""
    x, weights = np.empty(len(ends) * nodes), np.empty(len(ends) * nodes)
    for i in range(len(ends)):
        half = 0.5 * (ends[i, 1] - ends[i, 0])
        for j in range(nodes):
            x[i * nodes + j] = ends[i, 0] + half * (1.0 + _RULES[nodes, 0, j])
            weights[i * nodes + j] = half * _RULES[nodes, 1, j]
    return x, weights


@kernel
def _quadrature(space: Space, row: Floats, ends: Floats2D, nodes: int, exp: bool) -> Floats2D:
    """Return the integral over each stretch, and that of the absolute value."""
    x, weights = _rule(ends, nodes)
    found, out = values_of_row(space, row, x, variable(0)), np.zeros((len(ends), 2))
    for i in range(len(ends)):
        for j in range(i * nodes, (i + 1) * nodes):
            term = weights[j] * (np.exp(found[j]) if exp else found[j])
            out[i, 0] += term
            out[i, 1] += abs(term)
    return out


@allocating
def _corners(space: Space, knots: Floats, low: float, high: float) -> Floats:
    """Return `low`, the places at which the curve's formula changes, and `high`, in order."""
    k, width = len(knots), space.upper - space.lower
    places = np.full(3 * k + 10, np.nan)
    for i in range(k):
        places[k + i] = knots[i]
        if space.chord and not space.damped:  # It goes on as its own reflection.
            places[k - 1 - i] = 2.0 * space.lower - knots[i]
            places[3 * k - 1 - i] = 2.0 * space.upper - knots[i]
    for i, gone in enumerate((0.0, CHORD, 1.0)):
        damped = space.damped and gone == CHORD
        places[3 * k + i] = space.lower - width * gone * (space.support_below if damped else 1.0)
        places[3 * k + 3 + i] = space.upper + width * gone * (
            space.support_above if damped else 1.0
        )
    inside = np.empty(len(places), np.int64)
    for i in range(len(places)):
        inside[i] = low < places[i] < high
    places[-2], places[-1], inside[-2], inside[-1] = low, high, 1, 1
    return active_knots(inside, places)


@allocating
def _halved(space: Space, row: Floats, edges: Floats, nodes: int, exp: bool) -> Floats:
    """Return the edges of the panels, with the middles of those that the rule does not yet suit."""
    ends = np.empty((3 * (len(edges) - 1), 2))
    for i in range(len(edges) - 1):
        ends[3 * i, 0] = ends[3 * i + 1, 0] = edges[i]
        ends[3 * i + 1, 1] = ends[3 * i + 2, 0] = 0.5 * (edges[i] + edges[i + 1])
        ends[3 * i, 1] = ends[3 * i + 2, 1] = edges[i + 1]
    sums = _quadrature(space, row, ends, nodes, exp)
    out, count = np.empty(2 * len(edges)), 1
    out[0] = edges[0]
    for i in range(len(edges) - 1):
        change = sums[3 * i, 0] - sums[3 * i + 1, 0] - sums[3 * i + 2, 0]
        if abs(change) > HALVING_TOLERANCE * sums[3 * i, 1]:
            out[count], count = ends[3 * i + 1, 1], count + 1
        out[count], count = edges[i + 1], count + 1
    return out[:count]


@allocating
def _edges(space: Space, row: Floats, low: float, high: float, exp: bool) -> tuple[Floats, int]:
    """Return the edges of the panels from `low` to `high`, and the nodes that each needs."""
    edges = _corners(space, knots_of(row), low, high)
    levels_off = space.damped and (low < space.lower or high > space.upper)
    if space.degree == 0 or not (exp or levels_off):
        return edges, space.degree // 2 + 1
    for _ in range(MOST_HALVINGS):
        before, edges = len(edges), _halved(space, row, edges, variable(MOST_NODES), exp)
        if not before < len(edges) < MOST_PANELS:
            break
    return edges, MOST_NODES


@kernel
def _lay_panels(space: Space, row: Floats, lower: Floats, upper: Floats, exp: bool) -> Panels:
    """Write each integral as whole panels and parts of them."""
    n, width = len(lower), space.upper - space.lower
    limits, signs, cycles = np.zeros((n, 2)), np.full(n, np.nan), np.zeros(n)
    low, high = (space.lower, space.upper) if space.periodic else (np.inf, -np.inf)
    for i in range(n):
        a, b = lower[i], upper[i]
        if np.isfinite(a) and np.isfinite(b):
            if space.periodic:
                cycles[i] = (b - space.lower) // width - (a - space.lower) // width
                a, b = (
                    space.lower + (a - space.lower) % width,
                    space.lower + (b - space.lower) % width,
                )
            limits[i, 0], limits[i, 1], signs[i] = min(a, b), max(a, b), 1.0 if a <= b else -1.0
            low, high = min(low, a, b), max(high, a, b)
    edges, nodes = _edges(space, row, min(low, space.upper), max(high, min(low, space.upper)), exp)
    count = used = len(edges) - 1
    ends, owner = np.empty((count + 2 * n, 2)), np.zeros(count + 2 * n, np.int64)
    whole = np.zeros((n, 2), np.int64)
    for j in range(count):
        ends[j, 0], ends[j, 1] = edges[j], edges[j + 1]
    for i in range(n):
        a, b = limits[i, 0], limits[i, 1]
        first = count_below(edges, len(edges), a, False)
        last = count_below(edges, len(edges), b, True) - 1
        stop, start = (edges[first], edges[last]) if first <= last else (b, b)
        if a < b and first <= last:
            whole[i, 0], whole[i, 1] = first, last
        for left, right in ((a, stop), (start, b)):
            if a < b and left < right:
                ends[used, 0], ends[used, 1], owner[used] = left, right, i
                used += 1
    return Panels(count, nodes, ends[:used], owner, whole, signs, cycles)


@kernel
def integrals(space: Space, table: Floats2D, lower: Floats, upper: Floats, exp: bool) -> Floats2D:
    """Return the integrals of every curve, or of its exponential."""
    out = np.zeros((len(table), len(lower)))
    for curve in range(len(table)):
        panels = _lay_panels(space, table[curve], lower, upper, exp)
        sums = _quadrature(space, table[curve], panels.ends, panels.nodes, exp)
        running = np.zeros(panels.total + 1)
        for j in range(panels.total):
            running[j + 1] = running[j] + sums[j, 0]
        for j in range(panels.total, len(sums)):
            out[curve, panels.owner[j]] += sums[j, 0]
        for i in range(len(lower)):
            first, stop = panels.whole[i, 0], panels.whole[i, 1]
            middle = running[stop] - running[first]
            if not abs(middle) > CANCELLATION * abs(running[stop]):
                middle = 0.0
                for j in range(first, stop):
                    middle += sums[j, 0]
            out[curve, i] = panels.signs[i] * (out[curve, i] + middle)
            if panels.cycles[i] != 0.0:
                out[curve, i] += panels.cycles[i] * running[-1]
    return out


@kernel
def pull_back_integrals(
    space: Space, table: Floats2D, lower: Floats, upper: Floats, exp: bool, gradient: Floats2D
) -> Floats2D:
    """Return the gradient in a table, given that in its `integrals`."""
    out = np.zeros(table.shape)
    for curve in range(len(table)):
        row, given = table[curve], gradient[curve]
        panels = _lay_panels(space, row, lower, upper, exp)
        shares = np.zeros(len(panels.ends) + 1)  # For the panels, first as differences.
        for i in range(len(lower)):
            shares[panels.whole[i, 0]] += panels.signs[i] * given[i]
            shares[panels.whole[i, 1]] -= panels.signs[i] * given[i]
            shares[0] += panels.cycles[i] * given[i]
        for j in range(1, panels.total):
            shares[j] += shares[j - 1]
        for j in range(panels.total, len(panels.ends)):
            shares[j] = panels.signs[panels.owner[j]] * given[panels.owner[j]]
        x, weights = _rule(panels.ends, panels.nodes)
        found = values_of_row(space, row, x[: len(x) * exp], variable(0))
        for j in range(len(x)):
            weights[j] *= shares[j // panels.nodes] * (np.exp(found[j]) if exp else 1.0)
        pull_back_row(space, row, x, variable(0), weights, out[curve])
    return out
