"""The baseline of a hazard, with its default prior."""

import numpy as np

from pymc_auxspline.components.baseline import BASELINE, Baseline
from pymc_auxspline.data import inputs
from pymc_auxspline.data.inputs import Axis
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import sides_and_repeats
from pymc_auxspline.families.hazard import times_at_risk
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.model.options import Options
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics import descriptive
from pymc_auxspline.numerics.expressions import Expression, expression
from pymc_auxspline.numerics.jit import Floats

ARGUMENTS = ["degree", "n_knots", "max_knots", "intervals", "min_gap", "jumps", "monotone", "ends"]
ARGUMENTS += ["c", "scale", "select", "flat"]
# The likelihood of tied events grows without bound as a piece closes in on them. If this many share
# a time on average, and there are at most so many times, a step may come only just after each time.
MANY_TIED, MOST_CANDIDATES = 2.0, 100
JUST_AFTER = 1e-6  # of the usual spacing
# Otherwise steps are a spacing apart for each event that shares a time, or this share of the median
# time of an event.
LEAST_PIECE = 0.02
# The last piece holds at least this many events, or half of all. The last subjects at risk could
# otherwise have a vast hazard of their own, and R-hat would be 1.3 on `veteran` and 1.4 on `mgus2`.
LAST_EVENTS = 5


def _times_of_events(response: Response) -> tuple[Floats, Floats]:
    """Return a time for each row, and those of the events in order.

    The subjects who outlived their own times take those of the others, evenly spread.
    """
    sides, repeats = np.broadcast_arrays(response.y, *sides_and_repeats(response.columns))[1:]
    times, outlived = times_at_risk(response.y, sides), sides > 0.0
    order = np.argsort(times[~outlived])
    totals = repeats[~outlived][order].cumsum()
    shares = (np.arange(outlived.sum()) + 0.5) / max(int(outlived.sum()), 1)
    events = times[~outlived][order]
    times[outlived] = events[np.searchsorted(totals, shares * totals[-1])]
    return times, events


def _apart_from_ties(times: Floats, events: int) -> Arguments:
    sites, step = np.unique(times), descriptive.usual_step(times)
    tied = events / len(sites)
    if tied >= MANY_TIED and len(sites) <= MOST_CANDIDATES:
        after = sites[:-1] + JUST_AFTER * step
        return {"intervals": np.column_stack([after, after])}
    return {"min_gap": max(tied * step, LEAST_PIECE * float(np.median(times)))}


def make_baseline(response: Response, level: Expression) -> Baseline:
    """Return steps about zero, unless the caller has asked for another spline."""
    given = response.baseline
    if not isinstance(given, dict) or given.keys() - {*ARGUMENTS}:
        raise ValueError(
            f"baseline={given!r} is not allowed. Give a dict with some of {', '.join(ARGUMENTS)}."
        )
    if given.get("c") is not None and given.get("degree", 0):
        raise ValueError(
            f"baseline has c={given['c']!r} and degree={given['degree']!r}. A fixed c bounds the "
            "curve only at the events, so the hazard could fall without limit between them. Leave "
            "c out, or keep to steps."
        )
    times, events = _times_of_events(response)
    if np.ptp(times) == 0.0:
        raise ValueError(
            f"Every event is at the time {times[0]:g}, so the hazard has no shape to fit. Give "
            "events at two times or more, or fit whether it came with family='bernoulli'."
        )
    end = float(response.y.max())
    options: Arguments = {"degree": 0, "intercept": False, "domain": (0.0, end)}
    if given.keys().isdisjoint({"intervals", "min_gap"}):
        options |= _apart_from_ties(times, len(events))
    options |= given
    try:
        scale = expression(inputs.number(options.pop("scale", 1.0), "scale", positive=True))
        stored = StoredTerm.make(times, Axis(), Options(**options))
        if "intervals" not in options:
            latest = events[-min(LAST_EVENTS, len(events) // 2)]
            options["intervals"] = np.minimum(stored.term.intervals, latest)
            stored = StoredTerm.make(times, Axis(), Options(**options))
    except ValueError as error:
        raise ValueError(f"In baseline: {error}") from None
    return Baseline(BASELINE, stored, (scale,), BASELINE, record=False, outside_level=level)
