"""Which of a predictor's fixed columns are drawn together, and in what order.

Usually one `Joint` holds them all. The Cholesky factor of crossed groups is full, though, and costs
the cube of their number. Each such factor then has a block of its own, with all the slopes and the
splines, and the blocks are drawn in turn. Since the intercept and the slopes are in every block,
that mixes as well for many groups as for few: see the crossed groups in `docs/benchmarks.md`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_auxspline.numerics.jit import Floats2D, Ints, Ints2D
from pymc_auxspline.numerics.simd import LANES
from pymc_auxspline.sampler.predictor import ComponentState, Joint

# A column that this share of the rows read is ordered with those that all of them do.
SHARED = 0.1
# A block's factor may take this many multiplications for each row: a few passes over the rows.
WORK_PER_ROW = 1000
# Among columns of length one, a direction is weak if it is shorter than the first of these. Below
# the second it is exact collinearity, which only the prior can settle.
WEAK, COLLINEAR = 1e-4, 1e-12


class _Layout(NamedTuple):
    """Some fixed columns in order. The fields after the first are those of a `Joint`."""

    place: Ints  # of each column, in the order of the components
    fixed_values: Floats2D
    fixed_columns: Ints2D
    neighbour: Ints
    first: Ints
    mixing: Floats2D
    unmixing: Floats2D

    @property
    def work(self) -> float:
        """A bound on the multiplications in the Cholesky factor of the skyline."""
        running = np.append(0.0, np.cumsum(np.arange(len(self.first)) - self.first))
        return float(np.sum(running[1:] - running[self.first]))


def _mixing(columns: sparse.csr_array) -> tuple[Floats2D, Floats2D]:
    """Return a T that makes some columns orthogonal, and its inverse, if they need one.

    The precision squares the condition number. Powers of a year or of a timestamp would leave its
    Cholesky factor with no digits at all.
    """
    nothing, products = np.empty((0, 0)), (columns.T @ columns).toarray()
    sizes = np.sqrt(products.diagonal())
    if len(sizes) < 2 or not sizes.all():
        return nothing, nothing
    if np.linalg.cond(products / np.outer(sizes, sizes)) < WEAK**-2:
        return nothing, nothing
    triangle = np.linalg.qr(columns.toarray() / sizes, mode="r")
    _, strengths, directions = np.linalg.svd(triangle)
    strengths = np.pad(strengths, (0, len(sizes) - len(strengths)))
    strengths[strengths < COLLINEAR] = 1.0
    if strengths.min() > WEAK:
        return nothing, nothing
    mixing = (directions.T / strengths) / sizes[:, None]
    return np.ascontiguousarray(mixing), strengths[:, None] * directions * sizes


def _lay_out(designs: list[ComponentState], rows: int) -> _Layout:
    """Order some columns so that the skyline of their precision is narrow."""
    design = sparse.csr_array((rows, 0))
    if designs:
        design = sparse.csr_array(sparse.hstack([one.design for one in designs]))
    starts = np.cumsum([0, *(one.size for one in designs)])
    own = (np.asarray(one.neighbours) + start for one, start in zip(designs, starts, strict=False))
    neighbours = np.concatenate([np.empty(0, np.int64), *own])
    common = np.bincount(design.indices, minlength=design.shape[1]) > SHARED * rows
    rare = np.flatnonzero(~common)
    if len(rare):
        itself = sparse.eye_array(len(neighbours), format="csr")
        pattern = sparse.vstack([abs(design), itself + itself[neighbours]], "csr")[:, rare]
        rare = rare[csgraph.reverse_cuthill_mckee(sparse.csr_matrix(pattern.T @ pattern), True)]
    order = np.concatenate([rare, np.flatnonzero(common)])
    place = np.argsort(order)

    shared, mixing, unmixing = order[len(rare) :], np.empty((0, 0)), np.empty((0, 0))
    dependent = np.flatnonzero(neighbours != np.arange(len(order)))
    if not common[np.append(dependent, neighbours[dependent])].any():
        mixing, unmixing = _mixing(design[:, shared])
    if mixing.size:
        design = sparse.csr_array(sparse.hstack([design[:, rare], design[:, shared] @ mixing]))
        design = design[:, place]

    # Every row gets as many entries as the fullest, by adding zeros to the last column.
    entries = np.diff(design.indptr)
    fixed = len(place)
    used = np.arange(entries.max(initial=0)) < entries[:, None]
    values = np.zeros(used.shape)
    columns = np.full(used.shape, fixed - 1, np.int64)
    values[used], columns[used] = design.data, place[design.indices]
    rising = columns.argsort(axis=1, kind="stable")
    values = np.take_along_axis(values, rising, 1)
    columns = np.take_along_axis(columns, rising, 1)
    first = np.arange(fixed)
    np.minimum.at(first, columns, columns.min(axis=1, initial=fixed, keepdims=True))
    neighbour, itself = place[neighbours][order], np.arange(fixed)
    np.minimum.at(first, np.maximum(itself, neighbour), np.minimum(itself, neighbour))
    block = slice(fixed - len(mixing), fixed)
    first[block] = np.minimum(first[block], block.start)
    return _Layout(place, values, columns, neighbour, first, mixing, unmixing)


def _has_many_levels(one: ComponentState) -> bool:
    """Tell whether a design is of independent effects, each of which few rows read."""
    assert one.design is not None
    independent = np.array_equal(np.asarray(one.neighbours), np.arange(one.size))
    return independent and one.design.nnz < SHARED * one.design.shape[0] * one.size


def _split(designs: list[ComponentState], rows: int) -> list[list[ComponentState]]:
    """Put each design with many levels in the first block that can afford it, largest first."""
    large = sorted(filter(_has_many_levels, designs), key=lambda one: -one.size)
    blocks = [large[:1]]
    for one in large[1:]:
        cheap = (own for own in blocks if _lay_out([*own, one], rows).work <= WORK_PER_ROW * rows)
        if (block := next(cheap, None)) is None:
            blocks.append([one])
        else:
            block.append(one)
    return [[one for one in designs if one in own or one not in large] for own in blocks]


def allocate_joints(components: list[ComponentState], rows: int) -> list[Joint]:
    """Return a `Joint` for each block, with room for the columns that change with the knots."""
    designs = [one for one in components if one.design is not None]
    starts = np.cumsum([0, *(one.size for one in designs)])
    numbers = {
        one: start + np.arange(one.size) for one, start in zip(designs, starts, strict=False)
    }
    for one, own in numbers.items():
        one.take_columns(own)
    runs = sum(one.runs for one in components)
    raw = sum(one.most_columns for one in components)
    room = dict(
        run_values=np.zeros((rows, runs, LANES)),
        run_starts=np.zeros((rows, runs), np.int64),
        column_of=np.zeros(raw, np.int64),
    )
    joints = []
    for block in _split(designs, rows):
        layout = _lay_out(block, rows)._asdict()
        fixed, place = len(layout["place"]), np.full(starts[-1], -1)
        place[np.concatenate([np.empty(0, np.int64), *map(numbers.get, block)])] = layout["place"]
        joints.append(
            Joint(
                **layout | room | {"place": place},
                fixed=fixed,
                held=[one for one in designs if one not in block],
                fixed_precision=np.zeros(fixed),
                fixed_gradient=np.zeros(fixed),
                coupling=np.zeros(fixed),
                coefficients=np.zeros(fixed + raw),
                mixed=np.zeros(len(layout["mixing"])),
                renew=1.0,
            )
        )
    return joints
