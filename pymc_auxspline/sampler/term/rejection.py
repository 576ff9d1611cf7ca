"""Exact draws of one knot's location, under a normal likelihood with one noise sd.

Given the other knots, the density of a location under the paper's prior is proportional to
exp(lambda E). E is the explained sum of squares, lambda is g / (1 + g) / (2 sigma**2), and the
number of columns does not change.

The bound: for any location between two neighbouring sites, the curve agrees at the sites with a
spline on the other knots, with free ends, plus a polynomial that starts at the right-hand site.
Natural and periodic splines are such splines too. Least squares over that larger space explains
at least E, so it bounds the density over the whole gap.

The default prior's penalty bends the density p, so that the envelope h may dip below it. The
trials then follow min(p, h), and keeping one with probability min(1, max(1, p'/h') / max(1, p/h))
makes the update exact all the same (Tierney, 1994).

The paper's section 2.2 suggests rejection sampling of gamma, and gives no bound.
"""

import numpy as np
from scipy import linalg

from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.numerics.products import sparse_design
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.coefficients import measure_fit
from pymc_auxspline.sampler.knots.state import Chain, Draw, Move
from pymc_auxspline.sampler.knots.sweep import refactor
from pymc_auxspline.sampler.metropolis import accept

# After this many trials the knot stays put. The chance of that does not depend on where it
# is, so the update is a mixture of an exact draw and no move, and still exact.
MAX_TRIALS = 2000
# Directions weaker than this are rounding error. A design that needed one is rank deficient.
RANK_TOLERANCE = 1e-11
# The envelope is compared with the density in this many of the most probable gaps.
BEST_GAPS = 5


def explained_bounds(chain: Chain, others: Floats, first_sites: Ints) -> Floats:
    """Bound the explained sum of squares, for one more knot just before each of some sites."""
    space = chain.space._replace(natural=False, periodic=False)
    x, (counts, sums) = chain.tree.x, chain.tree.values.T[:2]
    root = np.sqrt(counts)
    design = sparse_design(space, others, x).toarray() * root[:, None]
    design /= np.maximum(np.linalg.norm(design, axis=0), TINY)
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


def _evidence(chain: Chain, z: Ints, gamma: Floats) -> float:
    if layout.load(chain, z, gamma) and refactor(chain):
        return float(chain.current.evidence + chain.current.placing)
    chain.singular += 1
    return -np.inf


def draw_locations(chain: Chain) -> None:
    """Redraw each knot in turn by rejection, from an envelope that is constant on each gap."""
    x, rng = chain.tree.x, chain.rng
    z = np.zeros(len(chain.gamma), np.int64)
    gamma = chain.gamma.copy()
    layout.fill(chain, False, False, Draw(z, gamma, chain.beta.copy(), chain.current.c.copy()))
    precision = chain.given.precision
    g = chain.current.c[0] * chain.given.scale[0] ** 2 * precision
    sharpness = 0.5 * precision * g / (1.0 + g)
    for slot in np.flatnonzero(z).tolist():
        lower, upper, old = chain.prior.lower[slot], chain.prior.upper[slot], gamma[slot]
        if lower == upper:
            continue
        edges = np.concatenate([[lower], x[(x > lower) & (x < upper)], [upper]])
        others = np.sort(gamma[(z != 0) & (np.arange(len(z)) != slot)])
        envelope = sharpness * explained_bounds(chain, others, np.searchsorted(x, edges[1:]))
        running = np.cumsum(np.diff(edges) * np.exp(envelope - envelope.max()))
        excess = _evidence(chain, z, gamma) - envelope[np.searchsorted(edges[1:-1], old)]
        if not chain.tree.penalty:  # All of the evidence but exp(lambda E) is a constant.
            constant = chain.current.evidence - 0.5 * measure_fit(chain)[2]
        else:
            constant = _typical_excess(chain, z, gamma, slot, edges, envelope)
        for _ in range(MAX_TRIALS if np.isfinite(constant) else 0):
            gap = np.searchsorted(running, rng.random() * running[-1])
            gamma[slot] = rng.uniform(edges[gap], edges[gap + 1])
            chain.tally[Move.LOCATION, 0] += 1
            over = _evidence(chain, z, gamma) - envelope[gap] - constant
            if accept(rng, over):
                if accept(rng, max(over, 0.0) - max(excess - constant, 0.0)):
                    chain.tally[Move.LOCATION, 1] += 1
                    old = gamma[slot]
                break
        gamma[slot] = old
    layout.load(chain, z, gamma)
    refactor(chain)


def _typical_excess(
    chain: Chain, z: Ints, gamma: Floats, slot: int, edges: Floats, envelope: Floats
) -> float:
    """Return the largest log p / h at the middles of the best gaps. The knot's place has no say."""
    gamma, most = gamma.copy(), -np.inf
    for gap in np.argsort(envelope)[-BEST_GAPS:]:
        gamma[slot] = 0.5 * (edges[gap] + edges[gap + 1])
        most = max(most, _evidence(chain, z, gamma) - envelope[gap])
    return most
