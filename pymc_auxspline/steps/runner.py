"""One draw of a step method: load PyMC's point, run the compiled sampler, and return a point."""

import logging
import math
import warnings

import numpy as np

from pymc_auxspline.data import limits
from pymc_auxspline.sampler.term.schedules import Default
from pymc_auxspline.steps.binding import Binding
from pymc_auxspline.steps.functions import Point
from pymc_auxspline.steps.general import GeneralBinding
from pymc_auxspline.steps.planning import as_general, needs_the_engine
from pymc_auxspline.steps.reading import Reading
from pymc_auxspline.steps.report import Bound, Report, Stats
from pymc_auxspline.steps.start import refuse_new_data
from pymc_auxspline.steps.verification import Densities, default_point

# Tuning draws at which to search for a start again, as other steps' variables find their places.
SEARCH_AGAIN = (20, 60, 150)
# Draws after tuning at which to check whether the count is pressing against its limit.
CROWDING_CHECK = 200
# The engine's density is held to the model's at these draws of tuning, and at these after it.
CHECKED_WHILE_TUNING, CHECKED_AFTER = (30,), (200, 2000, 20_000)


class Runner:
    """Makes one draw of some terms, and of whatever else is updated together with them.

    `owned` names each term's parts that may change, of "z", "gamma" and "c". Beta always does.
    """

    def __init__(
        self,
        reading: Reading,
        owned: list[set[str]],
        schedule: Default,
        options: dict[str, object],
        nuts: dict[str, float] | None = None,
    ) -> None:
        """`options` are for PyTensor, and `nuts` for the general sampler."""
        self.reading, self.owned, self.schedule = reading, owned, schedule
        self.options, self.nuts, self.was_misread = options, nuts or {}, False
        self.densities: Densities | None = None
        self.levels = set[int]()  # The places of the terms whose knots a `SharedRunner` moves.
        refuse_new_data(reading)
        point = default_point(reading.model)
        self.binding: Binding | GeneralBinding
        if reading.family is None:
            self.binding = GeneralBinding(reading, owned, options, point, self.nuts)
        else:
            self.binding = Binding(reading, owned, options)
        self.names = [term.name for term in reading.terms]
        ours = [rv for term in reading.terms for rv in term.free.values()] + reading.others
        self.alone = len(ours) == len(reading.model.free_RVs)  # The model holds nothing else.
        # A trial chain names the statistics, compiles what chains in other processes need, and
        # finds the terms' resolutions.
        with np.errstate(all="ignore"):
            bound = self._bind(point, np.random.default_rng(0))
            bound.sampler.compile()
            report = Report(bound, schedule)
            self.kinds, self.reports_record = report.kinds(), report.has_record
            usable = not any(term.shared for term in reading.terms) and bound.load(point)
            found = bound.find_resolutions() if usable else {}
        for term in reading.terms:
            term.resolution.set_value(np.array(found.get(term.name, 0.0)))
        self.bound: Bound | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave the chain behind: it holds compiled state, and every chain starts its own."""
        return {**vars(self), "bound": None, "report": None, "densities": None}

    def end_chain(self) -> None:
        """Forget the last chain, and whatever data it was run on."""
        self.bound = self.densities = None

    def stop_tuning(self) -> None:
        """Freeze all that was tuned."""
        if self.bound is not None:
            self.bound.sampler.freeze(self.schedule.tuned)

    def _bind(self, point: Point, rng: np.random.Generator) -> Bound:
        bound = self.binding.bind(point, rng, self.schedule.may_be_exact)
        for place in self.levels:
            bound.terms[place].become_a_level()
        self._use(bound, self.schedule, self.owned)
        return bound

    def _use(self, bound: Bound, schedule: Default, owned: list[set[str]]) -> None:
        for term, parts in zip(bound.terms, owned, strict=True):
            term.use_moves(schedule.moves(parts), "c" in parts)
            term.work = schedule.work(term)

    def _search(self, bound: Bound, point: Point, owned: list[set[str]]) -> None:
        """Search for the bulk of the posterior from flat curves, moving only some parts."""
        for binding, term, parts in zip(self.binding.terms, bound.terms, owned, strict=True):
            free = parts - {"z", "gamma"} if {"z", "gamma"} - parts else parts
            term.take(
                binding.read(point)._replace(
                    **{key: getattr(term.first, key) for key in {"beta", *free}}
                )
            )
        bound.sampler.add_up()
        self._use(bound, Default(), owned)
        bound.sampler.search()
        self._use(bound, self.schedule, self.owned)

    def start(self, point: Point, rng: np.random.Generator) -> Bound:
        """Set up a chain. If its point is the default one, move to the bulk of the posterior.

        Any other point is left as it is, and its curves have no say in the approximation.
        """
        bound = self.bound = self._bind(point, rng)
        if not (bound.load(point) and math.isfinite(bound.sampler.log_likelihood())):
            self.bound, names = None, ", ".join(map(repr, self.names))
            raise ValueError(
                f"The model's density is zero or not finite where {names} starts. Check the "
                "observed data for infinite or impossible values, and that a flat curve at `loc` "
                "is a possible one."
            )
        self.default = bool(self.names or self.reading.surfaces) and not any(
            term.read(point).beta.any() for term in self.binding.terms
        )
        if self.default:
            self._search(bound, point, self.owned)
        elif not bound.sampler.is_exact:
            self._search(bound, point, [set(term.free) for term in self.reading.terms])
            bound.seen.clear()
        self.report, self.checked = Report(bound, self.schedule), point
        self.counts, self.made = list[list[int]](), {True: 0, False: 0}
        return bound

    def _watch_counts(self, bound: Bound) -> None:
        """Warn, once enough draws have been kept, of a count that presses against its limit."""
        self.counts.append([term.chain.current.k for term in bound.terms])
        for i, term in enumerate(bound.terms if len(self.counts) == CROWDING_CHECK else ()):
            share = float(np.mean(np.array(self.counts)[:, i] == term.term.max_knots))
            if "z" in self.owned[i] and (
                advice := limits.crowding_advice(self.names[i], share, term.term)
            ):
                warnings.warn(advice, UserWarning, stacklevel=1)

    def _stuck(self, point: Point) -> Stats:
        """Return the statistics of a point that the prior forbids, and that so cannot be moved."""
        stats = self.report.stats()
        for name, term in zip(self.names, self.binding.terms, strict=True):
            draw, prefix = term.read(point), f"{name}_{self.schedule.label}"
            own: Stats = {
                "count": int(draw.z.sum()),
                "singular": 1,
                "log_posterior": -math.inf,
                "first_beta": draw.beta.item(0),
            }
            stats |= {prefix + key: value for key, value in own.items()}
        return stats

    def run(self, point: Point, rng: np.random.Generator, tune: bool) -> tuple[Point, Stats]:
        """Make one draw, and return the new point and the statistics."""
        if tune and self.alone and self.bound is not None and self.bound.sampler.settled:
            return point, self.last_stats
        with np.errstate(all="ignore"):  # A proposal that overflows is rejected.
            bound = self.bound or self.start(point, rng)
            if not bound.load(point):
                return point, self._stuck(point)
            if (
                tune
                and self.default
                and self.schedule.tuned
                and not self.alone
                and bound.sampler.tuned in SEARCH_AGAIN
            ):
                self._search(bound, point, self.owned)
            if tune:
                bound.sampler.tune_once(0)
            else:
                bound.sampler.draw(1)
        if not tune and len(self.counts) < CROWDING_CHECK:
            self._watch_counts(bound)
        self.last_stats: Stats = self.report.stats()
        if self.was_misread:  # PyMC has made room for the engine's statistics.
            self.last_stats = {
                key: self.last_stats.get(key, np.zeros(1, kind)[0])
                for key, kind in self.kinds.items()
            }
        new = bound.store(point)
        self.made[tune] += 1
        if self.made[tune] in (CHECKED_WHILE_TUNING if tune else CHECKED_AFTER):
            self._check_reading(new, tune)
        return new, self.last_stats

    def _check_reading(self, point: Point, tune: bool) -> None:
        """Hold the engine to the model from the last point that was checked, or else the start.

        Neighbouring draws would not do, since a chain that is misled may not move at all.
        """
        reading, before, self.checked = self.reading, self.checked, point
        if reading.family is None:
            return
        with np.errstate(all="ignore"):
            if self.densities is None:
                self.densities = Densities(reading, point)
            if self.densities.agree_between(point, before):
                return
        name = reading.factors[0].name
        if not tune or needs_the_engine(reading):
            raise ValueError(
                f"{name!r} was taken for a {reading.family.name} likelihood, but the chain has "
                "come to where the model's density differs. So its draws cannot be trusted. Write "
                "that likelihood as pm.Potential(name, pm.logp(distribution, y)), and please "
                "report this."
            )
        logging.getLogger("pymc.auxspline").info("%r goes to the general sampler after all.", name)
        self.reading, self.bound, self.was_misread = as_general(reading), None, True
        self.binding = GeneralBinding(self.reading, self.owned, self.options, point, self.nuts)
