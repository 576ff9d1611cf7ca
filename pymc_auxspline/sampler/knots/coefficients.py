"""Drawing the coefficients from their normal conditional, given the knots.

The coefficients b are a one-to-one function of whitened coefficients e, which are standard normal.
With L the Cholesky factor that `sweep` leaves behind, L'b = mean + e. That b is then shifted along
the border until each curve's level has its own value, which is whitened in the same way.

Under a normal likelihood e is independent of the knots. So it can be carried across a move of the
knots, and then the curve changes only near that move.

A proposal may give e heavier tails than the normal's, as e = sinh(tails u) / tails with u normal.
"""

import numpy as np

from pymc_auxspline.numerics import banded, gram
from pymc_auxspline.numerics.basis import centre, columns_per_knot, n_columns
from pymc_auxspline.numerics.densities import Three, increment_precision
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, in_place, inlined, inner
from pymc_auxspline.sampler.knots.state import Chain


@inner
def level_of(chain: Chain, coefficients: Floats) -> float:
    """Return the mean over the rows of the curve with these coefficients and the current knots."""
    pieces = Pieces(chain.work.sums, chain.current.rows, chain.current.k)
    m, sums = n_columns(chain.space, pieces.k), chain.work.probe
    for j in range(m):
        sums[j] = 0.0
    gram.add_vector(chain.space, pieces, 0, 0, 1, sums)
    return banded.dot(sums, coefficients, m) / chain.prior.rows


@in_place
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


@in_place
def prior_squares(chain: Chain, curve: int) -> tuple[float, float]:
    """Return b'Pb for one curve's coefficients b without their level, and that level."""
    m = n_columns(chain.space, chain.current.k)
    beta = chain.beta[curve]
    vector = chain.work.probe
    level, squares = level_of(chain, beta), 0.0
    if chain.prior.monotone:
        for j in range(1, m):
            squares += (beta[j] - beta[j - 1]) ** 2
        return squares * increment_precision(chain.prior.rows, m), level
    for j in range(m):
        vector[j] = beta[j] - level
    banded.multiply_upper(chain.work.design, m, vector)
    return banded.dot(vector, vector, m), level


@in_place
def scale_sums(chain: Chain, curve: int, constrained: bool) -> Three:
    """Return what `log_density_of_scale` needs of one curve, with c and the knots held."""
    prior = chain.prior
    beta = chain.beta[curve]
    m = n_columns(chain.space, chain.current.k)
    squares, level = prior_squares(chain, curve)
    free = float(m - 1 + prior.intercept)
    for j in range(1, m if prior.monotone and constrained else 0):
        free -= beta[j] == beta[j - 1]  # A rise of zero has no scale.
    if prior.intercept and not prior.learn_c:
        squares += prior.rows * level**2
    return free, squares / chain.current.c[curve], level * (prior.intercept and prior.learn_c)


@in_place
def log_curve_prior(chain: Chain) -> float:
    """Return the exponent of the coefficients' prior, given c and the level's variance."""
    given, total = chain.given, 0.0
    for a in range(len(chain.beta)):
        squares, level = prior_squares(chain, a)
        total += squares / (chain.current.c[a] * given.scale[a] ** 2)
        total += level**2 / given.level_variance[a]
    return -0.5 * total


@in_place
def measure_fit(chain: Chain) -> tuple[float, float, float]:
    """Return three sums for a term of one curve, from the factors of the last sweep.

    They are 2 r'f - f'Wf at its coefficients, and then the two parts of twice the log evidence
    under the plain prior: log det Q - log det A, and |L^-1 X'r|**2.
    """
    work, m = chain.work, n_columns(chain.space, chain.current.k)
    spread = chain.current.c[0] * chain.given.scale[0] ** 2
    vector = work.probe
    other = work.white[0]
    for j in range(m):
        vector[j] = other[j] = chain.beta[0, j] - chain.given.shift[0]
    banded.multiply_upper(work.precision, m, vector)
    banded.multiply_upper(work.design, m, other)
    fit = 2.0 * banded.dot(vector, work.mean, m) - banded.dot(vector, vector, m)
    log_det = banded.log_determinant(work.design, m) - banded.log_determinant(work.precision, m)
    return (
        fit + banded.dot(other, other, m) / spread,
        log_det - m * np.log(spread),
        banded.dot(work.mean, work.mean, m),
    )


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
def _widen_tails(chain: Chain, row: int, size: int, tails: float, forward: bool) -> float:
    """Map a normal u to e = sinh(tails u) / tails, or back. Return log N(e) / density(e)."""
    white, total = chain.work.white[row], 0.0
    levels = len(chain.beta) if chain.prior.intercept else 0
    for entry in range(-levels, size if tails > 0.0 else -levels):
        e = np.sinh(tails * white[entry]) / tails if forward else white[entry]
        u = white[entry] if forward else np.arcsinh(tails * e) / tails
        total += 0.5 * (u**2 - e**2 + np.log1p((tails * e) ** 2))
        white[entry] = e if forward else u
    return total


@in_place
def whiten(chain: Chain, tails: float) -> float:
    """Compute the whitened coefficients from the current ones.

    Their part along the border has no effect on the curve, so that part is drawn afresh. Return the
    log of their normal density over their density with these `tails`.
    """
    work = chain.work
    beta = chain.beta
    curves = len(chain.beta)
    m = n_columns(chain.space, chain.current.k)
    size = m * curves
    white = work.white[0]
    fresh = work.white[1]
    levels = white[len(white) - curves :]
    for a in range(curves):
        for j in range(m):
            white[j * curves + a] = beta[a, j] - chain.given.shift[a]
    banded.multiply_upper(work.precision, size, white)
    for a in range(curves):
        levels[a] = banded.dot(work.border[a], white, size)
    if chain.prior.intercept:
        banded.multiply_upper(work.level, curves, levels)
    for i in range(size):
        white[i] -= work.mean[i]
        fresh[i] = chain.rng.standard_normal()
    for a in range(curves):
        levels[a] -= work.level_mean[a]
        work.small[a] = banded.dot(work.border[a], fresh, size)
    _set_levels(chain, size, white, work.small)
    return _widen_tails(chain, 0, size, tails, False)


@inlined
def _mix(chain: Chain, correlation: float, old: int, new: int) -> None:
    white = chain.work.white
    white[1, new] = correlation * white[0, old] + np.sqrt(1.0 - correlation**2) * white[1, new]


@inner
def _distance(chain: Chain, old_piece: int, new_piece: int) -> float:
    space, old, new = chain.space, chain.saved, chain.current
    here = centre(space, old.knots, old.k, old_piece)
    return abs(here - centre(space, new.knots, new.k, new_piece))


@inner
def _carry(chain: Chain, correlation: float) -> None:
    """Carry the whitened coefficients from the saved knots to the new ones, renewing them in part.

    The entries for a piece's first columns move the curve mostly on that piece. So the old pieces
    are paired with the new from the left, passing over a piece if its neighbour lies nearer to its
    partner. A column with no partner is drawn afresh.

    The centres are in order, so only the piece further left can be passed over, and the pairing is
    the same in both directions. Paired entries are standard normal with this `correlation`, so the
    step is reversible.
    """
    space = chain.space
    white = chain.work.white
    curves = len(chain.current.c)
    size_old = n_columns(space, chain.saved.k) * curves
    size_new = n_columns(space, chain.current.k) * curves
    for entry in range(size_new):
        white[1, entry] = chain.rng.standard_normal()
    for entry in range(white.shape[1] - curves, white.shape[1]):
        white[1, entry] = chain.rng.standard_normal()
        _mix(chain, correlation, entry, entry)
    i = 0
    j = 0
    width = columns_per_knot(space) * curves
    while i * width < size_old and j * width < size_new:
        apart = _distance(chain, i, j) if i > 0 else 0.0
        if _distance(chain, i + 1, j) < apart:
            i += 1
        elif _distance(chain, i, j + 1) < apart:
            j += 1
        else:
            for entry in range(min(width, size_old - i * width, size_new - j * width)):
                _mix(chain, correlation, i * width + entry, j * width + entry)
            i, j = i + 1, j + 1


@in_place
def colour(chain: Chain, correlation: float, tails: float) -> float:
    """Set the coefficients from the carried whitened ones, and return the same ratio as `whiten`.

    With `correlation` and `tails` at zero this is a fresh draw from the normal posterior.
    """
    _carry(chain, correlation)
    size = n_columns(chain.space, chain.current.k) * len(chain.beta)
    excess = _widen_tails(chain, 1, size, tails, True)
    _set_coefficients(chain)
    return excess


@in_place
def go_to_mean(chain: Chain) -> None:
    """Set the coefficients to their mean, for the knots and the likelihood last factored."""
    for entry in range(chain.work.white.shape[1]):
        chain.work.white[1, entry] = 0.0
    _set_coefficients(chain)


@in_place
def _set_coefficients(chain: Chain) -> None:
    """Set the coefficients from the whitened ones in the second row of `work.white`."""
    work = chain.work
    beta = chain.beta
    curves = len(chain.beta)
    m = n_columns(chain.space, chain.current.k)
    size, vector = m * curves, work.white[1]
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
