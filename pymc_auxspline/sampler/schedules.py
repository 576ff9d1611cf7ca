"""What each step method does to a term."""

from dataclasses import dataclass

from pymc_auxspline.sampler.general import GeneralUpdater
from pymc_auxspline.sampler.moves.joint import JointMove, JointSettings
from pymc_auxspline.sampler.moves.rejection import draw_locations
from pymc_auxspline.sampler.sweep import Move
from pymc_auxspline.sampler.tuning.plan import FREE_MOVES, INDICATOR_MOVES, LOCATION_MOVES
from pymc_auxspline.sampler.updater import Updater

# Most proposals from a whole interval fail, and each costs far less than an exact test does.
LOCATION_ROUNDS, LOCATION_TRIES = 4, 40
C_MOVES = 12


class Default:
    """`SplineStep`: the fastest moves for the variables that it has been given."""

    label, tuned, normal = "", True, True
    helps = False  # It is left with c alone, beside other steps that move the knots.

    def moves(self, owned: set[str]) -> dict[Move, float]:
        """Return the mixture."""
        if {"z", "gamma"} <= owned:
            return FREE_MOVES
        return INDICATOR_MOVES if "z" in owned else LOCATION_MOVES if "gamma" in owned else {}

    def tallies(self, corrected: bool) -> dict[str, str]:
        """Report the exact tests."""
        return {f"{self.label}correction": "correction"} if corrected else {}

    def __call__(self, updater: Updater, tune: bool, share: float) -> None:
        """Make the tuned number of moves."""
        if self.helps and updater.plan.moves is not None:
            updater.round(C_MOVES, updater.rng.random())
        else:
            updater.advance(tune, share)


@dataclass
class Indicators(Default):
    """`AddDeleteSwapStep`."""

    n_moves: int
    label, tuned = "indicator_", False

    def __call__(self, updater: Updater, tune: bool, share: float) -> None:
        """Make the moves in one round."""
        updater.round(self.n_moves, 1.0)


@dataclass
class Locations(Default):
    """`KnotLocationStep`. It leaves the count alone, so the count may set the number of moves."""

    exact: bool
    label, tuned = "location_", False

    def moves(self, owned: set[str]) -> dict[Move, float]:
        """Return the one move."""
        return {Move.LOCATION: 1.0}

    def __call__(self, updater: Updater, tune: bool, share: float) -> None:
        """Make a few moves for each knot, in a few rounds, and renew the coefficients."""
        if self.exact:
            draw_locations(updater.chain)
        for _ in range(0 if self.exact or not updater.count else LOCATION_ROUNDS):
            updater.round(1 + int(updater.rng.random() * LOCATION_TRIES * updater.count), 0.0)
        updater.round(0, updater.rng.random() ** 2)


@dataclass
class Joint(Default):
    """`JointProposalStep`."""

    settings: JointSettings
    label, tuned, normal = "joint_", False, False

    def moves(self, owned: set[str]) -> dict[Move, float]:
        """Return none: it makes its own."""
        return {}

    def tallies(self, corrected: bool) -> dict[str, str]:
        """Report the joint moves and the random walk."""
        return {"joint": "joint", "random_walk": "random_walk"}

    def __call__(self, updater: Updater, tune: bool, share: float) -> None:
        """Make the moves."""
        assert isinstance(updater, GeneralUpdater)
        JointMove(updater, self.settings).run()
