"""Draws from a term's prior, as functions of arrays for `ArrayOp`.

The first argument of each gives the shape of its result, and the last ones are what a `Term` saves.
They are draws from before y is seen, when a term has no resolution.
"""

import numpy as np
from scipy import linalg, special

from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.densities import increment_precision
from pymc_auxspline.numerics.jit import Array, Floats, Ints
from pymc_auxspline.numerics.products import sparse_design
from pymc_auxspline.numerics.term import Term

# Knots are drawn from their prior until they are allowed. After this many tries it is an error.
MAX_TRIES = 100_000


def _too_rare() -> ValueError:
    return ValueError(
        f"None of {MAX_TRIES:,} draws from the prior on the knots was allowed. "
        "Ask for fewer knots with `n_knots`, or lower `min_gap`."
    )


def _by_size(log_prior: Floats, total: int) -> Floats:
    """Return the probability of each size of a subset, given the log prior of one of that size."""
    k = np.arange(len(log_prior))
    ways = -special.gammaln(k + 1) - special.gammaln(total - k + 1)
    return np.asarray(special.softmax(log_prior + ways))


def _places(term: Term, on: Array, rng: np.random.Generator) -> Floats:
    """Draw a place in each interval: from any bins if it holds a knot, and otherwise uniformly."""
    gamma, edges = rng.uniform(term.intervals[:, 0], term.intervals[:, 1]), term.bins.edges
    if len(edges):
        even = np.linspace(term.space.lower, term.space.upper, len(edges))
        gamma[on] = np.interp(gamma[on], even, edges)
    return np.asarray(gamma)


def draw_indicators(start: Ints, seed: Ints, *data: Floats) -> Ints:
    """Draw z from its marginal: draw z and gamma together until they are allowed."""
    rng = np.random.default_rng(int(seed))
    term = Term.load(*data)
    chance = _by_size(term.log_prior, len(start))
    for _ in range(MAX_TRIES):
        on = rng.permutation(len(start)) < rng.choice(len(chance), p=chance)
        if term.allows(np.sort(_places(term, on, rng)[on])):
            return on.astype(np.int64)
    raise _too_rare()


def _allows(term: Term, gamma: Floats, z: Ints) -> bool:
    return all(term.allows(np.sort(gamma[row != 0])) for row in np.atleast_2d(z))


def draw_shared_indicators(
    start: Ints, seed: Ints, most: Ints, log_subset: Floats, *data: Floats
) -> Ints:
    """Do the same for several series: draw the changes, and then who takes part in each."""
    rng = np.random.default_rng(int(seed))
    term = Term.load(*data)
    series, slots = start.shape
    lower, upper = term.intervals[:, 0], term.intervals[:, 1]
    of_count = _by_size(term.log_prior, slots)
    of_members = _by_size(np.append(-np.inf, log_subset[1:]), series)
    for _ in range(MAX_TRIES):
        on = rng.permutation(slots) < rng.choice(len(of_count), p=of_count)
        members = on * rng.choice(series + 1, slots, p=of_members)
        z = (rng.random(start.shape).argsort(axis=0) < members).astype(np.int64)
        if (z.sum(axis=1) <= most).all() and _allows(term, rng.uniform(lower, upper), z):
            return z
    raise _too_rare()


def draw_locations(start: Floats, seed: Ints, z: Ints, *data: Floats) -> Floats:
    """Draw gamma given z, which may have a row for each of several series."""
    rng = np.random.default_rng(int(seed))
    term = Term.load(*data)
    for _ in range(10 * MAX_TRIES):
        gamma = _places(term, np.atleast_2d(z).any(axis=0), rng)
        if _allows(term, gamma, z):
            return np.asarray(gamma)
    raise _too_rare()


def draw_coefficients(
    start: Floats, seed: Ints, z: Ints, gamma: Floats, c: Floats, scale: Floats, *data: Floats
) -> Floats:
    """Draw beta given the knots."""
    rng = np.random.default_rng(int(seed))
    term = Term.load(*data)
    knots = np.sort(gamma[z != 0])
    settings = term.settings
    rows = len(term.x)
    m = n_columns(term.space, len(knots))
    means = term.counts @ sparse_design(term.space, knots, term.sites) / rows
    precision = term.prior_precision(knots)
    if settings.flat and rng.random() < settings.flat:
        precision += term.flatness * np.kron(np.eye(m // 2), [[1.0, -1.0], [-1.0, 1.0]])
    root = linalg.cholesky(precision)
    beta = rng.standard_normal(np.atleast_2d(start).shape)
    for row, row_c, row_scale in zip(beta, np.ravel(c), np.ravel(scale), strict=True):
        if settings.monotone:
            rises = np.maximum(row[:m], 0.0) / np.sqrt(increment_precision(rows, max(m, 2)))
            shape = settings.monotone * np.cumsum(rises)
        else:
            shape = linalg.solve_triangular(root, row[:m])
        if settings.intercept and settings.learn_c:
            level = rng.standard_cauchy()
        else:
            level = rng.standard_normal() * (np.sqrt(row_c / rows) if settings.intercept else 1.0)
        row[:m] = row_scale * (np.sqrt(row_c) * (shape - means @ shape) + level)
    return beta.reshape(start.shape)
