"""The mode of the coefficients for given knots, and the normal law about it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_auxspline.moves.stand_in import Expansion, Likelihood, current_curve, expand, install
from pymc_auxspline.moves.state import Chain
from pymc_auxspline.moves.sweep import refactor
from pymc_auxspline.numerics import banded, gram
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, kernel

MAX_ITERATIONS = 25
# Newton stops when a step promises less than this gain in log density.
TOLERANCE = 1e-3
# A loose floor on the weights, which leaves Newton's steps nearly as they are.
PULL = 1e4


class Normal(NamedTuple):
    """N(mean, (root root')^-1)."""

    mean: Floats
    root: Floats

    def draw(self, rng: np.random.Generator, variance: float) -> Floats:
        """Draw a deviation from the mean, with the covariance multiplied by `variance`."""
        noise = np.sqrt(variance) * rng.standard_normal(len(self.mean))
        if len(noise) == 0:
            return noise
        return np.asarray(linalg.blas.dtrsv(self.root, noise, lower=1, trans=1))

    def log_density(self, theta: Floats, variance: float = 1.0) -> float:
        """Return the log density, with the covariance multiplied by `variance`."""
        white = (theta - self.mean) @ self.root
        volume = np.log(self.root.diagonal()).sum() - 0.5 * len(theta) * np.log(
            2 * np.pi * variance
        )
        return float(volume - 0.5 * (white @ white) / variance)


@kernel
def _dense_sums(chain: Chain, first: int, curves: int) -> tuple[Floats, Floats]:
    """Return X'X and X'1 (`first` = 0, one curve) or X'WX and X'r (`first` = 1), in full."""
    space, band = chain.space, chain.work.precision
    pieces = Pieces(chain.work.sums, chain.current.rows, chain.current.k[0])
    m, channel = n_columns(space, pieces.k), first
    matrix, vector = np.zeros((m * curves, m * curves)), np.zeros(m * curves)
    banded.clear(band, space, m, curves)
    for a in range(curves):
        gram.add_vector(space, pieces, first * (chain.tree.n_gram + a), a, curves, vector)
        for b in range(a + 1):
            gram.add_gram(space, pieces, channel, 1.0, (a, b, curves), band)
            channel += 1
    for i in range(m * curves):
        for j in range(band.first[i], i + 1):
            matrix[i, j] = matrix[j, i] = band.data[band.offset[i] + j]
    return matrix, vector


class Coefficients:
    """The free coefficients theta of the chain's current knots, and their prior.

    theta interleaves the curves. Without an intercept it holds coordinates in an orthonormal
    basis of the coefficients whose level is zero. Build it after `refactor`.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, self.curves = chain, len(chain.beta)
        cross, sums = _dense_sums(chain, 0, 1)
        self.m, rows = len(sums), chain.prior.rows
        self.basis = None if chain.prior.intercept else linalg.null_space(sums[None])
        if self.basis is not None:
            cross, sums = self.basis.T @ cross @ self.basis, sums @ self.basis
        level = np.outer(sums, sums) / rows**2
        spread, variance = chain.current.c * chain.given.scale**2, chain.given.level_variance
        self.precision = np.zeros((len(cross) * self.curves,) * 2)
        for a in range(self.curves):
            block = (cross - rows * level) / spread[a] + level / variance[a]
            self.precision[a :: self.curves, a :: self.curves] = block
        log_det = np.linalg.slogdet(cross)[1] - len(cross) * np.log(2 * np.pi * spread)
        if self.basis is None:
            log_det += np.log(spread / rows / variance)
        self.log_constant = 0.5 * log_det.sum() + chain.current.score[2]

    def log_prior(self, theta: Floats) -> float:
        """Return the log prior density, with the `design_weight` of the knots."""
        return float(self.log_constant - 0.5 * theta @ self.precision @ theta)

    def read(self) -> Floats:
        """Return the chain's coefficients as theta."""
        beta = self.chain.beta[:, : self.m]
        return (beta if self.basis is None else beta @ self.basis).T.flatten()

    def write(self, theta: Floats) -> Floats:
        """Give the chain these coefficients, and return their curve."""
        beta = theta.reshape(-1, self.curves)
        self.chain.beta[:, : self.m] = (beta if self.basis is None else self.basis @ beta).T
        return current_curve(self.chain)[0]

    def solve(self, expansion: Expansion, penalty: float) -> Normal | None:
        """Return the normal law proportional to the expansion times the prior**penalty."""
        install(self.chain, expansion, PULL)
        if not refactor(self.chain):
            return None
        matrix, vector = _dense_sums(self.chain, 1, self.curves)
        vector += matrix @ np.tile(self.chain.given.shift, self.m)
        if self.basis is not None:
            basis = np.kron(self.basis, np.eye(self.curves))
            matrix, vector = basis.T @ matrix @ basis, vector @ basis
        if len(vector) == 0:
            return Normal(vector, matrix)
        root, failed = linalg.lapack.dpotrf(matrix + penalty * self.precision, lower=1)
        if failed:
            return None
        return Normal(linalg.lapack.dpotrs(root, vector, lower=1)[0], root)


def find_mode(
    free: Coefficients, likelihood: Likelihood, start: Expansion, spread: Floats, penalty: float
) -> tuple[Normal | None, float]:
    """Maximise likelihood * prior**penalty by Newton's method, and return the gain still to come.

    The answer depends on the knots and on `start`, never on the chain's coefficients. Those,
    and the chain's stand-in, are overwritten. It is None if no possible curve was found.
    """

    def height(theta: Floats) -> float:
        value = likelihood.log(free.write(theta), None) + penalty * free.log_prior(theta)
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
        expansion = expand(likelihood, free.write(theta), spread)
        newer = None if expansion is None else free.solve(expansion, penalty)
        if newer is None:
            break
        law, step = newer, newer.mean - theta
        left = 0.5 * np.sum((step @ law.root) ** 2)
        if left < TOLERANCE:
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
    return (Normal(theta, law.root) if best > -np.inf else None), left
