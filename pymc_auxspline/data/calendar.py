"""What the calendar says about a series: its possible seasons, its local clock, its next times."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs
from pymc_auxspline.numerics.descriptive import usual_step
from pymc_auxspline.numerics.jit import Floats

DAY, WEEK, YEAR = 1.0, 7.0, 365.25
# Times are regular if they lie within this share of a step of a grid, and fill this much of it.
OFF_GRID, LEAST_FILLED = 0.05, 0.5
# A season must last two steps, and come round twice. These allow for months of unequal length.
FEWEST_STEPS, LONGEST_SHARE = 1.95, 0.501
# x keeps to the phases if it is within this share of a step of them, as months of unequal length
# are.
OFF_PHASE = 0.25
# The cycles that were covered are counted for each of these, as for the days of a week.
PARTS_OF_A_CYCLE = 7


class LocalClock(NamedTuple):
    """Time that skips and repeats an hour with summer time, and is true time at `first`."""

    zone: str
    first: float

    def __call__(self, days: Floats) -> Floats:
        """Return the clock's reading at some instants."""
        dates = pd.DatetimeIndex(inputs.Axis(self.zone).label(np.append(self.first, days)))
        offsets = (dates.tz_localize(None) - dates.tz_convert(None)) / pd.Timedelta(days=1)
        return days + np.asarray(offsets[1:] - offsets[0]).reshape(np.shape(days))


def clock_for(period: float, x: Floats, axis: inputs.Axis) -> LocalClock | None:
    """Return the clock that a season follows, unless that is x itself."""
    local = axis.zone not in (None, inputs.NAIVE) and period in (DAY, WEEK)
    return LocalClock(str(axis.zone), float(x.min())) if local else None


def allowed_periods(x: Floats) -> tuple[float, float]:
    """Return the shortest and the longest season: two steps, and half of the series."""
    step = usual_step(x)
    return FEWEST_STEPS * step, LONGEST_SHARE * (float(np.ptp(x)) + step)


def cycles_covered(x: Floats, period: float) -> float:
    """Return in how many cycles the usual phase was seen. A gap, however long, adds none."""
    turns = (np.unique(x) - x.min() + 0.5 * usual_step(x)) / period
    cells = np.unique(np.floor(turns * PARTS_OF_A_CYCLE))
    parts = (cells % PARTS_OF_A_CYCLE).astype(np.int64)
    return float(np.median(np.bincount(parts)[parts]))


def possible_seasons(x: Floats, axis: inputs.Axis) -> list[float]:
    """Return those of the day, the week and the year that some dates could show."""
    shortest, longest = allowed_periods(x)
    fitting = (one for one in (DAY, WEEK, YEAR) if axis.zone and shortest <= one <= longest)
    return [period for period in fitting if cycles_covered(x, period) >= 2]


def _calendar_steps(dates: pd.DatetimeIndex) -> Iterator[pd.DateOffset]:
    """Yield the steps that some dates on the local clock may have been made by."""
    days = int(np.median(np.diff(dates) / pd.Timedelta(days=1)).round())
    if months := round(days / (YEAR / 12)):
        ends = pd.offsets.MonthEnd, pd.offsets.BusinessMonthEnd, pd.offsets.BusinessMonthBegin
        yield from (kind(months) for kind in ends)
        yield pd.DateOffset(months=months)
    if days == 1 and dates[-1] - dates[0] >= pd.Timedelta(days=WEEK):
        yield pd.offsets.BusinessDay()
    if days:
        yield pd.offsets.Day(days)


def _next_dates(sites: Floats, axis: inputs.Axis, steps: int) -> Floats | None:
    dates = pd.DatetimeIndex(axis.label(sites)).tz_localize(None)
    for step in _calendar_steps(dates):
        grid = pd.date_range(dates[0], dates[-1], freq=step)
        if dates.isin(grid).all() and len(dates) >= LEAST_FILLED * len(grid):
            later = pd.date_range(dates[-1], periods=steps + 1, freq=step)[1:]
            if axis.zone != inputs.NAIVE:
                later = later.tz_localize(axis.zone, np.ones(steps, bool), "shift_forward")
            return inputs.read(later, "x")[0]
    return None


def next_times(sites: Floats, axis: inputs.Axis, steps: int) -> Floats:
    """Continue some sorted times by their own calendar or spacing. They may have gaps."""
    if axis.zone is not None and (later := _next_dates(sites, axis, steps)) is not None:
        return later
    gaps = np.diff(sites) / usual_step(sites)
    whole = np.round(gaps)
    if np.abs(gaps - whole).max() > OFF_GRID or len(gaps) < LEAST_FILLED * whole.sum():
        raise ValueError(
            f"steps={steps} needs a series with a regular spacing, and this one's gaps run from "
            f"{np.diff(sites).min():.6g} to {np.diff(sites).max():.6g}. Give the later places as x."
        )
    return sites[-1] + np.ptp(sites) / whole.sum() * np.arange(1, steps + 1)
