"""The knots of a surface: their shapes, their prior, and the sum that they make.

Each x is scaled so that the data run from 0 to 1, and is then called u or v. A knot has a place
(u0, v0), a width w, a direction and a height, and is of one of three kinds:

    bump     (1 - r**2 / 16)**8, where r is the distance in widths: nearly exp(-r**2 / 2)
    fold     hinge(t), where t is the distance along the direction
    corner   hinge(+-(u - u0)) hinge(+-(v - v0)), with the signs of the direction's quadrant

Here hinge(t) = (t + sqrt(t**2 + w**2)) / 2 is the truncated line of a linear spline, rounded over
the width. So a fold is a knot along an oblique line, and a corner is a knot of a tensor product.
A bump's elongation is the ratio of its two axes.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats, Floats2D, Floats3D, inlined, inner, kernel
from pymc_auxspline.numerics.quads import LANES, load, quad

# One draw is a table with these columns. The knots come first, and then rows of zeros.
PARTS = ("kind", "u", "v", "log_width", "log_elongation", "direction", "height")
KIND, U, V, LOG_WIDTH, LOG_ELONGATION, DIRECTION, HEIGHT = range(len(PARTS))


class Kind(IntEnum):
    """What a row of that table holds."""

    NONE = 0
    BUMP = 1
    FOLD = 2
    CORNER = 3


# Every part before the height is uniform between these. The kind is rounded down. A knot may lie a
# little outside the data, and may be so wide that the data see only its curvature.
LOWER = np.array([1.0, -0.1, -0.1, np.log(0.02), -np.log(9.0), 0.0])
UPPER = np.array([4.0, 1.1, 1.1, np.log(1.5), np.log(9.0), 2.0 * np.pi])
# The density of those parts.
LOG_UNIFORM = float(-np.log(UPPER - LOWER).sum())
# At a height of one, a fold rises by one over this distance, and a corner over this in each x.
FOLD_REACH, CORNER_REACH = 1 / 8, 1 / 4
# The prior probability of each count of knots, over that of one fewer.
COUNT_RATIO = 0.8
# Beyond the data, u and v level off within this distance, so that no corner grows without bound.
OVERHANG = 0.5
# Knots are cleared of polynomials up to this degree in each x alone, which the splines can give.
ADDITIVE_DEGREE = 3
# Beside those splines, a bump of this width keeps half of its polynomials.
LOCAL_WIDTH = 0.2


def log_count_prior(max_knots: int, select: bool) -> Floats:
    """Return the geometric prior of 0, 1, ... knots. With `select`, none has half of it."""
    chances = COUNT_RATIO ** np.arange(max_knots + 1.0)
    if select:
        chances[0] = chances[1:].sum()
    return np.asarray(np.log(chances / chances.sum()))


@inlined
def dot(left: Floats, right: Floats, size: int) -> float:
    """Return an inner product, with several partial sums so that they can be SIMD vectors."""
    first = second = quad(0.0, 0.0, 0.0, 0.0)
    whole = size - size % (2 * LANES)
    for i in range(0, whole, 2 * LANES):
        first = first + load(left, i) * load(right, i)
        second = second + load(left, i + LANES) * load(right, i + LANES)
    first = first + second
    total = first[0] + first[1] + first[2] + first[3]
    for i in range(whole, size):
        total += left[i] * right[i]
    return total


@inner
def write_shape(knot: Floats, points: Floats2D, out: Floats) -> None:
    """Write a knot's shape at some points, for a height of one."""
    u, v, u0, v0, width = points[0], points[1], knot[U], knot[V], np.exp(knot[LOG_WIDTH])
    cos, sin, rounding = np.cos(knot[DIRECTION]), np.sin(knot[DIRECTION]), width * width
    if knot[KIND] == Kind.BUMP.value:
        stretch = np.exp(0.5 * knot[LOG_ELONGATION])
        long, short = 0.25 / (width * stretch), 0.25 * stretch / width
        for i in range(index(len(u))):
            along = long * (cos * (u[i] - u0) + sin * (v[i] - v0))
            across = short * (cos * (v[i] - v0) - sin * (u[i] - u0))
            out[i] = max(1.0 - along * along - across * across, 0.0) ** 8
    elif knot[KIND] == Kind.FOLD.value:
        for i in range(index(len(u))):
            along = cos * (u[i] - u0) + sin * (v[i] - v0)
            out[i] = (along + np.sqrt(along * along + rounding)) * (0.5 / FOLD_REACH)
    else:
        right, up = np.sign(cos), np.sign(sin)
        for i in range(index(len(u))):
            a, b = right * (u[i] - u0), up * (v[i] - v0)
            product = (a + np.sqrt(a * a + rounding)) * (b + np.sqrt(b * b + rounding))
            out[i] = product * (0.25 / CORNER_REACH**2)


@inlined
def share_cleared(knot: Floats, local_width: float) -> float:
    """Return the share of its polynomials that a knot loses."""
    if knot[KIND] != Kind.BUMP.value:
        return 1.0
    return float(1.0 / (1.0 + (local_width * np.exp(-knot[LOG_WIDTH])) ** 2))


@kernel
def add_up(draws: Floats3D, points: Floats2D) -> Floats2D:
    """Return the sum of each draw's knots at some points: (draws, points)."""
    out, shape = np.zeros((len(draws), points.shape[1])), np.empty(points.shape[1])
    for draw in range(len(draws)):
        for knot in draws[draw]:
            if knot[KIND] != Kind.NONE.value:
                write_shape(knot, points, shape)
                for i in range(index(len(shape))):
                    out[draw, i] += knot[HEIGHT] * shape[i]
    return out


@kernel
def add_up_fits(draws: Floats3D, points: Floats2D, basis: Floats2D, local_width: float) -> Floats2D:
    """Return what each draw's knots lose, as coefficients of a basis that starts with a constant."""
    out, shape = np.zeros((len(draws), len(basis))), np.empty(points.shape[1])
    for draw in range(len(draws)):
        for knot in draws[draw]:
            if knot[KIND] != Kind.NONE.value:
                write_shape(knot, points, shape)
                for a in range(len(basis)):
                    share = share_cleared(knot, local_width) if a else 1.0
                    out[draw, a] += share * knot[HEIGHT] * dot(basis[a], shape, len(shape))
    return out


@dataclass(frozen=True, eq=False)
class Plane:
    """The training x of a surface, and what they fix.

    Each knot has its mean over those rows taken off, and so has its least-squares fit by a
    polynomial in u plus one in v. Otherwise a wide knot would compete with the splines in u and v
    for the same shapes, and chains would seldom pass from one account to the other. A narrow bump
    competes with nothing, and keeps most of that fit, unless the knots must be `pure` interaction.
    """

    x: Floats2D  # (n, 2)
    pure: bool

    @property
    def local_width(self) -> float:
        """The width of a bump that keeps half of its polynomials."""
        return 0.0 if self.pure else LOCAL_WIDTH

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
        inside, found = np.clip(points, 0.0, 1.0) - 0.5, [np.ones((1, points.shape[1]))]
        for power in range(1, 1 + ADDITIVE_DEGREE):
            found.append(inside ** (power - 1) * (inside + power * (points - 0.5 - inside)))
        return np.vstack(found)

    @cached_property
    def _whitening(self) -> Floats2D:
        polynomials = self._polynomials(self.points)
        centring = np.eye(len(polynomials))
        centring[1:, 0] = -polynomials[1:].mean(axis=1)
        left, sizes, _ = np.linalg.svd(centring[1:] @ polynomials, full_matrices=False)
        kept = sizes > 1e-8 * sizes[0]
        others = (left[:, kept] / sizes[kept]).T @ centring[1:]
        return np.vstack([centring[0] / np.sqrt(len(self.x)), others])

    def removed(self, points: Floats2D) -> Floats2D:
        """Return a basis of what is taken off, which is orthonormal over the training rows."""
        return np.ascontiguousarray(self._whitening @ self._polynomials(points))

    def evaluate(self, draws: Floats3D, x: Floats2D) -> Floats2D:
        """Return what some draws of the knots add at some x: (draws, points)."""
        draws, points = np.array(draws, float, order="C"), self.scaled(x)
        lost = add_up_fits(draws, self.points, self.removed(self.points), self.local_width)
        return np.asarray(add_up(draws, points) - lost @ self.removed(points))
