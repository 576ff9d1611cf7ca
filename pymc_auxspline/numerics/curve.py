"""Products with the design matrix, and curves as piecewise polynomials.

Beyond the domain a curve wraps, goes straight on from a natural end, continues its end
polynomial, or (`Space.chord`) follows a chord. That is the chord of its last third, or of as
long a stretch as the distance gone, with any jumps left out. Past a whole domain's width it goes
on at the gentler of the longest and the shortest chord, or flat if they disagree. It also adds a
normal drift, which is large if the same rule predicts the curve badly within the domain.

Within the domain, this evaluates the f(x) of the paper's equation 2.
"""

import numpy as np

from pymc_auxspline.numerics.basis import Space, centre, column, edge, n_columns, piece_basis
from pymc_auxspline.numerics.jit import (
    Floats,
    Ints,
    allocating,
    inlined,
    inner,
    kernel,
    seldom,
    stack,
)
from pymc_auxspline.numerics.precision import TINY

# The shortest chord, as a share of the domain. The slope at the very end is mostly noise.
CHORD = 1 / 3
# Below this count, a look at every knot is quicker than bisection.
FEW_KNOTS = 48
# The places at which one third of the domain is set against the next, to measure the drift.
DRIFT_PLACES = 5
# Below this much damping, the slope is taken to be constant, since the formula would be 0 / 0.
LEAST_DAMPING = 1e-12


@inlined
def count_below(values: Floats, size: int, x: float, inclusive: bool) -> int:
    """Count the first `size` sorted values that are below x, or also equal to it."""
    start = 0
    while size > 0:
        half = size >> 1
        value = values[np.uint64(start + half)]
        start += (size - half) * ((value < x) | (inclusive & (value == x)))
        size = half
    return start


@allocating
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
def locate(space: Space, knots: Floats, x: float, guess: int) -> tuple[int, float, float]:
    """Return x's piece, its v, and how far in v it lies beyond a natural end."""
    k = len(knots)
    width = space.upper - space.lower
    beyond = 0.0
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
def horner(polynomial: Floats, start: int, degree: int, v: float, derivative: int) -> float:
    """Return a derivative at v of the polynomial whose coefficients begin at `start`."""
    total = 0.0
    for d in range(degree, derivative - 1, -1):
        term = polynomial[np.uint64(start + d)]
        for j in range(derivative):
            term *= d - j
        total = total * v + term
    return total


@inner
def _value(
    polynomial: Floats, start: int, degree: int, v: float, beyond: float, derivative: int
) -> float:
    if beyond == 0.0:
        return horner(polynomial, start, degree, v, derivative)
    slope = horner(polynomial, start, degree, v, 1)
    if derivative == 0:
        return horner(polynomial, start, degree, v, 0) + beyond * slope
    return slope if derivative == 1 else 0.0


@inner
def write_polynomials(space: Space, knots: Floats, coefficients: Floats, out: Floats) -> None:
    """Write one curve's polynomials in v: degree + 1 numbers for each piece in turn."""
    k = len(knots)
    order = space.degree + 1
    m = n_columns(space, k)
    basis = stack()
    for piece in range(k + 1):
        piece_basis(space, knots, k, piece, basis)
        for d in range(order):
            out[piece * order + d] = 0.0
        for r in range(order):
            j = column(space, m, piece, r)
            coefficient = coefficients[j] if j < len(coefficients) else np.nan
            for d in range(order):
                out[piece * order + d] += coefficient * basis[r * order + d]


@allocating
def piece_polynomials(space: Space, knots: Floats, coefficients: Floats) -> Floats:
    """Return what `write_polynomials` writes."""
    out = np.empty((len(knots) + 1) * (space.degree + 1))
    write_polynomials(space, knots, coefficients, out)
    return out


@inner
def rise(space: Space, knots: Floats, polynomials: Floats, a: float, b: float) -> float:
    """Return the integral of the slope between two shares a <= b of the domain."""
    k = len(knots)
    width = space.upper - space.lower
    total = 0.0
    for piece in range(k + 1):
        left = max(space.lower + a * width, edge(space, knots, k, piece))
        right = min(space.lower + b * width, edge(space, knots, k, piece + 1))
        if left < right:
            start = piece * (space.degree + 1)
            middle = centre(space, knots, k, piece)
            total += horner(polynomials, start, space.degree, (right - middle) / width, 0)
            total -= horner(polynomials, start, space.degree, (left - middle) / width, 0)
    return total


@seldom
def drift_sd(space: Space, knots: Floats, polynomials: Floats) -> float:
    """Return the sd of the random slope that is added beyond the data, for each unit of v.

    Within the domain, the rise over one third is used to predict the rise over the next. One
    domain's width from the end, the drift has the root mean square error of those predictions,
    times the root of three.
    """
    total = 0.0
    for i in range(DRIFT_PLACES):
        at = CHORD + i * (1.0 - 2.0 * CHORD) / (DRIFT_PLACES - 1)
        after = rise(space, knots, polynomials, at, at + CHORD)
        total += (after - rise(space, knots, polynomials, at - CHORD, at)) ** 2
    return float(np.sqrt(total / DRIFT_PLACES / CHORD))


@seldom
def _levelling_off(
    space: Space, knots: Floats, polynomials: Floats, drift: float, x: float, derivative: int
) -> float:
    """Return the curve beyond the domain, or a derivative in v, if its slope is damped there.

    It follows its last chord for that chord's length. It goes on with the gentler of that slope and
    the whole curve's, which dies away at the rate of one less their ratio. So a line stays a line.
    If the data hardly support that end, the chord is shorter and the slope dies away sooner.
    """
    width = space.upper - space.lower
    side = 1.0 if x > space.upper else -1.0
    end, last = (space.upper, 1.0 - CHORD) if side > 0.0 else (space.lower, 0.0)
    short = rise(space, knots, polynomials, last, last + CHORD) / CHORD
    whole = rise(space, knots, polynomials, 0.0, 1.0)
    gentler = max(min(whole, short), min(max(whole, short), 0.0))
    support = space.support_above if side > 0.0 else space.support_below
    rate = max(1.0 - abs(gentler) / (max(abs(whole), abs(short)) + TINY), TINY)
    rate += (1.0 / support - 1.0) / CHORD
    gone = abs(x - end) / width
    further = max(gone - CHORD * support, 0.0)
    if derivative > 0 and further == 0.0:
        return (short + drift) * (derivative == 1)
    if derivative > 0:
        return float(
            (gentler + drift) * np.exp(-rate * further) * (-side * rate) ** (derivative - 1)
        )
    piece, v, _ = locate(space, knots, end, 0)
    value = horner(polynomials, piece * (space.degree + 1), space.degree, v, 0)
    reach = further if rate * further < LEAST_DAMPING else -np.expm1(-rate * further) / rate
    return float(value + side * ((gone - further) * (short + drift) + reach * (gentler + drift)))


@seldom
def _along_chord(
    space: Space, knots: Floats, polynomials: Floats, drift: float, x: float, derivative: int
) -> float:
    """Return the curve, or a derivative in v, at an x beyond the domain."""
    width = space.upper - space.lower
    above = x > space.upper
    order = space.degree + 1
    end = space.upper if above else space.lower
    gone = (x - end) / width
    if (
        derivative > 0 and CHORD < abs(gone) < 1.0
    ):  # The curve's own image, reflected through its end.
        piece, v, _ = locate(space, knots, 2.0 * end - x, 0)
        turned = horner(polynomials, piece * order, space.degree, v, derivative)
        return (turned if derivative & 1 else -turned) + drift * (derivative == 1)
    near = max(min(gone, 1.0), -1.0)
    last = 1.0 - CHORD if above else 0.0
    span = max(abs(near), CHORD)
    start = 1.0 - span if above else 0.0
    slope = onward = rise(space, knots, polynomials, start, start + span) / span
    if abs(gone) >= 1.0:
        short = rise(space, knots, polynomials, last, last + CHORD) / CHORD
        onward = max(min(slope, short), min(max(slope, short), 0.0))
    if derivative > 0:
        return (onward + drift) * (derivative == 1)
    piece, v, _ = locate(space, knots, end, 0)
    value = horner(polynomials, piece * order, space.degree, v, derivative)
    return value + near * slope + (gone - near) * onward + gone * drift


@inlined
def _fill_run(
    polynomials: Floats, start: int, degree: int, middle: float, unit: float, x: Floats, out: Floats
) -> None:
    for i in range(np.uint64(len(x))):
        v, total = (x[i] - middle) * unit, 0.0
        for d in range(degree + 1):
            total = total * v + polynomials[np.uint64(start + degree - d)]
        out[i] = total


@inner
def fill_sorted(space: Space, knots: Floats, polynomials: Floats, x: Floats, out: Floats) -> None:
    """Write the curve at sorted x within the domain."""
    k = len(knots)
    unit = 1.0 / (space.upper - space.lower)
    start = 0
    order = space.degree + 1
    for piece in range(k + 1):
        stop = len(x) if piece == k else count_below(x, len(x), knots[piece], False)
        middle = centre(space, knots, k, piece)
        run = x[start:stop]
        to = out[start:stop]
        if space.degree == 3:
            _fill_run(polynomials, piece * 4, 3, middle, unit, run, to)
        elif space.degree == 1:
            _fill_run(polynomials, piece * 2, 1, middle, unit, run, to)
        else:
            _fill_run(polynomials, piece * order, space.degree, middle, unit, run, to)
        start = stop


@inlined
def _sorted_start(space: Space, x: Floats) -> int:
    """Count the first x that are in order, within the domain and short of its upper end."""
    last = space.lower
    for i in range(np.uint64(len(x))):
        if not last <= x[i] < space.upper:
            return int(i)
        last = x[i]
    return len(x)


@allocating
def fill_curve(
    space: Space,
    knots: Floats,
    polynomials: Floats,
    beta: Floats,
    x: Floats,
    derivative: int,
    out: Floats,
) -> None:
    """Write one curve, or its derivative in x.

    The drifts are differences of the last entries of beta. Those are standard normal and never
    meet the data, and adding a constant to all the coefficients leaves their differences alone.
    """
    degree = space.degree
    k = len(knots)
    factor = 1.0
    piece = 0
    unit = -1.0
    for _ in range(derivative):
        factor /= space.upper - space.lower
    done = 0 if derivative else _sorted_start(space, x)
    centres = np.empty(k + 1)
    fill_sorted(space, knots, polynomials, x[:done], out)
    for p in range(k + 1):
        centres[p] = centre(space, knots, k, p)
    width = space.upper - space.lower
    plain = derivative == 0 and degree == 3 and k < FEW_KNOTS
    for i in range(np.uint64(done), np.uint64(len(x))):
        if plain and space.lower <= x[i] < space.upper:  # With no branch that x could mispredict.
            piece = 0
            for j in range(np.uint64(k)):
                piece += knots[j] <= x[i]
            v = (x[i] - centres[np.uint64(piece)]) / width
            out[i] = horner(polynomials, piece * 4, 3, v, 0)
            continue
        if space.chord and (x[i] < space.lower or x[i] > space.upper):
            drift, last = 0.0, -1 if x[i] > space.upper else -3
            if space.drift:
                unit = drift_sd(space, knots, polynomials) if unit < 0.0 else unit
                drift = unit * (beta[last] - beta[last - 1]) * 0.5**0.5
            if space.damped:
                value = _levelling_off(space, knots, polynomials, drift, x[i], derivative)
            else:
                value = _along_chord(space, knots, polynomials, drift, x[i], derivative)
        else:
            piece, v, beyond = locate(space, knots, x[i], piece)
            value = _value(polynomials, piece * (degree + 1), degree, v, beyond, derivative)
        out[i] = np.nan if np.isnan(x[i]) else factor * value


@kernel
def design_rows(space: Space, knots: Floats, x: Floats) -> tuple[Floats, Ints]:
    """Return the entries of X that can be non-zero and their columns, each (n, degree + 1)."""
    k = len(knots)
    order = space.degree + 1
    m = n_columns(space, k)
    bases = np.empty((k + 1, order * order))
    for piece in range(k + 1):
        piece_basis(space, knots, k, piece, bases[piece])
    values = np.empty((len(x), order))
    columns = np.empty((len(x), order), np.int64)
    piece = 0
    for i in range(len(x)):
        piece, v, beyond = locate(space, knots, x[i], piece)
        for r in range(order):
            if beyond == 0.0:
                values[i, r] = horner(bases[piece], r * order, space.degree, v, 0)
            else:
                values[i, r] = _value(bases[piece], r * order, space.degree, v, beyond, 0)
            columns[i, r] = column(space, m, piece, r)
    return values, columns


@kernel
def evaluate_draws(
    space: Space, z: Ints, gamma: Floats, beta: Floats, x: Floats, derivative: int
) -> Floats:
    """Evaluate many draws at once, giving shape (draws, curves, n)."""
    out = np.empty((len(z), beta.shape[1], len(x)))
    for draw in range(len(z)):
        knots = active_knots(z[draw], gamma[draw])
        for curve in range(beta.shape[1]):
            own = beta[draw, curve]
            polynomials = piece_polynomials(space, knots, own)
            fill_curve(space, knots, polynomials, own, x, derivative, out[draw, curve])
    return out


def evaluate(space: Space, knots: Floats, beta: Floats, x: Floats, derivative: int) -> Floats:
    """Return the curves, or their derivatives in x. Shapes: (curves, size) to (curves, n)."""
    z = np.ones((1, len(knots)), np.int64)
    return evaluate_draws(space, z, knots[None], beta[None], x, derivative)[0]
