"""What each step method does in one draw."""

from typing import Any

from pymc_auxspline.moves.general import GeneralUpdater
from pymc_auxspline.moves.joint import JointMove, JointSettings
from pymc_auxspline.moves.normal import NormalUpdater
from pymc_auxspline.moves.plan import FREE_MOVES, INDICATOR_MOVES, LOCATION_MOVES
from pymc_auxspline.moves.rejection import draw_locations
from pymc_auxspline.moves.sweep import Move
from pymc_auxspline.steps.runner import Runner
from pymc_auxspline.steps.terms import ModelTerm


class DefaultRunner(Runner):
    """`SplineStep`: the fastest moves for the variables that it has been given."""

    def __init__(self, term: ModelTerm, owned: set[str], compile_kwargs: dict[str, Any]) -> None:
        if {"z", "gamma"} <= owned:
            moves = FREE_MOVES
        else:
            moves = INDICATOR_MOVES if "z" in owned else LOCATION_MOVES if "gamma" in owned else {}
        super().__init__(term, owned, moves, compile_kwargs)

    def other_tallies(self) -> list[str]:
        """Report the noise too, if it is ours."""
        return ["noise"] if "noise" in self.owned else super().other_tallies()

    def move_normal(self, updater: NormalUpdater, tune: bool) -> None:
        """Make the tuned number of moves, with the noise updated between stretches of them."""
        stretches = 1 if tune or self.noise_model is None else updater.stretches
        moves = updater.effort.moves(tune) // stretches
        for _ in range(1 if tune else updater.effort.repeats * stretches):
            updater.advance(self.plan, moves, self.noise_model)

    def move_general(self, updater: GeneralUpdater, tune: bool) -> None:
        """Make the tuned number of rounds."""
        for _ in range(1 if tune else updater.effort.repeats):
            updater.advance(self.plan, tune)


class IndicatorRunner(Runner):
    """`AddDeleteSwapStep`."""

    label = "indicator_"

    def __init__(self, term: ModelTerm, n_moves: int) -> None:
        super().__init__(term, {"z"}, INDICATOR_MOVES, {})
        self.n_moves = n_moves

    def move_normal(self, updater: NormalUpdater, tune: bool) -> None:
        """Make the moves."""
        updater.advance(self.plan, self.n_moves, None)

    def move_general(self, updater: GeneralUpdater, tune: bool) -> None:
        """Make the moves on the stand-in, which is then the likelihood itself but for outliers."""
        updater.round(self.plan, self.n_moves, 1.0)


class LocationRunner(Runner):
    """`KnotLocationStep`. It leaves the count alone, so the count may set the number of moves."""

    label = "location_"

    def __init__(self, term: ModelTerm, exact: bool) -> None:
        super().__init__(term, {"gamma"}, {Move.LOCATION: 1.0}, {})
        self.exact = exact

    def move_normal(self, updater: NormalUpdater, tune: bool) -> None:
        """Make one move for each knot."""
        if self.exact:
            draw_locations(updater.chain, updater.bias)
        updater.advance(self.plan, 0 if self.exact else updater.count, None)

    def move_general(self, updater: GeneralUpdater, tune: bool) -> None:
        """Make one move for each knot, and test each with the true likelihood."""
        for _ in range(updater.count):
            updater.round(self.plan, 1, 0.0)
        updater.round(self.plan, 0, updater.rng.random() ** 2)


class JointRunner(Runner):
    """`JointProposalStep`."""

    label = "joint_"

    def __init__(self, term: ModelTerm, settings: JointSettings) -> None:
        super().__init__(term, {"z"}, INDICATOR_MOVES, {}, fast=False)
        self.settings, self.tallied = settings, []

    def other_tallies(self) -> list[str]:
        """Report the joint moves and the random walk."""
        return ["joint", "random_walk"]

    def move_general(self, updater: GeneralUpdater, tune: bool) -> None:
        """Make the moves."""
        JointMove(updater, self.settings).run(self.plan)
