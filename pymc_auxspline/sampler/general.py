"""Updates under any likelihood: many cheap moves on a normal stand-in, then one exact test."""

import math

import numpy as np

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler import layout
from pymc_auxspline.sampler.coefficients import log_curve_prior
from pymc_auxspline.sampler.moves.carving import carve, find_openings
from pymc_auxspline.sampler.moves.excursions import rescale_one
from pymc_auxspline.sampler.newton import Coefficients, find_mode
from pymc_auxspline.sampler.stand_in import Expansion, View, current_curve, install, log_stand_in
from pymc_auxspline.sampler.state import SINGULAR, Draw, Weighting
from pymc_auxspline.sampler.sweep import refactor, sweep
from pymc_auxspline.sampler.tuning.windows import learn_windows
from pymc_auxspline.sampler.updater import CARRIED, SEARCH_MOVES_PER_KNOT, Attachment, Updater

# Exact tests of the knots in one draw. With fewer, a draw too often repeats the last one.
FEWEST_ROUNDS, MOST_ROUNDS = 3, 24
TARGET_ACCEPTANCE = {"knots": 0.5, "noise": 0.6}
# Half of the rounds stretch the tails of the noise, by up to this much. A normal proposal alone
# is seldom accepted from where the likelihood is flat, such as a stretch of zero counts.
TAILS = 0.8
EXCURSION_MOVES, CARVING_TRIES = 2, 60
# Updates in one draw, at the least, for each unit of the share of exact tests that fail.
REPEATS_PER_FAILURE = 16


def adapt(boldness: float, accepted: bool, kind: str, tuned: int, most: float) -> float:
    """Return a step's size after one more test, steering it toward its target acceptance."""
    change = (accepted - TARGET_ACCEPTANCE[kind]) / math.sqrt(10.0 + tuned / 4.0)
    return min(max(boldness * math.exp(change), 1e-3), most)


class SiteView:
    """A view of the rows, seen as a function of one term's curves at its sites."""

    def __init__(self, view: View, attachment: Attachment, size: int) -> None:
        self.view, self.attachment, self.size = view, attachment, size
        self.entangled = view.entangled
        self.rest: Floats | None = None  # What the rest of the predictor adds to each row.
        ordered = np.array_equal(attachment.places.ravel(), np.arange(size))
        self.direct = ordered and attachment.weight is None

    def _at_rows(self, curve: Floats) -> Floats:
        shape = self.attachment.places.shape
        share = curve.reshape(shape) if self.direct else self.attachment.read(curve)
        return share if self.rest is None else share + self.rest

    def log(self, curve: Floats, draw: Draw | None) -> float:
        """Return the log-likelihood."""
        return self.view.log(self._at_rows(curve), draw)

    def gradient(self, curve: Floats) -> Floats:
        """Return its gradient."""
        slope = self.view.gradient(self._at_rows(curve))
        return (slope if self.direct else self.attachment.collect(slope, self.size)).reshape(
            curve.shape
        )


class GeneralUpdater(Updater):
    """Moves the knots, c and the coefficients together."""

    def __init__(
        self, term: Term, attachment: Attachment, view: View, rng: np.random.Generator
    ) -> None:
        coupled = len(attachment.places) > 1
        super().__init__(
            term, attachment, Weighting.COUPLED if coupled else Weighting.SEPARATE, 0, rng
        )
        self.view = SiteView(view, attachment, term.curves * len(term.sites))
        self.effort.least = 24.0  # The exact tests cost as much as many moves.
        self.curve = np.zeros((term.curves, len(term.sites)))
        self.spread = np.ones(self.curve.shape).reshape(len(attachment.places), -1)
        self.expansion = Expansion(self.spread, self.spread, self.spread)
        self.openings: Floats | None = None
        self.log_likelihood = self.stand_in = 0.0
        self.scored = False  # Whether those two and the curve are of the current state.
        self.draw: Draw | None = None  # The current state, if the likelihood reads it.
        # Tuned: the share of a draw's moves in one round, and of the noise that one renews.
        self.boldness = {"knots": 1.0 / FEWEST_ROUNDS, "noise": 1.0}

    def take(self, draw: Draw) -> bool:
        """Make a draw the current state."""
        self.draw, self.scored = draw if self.view.entangled else None, False
        return super().take(draw)

    def focus(self, rows: Expansion, spread: Floats, rest: Floats | None) -> None:
        """Make an expansion of the whole predictor the stand-in, given the rest of the predictor.

        It is written about the curve that comes nearest to what the term would have to be.
        """
        if self.term.settings.monotone:  # Its sweep takes the curves one at a time.
            rows = rows._replace(curvature=rows.curvature * np.eye(len(rows.curve))[..., None])
        view, wanted = self.view, rows.curve if rest is None else rows.curve - rest
        view.rest, self.expansion, self.spread = rest, rows._replace(curve=wanted), spread
        if not view.direct:
            attachment, shape = self.attachment, (len(wanted), -1)
            weight = np.ones(wanted.shape) if attachment.weight is None else attachment.weight
            length = np.maximum(attachment.collect(weight, view.size), 1e-300)
            curve = attachment.collect(wanted, view.size) / length
            slope = rows.slope + (rows.curvature * (wanted - attachment.read(curve))).sum(axis=1)
            bends = [
                attachment.collect(bend * own, view.size)
                for bend, own in zip(rows.curvature, weight, strict=True)
            ]
            self.expansion = Expansion(
                curve.reshape(shape),
                attachment.collect(slope, view.size).reshape(shape),
                np.array(bends).reshape(len(wanted), *shape),
            )
            sizes = attachment.collect(spread * np.sign(weight), view.size) / length
            self.spread = np.maximum(sizes, 1e-6 * sizes.max() + 1e-300).reshape(shape)
        install(self.chain, self.expansion)
        self.scored = False

    def prepare(self) -> None:
        """Also score the current curve, if it or its likelihoods have been changed from outside."""
        super().prepare()
        if not self.scored or self.draw is not None:  # What reads the draw may have changed too.
            self.rescore()

    def rescore(self) -> None:
        """Evaluate the current curve and both of its likelihoods."""
        self.curve, self.scored = np.empty(self.curve.shape), True
        self.stand_in = log_stand_in(self.chain, self.curve)
        self.log_likelihood = self.view.log(self.curve, self.draw)

    def sync(self) -> None:
        """Undo what a rejected round left in the work space."""
        refactor(self.chain)

    def finish(self) -> Draw:
        """Return the current state."""
        return self.draw or self.give()

    def round(self, n_moves: int, renew: float) -> bool:
        """Make a corrected round that renews a share of the noise."""
        return self._correct(n_moves, math.sqrt(1.0 - renew))

    def _correct(self, n_moves: int, keep: float) -> bool:
        """Propose by moves on the stand-in, and test the outcome with the true likelihood.

        The sweep, and the carrying of the noise behind the coefficients, are reversible for
        prior * stand-in. So the proposal's own ratio is the inverse of that density's, and the
        Metropolis-Hastings ratio is what is left: (likelihood / stand-in) at the new curve, over
        the same at the old. If the noise has stretched tails, the stand-in is multiplied by their
        density over the normal's.
        """
        tails = max(TAILS * (2.0 * self.rng.random() - 1.0), 0.0)
        excess = self.wander(n_moves, keep, tails)
        if math.isnan(excess) or not self._test(excess, "correction", True):
            layout.restore(self.chain)
            return False
        return True

    def rein_in(self) -> None:
        """Make some `rescale_one` moves."""
        chain = self.chain
        for _ in range(EXCURSION_MOVES if refactor(chain) else 0):
            log_ratio = rescale_one(chain)
            if log_ratio > -math.inf and not self._test(log_ratio, "excursion"):
                layout.restore(chain)

    def carve_steps(self, tries: int) -> None:
        """Make `carve` moves, if they apply."""
        chain = self.chain
        while tries and self.plan.shuffle and self.openings is not None and refactor(chain):
            layout.save(chain)
            before = self.log_knot_prior + log_curve_prior(chain)
            tries, log_ratio = carve(chain, self.openings, tries)
            if log_ratio == -math.inf:
                return
            if refactor(chain):
                if not self.term.settings.intercept:
                    layout.centre_coefficients(chain)
                after = self.log_knot_prior + log_curve_prior(chain)
                if self._test(log_ratio + after - before, "carving"):
                    continue
            layout.restore(chain)

    def _test(self, log_ratio: float, name: str, corrects: bool = False) -> bool:
        """Test the new state with the true likelihood, over the stand-in if it `corrects`."""
        draw, curve = None if self.draw is None else self.give(), np.empty(self.curve.shape)
        stand_in = log_stand_in(self.chain, curve)
        log_likelihood = self.view.log(curve, draw)
        log_ratio += log_likelihood - self.log_likelihood - corrects * (stand_in - self.stand_in)
        if not math.isfinite(log_likelihood):
            log_ratio = -math.inf
            self.chain.tally[SINGULAR, 0] += 1
        accepted = self.accept(log_ratio, name)
        if accepted:
            self.curve, self.stand_in, self.log_likelihood = curve, stand_in, log_likelihood
            self.draw = draw
        return accepted

    def advance(self, tune: bool, share: float) -> None:
        """Make one update's worth of rounds: some that move the knots, then some that do not.

        A few are timid. Where the likelihood has heavier tails than the stand-in, only small
        steps lead out of them. With a `keep`, one round turns the noise about and others carry it.
        """
        bold, renew, rng = self.boldness["knots"], self.boldness["noise"], self.rng
        moves, work = self.effort.moves(False), share * self.effort.moves(tune)
        rounds = min(round(1.0 / bold), MOST_ROUNDS) * work / moves
        renew = min(renew, 3.0 * (1.0 - CARRIED**2)) if self.keep else renew
        for _ in range(0 if self.plan.moves is None else math.ceil(rounds)):
            timid = rng.random() ** 2 if rng.random() < 0.2 else 1.0
            accepted = self.round(math.ceil(moves * bold * timid), renew * timid / 3.0)
            if tune and timid == 1.0:
                self._adapt("knots", accepted, 1.0 / FEWEST_ROUNDS)
        renewals = 1 if tune else min(math.ceil(1.0 / renew), MOST_ROUNDS)
        if self.keep:
            self._correct(0, self.keep)
            renewals = int(rng.random() < 0.25)
        for _ in range(renewals):
            timid = rng.random() ** 2 if rng.random() < 0.5 else 1.0
            accepted = self.round(0, renew * timid)
            if tune and timid == 1.0:
                self._adapt("noise", accepted, 1.0)
        if not self.term.settings.monotone:
            self.rein_in()
            self.carve_steps(CARVING_TRIES)

    def _adapt(self, kind: str, accepted: bool, most: float) -> None:
        self.boldness[kind] = adapt(self.boldness[kind], accepted, kind, self.tuned, most)

    def fit(self) -> float:
        """Return the log-likelihood."""
        return self.log_likelihood

    def freeze(self) -> None:
        """End the tuning.

        A stand-in that often fails also has rare states that are slow to leave. Tuning is too
        short to be sure of meeting one, so the failures themselves ask for more updates.
        """
        tried, accepted = self.tallies["correction"]
        self.effort.freeze(int(REPEATS_PER_FAILURE * (1.0 - accepted / tried)) if tried else 1)

    def search(self, turn: int) -> None:
        """Move the knots on the stand-in, and then climb to the mode of the coefficients."""
        chain, before = self.chain, self.count
        layout.save(chain)
        if self.plan.moves is not None and turn >= 0:
            sweep(chain, self.plan.moves, SEARCH_MOVES_PER_KNOT * (before + 2))
        # Chance alone lowers the fit by a few units for each knot, but not by this much.
        least = self.view.log(self.curve, None) - 5.0 * (4 + max(before - self.count, 0))
        if not self._climb(least, turn < 0):
            layout.restore(chain)
        install(chain, self.expansion)
        refactor(chain)
        self.scored = False

    def _climb(self, least: float, first: bool) -> bool:
        """Go to the mode for the current knots, and tell whether that is above `least`."""
        if not refactor(self.chain):
            return False
        free = Coefficients(self.chain)
        law, left = find_mode(free, self.view, self.expansion, 0.3 * self.spread, 1.0)
        # Far from converging means an unbounded likelihood, whose peaks hold no mass.
        if law is None or not (left < free.m or first):
            return False
        return self.view.log(free.write(law.mean), None) > least

    def settle(self) -> None:
        """End the search."""
        super().settle()
        self.scored = False
        self.draw = None if self.draw is None else self.give()
        if not (self.term.settings.monotone or self.term.settings.select):
            self.openings = find_openings(self.chain, self.view, current_curve(self.chain))

    def look_for_misfit(self) -> None:
        """Learn a window from the slope of the likelihood at the reference curve."""
        shape, bends = self.curve.shape, np.einsum("aai->ai", self.expansion.curvature)
        weights = np.maximum(bends, self.expansion.slope**2 / 16.0).reshape(shape)
        for pull, weight in zip(self.expansion.slope.reshape(shape), weights, strict=True):
            learn_windows(self.chain, pull, weight)

    def log_posterior(self) -> float:
        """Return the log joint density."""
        return self.log_likelihood + self.log_prior()
