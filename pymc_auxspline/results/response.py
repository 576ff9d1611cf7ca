"""The observed data that go with a curve, and how they scatter about it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.results.trace import Trace, group

INVERSE_LINKS: dict[str, Callable[[Any], Any]] = {
    "identity": lambda curve: curve,
    "log": lambda curve: np.exp(np.minimum(curve, 700.0)),
    "logit": special.expit,
}
STEP_LABELS = ("", "indicator_", "location_", "joint_")


class Response(NamedTuple):
    """Observed data on the scale of the curve's inverse link."""

    name: str
    y: Floats
    link: str


def find_response(trace: Trace, curve: int = 0, link: str | None = None) -> Response | None:
    """Return the observed variable that a curve describes, if there is one.

    A trace does not hold its model. `fit` records the link. Otherwise it is the variable and
    the link that fit best, provided that they do about as well as a constant.
    """
    observed, family = group(trace.idata, "observed_data"), trace.text("family")
    if family == "genpareto":
        return None
    if family is not None and "y" in observed:
        trials = trace.constant("trials") if family == "binomial" else 1.0
        with np.errstate(invalid="ignore"):
            return Response("y", observed["y"].values / trials, str(trace.text("link")))
    rows = np.linspace(0, len(trace.x) - 1, min(len(trace.x), 2000)).astype(int)
    mean, best, least = trace.mean(trace.x[rows])[curve], None, 1.25
    for name, values in observed.items():
        if values.shape != trace.x.shape:
            continue
        y = values.values.astype(float)
        possible = {
            "identity": True,
            "log": y.min() >= 0.0,
            "logit": y.min() >= 0.0 and y.max() <= 1.0,
        }
        for option in [link] if link else [option for option, fits in possible.items() if fits]:
            with np.errstate(over="ignore"):
                error = np.mean((y[rows] - INVERSE_LINKS[option](mean)) ** 2) / (
                    y[rows].var() + 1e-300
                )
            if error < least or (link and best is None):
                best, least = Response(str(name), y, option), error
    return best


def noise_sd(trace: Trace) -> Floats | None:
    """Return the draws of the sd, if the sampler found y to be normal about the curve itself."""
    found = (trace.stat(f"{label}noise_sd") for label in STEP_LABELS)
    return next((draws for draws in found if draws is not None), None)


def simulate(trace: Trace, curves: Floats) -> Floats | None:
    """Draw new y about curves of shape (draws, points), if the trace tells how."""
    rng, family = np.random.default_rng(0), trace.text("family")  # A picture should not flicker.

    def parameter(name: str) -> Floats:
        return trace.posterior[name].transpose("chain", "draw").values.reshape(-1, 1)

    if family == "student":
        return curves + parameter("sigma") * rng.standard_t(parameter("nu"), curves.shape)
    if family in ("poisson", "negative_binomial"):
        rate = INVERSE_LINKS["log"](curves)
        if family == "negative_binomial":
            rate = rng.gamma(parameter("alpha"), rate / parameter("alpha"))
        return rng.poisson(np.minimum(rate, 1e18)).astype(float)
    if family in ("bernoulli", "binomial"):
        trials = max(int(np.median(trace.constant("trials"))), 1) if family == "binomial" else 1
        return rng.binomial(trials, special.expit(curves)) / trials
    sd = noise_sd(trace)
    return None if sd is None else rng.normal(curves, sd[:, None])


def prediction_band(
    trace: Trace, x: Floats, response: Response | None, prob: float
) -> tuple[Floats, Floats]:
    """Return places, and the bounds of shape (2, points) that hold a share `prob` of new y."""
    tails, simulated = [(1 - prob) / 2, (1 + prob) / 2], simulate(trace, trace.curves(x)[:, 0])
    if simulated is not None:
        return x, np.quantile(simulated, tails, axis=0)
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
