"""Several series one above another, with the changes that they share."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY
from pymc_auxspline.plots import canvas
from pymc_auxspline.results.changes import shared_changes
from pymc_auxspline.results.loading import Result
from pymc_auxspline.results.observations import find_observations
from pymc_auxspline.results.responses import Responses

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each series has a strip of height one. Its data fill this much of that.
FILLED = 0.8
# Inches for each strip, and for the whole figure at most.
STRIP_HEIGHT, MOST_HEIGHT = 0.9, 16.0
# With more series than this, their names need a small font.
MANY_SERIES = 40


def _strip(
    ax: "Axes",
    result: Result,
    middle: float,
    prob: float,
    data: bool,
    future: xr.DataArray | None,
    simultaneous: bool,
) -> None:
    """Draw one series on a scale of its own, without its seasons."""
    trace, fitted = result.curve(None), result.model
    seen = find_observations(result, trace)
    tail = (1.0 - prob) / 2.0
    x = canvas.grid(trace)
    link = IDENTITY if seen is None else seen.link
    x = x[(x >= trace.x.min()) & (x <= trace.x.max())]
    draws = link.invert(trace.thinned(4000 if simultaneous else 500).curves(x)[:, 0])
    y = None if seen is None or not data else canvas.adjusted(seen.y, fitted, link)
    shown = [*np.quantile(draws.mean(axis=0), [0.0, 1.0])]
    shown += [] if y is None else [*np.nanquantile(y, [0.005, 0.995])]
    if future is not None:
        units = fitted.units(fitted.rows_at(np.empty(0))) if fitted else 1.0
        ahead = future.quantile([tail, 0.5, 1.0 - tail], ("chain", "draw")).values / units
        shown += [ahead[1].min(), ahead[1].max()]
    centre = (min(shown) + max(shown)) / 2.0
    size = float(np.ptp(shown)) or 1.0
    size = max(size, 1e-3 * abs(centre))  # Lest the rounding of a constant series fill its strip.

    def place(values: Floats) -> Floats:
        return middle + np.clip(FILLED * (values - centre) / size, -0.5, 0.5)

    if y is not None:
        canvas.scatter(ax, trace, place(y), "0.55", "_")
    canvas.band(ax, trace.label(x), place(draws), prob, "C0", ("_", "_"), simultaneous)
    if future is not None:
        later = trace.label(trace.axis.places(future["x"], "forecast"))
        low, median, high = place(ahead)
        ax.plot(later, median, color="C2")
        ax.fill_between(later, low, high, color="C2", alpha=0.2, lw=0)


def plot_several(
    responses: Responses,
    ax: "Axes | None",
    prob: float,
    data: bool,
    forecast: xr.DataArray | None,
    simultaneous: bool,
) -> "Axes":
    """Mark each change across all the series, and more strongly in those that took part."""
    import matplotlib.pyplot as plt

    shared = responses.together
    assert shared is not None
    count = len(shared.labels)
    if ax is None:
        height = min(1.5 + STRIP_HEIGHT * count, MOST_HEIGHT)
        ax = plt.subplots(figsize=(8, height), layout="constrained")[1]
    ax = canvas.prepare(shared, ax)
    table, chances = shared_changes(responses)
    for row, label in enumerate(shared.labels):
        future = None if forecast is None else forecast.isel(curve=row).sortby("x")
        _strip(ax, responses.member(label), -row, prob, data, future, simultaneous)
        ax.axhline(-row - 0.5, color="0.9", lw=0.6, zorder=0)
    for change, own in zip(table.itertuples(), chances, strict=True):
        ax.axvspan(change.lower, change.upper, color="C1", alpha=0.1, lw=0, zorder=0)
        for row in np.flatnonzero(own > 0.5).tolist():
            ax.vlines(change.location, -row - 0.45, -row + 0.45, color="C1", alpha=own[row])
    top = count + 0.45  # The height of the axes, in strips.
    canvas.label_changes(ax, shared, table, ((count + 0.03) / top, (count + 0.23) / top))
    first = responses.member(shared.labels[0])
    canvas.label_x(ax, first.model, first.curve(None).name)
    ax.set_yticks(-np.arange(count), map(canvas.as_text, shared.labels))
    ax.tick_params("y", length=0, labelsize="medium" if count <= MANY_SERIES else "xx-small")
    ax.spines["left"].set_visible(False)
    ax.set_ylim(0.5 - count, 0.95)
    return ax
