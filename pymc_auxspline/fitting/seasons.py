"""Seasons: a periodic term for each cycle, and the drift of its shape."""

import dataclasses

import numpy as np
from scipy import stats

from pymc_auxspline.components.base import Role
from pymc_auxspline.components.drift import Drift, Harmonics
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data import calendar, inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import Family
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.fitting.terms import naming, records_curves
from pymc_auxspline.model.options import Options
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics import descriptive, spectrum
from pymc_auxspline.numerics.expressions import Expression
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY
from pymc_auxspline.numerics.precision import TINY

# A cycle of up to this many steps gets a level for each: hours, weekdays, months, quarters. With
# free knots instead, forecasts of the competitions' series have a tenth more error.
MOST_LEVELS = 24
# The year of the calendar has fixed knots, a fortnight apart. Free ones would chase every
# holiday of the few years that there are: on three years of births they double the wait.
YEAR_KNOTS = 26
# A shape may drift if it comes round this often. It holds still for a cycle, or for as many as
# keep the spans to this number. Only its first harmonics drift. Without that, forecasts of
# tourism by month and by quarter have 12 to 17% more error.
FEWEST_DRIFTING, MOST_SPANS, DRIFTING_HARMONICS = 5, 60, 6
# The scale of a step is log-normal: a tenth of the noise sd, give or take a factor of 3.5.
USUAL_DRIFT, LOG_SD_OF_DRIFT = 0.1, 1.25
# A cycle in the spectrum is part of a calendar season if it comes round a whole number of times
# in that, give or take a tenth, and no more often than this. A month is not part of the year.
NEARLY_WHOLE, MOST_TURNS = 0.1, {calendar.DAY: 24, calendar.WEEK: 24, calendar.YEAR: 6}
# Five years may be a day short of five periods, and still count as five cycles.
CYCLE_TOLERANCE = 0.01
# x keeps to the phases if it is within this share of a step of them, as months of unequal length
# are.
OFF_PHASE = 0.25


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


def _candidates(x: Floats, axis: inputs.Axis, level: Floats) -> list[float]:
    """Return the calendar's seasons and any other cycles of the spectrum, the clearest first."""
    possible = calendar.possible_seasons(x, axis)
    clock = calendar.clock_for(calendar.DAY, x, axis)
    found = []
    for cycle in spectrum.periods(x if clock is None else clock(x), level, axis.usual_periods):
        turns = {one: min(max(round(one / cycle), 1), MOST_TURNS[one]) for one in possible}
        same = (one for one in possible if abs(one / cycle - turns[one]) < NEARLY_WHOLE)
        found.append(next(same, cycle))
    return list(dict.fromkeys([*found, *possible]))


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


def _level_edges(x: Floats, period: float) -> Floats | None:
    """Return a place before each phase, if x keeps to a few phases."""
    phases = round(period / descriptive.usual_step(x))
    steps = (x - x[0]) * phases / period
    if phases > MOST_LEVELS or np.abs(steps - np.round(steps)).max() > OFF_PHASE:
        return None
    seen = np.unique(np.round(steps) % phases)
    return np.sort((x[0] + (seen - 0.5) * period / phases) % period) if len(seen) > 1 else None


def _shape(x: Floats, axis: inputs.Axis, period: float, automatic: bool) -> StoredTerm:
    clock = calendar.clock_for(period, x, axis)
    times = x if clock is None else clock(x)
    options = Options(period=period, intercept=False)
    edges = _level_edges(times, period)
    if edges is not None:
        options = dataclasses.replace(options, degree=0)
    elif automatic and axis.zone and period == calendar.WEEK:
        # Weekdays begin and end sharply. A cubic would need four knots for each such edge, and
        # its forecasts of an hourly series had three times the error.
        options = dataclasses.replace(options, degree=1, jumps=True)
    elif automatic and axis.zone and period == calendar.YEAR:
        count = min(YEAR_KNOTS, max(round(period / descriptive.usual_step(x)) // 2, 2))
        edges = (np.arange(count) + 0.5) * period / count
    if edges is not None:
        points = np.column_stack([edges, edges])
        options = dataclasses.replace(options, intervals=points, n_knots=len(edges))
    shape = StoredTerm.make(times, axis, dataclasses.replace(options, select=automatic))
    return dataclasses.replace(shape, instants=None if clock is None else x)


def _drift(season: SplineTerm, level: Floats) -> tuple[Drift, Scalar] | None:
    name, shape = season.name, season.stored
    times, period = shape.term.x, float(shape.term.domain[1])
    step = descriptive.usual_step(times)
    x = times if shape.instants is None else shape.instants
    cycles = (np.ptp(times) + step) / period
    phases = round(period / step)
    if cycles < FEWEST_DRIFTING - CYCLE_TOLERANCE:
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


def _cycles(request: Request, level: Floats) -> dict[tuple[str, float], bool]:
    """Return the time and the period of each season, and whether it is only being tried."""
    sure, tried = dict[str, list[inputs.Unchecked]](), list[tuple[str, float]]()
    for key, periods in request.mean.seasons:
        if np.ptp(request.column(key)) == 0.0:
            raise ValueError("A season needs a time that is not constant. Leave it out.")
        if periods is None:
            found = _candidates(request.column(key), request.axis(key), level)
            tried += [(key, period) for period in found]
        else:
            sure.setdefault(key, []).extend(periods)
    cycles = dict[tuple[str, float], bool]()
    for key, periods in sure.items():
        with naming(request, f"season({request.formula.variables[key].text})"):
            found = _read_periods(request.column(key), request.axis(key), periods)
        cycles |= {(key, period): False for period in found}
    given = list(cycles)
    for key, period in tried:
        ratios = (period / other for own, other in given if own == key)
        if not any(abs(ratio - 1.0) < CYCLE_TOLERANCE for ratio in ratios):
            cycles[key, period] = True
    return cycles


def make_seasons(
    request: Request, level: Floats, scale: Expression
) -> tuple[list[SplineTerm], list[tuple[Drift, Scalar]]]:
    """Return the seasons' latest shapes, and any drifts with their scales.

    `level` is y, roughly on the predictor's scale. The seasons that are tried each have even odds
    of being absent, and the posterior decides.
    """
    shapes, record = list[SplineTerm](), records_curves(request)
    for i, ((key, period), automatic) in enumerate(_cycles(request, level).items()):
        name = f"season_{i + 1}" if i else "season"
        stored = _shape(request.column(key), request.axis(key), period, automatic)
        term = SplineTerm(name, stored, (scale,), key, record=record, dim=request.dim)
        shapes.append(dataclasses.replace(term, role=Role.SEASON))
    return shapes, list(filter(None, (_drift(shape, level) for shape in shapes)))
