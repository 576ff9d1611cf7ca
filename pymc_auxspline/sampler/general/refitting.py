"""Measuring a term's shear again in every turn, given the variables that it does not move.

If an sd multiplies some effects, as in a Gaussian process or in non-centred groups, their
regression on the curve changes with that sd. One frozen shear is then right for one sd only.

The shear stays within a frozen set of directions. The curvature is measured with the rows at the
quadratic's centre, and with the other variables put back to their mean along those directions. A
move changes nothing else, so it would have found the same quadratic from its other end.
"""

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats, Floats2D, in_place, inner
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.numerics.vectors import add_multiple, dot
from pymc_auxspline.sampler.general.coordinates import cholesky
from pymc_auxspline.sampler.general.curvature import SHORT_STEP
from pymc_auxspline.sampler.general.density import Conditional, write_rows

# A row keeps at least this share of its frozen weight.
LEAST_SHARE = 0.01


class Refit(Struct):
    """What is frozen about one term's shear, and work space. Its rows must be separate."""

    own: Conditional
    span: Floats2D  # (rank, others) The directions,
    duals: Floats2D  # and what gives the coordinates along them.
    mean: Floats  # of the other variables
    weights: Floats
    gradient: Floats  # at the centre: in the rows, and then along the directions
    matrix: Floats2D  # (rank, rank)


@inner
def _write_change(refit: Refit, step: float, in_rows: Floats, along_span: Floats) -> None:
    """Evaluate the gradient, and write its fall from that at the centre, over a step."""
    own, density = refit.own, refit.own.density
    density.evaluate(density)
    for i in range(index(len(in_rows))):
        in_rows[i] = (refit.gradient[i] - density.gradient[index(own.first_row) + i]) / step
    for i in range(index(len(density.others))):
        own.other_work[i] = density.gradient[index(density.others[i])]
    for j in range(len(along_span)):
        slope = dot(refit.span[j], own.other_work, len(own.other_work))
        along_span[j] = (refit.gradient[len(in_rows) + j] - slope) / step


@inner
def _shift_others(own: Conditional, step: float, direction: Floats) -> None:
    for i in range(index(len(direction))):
        own.density.point[index(own.density.others[i])] += step * direction[i]


@inner
def _measure(refit: Refit, weights: Floats) -> None:
    """Write the rows' weights, their products with the directions, and those of the directions."""
    own, reference = refit.own, refit.own.engine.predictors[0].reference
    rows, step = len(weights), SHORT_STEP * reference.spread[0, 0]
    for i in range(index(len(own.other_work))):
        own.other_work[i] = own.others_before[i] - refit.mean[i]
    for j in range(len(refit.span)):
        _shift_others(own, -dot(refit.duals[j], own.other_work, len(own.other_work)), refit.span[j])
    write_rows(own, reference.mean[0], False)
    for i in range(len(refit.gradient)):
        refit.gradient[i] = 0.0
    _write_change(refit, -1.0, refit.gradient[:rows], refit.gradient[rows:])
    for j in range(len(refit.span)):
        _shift_others(own, SHORT_STEP, refit.span[j])
        _write_change(refit, SHORT_STEP, own.loadings[j], refit.matrix[j])
        _shift_others(own, -SHORT_STEP, refit.span[j])
    for i in range(index(rows)):
        own.row_work[i] = reference.mean[0, i] + step
    write_rows(own, own.row_work, False)
    _write_change(refit, step, weights, refit.gradient[:0])
    for i in range(index(rows)):
        weights[i] = max(LEAST_SHARE * refit.weights[i], weights[i])


@inner
def _whiten(refit: Refit, weights: Floats) -> bool:
    """Turn the products into loadings and directions. Tell whether the quadratic is positive."""
    own, matrix = refit.own, refit.matrix
    if not cholesky(matrix):
        return False
    for j in range(len(matrix)):
        for i in range(index(own.directions.shape[1])):
            own.directions[j, i] = -refit.span[j, i]
        for both in (own.loadings, own.directions):
            for before in range(j):
                add_multiple(both[j], -matrix[j, before], both[before])
            for i in range(index(both.shape[1])):
                both[j, i] /= matrix[j, j]
    for j in range(len(matrix)):
        for i in range(index(len(weights))):
            own.row_work[i] = own.loadings[j, i] / weights[i]
        for other in range(j + 1):
            matrix[j, other] = (other == j) - dot(own.row_work, own.loadings[other], len(weights))
    return cholesky(matrix)


@in_place
def refit_shear(refit: Refit) -> None:
    """Give a term a new shear and a new quadratic, whose factors are the loadings.

    If that would not be positive, it gets no shear and its frozen weights.
    """
    own, quadratic = refit.own, refit.own.engine.predictors[0].quadratic
    weights = quadratic.weight[0, 0]
    _measure(refit, weights)
    if not _whiten(refit, weights):
        for i in range(index(len(weights))):
            weights[i] = refit.weights[i]
        for both in (own.loadings, own.directions):
            for j in range(len(both)):
                for i in range(index(both.shape[1])):
                    both[j, i] = 0.0
    quadratic.version += 1
