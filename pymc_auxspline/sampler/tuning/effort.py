"""How much work goes into one draw."""

import numpy as np
from scipy import stats

from pymc_auxspline.numerics.jit import Floats

# Moves for each knot in one update. Beyond this many, a longer chain does as well.
MOST_PER_KNOT = 30.0
# Fewer moves than this save nothing, beside the Python of a draw, or of one term's turn.
FEWEST_MOVES = 80
# PyMC records this many values of a curve in the time of one move. The moves that are made to
# keep up with it stop at a number beyond which one curve's draws are independent anyway.
VALUES_PER_MOVE, ENOUGH_MOVES = 35, 400
# The correlation between one draw and the next at which more moves would cost as much as PyMC's
# own work on the draws that they save.
TARGET = 0.2
# Beyond this correlation, two chains of 1,000 draws begin to fail PyMC's test of R-hat by chance.
TOLERATED = 0.35
# Updates in one draw, and the sites and moves that they may come to in all.
MOST_REPEATS, MOST_SITES, MOST_MOVES = 8, 8000, 3000
# With few knots, this many tuning draws teach nearly all.
ENOUGH_TUNING = 200


def _autocorrelation(history: list[tuple[float, ...]]) -> Floats:
    """Return the autocorrelation of the ranks of each column, by lag, after the first fifth."""
    ranks = stats.rankdata(history[len(history) // 5 :], axis=0)
    power = np.abs(np.fft.rfft(ranks - (len(ranks) + 1) / 2, 2 * len(ranks), axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[: len(ranks)]
    return np.asarray(covariance / (covariance[0] + 1e-9))


def _memory(correlation: Floats, lag: int) -> float:
    """Return the longest integrated autocorrelation time, for every `lag`-th draw."""
    thinned = correlation[lag::lag]
    return float(1.0 + 2.0 * (thinned * np.cumprod(thinned > 0.05, axis=0)).sum(axis=0).max())


class Effort:
    """The moves in an update and the updates in a draw, set so that draws are nearly independent.

    Tuning makes lighter draws, and sees how many of them it takes to forget the state. A `rough`
    term (steps, kinks or jumps) often has rare modes, so its tuning is longer and heavier.
    """

    def __init__(self, sites: int, rough: bool) -> None:
        # Once the tree outgrows the processor's cache a move costs more, and fewer of them pay.
        self.most = MOST_PER_KNOT * min(1e4 / sites, 1.0) ** 0.1
        self.most_repeats = min(max(MOST_SITES // sites, 1), MOST_REPEATS)
        self.rough = rough and self.most_repeats > 1
        self.knots, self.least, self.per_knot, self.repeats = 3.0, 14.0, self.most, 1
        self.offered, self.settled, self.thrift = 0, False, 1.0
        self.fewest = FEWEST_MOVES
        self.history: list[tuple[float, ...]] = []

    @property
    def _tuning_per_knot(self) -> float:
        return min(max(3.0 + self.knots / 3.0, 15.0 * self.rough), self.most)

    @property
    def _lag(self) -> int:
        """The tuning draws that are worth one full update."""
        return round(self.most / self._tuning_per_knot)

    @property
    def looks_easy(self) -> bool:
        """Whether the curve is smooth and has few knots, so that a short tuning may do."""
        return self.knots < 12.0 and not self.rough

    def afford(self, cost: float) -> None:
        """Note that a move costs this many of the cheapest kind, so that fewer of them pay."""
        self.thrift = cost**-0.4

    def note_recording(self, values: int) -> None:
        """Note that this many values are recorded for each draw, so that more moves pay."""
        self.fewest = min(FEWEST_MOVES + values // VALUES_PER_MOVE, ENOUGH_MOVES)

    def moves(self, tune: bool) -> int:
        """Return the number of moves to make in the next update."""
        moves = (self._tuning_per_knot if tune else self.per_knot) * (self.knots + 2.0)
        return int(self.thrift * (moves if tune else max(moves, self.fewest)))

    def may_rest(self) -> bool:
        """Tell whether to skip a tuning draw."""
        self.offered += 1
        return self.settled and self.offered % 25 != 0

    def observe(self, count: int, *others: float) -> None:
        """Learn from one draw's count, and from other things that should be forgotten quickly."""
        self.knots += 0.02 * (count - self.knots)
        self.history.append((count, *others))
        if len(self.history) % ENOUGH_TUNING == 0:
            self.settled = self.looks_easy
            if self.settled and self.most_repeats > 1:
                self.settled = _autocorrelation(self.history)[self._lag].max() < TOLERATED

    def freeze(self, fewest_repeats: int = 1) -> None:
        """Choose the moves and the updates from what tuning saw."""
        if len(self.history) < ENOUGH_TUNING // 2:
            return
        correlation = _autocorrelation(self.history)
        lag = 1 + int(np.argmax(np.append(correlation[1:].max(axis=1) < TARGET, True)))
        self.per_knot = float(np.clip(lag * self._tuning_per_knot, self.least, self.most))
        # With this many updates between draws, what is left of the correlation is about TARGET.
        wanted = max(int(0.8 * _memory(correlation, self._lag) + 0.2 * self.rough), fewest_repeats)
        self.repeats = max(
            min(wanted, self.most_repeats, int(MOST_MOVES * self.thrift**2.5) // self.moves(False)),
            1,
        )

    def take_turns(self, turns: int) -> None:
        """Ask for enough updates to make each of some turns among several terms worth its cost.

        A term that looked quick in tuning may yet vie with another to explain the same rows. Such
        rivals change places seldom, and only while both are moving.
        """
        worth = turns * self.thrift * FEWEST_MOVES / self.moves(False)
        self.repeats = max(self.repeats, round(worth))
