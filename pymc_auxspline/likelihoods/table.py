"""The likelihoods, by the names that `fit` and a trace know them by."""

from pymc_auxspline.likelihoods.autoregressive import Autoregressive
from pymc_auxspline.likelihoods.base import Likelihood
from pymc_auxspline.likelihoods.binomial import Binomial
from pymc_auxspline.likelihoods.gamma import Gamma
from pymc_auxspline.likelihoods.negative_binomial import NegativeBinomial
from pymc_auxspline.likelihoods.normal import Normal
from pymc_auxspline.likelihoods.pareto import Pareto
from pymc_auxspline.likelihoods.poisson import Poisson
from pymc_auxspline.likelihoods.student import Student

# A trace records a likelihood by its place here, so a new one goes at the end.
LIKELIHOODS: dict[str, type[Likelihood]] = {
    "normal": Normal,
    "student": Student,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "genpareto": Pareto,
    "autoregressive": Autoregressive,
}
