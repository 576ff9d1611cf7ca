"""Features of the drawn curves: their maxima, and their pieces as plain polynomials.

The breaks between those pieces are the coefficients eta of the paper's equation 2.
"""

import numpy as np

from pymc_auxspline.numerics.basis import Space, centre
from pymc_auxspline.numerics.curve import active_knots, count_below, horner, piece_polynomials
from pymc_auxspline.numerics.jit import Floats, Ints, inner, kernel

# A maximum is looked for in this many cells for each degree: far more than there are turning
# points.
CELLS_PER_DEGREE = 16
# This many bisections narrow a cell to rounding.
BISECTIONS = 50


def exponential(taylor: Floats) -> Floats:
    """Return the Taylor coefficients of exp(f) from those of f, along the last axis."""
    out = np.empty(taylor.shape)
    out[..., 0] = np.exp(taylor[..., 0])
    for n in range(1, taylor.shape[-1]):  # From (exp f)' = f' exp f.
        out[..., n] = sum(k * taylor[..., k] * out[..., n - k] for k in range(1, n + 1)) / n
    return out


@inner
def _expand_about(polynomial: Floats, v: float, width: float, out: Floats) -> None:
    """Rewrite a polynomial in v as one in the distance from v, in the units of x."""
    degree = len(polynomial) - 1
    for d in range(degree + 1):
        out[d] = polynomial[d]
    for done in range(degree):
        for d in range(degree - 1, done - 1, -1):
            out[d] += v * out[d + 1]
    for d in range(degree + 1):
        out[d] /= width**d


@kernel
def breaks(space: Space, z: Ints, gamma: Floats, beta: Floats) -> tuple[Floats, Floats, Floats]:
    """Describe one curve of each draw in truncated powers; beta has shape (draws, size).

    Return the first piece in powers of x - lower, shape (draws, degree + 1), and for every knot
    of every draw in turn, sorted within a draw, the pieces to its left and to its right in
    powers of x - knot, each of shape (knots, degree + 1).
    """
    order = space.degree + 1
    width = space.upper - space.lower
    total = 0
    for on in z.ravel():
        total += on != 0
    first = np.empty((len(z), order))
    left = np.empty((total, order))
    right = np.empty((total, order))
    row = 0
    for draw in range(len(z)):
        knots = active_knots(z[draw], gamma[draw])
        k = len(knots)
        pieces = piece_polynomials(space, knots, beta[draw]).reshape(-1, order)
        _expand_about(
            pieces[0], (space.lower - centre(space, knots, k, 0)) / width, width, first[draw]
        )
        for i in range(k):
            _expand_about(
                pieces[i], (knots[i] - centre(space, knots, k, i)) / width, width, left[row]
            )
            _expand_about(
                pieces[i + 1],
                (knots[i] - centre(space, knots, k, i + 1)) / width,
                width,
                right[row],
            )
            row += 1
    return first, left, right


@inner
def _at(polynomial: Floats, v: float, derivative: int) -> float:
    return horner(polynomial, 0, len(polynomial) - 1, v, derivative)


@inner
def _highest(polynomial: Floats, low: float, high: float) -> tuple[float, float]:
    """Return the place and the value of a polynomial's maximum on a range."""
    where, best = low, _at(polynomial, low, 0)
    if len(polynomial) == 1:
        return 0.5 * (low + high), best
    cells = CELLS_PER_DEGREE * (len(polynomial) - 1)
    for cell in range(cells):
        left = low + (high - low) * cell / cells
        right = low + (high - low) * (cell + 1) / cells
        if _at(polynomial, left, 1) > 0.0 > _at(polynomial, right, 1):
            for _ in range(BISECTIONS):
                middle = 0.5 * (left + right)
                rising = _at(polynomial, middle, 1) > 0.0
                left, right = (middle, right) if rising else (left, middle)
        value = _at(polynomial, right, 0)
        if value > best:
            where, best = right, value
    return where, best


@inner
def _highest_on_piece(
    space: Space, polynomial: Floats, middle: float, left: float, right: float
) -> tuple[float, float]:
    """Return the maximum of one piece over a range of x, which may run past a natural end."""
    width = space.upper - space.lower
    place = left
    best = -np.inf
    low, high = (
        (max(left, space.lower), min(right, space.upper)) if space.natural else (left, right)
    )
    if low <= high:
        v, best = _highest(polynomial, (low - middle) / width, (high - middle) / width)
        place = min(max(middle + v * width, low), high)
    for end in (left, right):
        inside = min(max(end, space.lower), space.upper)
        v = (inside - middle) / width
        value = _at(polynomial, v, 0) + _at(polynomial, v, 1) * (end - inside) / width
        if space.natural and value > best:
            place, best = end, value
    return place, best


@kernel
def highest_points(
    space: Space, z: Ints, gamma: Floats, beta: Floats, low: float, high: float
) -> tuple[Floats, Floats]:
    """Return the place and height of each curve's maximum, each of shape (draws, curves).

    On a periodic curve `high` may lie in the next cycle.
    """
    places = np.empty(beta.shape[:2])
    heights = np.full(beta.shape[:2], -np.inf)
    ranges = [(low, high)]
    if space.periodic and high > space.upper:
        ranges = [(low, space.upper), (space.lower, high - space.upper)]
    for draw in range(len(z)):
        knots = active_knots(z[draw], gamma[draw])
        k = len(knots)
        for curve in range(beta.shape[1]):
            pieces = piece_polynomials(space, knots, beta[draw, curve]).reshape(k + 1, -1)
            for start, stop in ranges:
                first = count_below(knots, k, start, True)
                last = count_below(knots, k, stop, True)
                for piece in range(first, last + 1):
                    left = start if piece == first else knots[piece - 1]
                    right = stop if piece == last else knots[piece]
                    middle = centre(space, knots, k, piece)
                    place, value = _highest_on_piece(space, pieces[piece], middle, left, right)
                    if value > heights[draw, curve]:
                        places[draw, curve], heights[draw, curve] = place, value
    return places, heights
