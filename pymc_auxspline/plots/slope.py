"""The slope of a curve, or a higher derivative."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_auxspline.plots import canvas
from pymc_auxspline.results.responses import Responses

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_slope(
    responses: Responses,
    name: str | None,
    derivative: int,
    ax: "Axes | None",
    prob: float,
    simultaneous: bool,
) -> "Axes":
    """Draw a derivative of each of a term's curves, or of the one that was picked."""
    result, level = responses.one("plot_curve with a derivative", has_levels=True), responses.level
    trace = result.curve(name)
    if derivative > trace.space.degree:
        raise ValueError(
            f"derivative={derivative} is zero throughout for {trace.name!r}, whose degree is "
            f"{trace.space.degree}. Use `changes`, or fit a higher degree."
        )
    shown = range(trace.width) if level is None else [trace.which_curve(level)]
    if len(shown) > canvas.MOST_BANDS:
        raise ValueError(f"{trace.name!r} has {len(shown)} levels. Pick one with curve=.")
    x = canvas.grid(trace)
    few = trace.thinned(4000)
    draws = np.concatenate([few.reported(part, derivative)[:, shown] for part in few.chunks(x)], -1)
    names = ["mean"] if trace.labels is None else [canvas.as_text(trace.labels[j]) for j in shown]
    ax = canvas.prepare(trace, ax)
    each = dict(zip(names, draws.swapaxes(0, 1), strict=True))
    canvas.against_zero(ax, trace.label(x), each, prob, simultaneous)
    what = "slope" if derivative == 1 else f"derivative {derivative}"
    ax.set_ylabel(canvas.as_text(f"{what} of {trace.name}{', per day' * bool(trace.axis.zone)}"))
    canvas.label_x(ax, result.model, trace.name)
    canvas.legend(ax)
    return ax
