"""What every update of one term in one chain has in common."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pymc_auxspline.moves import layout
from pymc_auxspline.moves.coefficients import draw_level_variance
from pymc_auxspline.moves.effort import Effort
from pymc_auxspline.moves.plan import Plan
from pymc_auxspline.moves.state import ARCHIVE_SIZE, Draw, allocate
from pymc_auxspline.moves.sweep import refactor
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term

# The search for a start ends after this many rounds without a clear gain, or this many in all.
PATIENCE, LONGEST_SEARCH = 10, 300
SEARCH_MOVES_PER_KNOT = 60
# While tuning, look for a stretch that the curve misses once in this many draws.
SCAN_EVERY = 100
# Once the archive is full, renew an entry once in this many draws.
ARCHIVE_EVERY = 4


class Updater:
    """Holds a chain, and moves draws in and out of it."""

    def __init__(self, term: Term, uniform: bool, rng: np.random.Generator) -> None:
        self.term, self.rng = term, rng
        self.chain = allocate(term, uniform, rng)
        self.effort = Effort(len(term.sites), term.space.degree < 2 or term.space.jumps)
        # Tried and accepted, for the tests that are made in Python.
        self.tallies: dict[str, list[int]] = defaultdict(lambda: [0, 0])
        self.tuned = 0
        self.bias = 0.0  # See `sweep`.

    @property
    def count(self) -> int:
        """The current number of knots."""
        return int(self.chain.current.k[0])

    @property
    def log_knot_prior(self) -> float:
        """The log prior of the current z, with the `design_weight` of its knots."""
        return float(self.term.log_prior.item(self.count) + self.chain.current.score.item(2))

    def take(self, draw: Draw, scale: Floats) -> bool:
        """Make a draw the current state. Return False if it cannot be scored."""
        chain = self.chain
        chain.given.scale[:], chain.current.c[:], chain.beta[:] = scale, draw.c, draw.beta
        if not (layout.load(chain, draw.z, draw.gamma) and refactor(chain)):
            return False
        draw_level_variance(chain)
        if not self.term.intercept:
            layout.centre_coefficients(chain)
        return True

    def give(self, plan: Plan) -> Draw:
        """Return the current state as a new draw."""
        return Draw(*layout.store(self.chain, plan.shuffle, plan.redraw))

    def finish(self, plan: Plan) -> Draw:
        """Return the state at the end of an update."""
        return self.give(plan)

    def accept(self, log_ratio: float, name: str) -> bool:
        """Make a Metropolis-Hastings test, and count it. NaN is rejected."""
        accepted = bool(log_ratio > -self.rng.standard_exponential())
        tally = self.tallies[name]
        tally[0], tally[1] = tally[0] + 1, tally[1] + accepted
        return accepted

    def remember(self, row: int) -> None:
        """Put the current knots in the archive, in place of the oldest."""
        entry, k = self.chain.archive[row % ARCHIVE_SIZE], self.count
        entry[0], entry[1 : k + 1] = k, self.chain.current.knots[:k]

    def observe(self, fit: float) -> None:
        """Tune the moves on the draw just made."""
        self.tuned += 1
        self.effort.observe(self.count, fit, self.chain.current.c.item(-1))
        if self.tuned <= ARCHIVE_SIZE or self.tuned % ARCHIVE_EVERY == 0:
            self.remember(self.tuned if self.tuned <= ARCHIVE_SIZE else self.tuned // ARCHIVE_EVERY)
        if self.tuned % SCAN_EVERY == 0:
            self.look_for_misfit()

    def freeze(self) -> None:
        """End the tuning."""
        self.effort.freeze()

    def look_for_misfit(self) -> None:
        """Learn a window from the residuals."""
        raise NotImplementedError

    def search_rounds(self, heights: list[float]) -> Iterator[int]:
        """Yield numbers of moves, for as long as the heights that the caller appends still rise."""
        while len(heights) < LONGEST_SEARCH and (
            len(heights) <= PATIENCE or max(heights[-PATIENCE:]) > max(heights[:-PATIENCE]) + 3.0
        ):
            yield SEARCH_MOVES_PER_KNOT * (self.count + 2)
            for row in range(len(heights) % PATIENCE, ARCHIVE_SIZE, PATIENCE):
                self.remember(row)
        self.effort.knots = float(self.count)
