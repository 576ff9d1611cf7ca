"""Cholesky factors of matrices that are banded, but for a few full rows at the bottom.

The full rows are what a periodic curve adds. Several curves are interleaved: coefficient j of
curve a is row j * curves + a.

B-splines make the X'X of the paper's equations 4 and 6 banded, so a factor costs time in proportion
to the number of knots.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.jit import Floats, Ints, inlined, inner
from pymc_auxspline.numerics.precision import LEAST_PRODUCT, MOST_PRODUCT

# Unsigned indices spare the check for a negative one, in the innermost loops.
index = cast(Callable[[int], int], np.uint64)


class Band(NamedTuple):
    """A lower triangle: entry (i, j) is data[offset[i] + j], for first[i] <= j <= i.

    After `factor` it is the Cholesky factor L, with 1 / L[i, i] on the diagonal.
    """

    data: Floats
    first: Ints
    offset: Ints


def allocate_band(reach: int, m: int, curves: int) -> Band:
    """Make room for up to m coefficients on each curve, which meet those within `reach`."""
    rows = m * curves
    size = rows * curves * min(2 * reach + 1, m)
    return Band(np.zeros(size), np.zeros(rows, np.int64), np.zeros(rows, np.int64))


@inner
def clear(band: Band, space: Space, m: int, curves: int, reach: int) -> None:
    """Shape the band for m coefficients on each curve, and fill it with zeros."""
    used = 0
    for j in range(m):
        wraps = space.periodic and j >= m - reach
        first = 0 if wraps else max(j - reach, 0) * curves
        for row in range(j * curves, (j + 1) * curves):
            band.first[index(row)] = first
            band.offset[index(row)] = used - first
            used += row - first + 1
    for i in range(index(used)):
        band.data[i] = 0.0


@inlined
def add_entry(band: Band, i: int, j: int, term: float) -> None:
    """Add to entry (i, j), or to its mirror image."""
    band.data[index(band.offset[index(max(i, j))] + min(i, j))] += term


@inner
def factor(band: Band, size: int) -> bool:
    """Factor in place. Return False if the matrix is not positive definite."""
    data = band.data
    for i in range(size):
        first, row = band.first[index(i)], band.offset[index(i)]
        pivot = data[index(row + i)]
        for j in range(first, i):
            other = band.offset[index(j)]
            total = data[index(row + j)]
            t = max(first, band.first[index(j)])
            while t < j:
                total -= data[index(row + t)] * data[index(other + t)]
                t += 1
            total *= data[index(other + j)]
            data[index(row + j)] = total
            pivot -= total * total
        if not 0.0 < pivot < np.inf:
            return False
        data[index(row + i)] = 1.0 / np.sqrt(pivot)
    return True


@inner
def least_pivot(band: Band, size: int) -> float:
    """Return the least share of a diagonal entry that the rows above it leave unexplained."""
    least = 1.0
    for i in range(size):
        row, total = band.offset[i], 0.0
        for j in range(band.first[i], i):
            total += band.data[row + j] ** 2
        least = min(least, 1.0 / (1.0 + total * band.data[row + i] ** 2))
    return least


@inner
def log_determinant(band: Band, size: int) -> float:
    """Return log det (L L')."""
    total, product = 0.0, 1.0
    for i in range(size):
        product *= band.data[index(band.offset[index(i)] + i)]
        if not LEAST_PRODUCT < product < MOST_PRODUCT:
            total, product = total + np.log(product), 1.0
    return -2.0 * (total + np.log(product))


@inner
def solve_lower(band: Band, size: int, vector: Floats) -> float:
    """Overwrite the vector with L^-1 times it, and return the squared length of that."""
    length = 0.0
    for i in range(size):
        row, j = band.offset[index(i)], band.first[index(i)]
        total = vector[index(i)]
        while j < i:
            total -= band.data[index(row + j)] * vector[index(j)]
            j += 1
        total *= band.data[index(row + i)]
        vector[index(i)] = total
        length += total * total
    return length


@inner
def solve_upper(band: Band, size: int, vector: Floats) -> None:
    """Overwrite the vector with L'^-1 times it."""
    for i in range(size - 1, -1, -1):
        row = band.offset[i]
        vector[i] *= band.data[row + i]
        for j in range(band.first[i], i):
            vector[j] -= band.data[row + j] * vector[i]


@inner
def multiply_upper(band: Band, size: int, vector: Floats) -> None:
    """Overwrite the vector with L' times it."""
    for i in range(size):
        row = band.offset[i]
        for j in range(band.first[i], i):
            vector[j] += band.data[row + j] * vector[i]
        vector[i] /= band.data[row + i]


@inlined
def dot(left: Floats, right: Floats, size: int) -> float:
    """Return the inner product of the first `size` entries."""
    total = 0.0
    for i in range(index(size)):
        total += left[i] * right[i]
    return total


@inner
def solve_both(band: Band, size: int, vector: Floats) -> None:
    """Overwrite the vector with (L L')^-1 times it."""
    solve_lower(band, size, vector)
    solve_upper(band, size, vector)
