"""The general sampler's outer loop, in compiled code."""

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import DRIFT_ENTRIES
from pymc_auxspline.numerics.densities import log_density_of_scale
from pymc_auxspline.numerics.jit import Floats, Floats2D, in_place, inner, seldom, variable
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.sampler import engine
from pymc_auxspline.sampler.general import density as densities
from pymc_auxspline.sampler.general.density import (
    PLAIN,
    TANGLED,
    Conditional,
    Density,
)
from pymc_auxspline.sampler.general.nuts import Dynamics, move_together
from pymc_auxspline.sampler.general.refitting import Refit, refit_shear

# The step size is kept below this. From 2 on, leapfrog steps are unstable under a standard normal.
LONGEST_STEP = 1.5
# This share of the trajectories have steps of this share of the usual size. A rare set of knots can
# make the density far more curved than tuning saw, and the usual step then never leaves it.
SHORT_SHARE, SHORTENING = 0.2, 0.3


class Turns(Struct):
    """One chain."""

    density: Density
    terms: list[Conditional]
    refits: list[Refit]  # for those terms that measure their shear in every turn
    dynamics: Dynamics
    count: int  # in one draw
    trajectories: int  # in one turn
    step_size: float
    target_accept: float
    # After a trajectory the log step size moves by this, times the acceptance less its target.
    gain: float
    report: Floats  # On the last draw's trajectories. The first three are totals.


@in_place
def publish(turns: Turns) -> None:
    """Bring the point, the result and the terms' scales up to date with the terms."""
    for own in turns.terms:
        densities.publish(own)
    turns.density.evaluate(turns.density)
    for own in turns.terms:
        densities.read_scales(own)


@seldom
def run_trajectories(turns: Turns, count: int) -> None:
    """Move the coefficients and the other variables together, and adapt the step size.

    The choice of a short step ignores the state, so the mixture keeps the posterior. It can reach
    wherever that step can, so only a divergence of a short step is a fault.
    """
    dynamics, report = turns.dynamics, turns.report
    for _ in range(count):
        is_short = dynamics.rng.random() < SHORT_SHARE
        dynamics.step_size = turns.step_size * (SHORTENING if is_short else 1.0)
        move_together(dynamics)
        for own in turns.terms:
            densities.publish(own)
        report[0] += dynamics.diverged and is_short
        report[1] += dynamics.steps
        report[2] += dynamics.acceptance
        report[3], report[4] = dynamics.depth, turns.step_size
        if dynamics.steps and not is_short:
            excess = dynamics.acceptance / dynamics.steps - turns.target_accept
            turns.step_size = min(turns.step_size * np.exp(turns.gain * excess), LONGEST_STEP)


@inner
def _begin(own: Conditional) -> None:
    densities.begin_turn(own)
    own.version += own.follows


@inner
def _end(own: Conditional) -> None:
    """Leave the point at the state that was kept, whatever was proposed last."""
    densities.publish(own)
    densities.shear(own)


@in_place
def search(turns: Turns, stride: int) -> None:
    """Take a stride of each term's search."""
    for own in turns.terms:
        _begin(own)
        engine.search(own.engine, stride)
        _end(own)


@inner
def _record(turns: Turns) -> None:
    density, result = turns.density, turns.density.result
    density.evaluate(density)
    value = result[PLAIN] + result[TANGLED]
    for scale in range(len(density.scales)):
        sums = density.point[density.first_sum + 3 * scale :]
        value -= log_density_of_scale(density.scales[scale], (sums[0], sums[1], sums[2]))
    for own in turns.terms:
        densities.read_scales(own)
        predictor, own.last_value = own.engine.predictors[0], value
        for component in predictor.components:
            component.record(component, predictor, 0)
        for curve in range(len(own.table) * own.drift_moves):
            term = own.splines[0]
            for j in range(-DRIFT_ENTRIES, 0):
                term.beta_draws[0, curve, j] = term.draw.beta[curve, j]


@in_place
def draw(turns: Turns, tuning: bool) -> None:
    """Make one draw, and record it."""
    turns.report[0] = turns.report[1] = turns.report[2] = 0.0
    for _ in range(turns.count):
        for own in turns.terms:
            _begin(own)
            for refit in turns.refits:
                if refit.own.first_row == own.first_row:
                    refit_shear(refit)
            engine.run(own.engine, variable(1), tuning, variable(-1))
            _end(own)
        if turns.trajectories:
            run_trajectories(turns, turns.trajectories)
    _record(turns)


@in_place
def write_gradients(turns: Turns, places: Floats2D, out: Floats2D) -> None:
    """Write the gradient, or NaN, at some values of all the rows and the other variables.

    It leaves the point at the last of them.
    """
    density = turns.density
    first = places.shape[1] - len(density.others)
    for j in range(len(places)):
        place: Floats = places[j]
        for own in turns.terms:
            densities.write_rows(own, place[own.first_row : own.first_row + len(own.y)], False)
        for i in range(len(density.others)):
            density.point[index(density.others[i])] = place[first + i]
        density.evaluate(density)
        possible = np.isfinite(density.result[PLAIN])
        for i in range(len(density.others)):
            out[j, first + i] = density.gradient[index(density.others[i])]
        for own in turns.terms:
            start, stop = own.first_row, own.first_row + len(own.y)
            densities.read_score(own, place[start:stop], out[j, start:stop])
        if not possible:
            out[j, 0] = np.nan
