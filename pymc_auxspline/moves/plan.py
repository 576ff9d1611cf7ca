"""Which moves make up an update, and how many of them."""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.moves.sweep import Move, mixture
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term

# Shares of the moves, chosen for effective draws per second over the shapes in `benchmarks/`.
FREE_MOVES = {
    Move.BIRTH_DEATH: 3.0,
    Move.RELOCATE: 1.0,
    Move.SLIDE: 3.0,
    Move.SHIFT_RUN: 2.0,
    Move.SPLIT_MERGE: 4.0,
    Move.RESPACE: 3.0,
    Move.WINDOW: 1.0,
}
INDICATOR_MOVES = {Move.ADD_DELETE: 1.0, Move.SWAP: 1.0}
LOCATION_MOVES = {Move.LOCATION: 1.0, Move.NUDGE: 1.0}
_CHANGE_COUNT = (Move.BIRTH_DEATH, Move.SPLIT_MERGE, Move.RESPACE)


class Plan(NamedTuple):
    """A mixture of moves, and what else of z and gamma they may touch."""

    moves: Floats | None  # None moves nothing but the coefficients.
    shuffle: bool
    redraw: bool


def make_plan(term: Term, weights: dict[Move, float], c: bool) -> Plan:
    """Mix these moves with those of c, leaving out any that could never be accepted."""
    shuffle, redraw = Move.SLIDE in weights, Move.SLIDE in weights or Move.LOCATION in weights
    if np.isfinite(term.log_prior).sum() == 1:
        weights = {move: share for move, share in weights.items() if move not in _CHANGE_COUNT}
    if c:
        weights = {**weights, Move.C: term.curves * sum(weights.values()) / 12.0 or 1.0}
    return Plan(mixture(weights) if weights else None, shuffle, redraw)


class Effort:
    """The number of moves in a draw, set while tuning so that draws are nearly independent."""

    # Moves for each knot: the first guess, and the bounds. More than the upper bound costs
    # more time than it saves, and a longer chain does as well.
    START, LEAST, MOST = 12.0, 6.0, 30.0
    WINDOW = 100  # Draws between adjustments.
    TARGET = 0.4  # Correlation between one draw's count, or evidence, and the next.

    def __init__(self) -> None:
        self.per_knot, self.knots = self.START, 3.0
        self.history: list[tuple[float, float]] = []

    @property
    def moves(self) -> int:
        """The moves to make in the next draw."""
        return int(self.per_knot * (self.knots + 2.0))

    def observe(self, count: int, fit: float) -> None:
        """Learn from one draw's count, and from a measure of its fit that only the knots affect."""
        self.knots += 0.05 * (count - self.knots)
        self.history.append((count, fit))
        if len(self.history) < self.WINDOW:
            return
        series = np.array(self.history) - np.mean(self.history, axis=0)
        self.history.clear()
        correlation = (series[1:] * series[:-1]).sum(axis=0) / ((series**2).sum(axis=0) + 1e-300)
        # A correlation falls about geometrically with the number of moves.
        factor = np.log(self.TARGET) / np.log(np.clip(correlation.max(), 0.2, 0.7))
        self.per_knot = float(np.clip(self.per_knot * np.sqrt(factor), self.LEAST, self.MOST))
