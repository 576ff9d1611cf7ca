"""One draw of everything that a likelihood's predictors hold."""

import math
from typing import Protocol

from pymc_auxspline.sampler import bursts
from pymc_auxspline.sampler.predictors.base import Parameters
from pymc_auxspline.sampler.scalars import Scalars
from pymc_auxspline.sampler.state import Draw
from pymc_auxspline.sampler.sweep import Move
from pymc_auxspline.sampler.tuning.effort import ENOUGH_TUNING
from pymc_auxspline.sampler.updater import PATIENCE, Outcome, Updater

LONGEST_SEARCH = 300
# Strides at the start of a search that move no knots.
LEVELLING = 4
# Strides after those for which the outliers stay as they were guessed.
GUESSING = 6
MOST_STRETCHES = 5
# Under a stand-in every round is a turn's worth of Python already, so only normal models get these.
RIVAL_STRETCHES = 4


class Schedule(Protocol):
    """What a step method does to one term in one update."""

    label: str  # Goes into the names of the statistics that several steps may report.
    tuned: bool  # Whether a draw is as many updates as tuning asks for, or always one.
    normal: bool  # Whether it makes use of a likelihood that is normal.

    def moves(self, owned: set[str]) -> dict[Move, float]:
        """Return its mixture of moves, given the parts of the term that it may change."""

    def tallies(self, corrected: bool) -> dict[str, str]:
        """Return the entries of `updater.tallies` to report, by the name to report them under."""

    def __call__(self, updater: Updater, tune: bool, share: float) -> None:
        """Move the term."""


class Engine:
    """Takes turns between the predictors and the scalars."""

    def __init__(self, parameters: Parameters, scalars: Scalars, schedule: Schedule) -> None:
        self.parameters, self.scalars, self.schedule = parameters, scalars, schedule
        self.predictors, self.terms = parameters.predictors, scalars.terms
        self.repeats = self.stretches = 1

    def height(self) -> float:
        """Return the log-likelihood."""
        return self.predictors[0].height()

    def update(self, tune: bool) -> None:
        """Make one draw."""
        turns = self.repeats * self.stretches

        def work(term: Updater) -> None:
            self.schedule(term, tune, term.effort.repeats / turns)

        for _ in range(turns):
            for predictor in self.predictors:
                predictor.update(work, tune)
            self.scalars.update(tune)
        for predictor in self.predictors if tune else ():
            predictor.learn()

    def outcome(self) -> Outcome:
        """Return the current state."""
        terms, scalars = self.terms, self.scalars
        return Outcome(
            [term.finish() for term in terms],
            [term.count for term in terms],
            [term.log_posterior() for term in terms],
            scalars.values.tolist(),
            scalars.now,
        )

    def stuck_at(self, draws: list[Draw]) -> Outcome:
        """Return the outcome of draws that the prior forbids, and that so could not be moved."""
        counts, scalars = [int(draw.z.sum()) for draw in draws], self.scalars
        return Outcome(
            draws, counts, [-math.inf] * len(draws), scalars.values.tolist(), scalars.now
        )

    def run_ahead(self, tune: bool) -> list[Outcome]:
        """Make the draws that follow an `update` in one burst, or none if the model has no bursts.

        Nothing else may move between those draws. Tuning has bursts only on an easy curve, since
        under any other the scalar may still be drifting away from its guess.
        """
        term, guesses = self.scalars.only_term, self.scalars.guesses
        if term is None or term.plan.moves is None or len(guesses) > 1 or None in guesses:
            return []
        length = min(ENOUGH_TUNING - term.tuned, bursts.LENGTH) if tune else bursts.LENGTH
        if tune and not (length > 0 and term.effort.looks_easy):
            return []
        self.scalars.update(tune, leaps=False)  # A slice finds its way where leaps seldom go.
        outcomes = bursts.burst(term, self.scalars, self.repeats * self.stretches, length, tune)
        self.predictors[0].touch()
        return outcomes

    def search(self, brief: bool = False) -> None:
        """Walk to the bulk of the posterior. This is no valid update, and only finds a start."""
        heights, likelihood = list[float](), self.parameters.likelihood
        for term in self.terms:
            term.settled = False
        for turn in range(-LEVELLING, 1 if brief else LONGEST_SEARCH):
            if likelihood is not None and turn in (-LEVELLING, GUESSING):
                likelihood.guess(turn < GUESSING)
            for predictor in self.predictors:
                predictor.search(turn)
            self.scalars.update(True)
            if turn >= 0:
                heights.append(self.height())
            if turn >= PATIENCE and not max(heights[-PATIENCE:]) > max(heights[:-PATIENCE]) + 3.0:
                break
        if likelihood is not None:
            likelihood.guess(False)
        self.scalars.forget()
        for predictor in self.predictors:
            predictor.settle()

    def may_rest(self) -> bool:
        """Tell whether to skip a tuning draw."""
        if not self.schedule.tuned:  # It has only the stand-in to learn.
            return self.terms[0].tuned >= ENOUGH_TUNING
        return min(term.effort.may_rest() for term in self.terms)  # Each must be asked.

    def freeze(self) -> None:
        """End the tuning, and choose how much work goes into a draw.

        With few rows to a coefficient, the noise and the knots each move only as far as the
        other allows. The moves are then made in stretches, with the scalars drawn between them.
        So they are if one of several terms is slow, which mostly means that it has a rival.
        """
        for term in self.terms:
            term.freeze()
        self.scalars.guess()
        if not self.schedule.tuned:
            return
        efforts = [term.effort for term in self.terms]
        self.repeats = max(effort.repeats for effort in efforts)
        crowding = sum(effort.knots + 2.0 for effort in efforts) / len(self.terms[0].term.x)
        if len(self.scalars.values):
            self.stretches = min(1 + math.floor(8.0 * crowding), MOST_STRETCHES)
        if len(efforts) > 1 and not any(predictor.has_stand_in for predictor in self.predictors):
            self.stretches = max(self.stretches, min(self.repeats, RIVAL_STRETCHES))
            for effort in efforts:
                effort.take_turns(self.repeats * self.stretches)
        if self.repeats * self.stretches == 1:
            self.predictors[0].overrelax()
