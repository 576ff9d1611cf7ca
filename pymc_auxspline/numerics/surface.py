"""The knots of a surface: their shapes, their prior, and the sum that they make.

Each x is scaled so that the data run from 0 to 1, and is then called u or v. A knot has a place
(u0, v0), a width w, a direction and a height, and is of one of four kinds:

    bump     (1 + r**2 / (2 p))**-p, where r is the distance in widths, and p is 4 or 16
    fold     hinge(t), where t is the distance along the direction
    corner   hinge(+-(u - u0)) hinge(+-(v - v0)), with the signs of the direction's quadrant
    product  2 P_j(2 u - 1) P_k(2 v - 1) / (j k), where u0 and v0 pick the degrees j and k

Here hinge(t) = (t + sqrt(t**2 + w**2)) / 2 is the truncated line of a linear spline, rounded over
the width. So a fold is a knot along an oblique line, and a corner is a knot of a tensor product.

A bump's elongation is its length over its width. Its direction matters only up to half a turn, so
the half in which the direction lies picks p. With one shape of flank for all bumps, the band about
a peak or a ridge would be too narrow. No flank is as steep as exp(-r**2 / 2), on which a bump of
enormous height between the rows could fit one outlier.

P_j is Legendre's polynomial. Products are for interactions that are smooth over the whole plane.
The other kinds could make those only by cancelling one another. Such knots hold each other in
place, so that chains mix slowly.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import special

from pymc_auxspline.numerics.jit import Floats, Floats2D, Floats3D, inlined, inner, kernel
from pymc_auxspline.numerics.simd import LANES, Vector4, load, root, store, vector4
from pymc_auxspline.numerics.vectors import add_multiple, write_product

# One draw is a table with these columns. The knots come first, and then rows of zeros.
PARTS = ("kind", "u", "v", "log_width", "log_elongation", "direction", "height")
KIND, U, V, LOG_WIDTH, LOG_ELONGATION, DIRECTION, HEIGHT = range(len(PARTS))
# Polynomials that are weaker than this at the rows are collinear there, but for rounding.
RANK_TOLERANCE = 1e-8


class Kind(IntEnum):
    """What a row of that table holds."""

    NONE = 0
    BUMP = 1
    FOLD = 2
    CORNER = 3
    PRODUCT = 4


# Every part before the height is uniform between these. The kind is rounded down. A knot may lie a
# little outside the data, and may be so wide that the data see only its curvature.
LOWER = np.array([1.0, -0.1, -0.1, np.log(0.03), 0.0, 0.0])
UPPER = np.array([5.0, 1.1, 1.1, np.log(1.5), np.log(25.0), 2.0 * np.pi])
# The density of those parts.
LOG_UNIFORM = float(-np.log(UPPER - LOWER).sum())
# At a height of one, a fold rises by one over this distance, and a corner over this in each x.
FOLD_REACH, CORNER_REACH = 1 / 8, 1 / 4
# The two powers p of a bump. `write_shape` reaches them by squaring.
GENTLE_POWER, STEEP_POWER = 4, 16
# In a product, the degree rises by one as u0 or v0 passes each of these. So the degrees 1 to 4 have
# the probabilities 0.4, 0.3, 0.2 and 0.1.
DEGREE_BOUNDS = (0.38, 0.74, 0.98)
# The prior probability of each count of knots, over that of one fewer.
COUNT_RATIO = 0.8
# Beyond the data, u and v level off within this distance, so that no corner grows without bound.
OVERHANG = 0.5
# An interaction is cleared of polynomials up to this degree in each x alone.
ADDITIVE_DEGREE = 3
# Values at the training rows to hold at once.
VALUES_AT_ONCE = 1_000_000


def log_count_prior(max_knots: int, select: bool) -> Floats:
    """Return the geometric prior of 0, 1, ... knots. With `select`, none has half of it."""
    chances = COUNT_RATIO ** np.arange(max_knots + 1.0)
    if select:
        chances[0] = chances[1:].sum()
    return np.asarray(np.log(chances / chances.sum()))


@inlined
def _twice_the_hinge(t: Vector4, width: float) -> Vector4:
    return t + root(t * t + width * width)


@inlined
def _degree(place: float) -> int:
    return 1 + (place > DEGREE_BOUNDS[0]) + (place > DEGREE_BOUNDS[1]) + (place > DEGREE_BOUNDS[2])


def with_polynomials(points: Floats2D) -> Floats2D:
    """Put under u and v the polynomials of degree j in each of them, in rows 2 j and 2 j + 1.

    Those that are curved stay level beyond the data, where they would soon be vast.
    """
    inside = 2.0 * np.clip(points, 0.0, 1.0) - 1.0
    curved = [special.eval_legendre(j, inside) for j in range(2, len(DEGREE_BOUNDS) + 2)]
    return np.vstack([points, 2.0 * points - 1.0, *curved])


@inner
def write_shape(knot: Floats, points: Floats2D, out: Floats) -> None:
    """Write a knot's shape for a height of one, at four or more points `with_polynomials`."""
    if knot[KIND] == Kind.PRODUCT.value:
        j, k = _degree(knot[U]), _degree(knot[V])
        write_product(out, 2.0 / (j * k), points[2 * j], points[2 * k + 1])
        return
    kind = knot[KIND]
    u0 = knot[U]
    v0 = knot[V]
    width = np.exp(knot[LOG_WIDTH])
    cos = np.cos(knot[DIRECTION])
    sin = np.sin(knot[DIRECTION])
    size = len(out)
    right, up = np.sign(cos), np.sign(sin)
    is_steep = sin < 0.0
    power = STEEP_POWER if is_steep else GENTLE_POWER
    # These two multiply the distances across a bump, and along it.
    short = (2 * power) ** -0.5 / width
    long = short * np.exp(-knot[LOG_ELONGATION])
    for block in range((size + LANES - 1) // LANES):
        i = min(block * LANES, size - LANES)  # The last four may overlap those before.
        u = load(points, i) - u0
        v = load(points, size + i) - v0
        if kind == Kind.BUMP.value:
            along = (u * cos + v * sin) * long
            across = (v * cos - u * sin) * short
            inverse = vector4(1.0, 1.0, 1.0, 1.0) / (along * along + across * across + 1.0)
            square = inverse * inverse
            bump = square * square
            if is_steep:
                bump = bump * bump
                bump = bump * bump
            store(out, i, bump)
        elif kind == Kind.FOLD.value:
            store(out, i, _twice_the_hinge(u * cos + v * sin, width) * (0.5 / FOLD_REACH))
        else:
            product = _twice_the_hinge(u * right, width) * _twice_the_hinge(v * up, width)
            store(out, i, product * (0.25 / CORNER_REACH**2))


@kernel
def add_up(draws: Floats3D, points: Floats2D) -> Floats2D:
    """Return the sum of each draw's knots at some points: (draws, points)."""
    out = np.zeros((len(draws), points.shape[1]))
    shape = np.empty(points.shape[1])
    for draw in range(len(draws)):
        for knot in draws[draw]:
            if knot[KIND] != Kind.NONE.value:
                write_shape(knot, points, shape)
                add_multiple(out[draw], knot[HEIGHT], shape)
    return out


@dataclass(frozen=True, eq=False)
class Plane:
    """The training x of a surface, and what they fix.

    The sum of the knots has its mean over those rows taken off. If it is to be `pure` interaction,
    so is its least-squares fit by a polynomial in u plus one in v.
    """

    x: Floats2D  # (n, 2)
    pure: bool

    def scaled(self, x: Floats2D) -> Floats2D:
        """Return u and v at some x, with shape (2, points)."""
        points = (x - self.x.min(axis=0)) / np.ptp(self.x, axis=0)
        inside = np.clip(points, 0.0, 1.0)
        return np.ascontiguousarray((inside + OVERHANG * np.tanh((points - inside) / OVERHANG)).T)

    @cached_property
    def points(self) -> Floats2D:
        """The training u and v."""
        return self.scaled(self.x)

    def _polynomials(self, points: Floats2D) -> Floats2D:
        """Return those that are taken off. Beyond the data they go on along their tangents."""
        inside = np.clip(points, 0.0, 1.0) - 0.5
        found = [np.ones((1, points.shape[1]))]
        for power in range(1, 1 + ADDITIVE_DEGREE * self.pure):
            found.append(inside ** (power - 1) * (inside + power * (points - 0.5 - inside)))
        return np.vstack(found)

    @cached_property
    def _whitening(self) -> Floats2D:
        left, sizes, _ = np.linalg.svd(self._polynomials(self.points), full_matrices=False)
        kept = sizes > RANK_TOLERANCE * sizes[0]
        return np.asarray((left[:, kept] / sizes[kept]).T)

    def removed(self, points: Floats2D) -> Floats2D:
        """Return a basis of what is taken off, which is orthonormal over the training rows."""
        return np.ascontiguousarray(self._whitening @ self._polynomials(points))

    def evaluate(self, draws: Floats3D, x: Floats2D) -> Floats2D:
        """Return what some draws of the knots add at some x: (draws, points)."""
        if 0 < len(x) < LANES:
            return self.evaluate(draws, np.resize(x, (LANES, 2)))[:, : len(x)]
        draws = np.array(draws, float, order="C")
        points = self.scaled(x)
        values = add_up(draws, with_polynomials(points))
        rows = with_polynomials(self.points)
        basis = self.removed(points)
        own = self.removed(self.points)
        same = np.array_equal(points, self.points)
        step = max(VALUES_AT_ONCE // len(self.x), 1)
        for some in (slice(start, start + step) for start in range(0, len(draws), step)):
            at_rows = values[some] if same else add_up(draws[some], rows)
            values[some] -= (at_rows @ own.T) @ basis
        return values
