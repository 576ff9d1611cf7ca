"""A curve as one row of numbers, its values anywhere, and the gradients of those values.

A row holds the count of knots, the entries that set the drift beyond the data, room for K knots,
and room for the polynomials of K + 1 pieces. Any piecewise polynomial can be written so, whether or
not it is a spline. A table has a row for each curve.

To pull back is to apply the chain rule: from the gradient of something in a function's values, to
its gradient in the function's argument.
"""

import numpy as np

from pymc_auxspline.numerics.basis import (
    DRIFT_ENTRIES,
    Space,
    centre,
    column,
    edge,
    n_columns,
    piece_basis,
)
from pymc_auxspline.numerics.curve import (
    CHORD,
    DRIFT_PLACES,
    active_knots,
    drift_sd,
    fill_curve,
    locate,
    rise,
    write_polynomials,
)
from pymc_auxspline.numerics.jit import (
    Floats,
    Floats2D,
    Ints,
    inlined,
    inner,
    kernel,
    stack,
    viewing,
)
from pymc_auxspline.numerics.precision import TINY

FIRST_KNOT = 1 + DRIFT_ENTRIES
# Below this much damping, a difference of exponentials has fewer digits than its series.
SLIGHT_DAMPING = 1e-6


@inlined
def row_length(degree: int, room: int) -> int:
    """Count the numbers in a row that has room for some knots."""
    return FIRST_KNOT + room + (room + 1) * (degree + 1)


@inlined
def first_polynomial(degree: int, length: int) -> int:
    """Return where the polynomials start in a row of some length."""
    return FIRST_KNOT + (length - row_length(degree, 0)) // (degree + 2)


@viewing
def knots_of(row: Floats) -> Floats:
    """Return a row's sorted knots."""
    return row[FIRST_KNOT : FIRST_KNOT + int(row[0])]


@viewing
def polynomials_of(space: Space, row: Floats) -> Floats:
    """Return a row's polynomials, laid out as `write_polynomials` has them."""
    return row[first_polynomial(space.degree, len(row)) :]


@viewing
def drift_of(row: Floats) -> Floats:
    """Return the entries of a row that come from the end of beta."""
    return row[1:FIRST_KNOT]


@inner
def write_spline(space: Space, knots: Floats, beta: Floats, row: Floats) -> None:
    """Write a spline to a row, but for its drift."""
    row[0] = len(knots)
    for i in range(len(knots)):
        row[FIRST_KNOT + i] = knots[i]
    write_polynomials(space, knots, beta, polynomials_of(space, row))


@kernel
def tabulate(space: Space, beta: Floats2D, gamma: Floats, z: Ints) -> Floats2D:
    """Return the table of a term's curves."""
    table = np.zeros((len(beta), row_length(space.degree, len(z))))
    knots = active_knots(z, gamma)
    for curve in range(len(beta)):
        write_spline(space, knots, beta[curve], table[curve])
        for j in range(DRIFT_ENTRIES * space.drift):
            drift_of(table[curve])[j] = beta[curve, j - DRIFT_ENTRIES]
    return table


@kernel
def pull_back_table(
    space: Space, beta: Floats2D, gamma: Floats, z: Ints, gradient: Floats2D
) -> Floats2D:
    """Return the gradient in beta, given that in its table."""
    out = np.zeros(beta.shape)
    knots = active_knots(z, gamma)
    k, order, basis = len(knots), space.degree + 1, stack()
    m = n_columns(space, k)
    for curve in range(len(beta) if m <= beta.shape[1] else 0):
        polynomials = polynomials_of(space, gradient[curve])
        for piece in range(k + 1):
            piece_basis(space, knots, k, piece, basis)
            for r in range(order):
                j = column(space, m, piece, r)
                for d in range(order):
                    out[curve, j] += basis[r * order + d] * polynomials[piece * order + d]
        for j in range(DRIFT_ENTRIES * space.drift):
            out[curve, j - DRIFT_ENTRIES] = drift_of(gradient[curve])[j]
    return out


@kernel
def values_of_row(space: Space, row: Floats, x: Floats, derivative: int) -> Floats:
    """Return one curve, or a derivative of it, at some x."""
    out = np.empty(len(x))
    polynomials = polynomials_of(space, row)
    fill_curve(space, knots_of(row), polynomials, drift_of(row), x, derivative, out)
    return out


@kernel
def values(space: Space, table: Floats2D, x: Floats, derivative: int) -> Floats2D:
    """Return every curve, or a derivative of it, at some x."""
    out = np.empty((len(table), len(x)))
    for curve in range(len(table)):
        found = values_of_row(space, table[curve], x, derivative)
        for i in range(len(x)):
            out[curve, i] = found[i]
    return out


@inlined
def _add_powers(
    space: Space, piece: int, v: float, derivative: int, weight: float, out: Floats
) -> None:
    """Add a multiple of the gradient of `horner` in one piece's polynomial."""
    polynomials, power = polynomials_of(space, out), weight
    for d in range(derivative, space.degree + 1):
        term = power
        for j in range(derivative):
            term *= d - j
        polynomials[piece * (space.degree + 1) + d] += term
        power *= v


@inner
def _add_point(
    space: Space, row: Floats, x: float, derivative: int, weight: float, out: Floats
) -> None:
    """Add a multiple of the gradient of a value that follows no chord."""
    piece, v, beyond = locate(space, knots_of(row), x, 0)
    if beyond == 0.0 or derivative <= 1:
        _add_powers(space, piece, v, derivative, weight, out)
    if beyond != 0.0 and derivative == 0:
        _add_powers(space, piece, v, 1, weight * beyond, out)


@inner
def _add_rise(space: Space, row: Floats, a: float, b: float, weight: float, out: Floats) -> None:
    """Add a multiple of the gradient of `rise`."""
    knots = knots_of(row)
    k, width = len(knots), space.upper - space.lower
    for piece in range(k + 1):
        left = max(space.lower + a * width, edge(space, knots, k, piece))
        right = min(space.lower + b * width, edge(space, knots, k, piece + 1))
        if left < right:
            middle = centre(space, knots, k, piece)
            _add_powers(space, piece, (right - middle) / width, 0, weight, out)
            _add_powers(space, piece, (left - middle) / width, 0, -weight, out)


@inner
def _add_drift(
    space: Space, row: Floats, above: bool, sd: float, weight: float, out: Floats
) -> None:
    """Add a multiple of the gradient of the drift on one side, whose sd is given."""
    knots, polynomials = knots_of(row), polynomials_of(space, row)
    last = 3 if above else 1
    drift_of(out)[last] += weight * sd * 0.5**0.5
    drift_of(out)[last - 1] -= weight * sd * 0.5**0.5
    of_sd = weight * (drift_of(row)[last] - drift_of(row)[last - 1]) * 0.5**0.5
    for i in range(DRIFT_PLACES if sd > 0.0 else 0):
        at = CHORD + i * (1.0 - 2.0 * CHORD) / (DRIFT_PLACES - 1)
        error = rise(space, knots, polynomials, at, at + CHORD)
        error -= rise(space, knots, polynomials, at - CHORD, at)
        of_error = of_sd * error / (DRIFT_PLACES * CHORD * sd)
        _add_rise(space, row, at, at + CHORD, of_error, out)
        _add_rise(space, row, at - CHORD, at, -of_error, out)


@inner
def _slopes_of_levelling_off(
    space: Space, short: float, whole: float, drift: float, x: float, derivative: int
) -> tuple[float, float, float]:
    """Return the derivatives of `curve._levelling_off` in its two chords and in its drift."""
    side = 1.0 if x > space.upper else -1.0
    support = space.support_above if side > 0.0 else space.support_below
    gone = max(x - space.upper, space.lower - x) / (space.upper - space.lower)
    further = max(gone - CHORD * support, 0.0)
    if further == 0.0:
        along = side * gone if derivative == 0 else 1.0 * (derivative == 1)
        return along, 0.0, along
    agree, short_is_gentler = short * whole > 0.0, abs(short) < abs(whole)
    gentler, steeper = (short, whole) if short_is_gentler else (whole, short)
    rate = max(1.0 - (gentler / steeper if agree else 0.0), TINY) + (1.0 / support - 1.0) / CHORD
    if derivative > 0:
        along, onward = 0.0, np.exp(-rate * further) * (-side * rate) ** (derivative - 1)
        of_rate = onward * ((derivative - 1) / rate - further)
    elif rate * further < SLIGHT_DAMPING:
        along, onward, of_rate = side * (gone - further), side * further, -0.5 * side * further**2
    else:
        along, onward = side * (gone - further), -side * np.expm1(-rate * further) / rate
        of_rate = (side * further * np.exp(-rate * further) - onward) / rate
    if not agree:
        return along, 0.0, along + onward
    of_gentler = onward - (gentler + drift) * of_rate / steeper
    of_steeper = (gentler + drift) * of_rate * gentler / steeper**2
    if short_is_gentler:
        return along + of_gentler, of_steeper, along + onward
    return along + of_steeper, of_gentler, along + onward


@inner
def _slopes_of_chords(
    short: float, whole: float, gone: float, derivative: int
) -> tuple[float, float, float]:
    """Return the same for `curve._along_chord`, without any reflected part of the curve."""
    near = max(min(gone, 1.0), -1.0)
    of_drift = gone if derivative == 0 else 1.0 * (derivative == 1)
    if abs(gone) < 1.0:
        return of_drift * (abs(gone) <= CHORD), 0.0, of_drift
    of_whole = near * (derivative == 0)
    of_gentler = (of_drift - of_whole) * (short * whole > 0.0)
    if abs(short) < abs(whole):
        return of_gentler, of_whole, of_drift
    return 0.0, of_whole + of_gentler, of_drift


@inner
def _pull_back_beyond(
    space: Space, row: Floats, above: bool, x: Floats, derivative: int, weights: Floats, out: Floats
) -> None:
    """Add the gradient of a weighted sum of the values beyond one end, which follow the chords."""
    knots, polynomials = knots_of(row), polynomials_of(space, row)
    width = space.upper - space.lower
    end, start = (space.upper, 1.0 - CHORD) if above else (space.lower, 0.0)
    short = rise(space, knots, polynomials, start, start + CHORD) / CHORD
    whole = rise(space, knots, polynomials, 0.0, 1.0)
    sd = drift_sd(space, knots, polynomials) if space.drift else 0.0
    last = 3 if above else 1
    drift = sd * (drift_of(row)[last] - drift_of(row)[last - 1]) * 0.5**0.5
    of_end = of_short = of_whole = of_drift = 0.0
    for i in range(len(x)):
        if not (x[i] > end if above else x[i] < end):
            continue
        weight, gone = weights[i] / width**derivative, (x[i] - end) / width
        if space.damped:
            slopes = _slopes_of_levelling_off(space, short, whole, drift, x[i], derivative)
        else:
            slopes = _slopes_of_chords(short, whole, gone, derivative)
        of_end += weight * (derivative == 0)
        of_short += weight * slopes[0]
        of_whole += weight * slopes[1]
        of_drift += weight * slopes[2]
        is_reflected = not space.damped and CHORD < abs(gone) < 1.0
        if is_reflected and derivative > 0:
            sign = 1.0 if derivative & 1 else -1.0
            _add_point(space, row, 2.0 * end - x[i], derivative, sign * weight, out)
        elif is_reflected and above:
            _add_rise(space, row, 1.0 - gone, 1.0, weight, out)
        elif is_reflected:
            _add_rise(space, row, 0.0, -gone, -weight, out)
    _add_point(space, row, end, 0, of_end, out)
    _add_rise(space, row, start, start + CHORD, of_short / CHORD, out)
    _add_rise(space, row, 0.0, 1.0, of_whole, out)
    _add_drift(space, row, above, sd, of_drift, out)


@kernel
def pull_back_row(
    space: Space, row: Floats, x: Floats, derivative: int, weights: Floats, out: Floats
) -> None:
    """Add to `out` the gradient in a row of a weighted sum of its values."""
    unit = (space.upper - space.lower) ** -float(derivative)
    any_above = any_below = False
    for i in range(len(x)):
        above, below = space.chord and x[i] > space.upper, space.chord and x[i] < space.lower
        any_above |= above
        any_below |= below
        if not (above or below):
            _add_point(space, row, x[i], derivative, unit * weights[i], out)
    for above in (False, True):
        if any_above if above else any_below:
            _pull_back_beyond(space, row, above, x, derivative, weights, out)


@kernel
def pull_back_values(
    space: Space, table: Floats2D, x: Floats, derivative: int, gradient: Floats2D
) -> Floats2D:
    """Return the gradient in a table, given that in its `values`."""
    out = np.zeros(table.shape)
    for curve in range(len(table)):
        pull_back_row(space, table[curve], x, derivative, gradient[curve], out[curve])
    return out
