"""What a chain does for terms that share their knots, before and after each one's own moves.

It does so through hooks, so that a model with nothing to share compiles none of it.
"""

import contextlib
from collections.abc import Iterator

from pymc_auxspline.numerics.jit import in_place
from pymc_auxspline.numerics.structs import Hook, Struct
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.shared import changes, moves
from pymc_auxspline.sampler.term.spline import SplineState


class Sharing(Struct):
    """Some terms with their shared knots. With no terms, each hook does nothing."""

    moves: moves.SharedMoves
    move: Hook  # (sharing, tuning): move the knots in all the terms at once.
    withdraw: Hook  # (sharing, place of a term): let it move given the others.
    rejoin: Hook  # (sharing, place of a term)
    record: Hook  # (sharing, draw): write z and gamma over those that each term has recorded.

    def __init__(self) -> None:
        super().__init__()
        self.name: str | None = None  # of each of the terms

    def among(self, name: str, terms: list[SplineState], knots: Term) -> None:
        """Take up some terms with no knots. `knots` holds the slots, and the prior on the count."""
        shared = changes.Changes(knots, len(terms))
        for term in terms:
            shared.admit(term.chain)
        self.name = name
        self.assign(moves=moves.SharedMoves(shared, terms, terms[0].predictor.rng))
        self.assign(move=_move, withdraw=_withdraw, rejoin=_rejoin, record=_record)

    @contextlib.contextmanager
    def withdrawn(self, s: int) -> Iterator[None]:
        """Let one term move given the others, from Python."""
        if self.name is not None:
            _withdraw(self, s)
        yield
        if self.name is not None:
            _rejoin(self, s)


@in_place
def _move(sharing: Sharing, tuning: bool) -> None:
    moves.update(sharing.moves, tuning)


@in_place
def _withdraw(sharing: Sharing, s: int) -> None:
    changes.withdraw(sharing.moves.changes, sharing.moves.terms[s].chain)


@in_place
def _rejoin(sharing: Sharing, s: int) -> None:
    changes.rejoin(sharing.moves.changes, sharing.moves.terms[s].chain)


@in_place
def _record(sharing: Sharing, draw: int) -> None:
    """Each term has recorded its knots in slots that may have changed since."""
    gamma = sharing.moves.changes.gamma
    for term in sharing.moves.terms:
        for slot in range(len(gamma)):
            term.z_draws[draw, slot], term.gamma_draws[draw, slot] = 0, gamma[slot]
        for i in range(term.chain.current.k):
            term.z_draws[draw, term.chain.current.slots[i]] = 1
