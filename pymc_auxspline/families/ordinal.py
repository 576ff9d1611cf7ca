"""Ordered levels, with P(y <= k) = logistic(cutpoint[k] - eta), as in McCullagh (1980).

y holds the levels' places, from zero. The middle cutpoint is zero, so that eta has an intercept as
in any other family. The others follow from the widths of the levels between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.design import Saved
from pymc_auxspline.data.inputs import Unchecked
from pymc_auxspline.data.levels import as_series
from pymc_auxspline.data.ordered import read_ordered
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import Defaults, Family, Known, Law, Linked, Parameter
from pymc_auxspline.families.rows import REPEATS, Row, RowFunctions, RowLikelihood
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.expressions import ZERO
from pymc_auxspline.numerics.jit import Array, Floats, Numbers, in_place, inlined
from pymc_auxspline.sampler.likelihood import Likelihood

# The scale of the half-normal prior on a level's width, in log odds.
WIDTH = 5.0


@inlined
def _odds(row: Row) -> tuple[float, float]:
    """Return the odds of a level below the row's own, and those of a level above it."""
    return row.given[0] / row.exp[0], row.given[1] * row.exp[0]


@inlined
def _log_density(row: Row) -> float:
    below, above = _odds(row)
    return float(np.log((1.0 - row.given[0] * row.given[1]) / ((1.0 + below) * (1.0 + above))))


@inlined
def _score(row: Row, p: int) -> float:
    below, above = _odds(row)
    return below / (1.0 + below) - above / (1.0 + above)


class OrdinalLikelihood(RowLikelihood):
    """With the cutpoints that its rows were last given."""

    cutpoints: Floats
    odds: Floats  # Their exponentials, between a zero and an infinity.


@in_place
def _give_cutpoints(own: OrdinalLikelihood) -> None:
    """Give each row the odds of `_odds` at an eta of zero."""
    moved = False
    for k in range(1, len(own.levels)):
        if own.levels[k] != own.cutpoints[k]:
            own.cutpoints[k], own.odds[k], moved = own.levels[k], np.exp(own.levels[k]), True
    for i in range(index(len(own.y) if moved else 0)):
        k = index(int(own.y[i]))
        own.given[0, i], own.given[1, i] = own.odds[k], 1.0 / own.odds[k + 1]


@dataclass(frozen=True)
class OrdinalLaw:
    """The law of a level's place, with those methods of SciPy's laws that the results use."""

    eta: Linked

    def sf(self, y: Numbers) -> Floats:
        """Return P(Y > y)."""
        return np.asarray(special.expit(self.eta[0] - self._cutpoint_above(y)))

    def cdf(self, y: Numbers) -> Floats:
        """Return P(Y <= y)."""
        return np.asarray(special.expit(self._cutpoint_above(y) - self.eta[0]))

    def _cutpoint_above(self, y: Numbers) -> Floats:
        found = np.where(np.less(y, 0), -np.inf, np.inf)
        for k, cutpoint in enumerate(self.eta[1:]):
            found = np.where(np.floor(y) == k, cutpoint, found)
        return found

    def logpmf(self, y: Numbers) -> Floats:
        """Return the log probability of a level."""
        lower, upper = self._cutpoint_above(y - 1.0), self._cutpoint_above(y)
        tails = special.log_expit(self.eta[0] - lower) + special.log_expit(upper - self.eta[0])
        return np.asarray(tails + np.log(-np.expm1(lower - upper)))

    def ppf(self, q: Numbers) -> Array:
        """Return the least y at which P(Y <= y) is q or more."""
        latent = self.eta[0] + special.logit(q)
        return np.asarray(sum(latent > cutpoint for cutpoint in self.eta[1:]))

    def rvs(self, random_state: np.random.Generator) -> Array:
        """Draw a y for each entry of eta."""
        return self.ppf(random_state.random(np.shape(self.eta[0])))


class Ordinal(Family):
    """Levels that have an order."""

    distribution = pm.OrderedLogistic
    functions = RowFunctions(_log_density, _score)
    discrete = True
    noises = ()
    describes_y = False

    def __init__(self, levels: Sequence[Saved] = (0, 1)) -> None:
        """Take the names of the levels. They count as themselves if they are whole numbers."""
        self.levels = list(levels)
        are_numbers = all(type(level) is int for level in levels)
        self.values = np.array(levels) if are_numbers else np.arange(len(levels))
        names = (f"cutpoint[{low}|{high}]" for low, high in pairwise(levels))
        cutpoints = (Parameter(name, "identity", by_row=False) for name in names)
        self.parameters = (Parameter("eta", "logit"), *cutpoints)
        self.pinned = (len(levels) - 2) // 2

    def __reduce__(self) -> tuple[type[Self], tuple[list[Saved]]]:
        return type(self), (list(self.levels),)

    @property
    def settings(self) -> dict[str, Saved]:
        """The names of the levels."""
        return {"levels": self.levels}

    @property
    def shown(self) -> range:
        """The cutpoints."""
        return range(1, len(self.parameters))

    def for_column(self, column: Unchecked, name: str) -> tuple[Family, Unchecked, list[str]]:
        """Find the levels, and code y by their places."""
        levels, places, notes = read_ordered(as_series(column), name)
        return Ordinal(levels), places, notes

    def in_units(self, y: Array) -> Array:
        """Return the whole numbers that some places stand for, if the levels were such."""
        return np.asarray(self.values[np.asarray(y, np.int64)])

    def _usual_cutpoints(self, response: Response) -> Floats:
        counts = np.bincount(response.y, response.repeats, len(self.values)) + 0.5
        return np.asarray(special.logit(counts.cumsum()[:-1] / counts.sum()))

    def level(self, response: Response) -> Numbers:
        """Return the log odds of a level above the middle cutpoint."""
        return -float(self._usual_cutpoints(response)[self.pinned])

    def defaults(self, response: Response) -> Defaults:
        """Give each level but the first and the last a width."""
        usual = enumerate(np.diff(self._usual_cutpoints(response)), 1)
        widths = [Scalar.named(f"width_{k}", "HalfNormal", WIDTH, start=one) for k, one in usual]
        values, pinned = [one.value for one in widths], self.pinned
        cutpoints = (
            sum(values[pinned:k], ZERO) - sum(values[k:pinned], ZERO)
            for k in range(len(widths) + 1)
        )
        return Defaults([Predictor(), *map(Predictor, cutpoints)], tuple(widths))

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        unset = np.full(len(self.parameters), np.nan)
        odds = np.array([0.0, *unset[1:], np.inf])
        return self.sum_of_rows(
            OrdinalLikelihood, y, known, cutpoints=unset, odds=odds, refresh=_give_cutpoints
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return OrdinalLaw(eta)

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return the mean of the levels' values, or of their places."""
        odds = np.exp(-np.asarray(eta[0]))
        steps = zip(np.diff(self.values), eta[1:], strict=True)
        return self.values[0] + sum(step / (1.0 + odds * np.exp(cut)) for step, cut in steps)

    def keywords(self, values: Sequence[Tensor], known: Known) -> dict[str, Tensor]:
        """Return the log odds, and the cutpoints along the last axis."""
        return {"eta": pm.math.logit(values[0]), "cutpoints": pt.stack(values[1:], axis=-1)}

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood, without PyMC's record of each row's probabilities."""
        if REPEATS in known:
            super().observe(name, values, known, y)
        else:
            pm.OrderedLogistic(name, **self.keywords(values, known), compute_p=False, observed=y)

    def arguments(self, rv: Tensor) -> None:
        """Leave a model of one's own to the general sampler."""


FAMILY = Ordinal()
