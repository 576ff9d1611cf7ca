"""The curve: its draws, its point estimates and its peak."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_auxspline import inputs, limits
from pymc_auxspline.numerics.curve import evaluate
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.products import sparse_design
from pymc_auxspline.numerics.shapes import highest_points
from pymc_auxspline.results.response import STEP_LABELS, find_response, noise_sd
from pymc_auxspline.results.trace import Trace


def predict(idata: Any, name: str, x: Any = None, derivative: int = 0) -> xr.DataArray:
    """Return draws of the curve, or of a derivative, with dimensions chain, draw, (curve,) point.

    Parameters
    ----------
    idata : what `pm.sample` or `fit` returned
    name : str
        The name of the term.
    x : places, optional
        Where to evaluate it, inside the domain or beyond. By default, the training x.
    derivative : int
        For dates, derivatives are per day. At a knot they are those from the right.
    """
    trace, derivative = Trace(idata, name), inputs.whole_number(derivative, "derivative")
    points = trace.points(x)
    size = 8 * len(trace.z) * len(trace.loc) * len(points)
    if size > 2 * limits.MAX_TRACE_BYTES:
        raise ValueError(
            f"The draws at {len(points):,} points would take {size / 2**30:.0f} GiB. "
            "Pass a shorter x, or use `estimate` for the mean."
        )
    return trace.array(
        trace.curves(points, derivative), ("point",), x=("point", trace.axis.label(points))
    )


def estimate(idata: Any, name: str, x: Any = None, method: str = "bma") -> xr.DataArray:
    """Return one curve, with dimensions (curve,) point.

    Parameters
    ----------
    idata, name, x
        As for `predict`.
    method : {"bma", "map"}
        "bma" averages over all the draws: the posterior mean. "map" takes the most probable
        knots that were visited, with least-squares coefficients if y is normal about the curve,
        and otherwise the most probable draw.
    """
    inputs.one_of(method, "method", ("bma", "map"))
    trace = Trace(idata, name)
    points = trace.points(x)
    values = trace.mean(points) if method == "bma" else _map_curve(trace, points)
    return trace.array(values, ("point",), draws=False, x=("point", trace.axis.label(points)))


def _most_probable_draw(trace: Trace) -> int:
    """Rank the draws by the density that the last step to touch them reported.

    Each step reports the first coefficient as it left it, which shows whether it was the last.
    """
    first = (
        trace.posterior[f"{trace.name}_beta"]
        .transpose("chain", "draw", ...)
        .values.reshape(len(trace.z), -1)[:, 0]
    )
    reports = [
        (trace.stat(f"{label}log_posterior"), trace.stat(f"{label}first_beta"))
        for label in STEP_LABELS
    ]
    final = [
        (np.mean(left == first), i)
        for i, (density, left) in enumerate(reports)
        if density is not None
    ]
    if not final or max(final)[0] == 0.0:
        raise ValueError(
            "method='map' needs the sample_stats that this package's steps report for "
            f"{trace.name!r}. Sample with them and keep that group, or use method='bma'."
        )
    density, left = reports[max(final)[1]]
    assert density is not None
    return int(np.argmax(np.where(left == first, density, -np.inf)))


def _map_curve(trace: Trace, x: Floats) -> Floats:
    draw = _most_probable_draw(trace)
    knots, beta = trace.knots(draw), trace.beta[draw]
    response = None if noise_sd(trace) is None else find_response(trace, link="identity")
    if response is not None:
        design, mean = sparse_design(trace.space, knots, trace.x), response.y.mean()
        beta = np.linalg.solve((design.T @ design).toarray(), design.T @ (response.y - mean))[None]
        beta += mean if trace.settings.intercept else trace.loc[0]
    return evaluate(trace.space, knots, beta, np.array(x), 0)


def peak(idata: Any, name: str, lower: Any = None, upper: Any = None) -> xr.Dataset:
    """Return draws of the `location` and `height` of the curve's maximum over a range.

    The range is the domain by default. The location of a flat top is its middle. Dates come
    back as UTC `datetime64`, with the term's zone in the attribute `time_zone`.
    """
    trace = Trace(idata, name)
    low, high = trace.bounds(lower, upper)
    if not np.isfinite(low + high):
        raise ValueError(
            f"lower={lower!r} and upper={upper!r} must be finite. Leave one out to mean the "
            "domain's end."
        )
    location, height = highest_points(trace.space, trace.z, trace.gamma, trace.beta, low, high)
    attrs = {}
    if trace.axis.zone is not None:
        dates = inputs.Axis(inputs.NAIVE).label(location.ravel() + trace.origin)
        location, attrs = dates.to_numpy().reshape(location.shape), {"time_zone": trace.axis.zone}
    return xr.Dataset(
        {"location": trace.array(location).assign_attrs(attrs), "height": trace.array(height)}
    )
