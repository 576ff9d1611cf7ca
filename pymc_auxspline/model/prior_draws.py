"""Draws from a term's prior, as functions of arrays for `ArrayOp`.

The first argument of each gives the shape of its result.
"""

import numpy as np
from scipy import linalg, special

from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.curve import active_knots
from pymc_auxspline.numerics.gram import judge_knots
from pymc_auxspline.numerics.jit import Floats, Ints, plain
from pymc_auxspline.numerics.products import sparse_design
from pymc_auxspline.storage import Settings

MAX_TRIES = 100_000


def _allowed(rng: np.random.Generator, z: Ints, gamma: Floats, *data: Floats) -> bool:
    """Accept some knots with probability equal to their `design_weight`."""
    settings, domain, sites, counts = map(plain, data)
    options, knots = Settings.from_vector(settings), np.sort(gamma[z != 0])
    weight = judge_knots(options.space(domain), knots, sites, counts, options.limits())[0]
    return weight > -rng.standard_exponential()


def _too_rare() -> ValueError:
    return ValueError(
        f"None of {MAX_TRIES:,} draws from the prior on the knots was allowed. "
        "Ask for fewer knots with `n_knots`, or lower `min_gap`."
    )


def draw_indicators(
    start: Ints, seed: Ints, intervals: Floats, log_prior: Floats, *data: Floats
) -> Ints:
    """Draw z from its marginal: draw z and gamma together until they are allowed."""
    rng, k = np.random.default_rng(int(seed)), np.arange(len(log_prior))
    chance = special.softmax(
        log_prior - special.gammaln(k + 1) - special.gammaln(len(start) - k + 1)
    )
    for _ in range(MAX_TRIES):
        z = (rng.permutation(len(start)) < rng.choice(k, p=chance)).astype(np.int64)
        if _allowed(rng, z, rng.uniform(intervals[:, 0], intervals[:, 1]), *data):
            return z
    raise _too_rare()


def draw_locations(start: Floats, seed: Ints, z: Ints, intervals: Floats, *data: Floats) -> Floats:
    """Draw gamma given z."""
    rng = np.random.default_rng(int(seed))
    for _ in range(10 * MAX_TRIES):
        gamma = rng.uniform(intervals[:, 0], intervals[:, 1])
        if _allowed(rng, z, gamma, *data):
            return np.asarray(gamma)
    raise _too_rare()


def draw_coefficients(
    start: Floats, seed: Ints, z: Ints, gamma: Floats, c: Floats, scale: Floats, *data: Floats
) -> Floats:
    """Draw beta given the knots."""
    settings, domain, sites, counts = map(plain, data)
    rng, options = np.random.default_rng(int(seed)), Settings.from_vector(settings)
    space, knots = options.space(domain), active_knots(plain(z), plain(gamma))
    design, m = sparse_design(space, knots, sites), n_columns(space, len(knots))
    root = linalg.cholesky((design.T @ (design * counts[:, None])).toarray())
    beta = rng.standard_normal(np.atleast_2d(start).shape)
    for row, row_c, row_scale in zip(beta, np.ravel(c), np.ravel(scale), strict=True):
        row[:m] = linalg.solve_triangular(root, row[:m]) * np.sqrt(row_c) * row_scale
        if options.learn_c or not options.intercept:
            level = rng.standard_cauchy() if options.intercept else rng.standard_normal()
            row[:m] += row_scale * level - counts @ (design @ row[:m]) / counts.sum()
    return beta.reshape(start.shape)
