"""Normal coefficients with a fixed design, such as slopes and group effects.

Their prior is N(centre + mean, (width * sd)**2), with two vectors that are given and two numbers
that may depend on the scalars. They have no moves of their own, but move in `joint`. For those
that depend on one another, see `markov`.
"""

import numpy as np
from scipy import sparse

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.expressions import Expression, Table
from pymc_auxspline.numerics.jit import Floats, Floats2D, Ints, in_place
from pymc_auxspline.numerics.structs import Hook
from pymc_auxspline.sampler.predictor import ComponentState, Joint, PredictorState


class LinearState(ComponentState):
    """Some normal coefficients in one chain."""

    values: Floats
    centre: Floats
    width: Floats
    mean_place: int  # in the table
    sd_place: int
    # The design's entries, with the row and the column of each.
    entries: Floats
    entry_rows: Ints
    entry_columns: Ints
    columns: Ints  # Where the coefficients are among those of all the predictor's designs.
    # The prior as `write_prior` leaves it: about their means, each coefficient is phi times the
    # `previous` one plus an innovation of this precision.
    write_prior: Hook
    phi: Floats
    previous: Ints
    precision: Floats
    # What `summarise` notes: the z-scores; and the weighted mean of values - centre, the sum of
    # the weights, and the squares about that mean.
    z_scores: Floats
    average: float
    weight: float
    squares: float
    draws: Floats2D

    def __init__(
        self,
        parameter: int,
        design: sparse.csr_array,
        table: Table,
        mean: Expression,
        sd: Expression,
    ) -> None:
        (rows, size), entries = design.shape, design.tocoo()
        super().__init__(
            [parameter],
            rows,
            table=table,
            size=size,
            joint_columns=size,
            values=np.zeros(size),
            centre=np.zeros(size),
            width=np.ones(size),
            mean_place=table.place(mean),
            sd_place=table.place(sd),
            entries=entries.data.astype(float),
            entry_rows=entries.row.astype(np.int64),
            entry_columns=entries.col.astype(np.int64),
            write_prior=_write_prior,
            phi=np.zeros(size),
            previous=np.arange(size),
            precision=np.ones(size),
            z_scores=np.zeros(size),
            describe=_describe,
            adopt=_adopt,
            summarise=_summarise,
            log_prior=_log_prior,
            follow=_follow,
            record=_record,
        )
        self.design, self.neighbours = design, self.previous
        self.places = [self.mean_place, self.sd_place]

    def take_columns(self, columns: Ints) -> None:
        """Note where the coefficients are."""
        self.columns = columns

    def outputs(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Record the coefficients."""
        return {"draws": ((self.size,), np.float64)}

    def take(self, values: Floats) -> None:
        """Make some coefficients the current ones."""
        self.values[:] = values
        renew_share(self)

    def start(self) -> None:
        """Go to the prior mean."""
        self.take(self.centre + self.table.values[self.mean_place])

    def log_density(self) -> float:
        """Return the log prior."""
        _summarise(self)
        return _log_prior(self) - float(np.log(self.width).sum())


@in_place
def renew_share(state: LinearState) -> None:
    """Multiply the coefficients by the design."""
    share = state.share[0]
    for i in range(index(len(share))):
        share[i] = 0.0
    for e in range(index(len(state.entries))):
        value = state.values[index(state.entry_columns[e])]
        share[index(state.entry_rows[e])] += state.entries[e] * value


@in_place
def _write_prior(state: LinearState) -> None:
    sd = state.table.values[state.sd_place]
    for j in range(state.size):
        state.precision[j] = 1.0 / (state.width[j] * sd) ** 2


@in_place
def _describe(state: LinearState, joint: Joint, gram: Floats2D, constraints: Floats2D) -> None:
    """Write the prior. Coefficients that depend on one another have a mean of zero."""
    if state.joint_columns == 0:  # This block holds them as they are.
        return
    state.write_prior(state)
    mean = state.table.values[state.mean_place]
    for j in range(state.size):
        column, precision, phi = joint.place[state.columns[j]], state.precision[j], state.phi[j]
        joint.coefficients[column] = state.values[j]
        joint.fixed_precision[column] = precision
        joint.fixed_gradient[column] = precision * (state.centre[j] + mean)
        joint.fixed_precision[joint.neighbour[column]] += precision * phi**2
        joint.coupling[column] = -precision * phi


@in_place
def _adopt(state: LinearState, joint: Joint) -> None:
    if state.joint_columns == 0:
        return
    for j in range(state.size):
        state.values[j] = joint.coefficients[joint.place[state.columns[j]]]
    renew_share(state)


@in_place
def _summarise(state: LinearState) -> None:
    mean, sd = state.table.values[state.mean_place], state.table.values[state.sd_place]
    total = weight = squares = 0.0
    for j in range(state.size):
        state.z_scores[j] = (state.values[j] - state.centre[j] - mean) / sd
        total += (state.values[j] - state.centre[j]) / state.width[j] ** 2
        weight += 1.0 / state.width[j] ** 2
    for j in range(state.size):
        squares += ((state.values[j] - state.centre[j] - total / weight) / state.width[j]) ** 2
    state.average = total / weight
    state.weight = weight
    state.squares = squares


@in_place
def _log_prior(state: LinearState) -> float:
    mean, sd = state.table.values[state.mean_place], state.table.values[state.sd_place]
    squares = state.squares + state.weight * (state.average - mean) ** 2
    return float(-state.size * np.log(sd) - 0.5 * squares / sd**2)


@in_place
def _follow(state: LinearState) -> None:
    mean, sd = state.table.values[state.mean_place], state.table.values[state.sd_place]
    for j in range(state.size):
        state.values[j] = state.centre[j] + mean + (sd if sd > 0.0 else np.nan) * state.z_scores[j]
    renew_share(state)


@in_place
def _record(state: LinearState, predictor: PredictorState, draw: int) -> None:
    for j in range(state.size):
        state.draws[draw, j] = state.values[j]
