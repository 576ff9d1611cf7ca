"""The intervals in which knots may lie, and an allowed set of knots to start from.

These are the I_k of the paper's section 2.1. Each holds at most one knot.
"""

import numbers
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_auxspline.data import inputs
from pymc_auxspline.data.limits import FEWEST_SLOTS, MAX_INTERVALS
from pymc_auxspline.numerics.basis import Space, n_columns
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.term import Term

# The default intervals never number more than this, since each is three numbers in every draw.
MOST_SLOTS = 250
# Tightly packed knots are this share of the domain further apart than `min_gap`, against rounding.
SLACK = 1e-9
# The random sets of knots that are tried as a start, before the prior is declared impossible.
RANDOM_TRIES = 2000
# Multiples of this, modulo one, stay far apart however many there are.
GOLDEN_RATIO = 0.618034


def intervals_every(x: ArrayLike, n_x: int) -> Floats | pd.DatetimeIndex:
    """Return the edges of intervals that each span `n_x` sorted values of x: the paper's rule.

    The last interval takes what is left over. Edges that tie are given once.

    Examples
    --------
    >>> edges = pas.intervals_every(np.linspace(0, 1, 20), 4)
    """
    values, axis = inputs.column(x, "x")
    inputs.refuse_rows(np.isnan(values), "x is missing", "Drop those rows.")
    values = np.sort(values)
    edges = np.unique(np.append(values[:: inputs.whole_number(n_x, "n_x", 1)], values[-1]))
    if len(edges) < 2:
        raise ValueError(f"x is constant at {edges[0]:g}. Give it at least two distinct values.")
    return axis.label(edges)


def default_slots(sites: int) -> int:
    """Return how many knots the default intervals leave room for.

    Even a very rough curve seldom needs more than twice the root of the number of points, and
    each further interval is three more numbers in every draw.
    """
    return int(np.clip(4.0 * np.sqrt(sites), FEWEST_SLOTS, MOST_SLOTS))


def read_intervals(intervals: ArrayLike, space: Space, axis: inputs.Axis) -> Floats:
    """Turn a count, edges or pairs into pairs, shape (K, 2)."""
    if isinstance(intervals, numbers.Number):
        count = inputs.whole_number(intervals, "intervals", 1, MAX_INTERVALS)
        places = np.linspace(space.lower, space.upper, count + 1)
    else:
        places = axis.places(intervals, "intervals")
    pairs = np.column_stack([places[:-1], places[1:]]) if places.ndim == 1 else places
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) == 0:
        raise ValueError(
            f"intervals has shape {places.shape}. Give a count, two or more edges, or (K, 2) pairs."
        )
    if len(pairs) > MAX_INTERVALS:
        raise ValueError(f"intervals has {len(pairs):,} entries. Give at most {MAX_INTERVALS:,}.")
    domain = f"[{space.lower:g}, {space.upper:g}]"
    for bad, fault, remedy in (
        (~np.isfinite(pairs).all(axis=1), "is not finite", "Give finite bounds."),
        (pairs[:, 0] > pairs[:, 1], "is reversed", "Give rising edges, or (lower, upper) pairs."),
        (
            (pairs[:, 0] < space.lower) | (pairs[:, 1] > space.upper),
            f"reaches outside the domain {domain}",
            "Keep the intervals inside it" + ("." if space.periodic else ", or widen `domain`."),
        ),
    ):
        if bad.any():
            lower, upper = pairs[bad][0]
            raise ValueError(
                f"intervals: number {bad.argmax()}, [{lower:g}, {upper:g}], {fault}. {remedy}"
            )
    return np.ascontiguousarray(pairs)


def _candidates(
    sites: Floats, intervals: Floats, count: int, min_gap: float
) -> Iterator[tuple[Ints, Floats]]:
    """Yield slots and locations: some that are spread in regular ways, and then some at random."""
    lower, upper = intervals.T
    share = np.arange(1, count + 1) / (count + 1)
    low = max(lower.min(), sites[0])
    high = min(upper.max(), sites[-1])
    slack = SLACK * (high - low)
    tight = (low + high) / 2 + (np.arange(count) - (count - 1) / 2) * (min_gap + slack)
    like_x, gaps = np.quantile(sites, share), np.arange(count) * (min_gap + slack)
    pushed_apart = np.maximum.accumulate(like_x - gaps) + gaps
    for wanted in (like_x, low + share * (high - low), tight, pushed_apart):
        slots: list[int] = []
        for place in wanted:
            distance = np.abs(np.clip(place, lower, upper) - place)
            distance[slots] = np.inf
            slots.append(int(distance.argmin()))
        yield np.array(slots, np.int64), np.clip(wanted, lower[slots], upper[slots])
    rng = np.random.default_rng(0)  # Any allowed start will do, and it should not vary.
    for _ in range(RANDOM_TRIES if count else 0):
        picked = rng.choice(len(intervals), count, replace=False)
        yield picked, rng.uniform(lower[picked], upper[picked])


def find_start(term: Term) -> tuple[Ints, Floats]:
    """Return an allowed z and gamma with the fewest knots."""
    space, sites, intervals = term.space, term.sites, term.intervals
    count = int(np.isfinite(term.log_prior).argmax())
    for slots, places in _candidates(sites, intervals, count, term.settings.min_gap):
        sure = count == 0 and term.penalty > 0.0  # The penalty gives any one piece full rank.
        if len(sites) >= n_columns(space, count) and (sure or term.allows(np.sort(places))):
            # Golden-ratio steps keep the unused knots apart, whichever of them is switched on.
            share = (0.5 + GOLDEN_RATIO * np.arange(len(intervals))) % 1.0
            z = np.zeros(len(intervals), np.int64)
            gamma = np.minimum(intervals[:, 0] + share * np.ptp(intervals, axis=1), intervals[:, 1])
            z[slots], gamma[slots] = 1, places
            return z, gamma
    if count == 0:
        raise ValueError(
            f"degree={space.degree} is more than the {len(sites)} distinct values of x can support "
            f"on the domain [{space.lower:g}, {space.upper:g}]. Lower `degree`, or narrow `domain`."
        )
    raise ValueError(
        f"n_knots asks for {count} knots, but no way was found to place them with enough of x "
        "between them. Ask for fewer, widen the `intervals`, or lower `min_gap`."
    )
