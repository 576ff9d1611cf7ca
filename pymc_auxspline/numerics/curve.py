"""Products with the design matrix, and curves as piecewise polynomials."""

import numpy as np

from pymc_auxspline.numerics.basis import Space, centre, column, edge, n_columns, piece_basis
from pymc_auxspline.numerics.jit import Floats, Ints, inlined, inner, kernel


@inlined
def count_below(values: Floats, size: int, x: float, inclusive: bool) -> int:
    """Count the first `size` sorted values that are below x, or also equal to it."""
    start = 0
    while size > 0:
        half = size >> 1
        value = values[start + half]
        start += (size - half) * ((value < x) | (inclusive & (value == x)))
        size = half
    return start


@kernel
def active_knots(z: Ints, gamma: Floats) -> Floats:
    """Return the sorted locations of the knots that are switched on."""
    knots = np.empty(len(z))
    k = 0
    for slot in range(len(z)):
        if z[slot] != 0:
            i = k
            while i > 0 and knots[i - 1] > gamma[slot]:
                knots[i] = knots[i - 1]
                i -= 1
            knots[i] = gamma[slot]
            k += 1
    return knots[:k]


@inlined
def _locate(space: Space, knots: Floats, x: float, guess: int) -> tuple[int, float, float]:
    """Return x's piece, its v, and how far in v it lies beyond a natural end."""
    k, width, beyond = len(knots), space.upper - space.lower, 0.0
    if not space.lower <= x < space.upper:
        if space.periodic:
            x = space.lower + (x - space.lower) % width
        elif space.natural:
            inside = space.lower if x < space.lower else space.upper
            x, beyond = inside, (x - inside) / width
    piece = guess
    if not edge(space, knots, k, piece) <= x < edge(space, knots, k, piece + 1):
        piece = count_below(knots, k, x, True)
        while space.degree > 0 and piece > 0 and knots[piece - 1] >= space.upper:
            piece -= 1  # A knot on the upper end starts a piece of no width.
    return piece, (x - centre(space, knots, k, piece)) / width, beyond


@inlined
def _horner(polynomial: Floats, start: int, degree: int, v: float, derivative: int) -> float:
    total = 0.0
    for d in range(degree, derivative - 1, -1):
        term = polynomial[start + d]
        for j in range(derivative):
            term *= d - j
        total = total * v + term
    return total


@inlined
def _value(
    polynomial: Floats, start: int, degree: int, v: float, beyond: float, derivative: int
) -> float:
    if beyond == 0.0:
        return _horner(polynomial, start, degree, v, derivative)
    slope = _horner(polynomial, start, degree, v, 1)
    if derivative == 0:
        return _horner(polynomial, start, degree, v, 0) + beyond * slope
    return slope if derivative == 1 else 0.0


@kernel
def piece_polynomials(space: Space, knots: Floats, coefficients: Floats) -> Floats:
    """Return one curve's polynomials in v, shape (pieces, degree + 1)."""
    k, order = len(knots), space.degree + 1
    m = n_columns(space, k)
    out = np.zeros((k + 1, order))
    basis = np.empty(order * order)
    for piece in range(k + 1):
        piece_basis(space, knots, k, piece, basis)
        for r in range(order):
            j = column(space, m, piece, r)
            coefficient = coefficients[j] if j < len(coefficients) else np.nan
            for d in range(order):
                out[piece, d] += coefficient * basis[r * order + d]
    return out


@inner
def _fill_curve(
    space: Space, knots: Floats, polynomials: Floats, x: Floats, derivative: int, out: Floats
) -> None:
    degree, piece = space.degree, 0
    factor = 1.0
    for _ in range(derivative):
        factor /= space.upper - space.lower
    for i in range(len(x)):
        piece, v, beyond = _locate(space, knots, x[i], piece)
        if derivative == 0 and degree == 3:
            out[i] = _value(polynomials, piece * 4, 3, v, beyond, 0)
        else:
            out[i] = factor * _value(
                polynomials, piece * (degree + 1), degree, v, beyond, derivative
            )
        if np.isnan(v):
            out[i] = np.nan


@kernel
def evaluate(
    space: Space, knots: Floats, coefficients: Floats, x: Floats, derivative: int
) -> Floats:
    """Return X b, or its derivative in x. Shapes: (curves, columns) to (curves, n)."""
    out = np.empty((len(coefficients), len(x)))
    for curve in range(len(coefficients)):
        polynomials = piece_polynomials(space, knots, coefficients[curve]).ravel()
        _fill_curve(space, knots, polynomials, x, derivative, out[curve])
    return out


@kernel
def design_rows(space: Space, knots: Floats, x: Floats) -> tuple[Floats, Ints]:
    """Return the entries of X that can be non-zero and their columns, each (n, degree + 1)."""
    k, order = len(knots), space.degree + 1
    m = n_columns(space, k)
    bases = np.empty((k + 1, order * order))
    for piece in range(k + 1):
        piece_basis(space, knots, k, piece, bases[piece])
    values = np.empty((len(x), order))
    columns = np.empty((len(x), order), np.int64)
    piece = 0
    for i in range(len(x)):
        piece, v, beyond = _locate(space, knots, x[i], piece)
        for r in range(order):
            values[i, r] = _value(bases[piece], r * order, space.degree, v, beyond, 0)
            columns[i, r] = column(space, m, piece, r)
    return values, columns


@kernel
def transpose_product(space: Space, knots: Floats, vectors: Floats, x: Floats, size: int) -> Floats:
    """Return X'u, padded with zeros. Shapes: (curves, n) to (curves, size)."""
    values, columns = design_rows(space, knots, x)
    out = np.zeros((len(vectors), size))
    for curve in range(len(vectors)):
        for i in range(len(x)):
            for r in range(space.degree + 1):
                if columns[i, r] < size:
                    out[curve, columns[i, r]] += values[i, r] * vectors[curve, i]
    return out


@kernel
def dense_design(space: Space, knots: Floats, x: Floats, size: int) -> Floats:
    """Return X itself, padded with columns of zeros to shape (n, size)."""
    values, columns = design_rows(space, knots, x)
    out = np.zeros((len(x), size))
    for i in range(len(x)):
        for r in range(space.degree + 1):
            out[i, columns[i, r]] += values[i, r]
    return out


@kernel
def evaluate_draws(
    space: Space, z: Ints, gamma: Floats, beta: Floats, x: Floats, derivative: int
) -> Floats:
    """Evaluate many draws at once, giving shape (draws, curves, n)."""
    out = np.empty((len(z), beta.shape[1], len(x)))
    for draw in range(len(z)):
        knots = active_knots(z[draw], gamma[draw])
        for curve in range(beta.shape[1]):
            polynomials = piece_polynomials(space, knots, beta[draw, curve]).ravel()
            _fill_curve(space, knots, polynomials, x, derivative, out[draw, curve])
    return out
