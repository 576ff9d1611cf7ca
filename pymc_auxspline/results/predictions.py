"""Predictions of y."""

from typing import cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import calendar, inputs, limits
from pymc_auxspline.data.design import Rows, covariate_frame
from pymc_auxspline.data.inputs import Table
from pymc_auxspline.numerics.autoregression import carry_on
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.results.fitted import Fitted, need_fit
from pymc_auxspline.results.pieces import curve_breaks
from pymc_auxspline.results.several import for_each_series
from pymc_auxspline.traces.term import Trace

# New changes in one path of a forecast.
MOST_ARRIVALS = 10_000
# The share of the last residual that never dies away is rho to this power.
LASTING_POWER = 3
# See `_damped_slope`. Both were chosen on series of the M3 and tourism competitions.
DOUBTFUL_SHARE = 0.25


def _with_extras(fitted: Fitted, rows: Rows, given: dict[str, ArrayLike]) -> Rows:
    for key in given.keys() - fitted.extras:
        raise ValueError(f"{key} was not an argument of this fit. Leave it out.")
    extras = {
        key: inputs.per_row(one, key, rows.size, zero=key == "exposure")
        for key, one in given.items()
    }
    return Rows(rows.size, rows.values | extras)


def _with_covariates(fitted: Fitted, rows: Rows, covariates: Table | None) -> Rows:
    formula = fitted.spec.covariates
    if formula is None and covariates is not None:
        raise ValueError("covariates was not an argument of this fit. Leave it out.")
    if formula is None or not formula.variables:
        return rows
    if covariates is None:
        names = [one.text for one in formula.variables.values()]
        raise ValueError(f"This fit has the covariates {names}. Pass their values as covariates=.")
    frame = covariate_frame(covariates, rows.size)
    return Rows(rows.size, rows.values | formula.new_rows(frame).values)


def _series_points(fitted: Fitted, x: ArrayLike | None, what: str) -> tuple[Trace, Floats, Rows]:
    traces = fitted.traces()
    if not all(np.array_equal(t.instants, traces[0].instants) and t.by is None for t in traces):
        raise ValueError(
            f"{what} at new x needs terms that share one x, and no `by`. Use `gam`, or pm.set_data "
            "and pm.sample_posterior_predictive."
        )
    places = traces[0].points(x)
    return traces[0], places, fitted.rows_at(places)


@for_each_series()
def predict_y(
    idata: Inference,
    data: "Table | ArrayLike | None" = None,
    kind: str = "mean",
    *,
    covariates: Table | None = None,
    random_seed: int | np.random.Generator | None = None,
    **extras: ArrayLike,
) -> xr.DataArray:
    """Return draws for y in some rows, with dimensions chain, draw and point.

    Parameters
    ----------
    data : DataFrame for `gam`, or x for `fit` and `detect`, optional
        By default, the rows that were fitted. A level that a group effect or a pooled curve has
        not seen gets an effect drawn from the spread between the levels.
    kind : {"mean", "link", "draw"}
        The mean of y, the predictor, or new y. Each row is drawn on its own, and never as an
        outlier: `forecast` carries correlated noise forward.
    covariates : DataFrame, optional
        A row for each new x, if the series had covariates.
    random_seed : int, optional
        For new y and new levels.
    trials, exposure, weights, errors : optional
        For the new rows, if the fit had them. By default the column of `data` that `gam` was told
        of, or else the median.
    """
    inputs.one_of(kind, "kind", ("mean", "link", "draw"))
    fitted, rng, coords = need_fit(idata, "predict_y"), np.random.default_rng(random_seed), {}
    if covariates is not None and (data is None or fitted.spec.formula is not None):
        raise ValueError("covariates goes with new x for a series. Give those, or leave it out.")
    if data is None:
        points = fitted.spec.rows
        if fitted.spec.trend:
            coords["x"] = (trace := fitted.posterior.term(fitted.spec.trend)).x_coordinate(trace.x)
    elif fitted.spec.formula is not None:
        new = fitted.spec.formula.new_rows(cast(Table, data))
        points = Rows(new.size, fitted.rows_at(np.empty(0)).values | new.values)
    else:
        trace, places, points = _series_points(fitted, cast(ArrayLike, data), "predict_y")
        points, coords["x"] = (
            _with_covariates(fitted, points, covariates),
            trace.x_coordinate(places),
        )
    limits.check_draws(len(fitted.posterior), points.size)
    points = _with_extras(fitted, points, extras)
    eta = fitted.parameters(points, rng=rng)
    if kind == "draw":
        values = fitted.in_units(fitted.law(eta, points).rvs(random_state=rng))
    elif kind == "mean" and "logged" in fitted.spec.facts:
        # The exponential of a Student variable has no mean, so that family gives its median.
        spread = 0.0 if fitted.spec.family.heavy_tailed else fitted.law(eta, points).var()
        values = np.exp(eta[0] + 0.5 * spread)
    elif kind == "mean":
        values = fitted.spec.family.mean(fitted.natural(eta), fitted.known(points))
    else:
        values = np.asarray(eta[0])
    return fitted.posterior.label_draws(values, fitted.spec.name, **coords)


def _damped_slope(fitted: Fitted, trace: Trace, slopes: Floats, rng: np.random.Generator) -> Floats:
    """Return the slope with which each path sets out, given its slopes along the series.

    Correlated noise can pass for a trend, so the last slope is shrunk by a weight, the doubt. That
    is one if a random walk with the noise's innovations would cover a quarter of the trend's whole
    rise or fall. It decreases with the square of the share that such a walk would cover.

    At full doubt, the slope first moves toward the mean slope of the series, by a Beta fraction
    whose mean is the share of the series before the last change. It then loses a normal fraction
    of itself, whose mean and sd are both rho / 2. Less doubt scales both fractions down.
    """
    if fitted.rho is None:
        return slopes[:, -1].copy()
    (low, end), last, mean = trace.term.domain, slopes[:, -1], slopes.mean(axis=1)
    walk = fitted.innovation_sd() * np.sqrt(len(trace.term.sites))
    doubt = np.minimum(walk / (DOUBTFUL_SHARE * np.abs(mean) * (end - low) + 1e-300), 1.0) ** 2
    before = (np.where(trace.z != 0, trace.gamma, low).max(axis=1) - low) / (end - low)
    pull = doubt * rng.beta(2.0 * before + 1e-9, 2.0 * (1.0 - before) + 1e-9)
    rho = np.asarray(fitted.rho.evaluate(fitted.scalar)).ravel()
    lost = doubt * np.maximum(rho, 0.0) * rng.normal(0.5, 0.5, len(last))
    return (last + pull * (mean - last)) * (1.0 - lost)


def _future_trend(fitted: Fitted, trace: Trace, x: Floats, rng: np.random.Generator) -> Floats:
    """Continue the last piece, and add changes at each draw's own rate.

    A change jumps as one of that draw's did, and takes up the slope that the draw had at a random
    place. So in the long run a path drifts as the series has.
    """
    if trace.space.degree > 1:
        return trace.common(x)[:, 0]
    (low, end), total = trace.term.domain, len(trace)
    slopes = trace.common(np.linspace(low, end, 201), 1)[:, 0]
    slope, at = _damped_slope(fitted, trace, slopes, rng), np.full(total, end)
    values = trace.common(np.full(1, end))[:, 0] + slope[:, None] * (x - end)
    _, left, right = curve_breaks(trace, 0)
    jumps, starts = (right - left)[:, 0], np.cumsum(trace.count) - trace.count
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


def _future_noise(
    fitted: Fitted, trace: Trace, x: Floats, sds: Floats, rng: np.random.Generator
) -> Floats:
    """Continue the residuals from the last regular row, at sorted x with these stationary sds."""
    rows = np.argsort(trace.x)[-3:]  # Outliers come at most two in a row.
    points = fitted.spec.rows.at(rows)
    eta = fitted.parameters(points)
    law, classes = fitted.law(eta, points), fitted.known(points, latent=True).get("outliers")
    regular = np.ones(np.shape(eta[0]), bool) if classes is None else classes[:, rows] == 0
    last = len(rows) - 1 - regular[:, ::-1].argmax(axis=1)
    start = (fitted.y[rows] - law.mean())[np.arange(len(last)), last]
    step = np.median(np.diff(trace.term.sites))
    gaps = np.tile(np.diff(x, prepend=x[0]), (len(last), 1)) / step
    gaps[:, 0] = (x[0] - trace.x[rows][last]) / step
    phi = np.abs(eta[2]) ** gaps * np.where((eta[2] < 0) & (np.round(gaps) % 2 == 1), -1.0, 1.0)
    # The more the noise wanders, the more of a last residual is a level that has come to stay.
    lasting = start * np.ravel(np.maximum(eta[2], 0.0)) ** LASTING_POWER
    ahead = np.cumsum(gaps, axis=1) - 1.0
    added = lasting[:, None] * (1.0 - np.abs(eta[2]) ** np.maximum(ahead, 0.0))
    return carry_on(sds * rng.standard_normal(phi.shape), phi, start) + added


@for_each_series()
def forecast(
    idata: Inference,
    x: ArrayLike | None = None,
    *,
    steps: int | None = None,
    covariates: Table | None = None,
    random_seed: int | np.random.Generator | None = None,
    **extras: ArrayLike,
) -> xr.DataArray:
    """Return draws of y at later x, with dimensions chain, draw and point.

    Each draw is a path. It continues the trend, the seasons' latest shapes and the last residual.
    Under steps or lines, new changes arrive at the rate and of the sizes that the draw has seen.
    Outliers do not. A slope is damped as far as correlated noise could have passed for it.

    Parameters
    ----------
    x : places, optional
        After the last x that was fitted.
    steps : int, optional
        In place of x: continue the series' own spacing or calendar, business days included.
    covariates, random_seed, trials, exposure, weights, errors
        As for `predict_y`.
    """
    fitted, rng = need_fit(idata, "forecast"), np.random.default_rng(random_seed)
    trends = [trace for trace in fitted.traces(0) if not trace.span.period]
    tied = len(trends) == 1 and len(trends[0].term.sites) < len(trends[0].x)
    tied &= not fitted.is_correlated
    if len(trends) != 1 or tied or fitted.spec.formula or fitted.spec.family.curves:
        raise ValueError(
            "forecast needs a series: one trend in time, with one y at each time. For a "
            "regression, use `predict_y`."
        )
    if (x is None) == (steps is None):
        given = "neither" if x is None else "both"
        raise ValueError(f"forecast was given {given} of x and steps. Give one of them.")
    trend, (_, places, _) = trends[0], _series_points(fitted, x, "forecast")
    if steps is not None:
        steps = inputs.whole_number(steps, "steps", 1)
        limits.check_draws(len(fitted.posterior), steps)
        places = calendar.next_times(trend.term.sites, trend.axis, steps)
    points = _with_covariates(fitted, fitted.rows_at(places), covariates)
    fault = "x is not after the last x that was fitted"
    inputs.refuse_rows(places <= trend.x.max(), fault, "Give later places, or use `predict_y`.")
    limits.check_draws(len(fitted.posterior), points.size)
    points = _with_extras(fitted, points, extras)
    eta = fitted.parameters(points, rng=rng)
    eta[0] += _future_trend(fitted, trend, places, rng) - trend.common(places)[:, 0]
    law, order = fitted.law(eta, points), np.argsort(places)
    if "time" in fitted.spec.known:
        noise = _future_noise(fitted, trend, places[order], law.std()[:, order], rng)[
            :, np.argsort(order)
        ]
        values = law.mean() + noise
    else:
        values = law.rvs(random_state=rng)
    values = fitted.in_units(values)
    return fitted.posterior.label_draws(values, fitted.spec.name, x=trend.x_coordinate(places))
