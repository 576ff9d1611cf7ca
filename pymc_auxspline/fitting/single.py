"""Fitting one series."""

import inspect
import warnings
from typing import Any

import pymc as pm
from numpy.typing import ArrayLike

from pymc_auxspline.fitting.problem import (
    MODEL_ARGUMENTS,
    Problem,
    Template,
    check_size,
    make_problem,
)
from pymc_auxspline.results.diagnostics import problems
from pymc_auxspline.results.draws import Inference

DEFAULTS = {"draws": 1000, "tune": 1000, "chains": 4}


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
    x: ArrayLike,
    y: ArrayLike,
    family: str,
    model: dict[str, Any],
    sampling: dict[str, Any],
    detected: bool = False,
) -> Problem:
    """Check a series, and that its trace will fit in memory."""
    problem = make_problem(x, y, family, model, detected)
    check_size(problem, sampling["chains"] * (sampling["draws"] + sampling["tune"]))
    return problem


def sample(model: pm.Model, sampling: dict[str, Any]) -> Inference:
    """Run `pm.sample`, without the checks that `problems` does better."""
    with model, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the most allowed", UserWarning)
        return pm.sample(**{**sampling, "compute_convergence_checks": False})


def sample_and_check(
    model: pm.Model, sampling: dict[str, Any], log_likelihood: bool, depth: int
) -> Inference:
    """Sample a model, and warn the caller `depth` frames up of whatever is wrong with the fit."""
    idata = sample(model, sampling)
    if not hasattr(idata, "posterior"):  # Stopped while tuning, or not inference data.
        return idata
    if log_likelihood:
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
    for text in problems(idata) if sampling.get("compute_convergence_checks", True) else []:
        warnings.warn(text, UserWarning, stacklevel=depth)
    return idata


def run(problem: Problem, sampling: dict[str, Any], log_likelihood: bool) -> Inference:
    """Fit a series that is ready."""
    if problem.note:
        warnings.warn(problem.note, UserWarning, stacklevel=3)
    return sample_and_check(Template(problem).model, sampling, log_likelihood, 4)


def fit(
    x: ArrayLike,
    y: ArrayLike,
    family: str = "normal",
    *,
    log_likelihood: bool = False,
    **arguments: Any,
) -> Inference:
    """Fit a free-knot curve to x and y, and return the inference data. The term is named "f".

    Rows with a missing y are left out, with a warning that counts them. There is also a warning
    if the chains disagree, if the noise fails a `check`, or if the number of knots presses
    against its limit.

    Parameters
    ----------
    x, y : columns of one length
    family : str
        "normal" (which takes `link="log"` too) or "student"; "poisson", "negative_binomial" or
        "gamma", on a log link; "bernoulli" or
        "binomial" (which needs `trials=`), on a logit link; or "genpareto". That last has two
        curves, the scale and the shape, and takes `threshold=` (default 0), `link=` ("log" or
        "identity", for the scale) and `rate=` (kept for `plot_return_level`).
    log_likelihood : bool
        Add the pointwise log-likelihood, for `az.loo` and `az.compare`.
    **arguments
        Any argument of `pm.sample`, which runs four chains by default; any of `Spline`; and
        those below.

    Other Parameters
    ----------------
    noise : one or several of "ar", "outliers", "varying"
        For the normal family: correlation, as in `ARNormal`, which adds `rho`; a few points from
        a far wider law, as in `Outliers`; and an sd that follows a second term, "log_sigma". The
        Student family takes "varying". The resolution of y is then a floor for the sd.
    season : period, several periods, or "auto"
        In the units of x, or timedeltas. Each adds a periodic term: "season", "season_2", ...
    errors, weights, exposure : one value a row
        The known sds of y; precision weights; or what a count's rate is multiplied by.
    """
    model, sampling = split_arguments(arguments)
    return run(prepare(x, y, family, model, sampling), sampling, log_likelihood)
