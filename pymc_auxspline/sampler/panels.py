"""Z'WZ and its gradient for a joint draw of few coefficients, from dense panels of rows.

`joint` adds each row's products to memory, which suits any size. With a few dozen coefficients it
is quicker to write the rows out in full, zeros and all, and to sum their products in registers. On
the real tables that saves a fifth to a half of the joint draw, and a tenth of the whole wait.
"""

import numpy as np

from pymc_auxspline.numerics.banded import Band, index
from pymc_auxspline.numerics.jit import Floats, Floats2D, inlined, inner, kernel
from pymc_auxspline.numerics.simd import LANES, load, store, vector4
from pymc_auxspline.sampler.likelihood import Quadratic
from pymc_auxspline.sampler.predictor import Joint

# The rows in a panel, which then fits in the processor's first cache.
PANEL = 32
# A tile of the products has LANES rows and this many columns, which fill half of the registers.
TILE = 2 * LANES
# Panels are the quicker while there are fewer coefficients than this to each run or entry of a row.
COLUMNS_PER_RUN = 8


@inlined
def suits_panels(joint: Joint, quadratic: Quadratic) -> bool:
    """Tell whether `add_panels` serves a block that has been described, and is the quicker."""
    entries = joint.runs + joint.fixed_values.shape[1]
    return len(quadratic.coupling) == 0 and joint.size < COLUMNS_PER_RUN * entries


@inlined
def _write_row(joint: Joint, i: int, out: Floats) -> None:
    for at in range(len(out) // LANES):
        store(out, at * LANES, vector4(0.0, 0.0, 0.0, 0.0))
    for q in range(index(joint.fixed_values.shape[1])):
        out[index(joint.fixed_columns[index(i), q])] += joint.fixed_values[index(i), q]
    for a in range(index(joint.runs)):
        start = joint.run_starts[index(i), a]
        for lane in range(LANES):
            out[index(joint.column_of[index(start + lane)])] += joint.run_values[index(i), a, lane]


@inner
def _add_tile(
    plain: Floats2D, weighted: Floats2D, rows: int, top: int, left: int, out: Floats2D
) -> None:
    """Add the products of LANES columns from `top` with TILE columns from `left`."""
    width = plain.shape[1]
    a = b = c = d = e = f = g = h = vector4(0.0, 0.0, 0.0, 0.0)
    for i in range(rows):
        low, high = load(plain, i * width + left), load(plain, i * width + left + LANES)
        row = weighted[index(i)]
        a, b = a + low * row[index(top)], b + high * row[index(top)]
        c, d = c + low * row[index(top + 1)], d + high * row[index(top + 1)]
        e, f = e + low * row[index(top + 2)], f + high * row[index(top + 2)]
        g, h = g + low * row[index(top + 3)], h + high * row[index(top + 3)]
    for r, (low, high) in enumerate(((a, b), (c, d), (e, f), (g, h))):
        at = (top + r) * width + left
        store(out, at, load(out, at) + low)
        store(out, at + LANES, load(out, at + LANES) + high)


@kernel
def add_panels(
    joint: Joint, quadratic: Quadratic, scores: Floats, band: Band, gradient: Floats
) -> None:
    """Add Z'WZ to a skyline, and Z' times the rows' scores to the gradient."""
    size, precision = joint.size, quadratic.precision
    width = -(-size // TILE) * TILE
    plain, weighted = np.zeros((PANEL, width)), np.zeros((PANEL, width))
    products, total = np.zeros((width, width)), np.zeros(width)
    for start in range(0, len(scores), PANEL):
        rows = min(PANEL, len(scores) - start)
        for i in range(rows):
            _write_row(joint, start + i, plain[index(i)])
        for i in range(rows):
            weight, score = quadratic.weight[0, 0, index(start + i)], scores[index(start + i)]
            for at in range(0, width, LANES):
                values = load(plain, i * width + at)
                store(weighted, i * width + at, values * weight)
                store(total, at, load(total, at) + values * score)
        for top in range(0, size, LANES):
            for left in range(0, top + 1, TILE):
                _add_tile(plain, weighted, rows, top, left, products)
    for i in range(size):
        gradient[i] += precision * total[i]
        for j in range(band.first[i], i + 1):
            band.data[band.offset[i] + j] += precision * products[i, j]
