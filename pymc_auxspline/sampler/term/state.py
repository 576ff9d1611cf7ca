"""A spline term in one chain, and its likelihood given the rest of its predictor.

As in backfitting, the term is fitted to partial residuals. Their weights are summed over the rows
that share a value of x.
"""

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.couplings import adopt_couplings, gather_coupling
from pymc_auxspline.numerics.curve import fill_sorted, write_polynomials
from pymc_auxspline.numerics.jit import Floats, Floats2D, Floats3D, Ints, Ints2D, in_place, inner
from pymc_auxspline.numerics.moments import refresh_channels
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.numerics.structs import Hook
from pymc_auxspline.sampler.knots.plan import Plan
from pymc_auxspline.sampler.knots.state import Chain, Draw
from pymc_auxspline.sampler.likelihood import Quadratic
from pymc_auxspline.sampler.predictor import (
    ComponentState,
    PredictorState,
    put_back,
    write_quadratic_scores,
)


class TermState(ComponentState):
    """A spline term in one chain."""

    chain: Chain
    # In each parameter, each row reads one value of `curves`, times its multiplier.
    reads: Ints2D
    multiplier: Floats2D
    curves: Floats  # at the sites, laid end to end
    polynomials: Floats
    scale_places: Ints  # in the table, for each curve
    scale_sums: Floats2D  # For each curve, what `log_density_of_scale` needs.

    # (term, predictor): the moves of one turn. The paper's steps put their own here.
    work: Hook
    plan: Plan
    constrained: bool  # It is monotone, and the search, which ignores that, is over.
    moves_per_knot: float
    usual_knots: float
    correlation: float  # of the whitened coefficients, from one turn to the next
    step_size: float  # The share of a turn's moves that one corrected round makes.
    renewal: float  # The share of their variance that one corrected round renews.
    openings: Floats2D  # See `prior_births`.
    has_openings: bool

    # The versions from which the tree's weights, and its responses, were made.
    weighed: int
    aimed: int
    total_squares: float  # The weighted squares of what the term is to explain.
    measures: bool  # It is one curve under an exact quadratic, and so can give the next two.
    explained: float  # The share of those squares that the knots explain.
    log_posterior: float  # The paper's log p(z, gamma | y, c), with sigma integrated out.

    # If the model reads z, gamma, beta or c themselves, their padding is part of the state.
    keeps_draw: bool
    draw: Draw
    saved_draw: Draw

    x: Floats  # For `joint`: the x of each row, and the basis and the middle of each piece.
    bases: Floats
    middles: Floats
    piece_of_site: Ints
    joint_start: int  # Its first place among all the coefficients.
    probes: Floats  # Some x, at which tuning watches the first curve.
    history: Floats2D

    z_draws: Ints2D
    gamma_draws: Floats2D
    beta_draws: Floats3D
    c_draws: Floats2D
    share_draws: Floats3D
    statistics: Floats2D


@in_place
def evaluate_at(term: TermState, curve: int, x: Floats, out: Floats) -> None:
    """Write one of the current curves at some sorted x."""
    chain = term.chain
    knots = chain.current.knots[: chain.current.k]
    write_polynomials(chain.space, knots, chain.beta[curve], term.polynomials)
    fill_sorted(chain.space, knots, term.polynomials, x, out)


@in_place
def renew_share(term: TermState) -> None:
    """Write the term's share of each row, for its current knots and coefficients."""
    x = term.chain.tree.x
    for curve in range(len(term.chain.beta)):
        evaluate_at(term, curve, x, term.curves[curve * len(x) : (curve + 1) * len(x)])
    for a in range(len(term.share)):
        share, reads, multiplier = term.share[a], term.reads[a], term.multiplier[a]
        for i in range(index(len(share))):
            share[i] = multiplier[i] * term.curves[index(reads[i])]


@in_place
def place(term: TermState, predictor: PredictorState) -> None:
    """Make the predictor `rest` plus the term as it is now."""
    renew_share(term)
    put_back(predictor, term.share)


@inner
def _write_residuals(term: TermState, predictor: PredictorState, quadratic: Quadratic) -> None:
    """Write what the term is to explain, less a shift of its curves that keeps the sums' digits."""
    shifts, count = term.chain.given.shift, len(term.share)
    for a in range(count):
        residuals, multiplier = predictor.residuals[a], term.multiplier[a]
        number, cross, length = predictor.likelihood.numbers[term.parameters[a]], 0.0, TINY
        for i in range(index(len(residuals))):
            residuals[i] = quadratic.centre[a, i] - number - predictor.rest[a, i]
            weight = abs(quadratic.weight[a, a, i]) * multiplier[i]  # A vast outlier has none.
            cross = cross + weight * residuals[i]
            length = length + weight * multiplier[i]
        shift = cross / length if term.chain.prior.intercept else 0.0
        for i in range(index(len(residuals) if shift else 0)):
            residuals[i] -= shift * multiplier[i]
        for curve in range(a, a + 1 if count > 1 else len(shifts)):
            shifts[curve] = shift


@inner
def _add_to_sites(term: TermState, a: int, channel: int, values: Floats, factor: Floats) -> None:
    """Add values * factor to a channel of the tree, or to the later ones for later curves."""
    sums = term.chain.tree.values
    reads = term.reads[a]
    sites = len(term.chain.tree.x)
    several = len(term.chain.beta) > 1
    for i in range(index(len(reads))):
        curve = reads[i] // sites if several else 0
        sums[index(reads[i] - curve * sites), index(channel + curve)] += values[i] * factor[i]


@inner
def _weigh(term: TermState, predictor: PredictorState, quadratic: Quadratic) -> None:
    """Sum the weights of the rows into the sites.

    With multipliers s and t, a coupling's w (s f - t g)**2 is w s (s - t) f**2 + w t (t - s) g**2,
    and a coupling w s t (f - g)**2 between the two sites.
    """
    chain, weights, channel = term.chain, predictor.residuals[0], 1
    for a in range(len(term.share)):
        for b in range(a + 1):
            for i in range(index(len(weights))):
                weights[i] = quadratic.weight[a, b, i] * term.multiplier[b, i]
            for i in range(index(len(quadratic.coupling))):
                j = index(quadratic.previous[i])
                own, other = term.multiplier[0, i], term.multiplier[0, j]
                weights[i] += quadratic.coupling[i] * (own - other)
                weights[j] += quadratic.coupling[i] * (other - own)
                coupling = quadratic.coupling[i] * own * other
                gather_coupling(chain.couplings, term.reads[0, i], term.reads[0, j], coupling)
            _add_to_sites(term, a, channel - a, weights, term.multiplier[a])
            channel += 1
    adopt_couplings(chain.couplings, chain.space, chain.tree.x)
    for j in range(len(quadratic.signs)):
        channel = chain.work.first_factor + j * len(chain.beta)
        _add_to_sites(term, 0, channel, quadratic.factors[j], term.multiplier[0])


@in_place
def focus(term: TermState, predictor: PredictorState, quadratic: Quadratic, reweigh: bool) -> None:
    """Turn a quadratic log-likelihood of the rows into one of this term, given the `rest`."""
    chain, tree = term.chain, term.chain.tree
    reweigh &= tree.n_gram > 1
    last = tree.n_gram + len(chain.beta)
    if reweigh and len(quadratic.signs):
        last = tree.values.shape[1]
    for channel in range(index(1 if reweigh else tree.n_gram), index(last)):
        for site in range(index(len(tree.x))):
            tree.values[site, channel] = 0.0
    _write_residuals(term, predictor, quadratic)
    term.total_squares = write_quadratic_scores(
        quadratic, predictor.residuals, predictor.row_scores
    )
    for a in range(len(term.share)):
        _add_to_sites(term, a, tree.n_gram, predictor.row_scores[a], term.multiplier[a])
    if reweigh:
        _weigh(term, predictor, quadratic)
    refresh_channels(chain.space, tree, last)
    chain.given.precision = quadratic.precision
    term.weighed = term.aimed = -1


@in_place
def read_scales(term: TermState) -> None:
    """Take the scale of each curve from the table."""
    scales = term.chain.given.scale
    for a in range(len(term.scale)):
        term.scale[a] = 0.0
    for curve in range(len(scales)):
        scales[curve] = term.table.values[term.scale_places[curve]]
        a = min(curve, len(term.scale) - 1)
        term.scale[a] = np.maximum(term.scale[a], scales[curve])
