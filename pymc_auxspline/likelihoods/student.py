"""y ~ StudentT(nu, mu, sigma). The parameters are mu, log sigma and log nu."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from pymc_auxspline.likelihoods.base import Law, Likelihood, Linked, Whitening
from pymc_auxspline.numerics.jit import Floats, Numbers


class Student(Likelihood):
    """Student's t, which is normal given a Gamma(nu / 2, nu / 2) precision for each row."""

    normal = scale_free = True
    precisions: Floats

    def log(self, eta: Linked) -> float:
        """Return the log-likelihood."""
        nu, squares = np.exp(eta[2]), ((self.y - eta[0]) * np.exp(-eta[1])) ** 2
        constant = -special.betaln(0.5 * nu, 0.5) - 0.5 * eta[2] - eta[1]
        return self.total(constant) - 0.5 * float(((nu + 1.0) * np.log1p(squares / nu)).sum())

    def slope(self, eta: Linked, which: int) -> Floats:
        """Return a derivative."""
        nu, residuals = np.exp(eta[2]), self.y - eta[0]
        pull = (nu + 1.0) * residuals / (nu * np.exp(2.0 * eta[1]) + residuals**2)
        return np.asarray(pull * residuals - 1.0 if which else pull)

    def redraw(self, eta: Callable[[], Linked], rng: np.random.Generator) -> None:
        """Draw each precision from its conditional, Gamma((nu + 1) / 2, (nu + r**2) / 2)."""
        mu, log_sigma, log_nu = eta()
        nu, squares = np.exp(log_nu), ((self.y - mu) * np.exp(-log_sigma)) ** 2
        self.precisions = 2.0 * rng.standard_gamma(0.5 * (nu + 1.0), len(self.y)) / (nu + squares)
        self.version += 1

    def whitening(self, eta: Linked) -> Whitening:
        """Return the normal form."""
        return Whitening(self.y, np.sqrt(self.precisions) * np.exp(-eta[1]))

    @staticmethod
    def law(eta: Linked, given: Numbers) -> Law:
        """Return each row's distribution."""
        return stats.t(np.exp(eta[2]), eta[0], np.exp(eta[1]))
