"""Reversible-jump moves of a change in all the series at once.

Given the knots the series are independent, so the marginal likelihood is a product over them, and
a move costs as much as one move of each. Below, r is a series' marginal likelihood with a knot at
some place, over that without it. The series may be the levels of one predictor, which then read
different rows of one likelihood.
"""

import numpy as np

from pymc_auxspline.numerics.basis import well_spaced
from pymc_auxspline.numerics.densities import c_log_density
from pymc_auxspline.numerics.jit import Floats, Ints, in_place, inner
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.sampler.engine import prepare
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.coefficients import colour, whiten
from pymc_auxspline.sampler.knots.moves.edits import put_in, take_out
from pymc_auxspline.sampler.knots.moves.interval_knots import find
from pymc_auxspline.sampler.knots.pieces import adopt_pieces
from pymc_auxspline.sampler.knots.state import Chain, copy_config
from pymc_auxspline.sampler.knots.sweep import evidence_of_proposal, refactor
from pymc_auxspline.sampler.likelihood import apply_link
from pymc_auxspline.sampler.metropolis import accept, adapt
from pymc_auxspline.sampler.predictor import PredictorState, log_quadratic
from pymc_auxspline.sampler.predictor import take_out as take_out_share
from pymc_auxspline.sampler.shared.changes import Changes
from pymc_auxspline.sampler.term.spline import SplineState
from pymc_auxspline.sampler.term.state import TermState, place
from pymc_auxspline.sampler.term.update import begin_turn, end_turn, evaluate

# The moves in one draw: some, more for each change that there usually is, and at most this many.
FEWEST_MOVES, MOVES_PER_CHANGE, MOST_MOVES = 16, 6, 80
# Under an approximation, the moves are cut into rounds until about half of those are accepted.
TARGET_ACCEPTANCE, MOST_ROUNDS = 0.5, 4
# The usual number of changes is a running mean over about twenty tuning draws.
LEARNING_RATE = 0.05


class SharedMoves(Struct):
    """The series of one chain, and what their joint moves need."""

    changes: Changes
    terms: list[TermState]
    predictors: list[PredictorState]  # of each term
    in_one_predictor: bool
    rng: np.random.Generator
    depth: float  # The log of the range of the steps of a slide.
    usual_changes: float
    step_size: float  # The share of a draw's moves in one round.
    tuned: int
    # Work space: for each series its new log-likelihood, and whether the proposal changes it.
    log_likelihoods: Floats
    touched: Ints
    saved_gamma: Floats
    saved_members: Ints

    def __init__(
        self, changes: Changes, terms: list[SplineState], rng: np.random.Generator
    ) -> None:
        super().__init__(
            changes=changes,
            terms=terms,
            predictors=[term.predictor for term in terms],
            in_one_predictor=all(term.predictor is terms[0].predictor for term in terms),
            rng=rng,
            depth=np.log(4.0 * max(len(term.term.sites) for term in terms)),
            step_size=1.0,
            log_likelihoods=np.zeros(len(terms)),
            touched=np.zeros(len(terms), np.int64),
            saved_gamma=changes.gamma.copy(),
            saved_members=changes.members.copy(),
        )


@in_place
def gain(chain: Chain) -> float:
    """Return the log marginal likelihood of a series' proposal, over that of its current knots.

    Under `select` the prior of c depends on whether there are any knots, and counts as part of it.
    """
    prior, new = chain.prior, chain.proposal
    if new.k >= len(prior.log_prior):
        return -np.inf
    if not well_spaced(chain.space, new.knots, new.k, prior.limits.min_gap):
        return -np.inf
    total = evidence_of_proposal(chain) - chain.current.evidence
    if prior.p_none > 0.0:
        total += c_log_density(new.c[0], prior.rows, prior.p_none * (new.k == 0))
        total -= c_log_density(new.c[0], prior.rows, prior.p_none * (chain.current.k == 0))
    return total


@in_place
def adopt(moves: SharedMoves) -> None:
    """Make the proposals of the series that were touched their current knots."""
    for s in range(len(moves.terms)):
        if moves.touched[s]:
            chain = moves.terms[s].chain
            adopt_pieces(chain)
            copy_config(chain.proposal, chain.current)


@inner
def _count(changes: Changes) -> int:
    total = 0
    for members in changes.members:
        total += members > 0
    return total


@inner
def _pick_slot(moves: SharedMoves, on: bool) -> int:
    """Pick a change, or a free slot. There must be one."""
    while True:
        slot = int(moves.rng.random() * len(moves.changes.members))
        if (moves.changes.members[slot] > 0) == on:
            return slot


@inner
def _pick_chance(moves: SharedMoves, members: int) -> int:
    """Draw the chance of taking part in a change, given its members if it has any."""
    subsets = moves.changes.subsets
    series = len(moves.terms)
    left = moves.rng.random()
    for j in range(len(subsets.chances) - 1):
        chance, fit = subsets.chances[j], 0.0
        if members:
            fit = members * np.log(chance) + (series - members) * np.log1p(-chance)
            fit -= subsets.log_not_empty[j] + subsets.log_subset[members]
        left -= subsets.weights[j] * np.exp(fit)
        if left < 0.0:
            return j
    return len(subsets.chances) - 1


@in_place
def birth_or_death(moves: SharedMoves) -> None:
    """Add a change at a uniform place in one of the K - k free slots, or remove one of k + 1.

    A birth draws the change's chance p from its prior, and then lets each series take part with
    probability p r / (1 - p + p r). The target is multiplied by p r for a series that does, and by
    1 - p for one that does not. Either way that leaves 1 - p + p r, so the indicators are summed
    out. A death first draws p from its conditional. The ratio of a birth is

        prior(k + 1) / prior(k) * (K - k) / (k + 1) * product(1 - p + p r) / P(some series | p),

    or zero if no series takes part. That of a death is its inverse.
    """
    changes, rng = moves.changes, moves.rng
    birth = rng.random() < 0.5
    count = _count(changes)
    k = count if birth else count - 1
    if not 0 <= k < len(changes.log_count) - 1:
        return
    slot = _pick_slot(moves, not birth)
    location = changes.lower + (changes.upper - changes.lower) * rng.random()
    location = location if birth else changes.gamma[slot]
    j = _pick_chance(moves, changes.members[slot])
    log_in = np.log(changes.subsets.chances[j])
    log_out = np.log1p(-changes.subsets.chances[j])
    log_birth = changes.log_count[k + 1] - changes.log_count[k] - changes.subsets.log_not_empty[j]
    log_birth += np.log((len(changes.members) - k) / (k + 1))
    members = 0
    for s in range(len(moves.terms)):
        chain = moves.terms[s].chain
        copy_config(chain.current, chain.proposal)
        i = find(chain, slot)
        if i >= 0:
            take_out(chain.proposal, i)
        else:
            put_in(chain.proposal, location, slot)
        log_r = -gain(chain) if i >= 0 else gain(chain)
        either = np.logaddexp(log_out, log_in + log_r)
        log_birth += either
        moves.touched[s] = rng.random() < np.exp(log_in + log_r - either) if birth else i >= 0
        members += moves.touched[s]
    if members > 0 and accept(rng, log_birth if birth else -log_birth):
        adopt(moves)
        changes.gamma[slot], changes.members[slot] = location, members * birth


@in_place
def slide(moves: SharedMoves) -> None:
    """Shift one change, with the series that have it. The step's law is symmetric.

    So the ratio is that of those series' marginal likelihoods.
    """
    changes, rng, log_ratio = moves.changes, moves.rng, 0.0
    if _count(changes) == 0:
        return
    slot = _pick_slot(moves, True)
    size = np.exp(-moves.depth * np.sqrt(rng.random()))
    location = changes.gamma[slot] + (changes.upper - changes.lower) * size * rng.standard_normal()
    if not changes.lower < location < changes.upper:
        return
    for s in range(len(moves.terms)):
        chain = moves.terms[s].chain
        copy_config(chain.current, chain.proposal)
        i = find(chain, slot)
        moves.touched[s] = i >= 0
        if i >= 0:
            take_out(chain.proposal, i)
            put_in(chain.proposal, location, slot)
            log_ratio += gain(chain)
    if accept(rng, log_ratio):
        adopt(moves)
        changes.gamma[slot] = location


@inner
def _is_last(moves: SharedMoves, s: int) -> bool:
    """Tell whether a series is the last of those in its predictor."""
    return not moves.in_one_predictor or s == len(moves.terms) - 1


@in_place
def make_round(moves: SharedMoves, n_moves: int) -> bool:
    """Make some moves, carrying each series' whitened coefficients across them.

    That is reversible for prior * quadratic. So the round's ratio is the product, over the
    predictors whose quadratic is an approximation, of (likelihood / approximation) after over the
    same before.
    """
    changes, log_ratio = moves.changes, 0.0
    for term in moves.terms:
        if not refactor(term.chain):
            return False
        layout.save(term.chain)
        whiten(term.chain, 0.0)
    for slot in range(len(changes.gamma)):
        moves.saved_gamma[slot] = changes.gamma[slot]
        moves.saved_members[slot] = changes.members[slot]
    for _ in range(n_moves):
        if moves.rng.random() < 0.5:
            birth_or_death(moves)
        else:
            slide(moves)
    for s in range(len(moves.terms)):
        term, predictor = moves.terms[s], moves.predictors[s]
        log_ratio += colour(term.chain, 1.0, 0.0) if refactor(term.chain) else -np.inf
        if not predictor.exact:
            take_out_share(predictor, term.share)
            if _is_last(moves, s):
                moves.log_likelihoods[s] = evaluate(term, predictor)
                log_ratio += moves.log_likelihoods[s] - predictor.log_likelihood
                log_ratio -= log_quadratic(predictor) - predictor.log_approximation
            else:
                place(term, predictor)
    if accept(moves.rng, log_ratio):
        for s in range(len(moves.terms)):
            if _is_last(moves, s) and not moves.predictors[s].exact:
                moves.predictors[s].log_likelihood = moves.log_likelihoods[s]
                moves.predictors[s].log_approximation = log_quadratic(moves.predictors[s])
        return True
    for term in moves.terms:
        layout.restore(term.chain)
        refactor(term.chain)
    for slot in range(len(changes.gamma)):
        changes.gamma[slot] = moves.saved_gamma[slot]
        changes.members[slot] = moves.saved_members[slot]
    return False


@in_place
def prepare_predictors(moves: SharedMoves) -> None:
    """Draw the latent variables of each likelihood, and bring its quadratic up to date."""
    for s in range(len(moves.terms)):
        if _is_last(moves, s):
            predictor = moves.predictors[s]
            apply_link(predictor.likelihood)
            predictor.likelihood.draw_latent(predictor.likelihood)
            prepare(predictor)


@in_place
def update(moves: SharedMoves, tuning: bool) -> None:
    """Make the joint moves of one draw."""
    size = moves.step_size
    for s in range(len(moves.terms)):
        begin_turn(moves.terms[s], moves.predictors[s])
    n_moves = min(FEWEST_MOVES + MOVES_PER_CHANGE * moves.usual_changes, MOST_MOVES)
    for _ in range(min(int(1.0 / size + 0.5), MOST_ROUNDS)):
        accepted = make_round(moves, int(size * n_moves) + 1)
        if tuning:
            moves.step_size = adapt(moves.step_size, accepted, TARGET_ACCEPTANCE, moves.tuned, 1.0)
    for s in range(len(moves.terms)):
        take_out_share(moves.predictors[s], moves.terms[s].share)
        end_turn(moves.terms[s], moves.predictors[s])
    if tuning:
        moves.usual_changes += LEARNING_RATE * (_count(moves.changes) - moves.usual_changes)
        moves.tuned += 1


@in_place
def redraw_free_slots(moves: SharedMoves) -> None:
    """Draw the locations of the slots that no series has from their prior."""
    changes = moves.changes
    for slot in range(len(changes.gamma)):
        if changes.members[slot] == 0:
            changes.gamma[slot] = (
                changes.lower + (changes.upper - changes.lower) * moves.rng.random()
            )
