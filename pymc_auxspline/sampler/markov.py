"""Normal coefficients that each depend on the one before: an AR(1) series, or random walks.

There are some chains side by side, and coefficient t * chains + a is chain a at time t. The prior's
precision is tridiagonal along each chain, so the draw of `joint` stays linear in their length.
"""

import numpy as np
from scipy import sparse

from pymc_auxspline.numerics.autoregression import STEP_FREEDOM, Clock
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.expressions import ZERO, Expression, Table
from pymc_auxspline.numerics.jit import Floats, in_place, inlined
from pymc_auxspline.numerics.precision import LEAST_PRODUCT, MOST_PRODUCT
from pymc_auxspline.sampler.linear import LinearState, renew_share
from pymc_auxspline.sampler.predictor import ComponentState, PredictorState

# At the start of the search, steps get this variance, which holds the walks at zero.
HELD_VARIANCE = 1e-10


class MarkovState(LinearState):
    """Some series of dependent normal coefficients. The two functions below make one."""

    chains: int
    # For an AR(1) series: rho, and the gaps in usual spacings, negative where they flip its sign.
    rho_place: int
    gaps: Floats
    variances: Floats  # For random walks: the latent variance that makes each step Student.

    def __init__(
        self, parameter: int, design: sparse.csr_array, table: Table, sd: Expression, chains: int
    ) -> None:
        super().__init__(parameter, design, table, ZERO, sd)
        self.previous[chains:] -= chains
        self.assign(chains=chains, summarise=_summarise, log_prior=_log_prior, follow=_follow)

    def log_density(self) -> float:
        """Return the log prior."""
        return _log_prior(self)

    def has_a_value_for_each_row(self) -> bool:
        """Tell whether it is one AR(1) series, of which each row reads a time of its own."""
        rows = np.arange(self.share.shape[1])
        one_each = all(
            np.array_equal(one, rows) for one in (self.entry_rows, np.sort(self.entry_columns))
        )
        return (
            one_each
            and self.size == len(rows)
            and hasattr(self, "gaps")
            and (self.entries == 1.0).all()
        )


class _RandomWalks(MarkovState):
    """Walks with Student steps. Their latent variances are not stored, so loading redraws them."""

    def join(self, predictor: PredictorState) -> list[ComponentState]:
        self.predictor = predictor
        return []

    def begin_search(self) -> None:
        """Hold the walks at zero, so that the season's constant part is fitted first."""
        self.variances[:] = HELD_VARIANCE
        self.assign(update=None)

    def loosen(self) -> None:
        """Let the walks move."""
        self.variances[:], self.update = 1.0, _draw_variances

    def take(self, values: Floats) -> None:
        super().take(values)
        _draw_variances(self, self.predictor)

    def log_density(self) -> float:
        scales = self.table.values[self.sd_place] * self.width
        steps = (self.values - self.phi * self.values[self.previous]) / scales
        squares = (steps**2).reshape(-1, self.chains).sum(axis=1)
        power = 0.5 * (STEP_FREEDOM + self.chains)
        return float(-power * np.log1p(squares / STEP_FREEDOM).sum() - np.log(scales).sum())


def autoregression(
    parameter: int,
    design: sparse.csr_array,
    table: Table,
    clock: Clock,
    sigma: Expression,
    rho: Expression,
) -> MarkovState:
    """Return a series with the law of `ARNormal`, whose rows are in the order of its clock."""
    state = MarkovState(parameter, design, table, sigma, 1)
    state.assign(rho_place=table.place(rho), gaps=clock.gaps(), write_prior=_write_autoregression)
    state.places.append(state.rho_place)
    return state


def random_walks(
    parameter: int, design: sparse.csr_array, table: Table, sd: Expression, widths: Floats
) -> MarkovState:
    """Return walks from zero. Their steps at one time are jointly Student, of scale sd * widths."""
    times, chains = widths.shape
    state = _RandomWalks(parameter, design, table, sd, chains)
    state.width[:], state.phi[chains:] = widths.ravel(), 1.0
    state.assign(variances=np.ones(times), write_prior=_write_walks, update=_draw_variances)
    return state


@in_place
def _write_autoregression(state: MarkovState) -> None:
    sigma, rho = state.table.values[state.sd_place], state.table.values[state.rho_place]
    gap, phi, precision = 0.0, 0.0, 0.0
    for t in range(index(state.size)):
        if state.gaps[t] != gap:
            gap = state.gaps[t]
            phi = abs(rho) ** abs(gap) * (-1.0 if rho < 0.0 and gap < 0.0 else 1.0)
            precision = (1.0 - rho**2) / ((1.0 - phi**2) * sigma**2)
        state.phi[t], state.precision[t] = phi, precision if abs(rho) < 1.0 else np.nan


@in_place
def _write_walks(state: MarkovState) -> None:
    sd = state.table.values[state.sd_place]
    for t in range(len(state.variances)):
        for j in range(t * state.chains, (t + 1) * state.chains):
            state.precision[j] = 1.0 / (state.variances[t] * (sd * state.width[j]) ** 2)


@inlined
def _innovation(state: MarkovState, j: int) -> float:
    return float(state.values[j] - state.phi[j] * state.values[index(state.previous[j])])


@in_place
def _draw_variances(state: MarkovState, predictor: PredictorState) -> None:
    """Draw each step's variance from its conditional.

    A Student step is normal with a variance that is freedom / chi-square(freedom). Given a step
    whose standardised squares sum to q, it is (freedom + q) / chi-square(freedom + chains).
    """
    sd = state.table.values[state.sd_place]
    for t in range(len(state.variances)):
        squares = STEP_FREEDOM
        for j in range(t * state.chains, (t + 1) * state.chains):
            squares += (_innovation(state, j) / (sd * state.width[j])) ** 2
        chi_square = 2.0 * predictor.rng.standard_gamma(0.5 * (STEP_FREEDOM + state.chains))
        state.variances[t] = squares / chi_square


@in_place
def _summarise(state: MarkovState) -> None:
    state.write_prior(state)
    for j in range(state.size):
        state.z_scores[j] = _innovation(state, j) * np.sqrt(state.precision[j])


@in_place
def _log_prior(state: MarkovState) -> float:
    state.write_prior(state)
    total, product = 0.0, 1.0
    for j in range(state.size):
        total -= state.precision[j] * _innovation(state, j) ** 2
        product *= state.precision[j]
        if not LEAST_PRODUCT < product < MOST_PRODUCT:
            total, product = total + np.log(product), 1.0
    return float(0.5 * (total + np.log(product)))


@in_place
def _follow(state: MarkovState) -> None:
    state.write_prior(state)
    for j in range(state.size):
        carried = state.phi[j] * state.values[state.previous[j]] if j >= state.chains else 0.0
        state.values[j] = carried + state.z_scores[j] / np.sqrt(state.precision[j])
    renew_share(state)
