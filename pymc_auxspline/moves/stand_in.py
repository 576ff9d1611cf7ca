"""A normal stand-in for any likelihood: its expansion to second order about a curve."""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_auxspline.moves.state import Chain, Draw
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.curve import evaluate
from pymc_auxspline.numerics.jit import Floats, inner, kernel
from pymc_auxspline.numerics.moments import refresh_tree

# No point may pull harder than a normal residual of this many sd, squared. Otherwise a point
# with a steep and nearly straight log-likelihood would promise a gain that it cannot give.
STRONGEST_PULL = 16.0


class Likelihood(Protocol):
    """The rest of the model, as a function of the curve at the sites, shape (curves, sites)."""

    entangled: bool  # It also reads z, gamma, beta or c, and so needs the draw.

    def log(self, curve: Floats, draw: Draw | None) -> float:
        """Return the log-likelihood."""

    def gradient(self, curve: Floats) -> Floats:
        """Return its gradient, or NaN where the curve is impossible. No draw affects it."""


class Expansion(NamedTuple):
    """Slope and curvature of the log-likelihood at each site."""

    curve: Floats  # (curves, sites)
    slope: Floats  # (curves, sites)
    curvature: Floats  # (curves, curves, sites), minus the second derivative


def expand(likelihood: Likelihood, curve: Floats, spread: Floats) -> Expansion | None:
    """Expand about a curve, from the gradients at curve +- spread. Return None if impossible.

    A secant over the posterior's own spread fits the region that matters better than a tangent
    does, and it exists where a second derivative does not (as for a Laplace likelihood).
    """
    curves = len(curve)
    slope, curvature = np.zeros(curve.shape), np.empty((curves, *curve.shape))
    for a in range(curves):
        step = np.zeros(curve.shape)
        step[a] = spread[a]
        for _ in range(12):  # Close in on the curve, if it lies near the edge of the support.
            above, below = likelihood.gradient(curve + step), likelihood.gradient(curve - step)
            curvature[a] = (below - above) / (2.0 * step[a])
            if np.isfinite(curvature[a].sum()):
                break
            step *= 0.25
        else:
            return None
        slope += (above + below) / (2.0 * curves)
    return Expansion(curve, slope, curvature)


@inner
def _repair(block: Floats, floors: Floats, out: Floats) -> None:
    """Write a positive definite matrix near `block`."""
    curves = len(block)
    for a in range(curves):
        out[a, a] = max(block[a, a], floors[a])
        for b in range(a):
            limit = 0.95 * np.sqrt(out[a, a] * out[b, b]) / (curves - 1)
            out[a, b] = out[b, a] = min(max(0.5 * (block[a, b] + block[b, a]), -limit), limit)


@kernel
def _fill_values(
    chain: Chain, curve: Floats, slope: Floats, curvature: Floats, pull: float
) -> None:
    curves, sites = curve.shape
    values, shift, n_gram = chain.tree.values, chain.given.shift, chain.tree.n_gram
    softness, floors = np.empty(curves), np.empty(curves)
    for a in range(curves):
        weight = squares = level = 0.0
        for i in range(sites):
            positive = max(curvature[a, a, i], 0.0)
            weight, squares = weight + positive, squares + slope[a, i] ** 2
            level += positive * curve[a, i]
        # Overdispersed data pull hard everywhere, and the floor is meant for the odd point.
        softness[a] = 1.0 / (pull * max(1.0, squares / weight)) if weight > 0.0 else 1.0
        shift[a] = level / weight if chain.prior.intercept and weight > 0.0 else 0.0
    owed, block = np.zeros((curves, curves)), np.empty((curves, curves))
    for i in range(sites):
        for a in range(curves):
            floors[a] = softness[a] * slope[a, i] ** 2
            for b in range(curves):
                owed[a, b] += curvature[a, b, i]
        _repair(owed, floors, block)
        channel = 1
        for a in range(curves):
            values[n_gram + a, i] = slope[a, i]
            for b in range(curves):
                values[n_gram + a, i] += block[a, b] * (curve[b, i] - shift[b])
                # What the repair added is taken off the next few sites, to keep local totals.
                owed[a, b] = 0.9 * (owed[a, b] - block[a, b])
                if b <= a:
                    values[channel, i] = block[a, b]
                    channel += 1


def install(chain: Chain, expansion: Expansion, pull: float = STRONGEST_PULL) -> None:
    """Make an expansion the chain's likelihood, with weights that are positive definite."""
    _fill_values(chain, expansion.curve, expansion.slope, expansion.curvature, pull)
    refresh_tree(chain.space, chain.tree, 1)


def weights(chain: Chain) -> Floats:
    """Return each curve's own weights, shape (curves, sites)."""
    return chain.tree.values[[(a + 1) * (a + 2) // 2 for a in range(len(chain.beta))]]


def typical_spread(chain: Chain) -> Floats:
    """Return the average posterior sd of each curve under the stand-in, shape (curves, 1)."""
    m = n_columns(chain.space, chain.current.k[0])
    precision = weights(chain).sum(axis=1) + m / chain.given.scale**2
    return np.sqrt(m / precision)[:, None]


@kernel
def current_curve(chain: Chain) -> tuple[Floats, float]:
    """Return the current curve at the sites, and its log-likelihood under the stand-in."""
    knots, values = chain.current.knots[: chain.current.k[0]], chain.tree.values
    curve = evaluate(chain.space, knots, chain.beta, chain.tree.x, np.int64(0))  # type: ignore[arg-type]
    total, channel = 0.0, 1
    for a in range(0 if chain.uniform else len(curve)):
        own, response, shift = curve[a], values[chain.tree.n_gram + a], chain.given.shift[a]
        for i in range(len(own)):
            total += response[i] * (own[i] - shift)
        for b in range(a + 1):
            other, weight, half = curve[b], values[channel], 0.5 if a == b else 1.0
            other_shift = chain.given.shift[b]
            for i in range(len(own)):
                total -= half * weight[i] * (own[i] - shift) * (other[i] - other_shift)
            channel += 1
    return curve, total
