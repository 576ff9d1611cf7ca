"""Seasons: a periodic term for each cycle, and the drift of its shape."""

from dataclasses import replace

import numpy as np
from scipy import stats

from pymc_auxspline.components.base import Role
from pymc_auxspline.components.drift import Drift, Harmonics
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data import calendar, inputs
from pymc_auxspline.data.days import NUMBERINGS
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import Family
from pymc_auxspline.fitting.cycles import CYCLE_TOLERANCE, ChosenCycle, find_cycles
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.fitting.terms import records_curves
from pymc_auxspline.model.options import Options
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics import descriptive
from pymc_auxspline.numerics.expressions import Expression
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY
from pymc_auxspline.numerics.precision import TINY

# A cycle of up to this many steps gets a level for each: hours, weekdays, months, quarters. With
# free knots instead, forecasts of the competitions' series have a tenth more error.
MOST_LEVELS = 24
# So does a day or a week that comes round often, up to the hours of a week. Beyond that, so many
# knots are joined by lines. Free ones would number in the dozens, and mix badly.
MOST_FIXED_KNOTS = 168
# The year of the calendar has fixed knots, a fortnight apart. Free ones would chase every
# holiday of the few years that there are: on three years of births they double the wait.
YEAR_KNOTS = 26
# A shape may drift if it comes round this often. It holds still for a cycle, or for as many as
# keep the spans to this number. Only its first harmonics drift. Without that, forecasts of
# tourism by month and by quarter have 12 to 17% more error.
FEWEST_DRIFTING, MOST_SPANS, DRIFTING_HARMONICS = 5, 60, 6
# The scale of a step is log-normal: a tenth of the noise sd, give or take a factor of 3.5.
USUAL_DRIFT, LOG_SD_OF_DRIFT = 0.1, 1.25


def on_link_scale(response: Response, family: Family) -> Floats:
    """Return y on about the scale of the predictor, with a variance that is about constant."""
    y = response.y / np.maximum(response.units, TINY)
    if response.link is IDENTITY:
        return y
    # The link is taken as linear about the mean, where a change in the log is a relative change.
    if family.discrete or family.has_zeros:
        return 2.0 * np.sqrt(y) / max(np.sqrt(y).mean(), TINY)
    if response.link.name != family.links[0]:
        return y / max(y.mean(), TINY)
    return np.log(y) if response.link.multiplies and not family.curves else y


def _level_edges(x: Floats, period: float) -> Floats:
    """Return a place before each phase that x takes, or none if it does not keep to any."""
    phases = round(period / descriptive.usual_step(x))
    steps = (x - x[0]) * phases / period
    seen = np.unique(np.round(steps) % phases)
    if len(seen) == 1 or np.abs(steps - np.round(steps)).max() > calendar.OFF_PHASE:
        return np.empty(0)
    return np.sort((x[0] + (seen - 0.5) * period / phases) % period)


def _knots(times: Floats, axis: inputs.Axis, cycle: ChosenCycle) -> tuple[Options, Floats | None]:
    """Return the kind of a season's pieces, and their edges unless its knots are free."""
    period = cycle.period
    if cycle.numbering:
        seen = np.unique(times)
        has_level = np.isin(seen, cycle.levels)
        starts = seen[has_level | np.roll(has_level, 1)]
        return Options(degree=0), np.sort((starts - 0.5) % period)
    edges, phases = _level_edges(times, period), round(period / descriptive.usual_step(times))
    if len(edges) and phases <= MOST_LEVELS:
        return Options(degree=0), edges
    if not (cycle.is_tried and axis.zone):
        return Options(), None
    if period == calendar.YEAR:
        count = min(YEAR_KNOTS, max(phases // 2, 2))
        return Options(), (np.arange(count) + 0.5) * period / count
    is_long = calendar.cycles_covered(times, period) >= FEWEST_DRIFTING
    if len(edges) and is_long and period in (calendar.DAY, calendar.WEEK):
        stride = -(-len(edges) // MOST_FIXED_KNOTS)
        return Options(degree=int(stride > 1)), edges[::stride]
    # Weekdays begin and end sharply. A cubic would need four knots for each such edge, and its
    # forecasts of an hourly series had three times the error.
    return Options(degree=1, jumps=True) if period == calendar.WEEK else Options(), None


def _shape(x: Floats, axis: inputs.Axis, cycle: ChosenCycle) -> StoredTerm:
    clock = calendar.clock_for(cycle.period, x, axis)
    times = x if clock is None else clock(x)
    if cycle.numbering:
        times = NUMBERINGS[cycle.numbering].reading(x, axis.zone)
    options, edges = _knots(times, axis, cycle)
    options = replace(options, period=cycle.period, intercept=False, select=cycle.is_tried)
    if edges is not None:
        options = replace(options, intervals=np.column_stack([edges, edges]), n_knots=len(edges))
    shape = StoredTerm.make(times, axis, options)
    return replace(shape, instants=None if times is x else x, numbering=cycle.numbering)


def _drift(season: SplineTerm, level: Floats) -> tuple[Drift, Scalar] | None:
    name, shape = season.name, season.stored
    times, period = shape.term.x, float(shape.term.domain[1])
    step = descriptive.usual_step(times)
    x = times if shape.instants is None else shape.instants
    cycles = (np.ptp(times) + step) / period
    phases = round(period / step)
    covered = min(cycles + CYCLE_TOLERANCE, calendar.cycles_covered(times, period))
    if covered < FEWEST_DRIFTING:
        return None
    size = min(phases - 1, 2 * DRIFTING_HARMONICS)
    last = float(times.max())
    span = period * np.ceil(cycles / MOST_SPANS)
    clock = calendar.clock_for(period, x, shape.axis)
    harmonics = Harmonics(period, last, last + 0.5 * step, span, [0.0] * size, clock)
    shapes, before = harmonics.at(x)
    harmonics = harmonics._replace(centres=shapes.mean(axis=0).tolist())
    # Higher harmonics drift less, and one step changes the whole shape by about its scale.
    variances = 1.0 / (1 + np.arange(size) // 2)
    widths = np.tile(np.sqrt(2.0 * variances / variances.sum()), (int(before.max()), 1))
    ordered = level[np.argsort(x, kind="stable")]
    lag = min(phases, len(x) // 2)
    changes = np.diff(ordered[lag:] - ordered[:-lag])
    noise = 0.5 * (stats.median_abs_deviation(changes, scale="normal") or changes.std())
    usual = USUAL_DRIFT * max(noise, descriptive.resolution(level))
    sd = Scalar.named(f"{name}_drift_sd", "LogNormal", np.log(usual), LOG_SD_OF_DRIFT, start=usual)
    return Drift(f"{name}_drift", harmonics, sd.value, widths, season.x), sd


def _holds_another(cycle: ChosenCycle, cycles: list[ChosenCycle]) -> bool:
    """Tell whether a season that is tried holds many shorter ones, as a week does days.

    It does not drift, since a step of its shape could stand for any passing event. A hot Sunday
    would be forecast for the next, which gave 1.7 times the error on hourly demand for power. And a
    drifting year trades off with the trend of daily births, whose R-hat is then 1.5 and not 1.1.
    """
    shortest = min(one.period for one in cycles)
    return cycle.is_tried and cycle.period >= shortest * calendar.WEEK / calendar.DAY


def make_seasons(
    request: Request, level: Floats, scale: Expression
) -> tuple[list[SplineTerm], list[tuple[Drift, Scalar]]]:
    """Return the seasons' latest shapes, and any drifts with their scales.

    `level` is y, roughly on the predictor's scale.
    """
    shapes, drifts = list[SplineTerm](), list[tuple[Drift, Scalar] | None]()
    cycles, record = find_cycles(request, level), records_curves(request)
    for i, cycle in enumerate(cycles):
        name = f"season_{i + 1}" if i else "season"
        stored = _shape(request.column(cycle.x), request.axis(cycle.x), cycle)
        term = SplineTerm(name, stored, (scale,), cycle.x, record=record, dim=request.dim)
        shapes.append(replace(term, role=Role.SEASON))
        if not (cycle.numbering or _holds_another(cycle, cycles)):
            drifts.append(_drift(term, level))
    return shapes, list(filter(None, drifts))
