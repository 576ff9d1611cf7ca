"""What the plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import wrap
from pymc_auxspline.results.knots import all_knots
from pymc_auxspline.results.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def prepare(trace: Trace, ax: "Axes | None") -> "Axes":
    """Return axes to draw on, with the term's x along the bottom."""
    import matplotlib.pyplot as plt
    from matplotlib import dates

    if ax is None:
        ax = plt.subplots(figsize=(8, 4.5), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if trace.axis.zone is not None:
        zone = trace.label([0.0]).tz
        ax.xaxis_date(zone)
        locator = dates.AutoDateLocator(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    else:
        ax.set_xlabel(f"x modulo {trace.space.upper:g}" if trace.space.periodic else "x")
    return ax


def grid(trace: Trace) -> Floats:
    """Return places across the domain, and closer together wherever the knots are."""
    places = all_knots(trace)[1]
    near_knots = np.quantile(places, np.linspace(0, 1, 400)) if len(places) else places
    return np.union1d(np.linspace(trace.space.lower, trace.space.upper, 400), near_knots)


def scatter(ax: "Axes", trace: Trace, y: Floats) -> None:
    """Draw data at the training x."""
    crowd = max(len(y) / 300.0, 1.0)
    ax.scatter(
        trace.label(wrap(trace.space, trace.x)), y, s=max(14.0 / crowd**0.5, 1.0), color="0.3",
        alpha=max(0.7 / crowd**0.3, 0.1), linewidths=0, label="data", rasterized=len(y) > 5000,
    )  # fmt: skip


def knot_density(trace: Trace, bins: int) -> tuple[Any, Floats]:
    """Return the edges of equal bins, and the probability of a knot in each."""
    edges = np.linspace(trace.space.lower, trace.space.upper, bins + 1)
    draws, places = all_knots(trace)
    cells = np.unique(
        draws * bins + np.clip(np.searchsorted(edges, places, "right") - 1, 0, bins - 1)
    )
    return edges, np.bincount(cells % bins, minlength=bins) / len(trace.z)
