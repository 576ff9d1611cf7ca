"""The days or hours at which a series is closed: y is exactly zero there, whatever its trend."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_auxspline.data import calendar, inputs
from pymc_auxspline.numerics.descriptive import usual_step
from pymc_auxspline.numerics.jit import Array, Floats, Ints

# The chance that any phase of a cycle is taken for closed when its zeros are only luck.
FALSE_CLOSURE = 0.001
# A phase that is zero this often is closed, but for some exceptions.
NEARLY_ALWAYS = 0.85
# Unless those are whole numbers up to this, which a low rate would give as well.
SMALL_EXCEPTION = 3
# The cycles, in steps, that are tried for a series with no dates: up to a month, and a week of
# hours.
USUAL_CYCLES = (*range(2, 32), 168)
# So many closed phases, or exceptions, are listed by name.
MOST_LISTED = 7


class Closure(NamedTuple):
    """Some phases of one cycle."""

    period: float
    count: int  # type: ignore[assignment]  # of the phases in it
    first: float  # An x at the phase zero.
    zone: str | None
    phases: list[int]

    def steps(self, x: Floats) -> Floats:
        """Return how many phases some x are past `first`, on the local clock."""
        is_local = self.zone not in (None, inputs.NAIVE)
        times = calendar.LocalClock(str(self.zone), self.first)(x) if is_local else x
        return (times - self.first) * self.count / self.period

    def phase_of(self, x: Floats) -> Ints:
        """Return the phase that each x falls in."""
        return np.floor(self.steps(x) + calendar.OFF_PHASE).astype(np.int64) % self.count

    def holds(self, x: Floats) -> Array:
        """Tell which of some x are at those phases."""
        return np.isin(self.phase_of(x), self.phases)

    def __str__(self) -> str:
        places = self.first + np.array(self.phases) * self.period / self.count
        if self.zone is None or len(places) > MOST_LISTED:
            unit = "" if self.zone is None else " day(s)"
            return f"{len(places)} of the {self.count} phases of the cycle of {self.period:g}{unit}"
        if self.period == calendar.YEAR:
            places += 0.5 * self.period / self.count  # The months are of unequal lengths.
        of_a_week = "%A" if self.count <= calendar.WEEK else "%A %H:%M"
        pattern = {calendar.DAY: "%H:%M", calendar.WEEK: of_a_week}.get(self.period, "%B")
        return ", ".join(pd.DatetimeIndex(inputs.Axis(self.zone).label(places)).strftime(pattern))


class Closed(NamedTuple):
    """When a series is closed, and the rows that were left out of its likelihood for that."""

    closures: list[Closure]
    x: Floats
    places: Ints  # in the caller's data

    def holds(self, x: Floats) -> Array:
        """Tell at which of some x the series is closed."""
        return np.asarray(np.any([one.holds(x) for one in self.closures], axis=0))


def _cycles(x: Floats, axis: inputs.Axis, periods: list[float] | None) -> Iterator[Closure]:
    """Yield those of some periods, or of the usual ones, to whose phases x keeps."""
    step = usual_step(x)
    if periods is None:
        periods = [steps * step for steps in USUAL_CYCLES]
        periods = calendar.possible_seasons(x, axis) if axis.zone else periods
    for period in sorted(periods):
        cycle = Closure(float(period), round(period / step), float(x.min()), axis.zone, [])
        steps = cycle.steps(x)
        if cycle.count > 1 and np.abs(steps - np.round(steps)).max() < calendar.OFF_PHASE:
            yield cycle


def _mostly_zero(phase: Ints, is_zero: Array, level: float) -> Ints:
    """Return the phases that are nearly always zero, and far more often than the others are."""
    rows, zeros = np.bincount(phase), np.bincount(phase, is_zero)
    others = zeros < rows
    usual = (zeros[others].sum() + 1.0) / (rows[others].sum() + 2.0)
    is_clear = stats.binom.sf(zeros - 1, rows, usual) < level / len(rows)
    return np.flatnonzero(is_clear & (zeros >= NEARLY_ALWAYS * rows) & others.any())


def _listed(x: Floats, axis: inputs.Axis) -> str:
    more = f" and {len(x) - MOST_LISTED} more" * (len(x) > MOST_LISTED)
    return ", ".join(map(str, axis.own_type(np.sort(x)[:MOST_LISTED]))) + more


def find_closures(
    x: Floats, axis: inputs.Axis, y: Floats, periods: list[float] | None
) -> tuple[list[Closure], list[str]]:
    """Return when a series is closed, and notes on the times at which it only nearly is."""
    closures, notes = list[Closure](), list[str]()
    cycles = list(_cycles(x, axis, periods)) if (y == 0.0).any() and np.ptp(x) > 0.0 else []
    for cycle in cycles:
        phase, closed, reopened = cycle.phase_of(x), list[int](), list[int]()
        for one in _mostly_zero(phase, y == 0.0, FALSE_CLOSURE / len(cycles)).tolist():
            own = y[phase == one][np.argsort(x[phase == one])]
            if not (own.any() and np.isin(own, np.arange(SMALL_EXCEPTION + 1)).all()):
                (reopened if own[-1] else closed).append(one)
        if reopened:
            notes.append(
                f"y is nearly always zero at {cycle._replace(phases=reopened)}, but not the last "
                "time, so that is not taken for closed. If it is, set those rows to zero."
            )
        if closed:
            closures.append(closure := cycle._replace(phases=closed))
            is_closed = closure.holds(x)
            if len(exceptions := x[is_closed & (y != 0.0)]):
                notes.append(
                    f"y is zero at {closure} in all but {len(exceptions)} rows, so that is taken "
                    f"for closed, and is forecast as zero. Those rows are left out: x = "
                    f"{_listed(exceptions, axis)}. To fit them too, give no season."
                )
            x, y = x[~is_closed], y[~is_closed]
    return closures, notes
