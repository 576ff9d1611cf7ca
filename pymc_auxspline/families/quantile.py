"""One quantile of y, under the working likelihood of an asymmetric Laplace law.

Its log is minus the pinball loss, over a scale that is fixed for each row. `fitting/calibration.py`
chooses those scales so that the bands cover.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import (
    Defaults,
    Family,
    Known,
    Law,
    Linked,
    Parameter,
    refuse_constant,
)
from pymc_auxspline.families.rows import Row, RowFunctions, RowLikelihood
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.expressions import Expression, expression
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place, inlined
from pymc_auxspline.sampler.likelihood import Likelihood

# For the proposals, the corner of the loss is rounded over this many scales, over the root of the
# rows' number. Without that Newton's method can fail, and the 0.9 quantile of `Wage` has R-hat 1.5.
ROUNDING = 4.0


@inlined
def _score(row: Row, p: int) -> float:
    q, scale = row.given
    return (q - (row.y < row.eta[0])) / scale


@inlined
def _log_density(row: Row) -> float:
    return (row.eta[0] - row.y) * _score(row, 0)


@in_place
def _write_smooth_scores(own: RowLikelihood, p: int) -> None:
    """Write the scores of the rounded loss. They only shape proposals, so no exactness is lost."""
    sharpness = np.sqrt(own.tallies[0]) / ROUNDING
    for i in range(index(len(own.y))):
        q, scale = own.given[0, i], own.given[1, i]
        above = (own.y[i] - own.rows[0, i] - own.levels[0]) * sharpness / scale
        own.scores[0, i] = own.repeats[i] * (q - 0.5 + 0.5 * np.tanh(above)) / scale


def _asymmetry_and_width(known: Known) -> tuple[Floats, Floats]:
    q = known["q"]
    return np.sqrt(q / (1.0 - q)), known["scales"] / np.sqrt(q * (1.0 - q))


class Quantile(Family):
    """A quantile, with no law for the rest of y."""

    parameters = (Parameter("mu", "identity"),)
    distribution = pm.AsymmetricLaplace
    functions = RowFunctions(_log_density, _score)
    extras = ("q",)
    noises = ()
    heavy_tailed = True
    has_law = False

    def check(self, response: Response) -> None:
        """Refuse a missing q, and a constant y."""
        if response.q is None:
            raise ValueError("family='quantile' needs q. Pass one, such as q=0.5 for the median.")
        refuse_constant(response.y)

    def level(self, response: Response) -> Numbers:
        """Return that quantile of all the rows."""
        assert response.q is not None
        return float(np.quantile(response.y, response.q))

    def defaults(self, response: Response) -> Defaults:
        """Give the terms as their unit the sd of a normal row that would tell as much."""
        assert response.q is not None and response.scales is not None
        unit = np.median(response.scales) / np.sqrt(response.q * (1.0 - response.q))
        known = {"q": expression(response.q), "scales": Expression("scales")}
        return Defaults([Predictor()], (), (expression(unit),), known)

    def given(self, y: Floats, known: Known) -> Sequence[Numbers]:
        """Return q and the scales."""
        return known["q"], known["scales"]

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return self.sum_of_rows(RowLikelihood, y, known, score=_write_smooth_scores)

    def law(self, eta: Linked, known: Known) -> Law:
        """Return the working law of each row that was fitted."""
        kappa, width = _asymmetry_and_width(known)
        return stats.laplace_asymmetric(kappa, eta[0], width)

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return the quantile, which is all that is known of y."""
        return np.asarray(eta[0])

    def normal_scores(
        self, y: Floats, eta: Linked, known: Known, rng: np.random.Generator
    ) -> Floats:
        """Spread each y at random over its side of the quantile."""
        q, share = known["q"], rng.random(np.shape(eta[0]))
        return np.asarray(special.ndtri(np.where(y < eta[0], q * share, q + (1.0 - q) * share)))

    def keywords(self, values: Sequence[Tensor], known: Known) -> dict[str, Tensor]:
        """Return PyMC's own parameters."""
        kappa, width = _asymmetry_and_width(known)
        return {"kappa": kappa, "mu": values[0], "b": 1.0 / width}

    def arguments(self, rv: Tensor) -> None:
        """Take no model of one's own for this family, since its scale would not be calibrated."""


FAMILY = Quantile()
