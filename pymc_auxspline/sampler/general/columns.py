"""The linear map from the coefficients of all the terms to the density's point, given the knots.

A column is a few segments, each a stretch of consecutive entries. Those of a spline lie along its
sites, which come after the point's own entries, and links then copy each site to its rows.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import centre, column, n_columns, piece_basis
from pymc_auxspline.numerics.curve import horner
from pymc_auxspline.numerics.jit import (
    Floats,
    Floats2D,
    Ints,
    Ints2D,
    allocating,
    inlined,
    inner,
    kernel,
    stack,
)
from pymc_auxspline.numerics.moments import sites_below
from pymc_auxspline.numerics.piecewise import first_polynomial
from pymc_auxspline.numerics.surface import HEIGHT
from pymc_auxspline.numerics.vectors import add_multiple, dot
from pymc_auxspline.sampler.general.density import Conditional
from pymc_auxspline.sampler.knots.dense import dense_prior
from pymc_auxspline.sampler.term.state import TermState

# The columns of `Basis.segments`, and those of `Basis.curves`.
COEFFICIENT, START, LENGTH, OFFSET = range(4)
FIRST, SIZE, SCALE, LEVEL, TERM_START = range(5)
# What a curve's level is: Cauchy, normal, or taken off. The heights of a surface have none.
CAUCHY, NORMAL, TAKEN_OFF, NO_LEVEL = range(4)


class Basis(NamedTuple):
    """The map, and the coefficients with their prior.

    Given its scale s, a curve's coefficients b have the level u = means'b. The exponent of their
    prior is -((b - u)' prior (b - u) + level_weight u**2) / (2 s**2), besides any Cauchy level.
    """

    segments: Ints2D
    values: Floats
    curves: Ints2D
    coefficients: Floats
    prior: Floats2D  # Row i holds the entries for its own curve, from column 0 on.
    means: Floats
    level_weights: Floats  # for each curve
    used: Ints  # The segments, values, curves and coefficients that have been filled in.


@inlined
def can_move(term: TermState) -> bool:
    """Tell whether a spline's coefficients are free of constraints, and reach the gradient."""
    return not (term.chain.prior.monotone or term.keeps_draw)


@allocating
def _allocate(terms: list[Conditional]) -> Basis:
    segments = values = curves = size = widest = 0
    for own in terms:
        for term in own.splines:
            chain, count = term.chain, len(term.chain.beta) * can_move(term)
            m, order = n_columns(chain.space, chain.current.k), chain.space.degree + 1
            functions = (chain.current.k + 1) * order
            segments += 2 * count * functions
            values += order * (len(chain.tree.x) + functions)
            curves, size, widest = curves + count, size + count * m, max(widest, m)
        for surface in own.surfaces:
            segments += surface.size
            values += surface.size * len(own.y)
            curves, size, widest = curves + 1, size + surface.size, max(widest, surface.size)
    return Basis(
        np.empty((segments, 4), np.int64),
        np.empty(values),
        np.empty((curves, 5), np.int64),
        np.empty(size),
        np.zeros((size, widest)),
        np.zeros(size),
        np.zeros(curves),
        np.zeros(4, np.int64),
    )


@inlined
def _add_segment(columns: Basis, coefficient: int, start: int, length: int) -> None:
    """Add a segment whose values come next."""
    segment = columns.segments[columns.used[0]]
    segment[COEFFICIENT], segment[START] = coefficient, start
    segment[LENGTH], segment[OFFSET] = length, columns.used[1]
    columns.used[0] += length > 0


@inlined
def _add_curve(columns: Basis, size: int, scale: int, level: int, term_start: int) -> int:
    """Add a curve whose coefficients come next, and return the first of those."""
    curve, first = columns.curves[columns.used[2]], columns.used[3]
    curve[FIRST], curve[SIZE], curve[SCALE] = first, size, scale
    curve[LEVEL], curve[TERM_START] = level, term_start
    columns.used[2] += 1
    columns.used[3] += size
    return first


@inner
def _add_basis(columns: Basis, own: Conditional, term: TermState, first_site: int) -> None:
    """Add the segments of a spline: its basis at the sites, and in any table."""
    chain, basis, start = term.chain, stack(), 0
    space, knots, k, x = chain.space, chain.current.knots, chain.current.k, chain.tree.x
    m, order, first = n_columns(space, k), space.degree + 1, columns.used[3]
    length = own.table.shape[1]
    for piece in range(k + 1):
        stop = len(x) if piece == k else sites_below(chain.tree, knots[piece])
        middle, unit = centre(space, knots, k, piece), 1.0 / (space.upper - space.lower)
        piece_basis(space, knots, k, piece, basis)
        for r in range(order):
            j, out = first + column(space, m, piece, r), columns.values[columns.used[1] :]
            for curve in range(len(chain.beta)):
                _add_segment(
                    columns, j + curve * m, first_site + curve * len(x) + start, stop - start
                )
            for i in range(index(stop - start)):
                v = (x[index(start) + i] - middle) * unit
                out[i] = horner(basis, r * order, space.degree, v, 0)
            columns.used[1] += stop - start
            for curve in range(len(own.table)):
                at = own.first_table + curve * length + first_polynomial(space.degree, length)
                _add_segment(columns, j + curve * m, at + piece * order, order)
            for d in range(order):
                out[stop - start + d] = basis[r * order + d]
            columns.used[1] += order
        start = stop


@allocating
def _add_prior(columns: Basis, term: TermState, scale: int, term_start: int) -> None:
    chain, prior = term.chain, term.chain.prior
    matrix, means = dense_prior(chain)
    level = (CAUCHY if prior.learn_c else NORMAL) if prior.intercept else TAKEN_OFF
    for curve in range(len(chain.beta)):
        c = chain.current.c[curve]
        columns.level_weights[columns.used[2]] = (level == NORMAL) * prior.rows / c
        first = _add_curve(columns, len(means), scale + curve, level, term_start)
        for i in range(len(means)):
            columns.coefficients[first + i] = chain.beta[curve, i]
            columns.means[first + i] = means[i]
            add_multiple(columns.prior[first + i, : len(means)], 1.0 / c, matrix[i])


@kernel
def write_columns(terms: list[Conditional], first_site: int) -> Basis:
    """Return the map for the current knots. The sites come after so many entries of the point."""
    columns = _allocate(terms)
    for own in terms:
        scale, term_start = own.first_scale, columns.used[3]
        for term in own.splines:
            if can_move(term):
                _add_basis(columns, own, term, first_site)
                _add_prior(columns, term, scale, term_start)
            scale, first_site = scale + len(term.chain.beta), first_site + len(term.curves)
        for surface in own.surfaces:
            first = _add_curve(columns, surface.size, scale, NO_LEVEL, term_start)
            for j in range(surface.size):
                slot = surface.slots[j]
                _add_segment(columns, first + j, own.first_row, len(own.y))
                for i in range(len(own.y)):
                    columns.values[columns.used[1] + i] = surface.columns[slot, i]
                columns.used[1] += len(own.y)
                columns.coefficients[first + j] = surface.knots[slot, HEIGHT]
                columns.prior[first + j, j] = 1.0
    return columns


@inlined
def level_of_curve(columns: Basis, curve: Ints, coefficients: Floats) -> float:
    """Return the level of one curve, given the coefficients of all."""
    return dot(columns.means[curve[FIRST] :], coefficients[curve[FIRST] :], curve[SIZE])


@inner
def take_off_levels(columns: Basis, coefficients: Floats) -> None:
    """Take the level off each curve that has no intercept."""
    for curve in columns.curves:
        if curve[LEVEL] == TAKEN_OFF:
            level = level_of_curve(columns, curve, coefficients)
            for j in range(curve[FIRST], curve[FIRST] + curve[SIZE]):
                coefficients[j] -= level


@inner
def multiply(columns: Basis, links: Ints2D, coefficients: Floats, out: Floats) -> None:
    """Write the map's product with some coefficients, which lose any level that is taken off."""
    take_off_levels(columns, coefficients)
    for i in range(index(len(out))):
        out[i] = 0.0
    for segment in columns.segments[: columns.used[0]]:
        stretch = out[segment[START] : segment[START] + segment[LENGTH]]
        add_multiple(stretch, coefficients[segment[COEFFICIENT]], columns.values[segment[OFFSET] :])
    for i in range(index(len(links))):
        out[index(links[i, 0])] += out[index(links[i, 1])]


@inner
def multiply_transposed(
    columns: Basis, links: Ints2D, vector: Floats, work: Floats, out: Floats
) -> None:
    """Write the transpose of `multiply` times a vector, which may be short or be `work` itself."""
    for i in range(index(len(work))):
        work[i] = vector[i] if i < len(vector) else 0.0
    for i in range(index(len(links))):
        work[index(links[i, 1])] += work[index(links[i, 0])]
    for j in range(len(out)):
        out[j] = 0.0
    for segment in columns.segments[: columns.used[0]]:
        product = dot(work[segment[START] :], columns.values[segment[OFFSET] :], segment[LENGTH])
        out[segment[COEFFICIENT]] += product
    for curve in columns.curves:
        if curve[LEVEL] == TAKEN_OFF:
            own = out[curve[FIRST] : curve[FIRST] + curve[SIZE]]
            total = 0.0
            for value in own:
                total += value
            add_multiple(own, -total, columns.means[curve[FIRST] :])


@inner
def hand_out(columns: Basis, terms: list[Conditional], coefficients: Floats) -> None:
    """Give the terms some coefficients, which lose any level that is taken off."""
    take_off_levels(columns, coefficients)
    used = 0
    for own in terms:
        for term in own.splines:
            chain = term.chain
            for curve in range(len(chain.beta) * can_move(term)):
                for j in range(n_columns(chain.space, chain.current.k)):
                    chain.beta[curve, j], used = coefficients[used], used + 1
        for surface in own.surfaces:
            for slot in surface.slots[: surface.size]:
                surface.knots[slot, HEIGHT], used = coefficients[used], used + 1
