"""The parts that the plots share: axes, bands, colours, labels and legends."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_auxspline.data.inputs import Axis
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import Link
from pymc_auxspline.plots.seasons import is_of_the_calendar, label_season
from pymc_auxspline.results.bands import envelope
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.results.knots import all_knots
from pymc_auxspline.traces.term import KnotTrace, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more curves than this, bands would hide one another.
MOST_BANDS = 8
# The share of the domain that a probability takes, when it is written out.
LABEL_WIDTH = 0.045
# An inch of an axis has room for this many names on end, or for this many letters side by side.
NAMES_PER_INCH, LETTERS_PER_INCH = 11, 14
# More points than this are drawn as an image, so that a saved PDF stays small.
MOST_VECTOR_POINTS = 5000


def axes_for(axis: Axis, ax: "Axes | None") -> "Axes":
    """Return axes to draw on, with numbers or dates along the bottom."""
    import matplotlib.pyplot as plt
    from matplotlib import dates

    if ax is None:
        ax = plt.subplots(figsize=(8, 4.5), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if axis.zone is not None:
        zone = getattr(axis.label(np.zeros(1)), "tz", None)
        ax.xaxis_date(zone)
        locator = dates.AutoDateLocator(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    return ax


def prepare(trace: KnotTrace, ax: "Axes | None") -> "Axes":
    """Return axes to draw on, with the term's x along the bottom."""
    ax = axes_for(trace.axis, ax)
    if trace.axis.zone is not None:
        label_season(ax, trace)
    else:
        ax.set_xlabel(trace.span.describe("x"))
    return ax


def name_ticks(ax: "Axes", names: list[str]) -> None:
    """Put some names at 0, 1, 2, ..., slanted if need be, or none if there is no room for them."""
    inches = ax.bbox.width / ax.figure.dpi
    shown = list(map(as_text, names)) if len(names) <= NAMES_PER_INCH * inches else []
    is_crowded = len(shown) * max(map(len, names)) > LETTERS_PER_INCH * inches
    is_full = len(shown) > 0.5 * NAMES_PER_INCH * inches
    angle = (90 if is_full else 40) * is_crowded
    size = "x-small" if is_full else "small"
    place = "right" if angle == 40 else "center"
    ax.set_xticks(range(len(shown)), shown, rotation=angle, ha=place, fontsize=size)
    ax.set_xlim(-0.7, len(names) - 0.3)


def as_text(text: object) -> str:
    """Return a name from the data in a form that Matplotlib shows as it is."""
    return "\N{ZERO WIDTH SPACE}" * str(text).startswith("_") + str(text).replace("$", r"\$")


def label_x(ax: "Axes", fitted: Fitted | None, name: str) -> None:
    """Name a term's x as the caller did: in a formula, or by the name of a column."""
    if fitted is None or (formula := fitted.spec.formula) is None:
        return
    for term in (one for one in fitted.spec.terms() if one.name == name):
        text = formula.labels.get("x" if term.reads else "y")
        if formula.function == "gam":
            text = formula.variables[term.x].text if term.reads else fitted.spec.name
        if text and not is_of_the_calendar(term.draws(fitted.posterior)):
            ax.set_xlabel(as_text(term.stored.term.span.describe(text)))


def name_of_y(fitted: Fitted | None, name: str) -> str | None:
    """Return the caller's name for the y that a term describes, if there is one."""
    if fitted is None or (formula := fitted.spec.formula) is None or fitted.spec.trend != name:
        return None
    text = fitted.spec.name if formula.function == "gam" else formula.labels.get("y")
    return text and as_text(text)


def grid(trace: Trace) -> Floats:
    """Return places across the domain, and closer together wherever the knots are."""
    places = all_knots(trace)[1]
    near_knots = np.quantile(places, np.linspace(0, 1, 400)) if len(places) else places
    return np.union1d(np.linspace(trace.space.lower, trace.space.upper, 400), near_knots)


def points(
    ax: "Axes",
    x: ArrayLike,
    y: Floats,
    colour: str | list[str],
    label: str,
    among: int,
    marker: str = "o",
) -> None:
    """Draw some points, smaller and fainter the more they are `among`."""
    crowd = max(among / 300.0, 1.0)
    ax.scatter(
        x, y, s=max(14.0 / crowd**0.5, 1.0), color=colour, alpha=max(0.7 / crowd**0.3, 0.1),
        linewidths=0, label=label, marker=marker, rasterized=among > MOST_VECTOR_POINTS,
    )  # fmt: skip


def scatter(
    ax: "Axes", trace: Trace, y: Floats, colour: str | list[str] = "0.3", label: str = "data"
) -> None:
    """Draw data at the training x."""
    points(ax, trace.label(trace.span.wrap(trace.x)), y, colour, label, len(y))


def adjusted(y: Floats, fitted: Fitted | None, link: Link) -> Floats:
    """Return a series without its seasons and covariates, unless it is a proportion."""
    return y if fitted is None else link.without(y, fitted.mean_besides_trend())


def edges(draws: Floats, prob: float, simultaneous: bool) -> Floats:
    """Return the two edges of a band that holds at each point, or at all of them together."""
    if simultaneous:
        return envelope(draws, prob)
    return np.quantile(draws, [0.5 - 0.5 * prob, 0.5 + 0.5 * prob], axis=0)


def band(
    ax: "Axes",
    x: ArrayLike,
    draws: Floats,
    prob: float,
    colour: str,
    labels: tuple[str, str],
    simultaneous: bool = False,
) -> Floats:
    """Draw the mean of some draws and their band, and return its edges."""
    ax.plot(x, draws.mean(axis=0), color=colour, label=labels[0])
    both = edges(draws, prob, simultaneous)
    ax.fill_between(x, both[0], both[1], color=colour, alpha=0.25, lw=0, label=labels[1])
    return both


def name_of_band(prob: float, simultaneous: bool) -> str:
    """Return a band's entry in a legend."""
    return f"{prob:.0%} {'simultaneous ' * simultaneous}band"


def against_zero(
    ax: "Axes", x: ArrayLike, draws: dict[str, Floats], prob: float, simultaneous: bool
) -> None:
    """Draw some named curves with their bands, and mark below where each band leaves zero."""
    is_alone, along = len(draws) == 1, ax.get_xaxis_transform()
    for j, (name, own) in enumerate(draws.items()):
        labels = name, name_of_band(prob, simultaneous) if is_alone else "_"
        lower, upper = band(ax, x, own, prob, colour_of(j), labels, simultaneous)
        apart = (lower > 0.0) | (upper < 0.0)
        ax.fill_between(
            x, 0.02 * j, 0.02 * (j + 1), where=apart, color="C1" if is_alone else colour_of(j),
            lw=0, transform=along, label="band leaves zero" if is_alone and apart.any() else "_",
        )  # fmt: skip
    ax.axhline(0.0, color="0.5", lw=0.8)


def curves(
    ax: "Axes", trace: Trace, shown: list[int], link: Link, prob: float, simultaneous: bool = False
) -> None:
    """Draw some of a term's curves through an inverse link. Many levels get thin lines."""
    x, through, of_band = grid(trace), link.invert, name_of_band(prob, simultaneous)
    if len(shown) > MOST_BANDS:
        x = x[:: max(len(x) // 120, 1)]
        few = trace.thinned(100)
        places = trace.label(x)
        means = np.hstack([through(few.curves(part)).mean(axis=0) for part in few.chunks(x)])
        ax.plot(places, means[shown].T, color="C0", lw=0.6, alpha=max(len(shown) ** -0.3, 0.15))
        if trace.pooled:
            common = through(trace.common(x)[:, 0])
            band(ax, places, common, prob, "k", ("common curve", of_band), simultaneous)
        return
    few = trace.thinned(4000 // (1 if simultaneous else len(shown)))
    draws = through(few.curves(x))
    for index in shown:
        name = "mean" if trace.labels is None else as_text(trace.labels[index])
        labels = name, of_band if len(shown) == 1 else "_"
        band(ax, trace.label(x), draws[:, index], prob, colour_of(index), labels, simultaneous)


def colour_of(index: int) -> str:
    """Return a curve's colour. The second of the cycle is kept for the knots."""
    return f"C{(0, 2, 3, 4, 5, 6, 8, 9)[int(index) % MOST_BANDS]}"


def colours_of_rows(trace: Trace) -> str | list[str]:
    """Return the colour of each row: its level's, if those are few."""
    few = trace.levels is not None and len(trace.levels) <= MOST_BANDS
    return [colour_of(level) for level in trace.by] if few else "0.3"  # type: ignore[union-attr]


def label_changes(
    ax: "Axes", trace: KnotTrace, table: pd.DataFrame, rows: tuple[float, float]
) -> None:
    """Write each change's probability at one of two heights, unless a surer one is in the way."""
    if table.empty:
        return
    places = trace.axis.places(table["location"], "location") / (
        trace.space.upper - trace.space.lower
    )
    taken: dict[float, list[float]] = {height: [] for height in rows}
    for place, change in zip(places, table.itertuples(), strict=True):
        for height, others in taken.items():
            if all(abs(place - other) > LABEL_WIDTH for other in others):
                others.append(place)
                text, along = f"{change.probability:.2f}", ax.get_xaxis_transform()
                ax.text(change.location, height, text, ha="center", size="x-small", transform=along)
                break


def legend(ax: "Axes", title: str | None = None) -> None:
    """Put the legend in a row above the axes."""
    ax.legend(
        frameon=False, fontsize="small", ncols=7, columnspacing=1, handletextpad=0.4,
        loc="lower right", bbox_to_anchor=(1, 0.98), title=title and as_text(title),
        title_fontsize="small",
    )  # fmt: skip


def knot_density(trace: KnotTrace, bins: int) -> tuple[Floats, Floats]:
    """Return the edges of equal bins, and the probability of a knot in each."""
    edges = np.linspace(trace.space.lower, trace.space.upper, bins + 1)
    draws, places = all_knots(trace)
    cells = np.unique(
        draws * bins + np.clip(np.searchsorted(edges, places, "right") - 1, 0, bins - 1)
    )
    return edges, np.bincount(cells % bins, minlength=bins) / len(trace.z)
