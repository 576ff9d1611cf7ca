"""Updates under any likelihood: many cheap moves on a normal stand-in, then one exact test."""

import math

import numpy as np

from pymc_auxspline.moves import layout
from pymc_auxspline.moves.coefficients import colour, draw_level_variance, whiten
from pymc_auxspline.moves.newton import Coefficients, find_mode
from pymc_auxspline.moves.plan import Plan
from pymc_auxspline.moves.reference import Reference
from pymc_auxspline.moves.stand_in import Likelihood, current_curve, typical_spread, weights
from pymc_auxspline.moves.state import SINGULAR, Draw
from pymc_auxspline.moves.sweep import refactor, sweep
from pymc_auxspline.moves.updater import SCAN_EVERY, Updater
from pymc_auxspline.moves.windows import learn_windows
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term

# Exact tests of the knots in one draw. With fewer, a draw too often repeats the last one.
FEWEST_ROUNDS, MOST_ROUNDS = 3, 24
TARGET_ACCEPTANCE = 0.55
# While tuning, the stand-in follows the reference once in this many draws.
REFRESH_EVERY = 10


class GeneralUpdater(Updater):
    """Moves the knots, c and the coefficients together."""

    def __init__(self, term: Term, likelihood: Likelihood, rng: np.random.Generator) -> None:
        super().__init__(term, False, rng)
        self.likelihood = likelihood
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
        the same at the old.
        """
        chain = self.chain
        if not refactor(chain):
            return False
        whiten(chain)
        beta, draw = chain.beta.copy(), None
        if plan.moves is not None and n_moves > 0:
            sweep(chain, plan.moves, n_moves, 0.0)
        colour(chain, math.sqrt(1.0 - renew))
        if self.draw is not None:
            draw = self.give(plan)
        curve, stand_in = current_curve(chain)
        log_likelihood = self.likelihood.log(curve, draw)
        log_ratio = (log_likelihood - self.log_likelihood) - (stand_in - self.stand_in)
        log_ratio += self.bias * (log_likelihood - self.log_likelihood)
        if self.accept(log_ratio if math.isfinite(log_likelihood) else -math.inf, "correction"):
            self.curve, self.stand_in, self.log_likelihood = curve, stand_in, log_likelihood
            self.draw = draw
            return True
        chain.tally[SINGULAR, 0] += not math.isfinite(log_likelihood)
        layout.restore(chain)
        chain.beta[:] = beta
        return False

    def advance(self, plan: Plan, tune: bool) -> None:
        """Make one draw's worth of rounds. A fifth are timid, to free a chain that is stuck."""
        share, renew = self.boldness["knots"], self.boldness["noise"]
        rounds = min(max(round(1.0 / share), FEWEST_ROUNDS), MOST_ROUNDS)
        accepted: dict[str, list[bool]] = {"knots": [], "noise": []}
        for left in range(rounds, 0, -1):
            timid = 0.1 if self.rng.random() < 0.2 else 1.0
            if plan.moves is not None:
                n_moves = math.ceil(self.effort.moves * share * timid)
                accepted["knots"].append(self.round(plan, n_moves, 0.0))
            if left % 2 or renew < 0.5:
                accepted["noise"].append(self.round(plan, 0, renew * timid**2))
        if not tune:
            return
        for kind, most in (("knots", 1.0 / FEWEST_ROUNDS), ("noise", 1.0)):
            if accepted[kind]:
                miss = sum(accepted[kind]) / len(accepted[kind]) - TARGET_ACCEPTANCE
                self.boldness[kind] = min(
                    max(self.boldness[kind] * math.exp(0.15 * miss), 1e-3), most
                )

    def learn(self) -> None:
        """Tune on the draw just made."""
        self.tuned += 1
        self.effort.observe(self.count, 0.0)
        self.reference.observe(self.curve)
        if self.tuned % REFRESH_EVERY == 0:
            self.reference.refresh(True)
        if self.tuned % SCAN_EVERY == 0:
            self.look_for_misfit()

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
        """Go to the mode for the current knots and expand there, unless it is lower than `least`."""
        chain, reference, height = self.chain, self.reference, -math.inf
        if refactor(chain):
            free = Coefficients(chain)
            law, _ = find_mode(
                free, self.likelihood, reference.expansion, 0.3 * reference.spread, 1.0
            )
            if law is not None:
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
        total = self.log_likelihood + term.log_prior[self.count]
        for curve, c, scale in zip(self.curve, self.chain.current.c, given.scale, strict=True):
            weighted, spread = curve * term.counts, c * scale**2
            squares = weighted @ curve - term.learn_c * weighted.sum() ** 2 / rows
            total -= 0.5 * ((m - 1) * math.log(2.0 * math.pi * spread) + squares / spread)
        return float(total)
