"""The numbers that a likelihood and the priors depend on: noise levels, correlations, group sds."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.densities import log_density_of_noise, log_density_of_scale
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.sampler.coefficients import scale_sums
from pymc_auxspline.sampler.linear import Block
from pymc_auxspline.sampler.moves.slices import slice_sample
from pymc_auxspline.sampler.normal import NormalUpdater
from pymc_auxspline.sampler.predictors.base import Parameters
from pymc_auxspline.sampler.updater import Updater

# Takes the scalars, as the model samples them. Gives the log of every factor that only they enter;
# then a number for each parameter; a scale for each curve; and a mean and sd for each block.
Knobs = Callable[[Floats], list[float]]
Density = Callable[[list[float]], float]
# Under a normal likelihood, the knob that is the log of the noise's sd.
NOISE_KNOB = 2

# A slice's first interval, in typical steps.
WIDTH = 4.0
# Where a leap from a guess will mostly do, this share of the updates are still slices.
SLICE_SHARE = 0.15
# Tuning updates before a lone term's scalar is first guessed.
FIRST_GUESS = 48


def _flat(knobs: list[float]) -> float:
    return 0.0


def _add(curves: Density, likelihood: Density, blocks: Density, knobs: list[float]) -> float:
    return curves(knobs) + likelihood(knobs) + blocks(knobs)


class Offer(NamedTuple):
    """Values for the scalars, the log of their prior over their proposal, and their knobs."""

    values: list[float]
    weight: float
    knobs: list[float]


def _log_logistic(value: float, centre: float, scale: float) -> float:
    distance = abs(value - centre) / scale
    return -distance - 2.0 * math.log1p(math.exp(-distance))


class Scalars:
    """Updates each scalar from its conditional, under whatever prior the model gives it."""

    def __init__(
        self,
        knobs: Knobs,
        values: Floats,
        parameters: Parameters,
        terms: list[Updater],
        blocks: list[Block],
        rng: np.random.Generator,
        reach: list[set[int]],
    ) -> None:
        self.knobs, self.values, self.parameters = knobs, values, parameters
        self.terms, self.blocks, self.rng = terms, blocks, rng
        self.widths, self.tuned = np.ones((2, len(values))).tolist(), 0
        self.history: list[list[float]] = []
        self.guesses: list[tuple[float, float] | None] = [None] * len(values)
        self.first_scale = 1 + len(parameters.levels)
        self.first_block = self.first_scale + sum(term.term.curves for term in terms)
        self.turn()
        # Which knobs each scalar reaches; and so whether the blocks' priors, and the likelihood.
        self.reach = reach
        self.spreads = [max(own, default=0) >= self.first_block for own in self.reach]
        self.noises = [not own.isdisjoint(range(1, self.first_scale)) for own in self.reach]
        self.shifts_mean = any(1 in own for own in self.reach)

    def turn(self, known: list[float] | None = None) -> None:
        """Hand the knobs' values to all that reads them."""
        self.now = now = known or self.knobs(self.values)
        self.parameters.levels, start = now[1 : self.first_scale], self.first_scale
        for term in self.terms:
            scale = term.chain.given.scale
            for a in range(len(scale)):
                scale[a], start = now[start], start + 1
        for i, block in enumerate(self.blocks):
            block.mean, block.sd = now[start + 2 * i : start + 2 * i + 2]

    @cached_property
    def only_term(self) -> NormalUpdater | None:
        """The one term, if nothing else is in the mean and it has its own squares at hand."""
        parameters, term = self.parameters, self.terms[0]
        lone = len(parameters.predictors) == 1 and parameters.predictors[0].lone
        if lone and isinstance(term, NormalUpdater) and term.measured and not self.shifts_mean:
            return term if parameters.likelihood and parameters.likelihood.plain else None
        return None

    def _likelihood(self) -> Density:
        """Return the log-likelihood as a function of the knobs."""
        parameters, likelihood = self.parameters, self.parameters.likelihood
        assert likelihood is not None
        if self.only_term is not None:
            rows, squares = len(likelihood.y), self.only_term.sums.squares
            return lambda knobs: log_density_of_noise(rows, squares, knobs[NOISE_KNOB])
        given = likelihood.given([parameters.rows(i) for i in range(len(parameters.levels))])
        return lambda knobs: given(knobs[1 : self.first_scale])

    def _curves(self) -> Density:
        """Return the terms' log prior as a function of the knobs, with c and the knots held."""
        curves = [
            scale_sums(term.chain, a, term.settled)
            for term in self.terms
            for a in range(term.term.curves)
        ]
        scales = slice(self.first_scale, self.first_block)
        return lambda knobs: sum(map(log_density_of_scale, knobs[scales], curves))

    def _blocks(self) -> Density:
        """Return the blocks' log prior as a function of the knobs."""
        sums = []
        for block in self.blocks:
            values, weights = block.values - block.centre, block.width**-2.0
            mean = float(weights @ values / weights.sum())
            sums.append(
                (len(values), mean, float(weights.sum()), float(weights @ (values - mean) ** 2))
            )

        def log(knobs: list[float]) -> float:
            total = 0.0
            for i, (size, mean, weight, squares) in enumerate(sums):
                centre, sd = knobs[self.first_block + 2 * i : self.first_block + 2 * i + 2]
                total -= (
                    size * math.log(sd) + 0.5 * (squares + weight * (mean - centre) ** 2) / sd**2
                )
            return total

        return log

    def _slice(self, i: int, density: Density, widths: list[float], tune: bool) -> None:
        values, knobs = self.values, self.knobs

        def log(value: float) -> float:
            values[i] = value
            try:
                found = knobs(values)
                return found[0] + density(found)
            except (ValueError, ArithmeticError):  # A scale that is not positive, or is vast.
                return -math.inf

        old = values.item(i)
        height = log(old)
        values[i] = (
            slice_sample(log, old, height, widths[i], self.rng)[0] if height > -math.inf else old
        )
        if tune:
            widths[i] += (WIDTH * abs(values.item(i) - old) - widths[i]) / (3.0 + self.tuned / 8.0)

    def update(self, tune: bool, leaps: bool = True) -> None:
        """Draw each scalar given the coefficients; and a spread again, given their z-scores.

        The first mixes well where the data say much about each group, and the second where they
        say little (Yu and Meng, 2011).
        """
        if not len(self.values):
            return
        curves = self._curves()
        known: list[float] | None = self.now
        likelihood = self._likelihood() if any(self.noises) else _flat
        blocks = self._blocks() if any(self.spreads) else _flat
        for i, (noise, spread) in enumerate(zip(self.noises, self.spreads, strict=True)):
            density = partial(
                _add, curves, likelihood if noise else _flat, blocks if spread else _flat
            )
            guess = self.guesses[i]
            if leaps and guess is not None and self.rng.random() > SLICE_SHARE:
                known = self._leap(i, density, known or self.knobs(self.values), *guess)
            else:
                self._slice(i, density, self.widths[0], tune)
                known = None
        self.turn(known)
        for i in np.flatnonzero(self.spreads).tolist() if any(self.spreads) else ():
            self._stretch(i, curves, tune)
        if tune:
            self.tuned += 1
            self.history.append(self.values.tolist())
            if self.tuned == FIRST_GUESS and self.only_term is not None and self.only_term.settled:
                self.guess(0)

    def guess(self, fewest: int = 100) -> None:
        """Guess the law of each scalar that the last draw said little about.

        Between independent normal draws the median step is 0.71 of the interquartile range. Less
        is asked of a lone term's scalar, whose leaps are what lets the draws be made in bursts.
        """
        kept = np.array(self.history[len(self.history) // 3 :]).reshape(-1, len(self.values) or 1)
        least = 0.6 if self.only_term is None else 0.4
        for i, draws in enumerate(kept.T if len(kept) >= fewest else ()):
            steps, (low, high) = np.abs(np.diff(draws)), np.quantile(draws, [0.25, 0.75])
            quick = high > low and np.median(steps[steps > 0.0]) > least * (high - low)
            self.guesses[i] = (float(draws.mean()), 0.65 * float(draws.std())) if quick else None

    def forget(self) -> None:
        """Start the tuning again."""
        self.tuned, self.history, self.guesses = 0, [], [None] * len(self.values)

    def _leap(
        self, i: int, density: Density, now: list[float], centre: float, scale: float
    ) -> list[float]:
        """Propose from a fixed logistic law q. The ratio is p(new) q(old) / (p(old) q(new))."""
        old, new = self.values.item(i), self.rng.logistic(centre, scale)
        self.values[i] = new
        try:
            there = self.knobs(self.values)
            log_ratio = there[0] + density(there) - now[0] - density(now)
        except (ValueError, ArithmeticError):
            log_ratio = -math.inf
        log_ratio += _log_logistic(old, centre, scale) - _log_logistic(new, centre, scale)
        if -self.rng.standard_exponential() < log_ratio < math.inf:
            return there
        self.values[i] = old
        return now

    def offers(self, count: int) -> list[Offer]:
        """Return the current state, then some proposals for leaps of the one scalar, if any."""
        if not self.guesses:
            return [Offer([], 0.0, self.now)]
        (guess,), offers = self.guesses, []
        assert guess is not None
        values = np.append(self.values, self.rng.logistic(*guess, count))
        for value, row in zip(values.tolist(), values[:, None], strict=True):
            try:
                knobs = self.knobs(row)
            except (ValueError, ArithmeticError):
                knobs = [-math.inf, *self.now[1:]]
            offers.append(Offer([value], knobs[0] - _log_logistic(value, *guess), knobs))
        return offers

    def _stretch(self, i: int, curves: Density, tune: bool) -> None:
        """Draw a scalar with the blocks following it, as centre + mean + sd * (a fixed vector)."""
        parameters, now, start = self.parameters, self.now, self.first_block
        likelihood = parameters.likelihood
        assert likelihood is not None
        rows, lines = [parameters.rows(which) for which in range(len(parameters.levels))], []
        for predictor in parameters.predictors:
            for block in predictor.linear.blocks:
                at = start + 2 * self.blocks.index(block)
                if self.reach[i] & {at, at + 1}:
                    fixed = (block.values - block.centre - block.mean) / block.sd
                    along = block.design @ np.ones(len(fixed)) if at in self.reach[i] else 0.0
                    lines.append((predictor, block, at, fixed, along, block.design @ fixed))

        def density(knobs: list[float]) -> float:
            eta = [part + level for part, level in zip(rows, knobs[1:], strict=False)]
            for predictor, _, at, _, along, across in lines:
                if not knobs[at + 1] > 0.0:
                    return -math.inf
                change = (knobs[at] - now[at]) * along + (knobs[at + 1] - now[at + 1]) * across
                eta[predictor.moves[0]] = eta[predictor.moves[0]] + change
            return curves(knobs) + likelihood.log(eta)

        self._slice(i, density, self.widths[1], tune)
        self.turn()
        for predictor, block, _, fixed, _, _ in lines:
            block.values = block.centre + block.mean + block.sd * fixed
            predictor.touch()
