"""Moving a term while group effects make up the difference.

Where x hardly varies within a group, the curve and the group effects can explain the same rows.
Given the effects, the data then pin the curve down far more tightly than the posterior does, and
its knots can hardly move. This move holds their sum instead: hierarchical centring (Gelfand, Sahu
and Carlin, 1995). A latent AR(1) series is such a set of effects, with a group for each time. Given
its sum with the term, the knots move as they do under correlated normal noise. With a covariate
of 80 subjects it doubles the effective draws a second.
"""

import numpy as np

from pymc_auxspline.numerics.jit import Floats, Ints, in_place, inner
from pymc_auxspline.sampler import linear
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.coefficients import draw_level_variance
from pymc_auxspline.sampler.knots.state import Move
from pymc_auxspline.sampler.knots.sweep import refactor
from pymc_auxspline.sampler.likelihood import Quadratic, log_likelihood
from pymc_auxspline.sampler.linear import LinearState
from pymc_auxspline.sampler.metropolis import accept, adapt
from pymc_auxspline.sampler.predictor import (
    ComponentState,
    PredictorState,
    add_up,
    log_quadratic,
    take_out,
)
from pymc_auxspline.sampler.term.state import TermState, focus, read_scales, renew_share
from pymc_auxspline.sampler.term.update import count_columns, count_moves, propose_round

# The move is made if at most this share of the variance of x lies within the groups.
WITHIN_GROUPS = 0.05
# With fewer groups than this, a curve has too few points between them for its knots to matter.
FEWEST_GROUPS = 4
# The moves of a turn are cut into up to this many rounds, until this share of those is accepted.
TARGET_ACCEPTANCE, MOST_ROUNDS = 0.4, 6


class Centring(ComponentState):
    """The move, as a component that adds nothing to the predictor."""

    term: TermState
    groups: LinearState
    # For each group that has rows: its coefficient, its middle row, and the design's entry there.
    columns: Ints
    middles: Ints
    entries: Floats
    sums: Floats  # What is held at each of those rows.
    quadratic: Quadratic
    step_size: float  # The share of a turn's moves that one round makes.


def _is_series(groups: LinearState) -> bool:
    return bool((groups.previous != np.arange(groups.size)).any())


def _can_couple(term: TermState, series: LinearState) -> bool:
    """Tell whether a series' prior can be written as couplings between the rows of one curve."""
    every_time = len(np.unique(series.entry_columns)) == series.size
    return len(term.scale_places) == 1 and every_time and bool((series.entries == 1.0).all())


def find_centring(term: TermState, x: Floats, others: list[ComponentState]) -> Centring | None:
    """Return the move for the groups within which x varies least, if that is little enough."""
    best, least = None, WITHIN_GROUPS * x.var()
    for groups in others:
        if not isinstance(groups, LinearState) or groups.joint_columns < FEWEST_GROUPS:
            continue
        if _is_series(groups) and not _can_couple(term, groups):
            continue
        kept = groups.entries != 0.0
        rows, columns = groups.entry_rows[kept], groups.entry_columns[kept]
        if len(np.unique(rows)) < max(len(rows), len(x) // 2):  # Each row has at most one group.
            continue
        means = np.bincount(columns, x[rows]) / np.maximum(np.bincount(columns), 1)
        distance = np.abs(x[rows] - means[columns])
        if (within := np.mean(distance**2)) < least:
            order = np.lexsort((distance, columns))
            middle = order[np.unique(columns[order], return_index=True)[1]]
            best = (groups, columns[middle], rows[middle], groups.entries[kept][middle])
            least = within
    if best is None:
        return None
    return Centring(
        [],
        len(x),
        term=term,
        **dict(zip(("groups", "columns", "middles", "entries"), best, strict=True)),
        sums=np.zeros(len(best[1])),
        quadratic=Quadratic(1, len(x), _is_series(best[0])),
        step_size=1.0,
        update=_update,
    )


@inner
def _make_up(move: Centring, predictor: PredictorState) -> None:
    """Give each group the effect that restores its sum, for the term as it is now."""
    renew_share(move.term)
    for g in range(len(move.middles)):
        effect = (move.sums[g] - move.term.share[0, move.middles[g]]) / move.entries[g]
        move.groups.values[move.columns[g]] = effect
    linear.renew_share(move.groups)
    add_up(predictor)


@inner
def _log_target(predictor: PredictorState) -> float:
    """Return the log-likelihood, given any latent variables that the other moves are given."""
    if predictor.exact:
        return log_quadratic(predictor)
    return log_likelihood(predictor.likelihood, predictor.whole)


@in_place
def _update(move: Centring, predictor: PredictorState) -> None:
    """Make rounds of the term's moves, with s = f + z u held at the middle row of each group.

    Here f is the term's share of that row, u the group's effect, and z its entry in the design.
    The change from u to s has a constant Jacobian. The prior of u = (s - f) / z is then a normal
    likelihood for f, with one row for each group, and a round is reversible for that times the
    term's prior. So the ratio is that of the true likelihood alone. Where x is constant within the
    groups the predictor does not change, and the ratio is one.
    """
    term = move.term
    groups = move.groups
    quadratic = move.quadratic
    chain = move.term.chain
    mean = groups.table.values[groups.mean_place]
    groups.write_prior(groups)
    number = predictor.likelihood.numbers[predictor.parameters[0]]
    take_out(predictor, term.share)
    for i in range(term.share.shape[1]):
        quadratic.centre[0, i] = number + predictor.rest[0, i] + term.share[0, i]
    for g in range(len(move.middles)):
        i, j, entry = move.middles[g], move.columns[g], move.entries[g]
        move.sums[g] = term.share[0, i] + entry * groups.values[j]
        target = move.sums[g] - entry * (groups.centre[j] + mean)
        quadratic.centre[0, i] = number + predictor.rest[0, i] + target
        weight, phi = groups.precision[j] / entry**2, groups.phi[j]
        quadratic.weight[0, 0, i] = weight * (1.0 - phi)
        if len(quadratic.coupling):  # As `families.autoregressive` writes its weights.
            before = move.middles[groups.previous[j]]
            quadratic.weight[0, 0, before] += weight * phi * (phi - 1.0)
            quadratic.coupling[i], quadratic.previous[i] = weight * phi, before
    focus(term, predictor, quadratic, True)
    read_scales(term)
    draw_level_variance(chain)
    here, size = _log_target(predictor), move.step_size
    for _ in range(min(int(1.0 / size + 0.5), MOST_ROUNDS)):
        excess = propose_round(term, int(size * count_moves(term)) + 1, np.sqrt(1.0 - size), 0.0)
        _make_up(move, predictor)
        there = _log_target(predictor)
        accepted = accept(chain.rng, excess + there - here)
        chain.tally[Move.CENTRING.value, 0] += 1
        chain.tally[Move.CENTRING.value, 1] += accepted
        if accepted:
            here = there
        else:
            layout.restore(chain)
            refactor(chain)
            _make_up(move, predictor)
        if predictor.tuning:
            move.step_size = adapt(
                move.step_size, accepted, TARGET_ACCEPTANCE, predictor.tuned, 1.0
            )
    count_columns(term)
    predictor.log_likelihood, predictor.log_approximation = here, log_quadratic(predictor)
