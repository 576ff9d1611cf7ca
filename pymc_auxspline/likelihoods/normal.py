"""y ~ Normal(mu, sigma). The parameters are mu and log sigma."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from pymc_auxspline.likelihoods.base import Law, Likelihood, Linked, Whitening
from pymc_auxspline.numerics.densities import log_density_of_noise
from pymc_auxspline.numerics.jit import Floats, Numbers


class Normal(Likelihood):
    """Independent normal noise."""

    normal = scale_free = plain = True

    def log(self, eta: Linked) -> float:
        """Return the log-likelihood."""
        white = (self.y - eta[0]) * np.exp(-eta[1])
        return float(-0.5 * (white @ white) - self.total(eta[1]))

    def slope(self, eta: Linked, which: int) -> Floats:
        """Return a derivative."""
        pull = (self.y - eta[0]) * np.exp(-2.0 * eta[1])
        return np.asarray(pull * (self.y - eta[0]) - 1.0 if which else pull)

    def whitening(self, eta: Linked) -> Whitening:
        """Return the normal form."""
        equal = np.ndim(eta[1]) == 0 and eta[1] == 0.0
        return Whitening(self.y, None if equal else np.exp(-eta[1]) * np.ones(len(self.y)))

    def given(self, rows: Linked) -> Callable[[Sequence[float]], float]:
        """Reduce the rows to their weighted mean and their squares about it."""
        residuals, weights = self.y - rows[0], np.empty(len(self.y))
        weights[:] = np.exp(-2.0 * rows[1])
        weight = float(np.add.reduce(weights))
        mean = float(weights.dot(residuals)) / weight
        residuals -= mean
        squares = float(weights.dot(residuals * residuals)) + 1e-200

        def log(levels: Sequence[float]) -> float:
            off = mean - levels[0]
            return log_density_of_noise(len(self.y), squares + weight * off * off, levels[1])

        return log

    @staticmethod
    def law(eta: Linked, given: Numbers) -> Law:
        """Return each row's distribution."""
        return stats.norm(eta[0], np.exp(eta[1]))
