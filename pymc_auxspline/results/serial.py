"""The check of a regression for correlation: along time, and within its groups.

The rows of a series have one order. A formula's may have several, so each is tried: every column
that may be a time, alone and within the levels of each factor.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_auxspline.components.latent import LatentAR
from pymc_auxspline.data.timed import TIME, is_like_a_time
from pymc_auxspline.families.autoregressive import clock_of
from pymc_auxspline.families.rows import CENSORED
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, Ints
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.results.advice import LEVEL, Finding, correlation_matters, correlation_remedy
from pymc_auxspline.results.residuals import Residuals
from pymc_auxspline.spec.record import Spec

# A factor may name subjects if at least this share of its rows have a time of their own in it.
OWN_TIMES = 0.8
# An order needs this many pairs of neighbours.
FEWEST_PAIRS = 10
# So many factors are tried, those with the most levels first.
MOST_FACTORS = 4
# Scores are clipped to this, so that two wild rows side by side cannot decide.
LARGEST_SCORE = 3.0
# Tables are often sorted by something that is no time. So the order of the rows alone matters only
# from this correlation on, at which the variance of a mean is tripled.
IN_ROW_ORDER = 0.5
# Rows are taken to be sorted by y if this share of its steps go one way.
SORTED_SHARE = 0.8


class _Order(NamedTuple):
    """A time and a series for each row, and how a formula would name them."""

    time: Array
    series: Array
    time_text: str | None  # None for the order of the rows.
    by_text: str | None


def _cells(order: _Order) -> tuple[Ints, Array]:
    """Return each row's place among the times of all the series, and which follow another."""
    pairs, cell = np.unique([order.series, order.time], axis=1, return_inverse=True)
    return cell.ravel(), np.diff(pairs[0]) == 0


def _lag_one(scores: Floats2D, order: _Order) -> tuple[float, float]:
    """Return the correlation between neighbouring times, and its z-score.

    The rows at one time are pooled into one score, which is standard normal as they are.
    """
    cell, follows = _cells(order)
    if follows.sum() < FEWEST_PAIRS:
        return 0.0, 0.0
    pooled = np.array([np.bincount(cell, one) for one in scores]) / np.sqrt(np.bincount(cell))
    pooled = np.clip(pooled, -LARGEST_SCORE, LARGEST_SCORE)
    products = (pooled[:, 1:] * pooled[:, :-1])[:, follows].mean(axis=1)
    correlations = products / ((pooled**2).mean(axis=1) + TINY)
    z_scores = correlations * np.sqrt(follows.sum())
    return float(correlations.mean()), float(z_scores.mean() / np.sqrt(1.0 + z_scores.var()))


def _times(spec: Spec) -> dict[str | None, Array]:
    """Return the columns that may be times, or else the order of the rows."""
    assert spec.formula is not None
    found: dict[str | None, Array] = {}
    for key, variable in spec.formula.variables.items():
        values = spec.rows.values[key]
        is_numeric = variable.levels is None and not variable.offset
        if key == spec.time or is_like_a_time(variable) or (is_numeric and _runs_on(values)):
            found[variable.written] = values
    # A table of subjects is often sorted by y, and its other times are y's own kin.
    of_subjects = spec.family.is_a_time and CENSORED in spec.known
    for text, values in list(found.items()):
        is_spare = spec.time is None and values is spec.rows.values.get(TIME)
        if is_spare and (of_subjects or _is_in_proportion(values, spec.y)):
            del found[text]
    steps = np.diff(spec.y.astype(float))
    is_sorted = max(np.sum(steps > 0), np.sum(steps < 0)) > SORTED_SHARE * np.count_nonzero(steps)
    return found or ({} if is_sorted or of_subjects else {None: np.arange(spec.rows.size)})


def _is_in_proportion(values: Floats, y: Array) -> bool:
    """Tell whether a column is y itself, in other units."""
    return bool(np.allclose(values * y.sum(), y * values.sum(), atol=0.0))


def _runs_on(values: Floats) -> bool:
    """Tell whether most rows are one same step after the row before, as times in a table are."""
    steps = np.diff(values)
    return bool(np.median(steps) > 0.0 and np.isclose(steps, np.median(steps)).mean() >= 0.5)


def _orders(spec: Spec) -> Iterator[_Order]:
    assert spec.formula is not None
    factors = {key: one for key, one in spec.formula.variables.items() if one.levels}
    keys = sorted(factors, key=lambda key: -len(factors[key].levels or ()))[:MOST_FACTORS]
    for text, time in _times(spec).items():
        yield _Order(time, np.zeros(len(time)), text, None)
        has_ties = len(np.unique(time)) < len(time)
        for key in keys:
            order = _Order(time, spec.rows.values[key], text, factors[key].written)
            is_a_group = any(key in one.groups for one in spec.components)
            if (has_ties or is_a_group) and _cells(order)[0].max() >= OWN_TIMES * len(time):
                yield order


def _own_order(spec: Spec) -> _Order:
    """Return the order of the correlation that a model has."""
    for one in spec.components:
        if isinstance(one, LatentAR):
            time = spec.rows.values[one.x]
            return _Order(time, spec.rows.values.get(str(one.by), 0 * time), "", None)
    clock = clock_of(spec.known_at(spec.rows), spec.rows.size)
    rank = np.argsort(clock.order)
    return _Order(rank, clock.series[rank], "", None)


def _advice(order: _Order, found: Residuals) -> str:
    within = "" if order.by_text is None else f" within each {order.by_text}"
    by = "" if order.by_text is None else f", by={order.by_text}"
    if order.time_text is None:
        remedy = (
            f"If the rows are in the order of time, number them in a column t, and add ar(t{by})."
        )
        along = " from row to row"
    else:
        remedy, along = f"Add ar({order.time_text}{by}).", f" along {order.time_text}"
    where = (along + within) * (order.time_text != "")
    return f"The noise is correlated{where}. {correlation_remedy(found, remedy)}"


def correlation(found: Residuals) -> Finding | None:
    """Find the order in which neighbouring residuals are most clearly alike."""
    assert found.fitted is not None
    spec = found.fitted.spec
    orders = [_own_order(spec)] if found.fitted.is_correlated else list(_orders(spec))
    if not orders:
        return None
    tests = [_lag_one(found.scores, order) for order in orders]
    best = int(np.argmax([z_score for _, z_score in tests]))
    (value, z_score), order = tests[best], orders[best]
    matters = correlation_matters(value) and (order.time_text is not None or value > IN_ROW_ORDER)
    p_value = min(float(special.ndtr(-z_score)) * len(orders), 1.0)
    if order.time_text is None and p_value >= LEVEL:  # The rows may have no order to check.
        return None
    return Finding(value, p_value, _advice(order, found), matters)
