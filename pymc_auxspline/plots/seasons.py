"""The axes of the calendar's seasons, in hours, weekdays, days of the month or months."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_auxspline.data import calendar
from pymc_auxspline.traces.term import KnotTrace, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def is_absent(season: Trace) -> bool:
    """Tell whether a season that was only tried is more probably absent than there."""
    return bool(season.settings.select and season.how_plain()[0].mean() < 0.5)


def is_of_the_calendar(trace: KnotTrace) -> bool:
    """Tell whether a term is a season of dates that goes by the day, week, month or year."""
    is_usual = trace.span.period in (calendar.DAY, calendar.WEEK, calendar.YEAR)
    return trace.axis.zone is not None and (is_usual or trace.numbering is not None)


def label_season(ax: "Axes", trace: KnotTrace) -> None:
    """Mark the phases of such a season, in place of the dates of its first cycle."""
    from matplotlib import dates

    if not is_of_the_calendar(trace):
        return
    zone, period = getattr(trace.label([0.0]), "tz", None), trace.span.period
    if trace.numbering is not None:
        ax.set_xlabel(trace.numbering.text.removeprefix("the "))
        places = np.array(list(trace.numbering.ticks), float)
        ax.set_xticks(trace.label(places), trace.numbering.ticks.values())
        return
    locator: dates.DateLocator
    if period == calendar.DAY:
        locator, pattern = dates.HourLocator(range(0, 24, 6), tz=zone), "%H:%M"
    elif period == calendar.WEEK:
        locator, pattern = dates.DayLocator(tz=zone), "%a"
    else:
        locator, pattern = dates.MonthLocator(range(1, 13, 2), tz=zone), "%b"
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.DateFormatter(pattern, zone))
