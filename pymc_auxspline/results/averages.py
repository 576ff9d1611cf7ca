"""Averages over the rows, as a column takes one value and then another.

Some rows and some draws are taken at a time, so memory is bounded. Whatever does not
read the column is computed once for all its values.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np

from pymc_auxspline.components.base import Component, Role
from pymc_auxspline.data.design import Rows
from pymc_auxspline.families.base import Linked
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, Ints, Numbers
from pymc_auxspline.results.columns import Setting
from pymc_auxspline.results.fitted import Fitted

# The draws times the rows that are taken at once, the most rows in that, and the most threads.
AT_ONCE, MOST_ROWS, MOST_THREADS = 500_000, 2000, 4
# From some draws and their parameters in some rows, to one or more things in each of those.
Measure: TypeAlias = Callable[[Fitted, Linked, Rows], Iterable[Floats2D]]


def _moves(component: Component, settings: Sequence[Setting]) -> bool:
    is_read = any(
        component in one.components or component.reads & {*one.values} for one in settings
    )
    return is_read and component.role is not Role.NOISE


def _distinct(rows: Rows, components: list[Component]) -> tuple[Rows, Ints | slice]:
    """Return the rows that some components can tell apart, and the place of each among those."""
    if not all(one.reads for one in components):
        return rows, slice(None)
    keys = {key for one in components for key in one.reads}
    columns = [np.zeros(rows.size), *(rows.values[key] for key in keys)]
    _, firsts, places = np.unique(columns, axis=1, return_index=True, return_inverse=True)
    if len(firsts) == rows.size:
        return rows, slice(None)
    return rows.at(firsts), places.ravel() if len(firsts) > 1 else slice(None)


def parameters_under(
    fitted: Fitted,
    rows: Rows,
    settings: Sequence[Setting],
    places: Ints,
    whole: bool = True,
    seed: int = 0,
) -> Iterator[tuple[list[Numbers], Rows]]:
    """Yield the predictors of some of the rows under each setting, and those rows.

    Unless they are `whole`, the components that no setting moves are left out. The seed gives the
    effects of any new levels, which are the same under every setting.
    """
    spec, rng = fitted.spec, np.random.default_rng([seed, 0])
    moving = [one for one in spec.components if _moves(one, settings)]
    others = {one: own for one, own in spec.components.items() if whole and one not in moving}
    still = fitted.shares(others, rows.at(places), rng)
    for setting in settings:
        changed = Rows(rows.size, {**rows.values, **setting.values}).at(places)
        few, inverse = _distinct(changed, moving)
        parts = {setting.components.get(one, one): spec.components[one] for one in moving}
        moved = fitted.shares(parts, few, np.random.default_rng([seed, 1]))
        moved = [np.asarray(one)[:, inverse] if np.ndim(one) else one for one in moved]
        each = zip(fitted.numbers_and_offsets(changed), moved, still, strict=True)
        yield (
            [fixed + own + rest if np.ndim(rest) else fixed + own for fixed, own, rest in each],
            changed,
        )


def average(
    fitted: Fitted,
    rows: Rows,
    settings: Sequence[Setting],
    measure: Measure,
    groups: Array,
    weights: Floats,
    whole: bool = True,
) -> Floats:
    """Return the weighted means of a measure: (settings, things, draws, groups).

    Rows of weight zero are passed over.
    """
    used, totals = np.flatnonzero(weights), np.bincount(groups, weights)
    parts = np.array_split(used, math.ceil(len(used) / MOST_ROWS))
    draws, step = np.arange(len(fitted.posterior)), max(AT_ONCE // len(parts[0]), 1)

    def of_rows(few: Fitted, places: Ints, seed: int) -> Floats:
        shares = (groups[places, None] == np.arange(len(totals))) * (weights[places, None] / totals)
        sums = []
        for eta, changed in parameters_under(few, rows, settings, places, whole, seed):
            eta[0] = np.broadcast_to(eta[0], (len(few.posterior), len(places)))
            sums.append([np.ascontiguousarray(one) @ shares for one in measure(few, eta, changed)])
        return np.array(sums)

    def of_draws(start: int) -> Floats:
        few = Fitted(fitted.spec, fitted.posterior.picking(draws[start : start + step]))
        return np.asarray(sum(of_rows(few, places, start) for places in parts))

    first = of_draws(0)  # It reads the terms, which the threads then share.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as threads:
        return np.concatenate([first, *threads.map(of_draws, draws[step::step])], axis=2)
