"""The Gibbs sampler's outer loop, in compiled code.

In one turn the family draws its latent variables, each predictor is updated given the others, and
then each scalar is. A draw is one or more turns.

In a long series most turns are light. They move only what is cheap and mixes slowly: the outliers,
the free knots of the mean, and the scalars given the coefficients. Every move keeps the posterior,
so any fixed cycle of turns does.
"""

import numpy as np

from pymc_auxspline.numerics.jit import Floats2D, in_place, inner, kernel
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.sampler.approximation import approximate, observe, recentre
from pymc_auxspline.sampler.joint import go_to, move_together, solve, turn_to
from pymc_auxspline.sampler.likelihood import Likelihood, apply_link, log_likelihood
from pymc_auxspline.sampler.predictor import PredictorState, refresh_likelihood
from pymc_auxspline.sampler.scalars import Scalars, current_log_likelihood, update_scalars

# In the search for a start, Newton's method takes at most these steps, each halved at most so
# often.
NEWTON_STEPS, MOST_HALVINGS = 8, 30
# It stops when a step gains less than this in log density, which is nothing beside one draw's
# spread.
LEAST_GAIN = 0.1


class Engine(Struct):
    """One chain."""

    likelihood: Likelihood
    predictors: list[PredictorState]  # One that is `exact` comes first, after the latent variables.
    scalars: Scalars
    turns: int  # in one draw
    light_turns: int  # after each whole one
    light_left: int  # Those that are still to come before the next whole one.
    table_draws: Floats2D  # The scalars' table in each draw.


@in_place
def prepare(predictor: PredictorState) -> None:
    """Bring a predictor's quadratic up to date with the rest of the model."""
    likelihood, stamp = predictor.likelihood, predictor.likelihood.version
    for p in range(len(likelihood.numbers)):
        other = True
        for own in predictor.parameters:
            other &= own != p
        scales = predictor.exact and likelihood.scale_free and p == 1
        stamp += other * (
            likelihood.rows_versions[p] + likelihood.number_versions[p] * (not scales)
        )
    stale, predictor.stamp = stamp != predictor.stamp, stamp
    if not predictor.exact:
        if stale:
            approximate(predictor)
        refresh_likelihood(predictor)
        return
    if stale:
        for i in range(len(likelihood.y)):
            predictor.quadratic.centre[0, i] = likelihood.y[i]
        likelihood.write_weights(likelihood, predictor.quadratic)
        predictor.quadratic.version += 1
    if likelihood.scale_free:
        predictor.quadratic.precision = np.exp(-2.0 * likelihood.numbers[1])


@in_place
def update_predictor(predictor: PredictorState, light: bool) -> None:
    """Make each component's own moves, and then move all the coefficients together."""
    prepare(predictor)
    predictor.moved_apart = not (predictor.alternates and predictor.moved_apart)
    if predictor.moved_apart:
        for component in predictor.components:
            if not (light and component.can_wait):
                component.update(component, predictor)
    if not (light or predictor.lone or (predictor.alternates and predictor.moved_apart)):
        move_together(predictor)


@inner
def _draw_latent(likelihood: Likelihood) -> None:
    apply_link(likelihood)
    likelihood.draw_latent(likelihood)


@inner
def _final_log_likelihood(engine: Engine) -> float:
    """Return the log-likelihood at the end of a draw. A predictor that moved last has it."""
    if len(engine.scalars.updates) == 0 and len(engine.predictors) == 1:
        predictor = engine.predictors[0]
        if not predictor.exact:
            return predictor.log_likelihood
    return current_log_likelihood(engine.scalars)


@in_place
def run(engine: Engine, draws: int, tuning: bool, first: int) -> None:
    """Make some draws, and record them from place `first` on, unless that is negative."""
    likelihood, table = engine.likelihood, engine.scalars.table
    for draw in range(first, first + draws):
        for _ in range(engine.turns):
            light = engine.light_left > 0
            engine.light_left = engine.light_left - 1 if light else engine.light_turns
            _draw_latent(likelihood)
            for predictor in engine.predictors:
                predictor.tuning = tuning
                if light and predictor.whole:
                    continue
                if predictor.rest_chance == 0.0 or predictor.rng.random() >= predictor.rest_chance:
                    update_predictor(predictor, light)
            update_scalars(engine.scalars, tuning, light)
        if first >= 0:
            likelihood.last_value = _final_log_likelihood(engine)
        for predictor in engine.predictors:
            predictor.tuned += tuning
            if tuning and not (predictor.exact or predictor.reference.is_given):
                observe(predictor)
            for component in predictor.components:
                if tuning:
                    component.learn(component, predictor)
                if first >= 0:
                    component.record(component, predictor, draw)
        if first >= 0:
            likelihood.record(likelihood, draw)
            for place in range(len(table.values)):
                engine.table_draws[draw, place] = table.values[place]


@inner
def _log_posterior(predictor: PredictorState) -> float:
    total = log_likelihood(predictor.likelihood, predictor.whole)
    for component in predictor.components:
        component.summarise(component)
        total += component.log_prior(component)
    return total


@kernel
def _climb_together(predictor: PredictorState) -> None:
    """Take Newton's steps on a block of the coefficients, halving any that goes too far."""
    for _ in range(NEWTON_STEPS):
        recentre(predictor)
        vectors = solve(predictor, predictor.quadratic, 0)
        before = _log_posterior(predictor)
        if len(vectors) == 0:
            return
        gain = 0.0
        for halvings in range(MOST_HALVINGS + 1):
            go_to(predictor, vectors, 1.0 - 0.5**halvings * (halvings < MOST_HALVINGS), 0)
            gain = _log_posterior(predictor) - before
            if gain > 0.0:
                break
        if not gain > LEAST_GAIN:
            return


@in_place
def search(engine: Engine, turn: int) -> float:
    """Take a stride toward the bulk of the posterior, and return the log-likelihood.

    This is no valid update. A negative `turn` moves no knots.
    """
    _draw_latent(engine.likelihood)
    for predictor in engine.predictors:
        if predictor.exact:
            prepare(predictor)
        elif not predictor.lone:
            for block in range(len(predictor.joints)):
                turn_to(predictor, block)
                _climb_together(predictor)
        for component in predictor.components:
            component.search(component, predictor, turn)
        if not predictor.lone:  # Left at their mode, effects would drive their own sd to zero.
            prepare(predictor)
            move_together(predictor)
    update_scalars(engine.scalars, True, False)
    return current_log_likelihood(engine.scalars)
