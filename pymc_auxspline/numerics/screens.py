"""Quick looks at a series for its cycles and its noise, with no sampling."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, stats

from pymc_auxspline.numerics.convergence import doubled_ranks
from pymc_auxspline.numerics.jit import Floats

# A cycle must come round this often to be told from a run of changes.
FEWEST_CYCLES = 4
# The chance of finding a cycle in a series that has none, were the local spectrum flat.
FALSE_CYCLE = 0.002
MOST_SEASONS, HARMONICS = 3, 6
# Frequencies on each side that give the local level of the spectrum, and the grid between them.
NEIGHBOURS, OVERSAMPLING = 12, 8
LONG = 10_000
# A series often stands still if more than this share of its differences are zero.
STILL_SHARE = 1 / 3


class Cycle(NamedTuple):
    """A period, and the chance of so high a peak anywhere in the spectrum of a series with none."""

    period: float
    p_value: float


def noise_level(x: Floats, y: Floats) -> float:
    """Return the sd of independent noise, from the differences between neighbours."""
    steps = np.diff(y[np.argsort(x, kind="stable")])
    robust = stats.median_abs_deviation(steps, scale="normal")
    return float((robust or steps.std()) / np.sqrt(2.0))


def resolution(y: Floats) -> float:
    """Return the sd of the rounding of y: the least that its noise can be.

    The gaps between a few values may be the signal, so it is at most a thirtieth of the range.
    """
    values = np.unique(y)
    if len(values) == 1:
        return 1e-6 * (abs(float(values[0])) or 1.0)
    span = values[-1] - values[0]
    return float(np.clip(np.diff(values).min() / np.sqrt(12.0), 1e-5 * span, span / 30.0))


def blur(x: Floats, y: Floats) -> float:
    """Return the noise that a trend gets from timing: one step's worth of its usual slope.

    A line fitted more closely than that would break at every small bend of a smooth series.
    """
    y, lag = y[np.argsort(x, kind="stable")], max(len(y) // 10, 1)
    return float(np.median(np.abs(y[lag:] - y[:-lag])) / lag)


def small_moves(x: Floats, y: Floats) -> float:
    """Return a least sd for a series that often stands still, as a balance or a price list does.

    With no noise at all, every move would be a change. Of n rows, the largest sqrt(n) moves may be.
    The sd is half the root mean square of the others, which is less than true noise would have.
    """
    moves = np.sort(np.abs(np.diff(y[np.argsort(x, kind="stable")])))
    if not np.mean(moves == 0.0) > STILL_SHARE:
        return 0.0
    return float(0.5 * np.sqrt(np.sum(moves[: -int(np.sqrt(len(y)))] ** 2) / len(moves)))


def usual_step(x: Floats) -> float:
    """Return the median spacing of x, or the mean if it is nearly even, as months are."""
    gaps = np.diff(np.unique(x))
    near = gaps[np.abs(gaps / np.median(gaps) - 1.0) < 0.15]
    return float(near.mean() if len(near) else np.median(gaps))


def _even_differences(x: Floats, y: Floats, step: float) -> Floats:
    """Return the differences of y on an even grid, without its drift and with its jumps clipped."""
    sites, rows = np.unique(x, return_inverse=True)
    ticks = np.append(0.0, np.cumsum(np.diff(sites) / step))
    ticks = np.round(ticks) if np.abs(ticks - np.round(ticks)).max() < 0.2 else ticks
    grid = np.arange(min(int(ticks[-1]), 20 * len(sites)) + 1)
    steps = np.diff(np.interp(grid, ticks, np.bincount(rows, y) / np.bincount(rows)))
    steps -= np.median(steps)
    bound = 2.0 * np.quantile(np.abs(steps), 0.9)
    steps = np.clip(steps, -bound, bound)
    return np.asarray(steps - steps.mean())


def _peak_chance(ratio: Floats) -> Floats:
    """Return the chance that an exponential is this many times the median of its neighbours."""
    ranks = np.arange(NEIGHBOURS + 1, 2 * NEIGHBOURS + 2)
    return np.asarray(np.prod(ranks / (ranks + np.asarray(ratio)[..., None]), axis=-1))


def _spectrum(steps: Floats) -> tuple[Floats, Floats, Floats]:
    """Return frequencies, the power at each, and that over the local median."""
    # The transform of a long series of awkward length would take many times as long.
    size = len(steps) if len(steps) < LONG else fft.next_fast_len(len(steps), True)
    power = np.abs(fft.rfft(steps, OVERSAMPLING * size)) ** 2
    frequency = fft.rfftfreq(OVERSAMPLING * size)
    coarse = power[::OVERSAMPLING] + 1e-9 * power.max() + 1e-300
    local = ndimage.median_filter(coarse, 2 * NEIGHBOURS + 1, mode="mirror")
    ratio = power / np.interp(frequency, frequency[::OVERSAMPLING], local)
    return frequency, power, ratio * (frequency * len(steps) >= FEWEST_CYCLES - 0.2)


def _strongest_cycle(steps: Floats) -> tuple[float, float]:
    """Return the fundamental frequency of the strongest clear cycle, and its p-value."""
    n, (frequency, power, ratio) = len(steps), _spectrum(steps)
    high = np.argpartition(ratio, -min(1000, len(ratio)))[-1000:]
    high = high[np.argsort(ratio[high])]
    chances = np.minimum(1.5 * n * _peak_chance(ratio[high]), 1.0)
    pick = np.argmax(power[high] * (chances < FALSE_CYCLE)) if chances[-1] < FALSE_CYCLE else -1
    best, p_value = int(high[pick]), float(chances[pick])
    # A taper keeps the peak from leaking to the lower frequencies of which it may be a harmonic.
    _, tapered, clear = _spectrum(steps * np.hanning(n))
    sizes = tapered / (np.sin(np.pi * frequency) ** 2 + 1e-30)  # Undo the differencing.
    tops = ndimage.maximum_filter1d(tapered, OVERSAMPLING - 1)
    tops = tops == ndimage.maximum_filter1d(tapered, 2 * OVERSAMPLING + 1)
    lower = [(j, round(best / j)) for j in range(2, HARMONICS + 1) if tops[round(best / j)]]
    below = [
        j for j, at in lower if _peak_chance(clear[at]) < 2e-3 and sizes[at] > 0.01 * sizes[best]
    ]
    around = (frequency[best] + np.linspace(-0.3, 0.3, 61) / n) / max(below, default=1)
    # Each harmonic that stands out places the fundamental more closely than the one before.
    score = sum(np.interp(j * around, frequency, ratio, right=0.0) for j in range(1, HARMONICS + 1))
    return min(float(around[np.argmax(score)]), 0.5), p_value


def _without_cycle(steps: Floats, frequency: float) -> Floats:
    """Take off the mean at each phase."""
    bins = max(min(round(1.0 / frequency), 200), 2)
    phase = np.floor(np.arange(len(steps)) * frequency % 1.0 * bins + 0.5).astype(int) % bins
    left = steps - (np.bincount(phase, steps) / np.maximum(np.bincount(phase), 1))[phase]
    turns = 2.0 * np.pi * frequency * np.arange(len(steps))[:, None] * np.arange(1, HARMONICS + 1)
    waves = np.hstack([np.cos(turns), np.sin(turns)])
    return np.asarray(left - waves @ np.linalg.lstsq(waves, left, rcond=1e-6)[0])


def find_cycles(x: Floats, y: Floats, usual: tuple[float, ...] = ()) -> list[Cycle]:
    """Return the clearest cycles in turn, ending with the first that is not clear enough.

    A period that the data cannot tell from a `usual` one, or from a whole number of steps, is that.
    """
    step = usual_step(x)
    steps, found = _even_differences(x, y, step), list[Cycle]()
    first = steps.std()
    while (
        len(steps) >= 2 * NEIGHBOURS and steps.std() > 1e-3 * first and len(found) <= MOST_SEASONS
    ):
        frequency, p_value = _strongest_cycle(steps)
        whole = step * round(1.0 / max(frequency, 1e-9))
        close = [p for p in (*usual, whole) if abs(step / p - frequency) * len(steps) < 0.15]
        period = max(close[0] if close else step / frequency, 2.0 * step)
        turns = [cycle.period / period for cycle in found]
        if p_value < FALSE_CYCLE and any(abs(t - round(t)) < 0.05 * min(t, 4.0) for t in turns):
            break  # What is left of a season that drifts is not another one.
        found.append(Cycle(period, p_value))
        if p_value >= FALSE_CYCLE:
            break
        steps = _without_cycle(steps, step / period)
    return found


def seasons(x: Floats, y: Floats, usual: tuple[float, ...] = ()) -> list[float]:
    """Return the periods of a series."""
    found = [cycle.period for cycle in find_cycles(x, y, usual) if cycle.p_value < FALSE_CYCLE]
    return found[:MOST_SEASONS]


def persistence(steps: Floats) -> Floats:
    """Return the lag-one correlation of a series from its differences, leaving out its jumps.

    Under AR(1) noise, neighbouring differences have the correlation (rho - 1) / 2.
    """
    usual = np.abs(steps) <= 2.3 * np.quantile(np.abs(steps), 0.8, axis=-1, keepdims=True)
    both = usual[..., 1:] & usual[..., :-1]
    after, before = steps[..., 1:] * both, steps[..., :-1] * both
    squares = (after**2 + before**2).sum(axis=-1)
    return np.asarray(((after + before) ** 2).sum(axis=-1) * 2.0 / (squares + 1e-300) - 1.0)


def unevenness(values: Floats) -> Floats:
    """Return the largest z-score of the ranks of |values| in any long stretch of each row."""
    n, ranks = values.shape[-1], doubled_ranks(np.abs(values))
    ranks -= n - 1
    running, most = np.zeros((len(values), n + 1), np.int64), np.zeros(len(values))
    np.cumsum(ranks, axis=1, out=running[:, 1:])
    for length in np.unique(np.geomspace(min(10, n // 2), max(0.6 * n, 1), 8).astype(int)):
        stride = max(length // 8, 1)
        sums = running[:, length::stride] - running[:, :-length:stride]
        most = np.maximum(most, np.abs(sums).max(axis=-1) / np.sqrt(length * (1.0 - length / n)))
    return most / (ranks.std(axis=1) + 1e-300)
