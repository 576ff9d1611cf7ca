"""Proportional hazards: a subject's hazard at time t is exp(eta + b(t)), where b is a spline.

With H(t) the integral of exp(b) from zero, an event at t has the log-likelihood
eta + b(t) - exp(eta) H(t), and a subject who outlives t has -exp(eta) H(t). H comes from the
baseline's own knots and coefficients, so the likelihood is exact, and costs one pass over the
subjects.

Only the proposals for b rest on cells: one for each distinct time of an event, in which b is taken
to be constant. They are corrected with the exact likelihood, as under any other family.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pytensor.tensor as pt

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.components.baseline import BASELINE, Hazards
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    Defaults,
    Known,
    Law,
    Linked,
    Parameter,
    sides_and_repeats,
)
from pymc_auxspline.families.rows import CENSORED, Row, RowFunctions, RowLikelihood, hooks_of
from pymc_auxspline.families.times import Times
from pymc_auxspline.model.calculus import integrate
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.weighted import observe_rows
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.integrals import integrals
from pymc_auxspline.numerics.jit import (
    Array,
    Floats,
    Floats2D,
    Ints,
    Numbers,
    in_place,
    inlined,
    kernel,
    variable,
)
from pymc_auxspline.numerics.piecewise import row_length, values_of_row, write_spline
from pymc_auxspline.numerics.structs import Hook, Struct
from pymc_auxspline.numerics.tails import tail_of_hazard
from pymc_auxspline.sampler.likelihood import Likelihood
from pymc_auxspline.sampler.term.spline import SplineState
from pymc_auxspline.sampler.term.state import TermState

# The caller is told that a mean is restricted if over this share would outlive the study.
MOST_SURVIVING = 0.1


@inlined
def _log_density(row: Row) -> float:
    """Return the log density of an event. The row is given H and b at its time."""
    return row.eta[0] + row.given[1] - row.exp[0] * row.given[0]


@inlined
def _score(row: Row, p: int) -> float:
    return 1.0 - row.exp[0] * row.given[0]


@inlined
def _log_tail(row: Row, side: float) -> float:
    return tail_of_hazard(row.exp[0] * row.given[0], side)


def times_at_risk(y: Floats, sides: Floats) -> Floats:
    """Return y, but half of it where the event came at some time before. That is for the cells."""
    return np.where(sides < 0.0, 0.5 * y, y)


class HazardLikelihood(RowLikelihood):
    """With the baseline's term, and the cells."""

    baseline: TermState
    integrated: int  # The version of the baseline whose H the rows have.
    order: Ints  # of the rows, by time
    score_of_rows: Hook

    widths: Floats
    events: Floats  # The weight of those in each cell.
    exposures: Floats  # Work space: the time at risk in each cell, times the relative risk.
    at_risk: Floats
    last_cell: Ints  # That in which each row's time ends, and its time in there.
    time_in_last: Floats

    def join(self, components: Mapping[str, Struct]) -> None:
        """Take the baseline, and cut the time at each of its sites or halfway between them."""
        state = components[BASELINE]
        assert isinstance(state, SplineState)
        term, times = state.term, times_at_risk(self.y, self.sides)
        cuts = term.sites[:-1] + 0.5 * np.diff(term.sites) * np.ptp(term.intervals, axis=1).any()
        edges, last = np.array([0.0, *cuts, times.max()]), np.searchsorted(cuts, times)
        self.assign(
            baseline=state,
            integrated=-1,
            refresh=_integrate if term.space.degree else _add_up_steps,
            order=np.argsort(self.y),
            widths=np.diff(edges),
            events=np.bincount(last, self.repeats * (self.sides <= 0.0), len(term.sites)),
            exposures=np.zeros(len(term.sites)),
            at_risk=np.zeros(len(term.sites)),
            last_cell=last,
            time_in_last=times - edges[last],
        )


@kernel
def _integrate(own: HazardLikelihood) -> None:
    """Give each row the cumulative hazard and the log hazard of the baseline, if that has moved."""
    if own.integrated == own.rows_versions[1]:
        return
    chain, own.integrated = own.baseline.chain, own.rows_versions[1]
    table = np.zeros((1, row_length(chain.space.degree, chain.current.k + 1)))
    write_spline(chain.space, chain.current.knots[: chain.current.k], chain.beta[0], table[0])
    found = integrals(chain.space, table, np.zeros(len(own.y)), own.y, variable(1) > 0)
    logs = values_of_row(chain.space, table[0], own.y, variable(0))
    for i in range(len(own.y)):
        own.given[0, i], own.given[1, i] = found[0, i], logs[i]


@in_place
def _add_up_steps(own: HazardLikelihood) -> None:
    """Do as `_integrate` does, in one sweep over a step function. That is 1.35 times as quick."""
    if own.integrated == own.rows_versions[1]:
        return
    chain, own.integrated = own.baseline.chain, own.rows_versions[1]
    knots, levels = chain.current.knots, chain.beta[0]
    piece, start, total, hazard = 0, 0.0, 0.0, np.exp(levels[0])
    for row in own.order:
        time = own.y[index(row)]
        while piece < chain.current.k and knots[piece] <= time:
            total += hazard * (knots[piece] - start)
            start, piece = knots[piece], piece + 1
            hazard = np.exp(levels[piece])
        own.given[0, index(row)] = total + hazard * (time - start)
        own.given[1, index(row)] = levels[piece]


@in_place
def _write_scores(own: HazardLikelihood, p: int) -> None:
    """Write the scores in eta, or share out the Poisson score of each cell among its rows."""
    if p == 0:
        own.score_of_rows(own, p)
        return
    for j in range(len(own.widths)):
        own.exposures[j] = own.at_risk[j] = 0.0
    for i in range(index(len(own.y))):
        risk, j = own.repeats[i] * np.exp(own.rows[0, i] + own.levels[0]), index(own.last_cell[i])
        own.exposures[j] += risk * own.time_in_last[i]
        own.at_risk[j] += risk
    later = 0.0
    for j in range(len(own.widths) - 1, -1, -1):
        own.exposures[j] += later * own.widths[j]
        later += own.at_risk[j]
    cells, counts = own.baseline.reads[0], own.baseline.chain.tree.values[:, 0]
    for i in range(index(len(own.y))):
        j = index(cells[i])
        expected = np.exp(own.rows[1, i] + own.levels[1]) * own.exposures[j]
        own.scores[1, i] = (own.events[j] - expected) / counts[j]


@kernel
def _mean_times(risks: Floats2D, edges: Floats2D, sums: Floats2D) -> Floats2D:
    """Return the area under each survival curve up to the last time, piece by piece."""
    out = np.zeros(risks.shape)
    for d in range(len(risks)):
        for i in range(risks.shape[1]):
            risk, alive, area = risks[d, i], 1.0, 0.0
            for j in range(edges.shape[1] - 1):
                rise = risk * (sums[d, j + 1] - sums[d, j])
                if rise > 0.0:
                    dying = -alive * np.expm1(-rise)
                    area += dying * (edges[d, j + 1] - edges[d, j]) / rise
                    alive -= dying
            out[d, i] = area
    return out


@dataclass(frozen=True)
class HazardLaw:
    """The law of the time, with those methods of SciPy's laws that the results use."""

    eta: Floats2D  # (draws, rows)
    baseline: Hazards

    def logsf(self, y: Numbers) -> Floats2D:
        """Return the log chance of outliving one time, or one for each row."""
        return -np.exp(self.eta) * self.baseline.cumulative(np.array(y, float, ndmin=1))

    def sf(self, y: Numbers) -> Floats2D:
        """Return P(Y > y)."""
        return np.exp(self.logsf(y))

    def cdf(self, y: Numbers) -> Floats2D:
        """Return P(Y <= y)."""
        return -np.expm1(self.logsf(y))

    def logcdf(self, y: Numbers) -> Floats2D:
        """Return the log of that."""
        return np.log(self.cdf(y))

    def logpdf(self, y: Floats) -> Floats2D:
        """Return the log density."""
        return self.eta + self.baseline.log_at(y) + self.logsf(y)

    def mean(self) -> Floats2D:
        """Return the restricted mean. The whole mean would rest on times that no one reached."""
        return _mean_times(np.exp(self.eta), *self.baseline.pieces)

    def ppf(self, q: Numbers) -> Floats2D:
        """Return the time by which the event has come with probability q."""
        wanted, (edges, sums) = -np.log1p(-q) * np.exp(-self.eta), self.baseline.pieces
        within = np.array([np.interp(*draw) for draw in zip(wanted, sums, edges, strict=True)])
        return within + np.maximum(wanted - sums[:, -1:], 0.0) / self.baseline.last

    def rvs(self, random_state: np.random.Generator) -> Floats2D:
        """Draw a time for each draw and row."""
        return self.ppf(random_state.random(self.eta.shape))


class Hazard(Times):
    """Times to an event, whose hazards are multiples of one baseline."""

    parameters = (Parameter("rate", "log"), Parameter("log_baseline", "identity", by_row=False))
    functions = RowFunctions(_log_density, _score, _log_tail)
    extras = (BASELINE,)
    noises = ()
    describes_y = False

    def level(self, response: Response) -> Numbers:
        """Return the log of the events over the time at risk."""
        sides, repeats = sides_and_repeats(response.columns)
        events = repeats * (sides <= 0.0) * np.ones(len(response.y))
        return float(np.log(events.sum() / np.sum(repeats * response.y)))

    def defaults(self, response: Response) -> Defaults:
        """Leave the baseline to `fitting/baseline.py`."""
        return Defaults([Predictor(), Predictor()])

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        of_rows = hooks_of(self.functions, CENSORED in known)["score"]
        return self.sum_of_rows(
            HazardLikelihood, y, known, score=_write_scores, score_of_rows=of_rows
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return HazardLaw(np.asarray(eta[0]), cast(Hazards, known[BASELINE]))

    def doubt_of_mean(self, eta: Linked, known: Known) -> str:
        """Say so if the restricted mean falls well short of the whole."""
        end = cast(Hazards, known[BASELINE]).end
        if (share := self.law(eta, known).sf(end).mean()) <= MOST_SURVIVING:
            return ""
        return (
            f"{share:.0%} of these subjects would outlive the last time in the data, so this is "
            f'the restricted mean: that of the time lived up to {end:g}. See kind="survival" in '
            "`predict_y` too."
        )

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood of these times. It has no draws: `predict_y` gives those."""
        rate, baseline = values
        cumulative = rate * integrate(baseline, 0.0, y, exp=True)

        def log_likelihood(y: Tensor, values: Sequence[Tensor], side: float) -> Tensor:
            log_hazard, cumulative = values
            if side:
                return -cumulative if side > 0.0 else pt.log1mexp(-cumulative)
            return log_hazard - cumulative + pt.zeros_like(y)

        both = [pt.log(rate) + baseline, cumulative]
        observe_rows(name, both, y, *sides_and_repeats(known), log_likelihood, None)

    def arguments(self, rv: Tensor) -> None:
        """Leave a model of one's own to the general sampler."""


FAMILY = Hazard()
