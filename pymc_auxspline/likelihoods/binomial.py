"""y ~ Binomial(trials, p). The parameter is logit p."""

import numpy as np
from scipy import special, stats

from pymc_auxspline.likelihoods.base import Law, Likelihood, Linked
from pymc_auxspline.numerics.jit import Floats, Numbers


class Binomial(Likelihood):
    """Successes in some trials."""

    def __init__(self, y: Floats, trials: Floats) -> None:
        super().__init__(y)
        self.trials = np.broadcast_to(trials, self.y.shape).astype(float)

    def log(self, eta: Linked) -> float:
        """Return the log-likelihood."""
        softplus = np.log1p(np.exp(-np.abs(eta[0]))) + np.maximum(eta[0], 0.0)
        return float(self.y @ eta[0] - self.trials @ softplus)

    def slope(self, eta: Linked, which: int) -> Floats:
        """Return the derivative."""
        return np.asarray(self.y - self.trials * special.expit(eta[0]))

    @staticmethod
    def law(eta: Linked, given: Numbers) -> Law:
        """Return each row's distribution."""
        return stats.binom(np.asarray(given, int), special.expit(eta[0]))
