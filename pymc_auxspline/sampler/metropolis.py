"""The Metropolis-Hastings rule, by which every proposal is accepted or rejected."""

import numpy as np

from pymc_auxspline.numerics.jit import inner

# The first adaptations count as if this many had gone before, which keeps them from overshooting.
HEAD_START = 10.0
# A proposal never shrinks below this size, so that it can recover.
LEAST_SIZE = 1e-3


@inner
def accept(rng: np.random.Generator, log_ratio: float) -> bool:
    """Return True with probability min(1, exp(log_ratio)). A ratio that is NaN is rejected."""
    return bool(log_ratio + rng.standard_exponential() > 0.0)


@inner
def adapt(size: float, accepted: bool, target: float, tuned: int, most: float) -> float:
    """Return a proposal's size after one more test, steering it toward a target acceptance rate.

    The steps shrink with the number of tuning draws, as in Robbins and Monro's method.
    """
    change = (accepted - target) / np.sqrt(HEAD_START + tuned / 4.0)
    return float(min(max(size * np.exp(change), LEAST_SIZE), most))
