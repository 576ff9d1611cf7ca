"""The mode of the coefficients for given knots, and the normal law about it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_auxspline.numerics import banded, gram
from pymc_auxspline.numerics.banded import Band
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, inner, kernel
from pymc_auxspline.sampler.evidence import add_likelihood
from pymc_auxspline.sampler.stand_in import Expansion, View, current_curve, expand, install
from pymc_auxspline.sampler.state import Chain
from pymc_auxspline.sampler.sweep import refactor

MAX_ITERATIONS = 25
# Newton stops when a step promises less than this gain in log density.
TOLERANCE = 1e-3
# A loose floor on the weights, which leaves Newton's steps nearly as they are.
PULL = 1e4


class Normal(NamedTuple):
    """N(mean, (root root')^-1)."""

    mean: Floats
    root: Floats
    log_volume: float  # log det root

    def colour(self, white: Floats) -> Floats:
        """Return the deviation from the mean that standard normal noise stands for."""
        if len(white) == 0:
            return white
        return np.asarray(linalg.blas.dtrsv(self.root, white, lower=1, trans=1))


@inner
def _unfold(band: Band, matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(band.first[i], i + 1):
            matrix[i, j] = matrix[j, i] = band.data[band.offset[i] + j]


@inner
def unfold_prior(chain: Chain, matrix: Floats, means: Floats) -> None:
    """Write P in full, and the weights that give the level, over zeros."""
    space, band, m = chain.space, chain.work.precision, len(means)
    pieces = Pieces(chain.work.sums, chain.current.rows, chain.current.k[0])
    banded.clear(band, space, m, 1, space.degree)
    gram.add_gram(space, pieces, pieces.sums.shape[1] - 1, 1.0, (0, 0, 1), band)
    gram.add_vector(space, pieces, 0, 0, 1, means)
    _unfold(band, matrix)
    for j in range(m):
        means[j] /= chain.prior.rows


@kernel
def _dense_prior(chain: Chain) -> tuple[Floats, Floats]:
    m = n_columns(chain.space, chain.current.k[0])
    matrix, means = np.zeros((m, m)), np.zeros(m)
    unfold_prior(chain, matrix, means)
    return matrix, means


@kernel
def _dense_likelihood(chain: Chain) -> tuple[Floats, Floats]:
    """Return X'WX and X'r in full, for the curve itself and not for its shifted self."""
    curves = len(chain.beta)
    size = n_columns(chain.space, chain.current.k[0]) * curves
    matrix, vector = np.zeros((size, size)), np.zeros(size)
    add_likelihood(chain, chain.current, vector)
    _unfold(chain.work.precision, matrix)
    for i in range(size):
        for j in range(size):
            vector[i] += matrix[i, j] * chain.given.shift[j % curves]
    return matrix, vector


class Coefficients:
    """The free coefficients theta of the chain's current knots, and their prior.

    theta interleaves the curves. Without an intercept it holds coordinates in an orthonormal
    basis of the coefficients whose level is zero. Build it after `refactor`.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, self.curves = chain, len(chain.beta)
        cross, means = _dense_prior(chain)
        self.m, rows = len(means), chain.prior.rows
        self.basis = None if chain.prior.intercept else linalg.null_space(means[None])
        if self.basis is not None:
            cross, means = self.basis.T @ cross @ self.basis, means @ self.basis
        level, size = means[:, None] * means, len(cross)
        self.precision = np.zeros((size * self.curves,) * 2)
        log_det = 2.0 * np.log(linalg.lapack.dpotrf(cross)[0].diagonal()).sum() if size else 0.0
        self.log_constant = 0.0
        for a in range(self.curves):
            spread = chain.current.c.item(a) * chain.given.scale.item(a) ** 2
            variance = chain.given.level_variance.item(a)
            block = (cross - rows * level) / spread + level / variance
            self.precision[a :: self.curves, a :: self.curves] = block
            exchange = math.log(spread / rows / variance) if self.basis is None else 0.0
            self.log_constant += 0.5 * (log_det - size * math.log(2 * math.pi * spread) + exchange)

    def log_prior(self, theta: Floats) -> float:
        """Return the log prior density."""
        return float(self.log_constant - 0.5 * (theta @ self.precision @ theta))

    def read(self) -> Floats:
        """Return the chain's coefficients as theta."""
        beta = self.chain.beta[:, : self.m]
        return (beta if self.basis is None else beta @ self.basis).T.flatten()

    def write(self, theta: Floats) -> Floats:
        """Give the chain these coefficients, and return their curve."""
        beta = theta.reshape(-1, self.curves)
        self.chain.beta[:, : self.m] = (beta if self.basis is None else self.basis @ beta).T
        return current_curve(self.chain)

    def solve(self, expansion: Expansion, penalty: float) -> Normal | None:
        """Return the normal law proportional to the expansion times the prior**penalty."""
        install(self.chain, expansion, PULL)
        if not refactor(self.chain):
            return None
        matrix, vector = _dense_likelihood(self.chain)
        if self.basis is not None:
            basis = np.kron(self.basis, np.eye(self.curves))
            matrix, vector = basis.T @ matrix @ basis, vector @ basis
        if len(vector) == 0:
            return Normal(vector, matrix, 0.0)
        root, failed = linalg.lapack.dpotrf(matrix + penalty * self.precision, lower=1)
        if failed:
            return None
        return Normal(
            linalg.lapack.dpotrs(root, vector, lower=1)[0], root, np.log(root.diagonal()).sum()
        )


def find_mode(
    free: Coefficients,
    view: View,
    start: Expansion,
    spread: Floats,
    penalty: float,
    tolerance: float = TOLERANCE,
) -> tuple[Normal | None, float]:
    """Maximise likelihood * prior**penalty by Newton's method, and return the gain still to come.

    The answer depends on the knots and on `start`, never on the chain's coefficients. Those,
    and the chain's stand-in, are overwritten. It is None if no possible curve was found.
    """

    def height(theta: Floats) -> float:
        value = view.log(free.write(theta), None) + penalty * free.log_prior(theta)
        return value if np.isfinite(value) else -np.inf

    law = free.solve(start, penalty)
    if law is None:
        return None, np.inf
    theta, best, left = law.mean, height(law.mean), np.inf
    for share in (0.9, 0.5, 0.0):  # Back away toward the flat curve at `loc`.
        if best == -np.inf:
            theta = share * law.mean
            best = height(theta)
    for _ in range(MAX_ITERATIONS if best > -np.inf else 0):
        expansion = expand(view, free.write(theta).reshape(spread.shape), spread)
        newer = None if expansion is None else free.solve(expansion, penalty)
        if newer is None:
            break
        law, step = newer, newer.mean - theta
        left = 0.5 * np.sum((step @ law.root) ** 2)
        if left < tolerance:
            break
        length, value = 1.0, height(theta + step)
        while value <= best and length > 1e-12:
            length *= 0.25
            value = height(theta + length * step)
        if value <= best:
            break
        while value - best > 10.0 and (further := height(theta + 2 * length * step)) > value:
            length, value = 2 * length, further  # Far from the mode, the step may be too timid.
        theta, best = theta + length * step, value
    return (law._replace(mean=theta) if best > -np.inf else None), left
