"""A normal law whose precision is a sum over sparse rows, under linear constraints.

Its factor keeps the skyline of the precision. If the columns of each group come together and
those that all the rows share come last, the cost is linear in the number of groups.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics import banded
from pymc_auxspline.numerics.banded import Band, index
from pymc_auxspline.numerics.jit import Floats, Ints, allocating, inner, kernel


class Rows(NamedTuple):
    """A matrix Z with a few entries in each row. Two entries of a row may share a column."""

    values: Floats  # (n, q)
    columns: Ints  # (n, q)


class Prior(NamedTuple):
    """The density exp(linear'b - b'Qb / 2) on the plane where `constraints` b = 0."""

    diagonal: Floats  # (p,) Q is this on the diagonal, plus `corner` in its last rows and columns.
    corner: Floats
    linear: Floats  # (p,)
    constraints: Floats  # (any, p)


@kernel
def product(values: Floats, columns: Ints, vector: Floats) -> Floats:
    """Return Z times a vector."""
    out = np.empty(len(values))
    for i in range(index(len(values))):
        total = 0.0
        for r in range(index(values.shape[1])):
            total += values[i, r] * vector[index(columns[i, r])]
        out[i] = total
    return out


@allocating
def _skyline(columns: Ints, size: int, dense: int) -> Band:
    """Make room for Z'Z, with a full block from column `dense` on."""
    first, offset, used = np.empty(size, np.int64), np.empty(size, np.int64), 0
    for j in range(size):
        first[j] = min(j, dense)
    for i in range(index(len(columns) if dense else 0)):
        least = size
        for r in range(index(columns.shape[1])):
            least = min(least, columns[i, r])
        for r in range(index(columns.shape[1])):
            first[index(columns[i, r])] = min(first[index(columns[i, r])], least)
    for j in range(size):
        offset[j], used = used - first[j], used + j - first[j] + 1
    return Band(np.zeros(used), first, offset)


@inner
def _add_row(band: Band, values: Floats, columns: Ints, weight: float) -> None:
    """Add weight * z z'. That is quicker where the columns rise, as they mostly do."""
    highest = -1
    for r in range(index(len(values))):
        j, value = columns[r], weight * values[r]
        row = band.offset[index(j)]
        band.data[index(row + j)] += value * values[r]
        if j > highest:
            for s in range(r):
                band.data[index(row + columns[s])] += value * values[s]
        else:
            for s in range(r):
                banded.add_entry(band, j, columns[s], value * values[s] * (1 + (columns[s] == j)))
        highest = max(highest, j)


@allocating
def _constrain(band: Band, constraints: Floats, vectors: Floats) -> bool:
    """Condition normal draws with precision `band` on the constraints, which is a projection."""
    (held, size), pulls = constraints.shape, constraints.copy()
    overlap, missed = _skyline(np.empty((0, 0), np.int64), held, 0), np.empty(held)
    for a in range(held):
        banded.solve_both(band, size, pulls[a])
        for b in range(a + 1):
            banded.add_entry(overlap, a, b, banded.dot(pulls[a], constraints[b], size))
    if not banded.factor(overlap, held):
        return False
    for vector in vectors:
        for a in range(held):
            missed[a] = banded.dot(constraints[a], vector, size)
        banded.solve_both(overlap, held, missed)
        for a in range(held):
            for j in range(size):
                vector[j] -= missed[a] * pulls[a, j]
    return True


@kernel
def _solve(
    values: Floats,
    columns: Ints,
    weights: Floats,
    response: Floats,
    diagonal: Floats,
    corner: Floats,
    constraints: Floats,
    vectors: Floats,
) -> bool:
    size, dense = len(diagonal), len(diagonal) - len(corner)
    band = _skyline(columns, size, dense)
    for j in range(size):
        band.data[band.offset[j] + j] = diagonal[j]
        for t in range(dense, j + 1):
            band.data[band.offset[j] + t] += corner[j - dense, t - dense]
    for i in range(index(len(values))):
        _add_row(band, values[i], columns[i], weights[i])
        for r in range(index(values.shape[1])):
            vectors[0, index(columns[i, r])] += values[i, r] * (weights[i] * response[i])
    if not banded.factor(band, size):
        return False
    banded.solve_lower(band, size, vectors[0])
    for vector in vectors:
        banded.solve_upper(band, size, vector)
    return _constrain(band, constraints, vectors)


def mean_and_deviations(
    rows: Rows, weights: Floats, response: Floats, prior: Prior, noise: Floats
) -> Floats | None:
    """Return the posterior mean of b for response ~ N(Z b, 1 / weights), then some deviations.

    There is one for each row of `noise`. They have the posterior's covariance if that is standard
    normal. Return None if the precision is singular.
    """
    vectors, (diagonal, corner, linear, constraints) = (
        np.empty((1 + len(noise), noise.shape[1])),
        prior,
    )
    vectors[0], vectors[1:] = linear, noise
    sound = _solve(*rows, weights, response, diagonal, corner, constraints, vectors)
    return vectors if sound else None
