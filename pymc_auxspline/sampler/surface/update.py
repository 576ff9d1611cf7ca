"""One turn of a surface's knots: rounds of moves, in which the other coefficients follow."""

import numpy as np

from pymc_auxspline.numerics import banded
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.expressions import Expression, Table
from pymc_auxspline.numerics.jit import Floats, Ints, in_place, inner, kernel
from pymc_auxspline.numerics.surface import (
    HEIGHT,
    KIND,
    LOG_UNIFORM,
    PARTS,
    Plane,
    with_polynomials,
)
from pymc_auxspline.numerics.vectors import add_multiple
from pymc_auxspline.sampler.joint import hand_out
from pymc_auxspline.sampler.likelihood import log_likelihood
from pymc_auxspline.sampler.metropolis import accept, adapt
from pymc_auxspline.sampler.predictor import (
    PredictorState,
    joint_of,
    log_quadratic,
    refresh_likelihood,
)
from pymc_auxspline.sampler.surface.evidence import (
    KnotState,
    Rest,
    factor_rest,
    write_column,
    write_row,
)
from pymc_auxspline.sampler.surface.moves import make_moves
from pymc_auxspline.sampler.term.spline import HISTORY, PROBES

# The moves in one turn, until `effort` has seen how many are needed. They do not grow with the
# count, so that the cost is linear in the rows.
MOVES = 100
# Under an approximation: the most rounds in one turn, and the acceptance that tuning aims at.
MOST_ROUNDS, TARGET_ACCEPTANCE = 8, 0.5
# The search for a start anneals the knots over this many strides, each of this many turns. At
# first the likelihood has this share of its weight. With a tenth, about three times as many chains
# take a clear ridge for three folds, and stay there. One in 80 does, or one in 17 with ten turns.
ANNEALING_STRIDES, SEARCH_TURNS, FIRST_WEIGHT = 8, 25, 0.02
# A round never lowers a normal log-likelihood by this much more than the rows, but by an error of
# rounding. Such errors come where y has no noise, and would take the chain to NaN.
IMPOSSIBLE_FALL = 1000.0


@inner
def renew_surface(state: KnotState) -> None:
    """Write the knots' share of each row, for their current heights."""
    share = state.share[0]
    for i in range(index(len(share))):
        share[i] = 0.0
    for slot in state.slots[: state.size]:
        add_multiple(share, state.knots[slot, HEIGHT], state.columns[slot])


@inner
def _save(state: KnotState) -> None:
    for j in range(len(state.saved)):
        for part in range(HEIGHT + 1):
            state.saved[j, part] = state.knots[state.slots[j], part] if j < state.size else 0.0


@in_place
def _restore(state: KnotState) -> None:
    """Make the saved knots the current ones."""
    state.size = 0
    while state.size < len(state.saved) and state.saved[state.size, KIND] != 0.0:
        slot = state.slots[state.size]
        for part in range(HEIGHT + 1):
            state.knots[slot, part] = state.saved[state.size, part]
        write_column(state, slot)
        state.size += 1
    renew_surface(state)


@inner
def _factor(state: KnotState, predictor: PredictorState, rest: Rest) -> None:
    """Write L and w for the current knots, and their whitened heights."""
    for j in range(state.size):
        write_row(state, predictor, rest, state.slots[j], j, j)
        state.whitened[j] = -state.z_scores[j]
        for i in range(j + 1):
            state.whitened[i] += state.factor[j, i] * state.knots[state.slots[j], HEIGHT]


@inner
def _renew_whitened(state: KnotState, rng: np.random.Generator, share: float) -> None:
    for j in range(state.size):
        state.whitened[j] *= np.sqrt(1.0 - share)
        state.whitened[j] += np.sqrt(share) * rng.standard_normal()


@inner
def _add_overlap(state: KnotState, rest: Rest, sign: float, total: Floats) -> None:
    """Add a multiple of H h."""
    for slot in state.slots[: state.size]:
        add_multiple(total, sign * state.knots[slot, HEIGHT], rest.overlaps[slot])


@inner
def _shift_rest(predictor: PredictorState, sign: float, shift: Floats) -> None:
    for i in range(len(shift)):
        joint_of(predictor).coefficients[i] += sign * shift[i]
    hand_out(predictor)


@inner
def _go_back(predictor: PredictorState, coefficients: Floats) -> None:
    for i in range(len(coefficients)):
        joint_of(predictor).coefficients[i] = coefficients[i]
    hand_out(predictor)


@inner
def _propose(state: KnotState, predictor: PredictorState, rest: Rest, shift: Floats) -> None:
    """Make a round, and write how far it has shifted the other coefficients.

    Their conditional mean is a constant less R'^-1 H h, and they keep their distance from it. The
    whitened heights are partly renewed both before the moves and after, which makes the round
    reversible.
    """
    size = state.step_size
    for i in range(len(shift)):
        shift[i] = 0.0
    _add_overlap(state, rest, 1.0, shift)
    _renew_whitened(state, predictor.rng, size)
    make_moves(state, predictor, rest, int(np.ceil(size * state.moves)))
    _renew_whitened(state, predictor.rng, size)
    for j in range(state.size - 1, -1, -1):
        total = state.z_scores[j] + state.whitened[j]
        for i in range(j + 1, state.size):
            total -= state.factor[i, j] * state.knots[state.slots[i], HEIGHT]
        state.knots[state.slots[j], HEIGHT] = total / state.factor[j, j]
    _add_overlap(state, rest, -1.0, shift)
    banded.solve_upper(rest.factor, len(shift), shift)
    renew_surface(state)
    _shift_rest(predictor, 1.0, shift)


@kernel
def update(state: KnotState, predictor: PredictorState) -> None:
    """Make some rounds, each of which is reversible for prior * quadratic.

    If the quadratic is exact, one round is made and kept. Otherwise the ratio is (likelihood /
    approximation) after the round, over the same before it.
    """
    least = log_quadratic(predictor) - len(state.row_scores) - IMPOSSIBLE_FALL
    rest, possible = factor_rest(state, predictor)
    if not possible:
        renew_surface(state)
        return
    shift, accepted = np.empty(len(rest.gradient)), False
    before = joint_of(predictor).coefficients[: len(shift)].copy()
    for _ in range(min(int(1.0 / state.step_size + 0.5), MOST_ROUNDS)):
        if not accepted:
            _factor(state, predictor, rest)
        _save(state)
        _propose(state, predictor, rest, shift)
        if predictor.exact:
            if not log_quadratic(predictor) > least:
                _restore(state)
                _go_back(predictor, before)
            return
        true = log_likelihood(predictor.likelihood, predictor.whole)
        approximate = log_quadratic(predictor)
        gain = (true - predictor.log_likelihood) - (approximate - predictor.log_approximation)
        accepted = accept(predictor.rng, gain)
        if accepted:
            predictor.log_likelihood, predictor.log_approximation = true, approximate
        else:
            _restore(state)
            _shift_rest(predictor, -1.0, shift)
        if predictor.tuning:
            size = adapt(state.step_size, accepted, TARGET_ACCEPTANCE, predictor.tuned, 1.0)
            state.step_size = size


@in_place
def _search(state: KnotState, predictor: PredictorState, turn: int) -> None:
    """Let the two splines find their shapes in the first stride, and then anneal the knots.

    Knots hold one another in place. Without annealing, those that happened to come first would
    stay.
    """
    precision = predictor.quadratic.precision
    if not predictor.exact:
        refresh_likelihood(predictor)
    for step in range(SEARCH_TURNS if turn > 0 else 0):
        done = min((turn - 1 + (step + 1) / SEARCH_TURNS) / ANNEALING_STRIDES, 1.0)
        if predictor.exact:
            predictor.quadratic.precision = precision * FIRST_WEIGHT ** (1.0 - done)
        update(state, predictor)
    predictor.quadratic.precision = precision


@in_place
def _learn(state: KnotState, predictor: PredictorState) -> None:
    row = state.history[(predictor.tuned - 1) % len(state.history)]
    row[0] = state.size
    for j in range(len(state.probes)):
        row[1 + j] = predictor.likelihood.predictors[state.parameters[0], state.probes[j]]


@in_place
def _log_prior(state: KnotState) -> float:
    sd, squares = state.table.values[state.sd_place], 0.0
    for slot in state.slots[: state.size]:
        squares += state.knots[slot, HEIGHT] ** 2
    return float(-state.size * np.log(sd) - 0.5 * squares / sd**2)


@in_place
def _record(state: KnotState, predictor: PredictorState, draw: int) -> None:
    for j in range(len(state.saved)):
        if j < state.size or state.draws[draw, j, KIND] != 0.0:  # Untouched zeros take no memory.
            for part in range(HEIGHT + 1):
                state.draws[draw, j, part] = state.knots[state.slots[j], part] * (j < state.size)
    for i in range(index(state.share_draws.shape[1])):
        state.share_draws[draw, i] = state.share[0, i]


class SurfaceState(KnotState):
    """The knots of a surface in one chain, with the methods that set them up and read them."""

    def __init__(
        self,
        parameter: int,
        plane: Plane,
        reading: tuple[Ints, Floats] | None,
        log_prior_of_count: Floats,
        table: Table,
        sd: Expression,
        records: bool,
    ) -> None:
        """Start with no knots. `reading` has each row's point and multiplier, if not its own."""
        reads, multiplier = reading or (np.empty(0, np.int64), np.empty(0))
        rows = len(reads) or len(plane.x)
        slots = len(log_prior_of_count)
        if np.array_equal(reads, np.arange(len(plane.x))) and (multiplier == 1.0).all():
            reads = reads[:0]
        super().__init__(
            [parameter],
            rows,
            table=table,
            points=with_polynomials(plane.points),
            removed=plane.removed(plane.points),
            reads=reads,
            multiplier=multiplier,
            log_prior_of_count=log_prior_of_count,
            sd_place=table.place(sd),
            knots=np.zeros((slots, len(PARTS))),
            columns=np.zeros((slots, rows)),
            slots=np.arange(slots),
            factor=np.zeros((slots, slots)),
            z_scores=np.zeros(slots),
            whitened=np.zeros(slots),
            shape=np.zeros(len(plane.x)),
            weighted=np.zeros(rows),
            row_scores=np.zeros(rows),
            saved=np.zeros((slots - 1, len(PARTS))),
            moves=MOVES,
            probes=np.linspace(0, rows - 1, PROBES).astype(np.int64),
            history=np.zeros((HISTORY, 1 + PROBES)),
            learn=_learn,
            step_size=1.0,
            update=update,
            search=_search,
            log_prior=_log_prior,
            record=_record,
        )
        self.places, self.records = [self.sd_place], records

    def outputs(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Record the knots, and perhaps the share."""
        share = {"share_draws": (self.row_scores.shape, np.float64)} if self.records else {}
        return {"draws": (self.saved.shape, np.float64), **share}

    def take(self, values: Floats) -> None:
        """Make a table of knots the current one."""
        self.saved[:] = values.reshape(self.saved.shape)
        _restore(self)

    def start(self) -> None:
        """Go to no knots."""
        self.take(0.0 * self.saved)

    def log_density(self) -> float:
        """Return the log prior."""
        each = LOG_UNIFORM - 0.5 * np.log(2.0 * np.pi)
        return float(self.log_prior_of_count[self.size] + self.size * each + _log_prior(self))
