"""The numbers that a likelihood and the priors depend on: noise levels, correlations, group sds.

Each is drawn from its conditional by slice sampling (Neal, 2003), on an unbounded scale. For each
scalar the engine knows the factors of the posterior that depend on it, and evaluates only those.
"""

import numpy as np

from pymc_auxspline.numerics.densities import log_density_of_noise
from pymc_auxspline.numerics.expressions import Table, compute
from pymc_auxspline.numerics.jit import Floats, Ints, in_place, inner
from pymc_auxspline.numerics.structs import Hook, Struct
from pymc_auxspline.sampler.likelihood import Likelihood, log_likelihood
from pymc_auxspline.sampler.predictor import ComponentState, PredictorState, add_up

# A slice's first interval, in typical steps; and the most times that it is widened.
WIDTH, MOST_STEPS = 5.0, 20
# After this many shrinkings an interval is narrower than rounding.
MOST_SHRINKINGS = 200
# The width is a running mean over this many tuning draws at first, and one more for every so many.
FIRST_MEMORY, DRAWS_PER_MEMORY = 3.0, 8.0


class ScalarState(Struct):
    """One way of drawing one scalar.

    The usual way holds every coefficient. The other holds the z-scores of the `followers`, so
    that they move with their mean and sd. The first mixes well where the data say much about each
    group and the second where they say little, so a scalar that has followers is drawn both ways.
    That is interweaving (Yu and Meng, 2011).
    """

    place: int  # in the table
    width: float
    in_likelihood: bool
    priors: list[ComponentState]  # The components whose prior changes with it.
    followers: list[ComponentState]


class Scalars(Struct):
    """All the scalars of one chain."""

    table: Table
    updates: list[ScalarState]
    prior_place: int  # The log of their named priors, with the Jacobians.
    other_factors: Hook  # (): any other factors of the posterior that only they enter.
    number_places: Ints  # What each parameter of the likelihood adds to its rows.
    likelihood: Likelihood
    predictors: list[PredictorState]
    rng: np.random.Generator
    tuned: int
    bounds: Floats  # Work space: the ends of the slice.


@in_place
def hand_over(scalars: Scalars) -> None:
    """Bring the table up to date, and give the likelihood its numbers."""
    likelihood = scalars.likelihood
    compute(scalars.table)
    for p in range(len(likelihood.numbers)):
        number = scalars.table.values[scalars.number_places[p]]
        if number != likelihood.numbers[p]:
            likelihood.numbers[p] = number
            likelihood.number_versions[p] += 1


@in_place
def current_log_likelihood(scalars: Scalars) -> float:
    """Return the log-likelihood, from a term's own sum of squares if it keeps one."""
    likelihood = scalars.likelihood
    for predictor in scalars.predictors:
        if predictor.measured:
            return log_density_of_noise(len(likelihood.y), predictor.squares, likelihood.numbers[1])
    return log_likelihood(likelihood, True)


@in_place
def _go_to(scalars: Scalars, scalar: ScalarState, value: float) -> float:
    """Give a scalar a value, and return its log conditional density there."""
    scalars.table.values[scalar.place] = value
    hand_over(scalars)
    total = scalars.table.values[scalars.prior_place] + scalars.other_factors()
    for component in scalar.priors:
        total += component.log_prior(component)
    for component in scalar.followers:
        component.follow(component)
    if len(scalar.followers):
        for predictor in scalars.predictors:
            add_up(predictor)
    if scalar.in_likelihood and total > -np.inf:
        total += current_log_likelihood(scalars)
    return total if np.isfinite(total) else -np.inf


@inner
def _slice(scalars: Scalars, scalar: ScalarState) -> float:
    """Draw a scalar, and return how far it moved.

    Draw a level under the density, step an interval out until the density at both ends is below
    that, and shrink it toward the old value until a uniform point lies under the density too. The
    same interval and the same shrinking are as likely from the new point, so nothing is rejected.
    """
    rng, old, bounds = scalars.rng, scalars.table.values[scalar.place], scalars.bounds
    level = _go_to(scalars, scalar, old) - rng.standard_exponential()
    if level == -np.inf:
        return 0.0
    bounds[0] = old - scalar.width * rng.random()
    bounds[1] = bounds[0] + scalar.width
    steps = int(MOST_STEPS * rng.random())
    for side in range(2):
        for _ in range(MOST_STEPS - 1 - steps if side else steps):
            if not _go_to(scalars, scalar, bounds[side]) > level:
                break
            bounds[side] += (2 * side - 1) * scalar.width
    for _ in range(MOST_SHRINKINGS):
        new = bounds[0] + (bounds[1] - bounds[0]) * rng.random()
        if _go_to(scalars, scalar, new) > level:
            return abs(new - old)
        bounds[int(new >= old)] = new
    _go_to(scalars, scalar, old)
    return 0.0


@in_place
def update_scalars(scalars: Scalars, tuning: bool, light: bool) -> None:
    """Draw each scalar in turn. A `light` turn leaves out the interweaving."""
    for scalar in scalars.updates:
        if light and len(scalar.followers):
            continue
        for component in scalar.priors:
            component.summarise(component)
        for component in scalar.followers:
            component.summarise(component)
        step = _slice(scalars, scalar)
        if tuning:
            memory = FIRST_MEMORY + scalars.tuned / DRAWS_PER_MEMORY
            scalar.width += (WIDTH * step - scalar.width) / memory
    scalars.tuned += tuning
