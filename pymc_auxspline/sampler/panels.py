"""Z'WZ and its gradient for a joint draw, from dense panels of rows.

`joint` adds each row's products to memory, which suits any design. But neighbouring rows often read
only a few dozen columns between them: all that there are, or those of one stretch of a series. It
is then quicker to write the rows out in those columns, zeros and all, and to sum their products in
registers. On the real tables that saves a tenth of the whole wait, and on a long series half.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import Band, index
from pymc_auxspline.numerics.jit import Floats, Floats2D, Ints, allocating, inlined, inner, kernel
from pymc_auxspline.numerics.simd import LANES, load, store, vector4
from pymc_auxspline.sampler.likelihood import Quadratic
from pymc_auxspline.sampler.predictor import Joint

# The rows in a panel, which then fits in the processor's first cache.
PANEL = 32
# A tile of the products has LANES rows and this many columns, which fill half of the registers.
TILE = 2 * LANES
# Panels are the quicker while they have fewer columns than this to each run or entry of a row.
COLUMNS_PER_RUN = 8


class _Panel(NamedTuple):
    """Which rows and columns of Z are written out."""

    rows: Ints  # Its own, and then any others to which those are coupled.
    columns: Ints
    place: Ints  # of each column of Z among those, or -1


@inner
def _list_rows(quadratic: Quadratic, start: int, stop: int, rows: Ints) -> int:
    count = stop - start
    for i in range(start, stop):
        rows[index(i - start)] = i
        if len(quadratic.coupling) and not start <= quadratic.previous[index(i)] < stop:
            rows[index(count)] = quadratic.previous[index(i)]
            count += 1
    return count


@inlined
def _note(panel: _Panel, column: int, value: float, width: int) -> int:
    if value == 0.0 or panel.place[index(column)] >= 0:
        return width
    panel.place[index(column)], panel.columns[index(width)] = width, column
    return width + 1


@inner
def _list_columns(joint: Joint, panel: _Panel, count: int, width: int) -> int:
    """Forget the `width` columns of the last panel, and return how many this one has."""
    for a in range(width):
        panel.place[index(panel.columns[index(a)])] = -1
    width = 0
    for row in range(count):
        i = index(panel.rows[index(row)])
        for q in range(index(joint.fixed_values.shape[1])):
            width = _note(panel, joint.fixed_columns[i, q], joint.fixed_values[i, q], width)
        for a in range(index(joint.runs)):
            for lane in range(LANES):
                column = joint.column_of[index(joint.run_starts[i, a] + lane)]
                width = _note(panel, column, joint.run_values[i, a, lane], width)
    return width


@inlined
def _write_row(joint: Joint, row: int, place: Ints, out: Floats) -> None:
    """Write a row of Z. A column that the panel lacks has a zero, which may be added anywhere."""
    i = index(row)
    for at in range(len(out) // LANES):
        store(out, at * LANES, vector4(0.0, 0.0, 0.0, 0.0))
    for q in range(index(joint.fixed_values.shape[1])):
        out[index(max(place[index(joint.fixed_columns[i, q])], 0))] += joint.fixed_values[i, q]
    for a in range(index(joint.runs)):
        for lane in range(LANES):
            column = joint.column_of[index(joint.run_starts[i, a] + lane)]
            out[index(max(place[index(column)], 0))] += joint.run_values[i, a, lane]


@inner
def _weigh(
    quadratic: Quadratic, start: int, stop: int, count: int, plain: Floats2D, weighted: Floats2D
) -> None:
    """Multiply the `count` rows of a panel by the W that its own weights and couplings make."""
    width, outside = plain.shape[1], stop - start
    for row in range(count):
        weight = quadratic.weight[0, 0, index(start + row)] if start + row < stop else 0.0
        for at in range(row * width, (row + 1) * width, LANES):
            store(weighted, at, load(plain, at) * weight)
    for i in range(start, stop if len(quadratic.coupling) else 0):
        own, other = i - start, quadratic.previous[index(i)] - start
        if not 0 <= other < stop - start:
            other, outside = outside, outside + 1
        for at in range(0, width, LANES):
            here, there = own * width + at, other * width + at
            pull = (load(plain, here) - load(plain, there)) * quadratic.coupling[index(i)]
            store(weighted, here, load(weighted, here) + pull)
            store(weighted, there, load(weighted, there) - pull)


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


@inner
def _hand_in(
    columns: Ints, sums: Floats2D, width: int, precision: float, band: Band, gradient: Floats
) -> None:
    """Add the products to the skyline, and their last row to the gradient. Leave zeros behind."""
    for a in range(width):
        gradient[index(columns[a])] += precision * sums[len(sums) - 1, a]
        for b in range(index(a + 1)):
            i, j = max(columns[a], columns[b]), min(columns[a], columns[b])
            if j >= band.first[index(i)]:
                band.data[index(band.offset[index(i)] + j)] += precision * sums[index(a), b]
    for at in range(0, sums.size, LANES):
        store(sums, at, vector4(0.0, 0.0, 0.0, 0.0))


@allocating
def _room(width: int) -> tuple[Floats2D, Floats2D, Floats2D]:
    """Make room for a panel, for the same times W, and for their products."""
    width = -(-max(width, 1) // TILE) * TILE
    return np.empty((2 * PANEL, width)), np.empty((2 * PANEL, width)), np.zeros((width + 1, width))


@kernel
def add_panels(
    joint: Joint, quadratic: Quadratic, scores: Floats, band: Band, gradient: Floats
) -> bool:
    """Add Z'WZ to a skyline, and Z' times the rows' scores to the gradient.

    Return False, having added nothing, if the first panel shows that this is the slower way.
    """
    size, rows = joint.size, len(scores)
    panel = _Panel(np.empty(2 * PANEL, np.int64), np.empty(size, np.int64), np.full(size, -1))
    width = _list_columns(joint, panel, _list_rows(quadratic, 0, min(PANEL, rows), panel.rows), 0)
    if width >= COLUMNS_PER_RUN * (joint.runs + joint.fixed_values.shape[1]):
        return False
    has_all = size <= width + 2 * TILE  # Then every panel gets all the columns, and one sum.
    for column in range(size if has_all else 0):
        width = _note(panel, column, 1.0, width)
    plain, weighted, sums = _room(width)
    for start in range(0, rows, PANEL):
        stop = min(start + PANEL, rows)
        count = _list_rows(quadratic, start, stop, panel.rows)
        if not has_all:
            width = _list_columns(joint, panel, count, width)
        if not plain.shape[1] - 2 * TILE < width <= plain.shape[1]:
            plain, weighted, sums = _room(width)
        for row in range(count):
            _write_row(joint, panel.rows[row], panel.place, plain[index(row)])
        _weigh(quadratic, start, stop, count, plain, weighted)
        for i in range(start, stop):
            for at in range(0, width, LANES):
                last = sums.size - len(plain[0]) + at
                values = load(plain, (i - start) * len(plain[0]) + at)
                store(sums, last, load(sums, last) + values * scores[index(i)])
        for top in range(0, width, LANES):
            for left in range(0, top + 1, TILE):
                _add_tile(plain, weighted, count, top, left, sums)
        if stop == rows or not has_all:
            _hand_in(panel.columns, sums, width, quadratic.precision, band, gradient)
    return True
