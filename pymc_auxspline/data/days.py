"""Ways of numbering the days within a month or a year, whose lengths are not fixed.

A season that follows one of these is a step function of the number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs
from pymc_auxspline.numerics.jit import Array, Floats, Ints

LONGEST_MONTH, LONGEST_YEAR = 31, 366
# A numbering is read as a day of the leap year 2000, whose first is so many days after 1970.
ORIGIN = 10_957
# No month has this many working days, so its weekends are given this number.
WEEKEND = 25


def local_days(instants: Floats, zone: str | None) -> Array:
    """Return the date of each instant on the local clock."""
    dates = pd.DatetimeIndex(inputs.Axis(zone).label(np.ravel(instants))).tz_localize(None)
    return dates.to_numpy().astype("M8[D]")


def _start_of_month(days: Array, months_later: int = 0) -> Array:
    return (days.astype("M8[M]") + np.timedelta64(months_later, "M")).astype("M8[D]")


def _from_start(days: Array) -> Ints:
    return (days - _start_of_month(days)).astype(np.int64)


def _from_end(days: Array) -> Ints:
    return LONGEST_MONTH - (_start_of_month(days, 1) - days).astype(np.int64)


def _working_from_start(days: Array) -> Ints:
    return np.where(np.is_busday(days), np.busday_count(_start_of_month(days), days), WEEKEND)


def _working_from_end(days: Array) -> Ints:
    left = np.busday_count(days, _start_of_month(days, 1))
    return LONGEST_MONTH - np.where(np.is_busday(days), left, WEEKEND)


def _in_the_year(days: Array) -> Ints:
    months = days.astype("M8[M]").astype(np.int64) % 12
    starts = (np.datetime64("2000-01") + months.astype("m8[M]")).astype("M8[D]").astype(np.int64)
    return np.asarray(starts - ORIGIN + _from_start(days))


class Numbering(NamedTuple):
    """One way of numbering the days, from zero."""

    text: str
    period: int
    number: Callable[[Array], Ints]
    runs_down: bool = False  # People count it from the last day.

    def reading(self, instants: Floats, zone: str | None) -> Floats:
        """Return the x that a season has at some instants."""
        numbers = self.number(local_days(instants, zone))
        return (ORIGIN + numbers).astype(float).reshape(np.shape(instants))


NUMBERINGS = {
    "month": Numbering("the day of the month", LONGEST_MONTH, _from_start),
    "month_end": Numbering("the days to the month's end", LONGEST_MONTH, _from_end, True),
    "working": Numbering("the working day of the month", LONGEST_MONTH, _working_from_start),
    "working_end": Numbering(
        "the working days to the month's end", LONGEST_MONTH, _working_from_end, True
    ),
    "date": Numbering("the date in the year", LONGEST_YEAR, _in_the_year),
}
