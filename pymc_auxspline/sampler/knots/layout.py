"""Converting between the paper's z and gamma, and the sorted knots that the moves use.

A trace has an indicator and a location for every interval, as in the paper's section 2.1. The moves
need only the locations that are on, in order.
"""

import numpy as np

from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.jit import Floats, Ints, in_place, inner
from pymc_auxspline.sampler.knots.coefficients import level_of
from pymc_auxspline.sampler.knots.moves.edits import between, choose, put_in
from pymc_auxspline.sampler.knots.state import Chain, Draw, copy_config


@in_place
def load(chain: Chain, z: Ints, gamma: Floats) -> bool:
    """Take up z and gamma. Return False if they hold too many knots, or one out of its interval."""
    prior, config = chain.prior, chain.current
    config.k = 0
    for slot in range(len(z)):
        chain.gamma[slot] = gamma[slot]
        if z[slot] != 0:
            if config.k + 1 >= len(prior.log_prior):
                return False
            if not prior.lower[slot] <= gamma[slot] <= prior.upper[slot]:
                return False
            put_in(config, gamma[slot], slot)
    return True


@inner
def copy_coefficients(source: Floats, target: Floats) -> None:
    """Copy the coefficients of every curve."""
    for a in range(len(source)):
        for j in range(np.uint64(source.shape[1])):
            target[a, j] = source[a, j]


@in_place
def save(chain: Chain) -> None:
    """Remember the current knots and coefficients."""
    copy_config(chain.current, chain.saved)
    copy_coefficients(chain.beta, chain.saved_beta)


@in_place
def restore(chain: Chain) -> None:
    """Go back to what was saved. The pieces are stale until the next sweep."""
    copy_config(chain.saved, chain.current)
    copy_coefficients(chain.saved_beta, chain.beta)


@in_place
def centre_coefficients(chain: Chain) -> None:
    """Take the level off the coefficients of a term that has no intercept."""
    for coefficients in chain.beta:
        level = level_of(chain, coefficients)
        for j in range(n_columns(chain.space, chain.current.k)):
            coefficients[j] -= level


@inner
def _shuffle_slots(chain: Chain, z: Ints) -> None:
    """Give each knot an interval at random, from among the identical ones."""
    prior, config = chain.prior, chain.current
    for i in range(config.k):
        leader = prior.leader[config.slots[i]]
        while True:
            slot = prior.members[prior.first_member[leader] + choose(chain, prior.capacity[leader])]
            if z[slot] == 0:
                break
        z[slot], config.slots[i] = 1, slot


@in_place
def fill(chain: Chain, shuffle: bool, redraw: bool, draw: Draw) -> None:
    """Write the current state to a draw.

    Whatever has no effect on the curve is drawn from its prior, which is its exact conditional:
    the unused coefficients; the level if there is no intercept; with `redraw`, the locations of
    the knots that are off; and with `shuffle`, which of several identical intervals is on.
    """
    z, gamma, beta, c = draw
    prior, config = chain.prior, chain.current
    for slot in range(len(z)):
        lower, upper = prior.lower[slot], prior.upper[slot]
        z[slot], gamma[slot] = 0, between(chain, lower, upper) if redraw else chain.gamma[slot]
    if shuffle:
        _shuffle_slots(chain, z)
    for i in range(config.k):
        z[config.slots[i]], gamma[config.slots[i]] = 1, config.knots[i]
    m = n_columns(chain.space, config.k)
    for a in range(len(beta)):
        c[a] = config.c[a]
        level = 0.0 if prior.intercept else chain.given.scale[a] * chain.rng.standard_normal()
        for j in range(m):
            beta[a, j] = chain.beta[a, j] + level
        for j in range(m, beta.shape[1]):
            beta[a, j] = chain.rng.standard_normal()
