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
from pymc_auxspline.families.rows import Row, RowFunctions
from pymc_auxspline.numerics.jit import Floats, Numbers, inlined
from pymc_auxspline.numerics.links import LOG

# SciPy cannot draw from a mean whose log is much larger than this.
LARGEST_LOG_MEAN = 40.0


@inlined
def log_density(row: Row) -> float:
    """Return the log probability of one count, but for its factorial."""
    return row.y * row.eta[0] - row.exp[0]


@inlined
def score(row: Row, p: int) -> float:
    """Return the derivative in log mu."""
    return row.y - row.exp[0]


class Poisson(Family):
    """Counts."""

    parameters: tuple[Parameter, ...] = (Parameter("mu", "log"),)
    distribution = pm.Poisson
    functions = RowFunctions(log_density, score)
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

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.poisson(np.exp(np.minimum(eta[0], LARGEST_LOG_MEAN)))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return mu."""
        return LOG.invert(np.asarray(eta[0]))


FAMILY = Poisson()
