"""How a term finds a start, and what it learns from each tuning draw."""

import numpy as np

from pymc_auxspline.numerics import banded
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.jit import Floats2D, in_place, inner, kernel, seldom
from pymc_auxspline.sampler.approximation import expand_here, recentre
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.coefficients import go_to_mean, log_curve_prior
from pymc_auxspline.sampler.knots.state import ARCHIVE_SIZE
from pymc_auxspline.sampler.knots.sweep import refactor, sweep
from pymc_auxspline.sampler.knots.windows import learn_window
from pymc_auxspline.sampler.likelihood import log_likelihood
from pymc_auxspline.sampler.predictor import PredictorState, take_out, write_quadratic_scores
from pymc_auxspline.sampler.term.state import TermState, evaluate_at, focus, place
from pymc_auxspline.sampler.term.update import begin_turn, end_turn, make_round

# The search for a start ends after this many strides without a clear gain.
PATIENCE = 10
# A stride makes this many moves for each knot, which is several turns' worth.
SEARCH_MOVES_PER_KNOT = 60
# The most steps of Newton's method. Five are usual.
NEWTON_STEPS = 25
# Newton's method stops when a step promises less than this gain in log density.
TOLERANCE = 0.1
# While tuning, look for a stretch that the curve misses once in this many draws.
SCAN_EVERY = 50
# A step of this many sds in the residuals is a leap, and may be a jump of the curve.
LEAP = 3.5
# Once the archive is full, renew an entry once in this many draws.
ARCHIVE_EVERY = 4
# The columns of `history` before those of the probes: the count, log c, and the fit.
WATCHED = 3
# A step of Newton's method is given up once it has been cut to this length.
SHORTEST_STEP = 1e-12
# A step that gains more than this in log density is far from the mode, and may be lengthened.
LARGE_GAIN = 10.0
# Chance lowers the log-likelihood by a few units for each knot that is lost, but not by this much.
LOSS_PER_KNOT = 5.0
# The usual count is a running mean over about fifty tuning draws.
LEARNING_RATE = 0.02


@inner
def _log_likelihood(term: TermState, predictor: PredictorState) -> float:
    """Return the log-likelihood of the current curves, without any factor that reads the draw."""
    place(term, predictor)
    return log_likelihood(predictor.likelihood, predictor.whole and not term.keeps_draw)


@inner
def _step_to(
    term: TermState, predictor: PredictorState, start: Floats2D, end: Floats2D, length: float
) -> float:
    """Go part of the way between two sets of coefficients, and return the log posterior there."""
    for a in range(len(start)):
        for j in range(start.shape[1]):
            term.chain.beta[a, j] = start[a, j] + length * (end[a, j] - start[a, j])
    return _log_likelihood(term, predictor) + log_curve_prior(term.chain)


@kernel
def climb(term: TermState, predictor: PredictorState) -> float:
    """Go to the mode of the coefficients by Newton's method, and return the gain still to come.

    It starts from their mean under the term's present likelihood, so the answer depends on that
    and on the knots, never on the coefficients. It leaves the term focused on its last expansion.
    The gain is infinite if no possible curve was found.
    """
    chain, gain = term.chain, np.inf
    curves = len(chain.beta)
    m = n_columns(chain.space, chain.current.k)
    start = np.zeros((curves, m))
    end = np.empty((curves, m))
    step = np.empty(curves * m)
    best = -np.inf
    for iteration in range(NEWTON_STEPS + 1):
        if not refactor(chain):
            break
        go_to_mean(chain)
        for a in range(curves):
            for j in range(m):
                end[a, j] = chain.beta[a, j]
                step[j * curves + a] = end[a, j] - start[a, j]
        banded.multiply_upper(chain.work.precision, curves * m, step)
        gain = 0.5 * banded.dot(step, step, curves * m)
        # The first step is from the flat curve at `loc`, and backs away toward that if it must.
        length, found = 1.0, _step_to(term, predictor, start, end, 1.0)
        while not found > best and length > SHORTEST_STEP:
            length *= 0.25
            found = _step_to(term, predictor, start, end, length)
        if not found > best:
            break
        far = iteration > 0 and found - best > LARGE_GAIN
        while far and _step_to(term, predictor, start, end, 2.0 * length) > found:
            length *= 2.0  # Far from the mode, the step may be too timid.
            found = _step_to(term, predictor, start, end, length)
        best = _step_to(term, predictor, start, end, length) if far else found
        for a in range(curves):
            for j in range(m):
                start[a, j] = chain.beta[a, j]
        if iteration > 0 and gain < TOLERANCE:
            break
        if not expand_here(predictor):
            break
        focus(term, predictor, predictor.tangent, True)
    layout.copy_coefficients(start, chain.beta)
    return gain if best > -np.inf else np.inf


@inner
def _note_leaps(term: TermState, predictor: PredictorState) -> None:
    """Remember the rows whose correlated residual is far from the one before."""
    chain, quadratic, residuals = term.chain, predictor.quadratic, predictor.residuals[0]
    for i in range(len(quadratic.coupling)):
        step = residuals[i] - residuals[quadratic.previous[i]]
        if quadratic.precision * quadratic.coupling[i] * step**2 > LEAP**2:
            chain.leaps[chain.leaps_seen % len(chain.leaps)] = term.x[i]
            chain.leaps_seen += 1


@kernel
def _look_for_misfit(term: TermState, predictor: PredictorState) -> None:
    """Learn a window from the residuals of each parameter."""
    quadratic = predictor.quadratic
    likelihood = predictor.likelihood
    sites = len(term.chain.tree.x)
    rows = term.share.shape[1]
    take_out(predictor, term.share)
    place(term, predictor)
    for a in range(len(term.parameters)):
        p = term.parameters[a]
        for i in range(rows):
            eta = likelihood.predictors[p, i] + likelihood.numbers[p]
            predictor.residuals[a, i] = quadratic.centre[a, i] - eta
    _note_leaps(term, predictor)
    write_quadratic_scores(quadratic, predictor.residuals, predictor.row_scores)
    for a in range(len(term.parameters)):
        sums = np.zeros((3, sites + 1))
        for i in range(rows):
            site, multiplier = term.reads[a, i] % sites, term.multiplier[a, i]
            sums[0, site + 1] += predictor.row_scores[a, i] * multiplier
            sums[1, site + 1] += quadratic.weight[a, a, i] * multiplier**2 / quadratic.precision
            if len(quadratic.coupling):
                sums[2, site] += abs(quadratic.coupling[i]) * multiplier**2 / quadratic.precision
        for site in range(sites):
            sums[0, site + 1] += sums[0, site]
            sums[1, site + 1] += sums[1, site]
        learn_window(term.chain, sums[0], sums[1], sums[2])


@inner
def _remember(term: TermState, row: int) -> None:
    """Put the current knots in the archive."""
    current, entry = term.chain.current, term.chain.archive[row]
    entry[0] = current.k
    for i in range(current.k):
        entry[1 + i] = current.knots[i]


@seldom
def sweep_and_climb(term: TermState, predictor: PredictorState, n_moves: int, turn: int) -> None:
    """Move the knots under an approximation, and go to the mode of their coefficients."""
    chain = term.chain
    before = term.chain.current.k
    least = _log_likelihood(term, predictor)
    layout.save(chain)
    sweep(chain, term.plan.moves, min(n_moves, term.plan.most))
    least -= LOSS_PER_KNOT * (4 + max(before - chain.current.k, 0))
    # Far from converging means an unbounded likelihood, whose peaks hold no mass.
    most = np.inf if turn < 0 else n_columns(chain.space, chain.current.k)
    if not (climb(term, predictor) < most and _log_likelihood(term, predictor) > least):
        layout.restore(chain)


@in_place
def search(term: TermState, predictor: PredictorState, turn: int) -> None:
    """Make a long round, and note where it ends."""
    chain, before = term.chain, term.chain.current.k
    n_moves = SEARCH_MOVES_PER_KNOT * (before + 2) * (turn >= 0 and len(term.plan.moves) > 0)
    if not predictor.exact:
        recentre(predictor)
    begin_turn(term, predictor)
    if predictor.exact:
        make_round(term, predictor, n_moves, 0.0)
    else:
        sweep_and_climb(term, predictor, n_moves, turn)
    end_turn(term, predictor)
    if term.keeps_draw:
        layout.fill(chain, term.plan.shuffle, term.plan.redraw, term.draw)
    if turn >= 0:
        _look_for_misfit(term, predictor)
    for row in range(turn % PATIENCE, ARCHIVE_SIZE, PATIENCE):
        _remember(term, row)
    term.usual_knots = chain.current.k


@in_place
def learn(term: TermState, predictor: PredictorState) -> None:
    """Tune on the draw just made."""
    chain, tuned = term.chain, predictor.tuned
    term.usual_knots += LEARNING_RATE * (chain.current.k - term.usual_knots)
    row = term.history[(tuned - 1) % len(term.history)]
    row[0], row[1] = chain.current.k, np.log(chain.current.c[-1])
    row[2] = term.explained if predictor.exact else predictor.log_likelihood
    evaluate_at(term, 0, term.probes, row[WATCHED:])
    if tuned <= ARCHIVE_SIZE or tuned % ARCHIVE_EVERY == 0:
        _remember(term, (tuned if tuned <= ARCHIVE_SIZE else tuned // ARCHIVE_EVERY) % ARCHIVE_SIZE)
    if tuned % SCAN_EVERY == 0:
        _look_for_misfit(term, predictor)
