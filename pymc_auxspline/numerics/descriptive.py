"""Descriptive statistics of a series: its spacing, its rounding, and the size of its noise.

They need no sampling. `detect` makes its priors from them, and `check` its test statistics. Each is
robust to the few large differences that true changes make.
"""

import numpy as np
from scipy import stats

from pymc_auxspline.numerics.convergence import doubled_ranks
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.precision import TINY

# A series often stands still if more than this share of its differences are zero.
STILL_SHARE = 1 / 3
# A constant y is taken to be rounded to this share of its value.
CONSTANT_ROUNDING = 1e-6
# The rounding of any other y is at least this share of its range, so that the sd cannot vanish. And
# the range is at least this many times the rounding, since a few distinct values may be the signal.
LEAST_ROUNDING = 1e-5
FEWEST_GRADES = 30.0
# A value is vast if it is this many times as far out as others. Even under Cauchy's law, the
# furthest is so far beyond the next only once in a hundred samples.
VAST = 100.0
# The usual slope is measured over one in this many of the rows, so that noise hardly adds to it.
SLOPE_LAGS = 10
# Gaps within this share of the median count as even. February is a tenth shorter than March.
EVEN_GAPS = 0.15
# A difference is a jump if it is this many times this quantile of them all: three sds, if normal.
JUMP_SIZE = 2.3
USUAL_QUANTILE = 0.8
# The sd is compared on runs of this many lengths, from this many rows to this share of the series.
# Each length is tried at places that are an eighth of it apart.
RUN_LENGTHS = 8
SHORTEST_RUN = 10
LONGEST_SHARE = 0.6
PLACES_PER_LENGTH = 8


def noise_level(x: Floats, y: Floats) -> float:
    """Return the sd of independent noise, from the differences between neighbours."""
    steps = np.diff(y[np.argsort(x, kind="stable")])
    robust = stats.median_abs_deviation(steps, scale="normal")
    return float((robust or steps.std()) / np.sqrt(2.0))


def typical_distance(y: Floats) -> float:
    """Return the median distance from the median of y, among the values that are not on it."""
    distances = np.abs(y - np.median(y))
    return float(np.median(distances[distances > 0.0])) if distances.any() else 0.0


def without_vast(y: Floats) -> Floats:
    """Bring in any vast values, so that a mean or an sd is of the others' size. NaN stays so."""
    seen = y[~np.isnan(y)]
    reach = VAST * typical_distance(seen)
    return np.asarray(np.clip(y, np.median(seen) - reach, np.median(seen) + reach))


def vast_row(y: Floats) -> int | None:
    """Return the row that is vastly further from the median than any other, if there is one."""
    distances = np.nan_to_num(np.abs(y - np.nanmedian(y)))
    if np.count_nonzero(distances) < 2:
        return None
    second, first = np.argpartition(distances, -2)[-2:]
    return int(first) if distances[first] > VAST * distances[second] else None


def resolution(y: Floats) -> float:
    """Return the sd of the rounding of y: the least that its noise can be."""
    values = np.unique(y)
    if len(values) == 1:
        return CONSTANT_ROUNDING * (abs(float(values[0])) or 1.0)
    span = values[-1] - values[0]
    uniform_sd = np.diff(values).min() / np.sqrt(12.0)
    return float(np.clip(uniform_sd, LEAST_ROUNDING * span, span / FEWEST_GRADES))


def blur(x: Floats, y: Floats) -> float:
    """Return the error that one step of timing would cause in a trend with its usual slope.

    `detect` keeps the noise sd above this. A line that was fitted more closely would break at every
    small bend of a smooth series: without this, F1 on the Turing series is lower by 0.03.
    """
    y, lag = y[np.argsort(x, kind="stable")], max(len(y) // SLOPE_LAGS, 1)
    return float(np.median(np.abs(y[lag:] - y[:-lag])) / lag)


def small_moves(x: Floats, y: Floats) -> float:
    """Return a least sd for a series that often stands still, as a balance or a price list does.

    With no noise at all, every move would be a change. Of n rows, the largest sqrt(n) moves may be.
    The sd is half the root mean square of the others, which is less than true noise would have.
    Without it the Turing series get a quarter more changes, and no better F1.
    """
    moves = np.sort(np.abs(np.diff(y[np.argsort(x, kind="stable")])))
    if not np.mean(moves == 0.0) > STILL_SHARE:
        return 0.0
    return float(0.5 * np.sqrt(np.sum(moves[: -int(np.sqrt(len(y)))] ** 2) / len(moves)))


def usual_step(x: Floats) -> float:
    """Return the median spacing of x, or the mean if it is nearly even, as months are."""
    gaps = np.diff(np.unique(x))
    near = gaps[np.abs(gaps / np.median(gaps) - 1.0) < EVEN_GAPS]
    return float(near.mean() if len(near) else np.median(gaps))


def persistence(steps: Floats) -> Floats:
    """Return the lag-one correlation of a series from its differences, leaving out its jumps.

    Under AR(1) noise, neighbouring differences have the correlation (rho - 1) / 2.
    """
    usual = np.abs(steps) <= JUMP_SIZE * np.quantile(
        np.abs(steps), USUAL_QUANTILE, axis=-1, keepdims=True
    )
    both = usual[..., 1:] & usual[..., :-1]
    after, before = steps[..., 1:] * both, steps[..., :-1] * both
    squares = (after**2 + before**2).sum(axis=-1)
    return np.asarray(((after + before) ** 2).sum(axis=-1) * 2.0 / (squares + TINY) - 1.0)


def unevenness(values: Floats) -> Floats:
    """Return the largest z-score of the ranks of |values| in any long stretch of each row."""
    n, ranks = values.shape[-1], doubled_ranks(np.abs(values))
    ranks -= n - 1
    running = np.zeros((len(values), n + 1), np.int64)
    most = np.zeros(len(values))
    np.cumsum(ranks, axis=1, out=running[:, 1:])
    lengths = np.geomspace(min(SHORTEST_RUN, n // 2), max(LONGEST_SHARE * n, 1), RUN_LENGTHS)
    for length in np.unique(lengths.astype(int)):
        stride = max(length // PLACES_PER_LENGTH, 1)
        sums = running[:, length::stride] - running[:, :-length:stride]
        most = np.maximum(most, np.abs(sums).max(axis=-1) / np.sqrt(length * (1.0 - length / n)))
    return most / (ranks.std(axis=1) + TINY)
