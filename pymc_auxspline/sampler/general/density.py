"""A model's log density as a function of one vector, and as the likelihood of each term.

The vector starts with the rows of every term: its curves at its own x, and at some nodes if the
model reads them elsewhere too. Then come the other continuous variables; the tables of the curves
that are read elsewhere (see `numerics.piecewise`); and all that has no gradient.

A quadratic must not depend on the knots. So for a score the table is not the spline's own, but the
line through its values at the nodes. The density itself always reads the spline's.
"""

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import DRIFT_ENTRIES
from pymc_auxspline.numerics.foreign import call_function
from pymc_auxspline.numerics.jit import Floats, Floats2D, Ints, in_place, inner, kernel
from pymc_auxspline.numerics.piecewise import (
    FIRST_KNOT,
    drift_of,
    polynomials_of,
    write_spline,
)
from pymc_auxspline.numerics.structs import Hook, Struct
from pymc_auxspline.numerics.surface import HEIGHT
from pymc_auxspline.numerics.vectors import add_multiple, dot
from pymc_auxspline.sampler.engine import Engine
from pymc_auxspline.sampler.knots.coefficients import level_of
from pymc_auxspline.sampler.likelihood import Likelihood
from pymc_auxspline.sampler.predictor import add_up
from pymc_auxspline.sampler.surface.evidence import KnotState
from pymc_auxspline.sampler.surface.update import renew_surface
from pymc_auxspline.sampler.term.state import TermState, renew_share

# A result starts with the log density of the factors that read no z, gamma, beta or c themselves,
# and then that of those that do. The scale of each curve follows, and then the gradient.
PLAIN, TANGLED, FIRST_SCALE = range(3)
# The step of a difference that stands in for a gradient, as a share of a curve's scale.
DIFFERENCE_STEP = 1e-5


class Density(Struct):
    """A function, its argument and its last result."""

    evaluate: Hook  # (density): write `result`.
    address: int  # of the function, if it is compiled
    point: Floats
    data: Floats
    result: Floats
    scales: Floats  # These two are parts of the result.
    gradient: Floats
    others: Ints  # Where the other continuous variables are in the point, and then any drifts.
    variables: int  # How many of those are no drifts.
    # The point holds three sums for each scale, from here on. They are `log_density_of_scale`'s.
    first_sum: int


@kernel
def call_compiled(density: Density) -> None:
    """Evaluate a compiled density. Where it raises an error, it is taken to be zero."""
    found, result = call_function(density.address, density.point, density.data), density.result
    for i in range(index(len(result))):
        result[i] = found[i] if len(found) else np.nan


class Conditional(Likelihood):
    """The density as a function of one term's rows: those of a spline, or of a whole surface.

    As the rows move, the other variables move by directions' loadings times that change. Whatever
    the loadings are, this is a shear, and has a Jacobian of one. In other words, what is held is
    each variable less its regression on the rows.
    """

    density: Density
    engine: Engine  # It moves this term alone.
    splines: list[TermState]
    surfaces: list[KnotState]
    first_row: int  # in the point
    first_scale: int  # among all the scales
    first_draw: int  # Where the point holds z, gamma, beta and c, if the model reads those; or -1.
    # If the curves are read elsewhere: their table and its gradient, within the point and the
    # result. The last rows are then the curves at the nodes.
    table: Floats2D
    table_gradient: Floats2D
    first_table: int
    nodes: Floats
    drift_moves: bool  # The table's drift is among the other variables, and not mere padding.
    runs: Ints  # If there is no gradient, the run that each row shares one difference with.

    loadings: Floats2D  # (rank, rows)
    directions: Floats2D  # (rank, others)
    follows: bool  # The score of its quadratic is found anew in each turn.
    rows_before: Floats  # at the start of its turn
    others_before: Floats
    row_work: Floats
    other_work: Floats


@inner
def _write_lines(own: Conditional, rows: Floats) -> None:
    """Write the table of the lines, or the steps, through each curve's values at the nodes."""
    space, nodes, curves = own.splines[0].chain.space, own.nodes, len(own.table)
    order, width = space.degree + 1, space.upper - space.lower
    for curve in range(curves):
        row, values = own.table[curve], rows[len(rows) - (curves - curve) * len(nodes) :]
        polynomials = polynomials_of(space, row)
        row[0] = len(nodes) - min(order, 2)
        for i in range(len(nodes) - 1):
            if space.degree == 0:
                row[FIRST_KNOT + i] = 0.5 * (nodes[i] + nodes[i + 1])
                polynomials[i], polynomials[i + 1] = values[i], values[i + 1]
                continue
            row[FIRST_KNOT + i] = nodes[i + 1]
            polynomials[i * order] = 0.5 * (values[i] + values[i + 1])
            slope = (values[i + 1] - values[i]) / (nodes[i + 1] - nodes[i])
            polynomials[i * order + 1] = slope * width
            for d in range(2, order):
                polynomials[i * order + d] = 0.0


@inner
def _pull_back_lines(own: Conditional, out: Floats) -> None:
    """Write the gradient in the values at the nodes, from that in the table of `_write_lines`."""
    space, nodes, curves = own.splines[0].chain.space, own.nodes, len(own.table)
    order, width = space.degree + 1, space.upper - space.lower
    for curve in range(curves):
        gradient = polynomials_of(space, own.table_gradient[curve])
        values = out[len(out) - (curves - curve) * len(nodes) :]
        for i in range(len(nodes)):
            values[i] = gradient[i] if space.degree == 0 else 0.0
        for i in range(len(nodes) - 1 if space.degree else 0):
            of_slope = gradient[i * order + 1] * width / (nodes[i + 1] - nodes[i])
            values[i] += 0.5 * gradient[i * order] - of_slope
            values[i + 1] += 0.5 * gradient[i * order] + of_slope


@inner
def _append(point: Floats, start: int, values: Floats | Ints) -> int:
    for i in range(len(values)):
        point[start + i] = values[i]
    return start + len(values)


@inner
def _write_spline(own: Conditional, term: TermState) -> None:
    """Write whatever the model reads of a spline besides its rows."""
    chain, draw, point = term.chain, term.draw, own.density.point
    for curve in range(len(own.table)):
        row = own.table[curve]
        write_spline(chain.space, chain.current.knots[: chain.current.k], chain.beta[curve], row)
        for j in range(DRIFT_ENTRIES * chain.space.drift):
            if own.drift_moves:
                draw.beta[curve, j - DRIFT_ENTRIES] = drift_of(row)[j]
            else:
                drift_of(row)[j] = draw.beta[curve, j - DRIFT_ENTRIES]
    if own.first_draw >= 0:
        start = _append(point, _append(point, own.first_draw, draw.z), draw.gamma)
        for curve in range(len(draw.beta)):
            start = _append(point, start, draw.beta[curve])
        _append(point, start, draw.c)


@in_place
def write_rows(own: Conditional, rows: Floats, exact: bool) -> None:
    """Put some rows in the point. If they are the current spline's, they may be `exact`."""
    _append(own.density.point, own.first_row, rows)
    if exact and len(own.splines):
        _write_spline(own, own.splines[0])
    elif len(own.table):
        _write_lines(own, rows)


@inner
def _difference(own: Conditional, rows: Floats, out: Floats) -> None:
    """Write a score from differences: one for each run, shared out evenly among its rows."""
    density, moved, here = own.density, own.row_work, own.density.result[PLAIN]
    step = DIFFERENCE_STEP * density.scales[own.first_scale]
    run, size = 0, 1
    while size > 0:  # The run after the last has no rows, and so leaves all as it was.
        size = 0
        for i in range(len(rows)):
            moved[i] = rows[i] + step * (own.runs[i] == run)
            size += own.runs[i] == run
        write_rows(own, moved, False)
        density.evaluate(density)
        for i in range(len(rows)):
            if own.runs[i] == run:
                out[i] = (density.result[PLAIN] - here) / (step * size)
        run += 1


@in_place
def read_score(own: Conditional, rows: Floats, out: Floats) -> None:
    """Write the gradient in some rows that were not `exact`, after the density was evaluated."""
    gradient = own.density.gradient[own.first_row :]
    for i in range(index(len(out))):
        out[i] = gradient[i]
    if len(own.runs):
        _difference(own, rows, out)
    elif len(own.table):
        _pull_back_lines(own, out)


@in_place
def read_scales(own: Conditional) -> None:
    """Give a term the scales in the last result."""
    scales = own.density.scales[own.first_scale :]
    count = 0
    for term in own.splines:
        for place in term.scale_places:
            term.table.values[place], count = scales[count], count + 1
    for surface in own.surfaces:
        surface.table.values[surface.sd_place] = scales[count]


@in_place
def shear(own: Conditional) -> None:
    """Move the other variables along with the term's rows."""
    density, rows, change, others = own.density, own.rows[0], own.row_work, own.other_work
    if len(own.loadings) == 0:
        return
    for i in range(index(len(rows))):
        change[i] = rows[i] - own.rows_before[i]
    _append(others, 0, own.others_before)
    for j in range(len(own.loadings)):
        add_multiple(others, dot(own.loadings[j], change, len(change)), own.directions[j])
    for i in range(index(len(others))):
        density.point[index(density.others[i])] = others[i]


@in_place
def log_density(own: Conditional) -> float:
    """Return the log of the factors that read only the term's curves."""
    write_rows(own, own.rows[0], True)
    shear(own)
    own.density.evaluate(own.density)
    read_scales(own)
    return own.density.result[PLAIN]


@in_place
def log_tangled(own: Conditional) -> float:
    """Return the log of the other factors, which `log_density` has just found too."""
    return own.density.result[TANGLED]


@in_place
def score(own: Conditional, parameter: int) -> None:
    """Write the gradient of `log_density` in the rows, by way of the other variables too."""
    density, out, others = own.density, own.scores[0], own.other_work
    write_rows(own, own.rows[0], False)
    shear(own)
    density.evaluate(density)
    read_scales(own)
    read_score(own, own.rows[0], out)
    for i in range(index(len(others))):
        others[i] = density.gradient[index(density.others[i])]
    for j in range(len(own.loadings)):
        add_multiple(out, dot(own.directions[j], others, len(others)), own.loadings[j])
    if not np.isfinite(density.result[PLAIN]):
        out[0] = np.nan


@in_place
def begin_turn(own: Conditional) -> None:
    """Note the point from which the term is about to move."""
    _append(own.rows_before, 0, own.rows[0])
    for i in range(index(len(own.others_before))):
        own.others_before[i] = own.density.point[index(own.density.others[i])]


@in_place
def publish(own: Conditional) -> None:
    """Bring the point up to date with a term's knots and coefficients, and with their prior."""
    sums = own.density.point[own.density.first_sum + 3 * own.first_scale :]
    for term in own.splines:
        renew_share(term)
        term.summarise(term)
        for curve in range(len(term.scale_sums)):
            _append(sums, 0, term.scale_sums[curve])
            if term.keeps_draw and not term.chain.prior.intercept:  # Its idle level is N(0, scale).
                sums[0] += 1.0
                sums[1] += level_of(term.chain, term.draw.beta[curve]) ** 2
            sums = sums[3:]
    for surface in own.surfaces:
        renew_surface(surface)
        sums[0], sums[1] = surface.size, 0.0
        for slot in surface.slots[: surface.size]:
            sums[1] += surface.knots[slot, HEIGHT] ** 2
    add_up(own.engine.predictors[0])
    write_rows(own, own.rows[0], True)
