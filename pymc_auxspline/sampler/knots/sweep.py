"""The reversible jump loop: pick a move of the knots, propose, and accept or reject.

The coefficients are integrated out, as in the paper's section 2.2. So each ratio is the move's own
factor, times the ratio of the priors, times that of the marginal likelihoods.
"""

import numpy as np

from pymc_auxspline.numerics.basis import n_columns, well_spaced
from pymc_auxspline.numerics.densities import C_TAIL, LOG_C_NONE, c_log_density
from pymc_auxspline.numerics.jit import Floats, in_place, inner
from pymc_auxspline.sampler.knots.evidence import evaluate, factor, has_full_rank, is_narrow
from pymc_auxspline.sampler.knots.moves import free_knots, interval_knots
from pymc_auxspline.sampler.knots.moves.edits import choose
from pymc_auxspline.sampler.knots.pieces import adopt_pieces, update_pieces
from pymc_auxspline.sampler.knots.state import Chain, Move, copy_config, log_knot_prior
from pymc_auxspline.sampler.metropolis import accept


def mixture(weights: dict[Move, float]) -> Floats:
    """Turn weights into the running probabilities that `sweep` takes."""
    total = np.cumsum([weights.get(move, 0.0) for move in Move])
    return total / total[-1]


@inner
def _rescale_c(chain: Chain) -> float:
    """Take a symmetric step in log c, whose share of the ratio is the Jacobian c' / c.

    Where the curve may have no effect, half of the moves draw c from the prior that it would have
    with r rows. r is picked without a look at the state, so their share is that density at c over
    the same at c'. It is the true number half of the time, and otherwise any fewer. The true prior
    on thousands of rows would all but never propose a faint season, and chains would miss one.
    """
    c, prior, k = chain.proposal.c, chain.prior, chain.proposal.k
    curve = choose(chain, len(c))
    if k == prior.plainest and prior.p_none > 0.0 and chain.rng.random() < 0.5:
        rows = prior.rows ** min(2.0 * chain.rng.random(), 1.0)
        before = c_log_density(c[curve], rows, prior.p_none)
        if chain.rng.random() < prior.p_none:
            c[curve] = np.exp(LOG_C_NONE + chain.rng.standard_normal())
        else:
            c[curve] = rows * np.expm1(chain.rng.standard_exponential() / C_TAIL)
        return float(before - c_log_density(c[curve], rows, prior.p_none))
    # Given m coefficients the sd of log c is near sqrt(2 / m); with a flat curve it is about 2.
    step = 3.0 * np.sqrt(2.0 / n_columns(chain.space, k)) * chain.rng.standard_normal()
    c[curve] *= np.exp(step)
    return float(step)


@inner
def _flatten_or_tilt(chain: Chain) -> float:
    """Make all the pieces flat, or let them all slope.

    The move is its own inverse, so only the prior odds enter. Half of the time a birth or a
    death goes with it, since a line with no knot and a flat step often explain the same rise.
    """
    chain.proposal.flat = not chain.proposal.flat
    return free_knots.birth_or_death(chain) if chain.rng.random() < 0.5 else 0.0


@inner
def log_prior_ratio(chain: Chain) -> float:
    """Return the log prior of the proposal's count, c and flatness, over the current ones'."""
    prior, old, new = chain.prior, chain.current, chain.proposal
    k, before = new.k, old.k
    if k >= len(prior.log_prior) or not well_spaced(
        chain.space, new.knots, k, prior.limits.min_gap
    ):
        return -np.inf
    total = log_knot_prior(prior, new) - log_knot_prior(prior, old)
    total += prior.log_odds_of_flat * (int(new.flat) - int(old.flat))
    none = prior.p_none * (k == prior.plainest)
    was_none = prior.p_none * (before == prior.plainest)
    for a in range(len(new.c)):
        if new.c[a] != old.c[a] or none != was_none:
            total += c_log_density(new.c[a], prior.rows, none)
            total -= c_log_density(old.c[a], prior.rows, was_none)
    return float(total)


@inner
def propose(chain: Chain, moves: Floats) -> tuple[int, float]:
    """Pick and make a move. Return it, and all of its log ratio that needs no sums."""
    pick, move = chain.rng.random(), 0
    while moves[move] <= pick:
        move += 1
    chain.tally[move, 0] += 1
    copy_config(chain.current, chain.proposal)
    if move == Move.BIRTH_DEATH:
        log_ratio = free_knots.birth_or_death(chain)
    elif move == Move.LOCAL_BIRTH_DEATH:
        log_ratio = free_knots.local_birth_or_death(chain)
    elif move == Move.RELOCATE:
        log_ratio = free_knots.relocate(chain)
    elif move == Move.SLIDE:
        log_ratio = free_knots.slide(chain)
    elif move == Move.SPLIT_MERGE:
        log_ratio = free_knots.split_or_merge(chain)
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
    elif move == Move.FLAT:
        log_ratio = _flatten_or_tilt(chain)
    else:
        log_ratio = _rescale_c(chain)
    if log_ratio > -np.inf:
        log_ratio += log_prior_ratio(chain)
    return move, log_ratio


@inner
def decide(chain: Chain, move: int, log_ratio: float, factored: bool) -> bool:
    """Accept or reject a proposal whose pieces are summed, given all of its ratio but `placing`.

    The test of rank is needed only if the move would pass without it.
    """
    if not accept(chain.rng, log_ratio + chain.proposal.placing - chain.current.placing):
        return False
    if not has_full_rank(chain, chain.proposal, factored):
        chain.singular += 1
        return False
    adopt_pieces(chain)
    copy_config(chain.proposal, chain.current)
    chain.tally[move, 1] += 1
    return True


@in_place
def evidence_of_proposal(chain: Chain) -> float:
    """Return the log evidence and `placing` of well-spaced proposed knots, or -inf."""
    update_pieces(chain, False)
    new = chain.proposal
    allowed = evaluate(chain, new) and has_full_rank(chain, new, not is_narrow(chain))
    return new.evidence + new.placing if allowed else -np.inf


@inner
def start_afresh(chain: Chain) -> bool:
    """Sum the pieces of the current knots anew. Return False if the prior forbids them."""
    old, new = chain.current, chain.proposal
    copy_config(old, new)
    if log_prior_ratio(chain) != 0.0:
        return False
    update_pieces(chain, True)
    adopt_pieces(chain)
    old.placing = new.placing
    return True


@in_place
def sweep(chain: Chain, moves: Floats, n_moves: int) -> bool:
    """Evaluate the current knots afresh, make moves picked at random, and factor the outcome.

    Every move is reversible and the picks ignore the state, so the whole sweep is reversible.
    Return False, having moved nothing, if the current knots have no finite evidence.
    """
    old = chain.current
    new = chain.proposal
    factored = not is_narrow(chain)
    if not start_afresh(chain):
        return False
    if n_moves > 0 and not (evaluate(chain, old) and has_full_rank(chain, old, factored)):
        return False
    for _ in range(n_moves):
        move, log_ratio = propose(chain, moves)
        if log_ratio > -np.inf:
            update_pieces(chain, False)
            if evaluate(chain, new):
                decide(chain, move, log_ratio + new.evidence - old.evidence, factored)
            else:
                chain.singular += 1
    return factor(chain, old) and (n_moves > 0 or has_full_rank(chain, old, n_moves == 0))


@in_place
def refactor(chain: Chain) -> bool:
    """Bring the sums and factors up to date, and tell whether the current knots are allowed."""
    return sweep(chain, chain.gamma, 0)  # With no moves to make, their mixture is not read.
