"""Finding the cycles of a series in the periodogram of its differences.

Differencing makes steps and trends nearly white. A peak is then tested against the median of its
neighbours, since periodogram ordinates are independent exponentials about the local spectrum. The
cycles found here are only candidates: the posterior decides whether each is a season.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from pymc_auxspline.numerics.descriptive import usual_step
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.precision import TINY

# A cycle must come round this often to be told from a run of changes, or this much less often.
FEWEST_CYCLES, CYCLE_TOLERANCE = 4, 0.2
# The chance of finding a cycle in a series that has none, were the local spectrum flat.
FALSE_CYCLE = 0.002
# The most seasons that are reported, and the harmonics of each that are looked for.
MOST_SEASONS, HARMONICS = 3, 6
# Frequencies on each side that give the local level of the spectrum, and the grid between them.
NEIGHBOURS, OVERSAMPLING = 12, 8
# From this length on, a series is padded to one for which the transform is quick.
LONG = 10_000
# Times that are all within this share of a step of a grid are moved onto it. The grid has at most
# this many points for each time, so that one long gap cannot exhaust memory.
OFF_GRID, MOST_FILLING = 0.2, 20
# Differences are clipped at twice this quantile, since a jump would raise the whole spectrum.
USUAL_QUANTILE = 0.9
# Power, and frequencies, below this are rounding.
NEGLIGIBLE = 1e-9
# The peaks whose p-values are computed. A finer grid than Fourier's gives about this many
# independent chances of a peak for each row.
HIGHEST_PEAKS, TESTS_PER_ROW = 1000, 1.5
# A lower frequency is the fundamental of a peak if it has this p-value, and this share of its
# power.
FUNDAMENTAL_LEVEL, FUNDAMENTAL_SHARE = 2e-3, 0.01
# The fundamental is refined on this grid, in cycles over the whole series.
REFINEMENTS = np.linspace(-0.3, 0.3, 61)
# The most phases at which a cycle's mean is taken off, and the rank tolerance for its harmonics.
MOST_PHASES, RANK_TOLERANCE = 200, 1e-6
# The search ends once the differences have only this share of their sd left.
LEAST_LEFT = 1e-3
# Two periods are the same if they part by less than this share of a cycle over the whole series.
SAME_PERIOD = 0.15
# One cycle is a harmonic of another if the ratio of their periods is a whole number, to this share.
NEARLY_WHOLE = 0.05
# Added to the gain of differencing, which is zero at the frequency zero.
LEAST_GAIN = 1e-30


class Peak(NamedTuple):
    """A period, and the chance of so high a peak anywhere in the spectrum of a series with none."""

    period: float
    p_value: float


def _even_differences(x: Floats, y: Floats, step: float) -> Floats:
    """Return the differences of y on an even grid, without its drift and with its jumps clipped."""
    sites, rows = np.unique(x, return_inverse=True)
    ticks = np.append(0.0, np.cumsum(np.diff(sites) / step))
    ticks = np.round(ticks) if np.abs(ticks - np.round(ticks)).max() < OFF_GRID else ticks
    grid = np.arange(min(int(ticks[-1]), MOST_FILLING * len(sites)) + 1)
    steps = np.diff(np.interp(grid, ticks, np.bincount(rows, y) / np.bincount(rows)))
    steps -= np.median(steps)
    bound = 2.0 * np.quantile(np.abs(steps), USUAL_QUANTILE)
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
    coarse = power[::OVERSAMPLING] + NEGLIGIBLE * power.max() + TINY
    local = ndimage.median_filter(coarse, 2 * NEIGHBOURS + 1, mode="mirror")
    ratio = power / np.interp(frequency, frequency[::OVERSAMPLING], local)
    return frequency, power, ratio * (frequency * len(steps) >= FEWEST_CYCLES - CYCLE_TOLERANCE)


def _strongest_cycle(steps: Floats) -> tuple[float, float]:
    """Return the fundamental frequency of the strongest clear cycle, and its p-value."""
    n = len(steps)
    frequency, power, ratio = _spectrum(steps)
    high = np.argpartition(ratio, -min(HIGHEST_PEAKS, len(ratio)))[-HIGHEST_PEAKS:]
    high = high[np.argsort(ratio[high])]
    chances = np.minimum(TESTS_PER_ROW * n * _peak_chance(ratio[high]), 1.0)
    pick = np.argmax(power[high] * (chances < FALSE_CYCLE)) if chances[-1] < FALSE_CYCLE else -1
    best = int(high[pick])
    p_value = float(chances[pick])
    # A taper keeps the peak from leaking to the lower frequencies of which it may be a harmonic.
    _, tapered, clear = _spectrum(steps * np.hanning(n))
    sizes = tapered / (np.sin(np.pi * frequency) ** 2 + LEAST_GAIN)  # Undo the differencing.
    tops = ndimage.maximum_filter1d(tapered, OVERSAMPLING - 1)
    tops = tops == ndimage.maximum_filter1d(tapered, 2 * OVERSAMPLING + 1)
    lower = [(j, round(best / j)) for j in range(2, HARMONICS + 1) if tops[round(best / j)]]
    below = [
        j
        for j, at in lower
        if _peak_chance(clear[at]) < FUNDAMENTAL_LEVEL
        and sizes[at] > FUNDAMENTAL_SHARE * sizes[best]
    ]
    around = (frequency[best] + REFINEMENTS / n) / max(below, default=1)
    # Each harmonic that stands out places the fundamental more closely than the one before.
    score = sum(np.interp(j * around, frequency, ratio, right=0.0) for j in range(1, HARMONICS + 1))
    return min(float(around[np.argmax(score)]), 0.5), p_value


def _without_cycle(steps: Floats, frequency: float) -> Floats:
    """Take off the mean at each phase."""
    bins = max(min(round(1.0 / frequency), MOST_PHASES), 2)
    phase = np.floor(np.arange(len(steps)) * frequency % 1.0 * bins + 0.5).astype(int) % bins
    left = steps - (np.bincount(phase, steps) / np.maximum(np.bincount(phase), 1))[phase]
    turns = 2.0 * np.pi * frequency * np.arange(len(steps))[:, None] * np.arange(1, HARMONICS + 1)
    waves = np.hstack([np.cos(turns), np.sin(turns)])
    return np.asarray(left - waves @ np.linalg.lstsq(waves, left, rcond=RANK_TOLERANCE)[0])


def find_cycles(x: Floats, y: Floats, usual: tuple[float, ...] = ()) -> list[Peak]:
    """Return the clearest cycles in turn, ending with the first that is not clear enough.

    A period that the data cannot tell from a `usual` one, or from a whole number of steps, is that.
    """
    step = usual_step(x)
    steps = _even_differences(x, y, step)
    found = list[Peak]()
    first = steps.std()
    while (
        len(steps) >= 2 * NEIGHBOURS
        and steps.std() > LEAST_LEFT * first
        and len(found) <= MOST_SEASONS
    ):
        frequency, p_value = _strongest_cycle(steps)
        whole = step * round(1.0 / max(frequency, NEGLIGIBLE))
        close = [p for p in (*usual, whole) if abs(step / p - frequency) * len(steps) < SAME_PERIOD]
        period = max(close[0] if close else step / frequency, 2.0 * step)
        turns = [cycle.period / period for cycle in found]
        if p_value < FALSE_CYCLE and any(
            abs(t - round(t)) < NEARLY_WHOLE * min(t, 4.0) for t in turns
        ):
            break  # What is left of a season that drifts is not another one.
        found.append(Peak(period, p_value))
        if p_value >= FALSE_CYCLE:
            break
        steps = _without_cycle(steps, step / period)
    return found


def periods(x: Floats, y: Floats, usual: tuple[float, ...] = ()) -> list[float]:
    """Return the periods of a series."""
    found = [cycle.period for cycle in find_cycles(x, y, usual) if cycle.p_value < FALSE_CYCLE]
    return found[:MOST_SEASONS]
