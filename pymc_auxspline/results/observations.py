"""The observed data that go with a curve, and how they scatter about it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.precision import LARGEST_EXPONENT, TINY
from pymc_auxspline.results.fitted import Fitted, is_one_of_several, read_fit
from pymc_auxspline.traces.draws import group
from pymc_auxspline.traces.term import STEP_LABELS, Trace, term_names

INVERSE_LINKS: dict[str, Callable[[Floats], Floats]] = {
    "identity": lambda curve: curve,
    "log": lambda curve: np.exp(np.minimum(curve, LARGEST_EXPONENT)),
    "logit": special.expit,
}

# A curve is compared with each observed variable on this many rows and draws, which is quick.
COMPARED_ROWS, COMPARED_DRAWS = 2000, 200
# It may describe a variable if its squared error is at most this many times that of a constant.
MOST_ERROR = 1.25


class Observations(NamedTuple):
    """Observed data on the scale of the curve's inverse link."""

    name: str
    y: Floats
    link: str


def describes_y(trace: Trace, fitted: Fitted | None) -> bool:
    """Tell whether a curve is the mean of y through a link, but for any seasons.

    If the trace does not say, it may be, provided that the curve has a level of its own.
    """
    if fitted is not None:
        return fitted.spec.trend == trace.name
    return trace.settings.intercept and not is_one_of_several(trace)


def find_observations(trace: Trace, curve: int = 0, link: str | None = None) -> Observations | None:
    """Return the observed variable that a curve describes, if there is one.

    Where the trace holds no record of the model, this is the variable and the link that fit best,
    provided that they do about as well as a constant.
    """
    fitted = read_fit(trace.idata)
    if fitted is not None and trace.logged:
        shown = (fitted.y, "identity") if link == "identity" else (np.exp(fitted.y), "log")
        return Observations(fitted.spec.name, *shown)
    if fitted is not None and describes_y(trace, fitted) and link in (None, fitted.spec.link):
        with np.errstate(invalid="ignore"):
            return Observations(fitted.spec.name, fitted.y / fitted.units(), fitted.spec.link)
    if link is None and not describes_y(trace, fitted):
        return None
    rows = np.linspace(0, len(trace.x) - 1, min(len(trace.x), COMPARED_ROWS)).astype(int)
    few = trace.thinned(COMPARED_DRAWS)
    best = None
    least = MOST_ERROR
    if trace.by is None:
        mean = few.mean(trace.x[rows])[curve]
    else:
        mean = few.at_rows(trace.x[rows], trace.by[rows]).mean(axis=0)
    own = tuple(f"{name}_{part}" for name in term_names(trace.idata) for part in ("z", "gamma"))
    for name, values in sorted(group(trace.idata, "observed_data").items()):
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
            error /= y[rows].var() + TINY
            if error < least or (link and best is None):
                best, least = Observations(str(name), y, option), error
    return best


def link_of(trace: Trace) -> str:
    """Return the link of the predictor that a term is part of."""
    fitted = read_fit(trace.idata)
    if fitted is not None and any(term.name == trace.name for term in fitted.spec.terms(0)):
        return "log" if "logged" in fitted.spec.facts else fitted.spec.link
    seen = find_observations(trace)
    return "identity" if seen is None else seen.link


def noise_sd(trace: Trace) -> Floats | None:
    """Return the draws of the sd, if the sampler found y to be normal about the curve itself."""
    found = (trace.stat(f"{label}noise_sd") for label in STEP_LABELS)
    return next((draws for draws in found if draws is not None), None)


def prediction_band(
    trace: Trace, x: Floats, seen: Observations | None, prob: float
) -> tuple[Floats, Floats]:
    """Return places, and the bounds of shape (2, points) that hold a share `prob` of new y."""
    tails, rng = [(1 - prob) / 2, (1 + prob) / 2], np.random.default_rng(0)  # No flicker.
    fitted = read_fit(trace.idata)
    if fitted is not None and fitted.spec.trend == trace.name and trace.by is None:
        rows = fitted.rows_at(x)
        law = fitted.law(fitted.parameters(rows, True, rng), rows)
        drawn = fitted.in_units(law.rvs(random_state=rng)) / fitted.units(rows)
        return x, np.quantile(drawn, tails, axis=0)
    if (sd := noise_sd(trace)) is not None:
        return x, np.quantile(rng.normal(trace.curves(x)[:, 0], sd[:, None]), tails, axis=0)
    predictive = group(trace.idata, "posterior_predictive")
    if (
        seen is None
        or seen.name not in predictive
        or predictive[seen.name].shape[2:] != trace.x.shape
    ):
        raise ValueError(
            f"predictive=True needs the distribution of y about {trace.name!r}, which this trace "
            "does not hold. Call pm.sample_posterior_predictive(idata, "
            "extend_inferencedata=True) first."
        )
    return trace.x, np.quantile(predictive[seen.name].values, tails, axis=(0, 1))
