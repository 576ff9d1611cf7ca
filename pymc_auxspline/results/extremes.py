"""Return levels of the two laws of extremes, as in the paper's section 4.2."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special, stats

from pymc_auxspline.data import inputs
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.traces.draws import SAMPLE

Values = Floats | xr.DataArray
DAYS_IN_A_YEAR = 365.25
# Bisection stops at this relative width, or after this many steps if the draws' levels are vast.
TOLERANCE, MOST_BISECTIONS = 1e-10, 200


def _read(value: ArrayLike) -> Values:
    return value if isinstance(value, xr.DataArray) else np.asarray(value, float)


def _check(name: str, value: Values, allowed: ArrayLike, remedy: str) -> None:
    """Refuse a value that is not finite, or not allowed."""
    bad = np.asarray(value)[~np.asarray(np.isfinite(value) & allowed)]
    if bad.size:
        raise ValueError(f"{name}={bad[0]:g} is not allowed. {remedy}")


def _passes_of_threshold(years: Values, per_year: float, threshold: Values, rate: Values) -> Values:
    """Return how often the threshold is passed in the return period."""
    _check("threshold", threshold, True, "Give a finite level.")
    remedy = "Give the share of observations above the threshold."
    _check("rate", rate, (rate > 0) & (rate <= 1), remedy)
    passes = years * per_year * rate
    if not np.all(passes >= 1.0):
        raise ValueError(
            f"years={np.min(years).item():g} is too short: at rate={np.min(rate).item():g} the "
            f"threshold itself is passed only once in {1 / (per_year * np.min(rate).item()):.3g} "
            "years. Give a longer return period, or lower the threshold."
        )
    return passes


def return_level(
    sigma: ArrayLike,
    xi: ArrayLike,
    years: ArrayLike,
    threshold: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    per_year: float | None = None,
    *,
    mu: ArrayLike | None = None,
    predictive: bool = False,
) -> Values:
    """Return the level that is passed once in some years, on average.

    That is the level which one observation passes with probability 1 / (years per_year). Give
    `threshold` and `rate` if the excesses are `GenPareto`, or `mu` if the maxima of blocks are
    `GenExtreme`. All arguments broadcast, and DataArrays keep their labels.

    Parameters
    ----------
    sigma, xi : draws of the scale and the shape
    years : the return period
    threshold : the level above which the excesses were taken
    rate : the probability that one observation passes the threshold
    per_year : observations in a year: by default 365.25, or one block with `mu`
    mu : draws of the location of the maxima
    predictive : bool
        False gives a level for each draw. True gives the one level that has that probability on
        average over the draws: the posterior predictive return level. The draws are the dimensions
        chain and draw of a DataArray, or an array's first axis.

    Examples
    --------
    >>> rain = pas.return_level(sigma=8.0, xi=0.2, years=50, threshold=10, rate=0.04)
    >>> heat = pas.return_level(sigma=2.0, xi=-0.2, years=50, mu=40.0)
    """
    if (threshold is None, rate is None) != (mu is not None,) * 2:
        raise ValueError("Give threshold and rate for excesses, or else mu for maxima of blocks.")
    sigma = _read(sigma)
    xi = _read(xi)
    years = _read(years)
    per_year = (DAYS_IN_A_YEAR if mu is None else 1.0) if per_year is None else per_year
    per_year = inputs.number(per_year, "per_year", positive=True)
    _check("sigma", sigma, sigma > 0, "Give a positive scale; on a log link, take exp first.")
    _check("xi", xi, True, "Give a finite shape.")
    _check("years", years, years > 0, "Give a positive return period.")
    if mu is None:
        origin = _read(np.nan if threshold is None else threshold)
        tries = _passes_of_threshold(
            years, per_year, origin, _read(np.nan if rate is None else rate)
        )
        reduced, survival = np.log(tries), stats.genpareto.sf
    else:
        origin = _read(mu)
        tries = years * per_year
        _check("mu", origin, True, "Give a finite location.")
        _check("years", years, tries > 1.0, "Give a return period of more than one block.")
        reduced, survival = -np.log(-np.log1p(-1.0 / tries)), _survival_of_maximum
    levels = origin + sigma * reduced * special.exprel(xi * reduced)
    if not predictive:
        return levels
    given = levels, xi, origin, sigma, tries
    if not isinstance(levels, xr.DataArray):
        return _predictive((0,), survival, *given)[()]
    axes = tuple(i for i, dim in enumerate(levels.dims) if dim in (*SAMPLE, "sample"))
    aligned = (xr.zeros_like(levels) + one for one in given)
    level = _predictive(axes, survival, *(one.transpose(*levels.dims) for one in aligned))
    return levels.isel({levels.dims[i]: 0 for i in axes}, drop=True).copy(data=level)


def _survival_of_maximum(level: Floats, xi: Floats, mu: Floats, sigma: Floats) -> Floats:
    return stats.genextreme.sf(level, -xi, mu, sigma)


def _predictive(axes: tuple[int, ...], survival: Callable[..., Floats], *values: Values) -> Floats:
    """Bisect between the least and the greatest of the draws' own levels."""
    levels, *parameters, tries = map(np.asarray, values)
    if not axes or levels.ndim == 0:
        raise ValueError(
            "predictive=True averages over draws, and sigma and xi have none. Pass their draws."
        )
    low = levels.min(axes, keepdims=True)
    high = levels.max(axes, keepdims=True)
    for _ in range(MOST_BISECTIONS):
        middle = 0.5 * (low + high)
        too_low = (tries * survival(middle, *parameters)).mean(axes, keepdims=True) > 1.0
        low = np.where(too_low, middle, low)
        high = np.where(too_low, high, middle)
        if np.all(high - low <= TOLERANCE * np.abs(high)):
            break
    return (0.5 * (low + high)).squeeze(axes)
