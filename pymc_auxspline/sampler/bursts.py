"""Many draws in one compiled call, for one curve under normal noise with at most one scalar.

Such a draw is so cheap that Python's share of it would be half. All that compiled code cannot
evaluate is the model's prior on the scalar. But a leap of `Scalars` proposes without a look at the
state, so the proposals are drawn and weighed beforehand. The moves and their order are the
engine's own.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.densities import Three, log_density_of_noise, log_density_of_scale
from pymc_auxspline.numerics.jit import Floats, Ints, in_place, inner
from pymc_auxspline.sampler import layout
from pymc_auxspline.sampler.coefficients import draw_level_variance, scale_sums
from pymc_auxspline.sampler.normal import NormalUpdater, measure_round
from pymc_auxspline.sampler.scalars import NOISE_KNOB, Scalars
from pymc_auxspline.sampler.state import Chain, Draw
from pymc_auxspline.sampler.updater import Outcome, wander

# Draws in one call. The draw between two bursts is made by the engine, with a slice.
LENGTH = 48
# Columns of the table of offers.
WEIGHT, LOG_SIGMA, SCALE = 0, 1, 2
# Columns of the reports: the offer that a draw holds, its knots, its log posterior and its fit.
HELD, COUNT, HEIGHT, FIT = 0, 1, 2, 3


class Task(NamedTuple):
    """What every draw of a burst does."""

    turns: int
    n_moves: int
    keep: float
    total: float  # as in `NormalUpdater`
    rows: int
    shuffle: bool
    redraw: bool


@inner
def _take_offer(chain: Chain, offer: Floats) -> None:
    chain.given.scale[0], chain.given.precision[0] = offer[SCALE], np.exp(-2.0 * offer[LOG_SIGMA])


@inner
def _log_weight(offer: Floats, rows: int, squares: float, curve: Three) -> float:
    """Return the log of the scalar's conditional density over that of its proposal."""
    noise = log_density_of_noise(rows, squares, offer[LOG_SIGMA])
    return float(offer[WEIGHT] + noise + log_density_of_scale(offer[SCALE], curve))


@in_place
def _burst(
    chain: Chain,
    moves: Floats,
    task: Task,
    offers: Floats,
    draws: tuple[Ints, Floats, Floats, Floats],
    reports: Floats,
) -> None:
    """Fill in the draws and their reports.

    Offer 0 is the current value. Each of the others is tested once, as an independence proposal:
    the ratio is that of the two weights.
    """
    (z, gamma, beta, c), held, offered = draws, 0, 0
    for t in range(len(reports)):
        for _ in range(task.turns):
            _take_offer(chain, offers[held])
            draw_level_variance(chain)
            moved = wander(chain, moves, task.n_moves, task.keep, 0.0) == 0.0
            fit, offered = measure_round(chain, task.total, task.rows), offered + 1
            if moved and offered < len(offers):
                curve = scale_sums(chain, 0, True)
                log_ratio = _log_weight(offers[offered], task.rows, fit.squares, curve)
                log_ratio -= _log_weight(offers[held], task.rows, fit.squares, curve)
                if -chain.rng.standard_exponential() < log_ratio < np.inf:
                    held = offered
            reports[t, HEIGHT], reports[t, FIT] = fit.log_posterior, fit.explained
        _take_offer(chain, offers[held])
        layout.fill(chain, task.shuffle, task.redraw, z[t], gamma[t], beta[t])
        c[t, 0], reports[t, HELD], reports[t, COUNT] = chain.current.c[0], held, chain.current.k[0]


def burst(
    term: NormalUpdater, scalars: Scalars, turns: int, length: int, tune: bool = False
) -> list[Outcome]:
    """Make some draws at once, and leave the term and the scalar at the last of them."""
    chain, plan, offers = term.chain, term.plan, scalars.offers(length * turns)
    table = np.array(
        [(weight, knobs[NOISE_KNOB], knobs[scalars.first_scale]) for _, weight, knobs in offers]
    )
    n_moves = int(term.effort.repeats / turns * term.effort.moves(tune))
    task = Task(turns, n_moves, term.keep, term.total, len(term.site), plan.shuffle, plan.redraw)
    slots, reports = (length, len(chain.gamma)), np.empty((length, 4))
    draws = (
        np.empty(slots, np.int64),
        np.empty(slots),
        np.empty((length, *chain.beta.shape)),
        np.empty((length, 1)),
    )
    assert plan.moves is not None
    _burst(chain, plan.moves, task, table, draws, reports)
    scalars.values[:], _, knobs = offers[int(reports[-1, HELD])]
    scalars.turn(knobs)
    outcomes = []
    for draw, (held, count, height, fit) in zip(map(Draw, *draws), reports.tolist(), strict=True):
        values, _, knobs = offers[int(held)]
        outcomes.append(Outcome([draw], [int(count)], [height], values, knobs))
        if tune:
            term.learn_from(np.sort(draw.gamma[draw.z > 0]), fit, draw.c.item())
            scalars.history.append(values)
    return outcomes
