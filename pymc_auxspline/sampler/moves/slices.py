"""Slice sampling of one number (Neal, 2003)."""

from collections.abc import Callable

import numpy as np

MOST_STEPS = 20


def slice_sample(
    log_density: Callable[[float], float],
    value: float,
    height: float,
    width: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Return a new value and its log density, given the old one's `height`.

    Draw a level under the density, step an interval out until both of its ends are above that,
    and shrink it toward the old value until a uniform point lies under the density too. The same
    interval and the same shrinking are as likely from the new point, so nothing is rejected.
    """
    floor = height - rng.standard_exponential()
    left, steps = value - width * rng.random(), int(MOST_STEPS * rng.random())
    right = left + width
    for _ in range(steps):
        if not log_density(left) > floor:
            break
        left -= width
    for _ in range(MOST_STEPS - 1 - steps):
        if not log_density(right) > floor:
            break
        right += width
    for _ in range(200):  # By then the interval is narrower than rounding.
        new = left + (right - left) * rng.random()
        found = log_density(new)
        if floor < found < np.inf:
            return new, found
        left, right = (new, right) if new < value else (left, new)
    return value, height
