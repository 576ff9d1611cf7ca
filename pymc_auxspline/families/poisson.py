"""y ~ Poisson(mu), as in the example of the paper's section 3.2."""

from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    Remedies,
    check_counts,
    log_column,
)
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place, inlined
from pymc_auxspline.sampler.likelihood import Likelihood

# SciPy cannot draw from a mean whose log is much larger than this.
LARGEST_LOG_MEAN = 40.0


@inlined
def row(own: Likelihood, i: int) -> float:
    """Return the log probability of one count, but for its factorial."""
    eta = own.rows[0, i] + own.levels[0]
    return float(own.y[i] * eta - np.exp(eta))


@in_place
def _log_density(own: Likelihood) -> float:
    total = 0.0
    for i in range(index(len(own.y))):
        total += row(own, i)
    return total


@in_place
def _log_density_of_row(own: Likelihood, i: int) -> float:
    return row(own, i)


@in_place
def _score(own: Likelihood, p: int) -> None:
    for i in range(index(len(own.y))):
        own.scores[0, i] = own.y[i] - np.exp(own.rows[0, i] + own.levels[0])


class Poisson(Family):
    """Counts."""

    parameters: tuple[Parameter, ...] = (Parameter("mu", "log"),)
    distribution = pm.Poisson
    discrete = True
    extras = ("exposure",)
    noises: tuple[str, ...] = ("ar", "outliers")
    remedies: ClassVar[Remedies] = {
        "overdispersion": 'pass family="negative_binomial"',
        "zeros": 'pass family="zero_inflated_poisson"',
    }

    def check(self, response: Response) -> None:
        """Refuse a y that is not a count."""
        check_counts(response.y, "y")
        if not response.units[~np.isnan(response.y)].any():
            raise ValueError("exposure is zero in every row. Give some rows that were exposed.")

    def level(self, response: Response) -> Numbers:
        """Return the log of the rate."""
        return float(np.log((response.y.sum() + 0.5) / response.units.sum()))

    def defaults(self, response: Response) -> Defaults:
        """Multiply the rate by any exposure."""
        return Defaults([Predictor(offset=log_column(response, "exposure"))])

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return Likelihood(
            y, 1, log_density=_log_density, log_density_of_row=_log_density_of_row, score=_score
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.poisson(np.exp(np.minimum(eta[0], LARGEST_LOG_MEAN)))


FAMILY = Poisson()
