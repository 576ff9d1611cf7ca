"""The format in which a term is kept in a trace."""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.basis import Space, n_columns
from pymc_auxspline.numerics.gram import DesignLimits
from pymc_auxspline.numerics.jit import Floats

FORMAT_VERSION = 1


class Settings(NamedTuple):
    """A term's options, stored as the vector `<name>_settings` with these names as coordinates."""

    degree: int
    natural: bool
    periodic: bool
    jumps: bool
    intercept: bool
    learn_c: bool
    curves: int  # 0 if the term has no axis of curves.
    own_intervals: bool
    min_gap: float

    @classmethod
    def from_vector(cls, vector: Floats) -> "Settings":
        """Undo `np.array(settings)`."""
        kinds = (int, bool, bool, bool, bool, bool, int, bool, float)
        return cls(*(kind(value) for kind, value in zip(kinds, vector, strict=True)))

    def space(self, domain: Floats) -> Space:
        """Return the kind of spline, on a domain."""
        return Space(
            self.degree, self.natural, self.periodic, self.jumps, float(domain[0]), float(domain[1])
        )

    def limits(self) -> DesignLimits:
        """Return what the prior asks of the knots. Only the default prior minds their leverage.

        Well-placed knots have a leverage of up to about 4**degree / 4, with one row to a piece.
        """
        minded = self.learn_c and not self.own_intervals
        return DesignLimits(self.min_gap, 4.0 ** max(self.degree, 3) / 2.0 if minded else np.inf)

    def room(self, domain: Floats, sites: int) -> int:
        """Return the most knots that this many distinct values of x could support."""
        space = self.space(domain)
        step = n_columns(space, 3) - n_columns(space, 2)
        room = max((sites - n_columns(space, 2)) // step + 2, 0)
        if self.min_gap > 0.0:
            room = int(min(room, np.floor((space.upper - space.lower) / self.min_gap) + 1))
        return room
