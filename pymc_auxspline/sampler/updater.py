"""What every update of one term in one chain has in common."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats, Ints, in_place, kernel
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler import layout
from pymc_auxspline.sampler.coefficients import colour, draw_level_variance, prior_squares, whiten
from pymc_auxspline.sampler.moves.monotone import enter_cone, monotone_sweep
from pymc_auxspline.sampler.stand_in import fill_curve
from pymc_auxspline.sampler.state import ARCHIVE_SIZE, Chain, Draw, Weighting, allocate
from pymc_auxspline.sampler.sweep import ANY_MOVES, refactor, sweep
from pymc_auxspline.sampler.tuning.effort import Effort
from pymc_auxspline.sampler.tuning.plan import Plan

# The search for a start ends after this many rounds without a clear gain.
PATIENCE = 10
SEARCH_MOVES_PER_KNOT = 60
# While tuning, look for a stretch that the curve misses once in this many draws.
SCAN_EVERY = 100
# Once the archive is full, renew an entry once in this many draws.
ARCHIVE_EVERY = 4
# The correlation of the noise behind the coefficients from one draw to the next. Below zero it
# makes means more precise, and at this size it leaves quantiles as they were.
OVERRELAXATION = -0.6
# What the other moves of a draw keep of that noise, if one move is to turn it about.
CARRIED = 0.98


class Outcome(NamedTuple):
    """One draw of an engine's terms and scalars. The first three have an entry for each term."""

    draws: list[Draw]
    counts: list[int]
    log_posteriors: list[float]
    scalars: list[float]
    knobs: list[float]  # See `scalars`.


class Attachment(NamedTuple):
    """How a term reaches the rows of one or several parameters: each reads one value of it."""

    places: Ints  # (parameters, n), into the curves at the sites, laid end to end
    weight: Floats | None = None  # (parameters, n), what multiplies that value

    def read(self, curve: Floats) -> Floats:
        """Return the term's share of each row."""
        values = curve.take(self.places)
        return values if self.weight is None else values * self.weight

    def collect(self, values: Floats, size: int) -> Floats:
        """Return the transpose of `read` for some values at the rows, laid end to end."""
        values = values if self.weight is None else values * self.weight
        return np.bincount(self.places.ravel(), values.ravel(), size)


@kernel
def _add_share(
    chain: Chain, places: Ints, weight: Floats, sign: float, total: Floats, out: Floats
) -> None:
    curve = np.empty((len(chain.beta), len(chain.tree.x)))
    fill_curve(chain, curve)
    flat = curve.ravel()
    for row in range(len(places)):
        for i in range(index(places.shape[1])):
            out[row, i] = total[row, i] + sign * weight[row, i] * flat[index(places[row, i])]


@in_place
def wander(chain: Chain, moves: Floats, n_moves: int, keep: float, tails: float) -> float:
    """Do what `Updater.wander` does, for a term with no constraint."""
    excess, carried = 0.0, keep != 0.0 or tails != 0.0
    layout.save(chain)
    if carried:
        if not sweep(chain, moves, 0):
            return math.nan
        excess = whiten(chain, tails)
    if (n_moves > 0 or not carried) and not sweep(chain, moves, n_moves):
        return math.nan
    return colour(chain, keep, tails) - excess


class Updater:
    """Holds a chain, and moves draws in and out of it. A subclass gives it a likelihood."""

    def __init__(
        self,
        term: Term,
        attachment: Attachment,
        weighting: Weighting,
        links: int,
        rng: np.random.Generator,
    ) -> None:
        self.term, self.attachment, self.rng = term, attachment, rng
        weight = (
            np.ones(attachment.places.shape) if attachment.weight is None else attachment.weight
        )
        self.rows = np.ascontiguousarray(attachment.places), np.ascontiguousarray(weight)
        self.first_rows = self.rows[0][0], self.rows[1][0]  # Those of the first parameter.
        self.chain = allocate(term, weighting, links, rng)
        self.effort = Effort(len(term.sites), not term.settings.smooth)
        # Tried and accepted, for the tests that are made in Python.
        self.tallies: dict[str, list[int]] = defaultdict(lambda: [0, 0])
        self.tuned, self.keep = 0, 0.0
        self.settled = True  # False during the search, which ignores a monotone constraint.
        self.plan = Plan(None, False, False)

    @property
    def count(self) -> int:
        """The current number of knots."""
        return self.chain.current.k.item()

    @property
    def knots(self) -> Floats:
        """The current knots, sorted. The moves will overwrite them."""
        return self.chain.current.knots[: self.count]

    @property
    def columns(self) -> int:
        """The current number of coefficients of each curve."""
        return self.term.columns[self.chain.current.k.item()]

    @property
    def log_knot_prior(self) -> float:
        """The log prior of the current z."""
        return float(self.term.log_prior.item(self.count))

    def added_to(self, total: Floats, sign: float = 1.0) -> Floats:
        """Return some values at the rows plus the term's share of them, or less that share."""
        _add_share(self.chain, *self.rows, sign, total, out := np.empty(total.shape))
        return out

    def share(self) -> Floats:
        """Return the term's share of each row."""
        return self.added_to(np.zeros(self.attachment.places.shape))

    def take(self, draw: Draw) -> bool:
        """Make a draw the current state. Return False if its knots are not allowed."""
        chain = self.chain
        chain.current.c[:], chain.beta[:] = draw.c, draw.beta
        if not (layout.load(chain, draw.z, draw.gamma) and refactor(chain)):
            return False
        if not self.term.settings.intercept:
            layout.centre_coefficients(chain)
        return True

    def give(self) -> Draw:
        """Return the current state as a new draw."""
        return layout.store(self.chain, self.plan.shuffle, self.plan.redraw)

    def finish(self) -> Draw:
        """Return the state at the end of an update."""
        return self.give()

    def accept(self, log_ratio: float, name: str) -> bool:
        """Make a Metropolis-Hastings test, and count it. NaN is rejected."""
        accepted = bool(log_ratio > -self.rng.standard_exponential())
        tally = self.tallies[name]
        tally[0], tally[1] = tally[0] + 1, tally[1] + accepted
        return accepted

    def wander(self, n_moves: int, keep: float = 0.0, tails: float = 0.0) -> float:
        """Save the state, then move all of it, reversibly for prior * the chain's likelihood.

        `keep` is the correlation of the noise behind the coefficients, and `tails` stretches
        that noise. Return what the tails add to the log ratio, or NaN if the state has no score.
        """
        chain, moves = self.chain, self.plan.moves
        moves, n_moves = (ANY_MOVES, 0) if moves is None else (moves, n_moves)
        if self.term.settings.monotone and self.settled:
            layout.save(chain)
            moved = monotone_sweep(chain, moves, n_moves, 1.0 - max(keep, 0.0) ** 2)
            return 0.0 if moved else math.nan
        return wander(chain, moves, n_moves, keep, tails)

    def prepare(self) -> None:
        """Draw the variance of the level, which each update needs afresh."""
        draw_level_variance(self.chain)

    def sync(self) -> None:
        """Make the sums and the factor of P those of the current knots."""

    def round(self, n_moves: int, renew: float) -> bool:
        """Make some moves, renew a share of the coefficients' noise, and tell if that was kept."""
        raise NotImplementedError

    def advance(self, tune: bool, share: float) -> None:
        """Make a share of the tuned number of moves."""
        raise NotImplementedError

    def search(self, turn: int) -> None:
        """Take a long stride toward the bulk of the posterior. It need not be a valid update."""
        raise NotImplementedError

    def fit(self) -> float:
        """Return a measure of fit, whose memory from draw to draw tuning should watch."""
        raise NotImplementedError

    def log_posterior(self) -> float:
        """Return the density by which `estimate` ranks the draws."""
        raise NotImplementedError

    def log_prior(self) -> float:
        """Return the log prior, with the coefficients measured along orthonormal curves."""
        chain, total = self.chain, self.log_knot_prior
        for a in range(self.term.curves):
            squares, level = prior_squares(chain, a)
            squares += 0.0 if self.term.settings.learn_c else len(self.term.x) * level**2
            spread = chain.current.c.item(a) * chain.given.scale.item(a) ** 2
            volume = (self.columns - 1) * math.log(2.0 * math.pi * spread)
            total -= 0.5 * (volume + squares / spread)
        return total

    def look_for_misfit(self) -> None:
        """Learn a window from the residuals."""
        raise NotImplementedError

    def searched(self, turn: int) -> None:
        """Learn from a stride of the search."""
        self.look_for_misfit()
        self.remember(slice(turn % PATIENCE, None, PATIENCE), self.knots)
        self.effort.knots = float(self.count)

    def settle(self) -> None:
        """End the search, at a state that the prior allows."""
        self.settled = True
        if self.term.settings.monotone:
            enter_cone(self.chain)

    def remember(self, rows: int | slice, knots: Floats) -> None:
        """Put some sorted knots in the archive."""
        archive, k = self.chain.archive, len(knots)
        archive[rows, 0], archive[rows, 1 : k + 1] = k, knots

    def learn(self) -> None:
        """Tune the moves on the draw just made."""
        self.learn_from(self.knots, self.fit(), self.chain.current.c.item(-1))

    def learn_from(self, knots: Floats, fit: float, c: float) -> None:
        """Tune the moves on one draw."""
        self.tuned += 1
        self.effort.observe(len(knots), fit, c)
        if self.tuned <= ARCHIVE_SIZE:
            self.remember(self.tuned % ARCHIVE_SIZE, knots)
        elif self.tuned % ARCHIVE_EVERY == 0:
            self.remember(self.tuned // ARCHIVE_EVERY % ARCHIVE_SIZE, knots)
        if self.tuned % SCAN_EVERY == 0:
            self.look_for_misfit()

    def freeze(self) -> None:
        """End the tuning."""
        self.effort.freeze()
