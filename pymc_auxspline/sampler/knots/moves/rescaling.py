"""A move for coefficients that have strayed far from their Gaussian approximation.

Over a run of zero counts, or of successes, the likelihood levels off while the approximation keeps
falling. A curve that wanders out there weighs far more than the approximation allows, so nearly
every ordinary proposal to leave is rejected. Without this move, the curve's 99% quantile for nearly
separated successes has 1.8 times the Monte Carlo error.
"""

import numpy as np

from pymc_auxspline.numerics import banded
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.jit import Floats, inner, kernel
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.coefficients import level_of, log_curve_prior
from pymc_auxspline.sampler.knots.state import Chain

# A coefficient that is this many sds from its mean has the same weight as picking none.
FAR = 3.0
# The sd of the log of the factor by which it is brought in or sent out.
STRIDE = 1.0


@inner
def _pick_weights(chain: Chain, m: int, residual: Floats, out: Floats) -> float:
    """Write e = L'b - mean, and (z / FAR)**4 for each coefficient. Return one plus their sum.

    z is a coefficient's distance from its conditional mean, in conditional sd, under the normal
    law that `sweep` has factored: z = (L e) / sqrt(diag(L L')).
    """
    band = chain.work.precision
    curves = len(chain.beta)
    total = 1.0
    for a in range(curves):
        for j in range(m):
            residual[j * curves + a] = chain.beta[a, j] - chain.given.shift[a]
    banded.multiply_upper(band, m * curves, residual)
    for i in range(m * curves):
        residual[i] -= chain.work.mean[i]
        gradient = precision = 0.0
        for j in range(band.first[i], i + 1):
            entry = band.data[band.offset[i] + j]
            entry = 1.0 / entry if j == i else entry
            gradient = gradient + entry * residual[j]
            precision = precision + entry**2
        out[i] = (gradient**2 / precision / FAR**2) ** 2
        total += out[i]
    return total


@kernel
def rescale_one(chain: Chain) -> float:
    """Scale one coefficient's distance from its conditional mean. Call `refactor` first.

    Coefficient i is picked with probability p(i | b), which favours the far ones, and often none
    is. It moves along a line (with the level taken off again, if there is no intercept) on which
    its distance t becomes t exp(s), with s symmetric. The line and its origin are the same on
    the way back, so the ratio of proposals is the Jacobian exp(s) times p(i | b') / p(i | b).
    Save the state, and return the log of that and of the prior's ratio, or -inf if nothing moved.
    """
    curves = len(chain.beta)
    m = n_columns(chain.space, chain.current.k)
    size = m * curves
    residual, chance = np.empty(size), np.empty(size)
    total = _pick_weights(chain, m, residual, chance)
    pick, i = total * chain.rng.random(), 0
    while i < size and pick >= chance[i]:
        pick = pick - chance[i]
        i = i + 1
    if i == size or (m == 1 and not chain.prior.intercept):
        return -np.inf
    curve = i % curves
    forward = chance[i] / total
    direction = np.zeros(m)
    white = np.zeros(size)
    direction[i // curves] = 1.0
    level = 0.0 if chain.prior.intercept else level_of(chain, direction)
    for j in range(m):
        direction[j] -= level
        white[j * curves + curve] = direction[j]
    banded.multiply_upper(chain.work.precision, size, white)
    distance = banded.dot(white, residual, size) / banded.dot(white, white, size)
    s = STRIDE * chain.rng.standard_normal()
    before = log_curve_prior(chain)
    layout.save(chain)
    for j in range(m):
        chain.beta[curve, j] += np.expm1(s) * distance * direction[j]
    total = _pick_weights(chain, m, residual, chance)
    return float(s + np.log(chance[i] / total / forward) + log_curve_prior(chain) - before)
