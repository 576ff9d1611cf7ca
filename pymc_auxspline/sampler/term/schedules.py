"""The moves that each step method makes when it is a term's turn.

`Default` is that of `SplineStep`. `Indicators` and `Locations` make the paper's first algorithm
(section 2.2), and `JointProposal` is in its second (section 3.1).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pymc_auxspline.sampler.knots.plan import FREE_MOVES, INDICATOR_MOVES, LOCATION_MOVES
from pymc_auxspline.sampler.knots.state import Move
from pymc_auxspline.sampler.term.joint_move import JointMove, JointSettings
from pymc_auxspline.sampler.term.rejection import draw_locations
from pymc_auxspline.sampler.term.spline import SplineState
from pymc_auxspline.sampler.term.update import advance, make_round

# Most proposals from a whole interval fail, and each costs far less than an exact test does.
LOCATION_ROUNDS, LOCATION_TRIES = 4, 40
# The moves of c in a draw, where other steps move the knots. A dozen nearly forget its last value.
C_MOVES = 12


def _round(term: SplineState, n_moves: int, renew: float) -> None:
    """Make a round. A corrected one renews the whitened coefficients only in part."""
    make_round(
        term, term.predictor, n_moves, 0.0 if term.predictor.exact else math.sqrt(1.0 - renew)
    )


class Default:
    """`SplineStep`: the fastest moves for the variables that it has been given."""

    label = ""  # Goes into the names of the statistics that several steps may report.
    tuned = True  # Whether a draw is as many turns as tuning asks for, or always one.
    may_be_exact = True  # Whether it makes use of a likelihood that is normal.
    tests: tuple[Move, ...] = ()  # Those to report, in place of the correction.

    def moves(self, owned: set[str]) -> dict[Move, float]:
        """Return the mixture of moves, given the parts of the term that it may change."""
        if {"z", "gamma"} <= owned:
            return FREE_MOVES
        return INDICATOR_MOVES if "z" in owned else LOCATION_MOVES if "gamma" in owned else {}

    def work(self, term: SplineState) -> Callable[..., None]:
        """Return the term's hook for a turn."""
        return advance


class Helper(Default):
    """`SplineStep` when it is left with c alone, beside other steps that move the knots."""

    def work(self, term: SplineState) -> Callable[..., None]:
        """Make a few moves of c, if that is free."""
        return (lambda: _round(term, C_MOVES, term.chain.rng.random())) if term.moves else advance


@dataclass
class Indicators(Default):
    """`AddDeleteSwapStep`."""

    n_moves: int
    label, tuned = "indicator_", False

    def work(self, term: SplineState) -> Callable[..., None]:
        """Make the moves in one round."""
        return lambda: _round(term, self.n_moves, 1.0)


@dataclass
class Locations(Default):
    """`KnotLocationStep`. It leaves the count alone, so the count may set the number of moves."""

    by_rejection: bool
    label, tuned = "location_", False

    def moves(self, owned: set[str]) -> dict[Move, float]:
        """Return the one move."""
        return {Move.LOCATION: 1.0}

    def work(self, term: SplineState) -> Callable[..., None]:
        """Make a few moves for each knot, in a few rounds, and renew the coefficients."""

        def turn() -> None:
            rng, count = term.chain.rng, term.chain.current.k
            if self.by_rejection:
                draw_locations(term.chain)
            for _ in range(0 if self.by_rejection or not count else LOCATION_ROUNDS):
                _round(term, 1 + int(rng.random() * LOCATION_TRIES * count), 0.0)
            _round(term, 0, rng.random() ** 2)

        return turn


@dataclass
class JointProposal(Default):
    """`JointProposalStep`."""

    settings: JointSettings
    label, tuned, may_be_exact = "joint_", False, False
    tests = (Move.JOINT, Move.RANDOM_WALK)

    def moves(self, owned: set[str]) -> dict[Move, float]:
        """Return none: it makes its own."""
        return {}

    def work(self, term: SplineState) -> Callable[..., None]:
        """Make the moves."""
        return JointMove(term, term.predictor, self.settings).run
