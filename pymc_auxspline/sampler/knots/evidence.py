"""The marginal likelihood, or evidence, of a set of knots: the coefficients are integrated out.

The likelihood here is normal in the curve, log L = r'f - f'Wf / 2: either the model's own, or
its Gaussian approximation. The coefficients have the plain prior N(0, c scale**2 P^-1), except that
their level u (the mean of the curve over the rows) is N(0, level_variance), or zero if there
is no intercept. Under the plain prior the level is independent of the rest, so its prior can be
exchanged on its own.

This is the paper's equation 6, but given the noise sd, which the sampler draws in a step of its
own.
"""

import numpy as np

from pymc_auxspline.numerics import banded, couplings, gram, lines, narrow
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, inlined, inner, seldom
from pymc_auxspline.sampler.knots.factors import add_factors, has_factors
from pymc_auxspline.sampler.knots.state import Chain, Config


@inlined
def is_narrow(chain: Chain) -> bool:
    """Tell whether `evaluate` can use `narrow` or `lines`, which leave no factors behind."""
    if chain.couplings.size > 0:
        return lines.fits(chain.space, chain.couplings)
    return chain.separate and not has_factors(chain) and narrow.fits(chain.space)


@inlined
def _short_evidence(chain: Chain, a: int, spread: float, one: narrow.Reduction) -> float:
    """Return twice one curve's log evidence, as `factor` and `_exchange_level_prior` would."""
    given, prior = chain.given, chain.prior
    if not one.pivot * prior.limits.condition > (chain.tree.penalty > 0.0):
        return -np.inf
    mean = one.cross / prior.rows
    precision = prior.rows**2 / one.overlap
    ratio = precision * spread / prior.rows
    total = one.log_det + one.explained - precision * mean**2
    if prior.intercept:
        own = 1.0 / given.level_variance[a]
        after = max(precision - prior.rows / spread, 0.0) + own
        total += (precision * mean - own * given.shift[a]) ** 2 / after
        total -= own * given.shift[a] ** 2
        ratio *= own / after
    return float(total + np.log(ratio))


@seldom
def evidence_of_lines(chain: Chain, config: Config) -> float:
    """Return the log evidence of straight pieces under correlated noise, or NaN if it cannot."""
    spread = config.c[0] * chain.given.scale[0] ** 2
    pieces, weights = (
        Pieces(chain.work.sums, config.rows, config.k),
        (chain.given.precision, spread),
    )
    one = lines.reduce(chain.space, chain.tree, chain.couplings, config.knots, pieces, weights)
    return np.nan if one.pivot < 0.0 else 0.5 * _short_evidence(chain, 0, spread, one)


@inner
def evaluate(chain: Chain, config: Config) -> bool:
    """Write the evidence of a configuration whose pieces are up to date.

    Return False if that is not finite. Even so it means nothing until `has_full_rank` has passed.
    """
    tree = chain.tree
    given = chain.given
    curves = len(config.c)
    short = is_narrow(chain)
    if short and chain.couplings.size == 0:
        pieces, total = Pieces(chain.work.sums, config.rows, config.k), 0.0
        for a in range(curves):
            spread = config.c[a] * given.scale[a] ** 2
            channels = (tree.n_gram - curves + a, tree.n_gram + a)
            one = narrow.reduce(chain.space, pieces, channels, given.precision, spread)
            total += _short_evidence(chain, a, spread, one)
        config.evidence = 0.5 * total
        return bool(np.isfinite(total))
    config.evidence = evidence_of_lines(chain, config) if short else np.nan
    if not np.isnan(config.evidence):
        return bool(np.isfinite(config.evidence))
    # If the caller expected `narrow` or `lines`, it will not test the rank, so that is done here.
    return factor(chain, config) and (not short or has_full_rank(chain, config, True))


@inner
def has_full_rank(chain: Chain, config: Config, factored: bool) -> bool:
    """Test the rank of the knots that were evaluated last. If `factored`, P's factor is at hand."""
    work, pieces = chain.work, Pieces(chain.work.sums, config.rows, config.k)
    if not factored:
        if chain.tree.penalty > 0.0 and not chain.prior.monotone:  # `evaluate` has seen to it.
            return True
        if not gram.factor_prior(chain.space, pieces, work.design):
            return False
    limit = chain.prior.limits.condition
    return gram.well_conditioned(chain.space, chain.tree, pieces, work.design, work.probe, limit)


@inner
def add_likelihood(chain: Chain, config: Config, vector: Floats) -> None:
    """Write X'WX to `work.precision`, and X'r to a vector."""
    space = chain.space
    band = chain.work.precision
    tree = chain.tree
    curves = len(config.c)
    pieces, precision = Pieces(chain.work.sums, config.rows, config.k), chain.given.precision
    m = n_columns(space, pieces.k)
    reach = couplings.reach(space, chain.couplings, config.knots, pieces.k)
    banded.clear(band, space, m, curves, m if has_factors(chain) else reach)
    for i in range(index(m * curves)):
        vector[i] = 0.0
    channel = min(tree.n_gram - 1, 1)
    for a in range(curves):
        gram.add_vector(space, pieces, tree.n_gram + a, a, curves, vector)
        for b in range(a if chain.separate else 0, a + 1):
            gram.add_gram(space, pieces, channel, precision, (a, b, curves), band)
            channel += 1
    for i in range(index(m * curves)):
        vector[i] *= precision
    if chain.couplings.size > 0:
        couplings.add_couplings(space, chain.couplings, config.knots, pieces.k, precision, band)
    if has_factors(chain):
        add_factors(chain, config)


@inner
def factor(chain: Chain, config: Config) -> bool:
    """Do what `evaluate` does, for any term, and leave the factors in the work space.

    Under the plain prior, with precision Q and A = X'WX + Q = L L', the log evidence is
    (log det Q - log det A + |L^-1 X'r|**2) / 2.
    """
    space = chain.space
    work = chain.work
    curves = len(config.c)
    pieces = Pieces(work.sums, config.rows, config.k)
    m = n_columns(space, pieces.k)
    size = m * curves
    if not gram.factor_prior(space, pieces, work.design):
        return False
    add_likelihood(chain, config, work.mean)
    total = curves * banded.log_determinant(work.design, m)
    for a in range(curves):
        spread = config.c[a] * chain.given.scale[a] ** 2
        total -= m * np.log(spread)
        last = work.sums.shape[1] - 1
        gram.add_gram(space, pieces, last, 1.0 / spread, (a, a, curves), work.precision)
    if not banded.factor(work.precision, size):
        return False
    total += banded.solve_lower(work.precision, size, work.mean)
    total -= banded.log_determinant(work.precision, size)
    for a in range(curves):
        border = work.border[a]
        for i in range(index(size)):
            border[i] = 0.0
        gram.add_vector(space, pieces, 0, a, curves, border)
        for i in range(index(size)):
            border[i] *= 1.0 / chain.prior.rows
        banded.solve_lower(work.precision, size, border)
    config.evidence = 0.5 * (total + _exchange_level_prior(chain, config, size))
    return bool(np.isfinite(config.evidence))


@inner
def _exchange_level_prior(chain: Chain, config: Config, size: int) -> float:
    """Return twice the change in log evidence from giving the levels their own prior.

    Under the plain prior the levels u are N(0, T) with T = c scale**2 / n, and afterwards
    N(t, S) with t = border mean and S = border border'. So the evidence given u is the plain one
    times N(u; t, S) / N(u; 0, T). That is taken at u = 0 if there is no intercept, and is
    otherwise integrated over the prior of u, which is N(-shift, level_variance).
    """
    work = chain.work
    given = chain.given
    curves = len(config.c)
    overlap, level, linear = work.overlap, work.level, work.level_mean
    banded.clear(overlap, chain.space, 1, curves, 0)
    total = 0.0
    for a in range(curves):
        linear[a] = banded.dot(work.border[a], work.mean, size)
        total += np.log(config.c[a] * given.scale[a] ** 2 / chain.prior.rows)
        for b in range(a + 1):
            overlap.data[overlap.offset[a] + b] = banded.dot(work.border[a], work.border[b], size)
    if not banded.factor(overlap, curves):
        return -np.inf
    total -= banded.log_determinant(overlap, curves) + banded.solve_lower(overlap, curves, linear)
    if not chain.prior.intercept:
        return total
    banded.solve_upper(overlap, curves, linear)
    banded.clear(level, chain.space, 1, curves, 0)
    for a in range(curves):
        for b in range(curves):
            work.small[b] = a == b
        banded.solve_both(overlap, curves, work.small)
        plain = chain.prior.rows / (config.c[a] * given.scale[a] ** 2)
        work.small[a] = max(work.small[a] - plain, 0.0) + 1.0 / given.level_variance[a]
        for b in range(a + 1):
            level.data[level.offset[a] + b] = work.small[b]
        linear[a] -= given.shift[a] / given.level_variance[a]
        total -= np.log(given.level_variance[a]) + given.shift[a] ** 2 / given.level_variance[a]
    if not banded.factor(level, curves):
        return -np.inf
    return total - banded.log_determinant(level, curves) + banded.solve_lower(level, curves, linear)
