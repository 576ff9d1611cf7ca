"""What a step method reports with each draw."""

import itertools
import math
import warnings

from pymc_auxspline.data import limits
from pymc_auxspline.likelihoods.normal import Normal
from pymc_auxspline.sampler.engine import Engine, Schedule
from pymc_auxspline.sampler.scalars import NOISE_KNOB
from pymc_auxspline.sampler.state import SINGULAR
from pymc_auxspline.sampler.sweep import Move
from pymc_auxspline.sampler.updater import Outcome
from pymc_auxspline.steps.algebra import is_number
from pymc_auxspline.steps.functions import reads
from pymc_auxspline.steps.reading import Reading
from pymc_auxspline.steps.roles import roles
from pymc_auxspline.steps.terms import ModelTerm

# Draws after tuning at which to check whether the count is pressing against its limit.
CROWDING_CHECK = 200

Stats = dict[str, float]


def _is_corrected(reading: Reading, term: ModelTerm) -> bool:
    form = reading.form
    if form is None or not form.kind.normal:
        return True
    curve = reading.curves[term]
    return any(reads(graph, curve) for addends in form.parameters[1:] for graph in addends)


def _is_plain_normal(reading: Reading) -> bool:
    """Tell whether y is normal about one term and its `loc`, with one sd."""
    form = reading.form
    if form is None or form.kind is not Normal or not all(map(is_number, form.parameters[1])):
        return False
    mean = form.parameters[0]
    return len(mean) == 2 and mean.get(reading.curves[reading.terms[0]]) == 1.0


class Statistics:
    """The sampler statistics of one `Runner`. Acceptance rates count all the moves made so far."""

    def __init__(self, reading: Reading, owned: list[set[str]], schedule: Schedule) -> None:
        self.terms, self.owned = [term.name for term in reading.terms], owned
        self.moves = [[*schedule.moves(parts), *[Move.C] * ("c" in parts)] for parts in owned]
        self.tests = [schedule.tallies(_is_corrected(reading, term)) for term in reading.terms]
        self.kept, self.crowded = 0, [0] * len(owned)
        self.rate_names = [
            [f"{name}_{rate}_accept" for rate in (*(move.name.lower() for move in moves), *tests)]
            for name, moves, tests in zip(self.terms, self.moves, self.tests, strict=True)
        ]
        shared = ["count", "singular", "log_posterior", "first_beta"]
        self.keys = [[f"{name}_{schedule.label}{stat}" for stat in shared] for name in self.terms]
        self.noise = (
            f"{self.terms[0]}_{schedule.label}noise_sd" if _is_plain_normal(reading) else ""
        )
        found = roles(reading) if schedule.tuned else []
        self.roles = {f"{name}_role": role for name, role in zip(self.terms, found, strict=False)}
        numbers = len(reading.parameters) if found and found[0] > 0 else 0
        self.numbers = [f"{self.terms[0]}_parameter_{which}" for which in range(numbers)]

    @property
    def names(self) -> list[str]:
        """All the statistics."""
        each = itertools.chain(*self.rate_names, *self.keys)
        return [*each, *filter(None, [self.noise]), *self.roles, *self.numbers]

    def reset(self, engine: Engine) -> None:
        """Count from now on."""
        self.kept, self.crowded = 0, [0] * len(self.terms)
        for updater in engine.terms:
            updater.chain.tally[:] = 0.0
            updater.tallies.clear()

    def _tallies(self, engine: Engine) -> Stats:
        """Return the acceptance rates, and the singular proposals since the last reading."""
        stats: Stats = {}
        for i, updater in enumerate(engine.terms):
            tally = updater.chain.tally.tolist()
            counts = [tally[move] for move in self.moves[i]]
            counts += [updater.tallies[key] for key in self.tests[i].values()]
            for name, (tried, accepted) in zip(self.rate_names[i], counts, strict=True):
                stats[name] = accepted / (tried or 1)
            stats[self.keys[i][1]], updater.chain.tally[SINGULAR, 0] = tally[SINGULAR][0], 0.0
        return stats

    def _constants(self, engine: Engine) -> list[float]:
        """Return what each parameter holds besides its number and its terms with their `loc`."""
        constants = [0.0] * len(self.numbers)
        for predictor in engine.predictors if self.numbers else ():
            for block in predictor.linear.blocks:
                constants[predictor.moves[0]] += block.values.item(0) * block.design.data.item(0)
            for updater in predictor.terms:
                constants[predictor.moves[0]] -= updater.term.loc.item()
        return constants

    def report(self, engine: Engine, outcomes: list[Outcome]) -> list[Stats]:
        """Return the statistics of some draws that were made together."""
        shared, constants, reports = self._tallies(engine) | self.roles, self._constants(engine), []
        for draws, counts, heights, _, knobs in outcomes:
            reports.append(stats := shared.copy())
            for i, (count, singular, height, first_beta) in enumerate(self.keys):
                stats[count], stats[height], shared[singular] = counts[i], heights[i], 0
                stats[first_beta] = draws[i].beta.item(0)
            if self.noise:
                stats[self.noise] = math.exp(knobs[NOISE_KNOB])
            for which, name in enumerate(self.numbers):
                stats[name] = knobs[1 + which] + constants[which]
        return reports

    def watch_counts(self, engine: Engine, outcomes: list[Outcome]) -> None:
        """Warn, once enough draws have been kept, of a count that presses against its limit."""
        for outcome in outcomes[: max(CROWDING_CHECK - self.kept, 0)]:
            self.kept += 1
            for i, updater in enumerate(engine.terms):
                self.crowded[i] += outcome.counts[i] == updater.term.max_knots
                if self.kept == CROWDING_CHECK and "z" in self.owned[i]:
                    share = self.crowded[i] / self.kept
                    if advice := limits.crowding_advice(self.terms[i], share, updater.term):
                        warnings.warn(advice, UserWarning, stacklevel=1)
