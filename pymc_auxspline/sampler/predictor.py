"""A predictor in one chain, and the interface of its components.

A predictor is a sum of components, and moves one parameter of the likelihood; or it is one term
whose curves move several. Its components never see the likelihood itself, but a `Quadratic`.
Unless that is `exact`, each of their proposals is then corrected with the true likelihood.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.expressions import Table
from pymc_auxspline.numerics.jit import Floats, Floats2D, Floats3D, Ints, Ints2D, in_place, inlined
from pymc_auxspline.numerics.structs import Hook, Struct
from pymc_auxspline.numerics.vectors import add_multiple, dot
from pymc_auxspline.sampler.likelihood import Likelihood, Quadratic, log_likelihood, touch


class ComponentState(Struct):
    """One component in one chain. A kind of component adds its own fields, and sets the hooks."""

    parameters: Ints  # Those of the likelihood that it moves.
    share: Floats2D  # (parameters, n) what it adds to them.
    table: Table  # The scalars, and the numbers that depend on them.
    size: int  # The coefficients that it has now.
    scale: Floats  # (parameters,) the size of a large change in its share, or zeros.
    can_wait: bool  # It makes no moves of its own in a light turn.

    # (component, predictor): its own moves, given the rest of the predictor.
    update: Hook
    # (component, predictor, turn): the same, as a stride toward the bulk of the posterior.
    search: Hook
    # (component, predictor): tune on the draw just made.
    learn: Hook
    # (component, predictor, draw): fill in its outputs.
    record: Hook

    # (component, joint, gram, constraints): write its prior, its coefficients, and its rows unless
    # they are fixed, for the draw of all the coefficients together. See `joint`.
    describe: Hook
    # (component, joint): take up its part of `joint.coefficients`, and renew `share`.
    adopt: Hook
    # The columns that `describe` adds to `gram`; of those, the coefficients; and its constraints.
    raw_columns: int
    joint_columns: int
    constraints: int

    # (component): note whatever the next two need, before the scalars move.
    summarise: Hook
    # (component): the log prior of its coefficients, as a function of the table.
    log_prior: Hook
    # (component): rescale its coefficients so that their z-scores stay as they were noted.
    follow: Hook

    def __init__(self, parameters: Sequence[int], rows: int, **fields: object) -> None:
        super().__init__(
            parameters=np.array(parameters, np.int64),
            share=np.zeros((len(parameters), rows)),
            scale=np.zeros(len(parameters)),
            **fields,
        )
        self.places: list[int] = []  # Those in the table that its prior reads.
        self.interweaves = "follow" in fields
        self.design: sparse.csr_array | None = None  # Its rows, if they never change.
        self.neighbours: Ints | None = None  # The column that each one's prior reads, or itself.
        self.runs = 0  # Otherwise, the runs of four columns that each of its rows takes.
        self.most_columns = 0  # The most `raw_columns` that it can have.
        self.order: Ints | None = None  # The rows, sorted along its x.
        self.is_outliers = False  # It takes up the rows that stand far out.

    def join(self, predictor: "PredictorState") -> list["ComponentState"]:
        """Prepare for a predictor whose components are all known. Return any moves to add to it."""
        return []

    def take_columns(self, columns: Ints) -> None:
        """Note where the columns of `design` are among those of all the predictor's designs."""

    def outputs(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Return the shape in one draw, and the type, of each field that `record` fills."""
        return {}

    def start(self) -> None:
        """Go to the value from which a search starts."""

    def begin_search(self) -> None:
        """Prepare for the search for a start."""

    def loosen(self) -> None:
        """Let go of what was held for the first strides of the search. It may be called twice."""

    def end_search(self) -> None:
        """End the search, at a state that the prior allows."""

    def log_density(self) -> float:
        """Return the log prior of all its variables, up to a constant."""
        return 0.0


class Reference(Struct):
    """The running mean and sd of a predictor, about which its likelihood is approximated."""

    mean: Floats2D  # (parameters, n)
    spread: Floats2D
    seen: int
    order: Ints  # The rows, sorted along the first term.
    hidden_level: bool  # The likelihood may add a level that the engine cannot see.
    separate: bool  # Leave out the curvature between parameters.
    # The general sampler sets the mean, the spread and the curvature. An expansion then finds only
    # the score, and adds this to it: the mean score, less the score at the mean.
    is_given: bool
    bias: Floats
    # Work space.
    scale: Floats
    typical: Floats
    saved: Floats2D
    owed: Floats2D
    softness: Floats


class Joint(Struct):
    """A block of a predictor's coefficients as one vector. `joint` explains the fields."""

    held: list[ComponentState]  # The designs that it leaves out.
    place: Ints  # Its column for each coefficient of the predictor's designs, or -1.
    fixed: int
    fixed_values: Floats2D
    fixed_columns: Ints2D
    fixed_precision: Floats
    fixed_gradient: Floats
    neighbour: Ints
    coupling: Floats
    first: Ints
    mixing: Floats2D
    unmixing: Floats2D
    mixed: Floats  # Work space.
    run_values: Floats3D
    run_starts: Ints2D
    column_of: Ints
    coefficients: Floats
    # How far the components have filled those in.
    runs: int
    raw_columns: int
    size: int
    constraints: int
    correlation: float  # of the whitened coefficients, from one draw to the next
    renew: float  # Under an approximation: the share of their variance that one proposal renews.


class PredictorState(Struct):
    """Some components that are added up, and what they are to explain."""

    parameters: Ints
    components: list[ComponentState]
    contributors: list[ComponentState]  # All that add to its parameters, its own or not.
    likelihood: Likelihood
    rng: np.random.Generator
    lone: bool  # It is one term and nothing else.
    # Whether turns alternate between the components' own moves and the joint draw, and whether the
    # last turn made the components' own.
    alternates: bool
    moved_apart: bool
    rest_chance: float  # that a turn passes it over
    tuning: bool
    tuned: int

    exact: bool
    quadratic: Quadratic
    stamp: int  # The sum of the versions of all that `quadratic` was made from.
    # If the predictor is all of the mean under equal weights, its term measures its own squares,
    # and a draw makes no pass over the rows.
    measured: bool
    squares: float

    # Unless it is `exact`:
    reference: Reference
    tangent: Quadratic  # Work space for Newton's method.
    whole: bool  # It moves more than the first parameter, so no term of the density is constant.
    log_likelihood: float  # at the current state
    log_approximation: float

    joints: list[Joint]  # Usually there is one. See `blocks`.
    block: int  # The one that is being drawn.
    rest: Floats2D  # The predictor without the component that is moving.
    residuals: Floats2D  # The centre of the quadratic, less that.
    row_scores: Floats2D  # The gradient of the quadratic there.


@inlined
def joint_of(predictor: PredictorState) -> Joint:
    """Return the block that is being drawn."""
    return predictor.joints[index(predictor.block)]


@in_place
def add_up(predictor: PredictorState) -> None:
    """Write the predictor's parameters afresh, from their offsets and the components' shares."""
    likelihood = predictor.likelihood
    for p in predictor.parameters:
        total, offset = likelihood.predictors[p], likelihood.offsets[p]
        for i in range(index(len(total))):
            total[i] = offset[i]
        for component in predictor.contributors:
            for a in range(len(component.parameters)):
                share = component.share[a]
                for i in range(index(len(share) if component.parameters[a] == p else 0)):
                    total[i] += share[i]
        touch(likelihood, p)


@in_place
def take_out(predictor: PredictorState, share: Floats2D) -> None:
    """Write `rest`: the predictor without one component's share."""
    likelihood, alone = predictor.likelihood, len(predictor.contributors) == 1
    for a in range(len(predictor.parameters)):
        p, rest = predictor.parameters[a], predictor.rest[a]
        for i in range(index(len(rest))):
            rest[i] = (
                likelihood.offsets[p, i] if alone else likelihood.predictors[p, i] - share[a, i]
            )


@in_place
def put_back(predictor: PredictorState, share: Floats2D) -> None:
    """Make the predictor `rest` plus a share."""
    for a in range(len(predictor.parameters)):
        p, rest, own = predictor.parameters[a], predictor.rest[a], share[a]
        total = predictor.likelihood.predictors[p]
        for i in range(index(len(rest))):
            total[i] = rest[i] + own[i]
        touch(predictor.likelihood, p)


@in_place
def write_quadratic_scores(quadratic: Quadratic, residuals: Floats2D, scores: Floats2D) -> float:
    """Write the gradient of a quadratic, without its `precision`, at centre - residuals.

    Return the weighted sum of squares of the residuals.
    """
    squares, rows = 0.0, index(residuals.shape[1])
    for a in range(len(residuals)):
        own, out = residuals[a], scores[a]
        for i in range(rows):
            out[i] = quadratic.score[a, i]
        for b in range(len(residuals)):
            weight, other = quadratic.weight[a, b], residuals[b]
            for i in range(rows):
                out[i] += weight[i] * other[i]
                squares += weight[i] * other[i] * own[i]
    for i in range(index(len(quadratic.coupling))):
        before = index(quadratic.previous[i])
        step = residuals[0, i] - residuals[0, before]
        scores[0, i] += quadratic.coupling[i] * step
        scores[0, before] -= quadratic.coupling[i] * step
        squares += quadratic.coupling[i] * step * step
    for j in range(len(quadratic.signs)):
        along = dot(quadratic.factors[j], residuals[0], residuals.shape[1])
        add_multiple(scores[0], quadratic.signs[j] * along, quadratic.factors[j])
        squares += quadratic.signs[j] * along * along
    return squares


@in_place
def log_quadratic(predictor: PredictorState) -> float:
    """Return the predictor's quadratic log-likelihood at its current value."""
    likelihood, quadratic, total = predictor.likelihood, predictor.quadratic, 0.0
    for a in range(len(predictor.parameters)):
        p, centre = predictor.parameters[a], quadratic.centre[a]
        own, level, away = likelihood.predictors[p], likelihood.numbers[p], predictor.row_scores[a]
        score, weight = quadratic.score[a], quadratic.weight[a, a]
        for i in range(index(len(own))):
            away[i] = own[i] + level - centre[i]
            total += away[i] * (score[i] - 0.5 * weight[i] * away[i])
        for b in range(a):
            for i in range(index(len(own))):
                total -= quadratic.weight[a, b, i] * away[i] * predictor.row_scores[b, i]
    for i in range(index(len(quadratic.coupling))):
        step = predictor.row_scores[0, i] - predictor.row_scores[0, index(quadratic.previous[i])]
        total -= 0.5 * quadratic.coupling[i] * step * step
    for j in range(len(quadratic.signs)):
        along = dot(quadratic.factors[j], predictor.row_scores[0], len(likelihood.y))
        total -= 0.5 * quadratic.signs[j] * along * along
    return quadratic.precision * total


@in_place
def refresh_likelihood(predictor: PredictorState) -> None:
    """Evaluate the likelihood and its approximation at the current value."""
    predictor.log_likelihood = log_likelihood(predictor.likelihood, predictor.whole)
    predictor.log_approximation = log_quadratic(predictor)
