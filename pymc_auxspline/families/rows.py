"""From a family's functions of one row to its compiled likelihood.

The sums over the rows, their weights and their censoring are written here, once for all families.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import Three
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, Ints, in_place, inlined
from pymc_auxspline.numerics.structs import Hook
from pymc_auxspline.sampler.likelihood import Likelihood

# The keys of two columns that any family may be given. In the first, 1 says that the true value is
# at least y, -1 that it is at most y, and 0 that it is y. The second multiplies the log-likelihood.
CENSORED, REPEATS = "censored", "repeats"
# A censored row's score is a central difference over this share of the parameter's unit. Scores
# only shape proposals, so its error costs no exactness.
STEP = 1e-5


class Row(NamedTuple):
    """One row, as a family's functions see it. What they do not read is never computed."""

    y: float
    given: tuple[float, float]  # Any numbers that the family has asked for, such as the trials.
    eta: Three  # The parameters, on the scales of their links.
    exp: Three  # Their exponentials.


@inlined
def _nothing(row: Row, which: float) -> float:
    return 0.0


class RowFunctions(NamedTuple):
    """A family's `inlined` functions of one row."""

    # (row): the log density, without any terms that hold no parameter.
    log_density: Callable[[Row], float]
    # (row, p): its derivative in parameter p, the constants included.
    score: Callable[[Row, int], float]
    # (row, side): the log chance of a value above y if the side is 1, or below it if that is -1.
    log_tail: Callable[[Row, float], float] | None = None
    # (row, p): any costly terms that hold only the later parameter p, which `log_density` may then
    # leave out. They are computed once for all the rows that are alike. So unless y is discrete,
    # they may ask of it only whether it is zero.
    log_constant: Callable[[Row, int], float] | None = None


class RowLikelihood(Likelihood):
    """A likelihood that is a weighted sum over the rows, of which some may be censored."""

    given: Floats2D  # (2, n)
    repeats: Floats
    sides: Floats
    steps: Floats  # for each parameter
    # One of each kind of row that is not censored, and the total weight of that kind.
    typical: Ints
    tallies: Floats
    # (likelihood): bring `given` up to date, in a family where that follows the parameters.
    refresh: Hook

    def __init__(
        self, y: Floats, units: Floats, known: Mapping[str, Array], kinds: Array, **fields: object
    ) -> None:
        """Take a large change in each parameter, and columns by which rows are told apart."""
        repeats = np.broadcast_to(known.get(REPEATS, 1.0), y.shape).astype(float)
        sides = np.broadcast_to(known.get(CENSORED, 0.0), y.shape).astype(float)
        _, typical, kind = np.unique(kinds, axis=1, return_index=True, return_inverse=True)
        tallies = np.bincount(np.broadcast_to(kind.ravel(), y.shape), repeats * (sides == 0.0))
        rows = {"repeats": repeats, "sides": sides, "typical": typical, "tallies": tallies}
        super().__init__(y, len(units), steps=STEP * units, **rows, **fields)


@inlined
def exps_of_levels(own: RowLikelihood) -> tuple[float, float]:
    """Return the exponentials of the later parameters, for as long as those do not vary."""
    last = len(own.levels) - 1
    return np.exp(own.levels[min(1, last)]), np.exp(own.levels[min(2, last)])


@in_place
def _exp(eta: float) -> float:
    """Return the exponential.

    If it were inlined, the compiler would compute it even for a parameter that does not vary. That
    doubles the time of Student's density.
    """
    return float(np.exp(eta))


@inlined
def row_at(own: RowLikelihood, i: int, usual: tuple[float, float], may_vary: bool = True) -> Row:
    """Return one row, given `exps_of_levels`, and whether any later parameter may vary."""
    second, third = index(min(1, len(own.levels) - 1)), index(min(2, len(own.levels) - 1))
    a = own.rows[0, i] + own.levels[0]
    b = own.rows[second, i] + own.levels[second]
    c = own.rows[third, i] + own.levels[third]
    exp_b = _exp(b) if may_vary and own.varies[second] else usual[0]
    exp_c = _exp(c) if may_vary and own.varies[third] else usual[1]
    return Row(own.y[i], (own.given[0, i], own.given[1, i]), (a, b, c), (np.exp(a), exp_b, exp_c))


@inlined
def _shifted(row: Row, p: int, step: float) -> Row:
    a, b, c = row.eta
    a, b, c = a + step * (p == 0), b + step * (p == 1), c + step * (p == 2)
    return Row(row.y, row.given, (a, b, c), (np.exp(a), np.exp(b), np.exp(c)))


@functools.cache
def hooks_of(functions: RowFunctions, censors: bool) -> dict[str, Hook]:
    """Return the hooks of a family's likelihood. Each is compiled when it is first used."""
    of_row, score_of_row = functions.log_density, functions.score
    tail = (censors and functions.log_tail) or _nothing
    constant = functions.log_constant or _nothing

    @inlined
    def add_up(own: RowLikelihood, may_vary: bool) -> float:
        total, usual = 0.0, exps_of_levels(own)
        for i in range(index(len(own.y))):
            row, side = row_at(own, i, usual, may_vary), own.sides[i]
            total += own.repeats[i] * (tail(row, side) if censors and side else of_row(row))
        return total

    def log_density(own: RowLikelihood) -> float:
        own.refresh(own)
        if own.varies[min(1, len(own.varies) - 1)] or own.varies[-1]:
            return add_up(own, True)
        return add_up(own, False)  # A loop of its own, which is a fifth quicker for Student.

    def log_density_of_row(own: RowLikelihood, i: int) -> float:
        return float(own.repeats[i] * of_row(row_at(own, i, exps_of_levels(own))))

    def log_normaliser(own: RowLikelihood) -> float:
        total, usual = 0.0, exps_of_levels(own)
        for p in range(1, len(own.levels)):
            for j in range(index(len(own.y) if own.varies[p] else len(own.typical))):
                i = j if own.varies[p] else index(own.typical[j])
                weight = own.repeats[j] * (not own.sides[j]) if own.varies[p] else own.tallies[j]
                total += weight * constant(row_at(own, i, usual), p)
        return total

    def score(own: RowLikelihood, p: int) -> None:
        own.refresh(own)
        usual, step = exps_of_levels(own), own.steps[p]
        for i in range(index(len(own.y))):
            row, side = row_at(own, i, usual), own.sides[i]
            if censors and side:
                rise = tail(_shifted(row, p, step), side) - tail(_shifted(row, p, -step), side)
                own.scores[p, i] = own.repeats[i] * rise / (2.0 * step)
            else:
                own.scores[p, i] = own.repeats[i] * score_of_row(row, p)

    hooks: list[Hook] = [log_density, log_density_of_row, score]
    if functions.log_constant is not None:
        hooks.append(log_normaliser)
    for hook in hooks:
        # Under the family's name they are cached apart, and compiled again if its file changes.
        hook.__module__, hook.__qualname__ = of_row.__module__, f"{hook.__name__}_{censors:d}"
    return {hook.__name__: in_place(hook) for hook in hooks}
