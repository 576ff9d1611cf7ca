"""Finding the stretches of x where the curve misses the data, for `refill_window` to try."""

import numpy as np

from pymc_auxspline.numerics.jit import Floats, in_place
from pymc_auxspline.sampler.state import Chain


@in_place
def _worst_run(pulls: Floats, weights: Floats, width: int) -> tuple[float, int]:
    """Return the largest squared z-score of a run of sites, and its start. Takes running sums."""
    best, where = 0.0, 0
    for start in range(0, len(pulls) - width, max(width // 4, 1)):
        weight = weights[start + width] - weights[start]
        square = (pulls[start + width] - pulls[start]) ** 2
        if weight > 0.0 and square > best * weight:
            best, where = square / weight, start
    return best, where


def learn_windows(chain: Chain, pull: Floats, weight: Floats) -> None:
    """Remember the run of sites whose residuals stand out most, if it is more than noise.

    `pull` is the slope of the log-likelihood at each site, and `weight` its variance. The newest
    window comes first, and the oldest is forgotten. Call this only while tuning.
    """
    x, windows = chain.tree.x, chain.windows
    pulls, weights = np.append(0.0, pull).cumsum(), np.append(0.0, weight).cumsum()
    widths = [2**power for power in range(max(int(np.log2(len(x))) - 2, 1))]
    square, start, width = max((*_worst_run(pulls, weights, width), width) for width in widths)
    if square < 2.0 * np.log(len(x)) + 4.0:  # About the largest that pure noise gives.
        return
    window = np.array([x[max(start - 1, 0)], x[min(start + width, len(x) - 1)]])
    if (np.abs(windows - window).max(axis=1) > 0.5 * (window[1] - window[0])).all():
        windows[1:] = windows[:-1].copy()
        windows[0] = window
