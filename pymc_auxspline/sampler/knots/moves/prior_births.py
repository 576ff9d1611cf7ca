"""Birth and death from the prior, for a step whose level the data bound on one side only.

A run of zero counts, or of successes, can be a piece of its own with any level beyond some point.
The Gaussian approximation sees only the near end of that range, so its moves seldom make such a
piece, and then seldom remove it. This move draws the level from its prior instead. On counts with
outages that gives 1.15 times the effective draws a second.

`openings` holds three running totals over the sites: of the rows, and of the sites at which the
likelihood bounds the curve below and above.
"""

import numpy as np

from pymc_auxspline.numerics.basis import edge
from pymc_auxspline.numerics.curve import count_below
from pymc_auxspline.numerics.jit import Floats, inner, seldom
from pymc_auxspline.sampler.knots.moves.edits import add, choose, remove
from pymc_auxspline.sampler.knots.state import Chain, Config, copy_config


@inner
def _total(chain: Chain, totals: Floats, a: float, b: float) -> float:
    """Sum over the sites between two places, given in either order."""
    x, top = chain.tree.x, max(a, b)
    stop = len(x) if top >= chain.space.upper else count_below(x, len(x), top, False)
    return float(totals[stop] - totals[count_below(x, len(x), min(a, b), False)])


@inner
def _ends(chain: Chain, config: Config, first: int, last: int, side: int) -> tuple[float, float]:
    """Return the end of some pieces on one side (0 is the left), and then their other end."""
    left = edge(chain.space, config.knots, config.k, first)
    right = edge(chain.space, config.knots, config.k, last + 1)
    return (right, left) if side else (left, right)


@seldom
def birth_or_death(chain: Chain, openings: Floats) -> float:
    """Propose a birth or a death, if the likelihood leaves the new level unbounded.

    A birth picks one of k + 1 pieces and one of its sides, and cuts off a part of width w there.
    The log of w is uniform over a range D, so w has density 1 / (D w). If the part has a of the
    piece's n rows, its level moves by d ~ N(0, v / a), with v = c scale**2. The death that undoes
    it picks one of k + 1 knots and a side, and gives that side the other's level. Both need the
    part to be unbounded in the direction of d. The picks cancel, and the Jacobian is 1.

    X'X holds the pieces' rows on its diagonal, so a birth multiplies the constant of the levels'
    prior by sqrt(a (n - a) / (2 pi v n)). Over the densities of w and d, that leaves

        sqrt(1 - a / n) exp(a d**2 / (2 v)) D w,

    times the knot's weight (see `edits`). Return the log of this, or -inf if nothing has changed.
    The caller adds the likelihood, the exponent of the levels' prior, and the prior on the count.
    """
    old, beta = chain.current, chain.beta[0]
    k, depth = old.k, np.log(4.0 * len(chain.tree.x))
    birth = chain.rng.random() < 0.5
    side = choose(chain, 2)
    if k + 1 == len(chain.prior.log_prior) if birth else k == 0:
        return -np.inf
    i = choose(chain, k + birth)
    near, far = _ends(chain, old, i, i + 1 - birth, side)
    place = near + (far - near) * np.exp(-depth * chain.rng.random()) if birth else old.knots[i]
    part = _total(chain, openings[0], near, place)
    whole = _total(chain, openings[0], near, far)
    if not (0.0 < part < whole and abs(place - near) >= np.exp(-depth) * abs(far - near)):
        return -np.inf
    variance = old.c[0] * chain.given.scale[0] ** 2 / part
    level = beta[i] if birth else beta[i + 1 - side]
    step = np.sqrt(variance) * chain.rng.standard_normal() if birth else beta[i + side] - level
    if _total(chain, openings[1 + (step > 0.0)], near, place) > 0.0:
        return -np.inf
    copy_config(old, chain.proposal)
    weight = add(chain, place) if birth else remove(chain, i)
    if weight == -np.inf:
        return -np.inf
    copy_config(chain.proposal, old)
    gain = 0.5 * (np.log1p(-part / whole) + step**2 / variance) + np.log(depth * abs(place - near))
    if birth:
        for j in range(k, i - 1, -1):
            beta[j + 1] = beta[j]
        beta[i + side] += step
        return float(weight + gain)
    for j in range(i + side, k):
        beta[j] = beta[j + 1]
    return float(weight - gain)
