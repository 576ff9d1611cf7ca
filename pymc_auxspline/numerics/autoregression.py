"""Residuals that are AR(1), but for some outliers.

Each regular residual is phi times the regular one before it plus an innovation whose variance is
its own row's sigma**2 (1 - phi**2) / (1 - rho**2). Over a gap of g usual spacings phi is
|rho|**g, and for a negative rho it changes sign with each whole spacing. An outlier is left out
of that chain, and is normal about mu with a far larger sd. The rows may form several independent
series, such as one for each subject: the gap from one series to the next is infinite.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.jit import Array, Floats, Ints, Numbers

# A row's class is 0 if it is regular. Those of an outlier have these multiples of the sd of the
# regular residuals, and these chances, which together make a tail that falls off as a power.
WIDTHS = np.array([1.0, 6.0, 40.0, 300.0, 3000.0])
OUTLIER_RATE = 0.01
CHANCES = np.array([1.0 - OUTLIER_RATE, *(OUTLIER_RATE * np.array([0.7, 0.2, 0.07, 0.03]))])
# After this many outliers in a row the next row is regular: a longer run is a change.
LONGEST_RUN = 2
# The degrees of freedom of a step in a season's shape: few, so that one step may be a break.
STEP_FREEDOM = 5.0
# Under other families an outlier is an effect on the scale of the link. These are its sd, and that
# of the effect in a regular row. An effect beyond LEAST_SPIKE is more likely an outlier than not.
SPIKE, NO_SPIKE, LEAST_SPIKE = 2.0, 1e-4, 5.4e-4
# Gaps are rounded to this many decimals, so that evenly spaced times have exactly equal gaps.
GAP_DECIMALS = 10


class Clock(NamedTuple):
    """The rows in the order of their series, and of time within each."""

    order: Ints
    ticks: Floats  # The time of each, in usual spacings.
    signs: Floats  # (-1)**(whole spacings from the first)
    series: Ints
    spacing: float  # The median gap within a series, in the units of time.

    def regular(self, classes: Ints) -> "Clock":
        """Leave out the outliers."""
        kept = classes[self.order] == 0
        return Clock(
            self.order[kept], self.ticks[kept], self.signs[kept], self.series[kept], self.spacing
        )

    def gaps(self, lag: int = 1) -> Floats:
        """Return the gap to each row from an earlier one, negative if a negative rho flips sign."""
        apart = (self.ticks[lag:] - self.ticks[:-lag]).round(GAP_DECIMALS)
        signed = np.maximum(apart, 1 / 10**GAP_DECIMALS) * self.signs[lag:] * self.signs[:-lag]
        found = np.full(len(self.order), np.inf)
        found[lag:] = np.where(self.series[lag:] == self.series[:-lag], signed, np.inf)
        return found


def read_clock(time: Floats, series: Array | int = 0) -> Clock:
    """Sort some times that are distinct within each series, and measure their gaps."""
    series = np.broadcast_to(series, time.shape).astype(np.int64)
    order = np.lexsort((time, series))
    follows = np.append(False, np.diff(series[order]) == 0)
    gaps = np.diff(time[order], prepend=0.0) * follows
    spacing = float(np.median(gaps[follows])) if follows.any() else 1.0
    gaps /= spacing
    signs = 1.0 - 2.0 * (np.cumsum(np.round(gaps)) % 2)
    return Clock(order, np.cumsum(gaps), signs, series[order], spacing)


def correlation_over(gaps: Floats, rho: Numbers) -> Floats:
    """Return phi for some of a clock's gaps."""
    return np.asarray(np.abs(rho) ** np.abs(gaps) * np.where((rho < 0.0) & (gaps < 0.0), -1.0, 1.0))


def has_ties(time: Floats, series: Array | int = 0) -> bool:
    """Tell whether two rows of one series have the same time."""
    pairs = np.column_stack(np.broadcast_arrays(series, time))
    return len(np.unique(pairs, axis=0)) < len(pairs)


def without_long_runs(classes: Ints) -> Ints:
    """Make regular each row that follows a full run of outliers, in the order of time."""
    for i in np.flatnonzero(classes):
        if i >= LONGEST_RUN and classes[i - LONGEST_RUN : i].all():
            classes[i] = 0
    return classes


def draw_classes(rng: np.random.Generator, time: Floats) -> Ints:
    """Draw each row's class from the prior."""
    classes = without_long_runs(rng.choice(len(CHANCES), len(time), p=CHANCES))
    return classes[np.argsort(np.argsort(time, kind="stable"))]


def carry_on(innovations: Floats, phi: Floats, start: Numbers = 0.0) -> Floats:
    """Return an AR(1) process along the last axis, from noise that has its stationary sd."""
    out = np.empty(innovations.shape)
    root = np.sqrt(1.0 - phi**2)
    for i in range(out.shape[-1]):
        start = out[..., i] = phi[..., i] * start + root[..., i] * innovations[..., i]
    return out


def draw_residuals(
    rng: np.random.Generator, sigma: Floats, rho: float, clock: Clock, classes: Ints
) -> Floats:
    """Draw y - mu, in the shape of sigma."""
    classes = np.broadcast_to(classes, clock.order.shape)
    clock = clock.regular(classes)
    out = sigma * WIDTHS[classes] * rng.standard_normal(sigma.shape) / np.sqrt(1.0 - rho**2)
    out[..., clock.order] = carry_on(out[..., clock.order], correlation_over(clock.gaps(), rho))
    return np.asarray(out)


def log_spike_density(effects: Array, log_add: Callable[..., Array] = np.logaddexp) -> Array:
    """Return the log density of outliers' effects. With PyTensor's `log_add` it takes tensors."""
    narrow, wide = (
        np.log(chance / (sd * np.sqrt(2.0 * np.pi))) - 0.5 * (effects / sd) ** 2
        for chance, sd in ((1.0 - OUTLIER_RATE, NO_SPIKE), (OUTLIER_RATE, SPIKE))
    )
    return log_add(narrow, wide)


def whitening(
    clock: Clock, classes: Ints, sigma: Numbers, rho: float
) -> tuple[Floats, Floats, Ints]:
    """Return own, lag and previous, such that own * r - lag * r[previous] is standard normal."""
    clock = clock.regular(classes)
    previous, phi = np.arange(len(classes)), np.zeros(len(classes))
    previous[clock.order[1:]] = clock.order[:-1]
    phi[clock.order] = correlation_over(clock.gaps(), rho)
    own = np.sqrt((1.0 - rho**2) / (1.0 - phi**2)) / (WIDTHS[classes] * sigma)
    return own, phi * own, previous
