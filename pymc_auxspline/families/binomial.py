"""y ~ Binomial(trials, p)."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data import inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    Remedies,
    Sums,
    check_counts,
)
from pymc_auxspline.families.rows import REPEATS, Row, RowFunctions, RowLikelihood
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import softplus
from pymc_auxspline.numerics.expressions import Expression
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place, inlined
from pymc_auxspline.numerics.links import LOGIT
from pymc_auxspline.sampler.likelihood import Likelihood

# Each factor of the running product is at most two, so it may come this near to overflowing.
MOST_PRODUCT = 1e300


@inlined
def _log_density(row: Row) -> float:
    return row.y * row.eta[0] - row.given[0] * softplus(row.eta[0])


@inlined
def _score(row: Row, p: int) -> float:
    return row.y - row.given[0] / (1.0 + math.exp(-row.eta[0]))


@in_place
def _with_shared_logs(own: RowLikelihood) -> float:
    """Sum the log densities. Rows of one trial share their logarithms, which halves the time."""
    trials = own.given[0]
    total, product = 0.0, 1.0
    for i in range(index(len(own.y))):
        eta = own.rows[0, i] + own.levels[0]
        total += own.y[i] * eta - trials[i] * max(eta, 0.0)
        if trials[i] == 1.0:
            product *= 1.0 + np.exp(-abs(eta))
        else:
            total -= trials[i] * np.log1p(np.exp(-abs(eta)))
        if product > MOST_PRODUCT:
            total, product = total - np.log(product), 1.0
    return float(total - np.log(product))


class Binomial(Family):
    """Successes in some trials."""

    parameters: tuple[Parameter, ...] = (Parameter("p", "logit"),)
    distribution = pm.Binomial
    functions = RowFunctions(_log_density, _score)
    discrete = True
    extras: tuple[str, ...] = ("trials",)
    noises: tuple[str, ...] = ("ar", "outliers")
    remedies: ClassVar[Remedies] = {
        "overdispersion": 'pass family="beta_binomial"',
        "zeros": 'pass family="beta_binomial", or fit whether y is zero with family="bernoulli"',
    }

    def check(self, response: Response) -> None:
        """Refuse trials that are missing, and successes that they cannot hold."""
        if response.trials is None:
            raise ValueError(
                f"family={self.name!r} needs `trials`. Give one number, or one for each row."
            )
        check_counts(response.y, "y")
        remedy = "Give the number of successes as y."
        inputs.refuse_rows(response.y > response.trials, "y is more than `trials`", remedy)

    def level(self, response: Response) -> Numbers:
        """Return the log odds."""
        return float(special.logit((response.y.sum() + 0.5) / (response.units.sum() + 1.0)))

    def defaults(self, response: Response) -> Defaults:
        """Take the trials from their column, if there is one."""
        known = {"trials": Expression("trials")} if "trials" in response.columns else {}
        return Defaults([Predictor()], known=known)

    def given(self, y: Floats, known: Known) -> Sequence[Numbers]:
        """Return the trials."""
        return [known.get("trials", 1.0)]

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        if REPEATS in known or self.functions is not Binomial.functions:
            return super().likelihood(y, known)
        return self.sum_of_rows(RowLikelihood, y, known, log_density=_with_shared_logs)

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.binom(np.asarray(known.get("trials", 1), int), special.expit(eta[0]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return the trials times the chance."""
        return np.asarray(known.get("trials", 1.0) * LOGIT.invert(np.asarray(eta[0])))

    def keywords(self, values: Sequence[Tensor], known: Known) -> dict[str, Tensor]:
        """Add the trials, if it has some."""
        return {"p": values[0]} | ({"n": known["trials"]} if "trials" in known else {})

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read p, and any trials before it."""
        *trials, p = arguments
        return Sums([split.logit(p)], {"trials": trials[0]} if trials else {})


FAMILY = Binomial()
