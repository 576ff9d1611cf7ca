"""The changes that several series share, and the prior that they leave for each series.

Each slot has one location gamma, and an indicator z for each series. A slot that any series has
on is a change. With k changes, of which change j is had by a_j series, the prior is

    log_count[k] + sum over j of log_subset[a_j].

Given the other series, one series may therefore join any of their changes, which are intervals of
no width to it, or make one of its own in any other slot. All the usual moves serve for that.
"""

import numpy as np

from pymc_auxspline.numerics.jit import Floats, Ints, in_place
from pymc_auxspline.numerics.sharing import SubsetPrior, subset_prior
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.knots.moves.edits import choose
from pymc_auxspline.sampler.knots.state import Chain


class Changes(Struct):
    """The shared changes in one chain."""

    lower: float
    upper: float
    log_count: Floats
    subsets: SubsetPrior
    gamma: Floats  # (K,)
    members: Ints  # (K,) how many series have each slot on

    def __init__(self, term: Term, series: int, of_levels: bool = False) -> None:
        """Start with no changes. The `term` holds the slots, and the prior on the count."""
        super().__init__(
            lower=term.space.lower,
            upper=term.space.upper,
            log_count=term.log_prior.copy(),
            subsets=subset_prior(series, of_levels),
            gamma=term.intervals.mean(axis=1),
            members=np.zeros(len(term.intervals), np.int64),
        )

    def admit(self, chain: Chain) -> None:
        """Make a chain that of one of the series, whose prior `condition` then sets."""
        chain.prior.assign(log_odds=np.zeros(len(self.gamma)), log_shared=self.log_count)
        condition(self, chain)


@in_place
def condition(changes: Changes, chain: Chain) -> None:
    """Give a series its prior, if `members` counts the other series alone."""
    prior = chain.prior
    log_subset = changes.subsets.log_subset
    slots = len(changes.gamma)
    free = 0
    for slot in range(slots):
        if changes.members[slot] == 0:
            prior.members[free], free = slot, free + 1
    prior.leaders[0], prior.groups = prior.members[0], 1
    for slot in range(slots):
        others = changes.members[slot]
        prior.log_odds[slot] = log_subset[others + 1] - log_subset[others]
        if others == 0:
            prior.lower[slot], prior.upper[slot] = changes.lower, changes.upper
            prior.leader[slot], prior.capacity[slot] = prior.leaders[0], free
            prior.first_member[slot] = 0
        else:
            prior.lower[slot] = prior.upper[slot] = changes.gamma[slot]
            prior.leader[slot], prior.capacity[slot] = slot, 1
            prior.first_member[slot] = free + prior.groups - 1
            prior.members[prior.first_member[slot]] = prior.leaders[prior.groups] = slot
            prior.groups += 1
    prior.of_others = prior.groups - 1


@in_place
def withdraw(changes: Changes, chain: Chain) -> None:
    """Take a series out of the changes, so that it may move given the others."""
    for i in range(chain.current.k):
        changes.members[chain.current.slots[i]] -= 1
    condition(changes, chain)


@in_place
def rejoin(changes: Changes, chain: Chain) -> None:
    """Put it back. Each knot that is its own goes to one of the free slots, at random."""
    config = chain.current
    for i in range(config.k):
        slot = config.slots[i]
        if chain.prior.lower[slot] < chain.prior.upper[slot]:
            slot = choose(chain, len(changes.gamma))
            while changes.members[slot] > 0:
                slot = choose(chain, len(changes.gamma))
            config.slots[i], changes.gamma[slot] = slot, config.knots[i]
        changes.members[slot] += 1
