"""y ~ StudentT(nu, mu, sigma): normal, given a Gamma(nu / 2, nu / 2) precision for each row."""

import math

import numpy as np
import pymc as pm
from scipy import stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import Defaults, Family, Known, Law, Linked, Parameter, Sums
from pymc_auxspline.families.normal import Normal, rounding_variance
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.densities import digamma
from pymc_auxspline.numerics.descriptive import without_vast
from pymc_auxspline.numerics.expressions import log
from pymc_auxspline.numerics.jit import Floats, Numbers, in_place, inlined
from pymc_auxspline.sampler.likelihood import Likelihood, Quadratic

# Beyond this nu, the difference of two log gammas has lost its digits, and its limit is used.
LARGEST_NU = 1e7
# The degrees of freedom have the prior of Juarez and Steel (2010), and start at its mean.
NU = Scalar.named("nu", "Gamma", 2.0, 0.1, start=20.0)


class StudentLikelihood(Likelihood):
    """With the latent precisions. Only the mean is drawn given them."""

    precisions: Floats
    rounding: float  # As in the normal family.

    @property
    def allows_outliers(self) -> bool:
        """Its tails are heavy."""
        return True


@inlined
def _row(own: StudentLikelihood, i: int, level: tuple[float, float]) -> tuple[float, float, float]:
    """Return a row's standardised residual, 1 / sigma and nu, given those two at their `level`."""
    inverse = level[0] * np.exp(-own.rows[1, i]) if own.varies[1] else level[0]
    nu = level[1] * np.exp(own.rows[2, i]) if own.varies[2] else level[1]
    return (own.y[i] - own.rows[0, i] - own.levels[0]) * inverse, inverse, nu


@inlined
def _square(own: StudentLikelihood, residual: float, inverse: float) -> float:
    return residual**2 + own.rounding * inverse**2


@inlined
def _log_constant(nu: float) -> float:
    if nu > LARGEST_NU:
        return -0.5 * math.log(2.0)
    return math.lgamma(0.5 * nu + 0.5) - math.lgamma(0.5 * nu) - 0.5 * math.log(nu)


@in_place
def _log_density(own: StudentLikelihood) -> float:
    level, total = (np.exp(-own.levels[1]), np.exp(own.levels[2])), 0.0
    constant = _log_constant(level[1])
    for i in range(index(len(own.y))):
        residual, inverse, nu = _row(own, i, level)
        total += (_log_constant(nu) if own.varies[2] else constant) - own.rows[1, i] - own.levels[1]
        total -= 0.5 * (nu + 1.0) * np.log1p(_square(own, residual, inverse) / nu)
    return total


@in_place
def _score(own: StudentLikelihood, p: int) -> None:
    level = np.exp(-own.levels[1]), np.exp(own.levels[2])
    for i in range(index(len(own.y))):
        residual, inverse, nu = _row(own, i, level)
        square = _square(own, residual, inverse)
        weight = (nu + 1.0) / (nu + square)
        if p < 2:
            own.scores[p, i] = weight * square - 1.0 if p else weight * residual * inverse
        else:
            gain = digamma(0.5 * nu + 0.5) - digamma(0.5 * nu) - np.log1p(square / nu)
            own.scores[p, i] = 0.5 * (nu * gain - 1.0 + weight * square)


@in_place
def _draw_precisions(own: StudentLikelihood) -> None:
    """Draw each precision from its conditional, Gamma((nu + 1) / 2, (nu + residual**2) / 2)."""
    level = np.exp(-own.levels[1]), np.exp(own.levels[2])
    for i in range(index(len(own.y))):
        residual, inverse, nu = _row(own, i, level)
        square = _square(own, residual, inverse)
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
        """Return the compiled likelihood."""
        return StudentLikelihood(
            y,
            3,
            precisions=np.ones(len(y)),
            rounding=rounding_variance(y),
            log_density=_log_density,
            score=_score,
            draw_latent=_draw_precisions,
            write_weights=_write_weights,
            scale_free=True,
        )

    def law(self, eta: Linked, known: Known) -> Law:
        """Return each row's distribution."""
        return stats.t(np.exp(eta[2]), eta[0], np.exp(eta[1]))

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return mu."""
        return np.asarray(eta[0])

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
