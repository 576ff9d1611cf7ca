"""The functions through which the rest of the sampler reaches a spline term.

They give its design and its prior to the joint draw of the coefficients, give its prior to the
moves of the scalars, and write its draws to the trace.
"""

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import centre, column, columns_per_knot, n_columns, piece_basis
from pymc_auxspline.numerics.densities import log_density_of_scale
from pymc_auxspline.numerics.gram import row_size
from pymc_auxspline.numerics.jit import Floats2D, in_place, inlined, inner, stack
from pymc_auxspline.numerics.moments import sites_below
from pymc_auxspline.numerics.simd import LANES, load, store
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.coefficients import draw_level_variance, prior_squares, scale_sums
from pymc_auxspline.sampler.knots.state import Draw, Move
from pymc_auxspline.sampler.predictor import Joint, PredictorState
from pymc_auxspline.sampler.term.state import TermState, read_scales, renew_share
from pymc_auxspline.sampler.term.update import copy_draw

# The columns of `statistics`, after the acceptance rate of each `Move`.
STATISTICS = ("count", "singular", "log_posterior", "first_beta", "resolution", "flat")
_RATES = len(Move)


@inner
def _write_basis(term: TermState, first: int) -> None:
    """Write, for each piece, four of its basis functions as polynomials about its middle."""
    chain = term.chain
    basis = stack()
    start = 0
    space, knots, k = chain.space, chain.current.knots, chain.current.k
    order = space.degree + 1
    for piece in range(k + 1):
        term.middles[piece] = centre(space, knots, k, piece)
        piece_basis(space, knots, k, piece, basis)
        for d in range(order):
            for r in range(LANES):
                value = basis[(first + r) * order + d] if first + r < order else 0.0
                term.bases[(piece * order + d) * LANES + r] = value
        stop = len(chain.tree.x) if piece == k else sites_below(chain.tree, knots[piece])
        for site in range(start, stop):
            term.piece_of_site[index(site)] = piece
        start = stop


@inlined
def _write_run(term: TermState, joint: Joint, first: int, raw: int, degree: int) -> None:
    """Write those four functions in each row, given the `raw` columns of one curve."""
    space = term.chain.space
    sites = len(term.piece_of_site)
    runs = joint.run_starts.shape[1]
    unit, step = 1.0 / (space.upper - space.lower), columns_per_knot(space)
    reads, several = term.reads[0], len(term.chain.beta) > 1
    run, before = joint.runs, joint.raw_columns + first
    for i in range(len(reads)):
        curve = reads[index(i)] // sites if several else 0
        piece = term.piece_of_site[index(reads[index(i)] - curve * sites)]
        v = (term.x[index(i)] - term.middles[index(piece)]) * unit
        at = piece * (degree + 1)
        total = load(term.bases, (at + degree) * LANES)
        for d in range(degree):
            total = total * v + load(term.bases, (at + degree - 1 - d) * LANES)
        store(joint.run_values, (i * runs + run) * LANES, total * term.multiplier[0, index(i)])
        joint.run_starts[index(i), index(run)] = before + curve * raw + piece * step
    joint.runs += 1


@in_place
def describe(term: TermState, joint: Joint, gram: Floats2D, constraints: Floats2D) -> None:
    """Write the term's rows, its prior and its coefficients. A monotone term is held as it is.

    With u the level and v = c scale**2, the exponent of the prior is -(b'Pb - n u**2) / (2 v), and
    then -u**2 / (2 level_variance); or else u is held at zero.
    """
    chain, curves = term.chain, len(term.chain.beta)
    if term.joint_columns == 0:
        return
    space = chain.space
    k = chain.current.k
    raw = term.raw_columns // curves
    means = term.polynomials
    m = n_columns(space, k)
    size = row_size(space.degree)
    step = columns_per_knot(space)
    read_scales(term)
    draw_level_variance(chain)
    for first in range(0, space.degree + 1, LANES):
        _write_basis(term, first)
        if space.degree == 3:  # A constant unrolls the loop.
            _write_run(term, joint, first, raw, 3)
        else:
            _write_run(term, joint, first, raw, space.degree)
    for a in range(curves):
        at, spread = joint.raw_columns, chain.current.c[a] * chain.given.scale[a] ** 2
        for j in range(raw):
            piece = min(j // step, k)
            own = min(column(space, m, piece, j - piece * step), m - 1)
            joint.column_of[at + j], means[j] = joint.size + own, 0.0
        for piece in range(k + 1):
            sums, first = chain.work.sums[chain.current.rows[piece]], at + piece * step
            for r in range(space.degree + 1):
                means[piece * step + r] += sums[0, r] / chain.prior.rows
                for s in range(r + 1):
                    entry = sums[len(sums) - 1, (1 + s) * size + r] / spread
                    gram[first + r, first + s] += entry if s < r else 0.5 * entry
        level = 0.5 * (1.0 / chain.given.level_variance[a] - chain.prior.rows / spread)
        for i in range(raw):
            if chain.prior.intercept:
                for j in range(raw):
                    gram[at + i, at + j] += level * means[i] * means[j]
            else:
                constraints[joint.constraints, joint.column_of[at + i]] += means[i]
        for j in range(m):
            joint.coefficients[joint.size + j] = chain.beta[a, j]
        joint.raw_columns += raw
        joint.size += m
        joint.constraints += not chain.prior.intercept
    term.joint_start = joint.size - curves * m


@in_place
def adopt(term: TermState, joint: Joint) -> None:
    """Take up the coefficients of the joint draw."""
    beta = term.chain.beta
    m = term.joint_columns // len(beta)
    for a in range(len(beta)):
        for j in range(m):
            beta[a, j] = joint.coefficients[term.joint_start + a * m + j]
    if m:
        renew_share(term)


@in_place
def summarise(term: TermState) -> None:
    """Note what the prior of each curve needs, with c and the knots held."""
    for a in range(len(term.scale_sums)):
        sums = term.scale_sums[a]
        sums[0], sums[1], sums[2] = scale_sums(term.chain, a, term.constrained)


@in_place
def log_prior(term: TermState) -> float:
    """Return the log prior of the coefficients, as a function of the scales."""
    total = 0.0
    for a in range(len(term.scale_sums)):
        sums, scale = term.scale_sums[a], term.table.values[term.scale_places[a]]
        total += log_density_of_scale(scale, (sums[0], sums[1], sums[2]))
    return total


@inner
def _ranking_prior(term: TermState) -> float:
    """Return the log prior, with the coefficients measured along orthonormal curves."""
    chain = term.chain
    total, m = chain.prior.log_prior[chain.current.k], n_columns(chain.space, chain.current.k)
    total += chain.current.placing
    for a in range(len(chain.beta)):
        squares, level = prior_squares(chain, a)
        squares += 0.0 if chain.prior.learn_c else chain.prior.rows * level**2
        spread = chain.current.c[a] * chain.given.scale[a] ** 2
        total -= 0.5 * ((m - 1) * np.log(2.0 * np.pi * spread) + squares / spread)
    return float(total)


@in_place
def record(term: TermState, predictor: PredictorState, draw: int) -> None:
    """Record z, gamma, beta and c, the statistics, and the share of each row if there is room."""
    chain, statistics = term.chain, term.statistics[draw]
    out = Draw(
        term.z_draws[draw], term.gamma_draws[draw], term.beta_draws[draw], term.c_draws[draw]
    )
    read_scales(term)
    if term.keeps_draw:
        copy_draw(term.draw, out)
    else:
        layout.fill(chain, term.plan.shuffle, term.plan.redraw, out)
    if len(term.share_draws):
        if predictor.measured:
            renew_share(term)
        layout.copy_coefficients(term.share, term.share_draws[draw])
    for move in range(_RATES):
        statistics[move] = chain.tally[move, 1] / max(chain.tally[move, 0], 1.0)
    if not term.measures:
        term.log_posterior = predictor.likelihood.last_value + _ranking_prior(term)
    statistics[_RATES], statistics[_RATES + 1] = chain.current.k, chain.singular
    statistics[_RATES + 2], statistics[_RATES + 3] = term.log_posterior, out.beta[0, 0]
    statistics[_RATES + 4], statistics[_RATES + 5] = chain.prior.resolution, chain.current.flat
    chain.singular = 0
