"""y ~ StudentT(nu, mu, sigma): normal, given a Gamma(nu / 2, nu / 2) precision for each row."""

import math

import numpy as np
import pymc as pm
from scipy import stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import Defaults, Family, Known, Law, Linked, Parameter, Sums
from pymc_auxspline.families.normal import Normal, standardised
from pymc_auxspline.families.rows import (
    CENSORED,
    Row,
    RowFunctions,
    RowLikelihood,
    exps_of_levels,
    row_at,
)
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import digamma
from pymc_auxspline.numerics.descriptive import without_vast
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place, inlined
from pymc_auxspline.numerics.tails import student_tail
from pymc_auxspline.sampler.likelihood import Likelihood, Quadratic

# Beyond this nu, the difference of two log gammas has lost its digits, and its limit is used.
LARGEST_NU = 1e7
# The degrees of freedom have the prior of Juarez and Steel (2010), and start at its mean.
NU = Scalar.named("nu", "Gamma", 2.0, 0.1, start=20.0)


@inlined
def _log_density(row: Row) -> float:
    nu = row.exp[2]
    return -row.eta[1] - 0.5 * (nu + 1.0) * math.log1p(standardised(row)[1] / nu)


@inlined
def _log_constant(row: Row, p: int) -> float:
    nu = row.exp[2]
    if p == 1 or nu > LARGEST_NU:
        return -0.5 * math.log(2.0) * (p == 2)
    return math.lgamma(0.5 * nu + 0.5) - math.lgamma(0.5 * nu) - 0.5 * row.eta[2]


@inlined
def _score(row: Row, p: int) -> float:
    nu, (residual, square) = row.exp[2], standardised(row)
    weight = (nu + 1.0) / (nu + square)
    if p < 2:
        return weight * square - 1.0 if p else weight * residual / row.exp[1]
    gain = digamma(0.5 * nu + 0.5) - digamma(0.5 * nu) - math.log1p(square / nu)
    return 0.5 * (nu * gain - 1.0 + weight * square)


@inlined
def _log_tail(row: Row, side: float) -> float:
    return student_tail(min(row.exp[2], LARGEST_NU), standardised(row)[0], side)


class StudentLikelihood(RowLikelihood):
    """With the latent precisions. Only the mean is drawn given them."""

    precisions: Floats

    @property
    def allows_outliers(self) -> bool:
        """Its tails are heavy."""
        return True


@in_place
def _draw_precisions(own: StudentLikelihood) -> None:
    """Draw each precision from its conditional, Gamma((nu + 1) / 2, (nu + residual**2) / 2)."""
    usual = exps_of_levels(own)
    for i in range(index(len(own.y))):
        row = row_at(own, i, usual)
        nu, square = row.exp[2], standardised(row)[1]
        own.precisions[i] = 2.0 * own.rng.standard_gamma(0.5 * (nu + 1.0)) / (nu + square)
    own.version += 1


@in_place
def _write_weights(own: StudentLikelihood, quadratic: Quadratic) -> None:
    for i in range(index(len(own.y))):
        weight = np.exp(-2.0 * own.rows[1, i]) if own.varies[1] else 1.0
        quadratic.weight[0, 0, i] = own.precisions[i] * weight


class Student(Normal):
    """Noise with heavy tails."""

    parameters = (*Normal.parameters, Parameter("nu", "log"))
    distribution = pm.StudentT
    functions = RowFunctions(_log_density, _score, _log_tail, _log_constant)
    other_links = ()
    noises = ("ar", "varying")
    heavy_tailed = True

    def level(self, response: Response) -> Numbers:
        """Keep any vast y out of the mean."""
        return float(np.mean(without_vast(response.y)))

    def defaults(self, response: Response) -> Defaults:
        """Add nu to the normal family's model."""
        normal = super().defaults(response)
        predictors = [*normal.predictors, Predictor(log(NU.value))]
        return normal._replace(predictors=predictors, scalars=(*normal.scalars, NU))

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood, with the precisions unless some rows are censored."""
        if CENSORED in known:
            return self.sum_of_rows(StudentLikelihood, y, known)
        hooks = {"draw_latent": _draw_precisions, "write_weights": _write_weights}
        return self.sum_of_rows(
            StudentLikelihood, y, known, precisions=np.ones(len(y)), scale_free=True, **hooks
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.t(np.exp(eta[2]), eta[0], np.exp(eta[1]))

    def normal_scores(
        self, y: Floats, eta: Linked, known: Known, rng: np.random.Generator
    ) -> Floats:
        """Return the normal quantile of each y."""
        return Family.normal_scores(self, y, eta, known, rng)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read nu, mu and sigma."""
        nu, mu, sigma = arguments
        return super().read(split, link, mu, sigma, nu)


FAMILY = Student()
