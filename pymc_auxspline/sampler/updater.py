"""What every update of one term in one chain has in common."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler import layout
from pymc_auxspline.sampler.coefficients import colour, draw_level_variance, whiten
from pymc_auxspline.sampler.moves.monotone import enter_cone, monotone_sweep
from pymc_auxspline.sampler.stand_in import current_curve
from pymc_auxspline.sampler.state import ARCHIVE_SIZE, Draw, Weighting, allocate
from pymc_auxspline.sampler.sweep import refactor, sweep
from pymc_auxspline.sampler.tuning.effort import Effort
from pymc_auxspline.sampler.tuning.plan import Plan

# The search for a start ends after this many rounds without a clear gain.
PATIENCE = 10
SEARCH_MOVES_PER_KNOT = 60
# While tuning, look for a stretch that the curve misses once in this many draws.
SCAN_EVERY = 100
# Once the archive is full, renew an entry once in this many draws.
ARCHIVE_EVERY = 4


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
        self.chain = allocate(term, weighting, links, rng)
        self.effort = Effort(len(term.sites), not term.settings.smooth)
        # Tried and accepted, for the tests that are made in Python.
        self.tallies: dict[str, list[int]] = defaultdict(lambda: [0, 0])
        self.tuned = 0
        self.settled = True  # False during the search, which ignores a monotone constraint.
        self.plan = Plan(None, False, False)

    @property
    def count(self) -> int:
        """The current number of knots."""
        return int(self.chain.current.k.item())

    @property
    def columns(self) -> int:
        """The current number of coefficients of each curve."""
        return n_columns(self.term.space, self.count)

    @property
    def log_knot_prior(self) -> float:
        """The log prior of the current z."""
        return float(self.term.log_prior.item(self.count))

    def share(self) -> Floats:
        """Return the term's share of each row."""
        return self.attachment.read(current_curve(self.chain))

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
        return Draw(*layout.store(self.chain, self.plan.shuffle, self.plan.redraw))

    def finish(self) -> Draw:
        """Return the state at the end of an update."""
        return self.give()

    def accept(self, log_ratio: float, name: str) -> bool:
        """Make a Metropolis-Hastings test, and count it. NaN is rejected."""
        accepted = bool(log_ratio > -self.rng.standard_exponential())
        tally = self.tallies[name]
        tally[0], tally[1] = tally[0] + 1, tally[1] + accepted
        return accepted

    def wander(self, n_moves: int, keep: float = 0.0, tails: float = 0.0) -> float | None:
        """Move the knots and the coefficients, reversibly for prior * the chain's likelihood.

        `keep` is the correlation of the noise behind the coefficients, and `tails` stretches
        that noise. Return what the tails add to the log ratio, or None if the state has no score.
        """
        chain, moves = self.chain, self.plan.moves
        n_moves = 0 if moves is None else n_moves
        if self.term.settings.monotone and self.settled:
            return (
                0.0
                if monotone_sweep(chain, self.plan.mixture, n_moves, 1.0 - max(keep, 0.0) ** 2)
                else None
            )
        excess = 0.0
        if keep or tails:
            if not refactor(chain):
                return None
            excess = whiten(chain, tails)
        if (n_moves or not (keep or tails)) and not sweep(chain, self.plan.mixture, n_moves):
            return None
        return colour(chain, keep, tails) - excess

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

    def look_for_misfit(self) -> None:
        """Learn a window from the residuals."""
        raise NotImplementedError

    def searched(self, turn: int) -> None:
        """Learn from a stride of the search."""
        self.look_for_misfit()
        self.remember(slice(turn % PATIENCE, None, PATIENCE))
        self.effort.knots = float(self.count)

    def settle(self) -> None:
        """End the search, at a state that the prior allows."""
        self.settled = True
        if self.term.settings.monotone:
            enter_cone(self.chain)

    def remember(self, rows: int | slice) -> None:
        """Put the current knots in the archive."""
        archive, k = self.chain.archive, self.count
        archive[rows, 0], archive[rows, 1 : k + 1] = k, self.chain.current.knots[:k]

    def learn(self) -> None:
        """Tune the moves on the draw just made."""
        self.tuned += 1
        self.effort.observe(self.count, self.fit(), self.chain.current.c.item(-1))
        if self.tuned <= ARCHIVE_SIZE:
            self.remember(self.tuned % ARCHIVE_SIZE)
        elif self.tuned % ARCHIVE_EVERY == 0:
            self.remember(self.tuned // ARCHIVE_EVERY % ARCHIVE_SIZE)
        if self.tuned % SCAN_EVERY == 0:
            self.look_for_misfit()

    def freeze(self) -> None:
        """End the tuning."""
        self.effort.freeze()
