"""The coefficients and their prior as dense arrays, for the moves that need them so.

Those are the paper's joint move (section 3.1), and the general sampler's trajectories.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_auxspline.numerics import banded, gram
from pymc_auxspline.numerics.banded import Band
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, inner, kernel
from pymc_auxspline.sampler.knots.evidence import add_likelihood
from pymc_auxspline.sampler.knots.state import Chain


class NormalLaw(NamedTuple):
    """N(mean, (root root')^-1)."""

    mean: Floats
    root: Floats
    log_volume: float  # log det root

    def colour(self, white: Floats) -> Floats:
        """Return the deviation from the mean for some whitened coefficients."""
        if len(white) == 0:
            return white
        return np.asarray(linalg.blas.dtrsv(self.root, white, lower=1, trans=1))


@inner
def _unfold(band: Band, matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(band.first[i], i + 1):
            matrix[i, j] = matrix[j, i] = band.data[band.offset[i] + j]


@kernel
def dense_prior(chain: Chain) -> tuple[Floats, Floats]:
    """Return P in full, and the weights that give the level."""
    space = chain.space
    band = chain.work.precision
    m = n_columns(chain.space, chain.current.k)
    matrix = np.zeros((m, m))
    means = np.zeros(m)
    pieces = Pieces(chain.work.sums, chain.current.rows, chain.current.k)
    banded.clear(band, space, m, 1, space.degree)
    gram.add_gram(space, pieces, pieces.sums.shape[1] - 1, 1.0, (0, 0, 1), band)
    gram.add_vector(space, pieces, 0, 0, 1, means)
    _unfold(band, matrix)
    for j in range(m):
        means[j] /= chain.prior.rows
    return matrix, means


@kernel
def _dense_likelihood(chain: Chain) -> Floats:
    """Return X'WX in full."""
    size = n_columns(chain.space, chain.current.k) * len(chain.beta)
    matrix = np.zeros((size, size))
    add_likelihood(chain, chain.current, np.zeros(size))
    _unfold(chain.work.precision, matrix)
    return matrix


class Coefficients:
    """The free coefficients theta of the chain's current knots, and their prior.

    theta interleaves the curves. Without an intercept it holds coordinates in an orthonormal
    basis of the coefficients whose level is zero. Build it after `refactor`.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, self.curves = chain, len(chain.beta)
        cross, means = dense_prior(chain)
        self.m, rows = len(means), chain.prior.rows
        self.basis = None if chain.prior.intercept else linalg.null_space(means[None])
        if self.basis is not None:
            cross = self.basis.T @ cross @ self.basis
            means = means @ self.basis
        level = means[:, None] * means
        size = len(cross)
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

    def write(self, theta: Floats) -> None:
        """Give the chain these coefficients."""
        beta = theta.reshape(-1, self.curves)
        self.chain.beta[:, : self.m] = (beta if self.basis is None else self.basis @ beta).T

    def law_here(self, penalty: float) -> NormalLaw | None:
        """Return the law about the chain's coefficients that has the precision X'WX + penalty Q."""
        matrix = _dense_likelihood(self.chain)
        if self.basis is not None:
            basis = np.kron(self.basis, np.eye(self.curves))
            matrix = basis.T @ matrix @ basis
        if len(matrix) == 0:
            return NormalLaw(self.read(), matrix, 0.0)
        root, failed = linalg.lapack.dpotrf(matrix + penalty * self.precision, lower=1)
        return None if failed else NormalLaw(self.read(), root, np.log(root.diagonal()).sum())
