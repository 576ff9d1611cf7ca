"""Updates under any likelihood: many cheap moves on a normal stand-in, then one exact test."""

import math

import numpy as np

from pymc_auxspline.moves import layout
from pymc_auxspline.moves.carving import carve
from pymc_auxspline.moves.coefficients import colour, draw_level_variance, whiten
from pymc_auxspline.moves.excursions import rescale_one
from pymc_auxspline.moves.newton import Coefficients, find_mode
from pymc_auxspline.moves.plan import Plan
from pymc_auxspline.moves.reference import Reference
from pymc_auxspline.moves.stand_in import Likelihood, current_curve, typical_spread, weights
from pymc_auxspline.moves.state import SINGULAR, Draw
from pymc_auxspline.moves.sweep import refactor, sweep
from pymc_auxspline.moves.updater import Updater
from pymc_auxspline.moves.windows import learn_windows
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term

# Exact tests of the knots in one draw. With fewer, a draw too often repeats the last one.
FEWEST_ROUNDS, MOST_ROUNDS = 3, 24
TARGET_ACCEPTANCE = {"knots": 0.5, "noise": 0.6}
# Half of the rounds stretch the tails of the noise, by up to this much. A normal proposal alone
# is seldom accepted from where the likelihood is flat, such as a stretch of zero counts.
TAILS = 0.8
EXCURSION_MOVES, CARVING_TRIES = 2, 60
# Updates in one draw, at the least, for each unit of the share of exact tests that fail.
REPEATS_PER_FAILURE = 16
# While tuning, the stand-in follows the reference once in this many draws.
REFRESH_EVERY = 10


class GeneralUpdater(Updater):
    """Moves the knots, c and the coefficients together."""

    def __init__(self, term: Term, likelihood: Likelihood, rng: np.random.Generator) -> None:
        super().__init__(term, False, rng)
        self.likelihood = likelihood
        self.effort.least = 24.0  # The exact tests cost as much as many moves.
        self.reference = Reference(self.chain, likelihood)
        self.curve = np.zeros((term.curves, len(term.sites)))
        self.log_likelihood = self.stand_in = 0.0
        self.draw: Draw | None = None  # The current state, if the likelihood reads it.
        # Tuned: the share of a draw's moves in one round, and of the noise that one renews.
        self.boldness = {"knots": 1.0 / FEWEST_ROUNDS, "noise": 1.0}

    def begin(self, draw: Draw, scale: Floats) -> bool:
        """Make a draw the current state. Return False if it cannot be scored."""
        if not self.take(draw, scale):
            return False
        self.draw = draw if self.likelihood.entangled else None
        self.rescore()
        return True

    def rescore(self) -> None:
        """Evaluate the current curve and both of its likelihoods."""
        self.curve, self.stand_in = current_curve(self.chain)
        self.log_likelihood = self.likelihood.log(self.curve, self.draw)

    def finish(self, plan: Plan) -> Draw:
        """Return the current state."""
        return self.draw or self.give(plan)

    def round(self, plan: Plan, n_moves: int, renew: float) -> bool:
        """Propose by moves on the stand-in, and test the outcome with the true likelihood.

        The sweep, and the carrying of the noise behind the coefficients, are reversible for
        prior * stand-in. So the proposal's own ratio is the inverse of that density's, and the
        Metropolis-Hastings ratio is what is left: (likelihood / stand-in) at the new curve, over
        the same at the old. If the noise has stretched tails, the stand-in is multiplied by their
        density over the normal's.
        """
        chain = self.chain
        if not refactor(chain):
            return False
        tails = max(TAILS * (2.0 * self.rng.random() - 1.0), 0.0)
        excess = -whiten(chain, tails)
        beta, draw = chain.beta.copy(), None
        if plan.moves is not None and n_moves > 0:
            sweep(chain, plan.moves, n_moves, 0.0)
        excess += colour(chain, math.sqrt(1.0 - renew), tails)
        if self.draw is not None:
            draw = self.give(plan)
        curve, stand_in = current_curve(chain)
        log_likelihood = self.likelihood.log(curve, draw)
        log_ratio = (log_likelihood - self.log_likelihood) - (stand_in - self.stand_in) + excess
        log_ratio += self.bias * (log_likelihood - self.log_likelihood)
        if self.accept(log_ratio if math.isfinite(log_likelihood) else -math.inf, "correction"):
            self.curve, self.stand_in, self.log_likelihood = curve, stand_in, log_likelihood
            self.draw = draw
            return True
        chain.tally[SINGULAR, 0] += not math.isfinite(log_likelihood)
        layout.restore(chain)
        chain.beta[:] = beta
        return False

    def rein_in(self, plan: Plan) -> None:
        """Make a `rescale_one` move."""
        chain, beta = self.chain, self.chain.beta.copy()
        log_ratio = rescale_one(chain) if refactor(chain) else -math.inf
        if log_ratio == -math.inf or not self._test(plan, log_ratio, "excursion"):
            chain.beta[:] = beta

    def carve_steps(self, plan: Plan, tries: int) -> None:
        """Make `carve` moves, if they apply."""
        chain, openings = self.chain, self.reference.openings
        while tries and plan.shuffle and openings is not None:
            beta, before = chain.beta.copy(), self.log_knot_prior
            tries, log_ratio = carve(chain, openings, tries)
            if log_ratio == -math.inf:
                return
            if refactor(chain):
                if not self.term.intercept:
                    layout.centre_coefficients(chain)
                if self._test(plan, log_ratio + self.log_knot_prior - before, "carving"):
                    continue
            layout.restore(chain)
            chain.beta[:] = beta

    def _test(self, plan: Plan, log_ratio: float, name: str) -> bool:
        """Test the chain's new state with the true likelihood and the prior on the curve."""
        draw = None if self.draw is None else self.give(plan)
        curve, stand_in = current_curve(self.chain)
        log_likelihood = self.likelihood.log(curve, draw)
        log_ratio += (1.0 + self.bias) * (log_likelihood - self.log_likelihood)
        log_ratio += self._log_curve_prior(curve) - self._log_curve_prior(self.curve)
        accepted = self.accept(log_ratio if math.isfinite(log_likelihood) else -math.inf, name)
        if accepted:
            self.curve, self.stand_in, self.log_likelihood = curve, stand_in, log_likelihood
            self.draw = draw
        return accepted

    def _log_curve_prior(self, curve: Floats) -> float:
        """Return the log prior of the coefficients given the knots, c and the level's variance."""
        given, weighted = self.chain.given, curve * self.term.counts
        level = weighted.sum(axis=1) / len(self.term.x)
        squares = (weighted * (curve - level[:, None])).sum(axis=1)
        total = squares / (self.chain.current.c * given.scale**2) + level**2 / given.level_variance
        return -0.5 * float(total.sum())

    def advance(self, plan: Plan, tune: bool) -> None:
        """Make one update's worth of rounds: some that move the knots, then some that do not.

        A few are timid. Where the likelihood has heavier tails than the stand-in, only small
        steps lead out of them.
        """
        share, renew, rng = self.boldness["knots"], self.boldness["noise"], self.rng
        moves = self.effort.moves(False) * share
        rounds = (
            min(round(1.0 / share), MOST_ROUNDS)
            * self.effort.moves(tune)
            / self.effort.moves(False)
        )
        for _ in range(0 if plan.moves is None else math.ceil(rounds)):
            timid = rng.random() ** 2 if rng.random() < 0.2 else 1.0
            accepted = self.round(plan, math.ceil(moves * timid), renew * timid / 3.0)
            if tune and timid == 1.0:
                self._adapt("knots", accepted, 1.0 / FEWEST_ROUNDS)
        for _ in range(1 if tune else min(math.ceil(1.0 / renew), MOST_ROUNDS)):
            timid = rng.random() ** 2 if rng.random() < 0.5 else 1.0
            accepted = self.round(plan, 0, renew * timid)
            if tune and timid == 1.0:
                self._adapt("noise", accepted, 1.0)
        for _ in range(1 if tune else EXCURSION_MOVES):
            self.rein_in(plan)
        self.carve_steps(plan, CARVING_TRIES)

    def _adapt(self, kind: str, accepted: bool, most: float) -> None:
        change = (accepted - TARGET_ACCEPTANCE[kind]) / math.sqrt(10.0 + self.tuned / 4.0)
        self.boldness[kind] = min(max(self.boldness[kind] * math.exp(change), 1e-3), most)

    def learn(self) -> None:
        """Tune on the draw just made."""
        self.observe(self.log_likelihood)
        self.reference.observe(self.curve)
        if self.tuned % REFRESH_EVERY == 0:
            self.reference.refresh(True)

    def freeze(self) -> None:
        """End the tuning.

        A stand-in that often fails also has rare states that are slow to leave. Tuning is too
        short to be sure of meeting one, so the failures themselves ask for more updates.
        """
        tried, accepted = self.tallies["correction"]
        self.effort.freeze(int(REPEATS_PER_FAILURE * (1.0 - accepted / tried)) if tried else 1)

    def search(self, start: Draw, scale: Floats, plan: Plan) -> bool:
        """Walk from a flat curve to the bulk of the posterior, and leave the reference there.

        Each round moves the knots on the stand-in and then climbs to the mode of the
        coefficients. This is not a valid update, and is only used to find a start. Return False
        if the flat curve is impossible.
        """
        chain = self.chain
        chain.given.scale[:] = scale
        self.reference.reset(np.zeros_like(self.curve), 0.1 * chain.given.scale[:, None])
        if not (self.begin(start, scale) and math.isfinite(self.log_likelihood)):
            return False
        heights: list[float] = []
        height = self._climb(-math.inf)
        for n_moves in self.search_rounds(heights):
            layout.save(chain)
            before, beta = self.count, chain.beta.copy()
            if plan.moves is not None:
                sweep(chain, plan.moves, n_moves, 0.0)
            # Chance alone lowers the fit by a few units for each knot, but not by this much.
            new = self._climb(height - 5.0 * (4 + max(before - self.count, 0)))
            if new == -math.inf:
                layout.restore(chain)
                chain.beta[:] = beta
            else:
                height = new
            refactor(chain)
            draw_level_variance(chain)
            self.look_for_misfit()
            heights.append(height)
        if self.draw is not None:
            self.draw = self.give(plan)
        self.rescore()
        return math.isfinite(self.log_likelihood) or self.begin(start, scale)

    def _climb(self, least: float) -> float:
        """Go to the mode for the current knots and expand there, if it is above `least`."""
        chain, reference, height = self.chain, self.reference, -math.inf
        if refactor(chain):
            free = Coefficients(chain)
            law, left = find_mode(
                free, self.likelihood, reference.expansion, 0.3 * reference.spread, 1.0
            )
            # Far from converging means an unbounded likelihood, whose peaks hold no mass.
            if law is not None and (left < free.m or least == -math.inf):
                curve = free.write(law.mean)
                height = self.likelihood.log(curve, None)
                if height > least:
                    reference.reset(curve, typical_spread(chain))
        reference.install()
        return height if height > least else -math.inf

    def look_for_misfit(self) -> None:
        """Learn a window from the slope of the likelihood at the reference curve."""
        for pull, weight in zip(self.reference.expansion.slope, weights(self.chain), strict=True):
            learn_windows(self.chain, pull, weight)

    def log_posterior(self) -> float:
        """Return the log joint density, with the coefficients measured along orthonormal curves."""
        term, given = self.term, self.chain.given
        rows, m = len(term.x), n_columns(term.space, self.count)
        total = self.log_likelihood + self.log_knot_prior
        for curve, c, scale in zip(self.curve, self.chain.current.c, given.scale, strict=True):
            weighted, spread = curve * term.counts, c * scale**2
            squares = weighted @ curve - term.learn_c * weighted.sum() ** 2 / rows
            total -= 0.5 * ((m - 1) * math.log(2.0 * math.pi * spread) + squares / spread)
        return float(total)
