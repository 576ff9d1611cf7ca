"""The sums of one piece of a smooth cubic, with its four basis functions in one SIMD vector.

This is `piece_basis` and the projection of `gram`, written out for the default degree. Without it
and `narrow`, a default `fit` of 200 points takes four times as long.
"""

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.jit import Floats, inlined
from pymc_auxspline.numerics.moments import Tree, moments_size, slope_penalty
from pymc_auxspline.numerics.simd import LANES, Vector4, load, store, vector4

Cubics = tuple[Vector4, Vector4, Vector4, Vector4]  # The coefficients of 1, v, v**2 and v**3.
BASIS_SIZE = 32  # Room for what `write_basis` writes.
# Where that puts the three slopes, after the four powers, and then the width of the piece.
SLOPE_0, SLOPE_1, SLOPE_2, WIDTH = 16, 20, 24, 28


@inlined
def _share_out(own: Vector4, below: Vector4, low: Vector4, high: Vector4) -> Vector4:
    """Return one power of p (high - v), and of p (v - low) from the lane before."""
    rising = below - own * low
    return own * high - below + vector4(0.0, rising[0], rising[1], rising[2])


@inlined
def _hand_over(p: Cubics, giver: int, shares: Vector4) -> Cubics:
    a, b, c, d = p
    return (
        a + shares * a[giver],
        b + shares * b[giver],
        c + shares * c[giver],
        d + shares * d[giver],
    )


@inlined
def _basis(space: Space, edges: Floats, k: int, piece: int, middle: float) -> Cubics:
    """Run the Cox-de Boor recursion, and straighten natural ends."""
    unit = 1.0 / (space.upper - space.lower)
    zero = vector4(0.0, 0.0, 0.0, 0.0)
    left = (load(edges, piece) - middle) * unit
    right = (load(edges, piece + 2) - middle) * unit
    l2 = left[0]
    l1 = left[1]
    l0 = left[2]
    r0 = right[1]
    r1 = right[2]
    high = vector4(r0, r1, right[3], right[3])
    b = vector4(-1.0, 1.0, 0.0, 0.0) / (r0 - l0)
    a = b * vector4(-r0, -l0, 0.0, 0.0)
    low = vector4(l1, l0, l0, l0)
    weight = vector4(1.0, 1.0, 0.0, 0.0) / (high - low)
    a, b = a * weight, b * weight
    a, b, c = (
        _share_out(a, zero, low, high),
        _share_out(b, a, low, high),
        _share_out(zero, b, low, high),
    )
    low = vector4(l2, l1, l0, l0)
    weight = vector4(1.0, 1.0, 1.0, 0.0) / (high - low)
    a = a * weight
    b = b * weight
    c = c * weight
    p = (
        _share_out(a, zero, low, high),
        _share_out(b, a, low, high),
        _share_out(c, b, low, high),
        _share_out(zero, c, low, high),
    )
    if space.natural:
        if piece == 0:
            p = _hand_over(p, 1, vector4(0.0, -1.0, 1.0, 0.0) * ((r0 - l0) / (r0 + r1 - 2.0 * l0)))
        elif piece == 1:
            p = _hand_over(p, 0, vector4(-1.0, 1.0, 0.0, 0.0) * ((l0 - l1) / (l0 + r0 - 2.0 * l1)))
        if piece == k:
            p = _hand_over(p, 2, vector4(0.0, 1.0, -1.0, 0.0) * ((r0 - l0) / (2.0 * r0 - l0 - l1)))
            p = _hand_over(p, 3, vector4(0.0, 0.0, 1.0, -1.0))
        elif piece == k - 1:
            p = _hand_over(p, 3, vector4(0.0, 0.0, 1.0, -1.0) * ((r1 - r0) / (2.0 * r1 - r0 - l0)))
        if piece == 0:
            p = _hand_over(p, 0, vector4(-1.0, 1.0, 0.0, 0.0))
    return p


@inlined
def _weigh(p: Cubics, moments: Floats, channel: int, power: int) -> Vector4:
    """Return each function's sum of value * function * v**power."""
    at = index(channel // LANES * moments_size(3) + channel % LANES)
    step = index(LANES)
    at += index(power) * step
    return (p[0] * moments[at] + p[1] * moments[at + step]) + (
        p[2] * moments[at + step + step] + p[3] * moments[at + step + step + step]
    )


@inlined
def write_basis(space: Space, edges: Floats, k: int, piece: int, out: Floats) -> None:
    """Write a piece's four `Cubics`, and then their slopes along three Legendre polynomials.

    Those are the ones whose mean square on the piece is one. `edges` holds t_-2 to t_{k+3}, and
    k is at least one.
    """
    start = max(edges[index(piece + 2)], space.lower)
    end = min(edges[index(piece + 3)], space.upper)
    p = _basis(space, edges, k, piece, 0.5 * (start + end))
    half = 0.5 * (end - start) / (space.upper - space.lower)
    square = half * half
    store(out, 0, p[0])
    store(out, 4, p[1])
    store(out, 8, p[2])
    store(out, 12, p[3])
    # The factors are those of the derivative of a cubic, expanded in orthonormal polynomials.
    store(out, SLOPE_0, p[1] + p[3] * square)
    store(out, SLOPE_1, p[2] * ((4 / 3) ** 0.5 * half))
    store(out, SLOPE_2, p[3] * (0.8**0.5 * square))
    out[WIDTH] = 2.0 * half


@inlined
def project_cubic(tree: Tree, basis: Floats, moments: Floats, sums: Floats) -> None:
    """Do what `project_piece` does, after `write_basis`."""
    p = (load(basis, 0), load(basis, 4), load(basis, 8), load(basis, 12))
    last = len(sums) - 1
    for channel in range(last):
        out = sums[index(channel)]
        q0 = _weigh(p, moments, channel, 0)
        store(out, 0, q0)
        if channel < tree.n_gram:
            q1 = _weigh(p, moments, channel, 1)
            q2 = _weigh(p, moments, channel, 2)
            q3 = _weigh(p, moments, channel, 3)
            for r in range(4):
                row = (q0 * basis[r] + q1 * basis[4 + r]) + (q2 * basis[8 + r] + q3 * basis[12 + r])
                store(out, (1 + r) * LANES, row)
    weight = slope_penalty(tree, basis[WIDTH], moments[0]) * basis[WIDTH]
    a = load(basis, SLOPE_0) * weight
    b = load(basis, SLOPE_1) * weight
    c = load(basis, SLOPE_2) * weight
    for r in range(4):
        rough = a * basis[SLOPE_0 + r] + b * basis[SLOPE_1 + r] + c * basis[SLOPE_2 + r]
        store(sums[index(last)], (1 + r) * LANES, load(sums, (1 + r) * LANES) + rough)
