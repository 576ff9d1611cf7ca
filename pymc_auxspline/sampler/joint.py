"""The draw of all of a predictor's coefficients together, so that related terms mix well.

Given the knots, the predictor is Z b plus a rest. Under a quadratic log-likelihood and normal
priors, b is normal with precision Z'WZ + Q, on the plane where the terms without an intercept
have a level of zero.

Z has two kinds of column. The `fixed` ones, such as slopes and groups, come first, with a few
entries in each row. Their prior is diagonal, but for a `coupling` of each to one `neighbour`.
The factor keeps the skyline of the precision. So if the columns of each group come together, and
those that all rows share come last, the cost is linear in the number of groups. `blocks`
finds that order.

If the last fixed columns X are nearly collinear, Z holds X T in their place. T is the `mixing`, so
their coefficients are T times those that are drawn.

The other columns change with the knots. In each row they come in runs of four neighbours, which
are multiplied as SIMD vectors. They are numbered "raw", as if no basis wrapped round or had natural
ends, and `column_of` then gives the coefficient of each.
"""

import numpy as np

from pymc_auxspline.numerics import banded, wide
from pymc_auxspline.numerics.banded import Band, index
from pymc_auxspline.numerics.jit import (
    Floats,
    Floats2D,
    Ints,
    allocating,
    in_place,
    inlined,
    inner,
    kernel,
    seldom,
)
from pymc_auxspline.numerics.simd import LANES, load, store
from pymc_auxspline.sampler.likelihood import Quadratic, log_likelihood
from pymc_auxspline.sampler.metropolis import accept, adapt
from pymc_auxspline.sampler.panels import add_panels
from pymc_auxspline.sampler.predictor import (
    Joint,
    PredictorState,
    add_up,
    joint_of,
    log_quadratic,
    write_quadratic_scores,
)

# Corrected proposals in one update, if each is a fresh draw; and the acceptance that tuning aims
# at.
PROPOSALS, TARGET_ACCEPTANCE = 2, 0.6


@inlined
def _add_mixed(joint: Joint, i: int, j: int, weight: float, gram: Floats2D) -> None:
    """Add the products of row i's raw columns with row j's fixed ones."""
    runs, width = joint.run_starts.shape[1], gram.shape[1]
    for a in range(index(joint.runs)):
        own = load(joint.run_values, (i * runs + a) * LANES) * weight
        start = joint.run_starts[index(i), a]
        for q in range(index(joint.fixed_values.shape[1])):
            at = (width + joint.fixed_columns[index(j), q]) * width + start
            store(gram, at, load(gram, at) + own * joint.fixed_values[index(j), q])


@inlined
def _add_raw(joint: Joint, i: int, j: int, weight: float, gram: Floats2D) -> None:
    """Add the products of two rows' raw columns, in one order only."""
    values, starts = joint.run_values, joint.run_starts
    runs, width = starts.shape[1], gram.shape[1]
    for a in range(index(joint.runs)):
        own = load(values, (i * runs + a) * LANES) * weight
        start = starts[index(i), a]
        for b in range(index(joint.runs) if i != j else a + index(1)):
            other = values[index(j), b]
            at = starts[index(j), b] * width + start
            scaled = own * (0.5 if a == b and i == j else 1.0)
            for r in range(LANES):
                store(gram, at + r * width, load(gram, at + r * width) + scaled * other[r])


@inlined
def _add_fixed(joint: Joint, i: int, j: int, weights: tuple[float, float], band: Band) -> None:
    """Add the products of the fixed columns: w z_i z_i', and v (z_i z_j' + z_j z_i').

    A row's columns are in rising order. Mostly the two rows have the same, and one pass will do.
    """
    own = joint.fixed_values[index(i)]
    other = joint.fixed_values[index(j)]
    columns = joint.fixed_columns[index(i)]
    others = joint.fixed_columns[index(j)]
    same = True
    for q in range(index(len(columns))):
        same &= columns[q] == others[q]
    merged = weights[1] * same
    for q in range(index(len(columns))):
        first = weights[0] * own[q] + merged * other[q]
        second = merged * own[q]
        at = band.offset[index(columns[q])]
        for r in range(q + index(1)):
            band.data[index(at + columns[r])] += first * own[r] + second * other[r]
    for q in range(index(0 if same else len(columns))):
        for r in range(index(len(columns))):
            times = 2.0 if columns[q] == others[r] else 1.0
            banded.add_entry(band, columns[q], others[r], times * weights[1] * own[q] * other[r])


@inlined
def _add_gradient(joint: Joint, i: int, gradient: float, gram: Floats2D) -> None:
    """Add a row's share of the gradient. That of the raw columns goes to the last row of `gram`."""
    runs, last = joint.run_starts.shape[1], (len(gram) - 1) * gram.shape[1]
    for q in range(index(joint.fixed_values.shape[1])):
        column = index(joint.fixed_columns[index(i), q])
        joint.fixed_gradient[column] += gradient * joint.fixed_values[index(i), q]
    for a in range(joint.runs):
        at = last + joint.run_starts[index(i), index(a)]
        store(gram, at, load(gram, at) + load(joint.run_values, (i * runs + a) * LANES) * gradient)


@inner
def _add_rows(predictor: PredictorState, quadratic: Quadratic, gram: Floats2D, band: Band) -> None:
    """Add Z'WZ, and the gradient.

    A coupling w (z - z')(z - z')' adds w to each row's own weight, and -w between the two.

    The products of two fixed columns go to the band. `gram` has a row for each raw column, and
    then one for each fixed column. Its square part holds half of each product of two raw columns,
    so that it and its transpose add up to their block.
    """
    joint, diagonal, precision = joint_of(predictor), predictor.residuals[0], quadratic.precision
    rows = len(diagonal)
    coupled = len(quadratic.coupling) > 0
    for i in range(index(rows)):
        diagonal[i] = quadratic.weight[0, 0, i]
    for i in range(len(quadratic.coupling)):
        diagonal[i] += quadratic.coupling[i]
        diagonal[quadratic.previous[i]] += quadratic.coupling[i]
    for i in range(rows):
        _add_gradient(joint, i, precision * predictor.row_scores[0, index(i)], gram)
        weight = precision * diagonal[index(i)]
        j = quadratic.previous[i] if coupled else i
        between = -precision * quadratic.coupling[i] if j != i else 0.0
        _add_fixed(joint, i, j, (weight, between), band)
        _add_raw(joint, i, i, weight, gram)
        _add_mixed(joint, i, i, weight, gram)
        if between != 0.0:
            _add_raw(joint, i, j, between, gram)
            _add_mixed(joint, i, j, between, gram)
            _add_mixed(joint, j, i, between, gram)


@allocating
def _skyline(joint: Joint, fixed: int, size: int, previous: Ints) -> Band:
    """Make room for a precision whose rows are full after the fixed ones."""
    first = np.empty(size, np.int64)
    offset = np.empty(size, np.int64)
    used = 0
    for j in range(size):
        first[j] = joint.first[j] if j < fixed else 0
    for i in range(
        len(previous) if joint.fixed_columns.size and fixed else 0
    ):  # A coupling joins the columns of two rows.
        own, other = joint.fixed_columns[i], joint.fixed_columns[previous[i]]
        for q in range(len(own) if own[0] != other[0] else 0):
            first[own[q]] = min(first[own[q]], other[0])
            first[other[q]] = min(first[other[q]], own[0])
    for j in range(size):
        offset[j] = used - first[j]
        used += j - first[j] + 1
    return Band(np.zeros(used), first, offset)


@inner
def _fold(joint: Joint, gram: Floats2D, band: Band, gradient: Floats) -> None:
    """Add the products and the gradient of the raw columns to those of their coefficients."""
    for i in range(joint.raw_columns):
        column = joint.column_of[i]
        gradient[column] += gram[len(gram) - 1, i]
        for j in range(joint.raw_columns):
            if gram[i, index(j)] != 0.0:
                other = joint.column_of[index(j)]
                banded.add_entry(band, column, other, gram[i, index(j)] * (1 + (column == other)))
        for j in range(index(len(gram) - 1 - joint.raw_columns)):
            band.data[index(band.offset[column]) + j] += gram[index(gram.shape[1]) + j, i]


@inner
def _add_fixed_prior(joint: Joint, band: Band, gradient: Floats) -> None:
    for j in range(joint.fixed):
        band.data[band.offset[j] + j] += joint.fixed_precision[j]
        banded.add_entry(band, j, joint.neighbour[j], joint.coupling[j])
        gradient[j] += joint.fixed_gradient[j]


@inner
def _scores_at_zero(predictor: PredictorState, quadratic: Quadratic) -> None:
    """Write the gradient of the quadratic in each row, at b = 0."""
    likelihood, p = predictor.likelihood, predictor.parameters[0]
    residuals, rows = predictor.residuals[0], index(len(likelihood.y))
    for i in range(rows):
        residuals[i] = quadratic.centre[0, i] - likelihood.numbers[p] - likelihood.offsets[p, i]
    for component in predictor.contributors:  # Those that are held as they are.
        own = len(component.parameters) == 1 and component.joint_columns > 0
        for a in range(0 if own else len(component.parameters)):
            for i in range(rows if component.parameters[a] == p else index(0)):
                residuals[i] -= component.share[a, i]
    write_quadratic_scores(quadratic, predictor.residuals, predictor.row_scores)


@allocating
def _constrain(joint: Joint, band: Band, constraints: Floats2D, vectors: Floats2D) -> bool:
    """Condition normal draws with precision `band` on the constraints, which is a projection."""
    held, size = constraints.shape
    directions = np.empty((held, size))
    missed = np.empty(held)
    overlap = _skyline(joint, 0, held, joint.first)
    for a in range(held):
        for j in range(size):
            directions[a, j] = constraints[a, j]
        banded.solve_both(band, size, directions[a])
        for b in range(a + 1):
            banded.add_entry(overlap, a, b, banded.dot(directions[a], constraints[b], size))
    if not banded.factor(overlap, held):
        return False
    for v in range(len(vectors)):
        for a in range(held):
            missed[a] = banded.dot(constraints[a], vectors[v], size)
        banded.solve_both(overlap, held, missed)
        for a in range(held):
            for j in range(size):
                vectors[v, j] -= missed[a] * directions[a, j]
    return True


@inner
def _multiply(matrix: Floats2D, transposed: bool, vector: Floats, work: Floats) -> None:
    """Overwrite a vector with a square matrix times it. `work` is left with the old one."""
    for i in range(len(matrix)):
        work[i] = vector[i]
    for i in range(len(matrix)):
        vector[i] = 0.0
        for j in range(len(matrix)):
            vector[i] += (matrix[j, i] if transposed else matrix[i, j]) * work[j]


@seldom
def _mix_prior(joint: Joint, band: Band) -> None:
    """Take the prior and the coefficients, as the components wrote them, to the mixed columns."""
    mixing, start = joint.mixing, joint.fixed - len(joint.mixing)
    for own in range(len(mixing)):
        precision = joint.fixed_precision[start + own]
        joint.fixed_precision[start + own] = 0.0
        for i in range(len(mixing)):
            for j in range(i + 1):
                entry = mixing[own, i] * precision * mixing[own, j]
                banded.add_entry(band, start + i, start + j, entry)
    _multiply(mixing, True, joint.fixed_gradient[start:], joint.mixed)
    _multiply(joint.unmixing, False, joint.coefficients[start:], joint.mixed)


@in_place
def hand_out(predictor: PredictorState) -> None:
    """Give each component its part of the block's coefficients, and add the predictor up."""
    joint = joint_of(predictor)
    last = joint.coefficients[joint.fixed - len(joint.mixing) :]
    _multiply(joint.mixing, False, last, joint.mixed)
    for component in predictor.components:
        component.adopt(component, joint)
    for i in range(len(joint.mixed)):
        last[i] = joint.mixed[i]
    add_up(predictor)


@allocating
def assemble(predictor: PredictorState, quadratic: Quadratic) -> tuple[Band, Floats, Floats2D]:
    """Return the precision of the coefficients, the gradient at zero, and the constraints."""
    joint = joint_of(predictor)
    raw = 0
    size = 0
    held = 0
    for component in predictor.components:
        raw += component.raw_columns
        size += component.joint_columns
        held += component.constraints
    gram = np.zeros((raw + 1, raw))
    constraints = np.zeros((held, size))
    joint.runs, joint.raw_columns, joint.size, joint.constraints = 0, 0, joint.fixed, 0
    for component in predictor.components:
        component.describe(component, joint, gram, constraints)
    band = _skyline(joint, joint.fixed, size, quadratic.previous)
    if len(joint.mixing):
        _mix_prior(joint, band)
    gradient = np.zeros(size)
    _scores_at_zero(predictor, quadratic)
    if not add_panels(joint, quadratic, predictor.row_scores[0], band, gradient):
        of_rows = np.zeros((raw + joint.fixed + 1, raw))
        _add_rows(predictor, quadratic, of_rows, band)
        _fold(joint, of_rows, band, gradient)
    _fold(joint, gram, band, gradient)
    _add_fixed_prior(joint, band, gradient)
    return band, gradient, constraints


@allocating
def dense_columns(joint: Joint, first: int) -> Floats2D:
    """Return Z' after `assemble`: all of it if `first` is zero, or else without the fixed part."""
    rows = len(joint.run_starts)
    out = np.zeros((joint.size - first, rows))
    for i in range(rows):
        for q in range(0 if first else joint.fixed_values.shape[1]):
            out[joint.fixed_columns[i, q], i] += joint.fixed_values[i, q]
        for a in range(joint.runs):
            for lane in range(LANES):
                column = joint.column_of[joint.run_starts[i, a] + lane]
                out[column - first, i] += joint.run_values[i, a, lane]
    return out


@kernel
def solve(predictor: PredictorState, quadratic: Quadratic, deviations: int) -> Floats2D:
    """Return the current coefficients, their mean, and some draws of their deviation from it.

    There are no rows if the precision is singular.
    """
    joint, (band, gradient, constraints) = joint_of(predictor), assemble(predictor, quadratic)
    size = len(gradient)
    vectors = np.zeros((2 + deviations, size))
    if not wide.factor(band, size):
        return vectors[:0]
    banded.solve_both(band, size, gradient)
    for j in range(size):
        vectors[0, j], vectors[1, j] = joint.coefficients[j], gradient[j]
    for v in range(2, len(vectors)):
        for j in range(size):
            vectors[v, j] = predictor.rng.standard_normal()
        banded.solve_upper(band, size, vectors[v])
    return vectors if _constrain(joint, band, constraints, vectors[1:]) else vectors[:0]


@in_place
def go_to(predictor: PredictorState, vectors: Floats2D, correlation: float, deviation: int) -> None:
    """Set the coefficients to mean + correlation (current - mean), plus a scaled deviation."""
    joint, fresh = joint_of(predictor), np.sqrt(1.0 - correlation**2) if deviation else 0.0
    for j in range(vectors.shape[1]):
        carried = correlation * vectors[0, j] + (1.0 - correlation) * vectors[1, j]
        joint.coefficients[j] = carried + fresh * vectors[deviation, j]
    hand_out(predictor)


@in_place
def turn_to(predictor: PredictorState, block: int) -> None:
    """Make one block the one that is drawn, and hold the designs that it leaves out."""
    for component in joint_of(predictor).held:
        component.joint_columns = component.size
    predictor.block = block
    for component in joint_of(predictor).held:
        component.joint_columns = 0


@in_place
def move_together(predictor: PredictorState) -> None:
    """Draw each block of the coefficients, given the rest."""
    for block in range(len(predictor.joints)):
        turn_to(predictor, block)
        _move_block(predictor)


@kernel
def _move_block(predictor: PredictorState) -> None:
    """Make Crank-Nicolson steps, b' = mean + r (b - mean) + sqrt(1 - r**2) deviation.

    Each is reversible for prior * quadratic. If the quadratic is exact, nothing is rejected.
    Otherwise the ratio is (likelihood / approximation) at b' over the same at b. One such step in
    three is shorter, for tails that the approximation lacks.
    """
    joint, rng = joint_of(predictor), predictor.rng
    proposals = 1 if predictor.exact else int(min(PROPOSALS / joint.renew**0.5, 4.0 * PROPOSALS))
    vectors = solve(predictor, predictor.quadratic, proposals)
    if predictor.exact:
        if len(vectors):
            go_to(predictor, vectors, joint.correlation, 2)
        return
    accepted = True
    for deviation in range(2, len(vectors)):
        shrinkage = rng.random() ** 2 if rng.random() < 1 / 3 else 1.0
        go_to(predictor, vectors, np.sqrt(1.0 - joint.renew * shrinkage), deviation)
        true = log_likelihood(predictor.likelihood, predictor.whole)
        approximate = log_quadratic(predictor)
        gain = (true - predictor.log_likelihood) - (approximate - predictor.log_approximation)
        accepted = accept(rng, gain)
        if accepted:
            predictor.log_likelihood, predictor.log_approximation = true, approximate
            for j in range(vectors.shape[1]):
                vectors[0, j] = joint.coefficients[j]
        if predictor.tuning and shrinkage == 1.0:
            joint.renew = adapt(joint.renew, accepted, TARGET_ACCEPTANCE, predictor.tuned, 1.0)
    if not accepted:
        go_to(predictor, vectors, 1.0, 0)
