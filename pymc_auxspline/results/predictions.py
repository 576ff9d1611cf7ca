"""Predictions of y."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_auxspline.data import inputs, limits
from pymc_auxspline.data.inputs import Table
from pymc_auxspline.likelihoods.autoregressive import carry_on
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.results.draws import Inference
from pymc_auxspline.results.outcome import Outcome, Points, need_outcome
from pymc_auxspline.results.pieces import curve_breaks
from pymc_auxspline.results.trace import Trace

# New changes in one path of a forecast.
MOST_ARRIVALS = 10_000


def _with_extras(points: Points, given: dict[str, Any]) -> Points:
    extras = dict(points.extras)
    for key, value in given.items():
        if key not in extras:
            raise ValueError(f"{key} was not an argument of this fit. Leave it out.")
        extras[key] = inputs.per_row(value, key, points.size)
    return points._replace(extras=extras)


def _series_points(
    outcome: Outcome, x: ArrayLike | None, what: str
) -> tuple[Trace, Floats, Points]:
    traces = list(outcome.traces.values())
    if not all(np.array_equal(t.x, traces[0].x) and t.by is None for t in traces):
        raise ValueError(
            f"{what} at new x needs terms that share one x, and no `by`. Use `gam`, or pm.set_data "
            "and pm.sample_posterior_predictive."
        )
    places = traces[0].points(x)
    return traces[0], places, outcome.rows_at(places)


def _formula_points(outcome: Outcome, data: Table) -> Points:
    assert outcome.design is not None
    columns, extras = outcome.design.new_rows(data), outcome.rows_at(np.empty(0)).extras
    places = {s.name: s.places(columns) for p in outcome.design.predictors for s in p.smooths}
    extras |= {key: columns.values[key] for key in outcome.design.extras if key in columns.values}
    return Points(columns.size, places, extras, columns)


def predict_y(
    idata: Inference,
    data: Any = None,
    kind: str = "mean",
    *,
    random_seed: int | np.random.Generator | None = None,
    **extras: Any,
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
    random_seed : int, optional
        For new y and new levels.
    trials, exposure, weights, errors : optional
        For the new rows, if the fit had them. By default the column of `data` that `gam` was told
        of, or else the median.
    """
    inputs.one_of(kind, "kind", ("mean", "link", "draw"))
    outcome, rng, coords = need_outcome(idata, "predict_y"), np.random.default_rng(random_seed), {}
    if data is None:
        points = outcome.training()
        if outcome.trend:
            coords["x"] = (trace := outcome.traces[outcome.trend]).x_coordinate(trace.x)
    elif outcome.design is not None:
        points = _formula_points(outcome, data)
    else:
        trace, places, points = _series_points(outcome, data, "predict_y")
        coords["x"] = trace.x_coordinate(places)
    limits.check_draws(len(outcome.draws), points.size)
    points = _with_extras(points, extras)
    eta = outcome.parameters(points, rng=rng)
    if kind == "link" or (kind == "mean" and outcome.family == "student"):
        values = eta[0] if kind == "link" else outcome.natural(eta)[0]
    else:
        law = outcome.law(eta, points)
        values = law.mean() if kind == "mean" else law.rvs(random_state=rng)
    return outcome.draws.label_draws(values, outcome.name, **coords)


def _future_trend(trace: Trace, x: Floats, rng: np.random.Generator) -> Floats:
    """Continue the last piece, and add changes at each draw's own rate.

    A change jumps as one of that draw's did, and takes up the slope that the draw had at a random
    place. So in the long run a path drifts as the series has.
    """
    if trace.space.degree > 1:
        return trace.common(x)[:, 0]
    (low, end), total = trace.term.domain, len(trace)
    slopes = trace.common(np.linspace(low, end, 201), 1)[:, 0]
    slope, at = slopes[:, -1].copy(), np.full(total, end)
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
    outcome: Outcome, trace: Trace, x: Floats, sds: Floats, rng: np.random.Generator
) -> Floats:
    """Continue the residuals from the last regular row, at sorted x with these stationary sds."""
    rows = np.argsort(trace.x)[-3:]  # Outliers come at most two in a row.
    points = outcome.training()
    extras = {
        key: np.broadcast_to(value, trace.x.shape)[rows] for key, value in points.extras.items()
    }
    points = outcome.rows_at(trace.x[rows])._replace(extras=extras)
    eta = outcome.parameters(points)
    law, classes = outcome.law(eta, points), outcome.classes()
    regular = np.ones(eta[0].shape, bool) if classes is None else classes[:, rows] == 0
    last = len(rows) - 1 - regular[:, ::-1].argmax(axis=1)
    start = (outcome.y[rows] - law.mean())[np.arange(len(last)), last]
    step = np.median(np.diff(trace.term.sites))
    gaps = np.tile(np.diff(x, prepend=x[0]), (len(last), 1)) / step
    gaps[:, 0] = (x[0] - trace.x[rows][last]) / step
    phi = np.abs(eta[2]) ** gaps * np.where((eta[2] < 0) & (np.round(gaps) % 2 == 1), -1.0, 1.0)
    return carry_on(sds * rng.standard_normal(phi.shape), phi, start)


def forecast(
    idata: Inference,
    x: ArrayLike,
    *,
    random_seed: int | np.random.Generator | None = None,
    **extras: Any,
) -> xr.DataArray:
    """Return draws of y at later x, with dimensions chain, draw and point.

    Each draw is a path. It continues the trend, the seasons and the last residual. Under steps or
    lines, new changes arrive at the rate and of the sizes that the draw has seen. Outliers do not.

    Parameters
    ----------
    x : places
        After the last x that was fitted.
    random_seed, trials, exposure, weights, errors
        As for `predict_y`.
    """
    outcome, rng = need_outcome(idata, "forecast"), np.random.default_rng(random_seed)
    trends = [t for name in outcome.terms[0] if not (t := outcome.traces[name]).span.period]
    tied = len(trends) == 1 and len(trends[0].term.sites) < len(trends[0].x)
    if len(trends) != 1 or tied or outcome.design is not None or outcome.family == "genpareto":
        raise ValueError(
            "forecast needs a series: one trend in time, with one y at each time. For a "
            "regression, use `predict_y`."
        )
    trend, (_, places, points) = trends[0], _series_points(outcome, x, "forecast")
    fault = "x is not after the last x that was fitted"
    inputs.refuse_rows(places <= trend.x.max(), fault, "Give later places, or use `predict_y`.")
    limits.check_draws(len(outcome.draws), points.size)
    points = _with_extras(points, extras)
    eta = outcome.parameters(points)
    eta[0] += _future_trend(trend, places, rng) - trend.common(places)[:, 0]
    law, order = outcome.law(eta, points), np.argsort(places)
    if outcome.family == "autoregressive":
        noise = _future_noise(outcome, trend, places[order], law.std()[:, order], rng)[
            :, np.argsort(order)
        ]
        values = law.mean() + noise
    else:
        values = law.rvs(random_state=rng)
    return outcome.draws.label_draws(values, outcome.name, x=trend.x_coordinate(places))
