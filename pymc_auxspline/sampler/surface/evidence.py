"""The marginal likelihood of a surface's knots, with every coefficient of the predictor integrated.

Let Z b be the rest of the predictor, as `joint` has it, and X h the knots' shapes times their
heights. Under a quadratic log-likelihood with weights W, b has the precision R R' = Z'WZ + Q given
h. With H = R^-1 Z'WX, less its part along the constraints on b, integrating b out leaves

    the precision  L L' = X'WX - H'H + I / sd**2,   and the gradient  g = X'r - H'R^-1 (Z'r + q)

for h, where r and q are the gradients of the quadratic and of the prior of b at zero. Integrating h
out too gives the log marginal likelihood, up to a constant: with w = L^-1 g, it is the sum over the
knots j of

    w[j]**2 / 2 - log(sd L[j, j]).

The first j terms are those of the first j knots alone. So a move of the last knot needs one new row
of L, and any other knot is first made the last by rotations.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics import banded
from pymc_auxspline.numerics.banded import Band, index
from pymc_auxspline.numerics.jit import Floats, Floats2D, Floats3D, Ints, allocating, inlined, inner
from pymc_auxspline.numerics.surface import write_shape
from pymc_auxspline.numerics.vectors import add_multiple, dot, write_product
from pymc_auxspline.sampler.joint import assemble, dense_columns
from pymc_auxspline.sampler.predictor import ComponentState, Joint, PredictorState, joint_of

# Up to this many fixed columns of Z are multiplied as dense vectors, which is quicker for a few.
MOST_DENSE = 16


class KnotState(ComponentState):
    """The knots of one surface in one chain. Their count is `size`."""

    points: Floats2D  # u and v, `with_polynomials`
    removed: Floats2D  # See `Plane`.
    # The point that each row reads, and what multiplies it. Empty if each reads its own.
    reads: Ints
    multiplier: Floats
    log_prior_of_count: Floats
    sd_place: int  # of the heights, in the table

    # These two have a slot for each knot, and one for a proposal. Knot j is in slot `slots[j]`.
    knots: Floats2D
    columns: Floats2D  # X'
    slots: Ints
    # These three are in the order of the knots. Their last rows are a proposal's.
    factor: Floats2D  # L
    z_scores: Floats  # w
    whitened: Floats  # L'h - w, which is standard normal under the quadratic.

    # Work space.
    shape: Floats
    weighted: Floats
    row_scores: Floats  # r
    saved: Floats2D

    moves: int  # in one turn
    step_size: float  # Under an approximation: the share of those moves that one round makes.
    probes: Ints  # Rows at which tuning watches the predictor, and what it has seen there.
    history: Floats2D
    draws: Floats3D
    share_draws: Floats2D


class Rest(NamedTuple):
    """The other coefficients of the predictor."""

    factor: Band  # R
    constraints: Floats2D  # R^-1 times them, made orthonormal
    gradient: Floats  # R^-1 (Z'r + q)
    overlaps: Floats2D  # H', by slot
    dense: Floats2D  # The last rows of Z'


@inlined
def project_out(basis: Floats2D, count: int, vector: Floats) -> None:
    """Take from a vector its parts along the first few of some orthonormal vectors."""
    for a in range(count):
        add_multiple(vector, -dot(basis[a], vector, len(vector)), basis[a])


@allocating
def factor_rest(state: KnotState, predictor: PredictorState) -> tuple[Rest, bool]:
    """Factor the rest of the predictor, and tell whether that could be done. It clears `share`."""
    for i in range(index(len(state.row_scores))):
        state.share[0, i] = 0.0
    band, gradient, constraints = assemble(predictor, predictor.quadratic)
    size, fixed = len(gradient), joint_of(predictor).fixed
    dense = dense_columns(joint_of(predictor), fixed if fixed > MOST_DENSE else 0)
    for i in range(index(len(state.row_scores))):
        state.row_scores[i] = predictor.quadratic.precision * predictor.row_scores[0, i]
    possible = banded.factor(band, size)
    banded.solve_lower(band, size, gradient)
    for a in range(len(constraints)):
        banded.solve_lower(band, size, constraints[a])
        project_out(constraints, a, constraints[a])
        length = np.sqrt(dot(constraints[a], constraints[a], size))
        for j in range(size):
            constraints[a, j] /= length
    return Rest(band, constraints, gradient, np.empty((len(state.knots), size)), dense), possible


@inner
def write_column(state: KnotState, slot: int) -> None:
    """Write the column of X for the knot in a slot."""
    column = state.columns[slot]
    shape = state.shape if len(state.reads) else column
    write_shape(state.knots[slot], state.points, shape)
    project_out(state.removed, len(state.removed), shape)
    for i in range(index(len(state.reads))):
        column[i] = state.multiplier[i] * shape[index(state.reads[i])]


@inner
def _multiply_by_rest(joint: Joint, rest: Rest, values: Floats, out: Floats) -> None:
    """Write Z' times a value for each row."""
    sparse = len(out) - len(rest.dense)
    for j in range(len(out)):
        out[j] = 0.0 if j < sparse else dot(values, rest.dense[j - sparse], len(values))
    for i in range(index(len(values) if sparse else 0)):
        for q in range(index(joint.fixed_values.shape[1])):
            out[index(joint.fixed_columns[i, q])] += values[i] * joint.fixed_values[i, q]


@inlined
def gain(state: KnotState, row: int, j: int) -> float:
    """Return the term of knot j in the log marginal likelihood, from a row of L and w."""
    sd = state.table.values[state.sd_place]
    return float(0.5 * state.z_scores[row] ** 2 - np.log(sd * state.factor[row, j]))


@inner
def write_row(
    state: KnotState, predictor: PredictorState, rest: Rest, slot: int, j: int, row: int
) -> float:
    """Write the row of L and w that a slot's knot would have as knot j. Return its `gain`."""
    quadratic, column, weighted = predictor.quadratic, state.columns[slot], state.weighted
    rows = len(column)
    size = len(rest.gradient)
    weight = quadratic.weight[0, 0]
    precision, overlap = quadratic.precision, rest.overlaps[slot]
    write_product(weighted, precision, weight, column)
    for i in range(index(len(quadratic.coupling))):
        before = index(quadratic.previous[i])
        coupled = precision * quadratic.coupling[i] * (column[i] - column[before])
        weighted[i] += coupled
        weighted[before] -= coupled
    _multiply_by_rest(joint_of(predictor), rest, weighted, overlap)
    banded.solve_lower(rest.factor, size, overlap)
    project_out(rest.constraints, len(rest.constraints), overlap)

    out, prior = state.factor[row], state.table.values[state.sd_place] ** -2
    pivot = dot(weighted, column, rows) - dot(overlap, overlap, size)
    gradient = dot(column, state.row_scores, rows) - dot(overlap, rest.gradient, size)
    for i in range(j):
        other = state.slots[i]
        entry = dot(weighted, state.columns[other], rows) - dot(overlap, rest.overlaps[other], size)
        out[i] = (entry - dot(out, state.factor[i], i)) / state.factor[i, i]
        pivot -= out[i] ** 2
        gradient -= out[i] * state.z_scores[i]
    out[j] = np.sqrt(max(pivot, 0.0) + prior)  # Only rounding can make the pivot negative.
    state.z_scores[row] = gradient / out[j]
    return gain(state, row, j)


@inlined
def _reflect(values: Floats, i: int, cos: float, sin: float) -> None:
    first, second = values[i], values[i + 1]
    values[i], values[i + 1] = cos * first + sin * second, sin * first - cos * second


@inner
def make_last(state: KnotState, j: int) -> None:
    """Put knot j last. Each exchange of two rows of L is made triangular by a Givens reflection."""
    factor, slots = state.factor, state.slots
    for i in range(j, state.size - 1):
        slots[i], slots[i + 1] = slots[i + 1], slots[i]
        factor[i, i + 1] = 0.0
        for t in range(index(i + 2)):
            factor[i, t], factor[i + 1, t] = factor[i + 1, t], factor[i, t]
        length = np.sqrt(factor[i, i] ** 2 + factor[i, i + 1] ** 2)
        cos = factor[i, i] / length
        sin = factor[i, i + 1] / length
        for t in range(i, state.size):
            _reflect(factor[t], i, cos, sin)
        _reflect(state.z_scores, i, cos, sin)
        _reflect(state.whitened, i, cos, sin)
