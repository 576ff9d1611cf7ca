"""y ~ Binomial(trials, p)."""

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
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import softplus
from pymc_auxspline.numerics.expressions import Expression
from pymc_auxspline.numerics.jit import Array, Floats, Numbers, in_place
from pymc_auxspline.sampler.likelihood import Likelihood

# Each factor of the running product is at most two, so it may come this near to overflowing.
MOST_PRODUCT = 1e300


class BinomialLikelihood(Likelihood):
    """With the trials of each row."""

    trials: Floats


@in_place
def _log_density(own: BinomialLikelihood) -> float:
    """Sum y eta - trials log(1 + exp(eta)). Rows of one trial share their logarithms."""
    total, product = 0.0, 1.0
    for i in range(index(len(own.y))):
        eta = own.rows[0, i] + own.levels[0]
        total += own.y[i] * eta - own.trials[i] * max(eta, 0.0)
        if own.trials[i] == 1.0:
            product *= 1.0 + np.exp(-abs(eta))
        else:
            total -= own.trials[i] * np.log1p(np.exp(-abs(eta)))
        if product > MOST_PRODUCT:
            total, product = total - np.log(product), 1.0
    return float(total - np.log(product))


@in_place
def _log_density_of_row(own: BinomialLikelihood, i: int) -> float:
    eta = own.rows[0, i] + own.levels[0]
    return float(own.y[i] * eta - own.trials[i] * softplus(eta))


@in_place
def _score(own: BinomialLikelihood, p: int) -> None:
    for i in range(index(len(own.y))):
        own.scores[0, i] = own.y[i] - own.trials[i] / (
            1.0 + np.exp(-own.rows[0, i] - own.levels[0])
        )


class Binomial(Family):
    """Successes in some trials."""

    parameters: tuple[Parameter, ...] = (Parameter("p", "logit"),)
    distribution = pm.Binomial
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

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        trials = np.broadcast_to(known.get("trials", 1), y.shape).astype(float)
        return BinomialLikelihood(
            y,
            1,
            trials=trials,
            log_density=_log_density,
            log_density_of_row=_log_density_of_row,
            score=_score,
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.binom(np.asarray(known.get("trials", 1), int), special.expit(eta[0]))

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood, with the trials first if it has some."""
        self.distribution(name, *known.values(), *values, observed=y)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read p, and any trials before it."""
        *trials, p = arguments
        return Sums([split.logit(p)], {"trials": trials[0]} if trials else {})


FAMILY = Binomial()
