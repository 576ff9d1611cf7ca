"""What is wrong with a fit, in words, with the gravest problem first."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import limits
from pymc_auxspline.results.checks import misfit_warning
from pymc_auxspline.results.diagnostics import model_convergence, trade_off
from pymc_auxspline.results.loading import Result
from pymc_auxspline.results.responses import Responses
from pymc_auxspline.traces.draws import CUT_SHORT, draws_of, group

# The usual bound of 1.01 is for one quantity, and this is the worst of many points.
R_HAT_LIMIT = 1.02
# With fewer effective draws than this in a chain, R-hat itself is unreliable.
LEAST_ESS_PER_CHAIN = 50
# A run with fewer draws than this is taken for a trial, and gets no warning about convergence.
FEWEST_DRAWS = 100
# This many series of a frame, or quantities that have not converged, are named.
MOST_NAMED = 5
# A variable is said to trade off with a curve from this correlation on.
LEAST_TRADE_OFF = 0.4


def _with_others(names: pd.Index) -> str:
    """Say which quantities after the first have the same fault."""
    if len(names) == 1:
        return ""
    more = f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
    return f" The same goes for {', '.join(map(repr, names[1:MOST_NAMED]))}{more}."


def _trade_off(result: Result, names: pd.Index) -> str:
    """Name the variable that trades off with the first curve among some names, if one does."""
    curve = next((name for name in names if name in result.splines), None)
    found = None if curve is None else trade_off(result, curve)
    if found is None or abs(found[1]) < LEAST_TRADE_OFF:
        return ""
    return (
        f" The curve {curve!r} trades off with {found[0]!r} (correlation {found[1]:.2f}), so the "
        "data hardly tell the two apart. A tighter prior on either would help."
    )


def _disagreement(table: pd.DataFrame, result: Result) -> str:
    high = table["r_hat"][table["r_hat"] > R_HAT_LIMIT].sort_values(ascending=False)
    if high.empty:
        return ""
    return (
        f"The chains disagree about {high.index[0]!r}: R-hat is {high.iloc[0]:.3f}."
        f"{_with_others(high.index)} Run longer, with more `tune` and `draws`, and compare the "
        f"chains' curves.{_trade_off(result, high.index)}"
    )


def _few_draws(table: pd.DataFrame, chains: int) -> str:
    low = table["ess"][table["ess"] < LEAST_ESS_PER_CHAIN * chains].sort_values()
    if low.empty:
        return ""
    return (
        f"{low.index[0]!r} has only {low.iloc[0]:.0f} effective draws.{_with_others(low.index)} "
        "Ask for more `draws`."
    )


def _crowding(result: Result, can_wait: bool) -> Iterator[str]:
    """Say which terms press against their most knots.

    Noise that the model lacks fills a curve with knots, so advice about a default limit waits until
    the noise is right. It cannot wait if the chains disagree, since a full term mixes badly.
    """
    for trace in result.curves():
        share = float(np.mean(trace.count == trace.term.max_knots))
        if not can_wait or trace.term.max_knots < limits.FEWEST_SLOTS:
            yield limits.crowding_advice(trace.name, share, trace.term)
    for name, component in result.surfaces.items():
        surface = component.draws(result.posterior)
        most = surface.knots.shape[1]
        if (share := float(np.mean(surface.count == most))) > limits.CROWDED_SHARE:
            yield (
                f"{share:.0%} of the draws of {name!r} have {most} knots, the most allowed, so the "
                "surface may be too stiff. Raise `max_knots`, unless that limit is meant."
            )


def _divergences(idata: Inference) -> str:
    stats = draws_of(idata, "sample_stats")
    count = int(stats["diverging"].sum()) if "diverging" in stats else 0
    return f"NUTS had {count} divergences. Raise `target_accept`." * (count > 0)


def _of_several(responses: Responses) -> list[str]:
    """Return the problems of the first few series that have any, and any crowding of the count."""
    shared = responses.shared
    assert shared is not None
    each = {label: problems_of(responses.member(label)) for label in shared.labels}
    labels = [label for label, texts in each.items() if texts]
    found = [f"In the series {label!r}: {' '.join(each[label])}" for label in labels[:MOST_NAMED]]
    if len(labels) > MOST_NAMED:
        found.append(f"See `summary` with curve= for the problems of {labels[MOST_NAMED:]}.")
    share = np.mean(shared.count == shared.term.max_knots)
    if share > limits.CROWDED_SHARE and shared.term.max_knots >= limits.FEWEST_SLOTS:
        found.append(
            f"{share:.0%} of the draws have {shared.term.max_knots} changes in all, the most "
            "allowed. Raise `max_knots`, or fit series that have little in common with `fit_many`."
        )
    return found


def interruption(idata: Inference) -> list[str]:
    """Return what a run that was cut short says of itself."""
    text = group(idata, "posterior").attrs.get(CUT_SHORT)
    return [str(text)] if text else []


def unconverged(table: pd.DataFrame, chains: int) -> pd.DataFrame:
    """Return the rows of `model_convergence` that a warning would name."""
    return table[(table["r_hat"] > R_HAT_LIMIT) | (table["ess"] < LEAST_ESS_PER_CHAIN * chains)]


def problems(idata: Inference) -> list[str]:
    """Return what is wrong with a whole trace, with the remedies."""
    responses = Responses.with_models(idata)
    if responses.shared is None:
        return problems_of(responses.whole)
    return interruption(idata) + _of_several(responses)


def problems_of(result: Result, table: pd.DataFrame | None = None) -> list[str]:
    """Return what is wrong with one response. Its `model_convergence` may be given.

    Nothing can be trusted if the chains disagree. Next comes a model that is wrong, and then one
    that is too stiff. Too few effective draws only blur the figures.
    """
    idata, fitted = result.idata, result.model
    chains, draws = result.posterior.shape
    disagreement = few_draws = ""
    if draws >= FEWEST_DRAWS:
        table = model_convergence(result) if table is None else table
        disagreement = _disagreement(table, result)
        few_draws = "" if disagreement else _few_draws(table, chains)
    misfit = misfit_warning(fitted) if fitted else ""
    crowding = _crowding(result, bool(misfit) and not disagreement)
    found = [disagreement, _divergences(idata), misfit, *crowding, few_draws]
    return interruption(idata) + list(filter(None, found))
