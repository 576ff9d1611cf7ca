"""Checking the arguments of `Spline`, and working out the defaults, without touching a model."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.pytensorf import rvs_in_graph

from pymc_auxspline.data import inputs, limits
from pymc_auxspline.data.inputs import Place
from pymc_auxspline.data.levels import Levels
from pymc_auxspline.model.counts import ConfigurationPoisson, configuration_prior, count_weights
from pymc_auxspline.model.graphs import Tensor, evaluate
from pymc_auxspline.model.intervals import default_slots, find_start, read_intervals
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.curve import CHORD
from pymc_auxspline.numerics.jit import MAX_DEGREE, Floats
from pymc_auxspline.numerics.term import Settings, Term

# The default prior's weight on the integral of the squared slope, beside that of one on the curve's
# variance over the rows, with x scaled to [0, 1]. The two are equal for a wave of 2.25 cycles.
PENALTY = 0.005
# For one term among several they are equal at 0.8 cycles. Such a term sees only what the others
# leave, so that a stray row bends it more easily, and the errors of all the terms add up.
ADDITIVE_PENALTY = 0.04
# A curve goes on in full beyond an end whose third of the domain holds this share of the rows, as
# that of a normal x does. The long tail of a skewed x holds a hundredth of that.
FULL_SUPPORT = 0.1
Argument = TypeVar("Argument")
_DIRECTIONS = {"increasing": 1, "decreasing": -1}
# The default intervals leave room for this share of a user's own prior on the count.
COVERED = 0.999


@dataclass(frozen=True)
class Options:
    """The arguments of `Spline` that shape the prior, before `make_term` has checked them."""

    degree: int = 3
    intervals: ArrayLike | None = None
    n_knots: int | Tensor | ConfigurationPoisson | None = None
    max_knots: int | None = None
    loc: ArrayLike = 0.0
    c: ArrayLike | None = None
    ends: str | None = None
    domain: ArrayLike | None = None
    period: Place | None = None
    curves: int | Sequence[Hashable] | None = None
    intercept: bool = True
    jumps: bool = False
    min_gap: Place | None = None
    monotone: str | None = None
    select: bool = False
    flat: bool | float = False


def fixed_value(value: Argument, name: str, remedy: str) -> Argument | Floats:
    """Return the value of a tensor that has nothing random in it. Pass anything else through."""
    if not isinstance(value, pt.TensorVariable):
        return value
    if rvs_in_graph(value):
        raise ValueError(f"{name}={value} is random. {remedy}")
    return evaluate(value)


def curve_labels(curves: int | Sequence[Hashable] | None) -> list[Hashable] | None:
    """Return the coordinates of the curves."""
    if curves is None:
        return None
    if isinstance(curves, numbers.Number):
        return list(range(inputs.whole_number(curves, "curves", 1, limits.MAX_CURVES)))
    if isinstance(curves, Levels):
        return list(curves)
    labels = [] if isinstance(curves, str) or not np.iterable(curves) else list(curves)
    if not 0 < len(set(labels)) == len(labels) <= limits.MAX_CURVES:
        raise ValueError(
            f"curves={curves!r} is not allowed. Give a count, or a list of up to "
            f"{limits.MAX_CURVES} distinct names."
        )
    return labels


def per_curve(value: object, name: str, curves: int, positive: bool = False) -> Floats:
    """Read one number for all the curves, or one for each. With no curves the shape is ()."""
    values = inputs.read(value, name)[0]
    if values.shape not in ((), (1,), (max(curves, 1),)):
        raise ValueError(
            f"{name} has shape {values.shape}. Give one value, or one for each of the `curves`."
        )
    for entry in values.ravel().tolist():
        inputs.number(entry, name, positive)
    return np.broadcast_to(values, curves).copy() if curves else values.reshape(())


def _settings(options: Options, axis: inputs.Axis) -> Settings:
    degree = inputs.whole_number(options.degree, "degree", 0, MAX_DEGREE)
    for flag in ("intercept", "jumps", "select"):
        if getattr(options, flag) not in (True, False):
            raise ValueError(
                f"{flag}={getattr(options, flag)!r} is not allowed. Give True or False."
            )
    periodic = options.period is not None
    natural = degree == 3 and not options.jumps
    natural = natural or (degree == 2 and options.select and not options.jumps)
    if options.ends is not None:
        inputs.one_of(options.ends, "ends", ("natural", "free"))
        natural = options.ends == "natural" and degree >= 2
    min_gap = 0.0 if options.min_gap is None else axis.length(options.min_gap, "min_gap")
    if min_gap < 0.0:
        raise ValueError(f"min_gap={options.min_gap!r} is negative. Give a distance from zero up.")
    if options.monotone is not None:
        inputs.one_of(options.monotone, "monotone", _DIRECTIONS)
        if periodic:
            raise ValueError(
                f"monotone={options.monotone!r} conflicts with `period`: a curve that comes back "
                "to its start cannot keep rising or falling. Leave one of them out."
            )
    if options.select and options.c is not None:
        raise ValueError(f"select=True works through c, which c={options.c} fixes. Leave c out.")
    flat = (
        0.5 * options.flat
        if isinstance(options.flat, bool | np.bool_)
        else inputs.number(options.flat, "flat")
    )
    if not 0.0 <= flat < 1.0:
        raise ValueError(
            f"flat={options.flat!r} is not allowed. Give True, or a probability below 1."
        )
    lines = degree == 1 and options.jumps and not periodic
    if options.flat and not (
        lines and options.c is None and not (options.monotone or options.select)
    ):
        raise ValueError(
            "flat needs degree=1 and jumps=True, and no `c`, `period`, `monotone` or "
            "`select`. For pieces that are always flat, pass degree=0."
        )
    penalty = PENALTY if options.intercept or periodic else ADDITIVE_PENALTY
    usual = options.c is None and options.ends is None
    return Settings(
        degree=degree,
        natural=natural and not periodic,
        periodic=periodic,
        jumps=bool(options.jumps),
        intercept=bool(options.intercept),
        learn_c=options.c is None,
        curves=len(curve_labels(options.curves) or ()),
        own_intervals=options.intervals is not None,
        min_gap=min_gap,
        penalty=penalty if options.c is None or options.monotone else 0.0,
        chord=(usual or bool(options.monotone)) and degree > 0 and not periodic,
        select=bool(options.select),
        monotone=_DIRECTIONS[options.monotone] if options.monotone else 0,
        flat=flat,
        damped=degree >= 2 and not options.jumps,
    )


def _by_rank(settings: Settings, x: Floats, domain: Floats) -> Settings:
    """Have a smooth curve under the default prior follow the ranks of x, out to its ends."""
    if not (settings.smooth and settings.has_default_prior) or settings.periodic:
        return settings
    reach = CHORD * np.ptp(domain)
    near_an_end = np.array([np.sum(x <= domain[0] + reach), np.sum(x >= domain[1] - reach)])
    below, above = np.minimum((near_an_end + 1.0) / (FULL_SUPPORT * len(x)), 1.0).tolist()
    return settings._replace(by_rank=True, support_below=below, support_above=above)


def _domain(options: Options, x: Floats, axis: inputs.Axis) -> Floats:
    domain = None if options.domain is None else axis.places(options.domain, "domain")
    if options.period is not None:
        period = axis.length(options.period, "period")
        if period <= 0.0:
            raise ValueError(
                f"period={options.period!r} is not positive. Give the length of one cycle."
            )
        if domain is not None and domain.tolist() != [0.0, period]:
            raise ValueError(
                f"domain={options.domain!r} conflicts with `period`, which sets it. Leave it out."
            )
        return np.array([0.0, period])
    if domain is None:
        return np.array([x.min(), x.max()])
    if domain.shape != (2,) or not np.isfinite(domain).all() or not domain[0] < domain[1]:
        raise ValueError(f"domain={options.domain!r} is not a rising pair. Give (lower, upper).")
    outside = (x < domain[0]) | (x > domain[1])
    inputs.refuse_rows(outside, f"x is outside domain={options.domain!r}", "Widen the domain.")
    return domain


def _knot_prior(
    options: Options, settings: Settings, space: Space, sites: int, axis: inputs.Axis
) -> tuple[Floats, Floats]:
    """Return the intervals and the log prior of a configuration."""
    room = min(settings.room(np.array([space.lower, space.upper]), sites), limits.MAX_INTERVALS)
    most = room
    if options.max_knots is not None:
        most = min(most, inputs.whole_number(options.max_knots, "max_knots"))
    if options.intervals is not None:
        intervals = read_intervals(options.intervals, space, axis)
        most = min(most, len(intervals))
    weights = count_weights(options.n_knots, most, settings)
    possible = np.flatnonzero(weights > -np.inf)
    if len(possible) == 0:
        given = f" and {len(intervals)} intervals" if settings.own_intervals else ""
        raise ValueError(
            f"n_knots={options.n_knots} cannot fit: with max_knots={options.max_knots}, "
            f"min_gap={options.min_gap}, {sites} distinct values of x{given}, the most is {most}. "
            "Ask for fewer knots, or loosen whichever of those is the limit."
        )
    most = int(possible[-1])
    if not settings.own_intervals:
        if options.max_knots is None:
            chance = np.exp(weights - weights.max()).cumsum()
            asked = 0 if options.n_knots is None else np.searchsorted(chance, COVERED * chance[-1])
            most = min(most, max(default_slots(sites), int(asked)))
        # One interval to spare keeps every entry of z changing, and so its R-hat defined.
        intervals = np.tile([space.lower, space.upper], (most + 1, 1))
    return intervals, configuration_prior(options.n_knots, weights[: most + 1], len(intervals))


def make_term(values: Floats, axis: inputs.Axis, options: Options) -> Term:
    """Check the values of x and the options, and return the term."""
    inputs.refuse_rows(np.isnan(values), "x is missing (NaN)", "Drop those rows, or fill them in.")
    settings = _settings(options, axis)
    domain = _domain(options, values, axis)
    settings = _by_rank(settings, values, domain)
    space, span = settings.space(domain), settings.span(domain)
    sites = np.unique(span.wrap(values))
    if len(sites) < 2:
        raise ValueError(
            f"x is constant: {span.describe('x')} is always {sites[0]:g}. Give it at least two "
            "distinct values."
        )
    loc = fixed_value(options.loc, "loc", "Give a number, and add the variable to the curve.")
    intervals, log_prior = _knot_prior(options, settings, space, len(sites), axis)
    term = Term(
        settings, domain, values, intervals, log_prior, per_curve(loc, "loc", settings.curves)
    )
    find_start(term)  # It raises if there is none.
    return term
