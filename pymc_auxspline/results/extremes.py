"""Return levels."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special, stats

from pymc_auxspline.data import inputs
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.traces.draws import SAMPLE

Values = Floats | xr.DataArray


def _read(value: ArrayLike) -> Values:
    return value if isinstance(value, xr.DataArray) else np.asarray(value, float)


def _check(name: str, value: Values, allowed: ArrayLike, remedy: str) -> None:
    """Refuse a value that is not finite, or not allowed."""
    bad = np.asarray(value)[~np.asarray(np.isfinite(value) & allowed)]
    if bad.size:
        raise ValueError(f"{name}={bad[0]:g} is not allowed. {remedy}")


def return_level(
    sigma: ArrayLike,
    xi: ArrayLike,
    years: ArrayLike,
    threshold: ArrayLike,
    rate: ArrayLike,
    per_year: float = 365.25,
    *,
    predictive: bool = False,
) -> Values:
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
    sigma, xi = _read(sigma), _read(xi)
    years, threshold, rate = _read(years), _read(threshold), _read(rate)
    per_year = inputs.number(per_year, "per_year", positive=True)
    _check("sigma", sigma, sigma > 0, "Give a positive scale; on a log link, take exp first.")
    _check("xi", xi, True, "Give a finite shape.")
    _check("threshold", threshold, True, "Give a finite level.")
    remedy = "Give the share of observations above the threshold."
    _check("rate", rate, (rate > 0) & (rate <= 1), remedy)
    _check("years", years, years > 0, "Give a positive return period.")
    passes = years * per_year * rate
    if not np.all(passes >= 1.0):
        raise ValueError(
            f"years={np.min(years).item():g} is too short: at rate={np.min(rate).item():g} the "
            f"threshold itself is passed only once in {1 / (per_year * np.min(rate).item()):.3g} "
            "years. Give a longer return period, or lower the threshold."
        )
    levels = threshold + sigma * np.log(passes) * special.exprel(xi * np.log(passes))
    if not predictive:
        return levels
    if not isinstance(levels, xr.DataArray):
        return _predictive((0,), levels, sigma, xi, threshold, passes)[()]
    axes = tuple(i for i, dim in enumerate(levels.dims) if dim in (*SAMPLE, "sample"))
    aligned = (xr.zeros_like(levels) + one for one in (levels, sigma, xi, threshold, passes))
    level = _predictive(axes, *(one.transpose(*levels.dims) for one in aligned))
    return levels.isel({levels.dims[i]: 0 for i in axes}, drop=True).copy(data=level)


def _predictive(axes: tuple[int, ...], *values: Values) -> Floats:
    """Bisect between the least and the greatest of the draws' own levels."""
    levels, sigma, xi, threshold, passes = map(np.asarray, values)
    if not axes or levels.ndim == 0:
        raise ValueError(
            "predictive=True averages over draws, and sigma and xi have none. Pass their draws."
        )
    low, high = levels.min(axes, keepdims=True), levels.max(axes, keepdims=True)
    for _ in range(200):
        middle = 0.5 * (low + high)
        chance = stats.genpareto.sf(middle, xi, threshold, sigma)
        too_low = (passes * chance).mean(axes, keepdims=True) > 1.0
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        if np.all(high - low <= 1e-10 * np.abs(high)):
            break
    return (0.5 * (low + high)).squeeze(axes)
