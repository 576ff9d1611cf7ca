"""The return level along x."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import inputs
from pymc_auxspline.plots import canvas
from pymc_auxspline.results.extremes import return_level
from pymc_auxspline.results.fitted import read_fit
from pymc_auxspline.results.knots import describe
from pymc_auxspline.traces.draws import group
from pymc_auxspline.traces.term import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_return_level(
    idata: Inference,
    name: str | None = None,
    years: float = 50,
    threshold: float | None = None,
    rate: float | None = None,
    per_year: float = 365.25,
    *,
    ax: "Axes | None" = None,
    link: str | None = None,
    prob: float = 0.95,
) -> "Axes":
    """Plot the return level along x: its median and band, its predictive value, and the data.

    The term's two curves must be the scale and the shape of a `GenPareto`, in that order.

    Parameters
    ----------
    years, threshold, rate, per_year
        As for `return_level`. `threshold` and `rate` default to those given to `fit`.
    link : {"log", "identity"}, optional
        The link of the scale: by default that of `fit`, or else "log".
    """
    trace = Trace(idata, name)
    if len(trace.loc) != 2:
        raise ValueError(
            f"{trace.name!r} has {len(trace.loc)} curve(s). Return levels need curves=2: the "
            "scale, then the shape."
        )
    fitted = read_fit(idata)
    facts = fitted.spec.facts if fitted else {}
    link = link or (fitted.spec.link if fitted else "log")
    inputs.one_of(link, "link", ("log", "identity"))
    given = {}
    for key, value in (("threshold", threshold), ("rate", rate)):
        if value is None and key not in facts:
            raise ValueError(f"{key} is not in the trace. Pass {key}=, as for `return_level`.")
        given[key] = facts[key] if value is None else inputs.number(value, key)
    x = np.linspace(trace.space.lower, trace.space.upper, 200)
    scale, xi = trace.curves(x).transpose(1, 0, 2)
    # With no link the scale is positive at the data, but a draw may dip below zero between them.
    sigma = np.exp(scale) if link == "log" else np.maximum(scale, 1e-300)
    arguments = (
        sigma,
        xi,
        inputs.number(years, "years"),
        given["threshold"],
        given["rate"],
        per_year,
    )
    levels = np.asarray(return_level(*arguments))
    table, ax, places = describe(levels, prob), canvas.prepare(trace, ax), trace.label(x)
    observed = [
        y.values for y in group(idata, "observed_data").values() if y.shape == trace.x.shape
    ]
    if len(observed) == 1:
        # A model may observe the excesses, or the values themselves.
        least = facts.get("threshold", observed[0].min())
        canvas.scatter(ax, trace, observed[0] + given["threshold"] * (least < given["threshold"]))
    ax.plot(places, np.median(levels, axis=0), color="C0", label="median")
    ax.fill_between(
        places,
        table["lower"],
        table["upper"],
        color="C0",
        alpha=0.25,
        lw=0,
        label=f"{prob:.0%} band",
    )
    ax.plot(places, return_level(*arguments, predictive=True), "--", color="C3", label="predictive")
    ax.set_ylabel(f"{years:g}-year return level")
    ax.legend(frameon=False, fontsize="small")
    return ax
