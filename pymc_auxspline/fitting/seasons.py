"""`season=`: a periodic term for each cycle, and the drift of its shape."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_auxspline.components.drift import Drift, Harmonics
from pymc_auxspline.data import calendar, inputs
from pymc_auxspline.model.options import Options
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics import descriptive, spectrum
from pymc_auxspline.numerics.jit import Floats

# A cycle of up to this many steps gets a level for each: hours, weekdays, months, quarters.
MOST_LEVELS = 24
# The year of the calendar has fixed knots, a fortnight apart. Free ones would chase every
# holiday of the few years that there are, and the chains would take minutes and still disagree.
YEAR_KNOTS = 26
# A shape may drift if it comes round this often. It holds still for a cycle, or for as many as
# keep the spans to this number. Only its first harmonics drift.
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


class Season(NamedTuple):
    """A season's latest shape, and perhaps its drift with the scale of that."""

    name: str
    shape: StoredTerm
    drift: tuple[Drift, Scalar] | None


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


def _read_periods(x: Floats, axis: inputs.Axis, season: inputs.Unchecked) -> list[float]:
    shortest, longest = calendar.allowed_periods(x)
    periods = list[float]()
    for value in list(season) if np.ndim(season) else [season]:
        period = axis.length(value, "season")
        if not shortest <= period <= longest or period in periods:
            unit = "days, or a timedelta" if axis.zone else "the units of x"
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
        # Weekdays begin and end sharply. A cubic would need four knots for each such edge.
        options = dataclasses.replace(options, degree=1, jumps=True)
    elif automatic and axis.zone and period == calendar.YEAR:
        count = min(YEAR_KNOTS, max(round(period / descriptive.usual_step(x)) // 2, 2))
        edges = (np.arange(count) + 0.5) * period / count
    if edges is not None:
        points = np.column_stack([edges, edges])
        options = dataclasses.replace(options, intervals=points, n_knots=len(edges))
    shape = StoredTerm.make(times, axis, dataclasses.replace(options, select=automatic))
    return dataclasses.replace(shape, instants=None if clock is None else x)


def _drift(name: str, shape: StoredTerm, level: Floats) -> tuple[Drift, Scalar] | None:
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
    return Drift(f"{name}_drift", harmonics, sd.value, widths), sd


def make_seasons(
    x: Floats, axis: inputs.Axis, level: Floats, season: inputs.Unchecked
) -> list[Season]:
    """Return the seasons that were asked for. `level` is y, roughly on the predictor's scale.

    Those of "auto" each have even odds of being absent, and the posterior decides.
    """
    automatic = isinstance(season, str)
    if automatic:
        inputs.one_of(season, "season", ("auto",))
        season = _candidates(x, axis, level)
    found = []
    for i, period in enumerate(_read_periods(x, axis, season)):
        name = f"season_{i + 1}" if i else "season"
        shape = _shape(x, axis, period, automatic)
        found.append(Season(name, shape, _drift(name, shape, level)))
    return found
