"""y ~ NegativeBinomial(mu, alpha). The parameters are log mu and log alpha."""

import numpy as np
from scipy import special, stats

from pymc_auxspline.likelihoods.base import Law, Likelihood, Linked
from pymc_auxspline.numerics.jit import Floats, Numbers


class NegativeBinomial(Likelihood):
    """Counts with variance mu + mu**2 / alpha."""

    def __init__(self, y: Floats) -> None:
        super().__init__(y)
        self.values, self.repeats = np.unique(self.y[self.y > 0], return_counts=True)

    def log(self, eta: Linked) -> float:
        """Return the log-likelihood."""
        alpha, odds = np.exp(eta[1]), eta[0] - eta[1]
        if np.ndim(alpha):  # log Gamma(y + alpha) / Gamma(alpha) is -betaln, up to a constant.
            constant = special.betaln(self.y, alpha)[self.y > 0].sum()
        else:
            constant = self.repeats @ special.betaln(self.values, alpha)
        return float((self.y * odds - (self.y + alpha) * np.log1p(np.exp(odds))).sum() - constant)

    def slope(self, eta: Linked, which: int) -> Floats:
        """Return a derivative."""
        alpha, odds = np.exp(eta[1]), eta[0] - eta[1]
        pull = self.y - (self.y + alpha) * special.expit(odds)
        if which:
            gain = special.digamma(self.y + alpha) - special.digamma(alpha)
            return np.asarray(alpha * (gain - np.log1p(np.exp(odds))) - pull)
        return np.asarray(pull)

    @staticmethod
    def law(eta: Linked, given: Numbers) -> Law:
        """Return each row's distribution."""
        return stats.nbinom(np.exp(eta[1]), special.expit(eta[1] - np.minimum(eta[0], 30.0)))
