"""The logs of tail probabilities, which keep their digits where the probabilities underflow.

A `side` is 1 for the upper tail and -1 for the lower. SciPy's own functions cannot be called from a
kernel that is cached on disk. The series and the continued fractions are those of the Digital
Library of Mathematical Functions, 7.12.1, 8.7.1, 8.9.2 and 8.17.22.
"""

import math

import numpy as np

from pymc_auxspline.numerics.jit import inlined, inner
from pymc_auxspline.numerics.precision import TINY

# A series or a fraction ends when a term changes it by less than this share. That takes a few times
# the root of the largest shape, in terms.
TOLERANCE, MOST_TERMS = 1e-15, 100_000
# The normal tail underflows a little beyond this many sds, where its series has twelve digits.
SERIES_FROM = 35.0


@inlined
def log_complement(log_chance: float) -> float:
    """Return log(1 - p), given log p."""
    if log_chance > -math.log(2.0):
        return float(np.log(-math.expm1(log_chance)))
    return math.log1p(-math.exp(log_chance))


@inlined
def tail_of_hazard(hazard: float, side: float) -> float:
    """Return a tail of the standard exponential law, which is that of any cumulative hazard."""
    return -hazard if side > 0.0 else log_complement(-hazard)


@inner
def normal_tail(z: float, side: float) -> float:
    """Return a tail of the standard normal law."""
    z = side * z
    if z < SERIES_FROM:
        return float(np.log(0.5 * math.erfc(z / math.sqrt(2.0))))
    t = 1.0 / z**2
    series = 1.0 - t * (1.0 - 3.0 * t * (1.0 - 5.0 * t * (1.0 - 7.0 * t)))
    return -0.5 * z**2 + math.log(series / (z * math.sqrt(2.0 * math.pi)))


@inlined
def _lentz(numerator: float, denominator: float, c: float, d: float) -> tuple[float, float]:
    """Take a continued fraction one level deeper. The product of the two is its new factor."""
    return denominator + numerator / c + TINY, 1.0 / (denominator + numerator * d + TINY)


@inner
def gamma_tail(a: float, x: float, side: float) -> float:
    """Return a tail of the gamma law of shape a and scale one."""
    front = a * np.log(x) - x - math.lgamma(a)
    if x < a + 1.0:
        term = total = 1.0 / a
        for j in range(1, MOST_TERMS):
            term *= x / (a + j)
            total += term
            if not term > TOLERANCE * total:
                break
        lower = float(front + np.log(total))
        return log_complement(lower) if side > 0.0 else lower
    fraction = c = x + 1.0 - a
    d = 0.0
    for j in range(1, MOST_TERMS):
        c, d = _lentz(j * (a - j), x + 1.0 - a + 2.0 * j, c, d)
        fraction *= c * d
        if not abs(c * d - 1.0) > TOLERANCE:
            break
    upper = float(front - np.log(fraction))
    return upper if side > 0.0 else log_complement(upper)


@inner
def _below(a: float, b: float, x: float, rest: float) -> float:
    """Return the lower tail of a beta law, from a fraction that is quick below the mean."""
    fraction, c, d = 1.0, 1.0, 0.0
    for j in range(1, MOST_TERMS):
        m = j // 2
        factor = -(a + m) * (a + b + m) if j % 2 else m * (b - m)
        c, d = _lentz(factor * x / ((a + j - 1.0) * (a + j)), 1.0, c, d)
        fraction *= c * d
        if j % 2 and not abs(c * d - 1.0) > TOLERANCE:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return float(a * np.log(x) + b * np.log(rest) - log_beta - np.log(a * fraction))


@inner
def beta_tail(a: float, b: float, x: float, rest: float, side: float) -> float:
    """Return a tail of the beta law. `rest` is 1 - x, with all its own digits."""
    if x < (a + 1.0) / (a + b + 2.0):
        lower = _below(a, b, x, rest)
        return log_complement(lower) if side > 0.0 else lower
    upper = _below(b, a, rest, x)
    return upper if side > 0.0 else log_complement(upper)


@inner
def student_tail(nu: float, t: float, side: float) -> float:
    """Return a tail of Student's law."""
    total = nu + t**2
    outer = beta_tail(0.5 * nu, 0.5, nu / total, t**2 / total, -1.0) - math.log(2.0)
    return outer if side * t > 0.0 else log_complement(outer)
