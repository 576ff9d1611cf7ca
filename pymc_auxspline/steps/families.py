"""The table from PyMC's distributions to the likelihoods that the sampler knows."""

from collections.abc import Callable
from typing import NamedTuple

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.random import basic

from pymc_auxspline.likelihoods.autoregressive import Autoregressive
from pymc_auxspline.likelihoods.base import Likelihood
from pymc_auxspline.likelihoods.binomial import Binomial
from pymc_auxspline.likelihoods.gamma import Gamma
from pymc_auxspline.likelihoods.negative_binomial import NegativeBinomial
from pymc_auxspline.likelihoods.normal import Normal
from pymc_auxspline.likelihoods.pareto import Pareto
from pymc_auxspline.likelihoods.poisson import Poisson
from pymc_auxspline.likelihoods.student import Student
from pymc_auxspline.model.autoregressive import ARNormalRV
from pymc_auxspline.model.genpareto import GenParetoRV
from pymc_auxspline.model.graphs import Tensor, UnknownInputError, evaluate
from pymc_auxspline.steps.algebra import Addends, Splitter, bare, combine, is_number, is_op


class Form(NamedTuple):
    """A likelihood, with its linked parameters as sums, and the data that it takes after y."""

    kind: type[Likelihood]
    parameters: list[Addends]
    data: tuple[Tensor, ...] = ()
    classes: Tensor | None = None  # The outliers', which may be random.


def _negative_binomial(split: Splitter, n: Tensor, p: Tensor) -> Form:
    log_mean = combine((1.0, split.log(n)), (-1.0, split.logit(p)))
    return Form(NegativeBinomial, [log_mean, split.log(n)])


def _gamma(split: Splitter, alpha: Tensor, scale: Tensor) -> Form:
    return Form(
        Gamma, [combine((1.0, split.log(alpha)), (1.0, split.log(scale))), split.log(alpha)]
    )


def _is_fixed(value: Tensor) -> bool:
    try:
        evaluate(value)
    except UnknownInputError:
        return False
    return True


def _autoregressive(
    split: Splitter, mu: Tensor, sigma: Tensor, rho: Tensor, time: Tensor, classes: Tensor
) -> Form:
    floor, sigma = pt.constant(0.0), bare(sigma)
    if is_op(sigma, ps.Add) and len(sigma.owner.inputs) == 2 and not is_number(sigma):
        least, rest = sorted(sigma.owner.inputs, key=is_number, reverse=True)
        if is_number(least) and _is_fixed(least):
            floor, sigma = least.sum(), rest
    parameters = [split.identity(mu), split.log(sigma), split.identity(rho)]
    return Form(Autoregressive, parameters, (time, floor), classes)


FORMS: dict[type, Callable[..., Form]] = {
    basic.NormalRV: lambda s, mu, sigma: Form(Normal, [s.identity(mu), s.log(sigma)]),
    pm.StudentT.rv_type: lambda s, nu, mu, sigma: Form(
        Student, [s.identity(mu), s.log(sigma), s.log(nu)]
    ),
    basic.PoissonRV: lambda s, mu: Form(Poisson, [s.log(mu)]),
    pm.NegativeBinomial.rv_type: _negative_binomial,
    basic.BernoulliRV: lambda s, p: Form(Binomial, [s.logit(p)], (pt.constant(1),)),
    basic.BinomialRV: lambda s, n, p: Form(Binomial, [s.logit(p)], (n,)),
    pm.Gamma.rv_type: _gamma,
    GenParetoRV: lambda s, mu, sigma, xi: Form(Pareto, [s.log(sigma), s.identity(xi)], (mu,)),
    ARNormalRV: _autoregressive,
}
