"""One step method's work on one engine: from a point, through the moves, to a new point."""

import math
import warnings
from typing import Any

import numpy as np

from pymc_auxspline.data import limits
from pymc_auxspline.likelihoods.normal import Normal
from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.sampler.engine import Engine, Schedule
from pymc_auxspline.sampler.predictors import GeneralPredictor
from pymc_auxspline.sampler.schedules import Default
from pymc_auxspline.sampler.state import SINGULAR, Draw
from pymc_auxspline.sampler.sweep import Move
from pymc_auxspline.sampler.tuning.plan import make_plan
from pymc_auxspline.sampler.updater import Updater
from pymc_auxspline.steps.algebra import is_number
from pymc_auxspline.steps.binding import Binding
from pymc_auxspline.steps.functions import Point, reads
from pymc_auxspline.steps.reading import Reading
from pymc_auxspline.steps.roles import roles

# Draws after tuning at which to check whether the count is pressing against its limit.
CROWDING_CHECK = 200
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
        self.tallied = [[*schedule.moves(parts), *[Move.C] * ("c" in parts)] for parts in owned]
        self.tallies = [schedule.tallies(self._is_corrected(term)) for term in reading.terms]
        self.reports_noise = self._is_plain_normal()
        self.roles = roles(reading) if schedule.tuned else []
        self.engine: Engine | None = None
        self.stats: list[float] = []
        self.rehearsing = False
        self.check_x()

    def __getstate__(self) -> dict[str, Any]:
        """Leave the chain behind: it holds compiled state, and every chain starts its own."""
        return {**vars(self), "engine": None}

    def _is_corrected(self, term: Any) -> bool:
        form = self.reading.form
        if form is None or not form.kind.normal:
            return True
        curve = self.reading.curves[term]
        return any(reads(graph, curve) for addends in form.parameters[1:] for graph in addends)

    def _is_plain_normal(self) -> bool:
        """Tell whether y is normal about one term and its `loc`, with one sd."""
        form, terms = self.reading.form, self.reading.terms
        if form is None or form.kind is not Normal or not all(map(is_number, form.parameters[1])):
            return False
        mean = form.parameters[0]
        return len(mean) == 2 and mean.get(self.reading.curves[terms[0]]) == 1.0

    # Statistics.

    def stat_names(self) -> list[str]:
        """Name the statistics, in the order in which `run` gives them."""
        shared = ["count", "singular", "log_posterior", "first_beta"] + [
            "noise_sd"
        ] * self.reports_noise
        names = []
        for name, moves, tallies in zip(self.names, self.tallied, self.tallies, strict=True):
            names += [
                f"{name}_{rate}_accept" for rate in (*(m.name.lower() for m in moves), *tallies)
            ]
            names += [f"{name}_{self.schedule.label}{stat}" for stat in shared]
        if self.roles:
            names += [f"{name}_role" for name in self.names]
            numbers = len(self.reading.parameters) * (self.roles[0] > 0)
            names += [f"{self.names[0]}_parameter_{which}" for which in range(numbers)]
        return names

    def _stats(self, engine: Engine, draws: list[Draw]) -> list[float]:
        stats = []
        for i, (updater, draw) in enumerate(zip(engine.terms, draws, strict=True)):
            tally = updater.chain.tally.tolist()
            counts = [tally[move] for move in self.tallied[i]]
            counts += [updater.tallies[key] for key in self.tallies[i].values()]
            stats += [accepted / (tried or 1) for tried, accepted in counts]
            stats += [updater.count, tally[SINGULAR][0], updater.log_posterior(), draw.beta.item(0)]
            updater.chain.tally[SINGULAR, 0] = 0.0
            if self.reports_noise:
                stats.append(math.exp(engine.parameters.levels[1]))
        stats += self.roles
        if self.roles and self.roles[0] > 0:
            numbers = list(engine.parameters.levels)
            for block, read in zip(self.binding.values, self.reading.blocks, strict=True):
                numbers[read.which] += block.values.item(0) * block.design.data.item(0)
            for updater, role in zip(engine.terms, self.roles, strict=True):
                numbers[(role - 1) % 2] -= updater.term.loc.item()
            stats += numbers
        return stats

    def reset_stats(self) -> None:
        """Count acceptances from now on."""
        self.kept, self.crowded = 0, [0] * len(self.names)
        for updater in self.engine.terms if self.engine else ():
            updater.chain.tally[:] = 0.0
            updater.tallies.clear()

    def stop_tuning(self) -> None:
        """Freeze the number of moves."""
        if self.engine is not None:
            self.engine.freeze()
        self.reset_stats()

    def _watch_counts(self, updaters: list[Updater]) -> None:
        self.kept += 1
        for i, updater in enumerate(updaters if self.kept <= CROWDING_CHECK else ()):
            self.crowded[i] += updater.count == updater.term.max_knots
            if self.kept == CROWDING_CHECK and "z" in self.owned[i]:
                advice = limits.crowding_advice(
                    self.names[i], self.crowded[i] / self.kept, updater.term
                )
                if advice:
                    warnings.warn(advice, UserWarning, stacklevel=1)

    # The chain.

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
            frame, draw = term.arrays(), binding.read(point)
            flat: dict[str, Any] = {"beta": 0.0 * draw.beta}
            if {"z", "gamma"} <= parts:
                flat |= {"z": frame.start_z, "gamma": frame.start_gamma}
            flat |= (
                {"c": np.full(len(draw.c), float(len(frame.training_x)))} if "c" in parts else {}
            )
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
            before, point = point, binding.store(engine, point)[0]
            if self.reading.form is not None:
                binding.check(engine, before, [height, engine.height()], point)
        elif any(isinstance(predictor, GeneralPredictor) for predictor in engine.predictors):
            self._search(engine, point, [set(term.free) for term in self.reading.terms])
        self.engine = engine
        binding.seen.clear()
        self.reset_stats()
        return point

    def rehearse(self, point: Point) -> None:
        """Run everything once, so that it is compiled, and then forget it."""
        self.rehearsing = True
        with np.errstate(all="ignore"):
            self.run(point, np.random.default_rng(0), False)
            for updater in self.engine.terms if self.engine else ():
                updater.wander(0, 0.5)  # A tuned chain carries its coefficients through the moves.
        self.engine, self.rehearsing = None, False

    def run(self, point: Point, rng: np.random.Generator, tune: bool) -> tuple[Point, list[float]]:
        """Make one update, and return the new point and the statistics."""
        if self.engine is None:
            point = self.start(point, rng)
        engine = self.engine
        assert engine is not None
        if tune and self.alone and engine.may_rest():
            return point, self.stats
        if self.binding.load(engine, point):
            self.tuned += tune
            if (
                tune
                and self.tuned in SEARCH_AGAIN
                and self.default
                and self.schedule.tuned
                and not self.alone
            ):
                self._search(engine, point, self.owned)
            engine.update(tune)
            point, draws = self.binding.store(engine, point)
            if not tune:
                self._watch_counts(engine.terms)
        else:
            draws = [term.read(point) for term in self.binding.terms]
            for updater in engine.terms:
                updater.chain.tally[SINGULAR, 0] += 1
        self.stats = self._stats(engine, draws)
        return point, self.stats
