"""Coordinates in which the coefficients and the other variables are about standard normal.

The first are e = L'(b - b0), where L L' is the precision of the coefficients b under the quadratic,
with the other variables integrated out. Those follow the curves by their regression, and have
whitened coordinates of their own besides. The map is linear. It depends on the knots, on c and on
what tuning froze, and never on what it moves. So it has a constant Jacobian.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats, Floats2D, Ints2D, in_place, inner, kernel
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.numerics.vectors import add_multiple, dot
from pymc_auxspline.sampler.general.columns import (
    CAUCHY,
    FIRST,
    LEVEL,
    SCALE,
    SIZE,
    TAKEN_OFF,
    TERM_START,
    Basis,
    hand_out,
    level_of_curve,
    multiply,
    multiply_transposed,
    write_columns,
)
from pymc_auxspline.sampler.general.density import (
    PLAIN,
    TANGLED,
    Conditional,
    Density,
)

# The diagonal of the precision is raised by this share, so that rounding cannot make it indefinite.
NUDGE = 1e-11


class Geometry(Struct):
    """What tuning has learned of the whole posterior's shape."""

    density: Density
    terms: list[Conditional]
    links: Ints2D  # See `columns`.
    work: Floats  # For the entries of the point that have a gradient, and then for the sites.
    # The quadratic in all the rows, as a `Quadratic` has it, and the shear, as a `Conditional` has.
    weights: Floats
    factors: Floats2D
    signs: Floats
    loadings: Floats2D
    directions: Floats2D
    # Whitened values e move the other variables by sds * e + stretches' (axes e).
    sds: Floats
    axes: Floats2D
    stretches: Floats2D
    # The usual scale of each curve, and the usual precision of its level if that is Cauchy.
    scales: Floats
    level_precisions: Floats


class Chart(NamedTuple):
    """The coordinates for the current knots, whose origin is the current point."""

    columns: Basis
    root: Floats2D  # L. It is empty if there is none.
    loadings: Floats2D  # The shear's, for the coefficients.
    # A level that is taken off never reaches the density, so it is given a normal law of its own.
    idle_precisions: Floats
    origin: Floats
    coefficients: Floats  # The rest is work space.
    pulls: Floats  # prior (b - u)
    others: Floats


@inner
def _add_weights(geometry: Geometry, chart: Chart, matrix: Floats2D) -> None:
    """Write X'WX. The weights join no two terms, so one product finds a column of each."""
    columns, work, rows = chart.columns, geometry.work, len(geometry.weights)
    longest = 0
    for curve in columns.curves:
        longest = max(longest, curve[FIRST] + curve[SIZE] - curve[TERM_START])
    for j in range(longest):
        for curve in columns.curves:
            for i in range(curve[FIRST], curve[FIRST] + curve[SIZE]):
                chart.coefficients[i] = i == curve[TERM_START] + j
        multiply(columns, geometry.links, chart.coefficients, work)
        for i in range(index(rows)):
            work[i] *= geometry.weights[i]
        multiply_transposed(columns, geometry.links, work[:rows], work, chart.pulls)
        for curve in columns.curves:
            for i in range(max(curve[FIRST], curve[TERM_START] + j), curve[FIRST] + curve[SIZE]):
                matrix[i, curve[TERM_START] + j] = chart.pulls[i]


@inner
def _add_priors(geometry: Geometry, chart: Chart, matrix: Floats2D) -> None:
    columns = chart.columns
    for number in range(len(columns.curves)):
        curve = columns.curves[number]
        first, size, weight = curve[FIRST], curve[SIZE], geometry.scales[curve[SCALE]] ** -2
        means, total, trace = columns.means[first:], 0.0, 0.0
        for i in range(size):
            trace += abs(matrix[first + i, first + i]) + weight * columns.prior[first + i, i]
            for j in range(size):
                total += columns.prior[first + i, j]
        chart.idle_precisions[number] = trace * (curve[LEVEL] == TAKEN_OFF)
        of_level = chart.idle_precisions[number] + weight * (columns.level_weights[number] - total)
        of_level += geometry.level_precisions[curve[SCALE]] * (curve[LEVEL] == CAUCHY)
        for i in range(size):
            row = matrix[first + i, first : first + i + 1]
            add_multiple(row, weight, columns.prior[first + i])
            add_multiple(row, of_level * means[i], means)


@inner
def cholesky(matrix: Floats2D) -> bool:
    """Overwrite a lower triangle with its Cholesky factor. Return False if there is none."""
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - dot(row, matrix[j], j)) / matrix[j, j]
        pivot = (1.0 + NUDGE) * row[i] - dot(row, row, i)
        if not 0.0 < pivot < np.inf:
            return False
        row[i] = np.sqrt(pivot)
    return True


@kernel
def make_chart(geometry: Geometry, rng: np.random.Generator) -> Chart:
    """Return the coordinates for the current knots."""
    density, links, work = geometry.density, geometry.links, geometry.work
    moving = len(density.gradient)
    columns = write_columns(geometry.terms, moving)
    size = len(columns.coefficients)
    chart = Chart(
        columns,
        np.zeros((size, size)),
        np.empty((len(geometry.loadings), size)),
        np.empty(len(columns.curves)),
        density.point[:moving].copy(),
        np.empty(size),
        np.empty(size),
        np.empty(len(density.others)),
    )
    _add_weights(geometry, chart, chart.root)
    for j in range(len(geometry.signs)):
        multiply_transposed(columns, links, geometry.factors[j], work, chart.pulls)
        for i in range(size):
            add_multiple(chart.root[i, : i + 1], geometry.signs[j] * chart.pulls[i], chart.pulls)
    _add_priors(geometry, chart, chart.root)
    for j in range(len(geometry.loadings)):
        multiply_transposed(columns, links, geometry.loadings[j], work, chart.loadings[j])
    for number in range(len(columns.curves)):
        curve = columns.curves[number]
        if curve[LEVEL] == TAKEN_OFF:
            level = rng.standard_normal() / np.sqrt(chart.idle_precisions[number])
            for j in range(curve[FIRST], curve[FIRST] + curve[SIZE]):
                columns.coefficients[j] += level
    if not cholesky(chart.root):
        chart.root[0, 0] = np.nan  # The density is then NaN everywhere, and nothing moves.
    return chart


@inner
def _write_sums(geometry: Geometry, chart: Chart) -> float:
    """Put the sums of the coefficients' prior in the point. Return the log of the idle levels'."""
    columns, density, total = chart.columns, geometry.density, 0.0
    for number in range(len(columns.curves)):
        curve = columns.curves[number]
        first, size = curve[FIRST], curve[SIZE]
        level = level_of_curve(columns, curve, chart.coefficients)
        centred = geometry.work
        for i in range(size):
            centred[i] = chart.coefficients[first + i] - level
        for i in range(size):
            chart.pulls[first + i] = dot(columns.prior[first + i], centred, size)
        sums = density.point[density.first_sum + 3 * curve[SCALE] :]
        sums[1] = dot(centred, chart.pulls[first:], size) + columns.level_weights[number] * level**2
        sums[2] = level * (curve[LEVEL] == CAUCHY)
        total -= 0.5 * chart.idle_precisions[number] * level**2
    return total


@inner
def _go_to(geometry: Geometry, chart: Chart, place: Floats) -> float:
    """Write the point and the coefficients at a place. Return what `_write_sums` does."""
    density, change, others = geometry.density, chart.pulls, chart.others
    size, white = len(change), place[len(change) :]
    for i in range(size):
        change[i] = place[i]
    for i in range(size - 1, -1, -1):
        change[i] /= chart.root[i, i]
        add_multiple(change[:i], -change[i], chart.root[i])
        chart.coefficients[i] = chart.columns.coefficients[i] + change[i]
    for i in range(index(len(others))):
        others[i] = geometry.sds[i] * white[i]
    for j in range(len(geometry.axes)):
        add_multiple(others, dot(geometry.axes[j], white, len(others)), geometry.stretches[j])
    for j in range(len(chart.loadings)):
        add_multiple(others, dot(chart.loadings[j], change, size), geometry.directions[j])
    multiply(chart.columns, geometry.links, change, geometry.work)
    for i in range(index(len(chart.origin))):
        density.point[i] = chart.origin[i] + geometry.work[i]
    for i in range(index(len(others))):
        density.point[index(density.others[i])] += others[i]
    return _write_sums(geometry, chart)


@inner
def _add_prior_gradient(geometry: Geometry, chart: Chart, out: Floats) -> None:
    columns = chart.columns
    for number in range(len(columns.curves)):
        curve = columns.curves[number]
        own = out[curve[FIRST] : curve[FIRST] + curve[SIZE]]
        variance = geometry.density.scales[curve[SCALE]] ** 2
        level = level_of_curve(columns, curve, chart.coefficients)
        of_level = columns.level_weights[number] / variance + chart.idle_precisions[number]
        of_level += 2.0 / (variance + level**2) * (curve[LEVEL] == CAUCHY)
        add_multiple(own, -1.0 / variance, chart.pulls[curve[FIRST] :])
        add_multiple(own, -of_level * level, columns.means[curve[FIRST] :])


@in_place
def log_density_at(geometry: Geometry, chart: Chart, place: Floats, out: Floats) -> float:
    """Return the log density at a place, and write its gradient."""
    density, others, size = geometry.density, chart.others, len(chart.pulls)
    of_idle_levels = _go_to(geometry, chart, place)
    density.evaluate(density)
    gradient, white = density.gradient, out[size:]
    multiply_transposed(chart.columns, geometry.links, gradient, geometry.work, out[:size])
    _add_prior_gradient(geometry, chart, out)
    for i in range(index(len(others))):
        others[i] = gradient[index(density.others[i])]
        white[i] = geometry.sds[i] * others[i]
    for j in range(len(geometry.axes)):
        add_multiple(white, dot(geometry.stretches[j], others, len(others)), geometry.axes[j])
    for j in range(len(chart.loadings)):
        add_multiple(
            out[:size], dot(geometry.directions[j], others, len(others)), chart.loadings[j]
        )
    for i in range(size):
        out[i] = (out[i] - dot(chart.root[i], out, i)) / chart.root[i, i]
    return density.result[PLAIN] + density.result[TANGLED] + of_idle_levels


@in_place
def settle_at(geometry: Geometry, chart: Chart, place: Floats, moved: bool) -> None:
    """Give the terms and the point their values at a place, or else those at the origin."""
    if moved:
        _go_to(geometry, chart, place)
        hand_out(chart.columns, geometry.terms, chart.coefficients)
    else:
        for i in range(index(len(chart.origin))):
            geometry.density.point[i] = chart.origin[i]
