"""One step method's work on one engine: from a point, through the moves, to a new point."""

import math
from collections import deque
from typing import Any

import numpy as np

from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.sampler.engine import Engine, Schedule
from pymc_auxspline.sampler.schedules import Default
from pymc_auxspline.sampler.state import SINGULAR
from pymc_auxspline.sampler.tuning.plan import make_plan
from pymc_auxspline.sampler.updater import Outcome
from pymc_auxspline.steps.binding import Binding
from pymc_auxspline.steps.functions import Point
from pymc_auxspline.steps.reading import Reading
from pymc_auxspline.steps.statistics import Statistics, Stats

# Tuning draws at which to search for a start again, as other steps' variables find their places.
SEARCH_AGAIN = (20, 60, 150)


class Runner:
    """Loads the state of some terms, has a schedule move it, and writes it back with statistics.

    `owned` names each term's parts that may change, of "z", "gamma" and "c". Beta always does.
    """

    def __init__(
        self, reading: Reading, owned: list[set[str]], schedule: Schedule, options: dict[str, Any]
    ) -> None:
        self.reading, self.owned, self.schedule = reading, owned, schedule
        self.binding = Binding(reading, owned, options)
        self.names = [term.name for term in reading.terms]
        ours = [rv for term in reading.terms for rv in term.free.values()] + reading.others
        self.alone = len(ours) == len(reading.model.free_RVs)  # The model holds nothing else.
        whole = sum(len(parts | {"beta"}) for parts in owned) + len(reading.others) == len(ours)
        self.may_run_ahead = self.runs_ahead = self.alone and whole and schedule.tuned
        self.ahead = deque[tuple[Outcome, Stats]]()  # Draws that are made, with statistics.
        self.statistics = Statistics(reading, owned, schedule)
        self.engine: Engine | None = None
        self.stats: Stats = {}
        self.rehearsing = False
        self.check_x()

    def __getstate__(self) -> dict[str, Any]:
        """Leave the chain behind: it holds compiled state, and every chain starts its own."""
        return {**vars(self), "engine": None}

    def stop_tuning(self) -> None:
        """Freeze the number of moves."""
        if self.engine is not None:
            self.engine.freeze()
            self.statistics.reset(self.engine)
            self._drop_ahead()

    def _drop_ahead(self) -> None:
        """Forget the draws made ahead, and so have the engine go back to the next point."""
        if self.ahead:
            self.ahead.clear()
            self.binding.seen.clear()

    def check_x(self) -> None:
        """Refuse an x that `pm.set_data` has changed, since the prior is tied to the first."""
        view = self.binding.view
        for term in self.reading.terms:
            training = evaluate(term.frame.training_x)
            for curve in view.curves if view else [self.reading.curves[term]]:
                if not np.array_equal(evaluate(curve.owner.inputs[0]), training):
                    raise ValueError(
                        f"The x of {term.name!r} has changed since the term was made, and its "
                        "domain and prior belong to the first x. To fit new x, build the model "
                        "again. To predict at new x, use pm.sample_posterior_predictive or "
                        "`predict`, and set the first x back before pm.sample."
                    )

    def _plan(self, engine: Engine, schedule: Schedule, owned: list[set[str]]) -> None:
        for updater, parts in zip(engine.terms, owned, strict=True):
            updater.plan = make_plan(updater.term, schedule.moves(parts), "c" in parts)

    def _search(self, engine: Engine, point: Point, owned: list[set[str]]) -> None:
        """Search for the bulk of the posterior from flat curves, moving only some parts."""
        for term, binding, updater, parts in zip(
            self.reading.terms, self.binding.terms, engine.terms, owned, strict=True
        ):
            frame, draw = term.frame, binding.read(point)
            flat: dict[str, Any] = {"beta": 0.0 * draw.beta}
            if {"z", "gamma"} <= parts:
                flat |= {"z": evaluate(frame.start_z), "gamma": evaluate(frame.start_gamma)}
            flat |= {"c": np.full(len(draw.c), float(len(updater.term.x)))} if "c" in parts else {}
            updater.take(draw._replace(**flat))
        self.binding.seen.clear()
        for predictor in engine.predictors:
            predictor.touch()
        self._plan(engine, Default(), owned)
        engine.search(self.rehearsing)
        self._plan(engine, self.schedule, self.owned)

    def start(self, point: Point, rng: np.random.Generator) -> Point:
        """Set up a chain. If its point is the default one, move that to the bulk of the posterior.

        Any other point is left as it is, and its curves have no say in the stand-in.
        """
        self.check_x()
        binding, self.tuned = self.binding, 0
        engine = binding.build(point, self.schedule, rng)
        self._plan(engine, self.schedule, self.owned)
        if not (binding.load(engine, point) and math.isfinite(height := engine.height())):
            raise ValueError(
                f"The model's density is zero or not finite where {self.names[0]!r} starts. Check "
                "the observed data for infinite or impossible values, and that a flat curve at "
                "`loc` is a possible one."
            )
        self.default = not any(term.read(point).beta.any() for term in binding.terms)
        if self.default:
            self._search(engine, point, self.owned)
            before, point = point, binding.store(engine.outcome(), point)
            if self.reading.form is not None:
                binding.check(engine, before, [height, engine.height()], point)
        elif any(predictor.has_stand_in for predictor in engine.predictors):
            self._search(engine, point, [set(term.free) for term in self.reading.terms])
        self.engine = engine
        binding.seen.clear()
        self.runs_ahead = self.may_run_ahead
        self.ahead.clear()
        self.statistics.reset(engine)
        return point

    def rehearse(self, point: Point) -> None:
        """Run everything once, so that it is compiled, and then forget it."""
        self.rehearsing = True
        with np.errstate(all="ignore"):
            self.run(point, np.random.default_rng(0), False)
            assert self.engine is not None
            self.engine.scalars.guesses = [(0.0, 1.0)] * len(self.binding.scalars)
            if self.may_run_ahead:
                self.engine.run_ahead(False)
        self.engine, self.rehearsing = None, False

    def _advance(self, engine: Engine, point: Point, tune: bool) -> list[Outcome]:
        """Make one draw from a point, and any that can be made ahead of their turn."""
        if not self.binding.load(engine, point):
            for updater in engine.terms:
                updater.chain.tally[SINGULAR, 0] += 1
            return []
        self.tuned += tune
        unsettled = self.default and self.schedule.tuned and not self.alone
        if tune and unsettled and self.tuned in SEARCH_AGAIN:
            self._search(engine, point, self.owned)
        engine.update(tune)
        return [engine.outcome(), *(engine.run_ahead(tune) if self.runs_ahead else ())]

    def run(self, point: Point, rng: np.random.Generator, tune: bool) -> tuple[Point, Stats]:
        """Make one update, and return the new point and the statistics."""
        if self.engine is None:
            with np.errstate(all="ignore"):
                point = self.start(point, rng)
        engine = self.engine
        assert engine is not None
        if tune and self.alone and engine.may_rest():
            return point, self.stats
        if self.ahead and self.binding.changes(point):  # Something else moves it after all.
            self.runs_ahead = False
            self._drop_ahead()
        if not self.ahead:
            with np.errstate(all="ignore"):  # A proposal that overflows is rejected.
                outcomes = self._advance(engine, point, tune)
                if not outcomes:
                    draws = [term.read(point) for term in self.binding.terms]
                    return point, self.statistics.report(engine, [engine.stuck_at(draws)])[0]
            if not tune:
                self.statistics.watch_counts(engine, outcomes)
            self.ahead.extend(zip(outcomes, self.statistics.report(engine, outcomes), strict=True))
        outcome, self.stats = self.ahead.popleft()
        return self.binding.store(outcome, point), self.stats
