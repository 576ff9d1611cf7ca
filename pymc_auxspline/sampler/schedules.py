"""What each step method does to a term."""

from dataclasses import dataclass

from pymc_auxspline.sampler.general import GeneralUpdater
from pymc_auxspline.sampler.moves.joint import JointMove, JointSettings
from pymc_auxspline.sampler.moves.rejection import draw_locations
from pymc_auxspline.sampler.sweep import Move
from pymc_auxspline.sampler.tuning.plan import FREE_MOVES, INDICATOR_MOVES, LOCATION_MOVES
from pymc_auxspline.sampler.updater import Updater


class Default:
    """`SplineStep`: the fastest moves for the variables that it has been given."""

    label, tuned, normal = "", True, True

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
        """Make one move for each knot, each with a test of its own, and renew the coefficients."""
        if self.exact:
            draw_locations(updater.chain)
        for _ in range(0 if self.exact else updater.count):
            updater.round(1, 0.0)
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
