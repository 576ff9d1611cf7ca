"""y ~ Poisson(mu). The parameter is log mu."""

import numpy as np
from scipy import stats

from pymc_auxspline.likelihoods.base import Law, Likelihood, Linked
from pymc_auxspline.numerics.jit import Floats, Numbers


class Poisson(Likelihood):
    """Counts."""

    def log(self, eta: Linked) -> float:
        """Return the log-likelihood."""
        return float(self.y @ eta[0] - np.add.reduce(np.exp(eta[0])))

    def slope(self, eta: Linked, which: int) -> Floats:
        """Return the derivative."""
        return np.asarray(self.y - np.exp(eta[0]))

    @staticmethod
    def law(eta: Linked, given: Numbers) -> Law:
        """Return each row's distribution."""
        return stats.poisson(np.exp(np.minimum(eta[0], 40.0)))
