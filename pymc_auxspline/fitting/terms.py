"""The terms of a request that have knots or groups, as components with their default priors."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from pymc_auxspline.components.base import Role
from pymc_auxspline.components.group import Group
from pymc_auxspline.components.levels import SharedLevels
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.components.surface import SurfaceTerm
from pymc_auxspline.data import inputs, limits
from pymc_auxspline.data.asked import Pair, Smooth, Trend
from pymc_auxspline.data.design import Part
from pymc_auxspline.data.pairs import check_plane
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.fitting.plain import WIDTH
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.model.groups import read_grouping
from pymc_auxspline.model.options import Options, curve_labels, per_curve
from pymc_auxspline.model.spline import check_recordable
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.model.surface import StoredSurface
from pymc_auxspline.numerics import descriptive
from pymc_auxspline.numerics.autoregression import LONGEST_RUN
from pymc_auxspline.numerics.expressions import Expression, expression
from pymc_auxspline.numerics.jit import Numbers

TREND = "f"
# Without `flat`, a step in sparse counts is found a quarter as often.
KINDS: dict[str, Arguments] = {
    "auto": {"degree": 1, "jumps": True, "flat": True},
    "level": {"degree": 0},
    "slope": {"degree": 1},
}
# The prior probability that counts are flat between changes. Sparse ones can seldom tell a step
# from one long decline, and at even odds the decline would hide it in a further 15% of series.
FLAT_COUNTS = 0.75
# With no trend, the curves are recorded while that takes no more than this many values in a draw.
RECORDED = 10_000
OF_A_TREND = (*(one.name for one in dataclasses.fields(Options)), "pooled", "scale", "record")
_OF_A_SMOOTH = sorted({*OF_A_TREND} - {"curves", "loc"})
_OF_A_SURFACE = ("max_knots", "record", "scale", "select")


@contextlib.contextmanager
def naming(request: Request, term: str) -> Iterator[None]:
    """Have an error say which term of the caller's formula it is about."""
    try:
        yield
    except ValueError as error:
        if request.formula.function != "gam":
            raise
        raise ValueError(f"In the term {term}: {error}") from None


def _refuse_others(given: Arguments, known: Collection[str], *besides: str) -> None:
    for key in given.keys() - known:
        listed = ", ".join([*besides, *known])
        raise ValueError(f"{key} is not one of its arguments, which are {listed}.")


def records_curves(request: Request) -> bool:
    """Tell whether the trace is to hold the curves at the rows, unless a term says otherwise."""
    trend, rows = request.mean.trend, request.rows.size
    count = sum(len(one.smooths) + 3 * len(one.surfaces) for one in request.sides.values())
    if trend is None or count:
        return rows * count <= RECORDED
    usual = trend.kind is None or limits.is_worth_recording(request.draws, rows)
    return bool(trend.options.get("record", usual))


def _spline(request: Request, asked: Smooth, scales: Sequence[Expression]) -> SplineTerm:
    given, x = dict(asked.options), request.column(asked.x)
    by = None if asked.by is None else request.column(asked.by)
    if names := asked.by and request.formula.variables[asked.by].levels:
        by = pd.Categorical.from_codes(by, names)
    pooled, own_scale = given.pop("pooled", False), given.pop("scale", None)
    record = bool(given.pop("record", records_curves(request)))
    options = Options(**given)
    grouping = read_grouping(by, pooled, len(x), curve_labels(options.curves), options.monotone)
    stored = StoredTerm.make(x, request.axis(asked.x), options, grouping)
    check_recordable(stored.term, record and not grouping)
    if own_scale is not None:
        values = per_curve(own_scale, "scale", stored.term.settings.curves, True)
        scales = list(map(expression, values.flat))
    by_key = asked.by or "by"
    term = SplineTerm(asked.name, stored, tuple(scales), asked.x, by_key, record, request.dim)
    return SharedLevels.where_possible(term, given)


def make_smooth(request: Request, smooth: Smooth, scale: Expression) -> SplineTerm:
    """Return a curve about zero that may have no effect. One that multiplies keeps its level."""
    multiplies = smooth.by is not None and not request.formula.variables[smooth.by].levels
    if smooth.by is not None and multiplies:
        scale = scale / np.sqrt(np.mean(request.column(smooth.by) ** 2))
    options = {"intercept": multiplies, "select": "c" not in smooth.options, **smooth.options}
    with naming(request, smooth.name):
        _refuse_others(smooth.options, _OF_A_SMOOTH, "by")
        return _spline(request, smooth._replace(options=options), [scale])


def _options_of_changes(request: Request, trend: Trend) -> Arguments:
    """Return the defaults of a trend whose knots are changes."""
    given, x = trend.options, request.column(trend.x)
    inputs.one_of(trend.kind, "kind", KINDS)
    chosen = {} if "degree" in given else dict(KINDS[str(trend.kind)])
    if "flat" in chosen and request.family.discrete:
        chosen["flat"] = FLAT_COUNTS
    cannot_be_flat = given.get("select") or given.keys() & {"c", "period", "monotone"}
    if cannot_be_flat or not given.get("jumps", True):
        chosen.pop("flat", None)
    # A piece is longer than a run of outliers can be. The Turing series otherwise get a sixth more
    # changes, and a lower F1.
    if np.ptp(x) > 0.0:
        chosen["min_gap"] = (LONGEST_RUN + 1) * descriptive.usual_step(x)
    return chosen


def make_trend(
    request: Request, trend: Trend, level: Numbers, scales: Sequence[Expression]
) -> SplineTerm:
    """Return the curve that holds the level, with one curve for each of a family's `curves`."""
    family = request.family
    with naming(request, f"trend({request.formula.variables[trend.x].text})"):
        _refuse_others(trend.options, OF_A_TREND, "by", "kind")
        defaults = {} if trend.kind is None else _options_of_changes(request, trend)
        options: Arguments = {"loc": level, "curves": family.curves} | defaults | trend.options
        if len(curve_labels(options["curves"]) or ()) != len(family.curves or ()):
            remedy = "Give two: the scale, then the shape." if family.curves else "Leave it out."
            raise ValueError(
                f"curves={options['curves']!r} does not suit family={family.name!r}. {remedy}"
            )
        term = _spline(request, Smooth(TREND, trend.x, trend.by, options), scales)
    return dataclasses.replace(term, role=Role.CURVE if trend.kind is None else Role.TREND)


def make_surface(request: Request, pair: Pair, scale: Expression) -> SurfaceTerm:
    """Return a surface about zero that may have no effect."""
    given = {"select": True, "record": records_curves(request), **pair.options}
    with naming(request, pair.name):
        _refuse_others(given, _OF_A_SURFACE)
        if "scale" in given:
            scale = expression(inputs.number(given.pop("scale"), "scale", positive=True))
        texts = [request.formula.variables[key].text for key in pair.x]
        x = np.column_stack([request.column(key) for key in pair.x])
        record = given.pop("record")
        check_plane(x, texts)
        axes = dict(zip(texts, map(request.axis, pair.x), strict=True))
        stored = StoredSurface.make(x, axes, margins=pair.whole, **given)
    return SurfaceTerm(pair.name, stored, scale, pair.x, bool(record))


def make_group(request: Request, part: Part, unit: float) -> Group:
    """Return the effects of some groups, whose sd may be as large as a slope."""
    levels = [request.formula.variables[key].levels or [] for key in part.factors]
    names = [[own[i] for own, i in zip(levels, group, strict=True)] for group in part.groups]
    labels = [one[0] if len(one) == 1 else ":".join(map(str, one)) for one in names]
    size = np.sqrt(np.mean(part.matrix(request.rows) ** 2))
    return Group(part.variable, part, labels, float(WIDTH * unit / size))
