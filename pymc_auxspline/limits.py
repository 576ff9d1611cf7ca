"""The limits on a term's size, and what to say when one is reached."""

import numpy as np

from pymc_auxspline.numerics.jit import Floats

MAX_INTERVALS = 100_000
MAX_CURVES = 16
# Values of the curve in one draw. Four default chains of this many take 16 GB.
MAX_RECORDED = 250_000
# Bytes that `fit` lets the recorded curve take. PyMC briefly holds two copies.
MAX_TRACE_BYTES = 4 * 2**30


def crowding_advice(
    name: str, share: float, log_prior: Floats, slots: int, room: int, own: bool
) -> str:
    """Say what to raise if `share` of the draws have the most knots allowed, or return "".

    `room` is the most knots that the data could support, and `own` tells whether the user chose
    the intervals. A few intervals that are all in use are a choice, and not a limit.
    """
    most = len(log_prior) - 1
    if most >= room or np.isfinite(log_prior).sum() == 1:
        return ""
    if own and most == slots:
        crowded, remedy = share > 0.5 and slots > 3, "Give more `intervals`"
    else:
        crowded, remedy = share > 0.05, "Raise `max_knots`"
    if not crowded:
        return ""
    return (
        f"{share:.0%} of the draws of {name!r} have {most} knots, the most allowed (max_knots), "
        f"so the curve may be too stiff. {remedy}, unless that limit is meant."
    )
