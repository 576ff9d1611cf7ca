"""The likelihood as the sampler sees it: its parameters in every row, and a family's functions.

This is the general likelihood of the paper's equation 9. A `Quadratic` is its normal special case.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, Floats3D, Ints, in_place, inner
from pymc_auxspline.numerics.structs import Hook, Struct


class Quadratic(Struct):
    """A log-likelihood that is quadratic in some of the parameters, eta.

    With d = eta - centre, it is `precision` times the sum over the rows i of

        score[i]'d[i] - d[i]' weight[i] d[i] / 2 - coupling[i] (d[i] - d[previous[i]])**2 / 2.

    It is either a normal likelihood itself, or the Gaussian approximation to another. Only
    correlated noise has couplings, and then there is one parameter. The general sampler ties all
    the rows of one parameter together: it takes off signs[j] (factors[j]'d)**2 / 2 for each j.
    """

    centre: Floats2D  # (parameters, n)
    score: Floats2D
    weight: Floats3D  # (parameters, parameters, n)
    coupling: Floats
    previous: Ints
    factors: Floats2D  # (rank, n)
    signs: Floats
    precision: float
    version: int  # Rises whenever the weights or the couplings change.

    def __init__(self, parameters: int, rows: int, coupled: bool = False) -> None:
        super().__init__(
            centre=np.zeros((parameters, rows)),
            score=np.zeros((parameters, rows)),
            weight=np.zeros((parameters, parameters, rows)),
            coupling=np.zeros(rows * coupled),
            previous=np.zeros(rows * coupled, np.int64),
            precision=1.0,
        )


class Relink(IntEnum):
    """What turns the first predictor into the parameter that the family's functions take."""

    NOTHING = 0
    EXP = 1
    LOG = 2


class Likelihood(Struct):
    """The data, and the parameters on the scale of their links. A family fills in the hooks.

    For a family's functions, parameter p in row i is `rows[p, i] + levels[p]`.
    """

    y: Floats
    rows: Floats2D
    levels: Floats
    varies: Ints  # 0 for a parameter whose `rows` are all zero, and stay so.
    # A family may reduce the rows to a few sums, and set this. The engine clears it when they move.
    summarised: bool
    scores: Floats2D
    rng: np.random.Generator

    # (likelihood): the terms of the log-likelihood that hold the first parameter.
    log_density: Hook
    # (likelihood, i): those of row i alone, in a family whose outliers are `Spikes`.
    log_density_of_row: Hook
    # (likelihood): the other terms, up to a constant.
    log_normaliser: Hook
    # (likelihood, p): write the derivative in parameter p, row by row, to `scores[p]`.
    score: Hook
    # (likelihood): draw any latent variables, and raise `version` if they changed.
    draw_latent: Hook
    # (likelihood, draw): record the latent variables that are part of the model.
    record: Hook
    # In a family with outliers among normal noise, each row's class. That of a regular row is 0.
    classes: Ints
    # (likelihood, row, start, length, u): switch a run of rows, which starts so many steps after
    # that one, between being regular and outliers. The same call switches them back. The uniform
    # u picks the outliers' class. Return the log of the ratio of the classes' priors.
    switch_classes: Hook

    # (likelihood, quadratic): if the family is normal in its first parameter, given the latent
    # variables, write the weights and the couplings.
    write_weights: Hook
    # The second parameter is the log of a factor on the sd of the noise. The weights then leave
    # out its level.
    scale_free: bool
    # Rows that have one value of the second parameter have one weight.
    independent: bool
    correlated: bool

    # What the engine keeps. `predictors` and `numbers` are `rows` and `levels` before any `relink`.
    offsets: Floats2D
    predictors: Floats2D
    numbers: Floats
    relink: int
    version: int  # Rises when the data, the offsets or the latent variables change.
    rows_versions: Ints  # Each rises when that parameter's `predictors` change.
    number_versions: Ints
    last_value: float  # The log-likelihood of the draw that is being recorded.

    def __init__(self, y: Floats, parameters: int, **fields: object) -> None:
        rows = np.zeros((parameters, len(y)))
        levels = np.zeros(parameters)
        super().__init__(
            y=np.array(y, float),
            rows=rows,
            levels=levels,
            varies=np.zeros(parameters, np.int64),
            scores=np.zeros(rows.shape),
            offsets=np.zeros(rows.shape),
            predictors=rows,
            numbers=levels,
            rows_versions=np.zeros(parameters, np.int64),
            number_versions=np.zeros(parameters, np.int64),
            **fields,
        )
        if "classes" not in fields:
            self.classes = np.empty(0, np.int64)
        self.is_normal, self.samples_latent = "write_weights" in fields, False

    @property
    def allows_outliers(self) -> bool:
        """Whether a row can stand far out at little cost."""
        return self.samples_latent or bool(self.classes.any())

    def use_link(self, relink: Relink) -> None:
        """Put the first predictor on another link than the family's own."""
        if relink != Relink.NOTHING:
            self.assign(relink=relink, rows=self.rows.copy(), levels=self.levels.copy())
            self.varies[0] = 1

    def join(self, components: Mapping[str, Struct]) -> None:
        """Take hold of any component that it reads whole, and not row by row."""

    def outputs(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Return the shape in one draw, and the type, of each field that `record` fills."""
        return {}

    def set_latent(self, values: Ints, sampled: bool) -> None:
        """Take up the latent variables that are part of the model, to be `sampled` or held."""
        raise NotImplementedError

    def neighbours(self) -> tuple[Ints, Ints]:
        """Return the pairs of rows whose noise may be correlated directly."""
        return np.empty(0, np.int64), np.empty(0, np.int64)

    def log_latent_prior(self) -> float:
        """Return the log prior of the latent variables that are part of the model."""
        return 0.0

    def hold_latent(self, recurring: Callable[[Array], Array]) -> None:
        """Guess the latent variables from the residuals, and hold them there.

        Given which rows are odd, `recurring` tells which of them a season should explain.
        """

    def release_latent(self) -> None:
        """Let them move again."""


@inner
def touch(likelihood: Likelihood, parameter: int) -> None:
    """Note that a parameter has changed in some rows."""
    likelihood.rows_versions[parameter] += 1
    likelihood.summarised = False


@in_place
def apply_link(likelihood: Likelihood) -> None:
    """Bring `rows` and `levels` up to date, if they are not the predictors themselves."""
    if likelihood.relink == Relink.NOTHING:
        return
    likelihood.summarised = False
    for p in range(1, len(likelihood.levels)):
        likelihood.levels[p] = likelihood.numbers[p]
        for i in range(index(len(likelihood.y))):
            likelihood.rows[p, i] = likelihood.predictors[p, i]
    for i in range(index(len(likelihood.y))):
        eta = likelihood.predictors[0, i] + likelihood.numbers[0]
        likelihood.rows[0, i] = np.exp(eta) if likelihood.relink == Relink.EXP else np.log(eta)


@in_place
def log_likelihood(likelihood: Likelihood, whole: bool) -> float:
    """Return the log-likelihood, or -inf. Unless `whole`, only its terms in the first parameter."""
    apply_link(likelihood)
    total = likelihood.log_density(likelihood)
    if whole:
        total += likelihood.log_normaliser(likelihood)
    return total if np.isfinite(total) else -np.inf


@in_place
def write_scores(likelihood: Likelihood, parameters: Ints) -> None:
    """Write the derivatives of the log-likelihood in some of the predictors."""
    apply_link(likelihood)
    for p in parameters:
        likelihood.score(likelihood, p)
        if p == 0 and likelihood.relink != Relink.NOTHING:
            for i in range(index(len(likelihood.y))):
                value = likelihood.rows[0, i]
                derivative = value if likelihood.relink == Relink.EXP else np.exp(-value)
                likelihood.scores[0, i] *= derivative
