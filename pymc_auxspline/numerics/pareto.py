"""The generalised Pareto tail, in NumPy."""

from typing import Any

import numpy as np
from scipy import special


def excess_quantile(sigma: Any, xi: Any, log_odds: Any) -> Any:
    """Return the excess that is passed with probability exp(-log_odds). Keeps xarray's labels."""
    return sigma * log_odds * special.exprel(xi * log_odds)


def log_survival(excess: Any, sigma: Any, xi: Any) -> Any:
    """Return the log probability of passing an excess, for plain arrays."""
    scaled = np.maximum(excess, 0.0) / sigma
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(xi == 0.0, -scaled, -np.log1p(np.maximum(xi * scaled, -1.0)) / xi)
