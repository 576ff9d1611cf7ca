"""The Cholesky factor of a skyline whose rows are long, as those of a joint draw are.

`banded.factor` finds one row at a time, and each of its sums waits for the last addition. Here a
block of rows is found together, side by side in vector registers. For two drifting seasons of an
hourly series that is about ten times as quick.
"""

import numpy as np

from pymc_auxspline.numerics.banded import Band, index
from pymc_auxspline.numerics.jit import Floats2D, inlined, kernel
from pymc_auxspline.numerics.simd import LANES, load, store

BLOCK = 4 * LANES


@inlined
def _eliminate(band: Band, j: int, first: int, block: Floats2D) -> None:
    """Take what the columns from `first` to j - 1 explain off column j of a block."""
    at, row = j * BLOCK, band.offset[index(j)]
    a, b = load(block, at), load(block, at + LANES)
    c, d = load(block, at + 2 * LANES), load(block, at + 3 * LANES)
    for t in range(first, j):
        entry = band.data[index(row + t)]
        a = a - load(block, t * BLOCK) * entry
        b = b - load(block, t * BLOCK + LANES) * entry
        c = c - load(block, t * BLOCK + 2 * LANES) * entry
        d = d - load(block, t * BLOCK + 3 * LANES) * entry
    for lane, values in enumerate((a, b, c, d)):
        store(block, at + lane * LANES, values)


@inlined
def _take_rows(band: Band, top: int, stop: int, block: Floats2D) -> int:
    """Copy some rows to the columns of a block, and return the first column that any has."""
    first = top
    for i in range(top, stop):
        first = min(first, band.first[index(i)])
    for j in range(first, stop):
        for lane in range(BLOCK):
            block[index(j), lane] = 0.0
    for i in range(top, stop):
        for j in range(band.first[index(i)], i + 1):
            block[index(j), index(i - top)] = band.data[index(band.offset[index(i)] + j)]
    return first


@kernel
def factor(band: Band, size: int) -> bool:
    """Do what `banded.factor` does."""
    block = np.empty((size, BLOCK))
    for top in range(0, size, BLOCK):
        stop = min(top + BLOCK, size)
        first = _take_rows(band, top, stop, block)
        for j in range(first, stop):
            row, start = band.offset[index(j)], band.first[index(j)]
            for t in range(start, j if j >= top else 0):  # That row of the block is finished.
                band.data[index(row + t)] = block[index(t), index(j - top)]
            _eliminate(band, j, max(first, start), block)
            if j >= top:
                pivot = block[index(j), index(j - top)]
                if not 0.0 < pivot < np.inf:
                    return False
                band.data[index(row + j)] = 1.0 / np.sqrt(pivot)
            inverse = band.data[index(row + j)]
            for at in range(j * BLOCK, (j + 1) * BLOCK, LANES):
                store(block, at, load(block, at) * inverse)
    return True
