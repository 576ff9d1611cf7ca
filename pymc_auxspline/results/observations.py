"""The observed data that go with a curve, and how they scatter about it."""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY, LOG, LOGIT, Link
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.results.loading import Result
from pymc_auxspline.traces.draws import group
from pymc_auxspline.traces.term import STEP_LABELS, Trace

# A curve is compared with each observed variable on this many rows and draws, which is quick.
COMPARED_ROWS, COMPARED_DRAWS = 2000, 200
# It may describe a variable if its squared error is at most this many times that of a constant.
MOST_ERROR = 1.25


class Observations(NamedTuple):
    """Observed data on the scale of the curve's inverse link."""

    name: str
    y: Floats
    link: Link


def describes_y(result: Result, trace: Trace) -> bool:
    """Tell whether a curve is the mean of y through a link, but for any seasons.

    If the trace does not say, it may be, provided that the curve has a level of its own.
    """
    if result.model is not None:
        return result.model.spec.trend == trace.name and result.model.spec.family.describes_y
    return trace.settings.intercept and not result.is_one_of_several(trace)


def find_observations(
    result: Result, trace: Trace, curve: int = 0, link: Link | None = None
) -> Observations | None:
    """Return the observed variable that a curve describes, if there is one.

    Where the trace holds no record of the model, this is the variable and the link that fit best,
    provided that they do about as well as a constant.
    """
    fitted = result.model
    if fitted is not None and trace.transform is not IDENTITY:
        shown = IDENTITY if link is IDENTITY else trace.transform
        return Observations(fitted.spec.name, shown.invert(fitted.y), shown)
    if fitted is not None and describes_y(result, trace) and link in (None, fitted.spec.link):
        with np.errstate(invalid="ignore"):
            return Observations(fitted.spec.name, fitted.y / fitted.units(), fitted.spec.link)
    if link is None and not describes_y(result, trace):
        return None
    return _closest_variable(result, trace, curve, link)


def _closest_variable(
    result: Result, trace: Trace, curve: int, link: Link | None
) -> Observations | None:
    rows = np.linspace(0, len(trace.x) - 1, min(len(trace.x), COMPARED_ROWS)).astype(int)
    few = trace.thinned(COMPARED_DRAWS)
    best = None
    least = MOST_ERROR
    if trace.by is None:
        mean = few.mean(trace.x[rows])[curve]
    else:
        mean = few.at_rows(trace.x[rows], trace.by[rows]).mean(axis=0)
    own = tuple(f"{name}_{part}" for name in result.splines for part in ("z", "gamma"))
    for name, values in sorted(group(trace.idata, "observed_data").items()):
        if values.shape != trace.x.shape or name in own:
            continue
        y = values.values.astype(float)
        possible = {IDENTITY: True, LOG: y.min() >= 0.0, LOGIT: y.min() >= 0.0 and y.max() <= 1.0}
        for option in [link] if link else [option for option, fits in possible.items() if fits]:
            with np.errstate(over="ignore"):
                error = np.mean((y[rows] - option.invert(mean)) ** 2)
            error /= y[rows].var() + TINY
            if error < least or (link and best is None):
                best, least = Observations(str(name), y, option), error
    return best


def link_of(result: Result, trace: Trace) -> Link:
    """Return the scale of the predictor that a term is part of: its link, or the transform of y."""
    fitted = result.model
    if fitted is not None and any(term.name == trace.name for term in fitted.spec.terms(0)):
        return fitted.spec.link if fitted.spec.transform is IDENTITY else fitted.spec.transform
    seen = find_observations(result, trace)
    return IDENTITY if seen is None else seen.link


def noise_sd(trace: Trace) -> Floats | None:
    """Return the draws of the sd, if the sampler found y to be normal about the curve itself."""
    found = (trace.stat(f"{label}noise_sd") for label in STEP_LABELS)
    return next((draws for draws in found if draws is not None), None)


def prediction_band(
    result: Result, trace: Trace, x: Floats, seen: Observations | None, prob: float
) -> tuple[Floats, Floats]:
    """Return places, and the bounds of shape (2, points) that hold a share `prob` of new y."""
    tails, rng = [(1 - prob) / 2, (1 + prob) / 2], np.random.default_rng(0)  # No flicker.
    fitted = result.model
    if fitted is not None and fitted.spec.trend == trace.name and trace.by is None:
        rows = fitted.rows_of_trend(x)
        law = fitted.law(fitted.parameters(rows, True, rng), rows)
        drawn = fitted.spec.transform.invert(law.rvs(random_state=rng)) / fitted.units(rows)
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
