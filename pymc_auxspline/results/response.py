"""The observed data that go with a curve, and how they scatter about it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.results.draws import group
from pymc_auxspline.results.outcome import Outcome, find_outcome
from pymc_auxspline.results.trace import STEP_LABELS, Trace, term_names

INVERSE_LINKS: dict[str, Callable[[Any], Any]] = {
    "identity": lambda curve: curve,
    "log": lambda curve: np.exp(np.minimum(curve, 700.0)),
    "logit": special.expit,
}


class Response(NamedTuple):
    """Observed data on the scale of the curve's inverse link."""

    name: str
    y: Floats
    link: str


def describes_y(trace: Trace, outcome: Outcome | None) -> bool:
    """Tell whether a curve is the mean of y through a link, but for any seasons.

    If the trace does not say, it may be, provided that the curve has a level of its own.
    """
    if outcome is not None:
        return outcome.trend == trace.name
    part = trace.stat("role")
    return trace.settings.intercept and (part is None or part[0] >= 0)


def find_response(trace: Trace, curve: int = 0, link: str | None = None) -> Response | None:
    """Return the observed variable that a curve describes, if there is one.

    A trace does not hold its model. Where it does not tell, this is the variable and the link that
    fit best, provided that they do about as well as a constant.
    """
    outcome = find_outcome(trace.idata)
    if outcome is not None and describes_y(trace, outcome) and link in (None, outcome.link):
        with np.errstate(invalid="ignore"):
            return Response(outcome.name, outcome.y / outcome.units(), outcome.link)
    if link is None and not describes_y(trace, outcome):
        return None
    rows = np.linspace(0, len(trace.x) - 1, min(len(trace.x), 2000)).astype(int)
    few, best, least = trace.thinned(200), None, 1.25
    if trace.by is None:
        mean = few.mean(trace.x[rows])[curve]
    else:
        mean = few.at_rows(trace.x[rows], trace.by[rows]).mean(axis=0)
    own = tuple(f"{name}_{part}" for name in term_names(trace.idata) for part in ("z", "gamma"))
    for name, values in group(trace.idata, "observed_data").items():
        if values.shape != trace.x.shape or name in own:
            continue
        y = values.values.astype(float)
        possible = {
            "identity": True,
            "log": y.min() >= 0.0,
            "logit": y.min() >= 0.0 and y.max() <= 1.0,
        }
        for option in [link] if link else [option for option, fits in possible.items() if fits]:
            with np.errstate(over="ignore"):
                error = np.mean((y[rows] - INVERSE_LINKS[option](mean)) ** 2)
            error /= y[rows].var() + 1e-300
            if error < least or (link and best is None):
                best, least = Response(str(name), y, option), error
    return best


def link_of(trace: Trace) -> str:
    """Return the link of the predictor that a term is part of."""
    outcome = find_outcome(trace.idata)
    if outcome is not None and trace.name in outcome.terms[0]:
        return outcome.link
    response = find_response(trace)
    return "identity" if response is None else response.link


def noise_sd(trace: Trace) -> Floats | None:
    """Return the draws of the sd, if the sampler found y to be normal about the curve itself."""
    found = (trace.stat(f"{label}noise_sd") for label in STEP_LABELS)
    return next((draws for draws in found if draws is not None), None)


def prediction_band(
    trace: Trace, x: Floats, response: Response | None, prob: float
) -> tuple[Floats, Floats]:
    """Return places, and the bounds of shape (2, points) that hold a share `prob` of new y."""
    tails, rng = [(1 - prob) / 2, (1 + prob) / 2], np.random.default_rng(0)  # No flicker.
    outcome = find_outcome(trace.idata)
    if outcome is not None and outcome.trend == trace.name and trace.by is None:
        rows = outcome.rows_at(x)
        law = outcome.law(outcome.parameters(rows, seasons=False), rows)
        return x, np.quantile(law.rvs(random_state=rng) / outcome.units(rows), tails, axis=0)
    if (sd := noise_sd(trace)) is not None:
        return x, np.quantile(rng.normal(trace.curves(x)[:, 0], sd[:, None]), tails, axis=0)
    predictive = group(trace.idata, "posterior_predictive")
    if (
        response is None
        or response.name not in predictive
        or predictive[response.name].shape[2:] != trace.x.shape
    ):
        raise ValueError(
            f"predictive=True needs the distribution of y about {trace.name!r}, which this trace "
            "does not hold. Call pm.sample_posterior_predictive(idata, "
            "extend_inferencedata=True) first."
        )
    return trace.x, np.quantile(predictive[response.name].values, tails, axis=(0, 1))
