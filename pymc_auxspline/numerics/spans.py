"""Where a term's places lie: along a line, or round a cycle.

This is what `period` means outside the kernels. Results and plots ask a span, and not which it is.
"""

from dataclasses import dataclass

import numpy as np

from pymc_auxspline.numerics.jit import Array, Floats, Ints

# Stretches of a cycle, among which to find the one with the fewest knots.
PHASES = 48


@dataclass(frozen=True)
class Line:
    """A domain with two ends."""

    lower: float
    upper: float

    @property
    def period(self) -> float | None:
        """The length of a cycle, if there is one."""
        return None

    def describe(self, name: str) -> str:
        """Say what `wrap` makes of a variable."""
        return name

    def wrap(self, x: Floats) -> Floats:
        """Return the place of each x."""
        return x

    def start_of_cycle(self, x: Floats) -> Floats:
        """Return what `wrap` takes off each x."""
        return np.zeros(np.shape(x))

    def between(self, low: float, high: float) -> tuple[float, float]:
        """Return the stretch from one x to another. Only on a line can it be reversed."""
        return low, high

    def holds(self, places: Floats, low: float, high: float) -> Array:
        """Tell which places lie in a stretch that `between` gave, ends included."""
        return (places >= low) & (places <= high)

    def unroll(self, knots: Floats) -> Floats:
        """Return the knots of many draws, so that those which are near are near as numbers."""
        return knots

    def next_site(self, sites: Floats, places: Floats) -> Ints:
        """Return the index of the first of some sorted sites at or after each place."""
        return np.minimum(np.searchsorted(sites, places), len(sites) - 1)


class Cycle(Line):
    """A domain from zero to the period, whose ends meet at a seam."""

    @property
    def period(self) -> float:
        """The length of a cycle."""
        return self.upper

    def describe(self, name: str) -> str:
        """Name the period."""
        return f"{name} modulo {self.period:g}"

    def wrap(self, x: Floats) -> Floats:
        """Take x modulo the period."""
        wrapped = np.mod(x, self.period)
        return np.where(wrapped < self.period, wrapped, 0.0)  # Rounding can give the period itself.

    def start_of_cycle(self, x: Floats) -> Floats:
        """Return the whole cycles in each x."""
        return np.asarray(x // self.period * self.period)

    def between(self, low: float, high: float) -> tuple[float, float]:
        """Wrap the start. The end may then lie past the seam."""
        if high - low >= self.period:
            return 0.0, self.period
        return low % self.period, low % self.period + (high - low) % self.period

    def holds(self, places: Floats, low: float, high: float) -> Array:
        """Look past the seam too."""
        return super().holds(places, low, high) | (places + self.period <= high)

    def unroll(self, knots: Floats) -> Floats:
        """Cut the cycle open where the knots are rarest, and move those before the cut a cycle on.

        A knot near the seam would otherwise be the first in some draws and the last in others.
        The seam itself is kept as the cut unless there are clearly more knots about it.
        """
        counts = np.histogram(knots, PHASES, (0.0, self.period))[0]
        around = counts + np.roll(counts, 1)
        cut = 0.0 if around[0] <= 2 * around.min() else around.argmin() * self.period / PHASES
        return knots + self.period * (knots < cut)

    def next_site(self, sites: Floats, places: Floats) -> Ints:
        """After the last site comes the first."""
        return np.searchsorted(sites, self.wrap(places)) % len(sites)
