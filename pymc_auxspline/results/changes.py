"""The changes that the posterior supports, over all numbers of knots.

A knot has no identity from one draw to the next, so a change is a stretch of x in which the
pooled knots are dense. The stretches are found in turn, each as the one with the most knots in
excess of an even scatter. One that usually holds two knots is two changes, and is split.
"""

import math
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import inputs
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.shapes import exponential
from pymc_auxspline.results.knots import all_knots
from pymc_auxspline.results.pieces import curve_breaks
from pymc_auxspline.traces.term import Trace

# A stretch extends for as long as knots are this dense, relative to an even scatter of them.
BACKGROUND = 0.5
# A break in the level and one in the slope are both reported if each has its sign this surely.
SURE = 0.99


def _dense_runs(places: Floats, rate: float, least: float) -> Iterator[tuple[int, int]]:
    """Yield runs of sorted places with at least `least` members, and denser than `rate`."""
    excess, pending = np.arange(len(places)) - rate * places, [(0, len(places))]
    while pending:
        start, stop = pending.pop()
        if stop - start < max(least, 1):
            continue
        part = excess[start:stop]
        last = int((part - np.minimum.accumulate(part)).argmax())
        first = int(part[: last + 1].argmin())
        if last + 1 - first >= least:
            yield start + first, start + last + 1
        if last + 1 - first >= 0.1 * least:  # Anything less is the grain of the sample.
            pending += [(start, start + first), (start + last + 1, stop)]


def _split(draws: Ints, places: Floats, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Split a run until most of the draws that have a knot in it have only one."""
    pending = [(start, stop)]
    while pending:
        start, stop = pending.pop()
        run, size = draws[start:stop], stop - start
        _, firsts, knots = np.unique(run, return_index=True, return_counts=True)
        if np.mean(knots > 1) <= 0.5:
            yield start, stop
            continue
        lasts = size - 1 - np.unique(run[::-1], return_index=True)[1]
        # Cut where the most draws have a knot on both sides, and there in the widest gap.
        both = np.cumsum(np.bincount(firsts, minlength=size) - np.bincount(lasts, minlength=size))[
            :-1
        ]
        cut = (
            start
            + 1
            + int(np.argmax(np.where(both == both.max(), np.diff(places[start:stop]), -1.0)))
        )
        pending += [(start, cut), (cut, stop)]


def _first_x(trace: Trace, places: Floats) -> float:
    """Return the most probable first x at or after some knots."""
    sites = trace.term.sites
    return float(sites[np.bincount(trace.span.next_site(sites, places)).argmax()])


def _kind(trace: Trace, breaks: list[Floats]) -> str:
    if len(breaks) == 1:
        return "slope" if trace.space.degree else "level"
    if min(max(np.mean(part > 0), np.mean(part < 0)) for part in breaks) >= SURE:
        return "both"
    level, slope = (abs(part.mean()) / (part.std() + 1e-300) for part in breaks)
    return "level" if level >= slope else "slope"


def change_table(
    trace: Trace, curve: Hashable | None = None, prob: float = 0.95, min_probability: float = 0.5
) -> pd.DataFrame:
    """Return `changes` for a trace that has been read."""
    tail, total = (1.0 - inputs.probability(prob, "prob")) / 2.0, len(trace.z)
    least = total * inputs.probability(min_probability, "min_probability")
    _, left, right = curve_breaks(trace, trace.which_curve(curve))
    powers, width = list(trace.settings.breaking[:2]), trace.space.upper - trace.space.lower
    draws, places = all_knots(trace)
    places = trace.span.unroll(places)
    order = places.argsort(kind="stable")
    draws, places, sizes = draws[order], places[order], (right - left)[order][:, powers]
    in_units = (
        (exponential(right) - exponential(left))[order][:, powers] if trace.logged else sizes.copy()
    )
    for values in (sizes, in_units):
        values[:, 0] *= math.factorial(powers[0])
    rate, rows, firsts, kinds = BACKGROUND * max(len(places), total) / width, [], [], []
    percentages = []
    for run in _dense_runs(places - trace.space.lower, rate, least):
        for start, stop in _split(draws, places, *run):
            _, draw = np.unique(draws[start:stop], return_inverse=True)
            if draw.max() + 1 < least:
                continue
            # In each draw the change is where its largest break is, and as large as all of them.
            ranked = np.lexsort((-np.abs(sizes[start:stop, 0]), draw))
            where = places[start:stop][ranked[np.unique(draw[ranked], return_index=True)[1]]]
            size, *slope = (np.bincount(draw, column) for column in sizes[start:stop].T)
            bounds = np.quantile(where, [0.5, tail, 1.0 - tail])
            bounds -= trace.span.start_of_cycle(bounds[0])
            mean, *others = in_units[start:stop].sum(axis=0) / len(where)
            rows.append([*bounds, len(where) / total, mean, np.mean(size > 0), *others])
            if trace.logged:
                percentages.append([100.0 * np.expm1(part).mean() for part in (size, *slope)])
            firsts.append(_first_x(trace, where) + trace.origin)
            kinds.append(_kind(trace, [size, *slope]))
    names = ["location", "lower", "upper", "probability", "size", "p_increase", "slope_change"]
    table = pd.DataFrame(rows, columns=names[: 5 + len(powers)], dtype=float)
    table["first"] = trace.axis.own_type(np.array(firsts))
    table["kind"] = pd.Series(kinds, dtype=object)
    if trace.logged and powers[0] < 2:
        shown = [("percent_change", "percent_growth_change")[power] for power in powers]
        table[shown] = np.reshape(percentages, (len(table), len(shown)))
    ties = table["location"]
    if trace.has("detected"):  # Among the certain ones, the largest first.
        reach = width / (len(table) + 1) / 2.0
        ties = -np.hypot(table["size"], table.get("slope_change", 0.0) * reach)
    table = table.iloc[np.lexsort((ties, -table["probability"]))].reset_index(drop=True)
    return table.assign(**{key: trace.label(table[key]) for key in names[:3]}).rename_axis("change")


def changes(
    idata: Inference,
    name: str | None = None,
    *,
    curve: Hashable | None = None,
    prob: float = 0.95,
    min_probability: float = 0.5,
) -> pd.DataFrame:
    """Return a row for each change that the posterior supports, most probable first.

    `probability` is that of a knot in a stretch of x where knots gather. Given such a knot,
    `location` is its median, `lower` and `upper` hold it with probability `prob`, `size` is the
    mean break, and `p_increase` the chance that the break is upward.

    The break is in the level for degree 0, in the slope for degree 1, and in the derivative of
    order `degree` beyond that. With `jumps` it is in the level, and a further column gives the
    `slope_change`. On a periodic curve, `lower` or `upper` may lie across the seam.

    `first` is the most probable first x of the new segment, in x's own type, and `kind` says what
    breaks: "level", "slope" or "both". After `detect`, the certain changes come in order of size.

    If the fit was to logs, the sizes are still in the units of y. `percent_change` is then the
    break in the level, and `percent_growth_change` that in the growth for each unit of x.

    Parameters
    ----------
    curve : name or index, optional
        Whose breaks to measure, among several curves. By default, the first.
    min_probability : float
        Leave out the changes that are less probable than this.
    """
    return change_table(Trace(idata, name), curve, prob, min_probability)
