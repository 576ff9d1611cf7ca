"""Averages over the rows, as a column takes one value and then another.

The rows are taken a few at a time, so memory does not grow with their number. Whatever does not
read the column is computed once for all its values.
"""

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

# The draws times the rows that are taken at once, and the threads that each take so many.
AT_ONCE, MOST_THREADS = 1_000_000, 4
# From the parameters of some rows, to draws of one or more things in each of those rows.
Measure: TypeAlias = Callable[[Linked, Rows], Iterable[Floats2D]]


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
    fitted: Fitted, rows: Rows, settings: Sequence[Setting], places: Ints, whole: bool = True
) -> Iterator[tuple[list[Numbers], Rows]]:
    """Yield the predictors of some of the rows under each setting, and those rows.

    Unless they are `whole`, the components that no setting moves are left out.
    """
    spec, rng = fitted.spec, np.random.default_rng(0)
    moving = [one for one in spec.components if _moves(one, settings)]
    others = {one: own for one, own in spec.components.items() if whole and one not in moving}
    still = fitted.shares(others, rows.at(places), rng)
    for setting in settings:
        changed = Rows(rows.size, {**rows.values, **setting.values}).at(places)
        few, inverse = _distinct(changed, moving)
        parts = {setting.components.get(one, one): spec.components[one] for one in moving}
        moved = fitted.shares(parts, few, np.random.default_rng(1))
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
    draws, totals = len(fitted.posterior), np.bincount(groups, weights)
    used = np.flatnonzero(weights)

    def part(places: Ints) -> Floats:
        shares = (groups[places, None] == np.arange(len(totals))) * (weights[places, None] / totals)
        sums = []
        for eta, changed in parameters_under(fitted, rows, settings, places, whole):
            eta[0] = np.broadcast_to(eta[0], (draws, len(places)))
            sums.append([np.ascontiguousarray(one) @ shares for one in measure(eta, changed)])
        return np.array(sums)

    first, *others = np.array_split(used, min(-(-len(used) * draws // AT_ONCE), len(used)))
    total = part(first)  # It reads the terms, which the threads then share.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as threads:
        return sum(threads.map(part, others), total)
