"""The curve about which the stand-in is expanded. It follows the chain only while tuning."""

import numpy as np

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.sampler.stand_in import Expansion, View, expand


class Reference:
    """A running mean and sd of a predictor at its rows, and the expansion that they give.

    After tuning both are fixed, so the stand-in depends on the model's other variables but
    never on the predictor's own, which is what keeps the moves exact.
    """

    def __init__(self, view: View, shape: tuple[int, int]) -> None:
        self.view, flat = view, np.zeros(shape)
        self.mean, self.variance, self.seen = flat, np.ones(shape), 0
        self.expansion = self.fallback = Expansion(flat, flat, np.zeros((shape[0], *shape)))
        self.scale, self.columns = np.ones((shape[0], 1)), 1  # Of the terms, as they are now.

    @property
    def spread(self) -> Floats:
        """The sd of the predictor at each row."""
        return np.sqrt(self.variance)

    @property
    def weights(self) -> Floats:
        """Each curve's own curvature, where that is positive."""
        return np.maximum(np.einsum("aai->ai", self.expansion.curvature), 0.0)

    def typical_spread(self) -> Floats:
        """Return the average posterior sd of each curve under the stand-in, shape (curves, 1)."""
        precision = self.weights.sum(axis=1, keepdims=True) + self.columns / self.scale**2
        return np.sqrt(self.columns / precision)

    def reset(self, curve: Floats, spread: Floats) -> None:
        """Start again from one curve."""
        self.mean, self.seen = curve.copy(), 0
        self.variance = np.broadcast_to(spread**2, curve.shape).copy()
        self.refresh(True, False)

    def observe(self, curve: Floats) -> None:
        """Learn from one draw, forgetting the earliest ones.

        A draw counts as no further out than about `scale`. If the reference followed the curve
        to where the likelihood is flat, the stand-in would then hold the chain there.
        """
        self.seen += 1
        rate = 1.0 / (10.0 + self.seen / 4.0)
        deviation, weight, typical = curve - self.mean, self.weights, self.typical_spread()
        bound = np.maximum(self.scale, 3.0 * typical)
        # The level may drift far, if another variable can make up for it. That is no spread.
        total = weight.sum(axis=1, keepdims=True) + 1e-300
        level = (weight * deviation).sum(axis=1, keepdims=True) / total
        deviation = np.minimum(np.maximum(deviation - level, -bound), bound)
        self.mean = self.mean + rate * (level + deviation)
        self.variance += rate * (deviation**2 + 0.1 * typical**2 - self.variance)

    def refresh(self, tune: bool, free_level: bool) -> None:
        """Expand again, for the other variables as they are now.

        If they have pushed a `free_level` far from the reference, shift it there first. If they
        have made the reference impossible, use the last expansion that tuning made.
        """
        curve, spread, found = self.mean, self.spread, None
        for _ in range(8):
            expansion = expand(self.view, curve, spread)
            if expansion is None:
                break
            found = self.expansion = expansion
            if not (free_level and self.seen):
                break
            pull, weight = expansion.slope.sum(axis=1), self.weights.sum(axis=1)
            far = (pull**2 > 25.0 * weight) & (weight > 0.0)
            if not far.any():
                break
            limit = self.scale[:, 0] + 10.0 * spread.mean(axis=1)
            curve = curve + np.clip(far * pull / (weight + ~far), -limit, limit)[:, None]
        self.expansion = found or self.fallback
        if tune:
            self.fallback = self.expansion
