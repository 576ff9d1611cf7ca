"""The curve, with its data and its knots."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_auxspline import inputs
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import wrap
from pymc_auxspline.plots import canvas
from pymc_auxspline.results.knots import describe
from pymc_auxspline.results.response import INVERSE_LINKS, find_response, prediction_band
from pymc_auxspline.results.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of the axes' height that the knots get.
STRIP = 0.1


def _steady_mean(draws: Floats) -> Floats:
    """Return the mean, but without the most extreme draws wherever those alone decide it.

    With a fixed c or the user's own intervals, a rare draw can be vast between two values of x.
    """
    least, low, high, most = np.quantile(draws, [0.01, 0.25, 0.75, 0.99], axis=0)
    mean, clipped = draws.mean(axis=0), np.clip(draws, least, most).mean(axis=0)
    return np.where(np.abs(mean - clipped) > 0.1 * (high - low), clipped, mean)


def plot_curve(
    idata: Any,
    name: str,
    *,
    ax: "Axes | None" = None,
    prob: float = 0.95,
    predictive: bool = False,
    link: str | None = None,
    curve: Any = None,
    data: bool = True,
) -> "Axes":
    """Plot the data, the curve's mean and band, and along the bottom where the knots lie.

    Where a few extreme draws would decide the mean, they are clipped to the 1% and 99% points.

    Parameters
    ----------
    prob : float
        The probability in the bands, at each x.
    predictive : bool
        Add the band for new y. Unless the trace is from `fit`, or y is normal about the curve
        with one sd, call `pm.sample_posterior_predictive(..., extend_inferencedata=True)` first.
    link : {"identity", "log", "logit"}, optional
        The curve is drawn through the inverse of this. By default it is the link under which the
        curve describes an observed variable; if there is none, the curve is drawn as it is, alone.
    curve : name or index, optional
        One of several curves. By default, all.
    data : bool
        Whether to draw the observed data.
    """
    trace, prob = Trace(idata, name), inputs.probability(prob, "prob")
    if link is not None:
        inputs.one_of(link, "link", INVERSE_LINKS)
    shown = list(range(len(trace.loc))) if curve is None else [trace.which_curve(curve)]
    response, x = find_response(trace, shown[0], link), canvas.grid(trace)
    band = prediction_band(trace, x, response, prob) if predictive else None
    if link is None:
        link = "identity" if response is None else response.link
    ax, draws = canvas.prepare(trace, ax), trace.curves(x)
    if data and response is not None and response.link == link:
        canvas.scatter(ax, trace, response.y)
    if band is not None:
        places = band[0] if band[0] is x else wrap(trace.space, band[0])
        order = places.argsort()
        ax.fill_between(
            trace.label(places[order]),
            *band[1][:, order],
            color="C0",
            alpha=0.12,
            lw=0,
            label=f"{prob:.0%} of new y",
        )
    for index in shown:
        values, colour = INVERSE_LINKS[link](draws[:, index]), f"C{2 * index}"
        table = describe(values, prob)
        label = "mean" if trace.labels is None else str(trace.labels[index])
        ax.plot(trace.label(x), _steady_mean(values), color=colour, label=label)
        label = f"{prob:.0%} band" if index == shown[0] else "_"
        ax.fill_between(
            trace.label(x),
            table["lower"],
            table["upper"],
            color=colour,
            alpha=0.3,
            lw=0,
            label=label,
        )
    low, high = ax.get_ylim()
    ax.set_ylim(low - (high - low) * STRIP / (1 - STRIP), high)
    edges, chance = canvas.knot_density(trace, 120)
    # A knot that is nowhere likely should look it, so the tallest bar stands for at least 0.2.
    heights = np.append(chance, chance[-1]) * STRIP / max(chance.max(), 0.2)
    ax.fill_between(
        trace.label(edges),
        heights,
        step="post",
        color="C1",
        lw=0,
        transform=ax.get_xaxis_transform(),
        label="knots",
    )
    ax.set_ylabel({"identity": "{}", "log": "exp({})", "logit": "logistic({})"}[link].format(name))
    ax.legend(
        frameon=False,
        fontsize="small",
        ncols=6,
        loc="lower right",
        bbox_to_anchor=(1, 0.98),
        columnspacing=1,
    )
    return ax
