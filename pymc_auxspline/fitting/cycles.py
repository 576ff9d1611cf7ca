"""The cycles that a series is given: those that were asked for, and those that are worth trying.

The ones that are tried come from the calendar and from the spectrum. Each has even prior odds of
being absent, and the posterior decides.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, special, stats

from pymc_auxspline.data import calendar, inputs
from pymc_auxspline.data.days import LONGEST_MONTH, NUMBERINGS, local_days
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.fitting.terms import naming
from pymc_auxspline.numerics import descriptive, spectrum
from pymc_auxspline.numerics.jit import Array, Floats, Ints
from pymc_auxspline.numerics.precision import TINY

# A cycle in the spectrum is part of a calendar season if it comes round a whole number of times
# in that, give or take a tenth, and no more often than this. A month is not part of the year.
NEARLY_WHOLE, MOST_TURNS = 0.1, {calendar.DAY: 24, calendar.WEEK: 24, calendar.YEAR: 6}
# Five years may be a day short of five periods, and still count as five cycles.
CYCLE_TOLERANCE = 0.01
# A day is compared with the median of this many days around it, and counts as at most this many sds
# out. So one holiday a year cannot pass for a day of each month.
NEARBY_DAYS, LARGEST_SCORE = 15, 3.0
# The chance that a numbering of the days is tried for a series in which it means nothing.
FALSE_NUMBERING = 0.003
# A day must have come round this often. Beside a date that clearly stands out, any other with this
# z-score gets a level of its own too. A level for every date would mostly fit noise.
FEWEST_REPEATS, NOTABLE = 3, 3.0
# A number's days are of two kinds if their quartiles differ by this share of the further one.
SPLIT = 0.75


class ChosenCycle(NamedTuple):
    """A season, before it has a shape."""

    x: str
    period: float
    is_tried: bool
    numbering: str | None = None  # The key of the one that it follows, in place of the clock.
    levels: tuple[int, ...] = ()  # The numbers that then have a level to themselves.


def _odd_days(x: Floats, zone: str | None, level: Floats) -> tuple[Array, Floats]:
    """Return the days of a series, and how far each lies from those around it and its weekday."""
    days, day_of_row = np.unique(local_days(x, zone), return_inverse=True)
    left = np.bincount(day_of_row, level) / np.bincount(day_of_row)
    for _ in range(2):  # The first running median is itself disturbed by the week.
        around = ndimage.median_filter(left, NEARBY_DAYS, mode="mirror")
        left = left - _medians(left - around, days.astype(np.int64) % 7)
    return days, left - ndimage.median_filter(left, NEARBY_DAYS, mode="mirror")


def _medians(values: Floats, groups: Ints) -> Floats:
    return np.asarray(pd.Series(values).groupby(groups).transform("median"))


def _without(left: Floats, columns: Array) -> Floats:
    """Take off what some levels explain, where no day counts for more than the third furthest."""
    reach = np.sort(np.abs(left))[-FEWEST_REPEATS]
    levels = np.linalg.lstsq(columns.astype(float), np.clip(left, -reach, reach), rcond=None)[0]
    return np.asarray(left - columns @ levels)


def _spread(left: Floats) -> float:
    return float(stats.median_abs_deviation(left, scale="normal") or descriptive.resolution(left))


def _are_split(left: Floats, numbers: Ints, period: int) -> Array:
    """Tell, for each number, whether some of its days stand far out and others do not.

    The fourth Monday of May is the last in some years only. A level could suit either kind and
    leave the other as outliers, and the chains would not agree on which.
    """
    by_number = pd.Series(left / _spread(left)).groupby(numbers)
    low, high = (by_number.quantile(q).reindex(range(period)).to_numpy() for q in (0.25, 0.75))
    return np.asarray(high - low > np.maximum(SPLIT * np.maximum(-low, high), LARGEST_SCORE))


def _z_scores(left: Floats, numbers: Ints, period: int) -> Floats:
    """Return the size of the z-score of the days that have each number."""
    scores = np.clip(left / _spread(left), -LARGEST_SCORE, LARGEST_SCORE)
    counts = np.bincount(numbers, minlength=period)
    sums = np.bincount(numbers, scores - scores.mean(), period) * (counts >= FEWEST_REPEATS)
    return np.asarray(np.abs(sums) / (scores.std() * np.sqrt(counts) + TINY))


def _evidence(z_scores: Floats) -> float:
    """Return by how much the squares of some z-scores exceed what chance would give the largest."""
    least = -special.ndtri(0.5 * FALSE_NUMBERING / len(z_scores))
    return float(np.sum(np.maximum(z_scores**2 - least**2, 0.0)))


def _unmarked_days(request: Request, key: str, level: Floats) -> tuple[Array, Floats]:
    """Return the odd days, without any that a covariate marks out.

    A level for a holiday would take over the effect that the caller's own column is to measure.
    """
    x, zone = request.column(key), request.axis(key).zone
    days, left = _odd_days(x, zone, level)
    is_free = np.ones(len(days), bool)
    for part in request.mean.parts:
        for column in part.matrix(request.rows).T:
            own = _odd_days(x, zone, column)[1]
            is_free &= np.abs(own) <= LARGEST_SCORE * own.std()
    return (days[is_free], left[is_free]) if is_free.any() else (days, left)


def _numbered(request: Request, key: str, level: Floats) -> Iterator[ChosenCycle]:
    """Yield the numberings under which some days stand out, each given those before it."""
    step = descriptive.usual_step(request.column(key))
    if request.axis(key).zone is None or step > (1.0 + CYCLE_TOLERANCE) * calendar.DAY:
        return
    days, left = _unmarked_days(request, key, level)
    numbers = {name: one.number(days) for name, one in NUMBERINGS.items()}
    split = {name: _are_split(left, own, NUMBERINGS[name].period) for name, own in numbers.items()}
    columns = list[Array]()
    while numbers:
        found = {
            name: _z_scores(left, own, NUMBERINGS[name].period) * ~split[name]
            for name, own in numbers.items()
        }
        best = max(found, key=lambda name: _evidence(found[name]))
        if not _evidence(found[best]):
            return
        period, own = NUMBERINGS[best].period, numbers.pop(best)
        levels = (
            np.unique(own) if period == LONGEST_MONTH else np.flatnonzero(found[best] > NOTABLE)
        )
        yield ChosenCycle(key, period, True, best, tuple(levels.tolist()))
        columns += [own == number for number in levels]
        left = _without(left, np.column_stack(columns))


def _is_part_of(cycle: float, whole: float, most_turns: int) -> bool:
    return abs(whole / cycle - min(max(round(whole / cycle), 1), most_turns)) < NEARLY_WHOLE


def _is_beside_the_week(cycle: float, possible: list[float]) -> bool:
    """Tell whether a cycle is a harmonic of the week, shifted by one of the year.

    Holidays that keep to a weekday make those, and no season of that period would explain them.
    """
    off_the_week = abs(1.0 / cycle - round(calendar.WEEK / cycle) / calendar.WEEK)
    turns = off_the_week * calendar.YEAR
    has_both = {calendar.WEEK, calendar.YEAR} <= {*possible}
    return has_both and cycle < calendar.WEEK and abs(turns - round(turns)) < NEARLY_WHOLE


def _to_try(request: Request, key: str, level: Floats) -> list[ChosenCycle]:
    """Return the calendar's seasons and any other cycles of the spectrum, the clearest first."""
    x, axis = request.column(key), request.axis(key)
    possible = calendar.possible_seasons(x, axis)
    numbered = list(_numbered(request, key, level))
    has_month = any(one.period == LONGEST_MONTH for one in numbered)
    clock = calendar.clock_for(calendar.DAY, x, axis)
    found = []
    for cycle in spectrum.periods(x if clock is None else clock(x), level, axis.usual_periods):
        period = next((one for one in possible if _is_part_of(cycle, one, MOST_TURNS[one])), cycle)
        is_monthly = has_month and _is_part_of(cycle, calendar.YEAR / 12, LONGEST_MONTH)
        is_spent = is_monthly or _is_beside_the_week(cycle, possible)
        if period in possible or (not is_spent and calendar.cycles_covered(x, period) >= 2):
            found.append(period)
    return [
        ChosenCycle(key, period, True) for period in dict.fromkeys([*found, *possible])
    ] + numbered


def _read_periods(x: Floats, axis: inputs.Axis, values: list[inputs.Unchecked]) -> list[float]:
    shortest, longest = calendar.allowed_periods(x)
    periods = list[float]()
    for value in values:
        period = axis.length(value, "season")
        if not shortest <= period <= longest or period in periods:
            unit = "days" if axis.zone else "the units of x"
            raise ValueError(
                f"season={value!r} is not allowed. Give each period once, in {unit}, from two "
                f"steps ({shortest:.3g}) to half of the series ({longest:.3g})."
            )
        periods.append(period)
    return periods


def find_cycles(request: Request, level: Floats) -> list[ChosenCycle]:
    """Return the cycles of a request. `level` is y, roughly on the predictor's scale."""
    sure, tried = dict[str, list[inputs.Unchecked]](), list[ChosenCycle]()
    for key, periods in request.mean.seasons:
        if np.ptp(request.column(key)) == 0.0:
            raise ValueError("A season needs a time that is not constant. Leave it out.")
        if periods is None:
            tried += _to_try(request, key, level)
        else:
            sure.setdefault(key, []).extend(periods)
    given = list[ChosenCycle]()
    for key, periods in sure.items():
        with naming(request, f"season({request.formula.variables[key].text})"):
            found = _read_periods(request.column(key), request.axis(key), periods)
        given += [ChosenCycle(key, period, False) for period in found]

    def is_given(cycle: ChosenCycle) -> bool:
        ratios = (cycle.period / one.period for one in given if one.x == cycle.x)
        return not cycle.numbering and any(abs(ratio - 1.0) < CYCLE_TOLERANCE for ratio in ratios)

    return given + [one for one in dict.fromkeys(tried) if not is_given(one)]
