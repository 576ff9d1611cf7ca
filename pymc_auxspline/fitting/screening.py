"""The rows of a series that say nothing of its trend or its noise: mistakes, and closed times.

They are found before y is checked against its family, or given a transform.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.data import inputs
from pymc_auxspline.data.asked import Seasons
from pymc_auxspline.data.closed import Closed, find_closures
from pymc_auxspline.data.strays import find_strays
from pymc_auxspline.numerics.jit import Array, Floats


class Screened(NamedTuple):
    """What is left of a series."""

    kept: Array  # Which of the caller's rows are to be fitted.
    closed: Closed | None
    notes: list[str]


def _periods(seasons: list[Seasons], axis: inputs.Axis) -> list[float] | None:
    """Return the periods that were given, or None if the usual ones are to be tried."""
    if any(one.periods is None for one in seasons):
        return None
    return [axis.length(value, "season") for one in seasons for value in one.periods or ()]


def screen(
    x: Floats, axis: inputs.Axis, y: Floats, seasons: list[Seasons], seeks_changes: bool
) -> Screened:
    """Screen the rows that have a y. Only a series with seasons can be closed."""
    kept, notes = ~np.isnan(y), list[str]()
    if seeks_changes:
        is_mistake, notes = find_strays(x[kept], axis, y[kept], np.flatnonzero(kept))
        kept[kept] = ~is_mistake
    closures, doubts = find_closures(x[kept], axis, y[kept], _periods(seasons, axis))
    if not closures:
        return Screened(kept, None, notes + doubts)
    places = np.flatnonzero(kept)
    places = places[np.any([one.holds(x[places]) for one in closures], axis=0)]
    kept[places] = False
    return Screened(kept, Closed(closures, x[places], places), notes + doubts)
