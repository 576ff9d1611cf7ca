"""Where the default prior puts knots: among the data, and never about a single row.

The paper's intervals hold equal counts of rows and one knot each. The default prior keeps both
ideas, in a form that still lets knots pile up for a cusp or a jump.

- A knot of a smooth curve is equally likely in each of some bins, which hold equal numbers of the
  distinct x. It is uniform within its bin.
- Each basis function B should rest on as many rows as the term's resolution r. The rows that it
  rests on are Kish's effective number, w = (sum of B)**2 / (sum of B**2), and 1 / w is about the
  leverage of the heaviest of them. If w is below r, the log prior loses THIN_COST (r / w - 1).
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import Space, column, n_columns
from pymc_auxspline.numerics.curve import count_below
from pymc_auxspline.numerics.gram import (
    CONDITION_LIMIT,
    DesignLimits,
    Pieces,
    log_prior_determinant,
    row_size,
    sum_pieces,
)
from pymc_auxspline.numerics.jit import Floats, Floats2D, inlined, inner, kernel
from pymc_auxspline.numerics.moments import Tree

# A bin holds at least this many distinct x, so that chance moves its width by only a quarter. Two
# bins of ten cost the paper's second example 3%. With this many bins, the sparsest 3% at each end
# of a skewed x have their own.
SITES_IN_A_BIN, MOST_BINS = 16, 32
# What a function that rests on half the resolution costs, in logs. A spike then costs its row ten
# times what it gains, since a cusp has several times the leverage of any one of its functions. At
# four times, spikes come back on `k401ksubs`, with 15% more error.
THIN_COST = 25.0
# The farthest rows have great leverage on an end function wherever the knots are, so it needs only
# this share of the resolution. At a share of one, a skewed x with long-tailed y gets only a line.
END_SHARE = 0.25
# A function with less than this sum of squares holds no rows, and counts as resting on one.
EMPTY = 1e-12


class Bins(NamedTuple):
    """The density of a knot's place, over the uniform one on the domain. No bins means uniform."""

    edges: Floats  # (bins + 1,)
    log_density: Floats  # (bins,)


def equal_bins(sites: Floats, domain: Floats) -> Bins:
    """Cut a domain into bins that hold equal numbers of the distinct x."""
    count = int(np.clip(len(sites) // SITES_IN_A_BIN, 1, MOST_BINS))
    edges = np.quantile(sites, np.linspace(0.0, 1.0, count + 1))
    edges[[0, -1]] = domain
    return Bins(edges, -np.log(count * np.diff(edges) / np.ptp(domain)))


def no_bins() -> Bins:
    """Return the uniform density."""
    return Bins(np.empty(0), np.empty(0))


@inlined
def log_density_at(bins: Bins, place: float) -> float:
    """Return the log density of a knot at one place."""
    count = len(bins.log_density)
    if count == 0:
        return 0.0
    return float(bins.log_density[index(count_below(bins.edges[1:], count - 1, place, True))])


@inner
def log_density_of_places(bins: Bins, knots: Floats, k: int) -> float:
    """Return the log density of the first k knots."""
    total = 0.0
    for i in range(k if len(bins.log_density) else 0):
        total += log_density_at(bins, knots[index(i)])
    return total


@inner
def cost_of_thin_functions(
    space: Space, pieces: Pieces, resolution: float, work: Floats2D
) -> float:
    """Return what the log prior loses to the basis functions that rest on too few rows."""
    if resolution <= 1.0:
        return 0.0
    m, size = n_columns(space, pieces.k), row_size(space.degree)
    sums, squares = work[0], work[1]
    for j in range(index(m)):
        sums[j] = squares[j] = 0.0
    for piece in range(pieces.k + 1):
        counted = pieces.sums[index(pieces.rows[index(piece)]), 0]
        for r in range(space.degree + 1):
            j = index(column(space, m, piece, r))
            sums[j] += counted[index(r)]
            squares[j] += counted[index((1 + r) * size + r)]
            for s in range(r if m <= space.degree else 0):  # A short cycle meets itself.
                if index(column(space, m, piece, s)) == j:
                    squares[j] += 2.0 * counted[index((1 + s) * size + r)]
    total = 0.0
    for j in range(m):
        leverage = min((squares[index(j)] + EMPTY) / (sums[index(j)] ** 2 + EMPTY), 1.0)
        at_an_end = not space.periodic and (j == 0 or j == m - 1)
        wanted = END_SHARE * resolution if at_an_end else resolution
        total += max(wanted * leverage - 1.0, 0.0)
    return THIN_COST * total


@kernel
def _log_placing(space: Space, knots: Floats, tree: Tree, bins: Bins, resolution: float) -> float:
    work = np.empty((2, n_columns(space, len(knots))))
    cost = cost_of_thin_functions(space, sum_pieces(space, tree, knots), resolution, work)
    return log_density_of_places(bins, knots, len(knots)) - cost


def log_knot_factors(
    space: Space, knots: Floats, tree: Tree, min_gap: float, resolution: float
) -> tuple[float, float]:
    """Return the logs of det(P)**1/2, which is -inf if the knots are not allowed, and of the rest.

    Each curve on the knots brings the first. The rest is both factors above, and is counted once.

    The test of rank is a little looser than the sampler's, so that rounding can never make a state
    that the sampler accepted impossible for the model's other steps.
    """
    loose = DesignLimits(min_gap, 2.0 * CONDITION_LIMIT)
    determinant = 0.5 * log_prior_determinant(space, knots, tree, loose)
    if determinant == -np.inf:
        return determinant, 0.0
    bins = equal_bins(tree.x, np.array([space.lower, space.upper])) if tree.by_rank else no_bins()
    return determinant, _log_placing(space, knots, tree, bins, resolution)
