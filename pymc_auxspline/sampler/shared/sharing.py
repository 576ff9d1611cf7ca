"""What a chain does in each draw for terms that share their knots.

The terms may be the trends of several responses, each of which then moves its own knots in its own
engine. Or they may be the levels of one predictor. Its engine could not keep their knots in step,
so they rest there, and take their turns here.

A chain calls these through hooks, so that a model with nothing to share compiles none of them.
"""

import numpy as np

from pymc_auxspline.numerics.jit import Ints, in_place
from pymc_auxspline.numerics.structs import Hook, Struct
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.shared import changes, moves
from pymc_auxspline.sampler.term import update
from pymc_auxspline.sampler.term.spline import SplineState


def are_independent(terms: list[SplineState]) -> bool:
    """Tell whether the likelihood of some terms of one predictor is a product over them."""
    reads = np.array([term.multiplier[0] != 0.0 for term in terms])
    owner: Ints = np.where(reads.any(axis=0), reads.argmax(axis=0), -1)
    first, second = terms[0].predictor.likelihood.neighbours()
    return bool(reads.sum(axis=0).max() <= 1 and (owner[first] == owner[second]).all())


class Sharing(Struct):
    """Some terms, with their shared knots."""

    moves: moves.SharedMoves
    moves_jointly: bool
    move: Hook  # (sharing, tuning): the moves with which a draw starts.
    withdraw: Hook  # (sharing, place of a response): let its term move given the others.
    rejoin: Hook  # (sharing, place of a response)
    record: Hook  # (sharing, draw): write z and gamma over those that each term has recorded.

    def __init__(
        self,
        terms: list[SplineState],
        knots: Term,
        of_levels: bool,
        rng: np.random.Generator | None = None,
    ) -> None:
        """Take up some terms. `knots` holds the slots, and the prior on the count."""
        shared = changes.Changes(knots, len(terms), of_levels)
        for term in terms:
            if not len(term.chain.prior.log_odds):  # A step has given it its prior already.
                shared.admit(term.chain)
        own = moves.SharedMoves(shared, terms, rng or terms[0].predictor.rng)
        super().__init__(moves=own, move=move, record=_record)
        self.moves_jointly = not own.in_one_predictor or are_independent(terms)
        if own.in_one_predictor:
            for term in terms:
                term.become_a_level()
        else:
            self.assign(withdraw=withdraw, rejoin=rejoin)


@in_place
def withdraw(sharing: Sharing, s: int) -> None:
    """Take one term out of the shared knots."""
    changes.withdraw(sharing.moves.changes, sharing.moves.terms[s].chain)


@in_place
def rejoin(sharing: Sharing, s: int) -> None:
    """Put it back."""
    changes.rejoin(sharing.moves.changes, sharing.moves.terms[s].chain)


@in_place
def move(sharing: Sharing, tuning: bool) -> None:
    """Move the knots in all the terms at once, and then give any levels their own turns."""
    own = sharing.moves
    moves.prepare_predictors(own)
    if sharing.moves_jointly:
        moves.update(own, tuning)
    for s in range(len(own.terms) if own.in_one_predictor else 0):
        own.predictors[s].tuning = tuning
        withdraw(sharing, s)
        update.update(own.terms[s], own.predictors[s])
        rejoin(sharing, s)
    moves.redraw_free_slots(own)


@in_place
def _record(sharing: Sharing, draw: int) -> None:
    """Each term has recorded its knots in slots that may have changed since."""
    gamma = sharing.moves.changes.gamma
    for term in sharing.moves.terms:
        for slot in range(len(gamma)):
            term.z_draws[draw, slot], term.gamma_draws[draw, slot] = 0, gamma[slot]
        for i in range(term.chain.current.k):
            term.z_draws[draw, term.chain.current.slots[i]] = 1
