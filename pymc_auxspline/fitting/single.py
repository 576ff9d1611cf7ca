"""Fitting one series."""

import inspect
import warnings
from typing import Any

import pymc as pm

from pymc_auxspline.fitting.problem import (
    MODEL_ARGUMENTS,
    NAME,
    NUISANCE,
    Problem,
    Template,
    check_size,
    make_problem,
)
from pymc_auxspline.results.diagnostics import convergence, problems
from pymc_auxspline.results.trace import Trace

DEFAULTS = {"draws": 1000, "tune": 1000, "chains": 4}
# Points of the curve at which `fit` checks convergence. `summary` looks at more.
CHECKED_POINTS = 25


def split_arguments(arguments: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Separate the arguments of the model from those of `pm.sample`."""
    known = {*inspect.signature(pm.sample).parameters, "target_accept", "nuts"} - {
        "model",
        "kwargs",
    }
    sampling = {key: value for key, value in arguments.items() if key not in MODEL_ARGUMENTS}
    for key in sampling.keys() - known:
        raise ValueError(
            f"{key} is not an argument of `Spline` or of `pm.sample`. "
            f"The model's arguments are {', '.join(MODEL_ARGUMENTS)}."
        )
    sampling.update({key: value for key, value in DEFAULTS.items() if sampling.get(key) is None})
    return {key: value for key, value in arguments.items() if key in MODEL_ARGUMENTS}, sampling


def prepare(
    x: Any, y: Any, family: str, model: dict[str, Any], sampling: dict[str, Any]
) -> Problem:
    """Check a series, and that its trace will fit in memory."""
    problem = make_problem(x, y, family, model)
    check_size(problem, sampling["chains"] * (sampling["draws"] + sampling["tune"]))
    return problem


def sample(template: Template, sampling: dict[str, Any]) -> Any:
    """Run `pm.sample`, without the checks that `check_fit` does better."""
    with template.model, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the most allowed", UserWarning)
        step = sampling.get("step") or template.steps() or None
        return pm.sample(**{**sampling, "step": step, "compute_convergence_checks": False})


def check_fit(idata: Any) -> list[str]:
    """Return what is wrong with a fit."""
    trace = Trace(idata, NAME)
    return problems(trace, convergence(trace, CHECKED_POINTS, NUISANCE))


def fit(
    x: Any, y: Any, family: str = "normal", *, log_likelihood: bool = False, **arguments: Any
) -> Any:
    """Fit a free-knot curve to x and y, and return the inference data. The term is named "f".

    Rows with a missing y are left out, with a warning that counts them. There is also a warning
    if the chains disagree, or if the number of knots presses against its limit.

    Parameters
    ----------
    x, y : columns of one length
    family : str
        "normal" or "student"; "poisson" or "negative_binomial", on a log link; "bernoulli" or
        "binomial" (which needs `trials=`), on a logit link; or "genpareto". That last has two
        curves, the scale and the shape, and takes `threshold=` (default 0), `link=` ("log" or
        "identity", for the scale) and `rate=` (kept for `plot_return_level`).
    log_likelihood : bool
        Add the pointwise log-likelihood, for `az.loo` and `az.compare`.
    **arguments
        Any argument of `Spline` or of `pm.sample`. There are four chains by default.
    """
    model, sampling = split_arguments(arguments)
    problem = prepare(x, y, family, model, sampling)
    if problem.note:
        warnings.warn(problem.note, UserWarning, stacklevel=2)
    template = Template(problem)
    idata = sample(template, sampling)
    if not hasattr(idata, "posterior"):  # Stopped while tuning, or not inference data.
        return idata
    if log_likelihood:
        pm.compute_log_likelihood(idata, model=template.model, progressbar=False)
    for text in check_fit(idata) if sampling.get("compute_convergence_checks", True) else []:
        warnings.warn(text, UserWarning, stacklevel=2)
    return idata
