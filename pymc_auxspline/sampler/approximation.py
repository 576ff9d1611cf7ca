"""The Gaussian approximation to a likelihood: its expansion to second order about a reference.

The reference follows the chain only while tuning. After that the approximation depends on the
model's other variables but never on the predictor's own, which is what keeps the corrected moves
exact however poor it is.
"""

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats2D, Ints, in_place, inner, seldom
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.sampler.likelihood import Quadratic, write_scores
from pymc_auxspline.sampler.predictor import PredictorState, Reference

# No row's squared score may be more than this many times its weight. Otherwise a row with a
# steep and nearly straight log-likelihood would promise a gain that it cannot give.
LARGEST_SCORE = 16.0
# A loose form of that floor on the weights, which leaves Newton's steps nearly as they are.
NEWTON_SCORE = 1e4
# While tuning, the approximation follows the reference once in this many draws.
REFRESH_EVERY = 10
# Times to quarter the secant's step, if the reference lies near the edge of the support.
MOST_SHRINKINGS = 12
# What is added to one row's weight is taken off the later ones, and this share of that debt is
# passed on at each row. So it is repaid locally, within about ten rows.
CARRIED = 0.9
# The weight between two parameters is held to this correlation, so that the matrix stays definite.
MOST_CORRELATION = 0.95
# Newton's method takes its secants over this share of the spread, which is nearly the tangent.
NEWTON_REACH = 0.2
# The centre follows a hidden level that is further than this many sds away. It makes at most this
# many shifts, each of at most `scale` plus this many spreads.
FAR_LEVEL, MOST_SHIFTS, LONGEST_SHIFT = 5.0, 7, 10.0
# Where there is no expansion, the rows together weigh as much as this many observations.
FALLBACK_WEIGHT = 8.0
# Before the data have any weight, the spread is this share of `scale`.
FIRST_SPREAD = 0.1
# The reference averages over this many draws at first, and over a quarter of all that follow.
FIRST_MEMORY = 10.0
# This share of the typical variance is added to each row's, so that a stuck row keeps some spread.
LEAST_VARIANCE = 0.1


def allocate_reference(parameters: int, order: Ints) -> Reference:
    """Make a reference at zero."""
    shape = (parameters, len(order))
    return Reference(
        mean=np.zeros(shape),
        spread=np.ones(shape),
        order=order,
        scale=np.ones(parameters),
        typical=np.ones(parameters),
        saved=np.zeros(shape),
        owed=np.zeros((parameters, parameters)),
        softness=np.zeros(parameters),
    )


@inner
def _add_scores(predictor: PredictorState, out: Quadratic, moved: int, step: float) -> float:
    """Add the scores at one end of a secant to the running sums, and return their total."""
    likelihood = predictor.likelihood
    parameters = predictor.parameters
    spread = predictor.reference.spread
    total, rows = 0.0, index(len(likelihood.y))
    for a in range(len(parameters)):
        eta, level = likelihood.predictors[parameters[a]], likelihood.numbers[parameters[a]]
        for i in range(rows):
            eta[i] = out.centre[a, i] - level + (a == moved) * step * spread[a, i]
    likelihood.summarised = False
    write_scores(likelihood, parameters)
    for a in range(len(parameters)):
        score, weight = likelihood.scores[parameters[a]], out.weight[moved, a]
        for i in range(rows):
            if step > 0.0:
                weight[i], predictor.row_scores[a, i] = score[i], score[i]
            else:
                weight[i] = (weight[i] - score[i]) / (2.0 * step * spread[moved, i])
                predictor.row_scores[a, i] += score[i]
            total += score[i]
    return total


@inner
def _secants(predictor: PredictorState, out: Quadratic, reach: float) -> bool:
    """Write the score and curvature from the scores at centre +- reach * spread, if they exist.

    A secant over the posterior's own spread fits the region that matters better than a tangent
    does, and it exists where a second derivative does not (as for a Laplace likelihood).
    """
    count = len(predictor.parameters)
    rows = index(out.centre.shape[1])
    for moved in range(count):
        step, tries = reach, 0
        while not np.isfinite(
            _add_scores(predictor, out, moved, step) + _add_scores(predictor, out, moved, -step)
        ):
            step, tries = 0.25 * step, tries + 1
            if tries == MOST_SHRINKINGS:
                return False
        for a in range(count):
            for i in range(rows):
                before = out.score[a, i] if moved else 0.0
                out.score[a, i] = before + predictor.row_scores[a, i] * (0.5 / count)
    return True


@inner
def _make_positive(reference: Reference, out: Quadratic, largest_score: float) -> None:
    """Make each row's weights positive definite, and large enough for its score.

    Whatever is added to one row's weight is taken off the next few rows along x. So the total
    weight in any neighbourhood stays about the same.
    """
    count = len(out.score)
    weight = out.weight
    owed = reference.owed
    for a in range(count):
        total = squares = 0.0
        for i in range(index(len(reference.order))):
            total += max(weight[a, a, i], 0.0)
            squares += out.score[a, i] ** 2
        # Overdispersed data have large scores everywhere, and the floor is meant for the odd row.
        crowd = max(1.0, squares / total) * largest_score if total > 0.0 else 1.0
        reference.softness[a] = 1.0 / crowd
        for b in range(count):
            owed[a, b] = 0.0
    for row in reference.order:
        i = index(row)
        for a in range(count):
            wanted = owed[a, a] + weight[a, a, i]
            weight[a, a, i] = max(wanted, reference.softness[a] * out.score[a, i] ** 2)
            owed[a, a] = CARRIED * (wanted - weight[a, a, i])
            for b in range(a):
                wanted = owed[a, b] + 0.5 * (weight[a, b, i] + weight[b, a, i])
                limit = MOST_CORRELATION * np.sqrt(weight[a, a, i] * weight[b, b, i]) / (count - 1)
                limit *= not reference.separate
                weight[a, b, i] = weight[b, a, i] = min(max(wanted, -limit), limit)
                owed[a, b] = CARRIED * (wanted - weight[a, b, i])


@inner
def _copy_predictors(predictor: PredictorState, out: Floats2D, level: float, back: bool) -> None:
    """Copy the predictors, with a multiple of their numbers, to an array; or copy them back."""
    likelihood = predictor.likelihood
    for a in range(len(out)):
        eta = likelihood.predictors[predictor.parameters[a]]
        number = level * likelihood.numbers[predictor.parameters[a]]
        for i in range(index(len(eta))):
            if back:
                eta[i] = out[a, i]
            else:
                out[a, i] = eta[i] + number


@inner
def _tangent(predictor: PredictorState, out: Quadratic) -> bool:
    """Write the score at the centre, if it exists, and leave the curvature as it is."""
    likelihood, total = predictor.likelihood, 0.0
    _copy_predictors(predictor, out.centre, 0.0, True)
    write_scores(likelihood, predictor.parameters)
    for i in range(index(len(likelihood.y))):
        out.score[0, i] = likelihood.scores[0, i] + predictor.reference.bias[i]
        total += out.score[0, i]
    return bool(np.isfinite(total))


@in_place
def expand(predictor: PredictorState, out: Quadratic, reach: float, largest_score: float) -> bool:
    """Expand the likelihood about `out.centre`. Return False if it is impossible there."""
    _copy_predictors(predictor, predictor.reference.saved, 0.0, False)
    is_given = predictor.reference.is_given
    possible = _tangent(predictor, out) if is_given else _secants(predictor, out, reach)
    _copy_predictors(predictor, predictor.reference.saved, 0.0, True)
    predictor.likelihood.summarised = False
    out.version += not is_given
    if possible and not is_given:
        _make_positive(predictor.reference, out, largest_score)
    return possible


@in_place
def expand_here(predictor: PredictorState) -> bool:
    """Make `tangent` the expansion about the current value, for a step of Newton's method."""
    _copy_predictors(predictor, predictor.tangent.centre, 1.0, False)
    return expand(predictor, predictor.tangent, NEWTON_REACH, NEWTON_SCORE)


@inner
def _find_level(predictor: PredictorState) -> bool:
    """Shift the centre toward the best level, if that is over five sd away. Tell whether it was."""
    out, reference, shifted = predictor.quadratic, predictor.reference, False
    rows = len(reference.order)
    for a in range(len(out.centre)):
        score = weight = spread = 0.0
        for i in range(index(rows)):
            score = score + out.score[a, i]
            weight = weight + out.weight[a, a, i]
            spread += reference.spread[a, i] / rows
        if score**2 > FAR_LEVEL**2 * weight > 0.0:
            limit, shifted = reference.scale[a] + LONGEST_SHIFT * spread, True
            for i in range(index(rows)):
                out.centre[a, i] += min(max(score / weight, -limit), limit)
    return shifted


@seldom
def approximate(predictor: PredictorState) -> None:
    """Expand the likelihood about the reference, with the other variables as they are now.

    Those variables may add a level to the predictor that the sampler cannot see. If that level has
    moved far, the centre of the expansion follows it. If the likelihood is now zero at the
    reference, the approximation is a normal law with the reference's own sd.
    """
    out, reference = predictor.quadratic, predictor.reference
    count, rows = out.centre.shape
    for a in range(count):
        for i in range(index(rows)):
            out.centre[a, i] = reference.mean[a, i]
    for left in range(MOST_SHIFTS, -1, -1):
        if not expand(predictor, out, 1.0, LARGEST_SCORE):
            for a in range(count):
                for i in range(index(rows)):
                    out.centre[a, i], out.score[a, i] = reference.mean[a, i], 0.0
                    for b in range(0 if reference.is_given else count):
                        out.weight[a, b, i] = (
                            (a == b) * FALLBACK_WEIGHT / (rows * reference.spread[a, i] ** 2)
                        )
            return
        if not (left and reference.hidden_level and reference.seen and _find_level(predictor)):
            return


@inner
def _measure_typical(predictor: PredictorState) -> bool:
    """Write the scale and the average posterior sd of each parameter. Tell if there is a weight."""
    reference, weighed = predictor.reference, False
    for a in range(len(reference.scale)):
        columns, scale, weight = 0, 0.0, 0.0
        for component in predictor.components:
            if len(component.scale):
                columns = columns + component.size
                scale = max(scale, component.scale[a])
        for i in range(index(len(reference.order))):
            weight += predictor.quadratic.weight[a, a, i]
        columns = max(columns, 1)  # A surface with no knots has none.
        reference.scale[a], weighed = scale if scale > 0.0 else 1.0, weighed or weight > 0.0
        reference.typical[a] = np.sqrt(columns / (weight + columns / reference.scale[a] ** 2))
    return weighed


@seldom
def recentre(predictor: PredictorState) -> None:
    """Start the reference again from the predictor as it is, and expand about that."""
    reference, weighed = predictor.reference, _measure_typical(predictor)
    _copy_predictors(predictor, reference.mean, 1.0, False)
    reference.seen = 0
    for a in range(len(reference.scale)):
        for i in range(index(len(reference.order))):
            reference.spread[a, i] = (
                reference.typical[a] if weighed else FIRST_SPREAD * reference.scale[a]
            )
    approximate(predictor)
    predictor.stamp = -1


@seldom
def observe(predictor: PredictorState) -> None:
    """Move the reference toward the draw just made, forgetting the earliest ones.

    A draw counts as no further out than about `scale`. If the reference followed the curve to
    where the likelihood is flat, the approximation would then hold the chain there.
    """
    reference, rows = predictor.reference, index(len(predictor.reference.order))
    reference.seen += 1
    rate = 1.0 / (FIRST_MEMORY + reference.seen / 4.0)
    _measure_typical(predictor)
    _copy_predictors(predictor, reference.saved, 1.0, False)
    for a in range(len(reference.scale)):
        mean = reference.mean[a]
        spread = reference.spread[a]
        weight = predictor.quadratic.weight[a, a]
        # The level may drift far, if another variable can make up for it. That is no spread.
        level, total, typical = 0.0, TINY, reference.typical[a]
        for i in range(rows):
            level = level + weight[i] * (reference.saved[a, i] - mean[i])
            total = total + weight[i]
        level = level / total
        bound = max(reference.scale[a], 3.0 * typical)
        for i in range(rows):
            deviation = min(max(reference.saved[a, i] - mean[i] - level, -bound), bound)
            mean[i] += rate * (level + deviation)
            variance = spread[i] ** 2
            square = deviation**2 + LEAST_VARIANCE * typical**2
            spread[i] = np.sqrt(variance + rate * (square - variance))
    if reference.seen % REFRESH_EVERY == 0:
        predictor.stamp = -1
