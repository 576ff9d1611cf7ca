"""Outliers under any family: an effect for each row, which in nearly all of them is negligible.

Given which rows are outliers the effects are normal, but they stay out of `joint`. So few of them
matter that it would pay for a column in every row and gain nothing.
"""

import numpy as np
from scipy import sparse

from pymc_auxspline.numerics.autoregression import (
    NO_SPIKE,
    OUTLIER_RATE,
    SPIKE,
    log_spike_density,
)
from pymc_auxspline.numerics.expressions import ONE, ZERO, Table
from pymc_auxspline.numerics.jit import in_place, inlined, inner
from pymc_auxspline.numerics.moments import sites_below
from pymc_auxspline.sampler.linear import LinearState
from pymc_auxspline.sampler.markov import MarkovState
from pymc_auxspline.sampler.metropolis import accept
from pymc_auxspline.sampler.predictor import (
    ComponentState,
    PredictorState,
    add_up,
    refresh_likelihood,
)
from pymc_auxspline.sampler.term.spline import SplineState
from pymc_auxspline.sampler.term.state import TermState

# A row is doubtful if its residual without the effect is this many sds, squared. It then gets many
# proposals in a turn, and any other row gets one with a small chance.
DOUBTFUL, TRIES, CHANCE_OF_A_TRY = 6.0, 30, 0.1
# The step of the differences that give that residual, on the scale of the link.
STEP = 0.05
# For so many tuning draws there are no outliers within this many sites of a change. They would
# stand in for the rows by which it is out, and hold a clear step astray in a third of the chains.
CLEARED_FOR, NEAR = 100, 3


class SpikeState(LinearState):
    """The effects in one chain."""

    series: LinearState  # A latent series with a value for each row, if `has_series`.
    has_series: bool
    trend: TermState  # A term of steps or straight pieces, if `has_trend`.
    has_trend: bool

    def __init__(self, parameter: int, rows: int, table: Table) -> None:
        super().__init__(parameter, sparse.eye_array(rows, format="csr"), table, ZERO, ONE)
        self.assign(joint_columns=0, describe=None, adopt=None, summarise=None, log_prior=None)
        self.assign(update=_update, search=_search)
        self.design, self.places, self.is_outliers = None, [], True

    def join(self, predictor: PredictorState) -> list[ComponentState]:
        """Find a latent series, and a trend, that could explain the same rows.

        To move with the series gives 14 times the effective draws a second on `Seatbelts`.
        """
        for one in predictor.components:
            if isinstance(one, MarkovState) and one.has_a_value_for_each_row():
                self.series, self.has_series = one, True
            elif isinstance(one, SplineState) and not self.has_trend:
                settings = one.term.settings
                if not (settings.smooth or settings.periodic):
                    self.trend, self.has_trend = one, True
        return []

    def log_density(self) -> float:
        """Return the log prior."""
        return float(log_spike_density(self.values).sum())


@inlined
def _is_spike(rng: np.random.Generator, effect: float) -> bool:
    """Draw which of the two laws an effect came from."""
    odds = OUTLIER_RATE / (1.0 - OUTLIER_RATE) * NO_SPIKE / SPIKE
    odds *= np.exp(0.5 * effect**2 * (1.0 / NO_SPIKE**2 - 1.0 / SPIKE**2))
    return bool(rng.random() * (1.0 + odds) >= 1.0)


@inlined
def _log_likelihood_at(predictor: PredictorState, i: int, eta: float) -> float:
    predictor.likelihood.predictors[0, i] = eta
    return float(predictor.likelihood.log_density_of_row(predictor.likelihood, i))


@inner
def _move_row(state: SpikeState, predictor: PredictorState, i: int) -> None:
    """Propose effects for one row, from the spike or from the narrow law with even odds.

    The prior is the same two laws with the odds w = rate / (1 - rate). So the ratio is that of
    the row's likelihood, times w for a birth and over w for a death. The number of proposals
    depends on the rest of the predictor, and never on the effect.
    """
    rng, value = predictor.rng, state.values[i]
    rest = predictor.likelihood.predictors[0, i] - value
    below = _log_likelihood_at(predictor, i, rest - STEP)
    middle = _log_likelihood_at(predictor, i, rest)
    above = _log_likelihood_at(predictor, i, rest + STEP)
    doubtful = 0.25 * (above - below) ** 2 > DOUBTFUL * (2.0 * middle - above - below)
    log_odds = np.log(OUTLIER_RATE / (1.0 - OUTLIER_RATE))
    if doubtful or rng.random() < CHANCE_OF_A_TRY:
        here = _log_likelihood_at(predictor, i, rest + value) + log_odds * _is_spike(rng, value)
        for _ in range(TRIES if doubtful else 1):
            spike = rng.random() < 0.5
            new = (SPIKE if spike else NO_SPIKE) * rng.standard_normal()
            there = _log_likelihood_at(predictor, i, rest + new) + log_odds * spike
            if accept(rng, there - here):
                value, here = new, there
    state.values[i] = state.share[0, i] = value
    predictor.likelihood.predictors[0, i] = rest + value


@inner
def _share_with_series(state: SpikeState, predictor: PredictorState) -> None:
    """Draw each effect with its sum with the latent series held, which the likelihood cannot see.

    Given its neighbours the series is N(m, v) there. So the sum less m is N(0, v + w**2), where w
    is the width of the effect's law. That gives the odds of a spike, and the effect is then normal.
    """
    series, rng = state.series, predictor.rng
    series.write_prior(series)
    for i in range(state.size):
        t = series.entry_columns[i]
        after = min(t + 1, series.size - 1)
        from_before = series.precision[t] * series.phi[t] * series.values[series.previous[t]]
        carried = series.precision[after] * series.phi[after] * (after > t)
        variance = 1.0 / (series.precision[t] + carried * series.phi[after])
        total = series.values[t] + state.values[i]
        excess = total - variance * (from_before + carried * series.values[after])
        wide, narrow = variance + SPIKE**2, variance + NO_SPIKE**2
        odds = np.sqrt(narrow / wide) * np.exp(0.5 * excess**2 * (1.0 / narrow - 1.0 / wide))
        spike = rng.random() * (1.0 + odds * OUTLIER_RATE / (1.0 - OUTLIER_RATE)) >= 1.0
        part = SPIKE**2 / wide if spike else NO_SPIKE**2 / narrow
        value = part * excess + np.sqrt(part * variance) * rng.standard_normal()
        state.values[i] = state.share[0, i] = value
        series.values[t] = series.share[0, i] = total - value


@inner
def _clear_near_changes(state: SpikeState) -> None:
    """Zero the effects of the rows beside each knot. This is no valid update, and is for tuning."""
    chain, sites = state.trend.chain, state.trend.reads[0]
    for knot in chain.current.knots[: chain.current.k]:
        after = sites_below(chain.tree, knot)
        for i in range(state.size):
            if after - NEAR <= sites[i] < after + NEAR:
                state.values[i] = state.share[0, i] = 0.0


@in_place
def _update(state: SpikeState, predictor: PredictorState) -> None:
    for i in range(state.size):
        _move_row(state, predictor, i)
    if state.has_series:
        _share_with_series(state, predictor)
    if state.has_trend and predictor.tuning and predictor.tuned < CLEARED_FOR:
        _clear_near_changes(state)
    add_up(predictor)
    refresh_likelihood(predictor)


@in_place
def _search(state: SpikeState, predictor: PredictorState, turn: int) -> None:
    _update(state, predictor)
