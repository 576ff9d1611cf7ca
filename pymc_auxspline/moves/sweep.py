"""The one rule that accepts or rejects, and the loop that runs a mixture of moves."""

from enum import IntEnum

import numpy as np

from pymc_auxspline.moves import free_knots, interval_knots
from pymc_auxspline.moves.edits import choose
from pymc_auxspline.moves.evidence import (
    adopt_pieces,
    score,
    uniform_evidence,
    update_pieces,
    weigh,
)
from pymc_auxspline.moves.state import SINGULAR, Chain, copy_config
from pymc_auxspline.numerics.basis import n_columns, well_spaced
from pymc_auxspline.numerics.densities import c_log_density
from pymc_auxspline.numerics.jit import Floats, inner, kernel


class Move(IntEnum):
    """The moves, and their rows in the tally."""

    BIRTH_DEATH = 0
    RELOCATE = 1
    SLIDE = 2
    SHIFT_RUN = 3
    SPLIT_MERGE = 4
    RESPACE = 5
    WINDOW = 6
    ADD_DELETE = 7
    SWAP = 8
    LOCATION = 9
    NUDGE = 10
    C = 11
    DIFFERENCE = 12


def mixture(weights: dict[Move, float]) -> Floats:
    """Turn weights into the running probabilities that `sweep` takes."""
    total = np.cumsum([weights.get(move, 0.0) for move in Move])
    return total / total[-1]


@inner
def _rescale_c(chain: Chain) -> float:
    """Take a symmetric step in log c: the ratio is the prior's, times the Jacobian c' / c."""
    c, rows = chain.proposal.c, chain.prior.rows
    curve = choose(chain, len(c))
    # Given m coefficients the sd of log c is near sqrt(2 / m); with a flat curve it is about 2.
    step = 3.0 * np.sqrt(2.0 / n_columns(chain.space, chain.proposal.k[0]))
    step *= chain.rng.standard_normal()
    before = c_log_density(c[curve], rows)
    c[curve] *= np.exp(step)
    return float(c_log_density(c[curve], rows) - before + step)


@inner
def _log_prior_ratio(chain: Chain) -> float:
    prior, new = chain.prior, chain.proposal
    k = new.k[0]
    if k >= len(prior.log_prior) or not well_spaced(
        chain.space, new.knots, k, prior.limits.min_gap
    ):
        return -np.inf
    return float(prior.log_prior[k] - prior.log_prior[chain.current.k[0]])


@inner
def _propose(chain: Chain, moves: Floats) -> tuple[int, float]:
    """Pick and make a move. Return it, and all of its log ratio but the evidence."""
    pick, move = chain.rng.random(), 0
    while moves[move] <= pick:
        move += 1
    chain.tally[move, 0] += 1
    copy_config(chain.current, chain.proposal)
    if move == Move.BIRTH_DEATH:
        log_ratio = free_knots.birth_or_death(chain)
    elif move == Move.RELOCATE:
        log_ratio = free_knots.relocate(chain)
    elif move == Move.SLIDE:
        log_ratio = free_knots.slide(chain)
    elif move == Move.SHIFT_RUN:
        log_ratio = free_knots.shift_run(chain)
    elif move == Move.SPLIT_MERGE:
        log_ratio = free_knots.split_or_merge(chain)
    elif move == Move.RESPACE:
        log_ratio = free_knots.respace(chain)
    elif move == Move.DIFFERENCE:
        log_ratio = free_knots.add_difference(chain)
    elif move == Move.WINDOW:
        log_ratio = free_knots.refill_window(chain)
    elif move == Move.ADD_DELETE:
        log_ratio = interval_knots.add_or_delete(chain)
    elif move == Move.SWAP:
        log_ratio = interval_knots.swap(chain)
    elif move == Move.LOCATION:
        log_ratio = interval_knots.redraw_location(chain)
    elif move == Move.NUDGE:
        log_ratio = interval_knots.nudge_location(chain)
    else:
        log_ratio = _rescale_c(chain)
    if log_ratio > -np.inf:
        log_ratio += _log_prior_ratio(chain)
    return move, log_ratio


@inner
def _accept(chain: Chain, move: int, log_ratio: float) -> None:
    """Accept with probability min(1, evidence ratio * prior ratio * the move's own share).

    The design's weight is at most one, so it is needed only if the move would pass without it.
    """
    old, new = chain.current, chain.proposal
    slack = log_ratio + new.score[0] - old.score[0] - old.score[2]
    slack += chain.rng.standard_exponential()
    if not slack > 0.0:
        return
    factored = not (chain.uniform and move == Move.C)
    if factored and not weigh(chain, new):
        chain.tally[SINGULAR, 0] += 1
    if not slack + new.score[2] > 0.0:
        return
    if factored:
        adopt_pieces(chain)
    copy_config(new, old)
    chain.tally[move, 1] += 1


@inner
def _start_afresh(chain: Chain) -> bool:
    """Free every row of sums, and make the current knots the proposal if they are allowed."""
    for row in range(len(chain.work.free)):
        chain.work.free[row] = row
    copy_config(chain.current, chain.proposal)
    chain.current.score[0] = -np.inf
    return bool(_log_prior_ratio(chain) == 0.0)


@inner
def _sweep(chain: Chain, moves: Floats, n_moves: int, bias: float) -> bool:
    old, new = chain.current, chain.proposal
    if not _start_afresh(chain):
        return False
    update_pieces(chain, True)
    chain.work.free[-1] -= old.k[0] + 1
    for piece in range(old.k[0] + 1):
        old.rows[piece] = new.rows[piece]
    if not (score(chain, old) and weigh(chain, old)):
        return False
    for _ in range(n_moves):
        move, log_ratio = _propose(chain, moves)
        if not log_ratio > -np.inf:
            continue
        if chain.uniform and move == Move.C:  # The factor does not depend on c.
            m, spread = n_columns(chain.space, new.k[0]), new.c[0] * chain.given.scale[0] ** 2
            new.score[0] = uniform_evidence(m, new.score[1], spread, chain.given.noise[0] ** 2)
        else:
            update_pieces(chain, False)
            if not score(chain, new):
                chain.tally[SINGULAR, 0] += 1
                continue
        _accept(chain, move, log_ratio + bias)
    return n_moves == 0 or score(chain, old)


@kernel
def sweep(chain: Chain, moves: Floats, n_moves: int, bias: float) -> bool:
    """Score the current knots afresh, run moves picked at random, and factor the outcome.

    Every move is reversible and the picks ignore the state, so the whole sweep is reversible.
    Return False, having moved nothing, if the current knots have no finite evidence. `bias` is
    added to every log ratio: only zero is exact, and anything else shows that a test can fail.
    """
    return _sweep(chain, moves, n_moves, bias)


_ANY_MOVES = mixture({Move.C: 1.0})


def refactor(chain: Chain) -> bool:
    """Bring the sums and factors up to date, and tell whether the current knots are allowed."""
    return sweep(chain, _ANY_MOVES, 0, 0.0)


@kernel
def propose_indicators(chain: Chain) -> float:
    """Make one of the paper's z moves on the current knots, for the caller to accept or undo.

    Return the log ratio of priors, or -inf if nothing was moved.
    """
    copy_config(chain.current, chain.proposal)
    flip = chain.rng.random() < 0.5
    log_ratio = interval_knots.add_or_delete(chain) if flip else interval_knots.swap(chain)
    log_ratio += _log_prior_ratio(chain)
    if log_ratio > -np.inf:
        copy_config(chain.proposal, chain.current)
    return log_ratio
