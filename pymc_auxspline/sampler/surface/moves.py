"""Reversible jump moves of a surface's knots, whose target is prior * marginal likelihood.

The whitened heights are standard normal whatever the knots. A birth draws one more of them, a death
drops one, and any other move keeps them all. So they add nothing to any ratio.
"""

import numpy as np

from pymc_auxspline.numerics.jit import Floats, inner
from pymc_auxspline.numerics.surface import (
    DIRECTION,
    HEIGHT,
    KIND,
    LOG_ELONGATION,
    LOG_WIDTH,
    LOWER,
    UPPER,
    Kind,
    U,
    V,
)
from pymc_auxspline.sampler.metropolis import accept
from pymc_auxspline.sampler.predictor import PredictorState
from pymc_auxspline.sampler.surface.evidence import (
    KnotState,
    Rest,
    gain,
    make_last,
    write_column,
    write_row,
)

# The share of the moves that are births, which is also that of the deaths.
BIRTHS = 0.12
# The shares of the changes to a knot that draw its kind and direction afresh, and that make a fold
# rise on its other side. That alters it by a plane, which the splines can make up.
REDRAWS, TURNS_OVER = 0.05, 0.05
# The share of the turns of a bump that are half a turn, which gives it its other shape of flank.
OTHER_FLANK = 0.25
# The data fix a knot the more closely, the greater the z-score of its height. Steps shrink in
# proportion to that from this one on.
LOOSE = 7.0
# Besides, a step's size is log-uniform over this many factors of e.
STEP_RANGE = 1.5
# The most that multiplies a step along a knot. Longer steps would mostly leave the plane.
LONGEST_STEP = 1.5
# A walk moves the place if a uniform choice is below the first of these, or else the size if it is
# below the second, or else the direction.
OF_PLACE, OF_SIZE = 0.45, 0.75
# The size of a step for a knot that the data hardly fix, and what multiplies it for the place (in
# widths) and for the log elongation. These were chosen for effective draws a second.
LOOSE_STEP, PLACE_STEP, ELONGATION_STEP = 1.5, 1.5, 1.5
# A sharp fold or corner still reaches across the plane, so it moves as if it were this much wider.
EXTRA_WIDTH = 0.1


@inner
def _draw_part(rng: np.random.Generator, knot: Floats, part: int) -> None:
    value = LOWER[part] + (UPPER[part] - LOWER[part]) * rng.random()
    knot[part] = np.floor(value) if part == KIND else value


@inner
def birth(state: KnotState, predictor: PredictorState, rest: Rest) -> None:
    """Propose one more knot, from its prior.

    The k + 1 knots have (k + 1)! orders, which is k + 1 times as many as before, and the death that
    undoes this picks its knot with probability 1 / (k + 1). Those cancel, as do the prior of the
    knot and its proposal. The ratio is p(k + 1) / p(k) times that of the marginal likelihoods.
    """
    k, log_prior, rng = state.size, state.log_prior_of_count, predictor.rng
    if k + 1 == len(log_prior):
        return
    slot = state.slots[k]
    for part in range(HEIGHT):
        _draw_part(rng, state.knots[slot], part)
    write_column(state, slot)
    if accept(rng, write_row(state, predictor, rest, slot, k, k) + log_prior[k + 1] - log_prior[k]):
        state.whitened[k], state.size = rng.standard_normal(), k + 1


@inner
def death(state: KnotState, predictor: PredictorState) -> None:
    """Propose to remove the last knot. The ratio is the inverse of its birth's."""
    last, log_prior = state.size - 1, state.log_prior_of_count
    if accept(predictor.rng, log_prior[last] - log_prior[last + 1] - gain(state, last, last)):
        state.size = last


@inner
def _reflect(knot: Floats, part: int) -> None:
    """Bring a part back into the range of its prior, as between two mirrors."""
    width = UPPER[part] - LOWER[part]
    knot[part] = UPPER[part] - abs((knot[part] - LOWER[part]) % (2.0 * width) - width)


@inner
def _walk(rng: np.random.Generator, knot: Floats, first: float, second: float) -> bool:
    """Add multiples of two steps to a knot's place, to its size, or to its direction.

    The multiples depend only on parts that stay as they are, so the walk is symmetric. A long bump
    moves further along itself than across, and turns less. Half a turn undoes itself, and so is
    symmetric too. Return False if the knot leaves the plane.
    """
    choice = rng.random()
    is_bump = knot[KIND] == Kind.BUMP.value
    width = np.exp(knot[LOG_WIDTH])
    elongation = np.exp(knot[LOG_ELONGATION] * is_bump)
    if choice < OF_PLACE:
        reach = PLACE_STEP * (width if is_bump else width + EXTRA_WIDTH)
        along = min(reach * elongation, LONGEST_STEP) * first
        across = reach * second
        cos, sin = np.cos(knot[DIRECTION]), np.sin(knot[DIRECTION])
        knot[U] += along * cos - across * sin
        knot[V] += along * sin + across * cos
    elif choice < OF_SIZE or knot[KIND] == Kind.CORNER.value:
        knot[LOG_WIDTH] += (1.0 if is_bump else 3.0) * first
        knot[LOG_ELONGATION] += ELONGATION_STEP * second
        _reflect(knot, LOG_WIDTH)
        _reflect(knot, LOG_ELONGATION)
    else:
        turn = 2.0 * first / elongation if is_bump else first
        if is_bump and rng.random() < OTHER_FLANK:
            turn = np.pi
        knot[DIRECTION] = (knot[DIRECTION] + turn) % UPPER[DIRECTION]
    return bool(LOWER[U] <= knot[U] <= UPPER[U] and LOWER[V] <= knot[V] <= UPPER[V])


@inner
def _step_size(z_score: float) -> float:
    return float(LOOSE_STEP / np.sqrt(1.0 + (z_score / LOOSE) ** 2))


@inner
def change(state: KnotState, predictor: PredictorState, rest: Rest) -> None:
    """Propose another place, size, direction or kind for the last knot.

    The prior is uniform. So are a fresh kind and direction, and a fresh degree for a product.
    Turning a fold over undoes itself. So their ratio is that of the marginal likelihoods.

    A walk takes the two steps s e, where e is standard normal, and s depends on the z-score of the
    knot's height. The way back takes s' e', with |e'| = r |e| for r = s / s'. So the ratio gains
    the factor r**2 exp(-(r**2 - 1) |e|**2 / 2).
    """
    last = state.size - 1
    spare = len(state.knots) - 1
    rng = predictor.rng
    old, new = state.slots[last], state.slots[last + 1]
    knot = state.knots[new]
    size = _step_size(state.z_scores[last])
    choice = rng.random()
    is_product = state.knots[old, KIND] == Kind.PRODUCT.value
    walks = choice >= TURNS_OVER + REDRAWS and not is_product
    if choice < TURNS_OVER and state.knots[old, KIND] != Kind.FOLD.value:
        return
    first, second = rng.standard_normal(), rng.standard_normal()
    for part in range(HEIGHT):
        knot[part] = state.knots[old, part]
    if walks:
        step = size * np.exp(-STEP_RANGE * rng.random())
        if not _walk(rng, knot, step * first, step * second):
            return
    elif choice < TURNS_OVER:
        knot[DIRECTION] = (knot[DIRECTION] + np.pi) % UPPER[DIRECTION]
    elif choice < TURNS_OVER + REDRAWS:
        _draw_part(rng, knot, KIND)
        _draw_part(rng, knot, DIRECTION)
    else:
        _draw_part(rng, knot, U if first > 0.0 else V)
    write_column(state, new)
    log_ratio = write_row(state, predictor, rest, new, last, spare) - gain(state, last, last)
    if walks:
        ratio = size / _step_size(state.z_scores[spare])
        log_ratio += 2.0 * np.log(ratio) - 0.5 * (ratio**2 - 1.0) * (first**2 + second**2)
    if accept(rng, log_ratio):
        state.slots[last], state.slots[last + 1] = new, old
        state.z_scores[last] = state.z_scores[spare]
        for j in range(last + 1):
            state.factor[last, j] = state.factor[spare, j]


@inner
def make_moves(state: KnotState, predictor: PredictorState, rest: Rest, moves: int) -> None:
    """Make some moves. Each is picked afresh, so that together they are reversible too."""
    rng = predictor.rng
    for _ in range(moves):
        choice = rng.random()
        if choice < BIRTHS:
            birth(state, predictor, rest)
        elif state.size > 0:
            make_last(state, int(state.size * rng.random()))
            if choice < 2.0 * BIRTHS:
                death(state, predictor)
            else:
                change(state, predictor, rest)
