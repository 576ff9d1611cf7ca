"""y ~ GenPareto(threshold, sigma, xi). The parameters are log sigma and xi."""

from typing import Any

import numpy as np
from scipy import special, stats

from pymc_auxspline.likelihoods.base import Law, Likelihood, Linked
from pymc_auxspline.numerics.jit import Floats, Numbers


def excess_quantile(sigma: Any, xi: Any, log_odds: Any) -> Any:
    """Return the excess that is passed with probability exp(-log_odds). Keeps xarray's labels."""
    return sigma * log_odds * special.exprel(xi * log_odds)


def log_survival(excess: Any, sigma: Any, xi: Any) -> Floats:
    """Return the log probability of passing an excess, for plain arrays."""
    scaled = np.maximum(excess, 0.0) / sigma
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(xi == 0.0, -scaled, -np.log1p(np.maximum(xi * scaled, -1.0)) / xi)


class Pareto(Likelihood):
    """Values above a threshold."""

    def __init__(self, y: Floats, threshold: Floats) -> None:
        super().__init__(y - threshold)

    def _hazard(self, eta: Linked) -> tuple[Floats, Floats, Floats]:
        """Return y / sigma, t = xi y / sigma, and the cumulative hazard, which is NaN if t < -1."""
        scaled = self.y * np.exp(-eta[0])
        t = eta[1] * scaled + 1e-300
        return scaled, t, scaled * (np.log1p(t) / t)

    def log(self, eta: Linked) -> float:
        """Return the log-likelihood."""
        return -self.total(eta[0]) - float(((1.0 + eta[1]) * self._hazard(eta)[2]).sum())

    def slope(self, eta: Linked, which: int) -> Floats:
        """Return a derivative."""
        scaled, t, hazard = self._hazard(eta)
        if which:  # The hazard's derivative in xi is scaled**2 times `bend`.
            series = -0.5 + t * (2.0 / 3.0 - 0.75 * t)
            bend = np.where(np.abs(t) < 1e-3, series, (t / (1.0 + t) - np.log1p(t)) / t**2)
            return np.asarray(-hazard - (1.0 + eta[1]) * scaled**2 * bend)
        return np.asarray((1.0 + eta[1]) * scaled / (1.0 + t) - 1.0 + 0.0 * hazard)

    @staticmethod
    def law(eta: Linked, given: Numbers) -> Law:
        """Return each row's distribution."""
        return stats.genpareto(eta[1], given, np.exp(eta[0]))
