"""Finding the stretches of x where the curve misses the data, for `refill_window` to try."""

import numpy as np

from pymc_auxspline.numerics.jit import Floats, inner
from pymc_auxspline.sampler.knots.state import Chain

# A window holds at most one in this many of the sites. Uniform births find anything wider.
NARROWNESS = 8


@inner
def learn_window(chain: Chain, scores: Floats, weights: Floats, couplings: Floats) -> None:
    """Remember the run of sites whose residuals stand out most, if it is more than noise.

    `scores` holds running sums of the score at each site, from zero. The variance of a run's sum is
    that of `weights`, plus the `couplings` at its two ends. The newest window comes first, and the
    oldest is forgotten. Call this only while tuning.
    """
    x, windows, width = chain.tree.x, chain.windows, 1
    best, left, right = 2.0 * np.log(len(x)) + 4.0, 0.0, 0.0  # About the most that noise gives.
    while width == 1 or NARROWNESS * width <= len(x):
        for start in range(0, len(x) + 1 - width, max(width // 4, 1)):
            stop = start + width
            variance = weights[stop] - weights[start] + couplings[start] + couplings[stop]
            square = (scores[stop] - scores[start]) ** 2
            if variance > 0.0 and square > best * variance:
                best = square / variance
                left = x[max(start - 1, 0)]
                right = x[min(stop, len(x) - 1)]
        width *= 2
    for row in range(len(windows)):
        apart = max(abs(windows[row, 0] - left), abs(windows[row, 1] - right))
        if left == right or apart <= 0.5 * (right - left):
            return
    for row in range(len(windows) - 1, 0, -1):
        windows[row, 0], windows[row, 1] = windows[row - 1, 0], windows[row - 1, 1]
    windows[0, 0], windows[0, 1] = left, right
