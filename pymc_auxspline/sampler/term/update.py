"""One turn of a term: rounds of moves of its knots, each followed by a draw of its coefficients.

Under an exact quadratic every round is kept. Under a Gaussian approximation a round is a proposal,
and one test with the true likelihood corrects all of its moves.
"""

import math

import numpy as np

from pymc_auxspline.numerics.basis import columns_per_knot, n_columns
from pymc_auxspline.numerics.jit import in_place, inner, seldom
from pymc_auxspline.numerics.precision import LEAST_SQUARES, TINY_SQUARES
from pymc_auxspline.numerics.simd import LANES
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.coefficients import (
    colour,
    draw_level_variance,
    log_curve_prior,
    measure_fit,
    whiten,
)
from pymc_auxspline.sampler.knots.moves import prior_births
from pymc_auxspline.sampler.knots.moves.monotone import monotone_sweep
from pymc_auxspline.sampler.knots.moves.rescaling import rescale_one
from pymc_auxspline.sampler.knots.state import Draw, Move, log_knot_prior
from pymc_auxspline.sampler.knots.sweep import refactor, sweep
from pymc_auxspline.sampler.likelihood import log_likelihood
from pymc_auxspline.sampler.metropolis import accept, adapt
from pymc_auxspline.sampler.predictor import PredictorState, log_quadratic, take_out
from pymc_auxspline.sampler.term.state import TermState, focus, place, read_scales

# Corrected rounds of the knots in one turn.
FEWEST_ROUNDS, MOST_ROUNDS = 2, 12
# The acceptance that tuning aims at, for rounds that move the knots and for those that do not.
KNOTS_ACCEPTANCE, COEFFICIENTS_ACCEPTANCE = 0.5, 0.6
# Half of the rounds widen the tails of the proposal, by up to this much. A normal proposal alone
# is seldom accepted from where the likelihood is flat, such as a stretch of zero counts. Without
# them a far quantile has 1.7 times the Monte Carlo error there.
TAILS = 0.8
# The tries in one turn of `rescale_one`, and of a birth from the prior. Most cost next to nothing.
RESCALINGS, PRIOR_BIRTH_TRIES = 2, 60
# If a later round is overrelaxed, the rounds that move the knots renew at most this share of the
# variance of the whitened coefficients.
RENEWAL_BESIDE_OVERRELAXATION = 0.12
# This share of the rounds that move the knots are shorter than tuning chose. Without them that
# error is 1.5 times as great.
SHORT_ROUNDS = 0.2
# An overrelaxed round is followed by an ordinary one this often. Every time would undo its gain.
RENEWAL_CHANCE = 0.25


@in_place
def propose_round(term: TermState, n_moves: int, correlation: float, tails: float) -> float:
    """Save the state, then move all of it, reversibly for prior * the term's quadratic.

    The whitened coefficients have this `correlation` with their old values, and `tails` widens
    their law. Return what the tails add to the log ratio, or NaN if the state has no density.
    """
    chain, moves, excess = term.chain, term.plan.moves, 0.0
    n_moves = min(n_moves, term.plan.most) * (len(moves) > 0)
    carried = correlation != 0.0 or tails != 0.0
    layout.save(chain)
    if term.constrained:
        return _propose_in_order(term, n_moves, 1.0 - max(correlation, 0.0) ** 2)
    if carried:
        if not refactor(chain):
            return math.nan
        excess = whiten(chain, tails)
    if (n_moves > 0 or not carried) and not sweep(chain, moves, n_moves):
        return math.nan
    return colour(chain, correlation, tails) - excess


@seldom
def _propose_in_order(term: TermState, n_moves: int, renew: float) -> float:
    return 0.0 if monotone_sweep(term.chain, term.plan.moves, n_moves, renew) else math.nan


@in_place
def measure(term: TermState, predictor: PredictorState) -> None:
    """Measure the fit of one curve from its last factors, with no pass over the rows."""
    chain, total, rows = term.chain, term.total_squares, term.share.shape[1]
    given, (gain, log_det, explained) = chain.given, measure_fit(chain)
    floor = max(LEAST_SQUARES * total, TINY_SQUARES)
    g = chain.current.c[0] * given.scale[0] ** 2 * given.precision
    left = max(total - explained / given.precision, floor)
    if not chain.prior.learn_c:
        left += rows * given.shift[0] ** 2 / (1.0 + g)
    evidence = 0.5 * (log_det + np.log1p(g) - rows * np.log(left))
    predictor.squares = max(total - gain / given.precision, floor)
    term.explained = explained / given.precision / max(total, floor)
    term.log_posterior = evidence + chain.prior.log_prior[chain.current.k] + chain.current.placing


@inner
def copy_draw(source: Draw, target: Draw) -> None:
    """Copy z, gamma, beta and c."""
    for slot in range(len(source.z)):
        target.z[slot], target.gamma[slot] = source.z[slot], source.gamma[slot]
    for curve in range(len(source.c)):
        target.c[curve] = source.c[curve]
    layout.copy_coefficients(source.beta, target.beta)


@in_place
def evaluate(term: TermState, predictor: PredictorState) -> float:
    """Return the true log-likelihood of the term as it is now, with new padding if that is read."""
    place(term, predictor)
    if term.keeps_draw:
        copy_draw(term.draw, term.saved_draw)
        layout.fill(term.chain, term.plan.shuffle, term.plan.redraw, term.draw)
    return log_likelihood(predictor.likelihood, predictor.whole)


@seldom
def correct(term: TermState, predictor: PredictorState, move: int, log_ratio: float) -> bool:
    """Test the term's new state with the true likelihood, and go back to the saved one if it fails.

    `log_ratio` is all of the ratio but the likelihood's. A round on the approximation divides that
    by the approximation's.
    """
    chain, true = term.chain, evaluate(term, predictor)
    approximate = log_quadratic(predictor)
    log_ratio += true - predictor.log_likelihood
    if move == Move.CORRECTION:
        log_ratio -= approximate - predictor.log_approximation
    chain.singular += true == -np.inf
    chain.tally[move, 0] += 1
    if accept(chain.rng, log_ratio):
        chain.tally[move, 1] += 1
        predictor.log_likelihood, predictor.log_approximation = true, approximate
        return True
    layout.restore(chain)
    if term.keeps_draw:
        copy_draw(term.saved_draw, term.draw)
    return False


@in_place
def make_round(
    term: TermState, predictor: PredictorState, n_moves: int, correlation: float
) -> bool:
    """Make some moves and draw the coefficients. Tell whether the outcome was kept.

    The moves, and the carrying of the whitened coefficients, are reversible for prior *
    quadratic. If that is an approximation, the proposal's own ratio is the inverse of that
    density's, and the Metropolis-Hastings ratio is what is left: (likelihood / approximation) at
    the new curve, over the same at the old. If those have widened tails, the approximation is
    multiplied by their density over the normal's.
    """
    if predictor.exact:
        moved = propose_round(term, n_moves, correlation, 0.0) == 0.0
        if moved and term.measures:
            measure(term, predictor)
        return moved
    tails = max(TAILS * (2.0 * predictor.rng.random() - 1.0), 0.0)
    excess = propose_round(term, n_moves, correlation, tails)
    return correct(term, predictor, Move.CORRECTION.value, excess)


@in_place
def rescale(term: TermState, predictor: PredictorState) -> None:
    """Make some `rescale_one` moves."""
    for _ in range(RESCALINGS if refactor(term.chain) else 0):
        log_ratio = rescale_one(term.chain)
        if log_ratio > -np.inf:
            correct(term, predictor, Move.RESCALING.value, log_ratio)


@seldom
def births_from_prior(term: TermState, predictor: PredictorState, tries: int) -> None:
    """Make the moves of `prior_births`."""
    chain, before, stale = term.chain, 0.0, True
    for _ in range(tries):
        if stale:
            if not refactor(chain):
                return
            layout.save(chain)
            before = log_knot_prior(chain.prior, chain.current) + log_curve_prior(chain)
        log_ratio = prior_births.birth_or_death(chain, term.openings)
        stale = log_ratio > -np.inf
        if stale and refactor(chain):
            if not chain.prior.intercept:
                layout.centre_coefficients(chain)
            after = log_knot_prior(chain.prior, chain.current) + log_curve_prior(chain)
            correct(term, predictor, Move.PRIOR_BIRTH.value, log_ratio + after - before)
        elif stale:
            layout.restore(chain)


@inner
def count_moves(term: TermState) -> int:
    """Return the number of moves in one turn. It never depends on the current state."""
    return int(term.moves_per_knot * (term.usual_knots + 2.0))


@in_place
def advance(term: TermState, predictor: PredictorState) -> None:
    """Make the moves of one turn, as the default step does."""
    if predictor.exact:
        make_round(term, predictor, count_moves(term), term.correlation)
    else:
        corrected_rounds(term, predictor)


@seldom
def corrected_rounds(term: TermState, predictor: PredictorState) -> None:
    """Make some rounds that move the knots, and then some that do not.

    A few are shorter: where the likelihood has heavier tails, only small steps lead out of them.
    """
    rng = predictor.rng
    moves = count_moves(term)
    size = term.step_size
    renew = term.renewal
    if term.correlation < 0.0:
        renew = min(renew, RENEWAL_BESIDE_OVERRELAXATION)
    for _ in range(min(int(1.0 / size + 0.5), MOST_ROUNDS) if len(term.plan.moves) else 0):
        shrinkage = rng.random() ** 2 if rng.random() < SHORT_ROUNDS else 1.0
        correlation = np.sqrt(1.0 - renew * shrinkage / 3.0)
        accepted = make_round(term, predictor, int(moves * size * shrinkage) + 1, correlation)
        if predictor.tuning and shrinkage == 1.0:
            most = 1.0 / FEWEST_ROUNDS if predictor.lone else 1.0
            term.step_size = adapt(
                term.step_size, accepted, KNOTS_ACCEPTANCE, predictor.tuned, most
            )
    renewals = 1 if predictor.tuning else min(int(1.0 / renew + 0.5), MOST_ROUNDS)
    if term.correlation < 0.0:
        make_round(term, predictor, 0, term.correlation)
        renewals = int(rng.random() < RENEWAL_CHANCE)
    if term.joint_columns and not (predictor.lone or predictor.tuning):
        renewals -= 1  # The joint draw stands for one.
    for _ in range(renewals):
        shrinkage = rng.random() ** 2 if rng.random() < 0.5 else 1.0
        accepted = make_round(term, predictor, 0, np.sqrt(1.0 - renew * shrinkage))
        if predictor.tuning and shrinkage == 1.0:
            term.renewal = adapt(
                term.renewal, accepted, COEFFICIENTS_ACCEPTANCE, predictor.tuned, 1.0
            )
    if not term.constrained:
        rescale(term, predictor)
        if term.has_openings and term.plan.shuffle:
            births_from_prior(term, predictor, PRIOR_BIRTH_TRIES)


@in_place
def begin_turn(term: TermState, predictor: PredictorState) -> None:
    """Give the term its likelihood and its prior, as the rest of the model now has them."""
    likelihood, quadratic = predictor.likelihood, predictor.quadratic
    aim = quadratic.version + likelihood.version
    for p in term.parameters:
        aim += likelihood.number_versions[p]
    if aim != term.aimed or len(predictor.contributors) > 1:
        take_out(predictor, term.share)
        focus(term, predictor, quadratic, quadratic.version != term.weighed)
        term.aimed, term.weighed = aim, quadratic.version
    term.chain.given.precision = quadratic.precision
    read_scales(term)
    draw_level_variance(term.chain)


@in_place
def count_columns(term: TermState) -> None:
    """Note the sizes that the current knots give."""
    space = term.chain.space
    k = term.chain.current.k
    curves = len(term.chain.beta)
    width, joins = (space.degree // LANES + 1) * LANES, not term.constrained
    term.size = curves * n_columns(space, k)
    term.joint_columns = joins * term.size
    term.raw_columns = joins * curves * (k * columns_per_knot(space) + width)
    term.constraints = joins * curves * (not term.chain.prior.intercept)


@in_place
def end_turn(term: TermState, predictor: PredictorState) -> None:
    """Make the predictor, the sums and the factors those of the state that was kept."""
    if not predictor.exact:
        refactor(term.chain)
    if not predictor.measured:
        place(term, predictor)
    count_columns(term)


@in_place
def update(term: TermState, predictor: PredictorState) -> None:
    """Take one turn."""
    begin_turn(term, predictor)
    term.work(term, predictor)
    end_turn(term, predictor)
