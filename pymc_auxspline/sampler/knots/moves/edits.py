"""Adding and removing knots in a proposal, with the factor that each brings to the ratio.

The moves that work by location treat the knots as a set, each tagged with a group of identical
intervals. A group of N intervals of width w that holds j knots stands for N! / (N - j)! ways
to fill the intervals, each of density w**-j. So one more knot multiplies the prior by
(N - j) / w, apart from the prior on the count, which `accept` sees to. The group of a new knot
is picked evenly among the `cover` groups that contain it, which the ratio must undo. Together:

    weight of a knot = (N - j) * cover / w,    j not counting the knot itself.

The ratio is multiplied by the weight of each knot added, and divided by that of each removed.
"""

import numpy as np

from pymc_auxspline.numerics.jit import inlined, inner
from pymc_auxspline.sampler.knots.state import Chain, Config


@inlined
def choose(chain: Chain, options: int) -> int:
    """Pick one of 0, ..., options - 1."""
    return int(chain.rng.random() * options)


@inlined
def between(chain: Chain, lower: float, upper: float) -> float:
    """Draw uniformly from a range, which may have no width."""
    return min(lower + (upper - lower) * chain.rng.random(), upper)


@inner
def take_out(config: Config, i: int) -> None:
    """Delete the i-th knot."""
    config.k -= 1
    for j in range(i, config.k):
        config.knots[j], config.slots[j] = config.knots[j + 1], config.slots[j + 1]


@inner
def put_in(config: Config, location: float, slot: int) -> None:
    """Insert a knot in its sorted place."""
    j = config.k
    while j > 0 and config.knots[j - 1] > location:
        config.knots[j], config.slots[j] = config.knots[j - 1], config.slots[j - 1]
        j -= 1
    config.knots[j], config.slots[j] = location, slot
    config.k += 1


@inner
def vacancies(chain: Chain, slot: int) -> int:
    """Count the intervals in a slot's group that hold no proposed knot."""
    prior, config = chain.prior, chain.proposal
    if prior.groups == 1:
        return prior.capacity[slot] - config.k
    left = prior.capacity[slot]
    for i in range(config.k):
        left -= prior.leader[config.slots[i]] == prior.leader[slot]
    return left


@inner
def _covering(chain: Chain, location: float, wanted: int) -> tuple[int, int]:
    """Count the groups of some width that contain a location, and name the `wanted`-th."""
    prior, cover, found = chain.prior, 0, -1
    for group in range(prior.groups):
        slot = prior.leaders[group]
        if (
            prior.lower[slot] <= location <= prior.upper[slot]
            and prior.lower[slot] < prior.upper[slot]
        ):
            if cover == wanted:
                found = slot
            cover += 1
    return cover, found


@inner
def add(chain: Chain, location: float) -> float:
    """Add a knot to the proposal and return its log weight, or -inf if there is no room."""
    cover, slot = _covering(chain, location, 0)
    if cover == 0:
        return -np.inf
    if cover > 1:
        slot = _covering(chain, location, choose(chain, cover))[1]
    free = vacancies(chain, slot)
    if free <= 0:
        return -np.inf
    put_in(chain.proposal, location, slot)
    return float(np.log(free * cover / (chain.prior.upper[slot] - chain.prior.lower[slot])))


@inner
def remove(chain: Chain, i: int) -> float:
    """Remove the i-th proposed knot and return minus its log weight.

    A fixed candidate gives -inf, since no move by location could put it back.
    """
    location, slot = chain.proposal.knots[i], chain.proposal.slots[i]
    width = chain.prior.upper[slot] - chain.prior.lower[slot]
    take_out(chain.proposal, i)
    if width == 0.0:
        return -np.inf
    return float(np.log(width / (vacancies(chain, slot) * _covering(chain, location, 0)[0])))


@inner
def remove_run(chain: Chain, start: int, length: int) -> float:
    """Remove neighbouring knots and return minus their log weights."""
    total = 0.0
    for _ in range(length):
        total += remove(chain, start)
    return total
