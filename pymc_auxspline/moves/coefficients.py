"""Drawing the coefficients given the knots, from the factors that `sweep` leaves behind.

With unequal weights the coefficients are a one-to-one function of standard normal noise e:
L'b = mean + e, shifted along the border until the levels take values of their own, which are a
like function of further noise. Under the normal likelihood e is independent of the knots. So it
can be carried across a move of the knots, and then the curve changes only near that move.

A proposal may give e heavier tails than the normal's, as e = sinh(tails u) / tails with u normal.
"""

import numpy as np

from pymc_auxspline.moves.state import Chain, copy_config
from pymc_auxspline.numerics import banded, gram
from pymc_auxspline.numerics.basis import columns_per_knot, n_columns
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, inlined, inner, kernel


@inner
def level_of(chain: Chain, coefficients: Floats) -> float:
    """Return the mean over the rows of the curve with these coefficients and the current knots."""
    pieces = Pieces(chain.work.sums, chain.current.rows, chain.current.k[0])
    m, sums = n_columns(chain.space, pieces.k), chain.work.probe
    for j in range(m):
        sums[j] = 0.0
    gram.add_vector(chain.space, pieces, 0, 0, 1, sums)
    return banded.dot(sums, coefficients, m) / chain.prior.rows


@kernel
def draw_level_variance(chain: Chain) -> None:
    """Draw the variance of the levels' normal prior, given the current coefficients.

    With c learned, a level u is Cauchy(0, scale): normal, with a variance that is scale**2 over
    a chi-square with one degree of freedom. Given u, that variance is (scale**2 + u**2) over a
    chi-square with two. It is drawn afresh for each update, and so is not part of the trace.
    """
    given = chain.given
    for a in range(len(given.scale)):
        variance = given.scale[a] ** 2
        if not chain.prior.learn_c:
            variance *= chain.current.c[a] / chain.prior.rows
        elif chain.prior.intercept:
            variance += level_of(chain, chain.beta[a]) ** 2
            variance /= 2.0 * chain.rng.standard_exponential()
        given.level_variance[a] = variance


@kernel
def draw_uniform(chain: Chain) -> None:
    """Draw the coefficients from their posterior when the weights are equal.

    Apart from the level they are normal with mean s (X'X)^-1 X'r and covariance
    s noise**2 (X'X)^-1, where s = g / (1 + g) and g = c scale**2 / noise**2.
    """
    given, beta = chain.given, chain.beta[0]
    m, variance = n_columns(chain.space, chain.current.k[0]), given.noise[0] ** 2
    spread = chain.current.c[0] * given.scale[0] ** 2
    shrink = spread / (spread + variance)
    for j in range(m):
        beta[j] = (
            shrink * chain.work.mean[j] + np.sqrt(shrink * variance) * chain.rng.standard_normal()
        )
    banded.solve_upper(chain.work.design, m, beta)
    change = -level_of(chain, beta)
    if chain.prior.intercept:
        precision = chain.prior.rows / variance + 1.0 / given.level_variance[0]
        change += given.shift[0] * chain.prior.rows / variance / precision
        change += chain.rng.standard_normal() / np.sqrt(precision)
    for j in range(m):
        beta[j] += change


@inner
def _set_levels(chain: Chain, size: int, vector: Floats, wanted: Floats) -> None:
    """Shift a vector along the border until border vector = wanted, which is overwritten."""
    border, curves = chain.work.border, len(chain.work.border)
    for a in range(curves):
        wanted[a] -= banded.dot(border[a], vector, size)
    banded.solve_both(chain.work.overlap, curves, wanted)
    for a in range(curves):
        for i in range(size):
            vector[i] += border[a, i] * wanted[a]


@inner
def _stretch_tails(chain: Chain, row: int, size: int, tails: float, forward: bool) -> float:
    """Map normal noise u to e = sinh(tails u) / tails, or back. Return log N(e) / density(e)."""
    noise, total = chain.work.white[row], 0.0
    levels = len(chain.beta) if chain.prior.intercept else 0
    for entry in range(-levels, size if tails > 0.0 else -levels):
        e = np.sinh(tails * noise[entry]) / tails if forward else noise[entry]
        u = noise[entry] if forward else np.arcsinh(tails * e) / tails
        total += 0.5 * (u**2 - e**2 + np.log1p((tails * e) ** 2))
        noise[entry] = e if forward else u
    return total


@kernel
def whiten(chain: Chain, tails: float) -> float:
    """Find the noise behind the current coefficients, and save the current knots.

    Its part along the border has no effect on them, so that part is drawn afresh. Return
    the log of the normal density of the noise over its density with these `tails`.
    """
    work, beta, curves = chain.work, chain.beta, len(chain.beta)
    m = n_columns(chain.space, chain.current.k[0])
    size, noise, fresh = m * curves, work.white[0], work.white[1]
    levels = noise[len(noise) - curves :]
    for a in range(curves):
        for j in range(m):
            noise[j * curves + a] = beta[a, j] - chain.given.shift[a]
    banded.multiply_upper(work.precision, size, noise)
    for a in range(curves):
        levels[a] = banded.dot(work.border[a], noise, size)
    if chain.prior.intercept:
        banded.multiply_upper(work.level, curves, levels)
    for i in range(size):
        noise[i] -= work.mean[i]
        fresh[i] = chain.rng.standard_normal()
    for a in range(curves):
        levels[a] -= work.level_mean[a]
        work.small[a] = banded.dot(work.border[a], fresh, size)
    _set_levels(chain, size, noise, work.small)
    copy_config(chain.current, chain.saved)
    return _stretch_tails(chain, 0, size, tails, False)


@inlined
def _mix(chain: Chain, keep: float, old: int, new: int) -> None:
    white = chain.work.white
    white[1, new] = keep * white[0, old] + np.sqrt(1.0 - keep**2) * white[1, new]


@inner
def _carry(chain: Chain, keep: float) -> None:
    """Carry the noise from the saved knots to the current ones, renewing part of it.

    Knots that both have cut the columns into runs, which are paired off in order. A column with
    no partner gets fresh noise. The pairing is the same in both directions, and paired entries
    are standard normal with correlation `keep`, so the step is reversible.
    """
    space, old, new, curves = chain.space, chain.saved, chain.current, len(chain.current.c)
    k_old, k_new = old.k[0], new.k[0]
    m_old, m_new = n_columns(space, k_old), n_columns(space, k_new)
    white, width = chain.work.white, columns_per_knot(space)
    for entry in range(m_new * curves):
        white[1, entry] = chain.rng.standard_normal()
    for entry in range(white.shape[1] - curves, white.shape[1]):
        white[1, entry] = chain.rng.standard_normal()
        _mix(chain, keep, entry, entry)
    i = j = start_old = start_new = 0
    while True:
        while i < k_old and j < k_new and old.knots[i] != new.knots[j]:
            if old.knots[i] < new.knots[j]:
                i += 1
            else:
                j += 1
        shared = i < k_old and j < k_new
        stop_old = min((i + 1) * width, m_old) if shared else m_old
        stop_new = min((j + 1) * width, m_new) if shared else m_new
        for entry in range(min(stop_old - start_old, stop_new - start_new) * curves):
            _mix(chain, keep, start_old * curves + entry, start_new * curves + entry)
        if not shared:
            return
        i, j, start_old, start_new = i + 1, j + 1, stop_old, stop_new


@kernel
def colour(chain: Chain, keep: float, tails: float) -> float:
    """Set the coefficients from the carried noise, and return as `whiten` does.

    With `keep` and `tails` at zero this is a fresh draw from the normal posterior.
    """
    work, beta, curves = chain.work, chain.beta, len(chain.beta)
    m = n_columns(chain.space, chain.current.k[0])
    size, vector = m * curves, work.white[1]
    _carry(chain, keep)
    excess = _stretch_tails(chain, 1, size, tails, True)
    for a in range(curves):
        work.small[a] = (
            work.level_mean[a] + vector[len(vector) - curves + a] if chain.prior.intercept else 0.0
        )
    if chain.prior.intercept:
        banded.solve_upper(work.level, curves, work.small)
    for i in range(size):
        vector[i] += work.mean[i]
    _set_levels(chain, size, vector, work.small)
    banded.solve_upper(work.precision, size, vector)
    for a in range(curves):
        for j in range(m):
            beta[a, j] = vector[j * curves + a] + chain.given.shift[a]
    return excess
