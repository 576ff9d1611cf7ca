"""A normal law whose precision is a sum over sparse rows, under linear constraints.

Its factor keeps the skyline of the precision. If the columns of each group come together and
those that all the rows share come last, the cost is linear in the number of groups.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics import banded
from pymc_auxspline.numerics.banded import Band, index
from pymc_auxspline.numerics.jit import Floats, Ints, kernel


class Rows(NamedTuple):
    """A matrix Z with a few entries in each row. Two entries of a row may share a column."""

    values: Floats  # (n, q)
    columns: Ints  # (n, q)


@kernel
def product(values: Floats, columns: Ints, vector: Floats) -> Floats:
    """Return Z times a vector."""
    out = np.zeros(len(values))
    for i in range(len(values)):
        for r in range(values.shape[1]):
            out[i] += values[i, r] * vector[index(columns[i, r])]
    return out


@kernel
def _factor(
    values: Floats,
    columns: Ints,
    response: Floats,
    diagonal: Floats,
    corner: Floats,
    linear: Floats,
) -> tuple[Floats, Ints, Ints, bool]:
    """Factor Z'Z + diag(diagonal) + a dense last block, and add Z' response to `linear`."""
    size, (n, q), used = len(diagonal), values.shape, 0
    first, offset = np.empty(size, np.int64), np.empty(size, np.int64)
    dense = size - len(corner)
    for j in range(size):
        first[j] = min(j, dense)
    for i in range(n if dense else 0):
        least = size
        for r in range(q):
            least = min(least, columns[i, r])
        for r in range(q):
            first[columns[i, r]] = min(first[columns[i, r]], least)
    for j in range(size):
        offset[j], used = used - first[j], used + j - first[j] + 1
    band = Band(np.zeros(used), first, offset)
    for j in range(size):
        band.data[offset[j] + j] = diagonal[j]
        for t in range(dense, j + 1):
            band.data[offset[j] + t] += corner[j - dense, t - dense]
    for i in range(index(n)):
        for r in range(index(q)):
            j, value = columns[i, r], values[i, r]
            linear[index(j)] += value * response[i]
            row = offset[index(j)]
            band.data[index(row + j)] += value * value
            for s in range(r):
                t, term = columns[i, s], value * values[i, s]
                if t < j:
                    band.data[index(row + t)] += term
                else:
                    band.data[index(offset[index(t)] + j)] += 2.0 * term if t == j else term
    return band.data, first, offset, banded.factor(band, size)


@kernel
def _solve(data: Floats, first: Ints, offset: Ints, vectors: Floats, lower: int) -> None:
    """Overwrite the first `lower` rows with A^-1 times them, and the others with L'^-1 times."""
    band = Band(data, first, offset)
    for i in range(len(vectors)):
        if i < lower:
            banded.solve_lower(band, len(first), vectors[i])
        banded.solve_upper(band, len(first), vectors[i])


class Prior(NamedTuple):
    """The density exp(linear'b - b'Qb / 2) on the plane where `constraints` b = 0."""

    diagonal: Floats  # (p,) Q is this on the diagonal, plus `corner` in its last rows and columns.
    corner: Floats
    linear: Floats  # (p,)
    constraints: Floats  # (any, p)


def mean_and_deviations(rows: Rows, response: Floats, prior: Prior, noise: Floats) -> Floats | None:
    """Return the posterior mean of b for response ~ N(Z b, I), then a deviation for each noise.

    The deviations have the posterior's covariance if the rows of `noise` are standard normal.
    Return None if the precision is singular.
    """
    linear, held = prior.linear.copy(), len(prior.constraints)
    data, first, offset, sound = _factor(*rows, response, prior.diagonal, prior.corner, linear)
    if not sound:
        return None
    vectors = np.concatenate([prior.constraints, linear[None], noise])
    _solve(data, first, offset, vectors, held + 1)
    if held:  # Conditioning a normal draw on the constraints is a projection.
        missed = vectors @ prior.constraints.T
        return vectors[held:] - np.linalg.solve(missed[:held], missed[held:].T).T @ vectors[:held]
    return vectors
