"""Arithmetic on long vectors, four entries at a time. The kernels' loops are not vectorised."""

from pymc_auxspline.numerics.jit import Floats, inlined
from pymc_auxspline.numerics.simd import LANES, load, store, vector4


@inlined
def dot(left: Floats, right: Floats, size: int) -> float:
    """Return the inner product of the first `size` entries. Several sums run side by side."""
    first = second = third = fourth = vector4(0.0, 0.0, 0.0, 0.0)
    i = 0
    while i + 4 * LANES <= size:
        first = first + load(left, i) * load(right, i)
        second = second + load(left, i + LANES) * load(right, i + LANES)
        third = third + load(left, i + 2 * LANES) * load(right, i + 2 * LANES)
        fourth = fourth + load(left, i + 3 * LANES) * load(right, i + 3 * LANES)
        i += 4 * LANES
    while i + LANES <= size:
        first = first + load(left, i) * load(right, i)
        i += LANES
    first = (first + second) + (third + fourth)
    total = first[0] + first[1] + first[2] + first[3]
    while i < size:
        total = total + left[i] * right[i]
        i = i + 1
    return total


@inlined
def add_multiple(out: Floats, factor: float, values: Floats) -> None:
    """Add a multiple of one vector to another."""
    i = 0
    while i + LANES <= len(out):
        store(out, i, load(out, i) + load(values, i) * factor)
        i += LANES
    while i < len(out):
        out[i], i = out[i] + factor * values[i], i + 1


@inlined
def write_product(out: Floats, factor: float, left: Floats, right: Floats) -> None:
    """Write a multiple of the product of two vectors."""
    i = 0
    while i + LANES <= len(out):
        store(out, i, load(left, i) * load(right, i) * factor)
        i += LANES
    while i < len(out):
        out[i], i = factor * left[i] * right[i], i + 1
