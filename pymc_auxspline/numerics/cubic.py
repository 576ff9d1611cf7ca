"""The sums of one piece of a smooth cubic, with no loops or memory in between.

This is `piece_basis` and the projection of `gram`, written out for the default degree. The
sampler spends more time here than anywhere else.
"""

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import Space, centre, edge, extended_knot
from pymc_auxspline.numerics.jit import Floats, inlined, inner
from pymc_auxspline.numerics.moments import Tree

Cubic = tuple[float, float, float, float]


@inlined
def _raise(p: Cubic, low: float, high: float) -> tuple[Cubic, Cubic]:
    """Return p times (high - v) and times (v - low), each over high - low."""
    weight = 1.0 / (high - low)
    a, b, c = p[0] * weight, p[1] * weight, p[2] * weight
    return (high * a, high * b - a, high * c - b, -c), (-low * a, a - low * b, b - low * c, c)


@inlined
def _plus(p: Cubic, factor: float, q: Cubic) -> Cubic:
    return p[0] + factor * q[0], p[1] + factor * q[1], p[2] + factor * q[2], p[3] + factor * q[3]


@inlined
def _hand_over(giver: Cubic, taker: Cubic, share: float) -> tuple[Cubic, Cubic]:
    return _plus(giver, -share, giver), _plus(taker, share, giver)


@inlined
def _dot(p: Cubic, q: Cubic) -> float:
    return (p[0] * q[0] + p[1] * q[1]) + (p[2] * q[2] + p[3] * q[3])


@inlined
def _basis(space: Space, knots: Floats, k: int, piece: int) -> tuple[Cubic, Cubic, Cubic, Cubic]:
    middle, unit = centre(space, knots, k, piece), 1.0 / (space.upper - space.lower)
    l2 = (extended_knot(space, knots, k, piece - 2) - middle) * unit
    l1 = (extended_knot(space, knots, k, piece - 1) - middle) * unit
    l0 = (extended_knot(space, knots, k, piece) - middle) * unit
    r0 = (extended_knot(space, knots, k, piece + 1) - middle) * unit
    r1 = (extended_knot(space, knots, k, piece + 2) - middle) * unit
    r2 = (extended_knot(space, knots, k, piece + 3) - middle) * unit
    falling, rising = _raise((1.0, 0.0, 0.0, 0.0), l0, r0)
    (first, up), (down, last) = _raise(falling, l1, r0), _raise(rising, l0, r1)
    (a, b), (b2, c) = _raise(first, l2, r0), _raise(_plus(up, 1.0, down), l1, r1)
    c2, d = _raise(last, l0, r2)
    b, c = _plus(b, 1.0, b2), _plus(c, 1.0, c2)
    if space.natural:
        if piece == 0:
            b, c = _hand_over(b, c, (r0 - l0) / (r0 + r1 - 2.0 * l0))
        elif piece == 1:
            a, b = _hand_over(a, b, (l0 - l1) / (l0 + r0 - 2.0 * l1))
        if piece == k:
            c, b = _hand_over(c, b, (r0 - l0) / (2.0 * r0 - l0 - l1))
        elif piece == k - 1:
            d, c = _hand_over(d, c, (r1 - r0) / (2.0 * r1 - r0 - l0))
    return a, b, c, d


@inlined
def _hankel(m: tuple[float, ...], p: Cubic) -> Cubic:
    """Return the sums of w p(v) v**d, from the moments m."""
    return (
        _dot(p, (m[0], m[1], m[2], m[3])),
        _dot(p, (m[1], m[2], m[3], m[4])),
        _dot(p, (m[2], m[3], m[4], m[5])),
        _dot(p, (m[3], m[4], m[5], m[6])),
    )


@inlined
def _slope(p: Cubic, half: float) -> Cubic:
    """Return p' along the Legendre polynomials of [-half, half] whose mean square is one."""
    square = half * half
    return p[1] + p[3] * square, (4 / 3) ** 0.5 * half * p[2], 0.8**0.5 * square * p[3], 0.0


@inner
def project_cubic(
    space: Space, tree: Tree, knots: Floats, k: int, piece: int, source: Floats, sums: Floats
) -> None:
    """Do what `project_piece` does, for degree 3 with no jumps and at least one knot."""
    a, b, c, d = _basis(space, knots, k, piece)
    for channel in range(len(sums) - 1):
        old, out = source[index(channel)], sums[index(channel)]
        m = old[0], old[1], old[2], old[3], old[4], old[5], old[6]
        out[0], out[1], out[2], out[3], out[4], out[5], out[6] = m
        low = m[0], m[1], m[2], m[3]
        out[7], out[8], out[9], out[10] = _dot(a, low), _dot(b, low), _dot(c, low), _dot(d, low)
        if channel < tree.n_gram:  # The lower triangle of a 4 by 4 block that starts at 11.
            ha, hb, hc, hd = _hankel(m, a), _hankel(m, b), _hankel(m, c), _hankel(m, d)
            out[11] = _dot(ha, a)
            out[15], out[16] = _dot(hb, a), _dot(hb, b)
            out[19], out[20], out[21] = _dot(hc, a), _dot(hc, b), _dot(hc, c)
            out[23], out[24], out[25], out[26] = _dot(hd, a), _dot(hd, b), _dot(hd, c), _dot(hd, d)
    length = edge(space, knots, k, piece + 1) - edge(space, knots, k, piece)
    half = 0.5 * length / (space.upper - space.lower)
    a, b, c, d = _slope(a, half), _slope(b, half), _slope(c, half), _slope(d, half)
    w, own, out = 2.0 * half * tree.penalty, sums[0], sums[index(len(sums) - 1)]
    out[11] = own[11] + w * _dot(a, a)
    out[15], out[16] = own[15] + w * _dot(b, a), own[16] + w * _dot(b, b)
    out[19], out[20] = own[19] + w * _dot(c, a), own[20] + w * _dot(c, b)
    out[21], out[23] = own[21] + w * _dot(c, c), own[23] + w * _dot(d, a)
    out[24], out[25] = own[24] + w * _dot(d, b), own[25] + w * _dot(d, c)
    out[26] = own[26] + w * _dot(d, d)
