"""The curve about which the stand-in is expanded. It follows the chain only while tuning."""

import numpy as np

from pymc_auxspline.moves.carving import find_openings
from pymc_auxspline.moves.stand_in import (
    Expansion,
    Likelihood,
    expand,
    install,
    typical_spread,
    weights,
)
from pymc_auxspline.moves.state import Chain
from pymc_auxspline.numerics.jit import Floats


class Reference:
    """A running mean and sd of the curve, and the stand-in that they give.

    After tuning both are fixed, so the stand-in depends on the model's other variables but
    never on the term's own, which is what keeps the moves exact.
    """

    def __init__(self, chain: Chain, likelihood: Likelihood) -> None:
        self.chain, self.likelihood = chain, likelihood
        flat = np.zeros((len(chain.beta), len(chain.tree.x)))
        self.mean, self.variance, self.seen = flat, np.ones(flat.shape), 0
        self.expansion = Expansion(flat, flat, np.zeros((len(flat), *flat.shape)))
        self.fallback = self.expansion
        self.openings: Floats | None = None

    @property
    def spread(self) -> Floats:
        """The sd of the curve at each site."""
        return np.sqrt(self.variance)

    def reset(self, curve: Floats, spread: Floats) -> None:
        """Start again from one curve."""
        self.mean, self.seen = curve.copy(), 0
        self.variance = np.broadcast_to(spread**2, curve.shape).copy()
        self.openings = find_openings(self.chain, self.likelihood, curve)
        self.refresh(True)

    def observe(self, curve: Floats) -> None:
        """Learn from one draw, forgetting the earliest ones.

        A draw counts as no further out than about `scale`. If the reference followed the curve
        to where the likelihood is flat, the stand-in would then hold the chain there.
        """
        self.seen += 1
        rate = 1.0 / (10.0 + self.seen / 4.0)
        deviation, weight = curve - self.mean, weights(self.chain)
        typical = typical_spread(self.chain)
        bound = np.maximum(self.chain.given.scale[:, None], 3.0 * typical)
        # The level may drift far, if another term can make up for it. That is no spread.
        total = weight.sum(axis=1, keepdims=True) + 1e-300
        level = (weight * deviation).sum(axis=1, keepdims=True) / total
        deviation = np.clip(deviation - level, -bound, bound)
        self.mean = self.mean + rate * (level + deviation)
        self.variance += rate * (deviation**2 + 0.1 * typical**2 - self.variance)

    def refresh(self, tune: bool) -> None:
        """Expand again, for the other variables as they are now.

        If they have pushed the best level far from the reference, shift it there first. If they
        have made the reference impossible, use the last expansion that tuning made.
        """
        curve, spread, found = self.mean, self.spread, None
        for _ in range(8):
            expansion = expand(self.likelihood, curve, spread)
            if expansion is None:
                break
            found = expansion
            pull = expansion.slope.sum(axis=1)
            weight = np.maximum(np.einsum("aai->ai", expansion.curvature), 0.0).sum(axis=1)
            far = (pull**2 > 25.0 * weight) & (weight > 0.0)
            if not (self.chain.prior.intercept and self.seen and far.any()):
                break
            limit = self.chain.given.scale + 10.0 * spread.mean(axis=1)
            curve = curve + np.clip(far * pull / (weight + ~far), -limit, limit)[:, None]
        self.expansion = found or self.fallback
        if tune:
            self.fallback = self.expansion
        self.install()

    def install(self) -> None:
        """Make the current expansion the chain's likelihood."""
        install(self.chain, self.expansion)
