"""The B-spline basis, one polynomial piece at a time.

With k sorted knots t_1 < ... < t_k in the domain [t_0, t_{k+1}], piece p is [t_p, t_{p+1}).
On it at most degree + 1 basis functions are not zero. Each is held as a polynomial in

    v = (x - centre of the piece) / (width of the domain),

which keeps its digits however short the piece and however far x is from zero. In every space
the basis functions sum to one, so adding a constant to the coefficients adds it to the curve.

The paper's equation 2 writes the same splines in truncated powers, which are far worse conditioned.
"""

from typing import NamedTuple

from pymc_auxspline.numerics.jit import Floats, inlined, inner, stack

# The entries at the end of beta that say how a curve strays from its chords.
DRIFT_ENTRIES = 4


class Space(NamedTuple):
    """A kind of spline: everything that fixes the basis, except the knots."""

    degree: int
    natural: bool  # Only for degree >= 2; lower degrees have no curvature to remove.
    periodic: bool
    jumps: bool
    lower: float
    upper: float
    chord: bool = False  # Beyond the domain, follow a chord of the curve. See `curve`.
    drift: bool = False  # And stray from it.
    damped: bool = False  # And level off, unless the curve is straight.
    # How well the data support each end, from 0 to 1. With less, even a line levels off sooner.
    support_below: float = 1.0
    support_above: float = 1.0

    def on(self, domain: Floats) -> "Space":
        """Return the same kind of spline on another domain."""
        return self._replace(lower=float(domain[0]), upper=float(domain[1]))


@inlined
def columns_per_knot(space: Space) -> int:
    """Count the coefficients that one more knot brings."""
    return space.degree + 1 if space.jumps else 1


@inlined
def n_columns(space: Space, k: int) -> int:
    """Count the coefficients of a curve with k knots."""
    added = k * columns_per_knot(space)
    if space.periodic:
        return max(added, 1)
    if space.natural:
        return max(space.degree - 1 + added, 2)
    return space.degree + 1 + added


@inlined
def shaping_knots(space: Space) -> int:
    """Count the knots beyond each end of a piece on which its basis depends."""
    return 0 if space.jumps else max(space.degree - 1, 0)


@inlined
def stored_size(space: Space, k: int) -> int:
    """Count the entries of beta, for up to k knots."""
    return n_columns(space, k) + DRIFT_ENTRIES * space.drift


@inlined
def edge(space: Space, knots: Floats, k: int, i: int) -> float:
    """Return t_i, or the nearer end of the domain if there is no such knot."""
    if i < 1:
        return space.lower
    if i > k:
        return space.upper
    return knots[i - 1]


@inlined
def extended_knot(space: Space, knots: Floats, k: int, i: int) -> float:
    """Return t_i for any i: the knots repeat on a periodic curve, the ends on any other."""
    if space.periodic and k > 0 and not 1 <= i <= k:
        turns = (i - 1) // k
        return knots[i - 1 - turns * k] + turns * (space.upper - space.lower)
    return edge(space, knots, k, i)


@inlined
def centre(space: Space, knots: Floats, k: int, piece: int) -> float:
    """Return the point about which a piece's polynomials are expanded."""
    return 0.5 * (edge(space, knots, k, piece) + edge(space, knots, k, piece + 1))


@inlined
def column(space: Space, m: int, piece: int, r: int) -> int:
    """Return the column, of m, to which function r of a piece belongs. Two may share one."""
    j = piece * columns_per_knot(space) + r
    if space.periodic:
        return j if j < m else j % m
    if space.natural:
        return min(max(j - 1, 0), m - 1)
    return j


@inner
def piece_basis(space: Space, knots: Floats, k: int, piece: int, out: Floats) -> None:
    """Write the coefficient of v**d in the piece's function r to out[r * (degree + 1) + d].

    This is the Cox-de Boor recursion, run on polynomials instead of numbers.
    """
    degree, order = space.degree, space.degree + 1
    for i in range(order * order):
        out[i] = 0.0
    out[0] = 1.0
    if space.periodic and k == 0:
        return
    middle = centre(space, knots, k, piece)
    unit = 1.0 / (space.upper - space.lower)
    left, right = stack(), stack()
    for j in range(degree):
        step = 0 if space.jumps else j
        left[j] = (extended_knot(space, knots, k, piece - step) - middle) * unit
        right[j] = (extended_knot(space, knots, k, piece + 1 + step) - middle) * unit
    for level in range(1, order):
        for back in range(level):
            r = level - 1 - back
            low, high = left[back], right[r]
            weight = 1.0 / (high - low)
            below = 0.0
            for d in range(level + 1):
                share = out[r * order + d] * weight
                out[(r + 1) * order + d] += below - low * share
                out[r * order + d] = high * share - below
                below = share
    if space.natural and (piece <= 1 or piece >= k - 1):
        _straighten_ends(space, degree, knots, k, piece, out)
        if piece == 0:  # The outermost function shares its column, and hands all of itself over.
            _hand_over(out, order, 0, 1, 1.0)
        if piece * columns_per_knot(space) + degree > n_columns(space, k):
            _hand_over(out, order, degree, degree - 1, 1.0)


@inner
def _straighten_ends(
    space: Space, degree: int, knots: Floats, k: int, piece: int, out: Floats
) -> None:
    """Impose f'' = 0 at both ends.

    That holds when the outer three control points are in line, so the second coefficient is a
    weighted mean of the first and third, and its function is shared out between them.
    """
    order = degree + 1
    if n_columns(space, k) == 2:  # Nothing is left but the straight line.
        rise = (centre(space, knots, k, piece) - space.lower) / (space.upper - space.lower)
        for i in range(order * order):
            out[i] = 0.0
        out[0], out[1] = 1.0 - rise, -1.0
        out[degree * order], out[degree * order + 1] = rise, 1.0
        return
    second = 1 if space.jumps else 2
    near = edge(space, knots, k, 1) - space.lower
    share = near / (near + edge(space, knots, k, second) - space.lower)
    if piece == 0:
        _hand_over(out, order, 1, 2, share)
    elif piece == 1 and not space.jumps:
        _hand_over(out, order, 0, 1, share)
    near = space.upper - edge(space, knots, k, k)
    share = near / (near + space.upper - edge(space, knots, k, k + 1 - second))
    if piece == k:
        _hand_over(out, order, degree - 1, degree - 2, share)
    elif piece == k - 1 and not space.jumps:
        _hand_over(out, order, degree, degree - 1, share)


@inlined
def _hand_over(out: Floats, order: int, giver: int, taker: int, share: float) -> None:
    for d in range(order):
        out[taker * order + d] += share * out[giver * order + d]
        out[giver * order + d] *= 1.0 - share


@inner
def well_spaced(space: Space, knots: Floats, k: int, min_gap: float) -> bool:
    """Tell whether sorted knots are distinct, `min_gap` apart, and inside the domain."""
    if k == 0:
        return True
    for i in range(1, k):
        gap = knots[i] - knots[i - 1]
        if not (gap > 0.0 and gap >= min_gap):
            return False
    first, last = knots[0], knots[k - 1]
    if not (first >= space.lower and last <= space.upper):
        return False
    if space.periodic:
        gap = (space.upper - last) + (first - space.lower)
        return k == 1 or (gap > 0.0 and gap >= min_gap)
    return first > space.lower and (last < space.upper or space.degree == 0)
