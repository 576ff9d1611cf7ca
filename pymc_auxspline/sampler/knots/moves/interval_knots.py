"""The moves of the paper's section 2.2, which each change the z or the gamma of one interval.

Each edits `chain.proposal` and returns the log ratio of proposal densities, or -inf if it has
nothing to propose. The locations of the knots that are off come from `chain.gamma`.
"""

import numpy as np

from pymc_auxspline.numerics.jit import inner, seldom
from pymc_auxspline.sampler.knots.moves.edits import between, choose, put_in, take_out
from pymc_auxspline.sampler.knots.moves.free_knots import step_size
from pymc_auxspline.sampler.knots.state import Chain


@inner
def find(chain: Chain, slot: int) -> int:
    """Return the rank of the proposed knot in an interval, or -1 if it has none."""
    for i in range(chain.proposal.k):
        if chain.proposal.slots[i] == slot:
            return i
    return -1


@inner
def _flip(chain: Chain, slot: int) -> None:
    i = find(chain, slot)
    if i < 0:
        put_in(chain.proposal, chain.gamma[slot], slot)
    else:
        chain.gamma[slot] = chain.proposal.knots[i]
        take_out(chain.proposal, i)


@seldom
def add_or_delete(chain: Chain) -> float:
    """Flip the z of one interval. The same pick undoes it, so the proposal is symmetric."""
    _flip(chain, choose(chain, len(chain.gamma)))
    return 0.0


@seldom
def swap(chain: Chain) -> float:
    """Exchange the z of two intervals. The same pick undoes it, so the proposal is symmetric."""
    first = choose(chain, len(chain.gamma))
    second = choose(chain, len(chain.gamma))
    if (find(chain, first) < 0) == (find(chain, second) < 0):
        return -np.inf
    _flip(chain, first)
    _flip(chain, second)
    return 0.0


@inner
def _move_within(chain: Chain, afresh: bool) -> float:
    if chain.proposal.k == 0:
        return -np.inf
    i = choose(chain, chain.proposal.k)
    slot, old = chain.proposal.slots[i], chain.proposal.knots[i]
    lower, upper = chain.prior.lower[slot], chain.prior.upper[slot]
    location = between(chain, lower, upper) if afresh else old + step_size(chain, upper - lower)
    if not lower <= location <= upper or location == old:
        return -np.inf
    take_out(chain.proposal, i)
    put_in(chain.proposal, location, slot)
    return 0.0


@seldom
def redraw_location(chain: Chain) -> float:
    """Redraw one knot from its uniform prior, whose density cancels that of the proposal."""
    return _move_within(chain, True)


@seldom
def nudge_location(chain: Chain) -> float:
    """Shift one knot within its interval, by a step whose law is symmetric."""
    return _move_within(chain, False)
