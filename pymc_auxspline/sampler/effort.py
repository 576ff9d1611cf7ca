"""How much work goes into one draw.

A draw is some turns, and in a turn each term makes some moves for each of its knots. Tuning makes
draws of one turn, and estimates each term's autocorrelation time from them. Work is counted in
moves, and never timed, so that a seed gives the same draws on any machine.

What a rule "buys" is the ratio of the least effective draws a second, with it and without it, on
the benchmark that it helps most.
"""

import numpy as np

from pymc_auxspline.numerics.convergence import doubled_ranks
from pymc_auxspline.numerics.jit import Floats, Floats2D
from pymc_auxspline.sampler.engine import Engine
from pymc_auxspline.sampler.surface.update import SurfaceState
from pymc_auxspline.sampler.term.spline import HISTORY, SplineState
from pymc_auxspline.sampler.term.tuning import WATCHED

# Tuning looks at how it is doing once in this many draws.
REVIEW_EVERY = 100
# It ends once it has made this many draws, and this many autocorrelation times of every term. That
# buys 1.3 times on the paper's examples.
LEAST_TUNING, TUNING_TIMES = 200, 25
# The autocorrelation time, in draws, that is aimed at.
TARGET = 2.0
# A turn is costly if its passes over the rows cost more than this many moves.
COSTLY_TURN = 300.0
# A slow term then gets up to this many times the usual most moves, in place of turns. Without that,
# the worst R-hat over seeds on `spam7` is 1.11, and with it 1.03.
MORE_MOVES = 3.0
# Longer autocorrelation times are tolerated too: of the curve, and of the count, c and the fit.
# That cuts the wait 1.3 to 1.9 times on large tables.
TOLERATED, TOLERATED_BESIDES = 8.0, 20.0
MOST_TURNS = 8
# Outliers and knots can explain the same rows. A chain goes between such accounts more seldom than
# tuning can see, and by turns rather than by moves. So if a curve on free knots has an
# autocorrelation time above SLOW, a draw gets further turns, which may cost this many moves.
# That gives 1.5 times the effective draws on Dutch unemployment.
SLOW, MOST_TURNS_WITH_OUTLIERS, SPARE_COST = 4.0, 16, 800.0
# A very short series may be all changes or all wandering noise, and tuning can miss one of the two.
# Its turns cost next to nothing, so with half of this many rows a draw makes four, and so on.
# That gives 1.3 times the effective draws on 37 rows.
SHORT_SERIES = 80
# The knots of a surface: the autocorrelation time that is aimed at, and the most moves in a draw
# and in a turn. Following the time buys 1.2 times, and the further turns 1.8, on `trees`.
SURFACE_TARGET, MOST_SURFACE_MOVES, SURFACE_TURN = 3.0, 800, 200
# Tuning cannot see the rarer changes of those knots. So a draw's moves pass over at least this many
# rows for every two knots, where a move's other work counts as this many. That buys 1.7 times on
# `topo`, whose R-hat is otherwise 1.06.
LEAST_SURFACE_WORK, ROWS_BESIDES = 140_000, 200
# If fewer turns than this are needed, the draws move the knots and the coefficients alternately.
# That cuts the wait 1.3 to 1.6 times on large tables.
HALF_A_TURN = 0.7
# Under correlated noise with a season on fixed knots, a whole turn is followed by a light one for
# each of this many rows, up to a limit. A draw is then one turn, and tuning makes at most so many.
# On a year of hours a draw then costs a fifth as much.
ROWS_PER_LIGHT_TURN, MOST_LIGHT_TURNS, MOST_LIGHT_TUNING = 600, 7, 300
# The moves for each knot in one turn.
FEWEST_PER_KNOT, MOST_PER_KNOT = 5.0, 40.0
# A move's cost grows with the count, and is this many times as great under correlated noise. So
# that a chain which cannot mix still ends, a draw's moves cost at most this much for each term.
CORRELATED_COST, MOST_COST = 20.0, 2e6
# A turn costs this many moves besides its own, and one more for each of this many rows. Under an
# approximation it costs three times that.
TURN_COST, ROWS_PER_MOVE = 12.0, 25.0
# This many couplings cost as much as one move, and so do this many products of two entries of a
# row.
COUPLINGS_PER_MOVE, PRODUCTS_PER_MOVE = 200.0, 600.0
# Recording a draw costs this many moves. Under `pm.sample` each term adds to that, and so do the
# values of the recorded curves, up to a limit for each term. Moves that cost as much are as good
# as free, and buy 1.3 times under `pm.sample`.
DRAW_COST, PYMC_COST, VALUES_PER_MOVE, MOST_PYMC_COST = 100, 40, 35, 400
# The correlation, from draw to draw, of the whitened coefficients when they are overrelaxed. It
# buys 1.6 times for a lone curve of counts, and 3.6 times beside groups.
OVERRELAXATION = -0.6
# Under an approximation they are overrelaxed only if the tuned proposals renew at least this share
# of their variance. Otherwise so long a step would seldom be accepted.
LEAST_RENEWAL = 0.8
# A log sd that had a knot in under this share of the tuning draws rests with this chance. That buys
# 1.3 times on a series of 3,000 rows.
SELDOM, REST_CHANCE = 0.15, 2 / 3
# Autocorrelations are summed until one falls below this, beyond which they are mostly sampling
# error.
LEAST_CORRELATION = 0.05
# Added to a variance of ranks, which is zero if a column never changed.
LEAST_VARIANCE = 1e-9
# The first one in this many of the tuning draws are burn-in, and are not measured.
BURN_IN = 5


def autocorrelation_times(history: Floats2D) -> Floats:
    """Return the integrated autocorrelation time of the ranks of each column."""
    draws = len(history)
    centred = doubled_ranks(history.T).T - (draws - 1)
    power = np.abs(np.fft.rfft(centred, 2 * draws, axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[:draws]
    correlation = covariance[1:] / (covariance[0] + LEAST_VARIANCE)
    return 1.0 + 2.0 * (correlation * np.cumprod(correlation > LEAST_CORRELATION, axis=0)).sum(
        axis=0
    )


def recent_history(term: SplineState | SurfaceState, tuned: int) -> Floats2D:
    """Return a term's history without the first fifth of the tuning."""
    return term.history[np.arange(max(tuned // BURN_IN, tuned - HISTORY), tuned) % HISTORY]


def longest_time(term: SplineState | SurfaceState, tuned: int, first: int = 0) -> float:
    """Return the longest autocorrelation time in a term's history, from some column on."""
    return float(autocorrelation_times(recent_history(term, tuned)[:, first:]).max())


def overhead(term: SplineState) -> float:
    """Return the cost of a term's turn besides its moves."""
    rows = 0 if term.predictor.measured else term.share.size
    return (TURN_COST + rows / ROWS_PER_MOVE) * (1 if term.predictor.exact else 3)


def joint_cost(term: SplineState) -> float:
    """Return the cost of drawing all the coefficients of a term's predictor together."""
    predictor = term.predictor
    if predictor.lone:
        return 0.0
    rows, runs, _ = predictor.joints[0].run_values.shape
    products = sum((runs + joint.fixed_values.shape[1]) ** 2 for joint in predictor.joints)
    pairs = 3 if len(predictor.quadratic.coupling) else 1  # A row meets itself, and its neighbours.
    return rows * pairs * products / PRODUCTS_PER_MOVE


def move_cost(term: SplineState) -> float:
    """Return the cost of a move, which under correlated noise may have to read every coupling.

    To allow for that buys 2.2 times on 3,000 rows.
    """
    couplings = term.chain.couplings
    return (
        1.0
        + couplings.size
        * (term.term.space.degree > 1 or not couplings.chained)
        / COUPLINGS_PER_MOVE
    )


def affordable(term: SplineState) -> float:
    """Return the most moves for each knot that a term may make in a whole draw."""
    cost = (term.usual_knots + 2.0) * (CORRELATED_COST if term.chain.couplings.size else 1.0)
    return max(MOST_COST / (cost * (term.usual_knots + 2.0)), FEWEST_PER_KNOT)


def _is_plainly_additive(term: SplineState) -> bool:
    """Tell whether a term is one smooth curve among several, under a normal likelihood.

    Tuning then sees how fast it mixes. Under an approximation it does not: a far row that the
    likelihood bounds on one side only makes rare excursions, and fewer moves would miss them.
    """
    return term.term.settings.smooth and term.predictor.exact and not term.predictor.lone


class Effort:
    """Sets the turns of an engine and the moves of its terms."""

    def __init__(
        self, engine: Engine, terms: list[SplineState], surfaces: list[SurfaceState]
    ) -> None:
        self.surfaces = surfaces
        self.engine, self.terms, self.draw_cost = engine, terms, DRAW_COST

    def note_pymc(self, values: int) -> None:
        """Allow for what `pm.sample` spends on a draw, which records this many values of curves."""
        cost = DRAW_COST + PYMC_COST * len(self.terms) + values // VALUES_PER_MOVE
        self.draw_cost = min(cost, MOST_PYMC_COST * len(self.terms))

    def balance(self) -> None:
        """Have each term spend about as much on its moves as on the rest of its turn.

        That buys 1.7 times on 20,000 rows.
        """
        seasons = (term for term in self.terms if term.can_wait and term.term.settings.periodic)
        if self.engine.likelihood.correlated and any(not one.predictor.lone for one in seasons):
            light_turns = len(self.engine.likelihood.y) // ROWS_PER_LIGHT_TURN
            self.engine.light_turns = min(light_turns, MOST_LIGHT_TURNS)
        for term in self.terms:
            balanced = overhead(term) / (move_cost(term) * (term.usual_knots + 2.0))
            term.moves_per_knot = min(max(balanced, FEWEST_PER_KNOT), MOST_PER_KNOT)

    def review(self, tuned: int) -> bool:
        """Tell whether tuning has gone on for long enough."""
        if tuned == REVIEW_EVERY:
            self.balance()
        if self.engine.light_turns and tuned >= MOST_LIGHT_TUNING:
            return True
        times = [self._time(term, tuned) for term in self.terms]
        times += [longest_time(surface, tuned) / SURFACE_TARGET for surface in self.surfaces]
        return tuned >= max(LEAST_TUNING, TUNING_TIMES * max(times, default=0.0))

    def _time(self, term: SplineState, tuned: int, first: int = 0) -> float:
        """Return a term's autocorrelation time.

        A spline of a surface matters only in their sum, and to ignore it halves the wait on `topo`.
        """
        return TARGET if term.is_margin else longest_time(term, tuned, first)

    def _share_with_surfaces(self, tuned: int) -> float:
        """Set each surface's moves in a whole draw, and return the turns that those should take."""
        for surface in self.surfaces:
            wanted = surface.moves * longest_time(surface, tuned) / SURFACE_TARGET
            knots = recent_history(surface, tuned)[:, 0].mean()
            work = LEAST_SURFACE_WORK * max(knots / 2.0, 1.0)
            fewest = max(work / (len(surface.row_scores) + ROWS_BESIDES), surface.moves / 2)
            surface.moves = int(np.clip(wanted, fewest, MOST_SURFACE_MOVES))
        return max((surface.moves / SURFACE_TURN for surface in self.surfaces), default=0.0)

    def _is_costly(self, turn_cost: float) -> bool:
        """Tell whether a turn costs so much that slower mixing is the lesser evil.

        Under correlated noise a smooth curve's moves are several times as dear. To count them as
        costly halves the wait on `elecdaily`. Beside outliers, tuning would not see what was lost.
        """
        additive = [term for term in self.terms if _is_plainly_additive(term)]
        coupled = any(term.chain.couplings.size for term in additive)
        if coupled and not self.engine.likelihood.samples_latent:
            return True
        return max(turn_cost, sum(map(overhead, additive))) > COSTLY_TURN

    def freeze(self, tuned: int) -> None:
        """Fix the turns and the moves in a draw, so that the slowest term mixes well enough."""
        if tuned < REVIEW_EVERY or self.engine.light_turns:
            return
        needs = [self._time(term, tuned) / TARGET for term in self.terms]
        turns, most = max(*needs, 1.0) ** 0.5, MOST_PER_KNOT
        turn_cost = max(max(overhead(term), joint_cost(term)) for term in self.terms)
        most_turns = MOST_TURNS
        times = {term: self._time(term, tuned, WATCHED) for term in self.terms}
        slow = any(times[term] > SLOW and not term.term.knots_are_fixed for term in times)
        if self.engine.likelihood.samples_latent and slow:
            most_turns = MOST_TURNS_WITH_OUTLIERS
            turns = max(turns, min(2.0 * max(needs), SPARE_COST / turn_cost))
        if self.engine.likelihood.samples_latent:
            turns = max(turns, (SHORT_SERIES / len(self.engine.likelihood.y)) ** 2)
        if self._is_costly(turn_cost):
            curves = max(times.values())
            turns = min(turns, max(curves / TOLERATED, max(needs) * TARGET / TOLERATED_BESIDES))
            most *= MORE_MOVES / max(map(move_cost, self.terms))
            for place, term in enumerate(self.terms):
                # Its curve is read, and its count is not. That cuts the wait 1.6 to 2 times.
                if _is_plainly_additive(term):
                    needs[place] = min(needs[place], max(times[term] / SLOW, 1.0))
        turns = min(turns, min(map(affordable, self.terms)) / FEWEST_PER_KNOT)
        turns = max(turns, self._share_with_surfaces(tuned))
        for predictor in self.engine.predictors:
            predictor.alternates = turns < HALF_A_TURN and not predictor.lone
        # One turn with more moves is better than two, whose overrelaxations would undo each other.
        self.engine.turns = turns = 1 if turns < 2.0 else min(round(turns), most_turns)
        for surface in self.surfaces:
            surface.moves //= turns
        for term, need in zip(self.terms, needs, strict=True):
            wanted = term.moves_per_knot * max(need / turns, 0.5)  # It buys 1.5 times on College.
            wanted = min(wanted, most, affordable(term) / turns)
            cost = move_cost(term) * (term.usual_knots + 2.0)
            free = self.draw_cost / (len(self.terms) * turns * cost)
            term.moves_per_knot = max(wanted, free)
        if turns % 2:
            self.overrelax()
        for term in self.terms:
            is_lone_sd = term.is_steps_of_sd and term.predictor.lone
            if is_lone_sd and recent_history(term, tuned)[:, 0].mean() < SELDOM:
                term.predictor.rest_chance = REST_CHANCE

    def overrelax(self) -> None:
        """Overrelax the first parameter's coefficients, so that their draws correlate negatively.

        A term that is alone in its predictor does that itself. Otherwise the joint draw does it.
        The terms then carry their whitened coefficients through their own moves, since a fresh draw
        would undo the correlation.
        """
        predictor = self.engine.predictors[0]
        terms = [one for one in self.terms if one.predictor is predictor and not one.constrained]
        if predictor.lone:
            for term in terms:
                term.correlation = OVERRELAXATION * (term.renewal > LEAST_RENEWAL)
        elif predictor.exact and len(predictor.joints) == 1:  # A second block would undo it.
            predictor.joints[0].correlation = OVERRELAXATION
            for term in terms:
                term.correlation = 0.0 if predictor.alternates else 1.0
