"""y ~ Gamma(alpha, alpha / mu). The parameters are log mu and log alpha."""

import numpy as np
from scipy import special, stats

from pymc_auxspline.likelihoods.base import Law, Likelihood, Linked
from pymc_auxspline.numerics.jit import Floats, Numbers


class Gamma(Likelihood):
    """Positive values with variance mu**2 / alpha."""

    def __init__(self, y: Floats) -> None:
        super().__init__(y)
        self.log_y = np.log(self.y)

    def log(self, eta: Linked) -> float:
        """Return the log-likelihood."""
        alpha, log_ratio = np.exp(eta[1]), self.log_y - eta[0]
        constant = self.total(alpha * eta[1] - special.gammaln(alpha))
        return constant + float((alpha * (log_ratio - np.exp(log_ratio))).sum())

    def slope(self, eta: Linked, which: int) -> Floats:
        """Return a derivative."""
        alpha, log_ratio = np.exp(eta[1]), self.log_y - eta[0]
        excess = np.expm1(log_ratio)
        if which:
            return np.asarray(alpha * (eta[1] - special.digamma(alpha) + log_ratio - excess))
        return np.asarray(alpha * excess)

    @staticmethod
    def law(eta: Linked, given: Numbers) -> Law:
        """Return each row's distribution."""
        return stats.gamma(np.exp(eta[1]), scale=np.exp(eta[0] - eta[1]))
