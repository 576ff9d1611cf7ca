"""Loading or compiling the kernels before any chain needs them."""

import functools

import numpy as np

from pymc_auxspline.moves.carving import carve
from pymc_auxspline.moves.general import GeneralUpdater
from pymc_auxspline.moves.normal import Noise, NormalUpdater
from pymc_auxspline.moves.plan import FREE_MOVES, make_plan
from pymc_auxspline.moves.state import Draw
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.gram import DesignLimits
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term


class _StandardNormal:
    entangled = False

    def log(self, curve: Floats, draw: Draw | None) -> float:
        return float(-0.5 * np.sum(curve**2))

    def gradient(self, curve: Floats) -> Floats:
        return -curve


@functools.cache
def warm_up(general: bool) -> None:
    """Run one update of a tiny problem."""
    x, rng, one = np.arange(4.0), np.random.default_rng(0), np.ones(1)
    start = Draw(np.zeros(1, np.int64), one, np.zeros((1, 2)), one)
    space = Space(0, False, False, False, 0.0, 3.0)
    term = Term(
        space,
        x,
        x,
        np.ones(4),
        np.array([[0.0, 3.0]]),
        np.zeros(2),
        DesignLimits(0.0),
        1,
        False,
        True,
        *start[:2],
    )
    plan = make_plan(term, FREE_MOVES, True)
    if general:
        updater = GeneralUpdater(term, _StandardNormal(), rng)
        updater.search(start, one, plan)
        for _ in range(3):
            updater.advance(plan, False)
        updater.look_for_misfit()
        carve(updater.chain, np.zeros((3, 5)), 0)
        updater.finish(plan)
    else:
        normal = NormalUpdater(term, rng)
        normal.set_response(x, np.arange(4))
        normal.begin(start, Noise(0.0, 1.0, 1.0))
        normal.search(plan, None)
        normal.finish(plan)
