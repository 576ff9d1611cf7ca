"""The log baseline of a hazard: a spline in the time itself, which no row reads at one place.

Its training x are the times of the events, and so its prior is that of a term with one row for each
unit of information. It is centred over those, and reported with the intercept added.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data.design import Rows
from pymc_auxspline.numerics.integrals import integrals
from pymc_auxspline.numerics.jit import Floats, Floats2D
from pymc_auxspline.numerics.piecewise import tabulate
from pymc_auxspline.traces.term import Posterior, Trace

BASELINE = "baseline"
# For the mean and the quantiles of a time, a baseline that is not in steps is cut this often too.
# The cumulative hazard is exact at each cut, and straight between them.
CUTS = 50


class Hazards:
    """Draws of a baseline without the intercept. Past the last time it stays at its last value."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.end = trace, trace.space.upper
        self.level = np.reshape(trace.outside_level, (-1, 1))
        each = zip(trace.beta - self.level[..., None], trace.gamma, trace.z, strict=True)
        self.table = np.vstack([tabulate(trace.space, *draw) for draw in each])

    def log_at(self, times: Floats) -> Floats2D:
        """Return the log hazard, by draw and time."""
        return self.trace.common(np.clip(times, 0.0, self.end))[:, 0] - self.level

    @cached_property
    def last(self) -> Floats2D:
        """The hazard at the end, as a column."""
        return np.exp(self.log_at(np.array([self.end])))

    def cumulative(self, times: Floats) -> Floats2D:
        """Return the integral of the hazard from zero, by draw and time."""
        within = np.clip(times, 0.0, self.end)
        found = integrals(self.trace.space, self.table, np.zeros(len(times)), within, True)
        return found + self.last * np.maximum(times - self.end, 0.0)

    @cached_property
    def pieces(self) -> tuple[Floats2D, Floats2D]:
        """Each draw's times from zero to the end, and the cumulative hazard at those."""
        trace = self.trace
        knots = np.sort(np.where(trace.z != 0, trace.gamma, self.end))[:, : trace.count.max()]
        cuts = trace.sites(CUTS if trace.space.degree else 0)
        fixed = np.tile([0.0, *cuts, self.end], (len(knots), 1))
        edges = np.sort(np.hstack([knots, fixed]))
        each = zip(self.table[:, None], edges, strict=True)
        sums = [integrals(trace.space, row, 0.0 * own, own, True) for row, own in each]
        return edges, np.vstack(sums)


@dataclass(frozen=True, eq=False)
class Baseline(SplineTerm):
    """A spline that the family takes whole."""

    @property
    def reads(self) -> set[str]:
        """Nothing: it is the same for every subject."""
        return set()

    def columns(self) -> dict[str, Floats]:
        """Return nothing, since its x is no column of the rows."""
        return {}

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Add nothing to the rows."""
        return np.zeros((len(posterior), 1))

    def known(self, posterior: Posterior) -> dict[str, object]:
        """Return its `Hazards`."""
        return {BASELINE: Hazards(self.draws(posterior))}


KIND = Baseline
