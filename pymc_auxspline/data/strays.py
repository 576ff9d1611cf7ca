"""Rows of a series that are plainly mistakes: a date that was lost, or a code for a missing y.

As outliers they would still decide the domain, the seasons, the family and the choice of logs.
"""

import numpy as np

from pymc_auxspline.data import inputs
from pymc_auxspline.numerics.jit import Array, Floats

# With fewer times than this, a series does not show what its gaps usually are.
FEWEST_TIMES = 20
# Up to two times at an end, or one in this many, may be stray. They are if the gap to the others is
# this many times the longest among those, or this many times as long as all of those together.
ONE_IN, TIMES_THE_LONGEST, TIMES_THE_SPAN = 100, 30.0, 3.0
_NINES = [10.0**digits - last for digits in range(2, 10) for last in (1.0, 0.1, 0.01)]
CODES = np.array([*_NINES, *np.negative(_NINES)])
# These are codes only where every other y is above zero.
SHORT_CODES = (-1.0, -9.0)
# Any y is taken for one if it is this many times the range of the others beyond them, which is
# further than an outlier is expected to be.
VAST = 1000.0
# So many rows are named.
MOST_NAMED = 5


def stray_times(x: Floats) -> Array:
    """Tell which x lie alone, far beyond an end of the others."""
    sites = np.unique(x)
    if len(sites) < FEWEST_TIMES:
        return np.zeros(len(x), bool)
    most, gaps = max(len(sites) // ONE_IN, 2), np.diff(sites)
    inner = gaps[most:-most]
    is_vast = gaps > min(TIMES_THE_LONGEST * inner.max(), TIMES_THE_SPAN * inner.sum())
    first = np.flatnonzero(is_vast[:most]).max(initial=-1) + 1
    last = np.flatnonzero(is_vast[::-1][:most]).max(initial=-1) + 1
    return np.asarray((x < sites[first]) | (x > sites[-1 - last]))


def codes(y: Floats) -> Array:
    """Tell which y are such as -999 and far from all the others, or are vastly far from them."""
    is_usual, is_short = np.isin(y, CODES), np.isin(y, SHORT_CODES)
    others = np.sort(y[~(is_usual | is_short)])
    if len(others) < max(FEWEST_TIMES, len(y) / 2):
        return np.zeros(len(y), bool)
    is_alone = (y < 0.0) & (is_usual & (others[0] >= 0.0) | is_short & (others[0] > 0.0))
    inner = others[(few := max(len(y) // ONE_IN, 1)) : -few]
    return np.asarray(is_alone | is_usual & _is_beyond(y, others, 1.0) | _is_beyond(y, inner, VAST))


def _is_beyond(y: Floats, others: Floats, times: float) -> Array:
    """Tell which y lie outside the range of some others, by so many times that range."""
    reach = times * np.ptp(others) or np.inf
    return np.asarray((y < others.min() - reach) | (y > others.max() + reach))


def _rows(places: Array) -> str:
    more = f" and {len(places) - MOST_NAMED} more" * (len(places) > MOST_NAMED)
    return f"row(s) {', '.join(map(str, places[:MOST_NAMED]))}{more}, counting from 0"


def find_strays(x: Floats, axis: inputs.Axis, y: Floats, places: Array) -> tuple[Array, list[str]]:
    """Tell which rows are mistakes, and name them by their `places` in the caller's data."""
    is_stray, is_code, notes = stray_times(x), codes(y), []
    if is_stray.any():
        times = ", ".join(map(str, axis.own_type(np.unique(x[is_stray])[:MOST_NAMED])))
        notes.append(
            f"The time is {times} in {_rows(places[is_stray])}. That is far from all the others, "
            "so it is left out. Correct it, or drop it."
        )
    if is_code.any():
        values = " or ".join(f"{one:.12g}" for one in np.unique(y[is_code]))
        notes.append(
            f"y is {values} in {_rows(places[is_code])}. That looks like a mistake, or a code for "
            "a missing value, so it is left out. Correct it, or put NaN in its place."
        )
    return is_stray | is_code, notes
