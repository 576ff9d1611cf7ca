"""The sweep of a monotone term, whose coefficients cannot be integrated out.

The coefficients are a level and the rises d between them. Under the prior each rise is a normal
value, or zero if that is negative (Neelon and Dunson, 2004), so a curve can be exactly flat. Were
the rises plain normal, their posterior would be too, with precision L L'. A proposal draws them
one after another (Geweke, 1989), each from that law's conditional times the true prior over the
normal one. With M the mass of such a product, prior times likelihood over the proposal's density is

    w = (the normal evidence) * (the product of the masses M).

New knots come with such a proposal, so the ratio is the move's own times w' / w.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics import gram
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.densities import increment_precision
from pymc_auxspline.numerics.gram import Pieces
from pymc_auxspline.numerics.jit import Floats, inner, kernel
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.evidence import add_likelihood
from pymc_auxspline.sampler.knots.moves.edits import choose
from pymc_auxspline.sampler.knots.pieces import update_pieces
from pymc_auxspline.sampler.knots.state import Chain, Config
from pymc_auxspline.sampler.knots.sweep import decide, propose, start_afresh

# The share of the steps that move the coefficients alone.
REFINING = 0.2
# Below this, the normal tail would underflow, and its asymptotic series is exact enough.
FAR_TAIL = -30.0
# With no knots to move, each coefficient is drawn up to this many more times.
REFINEMENTS = 8.0


class Cone(NamedTuple):
    """Work space for one curve. Entry 0 is the level less the shift, and entry i the i-th rise."""

    matrix: Floats  # The precision on and above the diagonal, and L below it.
    root: Floats  # The diagonal of L.
    linear: Floats
    white: Floats  # L^-1 linear
    above: Floats  # The share of the level that each rise carries.
    state: Floats
    prior: Floats  # (1,) the precision of a rise


@inner
def _log_mass(t: float) -> float:
    """Return log P(Z < t) for a standard normal Z."""
    if t > FAR_TAIL:
        return math.log(0.5 * math.erfc(-t * 0.5**0.5))
    return (
        -0.5 * t * t - math.log(-t * (2.0 * math.pi) ** 0.5) + math.log1p(-1.0 / t**2 + 3.0 / t**4)
    )


@inner
def _excess(chain: Chain, bound: float) -> float:
    """Draw Z - bound, given Z > bound. Far out, by rejection from an exponential (Robert, 1995)."""
    rate = 0.5 * (bound + math.sqrt(bound * bound + 4.0))
    while bound < np.inf:
        if bound < 0.0:
            excess = chain.rng.standard_normal() - bound
            if excess > 0.0:
                return float(excess)
        else:
            excess = chain.rng.standard_exponential() / rate
            if chain.rng.standard_exponential() > 0.5 * (excess - 1.0 / rate) ** 2:
                return float(excess)
    return np.nan


@inner
def _draw_rise(
    chain: Chain, centre: float, root: float, prior: float, draws: bool
) -> tuple[float, float]:
    """Return a rise, if `draws`, and log M, for the conditional N(centre / root, root**-2).

    Above zero the two priors agree. At zero the true one has a mass of one half, where the normal
    one has the density sqrt(prior / 2 pi).
    """
    above = _log_mass(centre)
    flat = math.log(0.5 * root / math.sqrt(prior)) - 0.5 * centre**2
    mass = max(above, flat) + math.log1p(math.exp(-abs(above - flat)))
    if draws and chain.rng.random() < math.exp(above - mass):
        return _excess(chain, -centre) / root, mass
    return 0.0, mass


@inner
def _set_up(chain: Chain, config: Config, a: int, cone: Cone) -> float:
    """Write curve a's normal law, after `add_likelihood`. Return its log evidence."""
    band = chain.work.precision
    matrix = cone.matrix
    linear = cone.linear
    above = cone.above
    m = n_columns(chain.space, config.k)
    curves = len(config.c)
    sign = chain.prior.monotone
    for j in range(m + 1):
        above[j] = linear[j] = matrix[j, m] = matrix[m, j] = 0.0
    gram.add_vector(chain.space, Pieces(chain.work.sums, config.rows, config.k), 0, 0, 1, above)
    for i in range(m - 1, -1, -1):  # Sums over all the later coefficients.
        above[i] = above[i + 1] + above[i] / chain.prior.rows
        linear[i], run = linear[i + 1] + chain.work.mean[i * curves + a], 0.0
        for j in range(m - 1, -1, -1):
            row = max(i, j) * curves + a
            other = min(i, j) * curves + a
            run += band.data[band.offset[row] + other] if other >= band.first[row] else 0.0
            matrix[i, j] = matrix[i + 1, j] + run
    prior = increment_precision(chain.prior.rows, m) / (config.c[a] * chain.given.scale[a] ** 2)
    cone.prior[0] = prior
    for i in range(1, m):  # A rise leaves the level as it is.
        linear[i] = sign * (linear[i] - above[i] * linear[0])
        for j in range(i, m):
            matrix[i, j] += above[i] * (above[j] * matrix[0, 0] - matrix[j, 0])
            matrix[i, j] -= above[j] * matrix[i, 0]
        matrix[0, i] = sign * (matrix[0, i] - above[i] * matrix[0, 0])
        matrix[i, i] += prior
    matrix[0, 0] += 1.0 / chain.given.level_variance[a]
    linear[0] -= chain.given.shift[a] / chain.given.level_variance[a]
    first = 1 - chain.prior.intercept
    total = 0.5 * (m - 1) * math.log(prior) if m > 1 else 0.0
    for i in range(first, m):
        pivot, white = matrix[i, i], linear[i]
        for j in range(first, i):
            entry = matrix[j, i]
            for t in range(first, j):
                entry -= matrix[i, t] * matrix[j, t]
            matrix[i, j] = entry / cone.root[j]
            pivot = pivot - matrix[i, j] ** 2
            white = white - matrix[i, j] * cone.white[j]
        if not pivot > 0.0:
            return -np.inf
        cone.root[i] = math.sqrt(pivot)
        cone.white[i] = white / cone.root[i]
        total += 0.5 * cone.white[i] ** 2 - math.log(cone.root[i])
    return total if np.isfinite(total) else -np.inf


@inner
def _walk_back(chain: Chain, m: int, cone: Cone, draws: bool) -> float:
    """Return the log of the conditionals' masses at the state, which is drawn first if `draws`."""
    total = 0.0
    for i in range(m - 1, -chain.prior.intercept, -1):
        centre = cone.white[i]
        for j in range(i + 1, m):
            centre -= cone.matrix[j, i] * cone.state[j]
        if i > 0:
            rise, mass = _draw_rise(chain, centre, cone.root[i], cone.prior[0], draws)
            cone.state[i], total = rise if draws else cone.state[i], total + mass
        elif draws:
            cone.state[0] = (centre + chain.rng.standard_normal()) / cone.root[0]
    return total


@inner
def _refine(chain: Chain, m: int, cone: Cone, tries: int) -> None:
    """Draw from the conditionals along lines: one entry, or one rise at the next one's expense.

    On the second kind the draw ignores the constraint, and is rejected if it breaks it or either
    rise is zero.
    """
    first = 1 - chain.prior.intercept
    matrix = cone.matrix
    state = cone.state
    for _ in range(tries if m > first else 0):
        i = first + choose(chain, m - first)
        paired = 0 < i < m - 1 and chain.rng.random() < 0.5
        gradient, precision = cone.linear[i], matrix[i, i]
        for j in range(first, m):
            gradient -= matrix[min(i, j), max(i, j)] * state[j]
            gradient += matrix[min(i + 1, j), max(i + 1, j)] * state[j] if paired else 0.0
        if paired:
            gradient -= cone.linear[i + 1]
            precision += matrix[i + 1, i + 1] - 2.0 * matrix[i, i + 1]
        sd = precision**-0.5
        if i > 0 and not paired:
            centre = state[i] / sd + gradient * sd
            state[i] = _draw_rise(chain, centre, 1.0 / sd, cone.prior[0], True)[0]
            continue
        step = sd * (gradient * sd + chain.rng.standard_normal())
        if i == 0:
            state[0] += step
        elif min(state[i], state[i + 1], state[i] + step, state[i + 1] - step) > 0.0:
            state[i], state[i + 1] = state[i] + step, state[i + 1] - step


@inner
def _visit(chain: Chain, config: Config, cone: Cone, beta: Floats, tries: int) -> float:
    """Refine some coefficients, or propose new ones if `tries` is negative. Return log w."""
    m = n_columns(chain.space, config.k)
    total = 0.0
    sign = chain.prior.monotone
    add_likelihood(chain, config, chain.work.mean)
    for a in range(len(beta)):
        total += _set_up(chain, config, a, cone)
        if total == -np.inf:
            return total
        cone.state[0] = beta[a, 0] - chain.given.shift[a]
        for i in range(1, m):
            cone.state[i] = max(sign * (beta[a, i] - beta[a, i - 1]), 0.0)
            cone.state[0] += sign * cone.above[i] * cone.state[i]
        _refine(chain, m, cone, tries * m)
        total += _walk_back(chain, m, cone, tries < 0)
        beta[a, 0] = (cone.state[0] + chain.given.shift[a]) * chain.prior.intercept
        for i in range(1, m):
            beta[a, 0] -= sign * cone.above[i] * cone.state[i]
        for i in range(1, m):
            beta[a, i] = beta[a, i - 1] + sign * cone.state[i]
    return total


@kernel
def monotone_sweep(chain: Chain, moves: Floats, n_moves: int, renew: float) -> bool:
    """Make steps of a kind picked at random, each reversible. With no moves, only refine."""
    size = chain.beta.shape[1] + 1
    rows = np.zeros((6, size))
    beta = np.zeros(chain.beta.shape)
    cone = Cone(np.empty((size, size)), rows[0], rows[1], rows[2], rows[3], rows[4], rows[5])
    if not start_afresh(chain):
        return False
    tries = 0 if n_moves else int(1 + REFINEMENTS * renew)
    weight = _visit(chain, chain.current, cone, chain.beta, tries)
    for _ in range(n_moves if weight > -np.inf else 0):
        if chain.rng.random() < REFINING:
            weight = _visit(chain, chain.current, cone, chain.beta, 2)
            continue
        move, log_ratio = propose(chain, moves)
        if log_ratio > -np.inf:
            update_pieces(chain, False)
            new = _visit(chain, chain.proposal, cone, beta, -1)
            if decide(chain, move, log_ratio + new - weight, False):
                weight = new
                for a in range(len(beta)):
                    for j in range(n_columns(chain.space, chain.current.k)):
                        chain.beta[a, j] = beta[a, j]
    return weight > -np.inf


def enter_cone(chain: Chain) -> None:
    """Put the coefficients in order, keeping them about where they are."""
    beta = chain.prior.monotone * chain.beta[:, : n_columns(chain.space, chain.current.k)]
    later = np.minimum.accumulate(beta[:, ::-1], axis=1)[:, ::-1]
    ordered = 0.5 * (np.maximum.accumulate(beta, axis=1) + later)
    chain.beta[:, : beta.shape[1]] = chain.prior.monotone * ordered
    if not chain.prior.intercept:
        layout.centre_coefficients(chain)
