"""Steps or straight pieces on some of a set of knots, rewritten on all of them.

A curve that sits a knot out is one whose break there is zero. So curves that share their knots can
be kept, and read, as the curves of one term.
"""

import numpy as np

from pymc_auxspline.numerics.basis import DRIFT_ENTRIES, Space, columns_per_knot
from pymc_auxspline.numerics.jit import Array, Floats


def on_all_knots(
    space: Space, own: Array, every: Array, gamma: Floats, beta: Floats, size: int
) -> Floats:
    """Return `size` coefficients on `every` knot, for draws of a curve that has only its `own`.

    The indicators and gamma are (draws, slots). Up to degree one, a coefficient is the curve's
    value at one end of a piece, and so lies on the line between two of the curve's own.
    """
    order = np.argsort(np.where(every != 0, gamma, np.inf), axis=1)
    knots = np.where(
        np.take_along_axis(every, order, 1) != 0, np.take_along_axis(gamma, order, 1), space.upper
    )
    has_knot = np.take_along_axis(own, order, 1) != 0
    own_piece = np.pad(np.cumsum(has_knot, axis=1), ((0, 0), (1, 0)))  # of each piece
    ends = {"pad_width": ((0, 0), (1, 1)), "constant_values": (space.lower, space.upper)}
    edges = np.pad(knots, **ends)  # type: ignore[call-overload]
    own_edges = np.pad(np.sort(np.where(has_knot, knots, space.upper), axis=1), **ends)  # type: ignore[call-overload]

    step, columns = columns_per_knot(space), np.arange(size - DRIFT_ENTRIES * space.drift)
    piece, end = np.divmod(columns, step)
    if space.degree and not space.jumps:  # A piece's second column is the next piece's first.
        piece, end = np.maximum(columns - 1, 0), np.minimum(columns, 1)
    at = own_piece[:, piece]
    values = np.take_along_axis(beta, step * at, 1)
    if space.degree:
        left, right = (np.take_along_axis(own_edges, at + side, 1) for side in (0, 1))
        share = (edges[:, piece + end] - left) / (right - left)
        values += share * (np.take_along_axis(beta, step * at + 1, 1) - values)
    # The curve's own padding serves again, so that no entry stands still in a trace.
    padding = beta[:, np.minimum(columns, beta.shape[1] - 1 - DRIFT_ENTRIES * space.drift)]
    in_use = piece <= np.count_nonzero(every, axis=1)[:, None]
    drift = beta[:, beta.shape[1] - DRIFT_ENTRIES * space.drift :]
    return np.hstack([np.where(in_use, values, padding), drift])
