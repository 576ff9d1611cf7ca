"""A move between two accounts of a few odd rows: they are outliers, or knots surround them.

The other moves change the outliers given the knots, or the knots given the outliers. To get from
one account to the other they must pass through a state that pays for both, which seldom happens.
This move changes the two together, with the term's coefficients integrated out.
"""

import numpy as np

from pymc_auxspline.numerics.curve import count_below
from pymc_auxspline.numerics.jit import Floats2D, in_place, inner, seldom
from pymc_auxspline.numerics.term import Settings
from pymc_auxspline.sampler.engine import prepare
from pymc_auxspline.sampler.knots.moves.edits import add, between, choose, remove_run
from pymc_auxspline.sampler.knots.pieces import adopt_pieces
from pymc_auxspline.sampler.knots.state import Chain, Move, copy_config
from pymc_auxspline.sampler.knots.sweep import log_prior_ratio, refactor, score_proposal
from pymc_auxspline.sampler.likelihood import log_likelihood
from pymc_auxspline.sampler.metropolis import accept
from pymc_auxspline.sampler.predictor import ComponentState, PredictorState, log_quadratic
from pymc_auxspline.sampler.term.state import TermState, focus
from pymc_auxspline.sampler.term.update import begin_turn, end_turn, propose_round

# The sets of knots that one move tries. Scoring them costs about as much as the two passes over the
# rows that the move makes anyway.
CANDIDATES = 48
# The window reaches up to this many values of x to each side of the odd row, and a candidate has
# up to this many knots in it: enough for one short piece.
WIDEST_REACH, MOST_KNOTS = 4, 2
# The share of the turns that make the move, which costs about as much as the rest of a turn.
SHARE_OF_TURNS = 0.3


class OutlierExchange(ComponentState):
    """The move, as a component that adds nothing to the predictor."""

    term: TermState
    left: float  # The ends of the window.
    right: float
    candidates: Floats2D  # In each row a count, and then that many knots. The first is the current.
    log_weights: Floats2D  # (2, CANDIDATES), under the current classes and under the proposed ones


def find_exchange(
    term: TermState, settings: Settings, predictor: PredictorState
) -> OutlierExchange | None:
    """Return the move, if a term is a trend of pieces under noise that may have outliers."""
    is_trend = not (settings.smooth or settings.periodic or settings.monotone or settings.curves)
    if not (is_trend and predictor.exact and predictor.likelihood.correlated):
        return None
    return OutlierExchange(
        [],
        len(term.x),
        term=term,
        candidates=np.zeros((CANDIDATES, 1 + MOST_KNOTS)),
        log_weights=np.zeros((2, CANDIDATES)),
        update=_update,
    )


@inner
def _knots_in_window(move: OutlierExchange, chain: Chain) -> tuple[int, int]:
    """Return the first of the current knots that lies in the window, and how many do."""
    knots, k = chain.current.knots, chain.current.k
    first = count_below(knots, k, move.left, False)
    return first, count_below(knots, k, move.right, True) - first


@inner
def _draw_candidates(move: OutlierExchange, chain: Chain, site: int) -> bool:
    """Draw a window about a site, and the candidates. Return False if it holds too many knots."""
    x = chain.tree.x
    move.left = x[max(site - 1 - choose(chain, WIDEST_REACH), 0)]
    move.right = x[min(site + 1 + choose(chain, WIDEST_REACH), len(x) - 1)]
    first, inside = _knots_in_window(move, chain)
    if inside > MOST_KNOTS:
        return False
    move.candidates[0, 0] = inside
    for i in range(inside):
        move.candidates[0, 1 + i] = chain.current.knots[first + i]
    for candidate in move.candidates[1:]:
        candidate[0] = choose(chain, MOST_KNOTS + 1)
        for i in range(int(candidate[0])):
            candidate[1 + i] = between(chain, move.left, move.right)
    return True


@in_place
def _propose(move: OutlierExchange, chain: Chain, j: int) -> float:
    """Put candidate j in the window. Return the log of prior * marginal likelihood / q."""
    candidate = move.candidates[j]
    first, inside = _knots_in_window(move, chain)
    copy_config(chain.current, chain.proposal)
    total = remove_run(chain, first, inside)
    for i in range(int(candidate[0])):
        total += add(chain, candidate[1 + i]) - np.log((i + 1) / (move.right - move.left))
    if total > -np.inf:
        total += log_prior_ratio(chain)
    return float(total + score_proposal(chain)) if total > -np.inf else -np.inf


@in_place
def _take_up_classes(term: TermState, predictor: PredictorState) -> None:
    """Give the term the likelihood that the classes now make."""
    prepare(predictor)
    focus(term, predictor, predictor.quadratic, True)
    refactor(term.chain)


@in_place
def _weigh_candidates(move: OutlierExchange, predictor: PredictorState, side: int) -> float:
    """Write the candidates' log weights under the classes as they are. Return that of their sum."""
    term, total = move.term, -np.inf
    _take_up_classes(term, predictor)
    for j in range(CANDIDATES):
        move.log_weights[side, j] = _propose(move, term.chain, j)
        total = np.logaddexp(total, move.log_weights[side, j])
    # The marginal likelihood of the knots leaves out the two factors that no knot can change.
    normaliser = log_likelihood(predictor.likelihood, True) - log_quadratic(predictor)
    return float(total + normaliser - 0.5 * predictor.quadratic.precision * term.total_squares)


@inner
def _pick_candidate(move: OutlierExchange, rng: np.random.Generator) -> int:
    """Pick a candidate by its weight under the proposed classes, with Gumbel's trick."""
    best, largest = 0, -np.inf
    for j in range(CANDIDATES):
        value = move.log_weights[1, j] - np.log(rng.standard_exponential())
        if value > largest:
            best, largest = j, value
    return best


@seldom
def exchange(move: OutlierExchange, predictor: PredictorState) -> None:
    """Propose to switch the class of an odd row or two, and to replace the knots around them.

    The row, the switch and a window are picked without a look at the state, and the switch is its
    own inverse. The candidates are the r knots now in the window, and other sets drawn from q: a
    uniform count r of uniform knots, whose density is proportional to r! / width**r. The target is
    extended to the classes, the candidates and the index of the current one, as in multiple-try
    Metropolis (Liu, Liang and Wong, 2000). Summing the index out leaves the prior of the classes
    times W, the sum over the candidates of prior * marginal likelihood / q. So the ratio is

        p(new classes) W(new classes) / (p(old classes) W(old classes)).

    If it is accepted, the index and then the coefficients are drawn from their conditionals.
    """
    term, likelihood, chain = move.term, predictor.likelihood, move.term.chain
    row = likelihood.odd_rows[choose(chain, len(likelihood.odd_rows))]
    if not _draw_candidates(move, chain, term.reads[0, row]):
        return
    begin_turn(term, predictor)
    switch = chain.rng.random()
    log_ratio = likelihood.switch_classes(likelihood, row, switch)
    if log_ratio > -np.inf:
        log_ratio += _weigh_candidates(move, predictor, 1)
    likelihood.switch_classes(likelihood, row, switch)
    log_ratio -= _weigh_candidates(move, predictor, 0)
    chain.tally[Move.OUTLIER_EXCHANGE.value, 0] += 1
    if accept(chain.rng, log_ratio):
        chain.tally[Move.OUTLIER_EXCHANGE.value, 1] += 1
        likelihood.switch_classes(likelihood, row, switch)
        _take_up_classes(term, predictor)
        _propose(move, chain, _pick_candidate(move, chain.rng))
        adopt_pieces(chain)
        copy_config(chain.proposal, chain.current)
        propose_round(term, 0, 0.0, 0.0)
    else:
        refactor(chain)
    end_turn(term, predictor)


@in_place
def _update(move: OutlierExchange, predictor: PredictorState) -> None:
    """Make the move in some turns, if there are odd rows and the knots are free to go anywhere."""
    term = move.term
    knots_are_free = term.plan.shuffle and term.chain.prior.groups == 1
    has_odd_rows = len(predictor.likelihood.odd_rows) > 0
    if knots_are_free and has_odd_rows and predictor.rng.random() < SHARE_OF_TURNS:
        exchange(move, predictor)
