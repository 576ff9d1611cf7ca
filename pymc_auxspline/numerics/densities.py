"""The log densities and special functions that the model, the families and the moves share.

Among them is the prior on c, the constant of the paper's g-prior (equation 4), which the paper
fixes.
"""

import math
from typing import TypeVar

import numpy as np

from pymc_auxspline.numerics.jit import Floats, inlined
from pymc_auxspline.numerics.precision import LARGEST_EXPONENT

# P(c > u n) = (1 + u)**-C_TAIL: the hyper-g/n prior of Liang et al. (2008) with their a = 3.
C_TAIL = 0.5
# With `select`, a curve that has no knots has this chance of having no effect. Its log c is then
# normal with sd one about LOG_C_NONE, so that it moves the data by a thousandth of their noise.
P_NONE, LOG_C_NONE = 0.5, -15.0
# A c below this means no effect. Either law puts less than 1e-5 on the other's side of it.
C_NONE = 2e-5
# With `flat`, part of the prior adds this weight, for each row, on the squared rise of every piece.
# A piece then rises by a thousandth of the curve's sd. A greater weight would cost P its digits.
FLATNESS = 1e6

Number = TypeVar("Number", float, Floats)
Three = tuple[float, float, float]
# From this alpha on, Stirling's series is more exact than a difference of log gammas.
STIRLING_FROM = 1e6
# From this value on, the asymptotic series for digamma has nine good digits.
SERIES_FROM = 6.0


@inlined
def c_log_density(c: Number, n: float, p_none: float) -> Number:
    """Return the log prior density of c, for n rows. Takes numbers or tensors."""
    usual = C_TAIL / n * (1.0 + c / n) ** -(1.0 + C_TAIL)
    none = np.exp(-0.5 * (np.log(c) - LOG_C_NONE) ** 2) / (c * (2.0 * np.pi) ** 0.5)
    return np.log((1.0 - p_none) * usual + p_none * none)


@inlined
def increment_precision(n: float, m: float) -> float:
    """Return the precision of a rise between m monotone coefficients, times c scale**2.

    A line that rises by d has variance d**2 / 12 over even x, so a line has the g-prior's size.
    More coefficients share that variance out.
    """
    return n * (m - 1) / 12.0


@inlined
def log_density_of_scale(scale: float, sums: Three) -> float:
    """Return a curve's log prior as a function of its scale.

    `sums` holds the number of coefficients whose spread is the scale, the squares of the normal
    ones over c, and the level if that is Cauchy.
    """
    free, squares, level = sums
    return -free * math.log(scale) - 0.5 * squares / scale**2 - math.log1p((level / scale) ** 2)


@inlined
def log_density_of_noise(rows: int, squares: float, log_sigma: float) -> float:
    """Return the normal log-likelihood of log sigma, given the whitened sum of squares."""
    return -rows * log_sigma - 0.5 * squares * math.exp(min(-2.0 * log_sigma, LARGEST_EXPONENT))


@inlined
def softplus(value: float) -> float:
    """Return log(1 + exp(value))."""
    return max(value, 0.0) + math.log1p(math.exp(-abs(value)))


@inlined
def log_rising(alpha: float, count: float) -> float:
    """Return log Gamma(alpha + count) / Gamma(alpha), which keeps its digits for a vast alpha."""
    if count == 0.0:
        return 0.0
    if alpha < STIRLING_FROM:
        return math.lgamma(alpha + count) - math.lgamma(alpha)
    return count * math.log(alpha) + (alpha + count - 0.5) * math.log1p(count / alpha) - count


@inlined
def digamma(value: float) -> float:
    """Return the derivative of log Gamma, to about nine digits, for a positive value."""
    total = 0.0
    while 0.0 < value < SERIES_FROM:
        total = total - 1.0 / value
        value = value + 1.0
    t = 1.0 / value**2
    return (
        total
        + math.log(value)
        - 0.5 / value
        - t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t / 240)))
    )
