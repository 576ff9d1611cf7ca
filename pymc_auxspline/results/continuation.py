"""How a forecast continues the trend and the noise of a series.

Real series are less tame than the model, so under correlated noise a forecast hedges. The hedges
are no part of the posterior. Their constants were chosen on series of the M3 and tourism
competitions, and checked on the Turing benchmark's.
"""

import numpy as np

from pymc_auxspline.data.design import Rows
from pymc_auxspline.numerics.autoregression import (
    LONGEST_RUN,
    carry_on,
    correlation_over,
    read_clock,
)
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.links import IDENTITY
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.results.pieces import curve_breaks
from pymc_auxspline.traces.term import Trace

# New changes in one path of a forecast.
MOST_ARRIVALS = 10_000
# The share of the last residual that never dies away is rho to this power. It falls by a factor of
# e for each of this many rows, since a long series has shown that its residuals do die away.
LASTING_POWER, LASTING_ROWS = 2, 1500
# A trend is in full doubt if a random walk would cover this share of its whole rise or fall.
DOUBTFUL_SHARE = 0.5
# In standard errors of a random walk's drift: the furthest that a slope is drawn toward the
# series' own drift, and the sd of the scatter that is added to it.
LONGEST_SHIFT, SCATTER = 4.0, 4.0
# The places at which a draw's slopes are read, for its mean slope and for those that may recur.
SLOPE_PLACES = 201
# Added to the two shapes of a Beta law, which must be above zero.
LEAST_SHAPE = 1e-9


def _drift(fitted: Fitted, trace: Trace, mean_slope: Floats, rho: Floats) -> Floats:
    """Return the slope of a random walk from the first row to the last, without the jumps.

    After growth on logs it is the rate that would go on adding as much y in each unit of x.
    """
    rows = np.array([trace.x.argmin(), trace.x.argmax()])
    rise = mean_slope * np.ptp(trace.x)
    if fitted.spec.family.is_serial:  # What lasts of a regular residual is part of the rise.
        points = fitted.spec.rows.at(rows)
        residuals = fitted.y[rows] - fitted.natural(fitted.parameters(points))[0]
        classes = fitted.known(points, latent=True).get("outliers")
        residuals *= 1.0 if classes is None else classes[:, rows] == 0
        rise += rho * np.diff(residuals)[:, 0] * (fitted.spec.link is IDENTITY)
    if trace.transform.multiplies:
        rise = np.where(rise > 0.0, -np.expm1(-np.abs(rise)), rise)
    return np.asarray(rise / np.ptp(trace.x))


def _damped_slope(fitted: Fitted, trace: Trace, slopes: Floats, rng: np.random.Generator) -> Floats:
    """Return the slope with which each path sets out, given its slopes along the series.

    1. If the noise were a random walk, the last piece's slope would have a large standard error. So
    the slope first moves toward the drift of the whole series, by the share rho of the way, but by
    no more than a few such standard errors.

    2. Correlated noise can also pass for a trend. Let s be the share of the trend that a random
    walk would cover. The doubt about the trend grows as s**2, up to one. At full doubt the slope
    moves toward the mean slope by a Beta fraction, whose mean is the share of the series before the
    last change. It then loses a normal fraction of itself, whose mean and sd are both rho / 2. Both
    fractions shrink with the doubt.

    3. Last, the slope is scattered by the standard error of a random walk's drift, but by no more
    than its own size.
    """
    assert fitted.rho is not None
    low, end = trace.term.domain
    slope = slopes[:, -1]
    mean = slopes.mean(axis=1)
    rho = np.maximum(np.asarray(fitted.rho.evaluate(fitted.scalar)).ravel(), 0.0)
    before = (np.where(trace.z != 0, trace.gamma, low).max(axis=1) - low) / (end - low)
    sites = len(trace.term.sites)
    error = fitted.innovation_sd() * np.sqrt(sites) / (end - low)  # of the drift, over all of x
    longest = LONGEST_SHIFT * error / np.sqrt(1.0 - before + 1.0 / sites)
    slope = slope + rho * np.clip(_drift(fitted, trace, mean, rho) - slope, -longest, longest)

    doubt = np.minimum(error / (DOUBTFUL_SHARE * np.abs(mean) + TINY), 1.0) ** 2
    slope += (
        doubt
        * rng.beta(2.0 * before + LEAST_SHAPE, 2.0 * (1.0 - before) + LEAST_SHAPE)
        * (mean - slope)
    )
    slope *= 1.0 - doubt * rho * rng.normal(0.5, 0.5, len(slope))
    return rng.normal(slope, np.minimum(SCATTER * rho * error, np.abs(slopes[:, -1])))


def future_trend(
    fitted: Fitted, trace: Trace, x: Floats, hedge: bool, rng: np.random.Generator
) -> Floats:
    """Continue the last piece, and add changes at each draw's own rate.

    A change jumps as one of that draw's did, and takes up the slope that the draw had at a random
    place. So in the long run a path drifts as the series has.
    """
    if trace.space.degree > 1:
        return trace.common(x)[:, 0]
    (low, end), total = trace.term.domain, len(trace)
    slopes = trace.common(np.linspace(low, end, SLOPE_PLACES), 1)[:, 0]
    slope = slopes[:, -1].copy()
    if hedge and fitted.rho is not None:
        slope = _damped_slope(fitted, trace, slopes, rng)
    at = np.full(total, end)
    values = trace.common(np.full(1, end))[:, 0] + slope[:, None] * (x - end)
    _, left, right = curve_breaks(trace, 0)
    jumps = (right - left)[:, 0]
    starts = np.cumsum(trace.count) - trace.count
    draws = np.flatnonzero(trace.count)
    for _ in range(MOST_ARRIVALS):
        at[draws] += rng.exponential((end - low) / trace.count[draws])
        draws = draws[at[draws] <= x.max()]
        if not len(draws):
            break
        jump = jumps[starts[draws] + rng.integers(trace.count[draws])]
        turn = slopes[draws, rng.integers(slopes.shape[1], size=len(draws))] - slope[draws]
        since = x - at[draws, None]
        values[draws] += (since >= 0.0) * (jump[:, None] + turn[:, None] * since)
        slope[draws] += turn
    return np.asarray(values)


def _last_residuals(fitted: Fitted, rows: Ints) -> tuple[Floats, Ints]:
    """Return each draw's last regular residual among some rows in order, and the row of that."""
    rows = rows[-LONGEST_RUN - 1 :]
    points = fitted.spec.rows.at(rows)
    residuals = fitted.y[rows] - fitted.law(fitted.parameters(points), points).mean()
    classes = fitted.known(points, latent=True).get("outliers")
    regular = np.ones(residuals.shape, bool) if classes is None else classes[:, rows] == 0
    last = len(rows) - 1 - regular[:, ::-1].argmax(axis=1)
    return residuals[np.arange(len(last)), last] * regular.any(axis=1), rows[last]


def _carry_forward(noise: Floats, gaps: Floats, rho: Floats, start: Floats, share: float) -> Floats:
    is_odd = np.round(np.where(np.isinf(gaps), 0.0, gaps)) % 2 == 1
    phi = correlation_over(np.where(is_odd, -gaps, gaps), rho)
    # The more the noise wanders, the more of a last residual is a level that has come to stay.
    lasting = share * start[:, None] * np.maximum(rho, 0.0) ** LASTING_POWER
    ahead = np.maximum(np.cumsum(gaps, axis=1) - 1.0, 0.0)
    return np.asarray(carry_on(noise, phi, start) + lasting * (1.0 - np.abs(rho) ** ahead))


def future_noise(
    fitted: Fitted,
    clock: tuple[Floats, Floats],
    rows: Rows,
    sds: Floats,
    hedged: bool,
    rng: np.random.Generator,
) -> Floats:
    """Continue the residuals of each series from its last regular row, with these stationary sds.

    The `clock` is the time of the rows that were fitted and of the new `rows`, unless the noise has
    a time of its own. It is `hedged` beside a trend.
    """
    own, new = fitted.spec.known_at(fitted.spec.rows), fitted.spec.known_at(rows)
    times, places = (own["time"], new["time"]) if np.ndim(new.get("time", 0)) else clock
    if "series" in own and "series" not in new:
        raise ValueError(
            "forecast cannot tell which series of the noise a new row is in. Use `gam` with "
            "ar(t, by=g), or pm.set_data and pm.sample_posterior_predictive."
        )
    fitted_clock = read_clock(times, own.get("series", 0))
    series = np.broadcast_to(new.get("series", 0), places.shape)
    rho = np.asarray(fitted.spec.predictors[2].number.evaluate(fitted.scalar))
    noise, share = np.empty(sds.shape), hedged * np.exp(-len(times) / LASTING_ROWS)
    for level in np.unique(series):
        later = np.flatnonzero(series == level)
        later = later[np.argsort(places[later])]
        earlier = fitted_clock.order[fitted_clock.series == level]
        start, since = np.zeros(len(sds)), np.full(len(sds), -np.inf)
        if len(earlier):
            start, last = _last_residuals(fitted, earlier)
            since = times[last]
        gaps = np.diff(np.tile(places[later], (len(sds), 1)), prepend=since[:, None])
        fresh = sds[:, later] * rng.standard_normal(gaps.shape)
        gaps = np.abs(gaps) / fitted_clock.spacing
        noise[:, later] = _carry_forward(fresh, gaps, rho, start, share)
    return noise
