"""Ways of numbering the days within a month or a year, whose lengths are not fixed.

A season that follows one of these is a step function of the number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs
from pymc_auxspline.numerics.jit import Array, Floats, Ints

LONGEST_MONTH, LONGEST_YEAR, MOST_WEEKS = 31, 366, 5
# No month has this many working days, so its weekends are given this number.
WEEKEND = 25
# The days of a leap year that come before each month.
_FIRSTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])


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


def _month(days: Array) -> Ints:
    return days.astype("M8[M]").astype(np.int64) % 12


def _in_the_year(days: Array) -> Ints:
    return np.asarray(_FIRSTS[_month(days)] + _from_start(days))


def _working_in_the_year(days: Array) -> Ints:
    """Return the date, but for weekends, on which a holiday often changes nothing."""
    return np.where(np.is_busday(days), _in_the_year(days), LONGEST_YEAR)


def _in_its_week(days: Array, week: Ints) -> Ints:
    return np.asarray((_month(days) * MOST_WEEKS + week) * 7 + days.astype(np.int64) % 7)


def _weekday_from_start(days: Array) -> Ints:
    return _in_its_week(days, _from_start(days) // 7)


def _weekday_from_end(days: Array) -> Ints:
    return _in_its_week(days, MOST_WEEKS - 1 - (LONGEST_MONTH - 1 - _from_end(days)) // 7)


class Numbering(NamedTuple):
    """One way of numbering the days, from zero."""

    text: str
    period: int
    number: Callable[[Array], Ints]
    ticks: dict[int, str]  # The numbers that an axis marks, with what people call them.

    def reading(self, instants: Floats, zone: str | None) -> Floats:
        """Return the x that a season has at some instants."""
        numbers = self.number(local_days(instants, zone))
        return numbers.astype(float).reshape(np.shape(instants))


_UP = {day - 1: str(day) for day in (1, 5, 10, 15, 20, 25, 30)}
_DOWN = {LONGEST_MONTH - 1 - number: text for number, text in _UP.items()}
_MONTHS = dict(zip(range(0, 12, 2), ["Jan", "Mar", "May", "Jul", "Sep", "Nov"], strict=True))
_DATES = {int(_FIRSTS[month]): text for month, text in _MONTHS.items()}
_WEEKS = {month * MOST_WEEKS * 7: text for month, text in _MONTHS.items()}
_WEEKDAYS = 12 * MOST_WEEKS * 7

# The last three serve most public holidays. On US births they cut the forecasts' error by a sixth,
# and on Chicago's trains they take the place of false changes at Christmas.
NUMBERINGS = {
    "month": Numbering("the day of the month", LONGEST_MONTH, _from_start, _UP),
    "month_end": Numbering("the days to the month's end", LONGEST_MONTH, _from_end, _DOWN),
    "working": Numbering("the working day of the month", LONGEST_MONTH, _working_from_start, _UP),
    "working_end": Numbering(
        "the working days to the month's end", LONGEST_MONTH, _working_from_end, _DOWN
    ),
    "date": Numbering("the date in the year", LONGEST_YEAR, _in_the_year, _DATES),
    "working_date": Numbering(
        "the date of a working day", LONGEST_YEAR + 1, _working_in_the_year, _DATES
    ),
    "weekday": Numbering("the nth weekday of a month", _WEEKDAYS, _weekday_from_start, _WEEKS),
    "weekday_end": Numbering(
        "the nth last weekday of a month", _WEEKDAYS, _weekday_from_end, _WEEKS
    ),
}
