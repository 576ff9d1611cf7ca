"""A move between two accounts of a few odd rows: they are outliers, or knots surround them.

The other moves change the outliers given the knots, or the knots given the outliers. To get from
one account to the other they must pass through a state that pays for both, which seldom happens.
This move changes the two together, with the term's coefficients integrated out. On the well log
it gives 1.5 times the effective draws, and R-hat 1.01 for 1.02.
"""

import numpy as np

from pymc_auxspline.numerics.curve import count_below
from pymc_auxspline.numerics.jit import Floats2D, Ints, in_place, inner, seldom
from pymc_auxspline.numerics.moments import sites_below
from pymc_auxspline.numerics.term import Settings
from pymc_auxspline.sampler.engine import prepare
from pymc_auxspline.sampler.knots.moves.edits import add, between, choose, remove_run
from pymc_auxspline.sampler.knots.pieces import adopt_pieces
from pymc_auxspline.sampler.knots.state import Chain, Move, copy_config
from pymc_auxspline.sampler.knots.sweep import evidence_of_proposal, log_prior_ratio, refactor
from pymc_auxspline.sampler.likelihood import log_likelihood
from pymc_auxspline.sampler.metropolis import accept
from pymc_auxspline.sampler.predictor import ComponentState, PredictorState, log_quadratic
from pymc_auxspline.sampler.term.state import TermState, focus
from pymc_auxspline.sampler.term.update import begin_turn, end_turn, propose_round

# The sets of knots that one move tries. Evaluating them costs about as much as the two passes over
# the rows that the move makes anyway.
CANDIDATES = 24
# A move switches a run of up to this many rows: two outliers and the row beside them.
LONGEST_SWITCH = 3
# The window reaches up to this many values of x beyond the run. A row is as near as this to a knot
# if it could be in one shortest piece with it.
REACH = 3
# The odd rows that are remembered from tuning, and the most moves in one turn.
ODD_ROWS, MOST_MOVES = 200, 4.0


class OutlierExchange(ComponentState):
    """The move, as a component that adds nothing to the predictor."""

    term: TermState
    row_of_site: Ints
    odd_rows: Ints  # The latest of those that tuning has seen, with repeats.
    seen: int  # How many it has seen in all.
    left: float  # The ends of the window.
    right: float
    candidates: Floats2D  # In each row a count, and then up to two knots. The first is the current.
    log_weights: Floats2D  # (2, CANDIDATES), under the current classes and under the proposed ones


def find_exchange(
    term: TermState, settings: Settings, predictor: PredictorState
) -> OutlierExchange | None:
    """Return the move, if a term is a trend of pieces under noise that may have outliers."""
    is_trend = not (settings.smooth or settings.periodic or settings.monotone or settings.curves)
    if not (is_trend and predictor.exact and len(predictor.likelihood.classes)):
        return None
    row_of_site = np.zeros(len(term.curves), np.int64)
    row_of_site[term.reads[0]] = np.arange(len(term.x))
    return OutlierExchange(
        [],
        len(term.x),
        term=term,
        row_of_site=row_of_site,
        odd_rows=np.zeros(ODD_ROWS, np.int64),
        candidates=np.zeros((CANDIDATES, 3)),
        log_weights=np.zeros((2, CANDIDATES)),
        can_wait=True,
        update=_update,
        learn=_learn,
    )


@inner
def _remember(move: OutlierExchange, site: int) -> None:
    move.odd_rows[move.seen % ODD_ROWS] = move.row_of_site[site]
    move.seen += 1


@in_place
def _learn(move: OutlierExchange, predictor: PredictorState) -> None:
    """Remember the odd rows: outliers near a knot or beside another, and very short pieces."""
    chain, classes = move.term.chain, predictor.likelihood.classes
    sites, before = len(move.row_of_site), 0
    for knot in chain.current.knots[: chain.current.k]:
        site = sites_below(chain.tree, knot)
        odd = site - 1 if site - before <= REACH else -1
        outliers = 0
        for near in range(max(site - REACH, 0), min(site + REACH, sites)):
            if classes[move.row_of_site[near]] > 0:
                outliers += 1
                odd = near if choose(chain, outliers) == 0 else odd
        if odd >= 0:
            _remember(move, odd)
        before = site
    for site in range(1, sites):
        if classes[move.row_of_site[site]] > 0 and classes[move.row_of_site[site - 1]] > 0:
            _remember(move, site)


@inner
def _knots_in_window(move: OutlierExchange, chain: Chain) -> tuple[int, int]:
    """Return the first of the current knots that lies in the window, and how many do."""
    knots, k = chain.current.knots, chain.current.k
    first = count_below(knots, k, move.left, False)
    return first, count_below(knots, k, move.right, True) - first


@inner
def _draw_candidates(move: OutlierExchange, chain: Chain, first_site: int, last_site: int) -> bool:
    """Draw a window about some sites, and the candidates. Return False if it has over two knots."""
    x, min_gap = chain.tree.x, chain.prior.limits.min_gap
    move.left = x[max(min(first_site - 1 - choose(chain, REACH), len(x) - 1), 0)]
    move.right = x[max(min(last_site + 1 + choose(chain, REACH), len(x) - 1), 0)]
    first, inside = _knots_in_window(move, chain)
    if inside > 2 or not move.right - move.left > min_gap:
        return False
    move.candidates[0, 0] = inside
    for i in range(inside):
        move.candidates[0, 1 + i] = chain.current.knots[first + i]
    for candidate in move.candidates[1:]:
        candidate[0] = choose(chain, 3)
        if candidate[0] == 2:
            one = between(chain, move.left, move.right - min_gap)
            other = between(chain, move.left, move.right - min_gap)
            candidate[1], candidate[2] = min(one, other), max(one, other) + min_gap
        else:
            candidate[1] = between(chain, move.left, move.right)
    return True


@in_place
def _propose(move: OutlierExchange, chain: Chain, j: int) -> float:
    """Put candidate j in the window. Return the log of prior * marginal likelihood / q."""
    count = int(move.candidates[j, 0])
    width = move.right - move.left
    first, inside = _knots_in_window(move, chain)
    copy_config(chain.current, chain.proposal)
    total = remove_run(chain, first, inside)
    for i in range(count):
        total += add(chain, move.candidates[j, 1 + i])
    if count == 1:
        total += np.log(width)
    elif count == 2:
        total += np.log(0.5 * (width - chain.prior.limits.min_gap) ** 2)
    if total > -np.inf:
        total += log_prior_ratio(chain)
    return float(total + evidence_of_proposal(chain)) if total > -np.inf else -np.inf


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
    """Propose to switch the classes of a run of rows, and to replace the knots around them.

    The run, the switch and a window of width w are picked without a look at the state, and the
    switch is its own inverse. The candidates are the knots now in the window, and other sets drawn
    from q. With equal chances that gives no knot; one, with density 1 / w; or two that are at least
    `min_gap` apart, with density 2 / (w - min_gap)**2.

    The target is extended to the candidates and the index of the current one, as in multiple-try
    Metropolis (Liu, Liang and Wong, 2000). Summing the index out leaves the prior of the classes
    times W, the sum over the candidates of prior * marginal likelihood / q. So the ratio is

        p(new classes) W(new classes) / (p(old classes) W(old classes)).

    If it is accepted, the index and then the coefficients are drawn from their conditionals.
    """
    term, likelihood, chain = move.term, predictor.likelihood, move.term.chain
    row = move.odd_rows[choose(chain, min(move.seen, ODD_ROWS))]
    length = 1 + choose(chain, LONGEST_SWITCH)
    start = choose(chain, length + 2) - length  # The run holds that row, or lies next to it.
    site = term.reads[0, row] + start
    if not _draw_candidates(move, chain, site, site + length - 1):
        return
    begin_turn(term, predictor)
    uniform = chain.rng.random()
    log_ratio = likelihood.switch_classes(likelihood, row, start, length, uniform)
    if log_ratio > -np.inf:
        log_ratio += _weigh_candidates(move, predictor, 1)
    likelihood.switch_classes(likelihood, row, start, length, uniform)
    log_ratio -= _weigh_candidates(move, predictor, 0)
    chain.tally[Move.OUTLIER_EXCHANGE.value, 0] += 1
    if accept(chain.rng, log_ratio):
        chain.tally[Move.OUTLIER_EXCHANGE.value, 1] += 1
        likelihood.switch_classes(likelihood, row, start, length, uniform)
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
    """Make as many moves as a tuning draw had odd rows, if the knots are free to go anywhere."""
    if move.term.plan.shuffle and move.term.chain.prior.groups == 1:
        usual = min(move.seen / max(predictor.tuned, 1), MOST_MOVES)
        for _ in range(int(usual + predictor.rng.random())):
            exchange(move, predictor)
