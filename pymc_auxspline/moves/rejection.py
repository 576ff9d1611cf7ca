"""Exact draws of one knot's location, under a normal likelihood with one noise sd.

Given the other knots, the density of a location is proportional to exp(lambda E) times a
`design_weight` of at most one. E is the explained sum of squares, lambda is
g / (1 + g) / (2 sigma**2), and the number of columns does not change.

The bound: for any location between two neighbouring sites, the curve agrees at the sites with a
spline on the other knots, with free ends, plus a polynomial that starts at the right-hand site.
Natural and periodic splines are such splines too. Least squares over that larger space explains
at least E, so it bounds the density over the whole gap.
"""

import numpy as np
from scipy import linalg

from pymc_auxspline.moves import layout
from pymc_auxspline.moves.state import SINGULAR, Chain
from pymc_auxspline.moves.sweep import Move, refactor
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.curve import dense_design
from pymc_auxspline.numerics.jit import Floats, Ints

# After this many trials the knot stays put. The chance of that does not depend on where it
# is, so the update is a mixture of an exact draw and no move, and still exact.
MAX_TRIALS = 2000
# Directions weaker than this are rounding error. A design that needed one is rank deficient.
RANK_TOLERANCE = 1e-11


def explained_bounds(chain: Chain, others: Floats, first_sites: Ints) -> Floats:
    """Bound the explained sum of squares, for one more knot just before each of some sites."""
    space = chain.space._replace(natural=False, periodic=False)
    x, (counts, sums) = chain.tree.x, chain.tree.values
    root = np.sqrt(counts)
    design = dense_design(space, others, x, n_columns(space, len(others))) * root[:, None]
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    basis = linalg.orth(design, RANK_TOLERANCE)
    response = sums / root
    bounds = np.full(len(first_sites), np.sum((response @ basis) ** 2))
    for gap, site in enumerate(first_sites):
        # A polynomial on either side completes the same space. The shorter is better scaled.
        side = slice(site, None) if 2 * site > len(x) else slice(None, site)
        if x[side].size:
            extra = np.zeros((len(x), space.degree + 1))
            v = (x[side] - x[side].mean()) / (np.ptp(x[side]) or 1.0)
            extra[side] = np.polynomial.legendre.legvander(v, space.degree) * root[side, None]
            for _ in range(2):  # Once leaves rounding error in what little remains.
                extra -= basis @ (basis.T @ extra)
            directions, strengths, _ = np.linalg.svd(extra, full_matrices=False)
            kept = directions[:, strengths > RANK_TOLERANCE * np.linalg.norm(root)]
            bounds[gap] += np.sum((response @ kept) ** 2)
    return bounds


def draw_locations(chain: Chain, bias: float) -> None:
    """Redraw each knot in turn by rejection, from an envelope that is constant on each gap."""
    x, rng = chain.tree.x, chain.rng
    z, gamma, _, _ = layout.store(chain, False, False)
    spread, variance = chain.current.c[0] * chain.given.scale[0] ** 2, chain.given.noise[0] ** 2
    sharpness = 0.5 / variance * spread / (spread + variance) * (1.0 + bias)
    for slot in np.flatnonzero(z):
        lower, upper, old = chain.prior.lower[slot], chain.prior.upper[slot], gamma[slot]
        if lower == upper:
            continue
        edges = np.concatenate([[lower], x[(x > lower) & (x < upper)], [upper]])
        others = np.sort(gamma[(z != 0) & (np.arange(len(z)) != slot)])
        bounds = explained_bounds(chain, others, np.searchsorted(x, edges[1:]))
        running = np.cumsum(np.diff(edges) * np.exp(sharpness * (bounds - bounds.max())))
        for _ in range(MAX_TRIALS):
            gap = np.searchsorted(running, rng.random() * running[-1])
            gamma[slot] = rng.uniform(edges[gap], edges[gap + 1])
            chain.tally[Move.LOCATION, 0] += 1
            if not (layout.load(chain, z, gamma) and refactor(chain)):
                chain.tally[SINGULAR, 0] += 1
                continue
            _, explained, weight = chain.current.score
            if sharpness * (explained - bounds[gap]) + weight > -rng.standard_exponential():
                chain.tally[Move.LOCATION, 1] += 1
                break
        else:
            gamma[slot] = old
    layout.load(chain, z, gamma)
    refactor(chain)
