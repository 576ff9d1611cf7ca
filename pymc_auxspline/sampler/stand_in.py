"""A normal stand-in for any likelihood: its expansion to second order about a curve."""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_auxspline.numerics.curve import fill_sorted, piece_polynomials
from pymc_auxspline.numerics.jit import Floats, in_place, inner, kernel
from pymc_auxspline.sampler.state import Chain, Draw, refresh_tree

# No point may pull harder than a normal residual of this many sd, squared. Otherwise a point
# with a steep and nearly straight log-likelihood would promise a gain that it cannot give.
STRONGEST_PULL = 16.0


class View(Protocol):
    """The rest of the model, as a function of some curves, of shape (curves, points)."""

    entangled: bool  # It also reads z, gamma, beta or c, and so needs the draw.

    def log(self, curve: Floats, draw: Draw | None) -> float:
        """Return the log-likelihood."""

    def gradient(self, curve: Floats) -> Floats:
        """Return its gradient, or NaN where the curve is impossible. No draw affects it."""


class Expansion(NamedTuple):
    """Slope and curvature of the log-likelihood at each point."""

    curve: Floats  # (curves, points)
    slope: Floats  # (curves, points)
    curvature: Floats  # (curves, curves, points), minus the second derivative


def expand(view: View, curve: Floats, spread: Floats) -> Expansion | None:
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
            above, below = view.gradient(curve + step), view.gradient(curve - step)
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
def _quadratic(
    curve: Floats, slope: Floats, curvature: Floats, pull: float, centred: bool
) -> tuple[Floats, Floats, Floats]:
    """Return the weights of each pair of curves, the weighted responses, and the shifts."""
    curves, sites = curve.shape
    weights, linear = np.empty((curves * (curves + 1) // 2, sites)), np.empty((curves, sites))
    softness, floors, shift = np.empty(curves), np.empty(curves), np.empty(curves)
    for a in range(curves):
        weight = squares = level = 0.0
        for i in range(sites):
            positive = max(curvature[a, a, i], 0.0)
            weight, squares = weight + positive, squares + slope[a, i] ** 2
            level += positive * curve[a, i]
        # Overdispersed data pull hard everywhere, and the floor is meant for the odd point.
        softness[a] = 1.0 / (pull * max(1.0, squares / weight)) if weight > 0.0 else 1.0
        shift[a] = level / weight if centred and weight > 0.0 else 0.0
    owed, block = np.zeros((curves, curves)), np.empty((curves, curves))
    for i in range(sites):
        for a in range(curves):
            floors[a] = softness[a] * slope[a, i] ** 2
            for b in range(curves):
                owed[a, b] += curvature[a, b, i]
        _repair(owed, floors, block)
        channel = 0
        for a in range(curves):
            linear[a, i] = slope[a, i]
            for b in range(curves):
                linear[a, i] += block[a, b] * (curve[b, i] - shift[b])
                # What the repair added is taken off the next few sites, to keep local totals.
                owed[a, b] = 0.9 * (owed[a, b] - block[a, b])
                if b <= a:
                    weights[channel, i] = block[a, b]
                    channel += 1
    return weights, linear, shift


def install(chain: Chain, expansion: Expansion, pull: float = STRONGEST_PULL) -> None:
    """Make an expansion the chain's likelihood, with weights that are positive definite.

    Separate curves come end to end, as if they were one.
    """
    values, n_gram = chain.tree.values.T, chain.tree.n_gram
    weights, linear, chain.given.shift[:] = _quadratic(*expansion, pull, chain.prior.intercept)
    values[1:n_gram], values[n_gram : n_gram + len(chain.beta)] = (
        part.reshape(-1, values.shape[1]) for part in (weights, linear)
    )
    refresh_tree(chain)


@kernel
def fill_curve(chain: Chain, curve: Floats) -> None:
    """Write the current curves at the sites."""
    knots, x = chain.current.knots[: chain.current.k[0]], chain.tree.x
    for a in range(len(curve)):
        polynomials = piece_polynomials(chain.space, knots, chain.beta[a])
        fill_sorted(chain.space, knots, polynomials, x, curve[a])


def current_curve(chain: Chain) -> Floats:
    """Return the current curves at the sites."""
    fill_curve(chain, curve := np.empty((len(chain.beta), len(chain.tree.x))))
    return curve


@in_place
def log_stand_in(chain: Chain, curve: Floats) -> float:
    """Write the current curves at the sites, and return their log-likelihood under the stand-in."""
    fill_curve(chain, curve)
    values, total, channel = chain.tree.values, 0.0, 1
    for a in range(len(curve)):
        own, response, shift = curve[a], np.uint64(chain.tree.n_gram + a), chain.given.shift[a]
        for b in range(a if chain.separate else 0, a + 1):
            other, weight, other_shift = curve[b], np.uint64(channel), chain.given.shift[b]
            for i in range(np.uint64(len(own))):
                pull = values[i, weight] * (other[i] - other_shift)
                total += (own[i] - shift) * (values[i, response] - 0.5 * pull if a == b else -pull)
            channel += 1
    return total
