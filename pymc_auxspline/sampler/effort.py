"""How much work goes into one draw.

A draw is some turns, and in a turn each term makes some moves for each of its knots. Tuning makes
draws of one turn, and sees how many of them it takes each term to forget its state. Work is
counted in moves, and never timed, so that a seed gives the same draws on any machine.
"""

import numpy as np

from pymc_auxspline.numerics.convergence import doubled_ranks
from pymc_auxspline.numerics.jit import Floats, Floats2D
from pymc_auxspline.sampler.engine import Engine
from pymc_auxspline.sampler.term.spline import HISTORY, SplineState
from pymc_auxspline.sampler.term.tuning import WATCHED

# Tuning looks at how it is doing once in this many draws.
REVIEW_EVERY = 100
# It ends once it has made this many draws, and this many for each that a term remembers.
LEAST_TUNING, TUNING_PER_MEMORY = 200, 25
# The autocorrelation time, in draws, that is aimed at.
TARGET = 2.0
# Where a term's passes over the rows cost more than this many moves, a slow term gets up to three
# times the usual most moves in place of turns. These times in tuning are then good enough: for the
# curve, and for the count, c and the fit.
DEAR, DEAR_MOVES, TOLERATED, TOLERATED_BESIDES = 300.0, 3.0, 8.0, 20.0
MOST_TURNS = 8
# Where fewer turns than this would do, a draw makes half of one.
HALF_A_TURN = 0.7
# The moves for each knot in one turn.
FEWEST_PER_KNOT, MOST_PER_KNOT = 5.0, 40.0
# A turn costs this many moves besides its own, and one more for each of this many rows. Under an
# approximation it costs three times that.
TURN_COST, ROWS_PER_MOVE = 12.0, 25.0
# Recording a draw costs this many moves. Under `pm.sample` each term adds to that, and so do the
# values of the recorded curves, up to a limit for each term.
DRAW_COST, PYMC_COST, VALUES_PER_MOVE, MOST_PYMC_COST = 100, 40, 35, 400
# The correlation, from draw to draw, of the noise behind the coefficients.
OVERRELAXATION = -0.6


def autocorrelation_times(history: Floats2D) -> Floats:
    """Return the integrated autocorrelation time of the ranks of each column."""
    draws = len(history)
    centred = doubled_ranks(history.T).T - (draws - 1)
    power = np.abs(np.fft.rfft(centred, 2 * draws, axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[:draws]
    correlation = covariance[1:] / (covariance[0] + 1e-9)
    return 1.0 + 2.0 * (correlation * np.cumprod(correlation > 0.05, axis=0)).sum(axis=0)


def memory(term: SplineState, tuned: int, first: int = 0) -> float:
    """Return the tuning draws that it takes to forget a term's history, from some column on."""
    kept = np.arange(max(tuned // 5, tuned - HISTORY), tuned) % HISTORY
    return float(autocorrelation_times(term.history[kept, first:]).max())


def overhead(term: SplineState) -> float:
    """Return the cost of a term's turn besides its moves."""
    rows = 0 if term.predictor.measured else term.share.size
    return (TURN_COST + rows / ROWS_PER_MOVE) * (1 if term.predictor.exact else 3)


class Effort:
    """Sets the turns of an engine and the moves of its terms."""

    def __init__(self, engine: Engine, terms: list[SplineState]) -> None:
        self.engine, self.terms, self.draw_cost = engine, terms, DRAW_COST

    def note_pymc(self, values: int) -> None:
        """Allow for what `pm.sample` spends on a draw, which records this many values of curves."""
        cost = DRAW_COST + PYMC_COST * len(self.terms) + values // VALUES_PER_MOVE
        self.draw_cost = min(cost, MOST_PYMC_COST * len(self.terms))

    def balance(self) -> None:
        """Have each term spend about as much on its moves as on the rest of its turn."""
        for term in self.terms:
            balanced = overhead(term) / (term.usual_knots + 2.0)
            term.moves_per_knot = min(max(balanced, FEWEST_PER_KNOT), MOST_PER_KNOT)

    def review(self, tuned: int) -> bool:
        """Tell whether tuning has gone on for long enough."""
        if tuned == REVIEW_EVERY:
            self.balance()
        return tuned >= LEAST_TUNING and all(
            tuned >= TUNING_PER_MEMORY * memory(term, tuned) for term in self.terms
        )

    def freeze(self, tuned: int) -> None:
        """Share out the work that the slowest term needs, evenly between turns and moves."""
        if tuned < REVIEW_EVERY:
            return
        needs = [memory(term, tuned) / TARGET for term in self.terms]
        turns, most = max(*needs, 1.0) ** 0.5, MOST_PER_KNOT
        if max(map(overhead, self.terms)) > DEAR:
            curves = max(memory(term, tuned, WATCHED) for term in self.terms)
            turns = min(turns, max(curves / TOLERATED, max(needs) * TARGET / TOLERATED_BESIDES))
            most *= DEAR_MOVES
        for predictor in self.engine.predictors:
            predictor.alternates = turns < HALF_A_TURN and not predictor.lone
        self.engine.turns = turns = min(max(round(turns), 1), MOST_TURNS)
        for term, need in zip(self.terms, needs, strict=True):
            wanted = min(term.moves_per_knot * max(need / turns, 0.5), most)
            free = self.draw_cost / (len(self.terms) * turns * (term.usual_knots + 2.0))
            term.moves_per_knot = max(wanted, free)
        if turns == 1:
            self.overrelax()

    def overrelax(self) -> None:
        """Make the coefficients of the first parameter swing about their mean from draw to draw."""
        predictor = self.engine.predictors[0]
        if not predictor.lone:
            predictor.joint.keep = OVERRELAXATION * predictor.exact
        for term in self.terms:
            if predictor.lone and term.predictor is predictor and not term.constrained:
                term.keep = OVERRELAXATION * (term.renewal > 0.8)
