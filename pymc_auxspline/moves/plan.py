"""Which moves make up an update, and how many of them."""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.moves.sweep import Move, mixture
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term

# Shares of the moves, chosen for effective draws per second over the shapes in `benchmarks/`.
FREE_MOVES = {
    Move.BIRTH_DEATH: 4.0,
    Move.RELOCATE: 1.5,
    Move.SLIDE: 1.5,
    Move.SHIFT_RUN: 2.0,
    Move.DIFFERENCE: 7.0,
    Move.SPLIT_MERGE: 4.0,
    Move.RESPACE: 2.0,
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
    shuffle = not weights.keys().isdisjoint(FREE_MOVES)
    redraw = shuffle or not weights.keys().isdisjoint(LOCATION_MOVES)
    if np.isfinite(term.log_prior).sum() == 1:
        weights = {move: share for move, share in weights.items() if move not in _CHANGE_COUNT}
    if c:
        weights = {**weights, Move.C: term.curves * sum(weights.values()) / 16.0 or 1.0}
    return Plan(mixture(weights) if weights else None, shuffle, redraw)


class Effort:
    """The number of moves in a draw, set while tuning so that draws are nearly independent.

    Tuning itself makes fewer, and sees how many of its draws it takes to forget the state.
    """

    # Moves for each knot. Beyond this many, a longer chain does as well.
    MOST = 30.0
    # The correlation between one draw's count, or fit, and the next, at which more moves would
    # cost as much as PyMC's own work on the draws that they save.
    TARGET = 0.2

    def __init__(self, sites: int) -> None:
        # Once the tree outgrows the processor's cache a move costs more, and fewer of them pay.
        self.most = self.MOST * min(1e4 / sites, 1.0) ** 0.1
        self.knots, self.least, self.per_knot = 3.0, 14.0, self.most
        self.offered = 0
        self.history: list[tuple[float, float]] = []

    @property
    def _tuning_per_knot(self) -> float:
        return min(3.0 + self.knots / 3.0, self.most)  # Many knots take long to settle.

    def moves(self, tune: bool) -> int:
        """Return the number of moves to make in the next draw."""
        return int((self._tuning_per_knot if tune else self.per_knot) * (self.knots + 2.0))

    def may_rest(self) -> bool:
        """Tell whether to skip a tuning draw. With few knots, 250 draws teach nearly all."""
        self.offered += 1
        return len(self.history) >= 250 and self.knots < 12.0 and self.offered % 10 != 0

    def observe(self, count: int, fit: float) -> None:
        """Learn from one draw's count, and from a measure of fit that only the knots affect."""
        self.knots += 0.02 * (count - self.knots)
        self.history.append((count, fit))

    def freeze(self) -> None:
        """Choose the number of moves from what tuning saw."""
        series = np.array(self.history[len(self.history) // 5 :])
        if len(series) < 100:
            return
        series -= series.mean(axis=0)
        variance, lag = (series**2).sum(axis=0) + 1e-300, 1
        while lag * self._tuning_per_knot < self.most:
            if ((series[lag:] * series[:-lag]).sum(axis=0) / variance).max() < self.TARGET:
                break
            lag += 1
        self.per_knot = float(np.clip(lag * self._tuning_per_knot, self.least, self.most))
