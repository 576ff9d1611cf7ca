"""Return levels."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from pymc_auxspline.data import inputs
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.traces.draws import SAMPLE


def log_survival(excess: Floats, sigma: Floats, xi: Floats) -> Floats:
    """Return the log probability of passing an excess."""
    scaled = np.maximum(excess, 0.0) / sigma
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(xi == 0.0, -scaled, -np.log1p(np.maximum(xi * scaled, -1.0)) / xi)


def _check(name: str, value: ArrayLike, valid: ArrayLike, remedy: str) -> None:
    if not np.all(valid):
        example = np.broadcast_to(value, np.shape(valid))[~np.asarray(valid)].flat[0]
        raise ValueError(f"{name}={example:g} is not allowed. {remedy}")


def return_level(
    sigma: Any,
    xi: Any,
    years: Any,
    threshold: Any,
    rate: Any,
    per_year: float = 365.25,
    *,
    predictive: bool = False,
) -> Any:
    """Return the level that is passed once in some years, on average.

    It is the threshold plus the excess e that solves

        rate (1 + xi e / sigma)**(-1 / xi) = 1 / (years per_year).

    All arguments broadcast, and DataArrays keep their labels.

    Parameters
    ----------
    sigma, xi : draws of the scale and shape of the excesses
    years : the return period
    threshold : the level above which the excesses were taken
    rate : the probability that one observation passes the threshold
    per_year : observations in a year
    predictive : bool
        False gives a level for each draw. True gives the one level whose chance of being passed,
        averaged over the draws, is the right-hand side: the posterior predictive return level.
        The draws are the dimensions chain and draw of a DataArray, or an array's first axis.
    """
    sigma, xi, years, threshold, rate = (
        value if isinstance(value, xr.DataArray) else np.asarray(value, float)
        for value in (sigma, xi, years, threshold, rate)
    )
    per_year = inputs.number(per_year, "per_year", positive=True)
    _check(
        "sigma",
        sigma,
        (sigma > 0) & np.isfinite(sigma),
        "Give a positive scale; on a log link, take exp first.",
    )
    _check("xi", xi, np.isfinite(xi), "Give a finite shape.")
    _check("threshold", threshold, np.isfinite(threshold), "Give a finite level.")
    _check(
        "rate",
        rate,
        (rate > 0) & (rate <= 1),
        "Give the share of observations above the threshold.",
    )
    _check("years", years, (years > 0) & np.isfinite(years), "Give a positive return period.")
    passes = years * per_year * rate
    if not np.all(passes >= 1.0):
        raise ValueError(
            f"years={np.min(years).item():g} is too short: at rate={np.min(rate).item():g} the "
            f"threshold itself is passed only once in {1 / (per_year * np.min(rate).item()):.3g} "
            "years. Give a longer return period, or lower the threshold."
        )
    excess = sigma * np.log(passes) * special.exprel(xi * np.log(passes))
    return (
        _predictive(threshold + excess, sigma, xi, threshold, passes)
        if predictive
        else threshold + excess
    )


def _predictive(levels: Any, *parameters: Any) -> Any:
    """Bisect between the least and the greatest of the draws' own levels."""
    axis: tuple[int, ...] = (0,)
    labelled = isinstance(levels, xr.DataArray)
    if labelled:
        axis = tuple(i for i, dim in enumerate(levels.dims) if dim in (*SAMPLE, "sample"))
        parameters = tuple(
            (xr.zeros_like(levels) + value).transpose(*levels.dims).values for value in parameters
        )
    if not axis or np.ndim(levels) == 0:
        raise ValueError(
            "predictive=True averages over draws, and sigma and xi have none. Pass their draws."
        )
    sigma, xi, threshold, passes = parameters
    low, high = (
        reduce(np.asarray(levels), axis=axis, keepdims=True) for reduce in (np.min, np.max)
    )
    for _ in range(200):
        middle = 0.5 * (low + high)
        expected = (passes * np.exp(log_survival(middle - threshold, sigma, xi))).mean(
            axis=axis, keepdims=True
        )
        low, high = np.where(expected > 1.0, middle, low), np.where(expected > 1.0, high, middle)
        if np.all(high - low <= 1e-10 * np.abs(high)):
            break
    level = (0.5 * (low + high)).squeeze(axis)
    return (
        levels.isel({levels.dims[i]: 0 for i in axis}, drop=True).copy(data=level)
        if labelled
        else level[()]
    )
