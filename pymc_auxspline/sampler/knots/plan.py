"""The mixture of moves that updates a term's knots.

The probabilities depend on the kind of term and never on the state, so the mixture keeps the
posterior if each move does.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.knots.state import Move
from pymc_auxspline.sampler.knots.sweep import mixture

# Shares of the moves, chosen for effective draws per second over the shapes in `benchmarks/`. Of
# those, differences buy 1.7 times on HeaviSine, and relocation 1.2 times if the count is fixed. The
# windows serve `select`. Slides are the only local move before tuning has seen any knots.
FREE_MOVES = {
    Move.BIRTH_DEATH: 4.0,
    Move.RELOCATE: 1.5,
    Move.SLIDE: 1.5,
    Move.DIFFERENCE: 7.0,
    Move.WINDOW: 1.0,
}
# A knot that is a change has a sharp place, which uniform births seldom find. Local ones buy 1.4
# times on Dutch unemployment. Without splits, 6 chains in 100 on an hourly series stay with a step
# in the wrong week, and with them 1. A smooth curve gains nothing by either.
MOVES_OF_CHANGES = FREE_MOVES | {Move.LOCAL_BIRTH_DEATH: 6.0, Move.SPLIT_MERGE: 4.0}
INDICATOR_MOVES = {Move.ADD_DELETE: 1.0, Move.SWAP: 1.0}
LOCATION_MOVES = {Move.LOCATION: 1.0, Move.NUDGE: 1.0}
# The share of the windows under `select`, since a curve is several knots from a line, which buys
# 1.3 times on a table of counts; and that of the move between flat and sloping pieces.
SELECTING_WINDOW, FLAT_MOVES = 6.0, 2.0
# If the knots are fixed, only c can move, and this many moves in a round are plenty.
MOVES_OF_C_ALONE = 6
# Beyond this many sites, a smooth curve's knots keep to ridges so narrow that little but the
# differences follows them. That move's share then grows as the root of the sites, up to a limit.
# That buys 1.3 times on 20,000 rows.
MANY_SITES, MOST_GROWTH = 1000, 3.0
_CHANGE_COUNT = (Move.BIRTH_DEATH, Move.LOCAL_BIRTH_DEATH, Move.SPLIT_MERGE)
# Each c gets one move for this many of the knots. It is one number, and mixes quickly.
MOVES_PER_MOVE_OF_C = 16.0


class Plan(NamedTuple):
    """A mixture of moves, and what else of z and gamma they may touch."""

    moves: Floats  # With no entries, nothing moves but the coefficients.
    shuffle: bool
    redraw: bool
    most: int = 2**62  # moves that are worth making in one round


def make_plan(term: Term, weights: dict[Move, float], c: bool) -> Plan:
    """Mix these moves with those of c, leaving out any that could never be accepted."""
    if term.knots_are_fixed:
        return Plan(mixture({Move.C: 1.0}) if c else np.empty(0), False, False, MOVES_OF_C_ALONE)
    shuffle = not weights.keys().isdisjoint(MOVES_OF_CHANGES)
    redraw = shuffle or not weights.keys().isdisjoint(LOCATION_MOVES)
    if np.isfinite(term.log_prior).sum() == 1:
        weights = {move: share for move, share in weights.items() if move not in _CHANGE_COUNT}
    if term.settings.select and Move.WINDOW in weights:
        weights = {**weights, Move.WINDOW: SELECTING_WINDOW}
    if term.settings.smooth and Move.DIFFERENCE in weights:
        growth = min(max(len(term.sites) / MANY_SITES, 1.0) ** 0.5, MOST_GROWTH)
        weights = {**weights, Move.DIFFERENCE: growth * weights[Move.DIFFERENCE]}
    if term.settings.flat and shuffle:
        weights = {**weights, Move.FLAT: FLAT_MOVES}
    if c:
        weights = {
            **weights,
            Move.C: term.curves * sum(weights.values()) / MOVES_PER_MOVE_OF_C or 1.0,
        }
    return Plan(mixture(weights) if weights else np.empty(0), shuffle, redraw)
