"""The likelihoods that `fit` knows by name, with priors that do not depend on the units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_auxspline import inputs
from pymc_auxspline.model.genpareto import GenPareto
from pymc_auxspline.numerics.jit import Floats

Data = dict[str, Any]  # y, and the numbers that the priors are made from.
MakeCurve = Callable[[Any], Any]  # Takes the default scale.


@dataclass(frozen=True)
class Family:
    """How to check y and find the data and `loc`, and how to build the model from them."""

    links: tuple[str, ...]
    prepare: Callable[[Floats, Data, str], tuple[Data, Any]]
    build: Callable[[MakeCurve, Data, str], None]
    extras: tuple[str, ...] = ()
    spline: dict[str, Any] = field(default_factory=dict)


def _prepare_real(y: Floats, extras: Data, link: str) -> tuple[Data, Any]:
    if np.nanmin(y) == np.nanmax(y):
        raise ValueError(
            f"y is constant at {np.nanmin(y):g}, so its noise cannot be estimated. Give a y that "
            "varies."
        )
    return {"spread": np.nanstd(y)}, np.nanmean(y)


def _normal(curve: MakeCurve, data: Data, link: str) -> None:
    sigma = pm.HalfNormal("sigma", data["spread"])
    pm.Normal("y", curve(sigma), sigma, observed=data["y"])


def _student(curve: MakeCurve, data: Data, link: str) -> None:
    sigma, nu = pm.HalfNormal("sigma", data["spread"]), pm.Gamma("nu", 2.0, 0.1)
    pm.StudentT("y", nu=nu, mu=curve(sigma), sigma=sigma, observed=data["y"])


def _check_counts(values: Floats, name: str) -> None:
    bad = (values < 0) | (values % 1 > 0)
    inputs.refuse_rows(
        bad,
        f"{name} is not a count",
        "Give whole numbers from zero up, or choose another `family`.",
    )


def _prepare_counts(y: Floats, extras: Data, link: str) -> tuple[Data, Any]:
    _check_counts(y, "y")
    return {}, np.log((np.nansum(y) + 0.5) / np.isfinite(y).sum())


def _poisson(curve: MakeCurve, data: Data, link: str) -> None:
    pm.Poisson("y", pm.math.exp(curve(1.0)), observed=data["y"])


def _negative_binomial(curve: MakeCurve, data: Data, link: str) -> None:
    alpha = pm.LogNormal("alpha", np.log(5.0), 2.0)  # From very overdispersed to nearly Poisson.
    pm.NegativeBinomial("y", mu=pm.math.exp(curve(1.0)), alpha=alpha, observed=data["y"])


def _prepare_binary(y: Floats, extras: Data, link: str) -> tuple[Data, Any]:
    inputs.refuse_rows(
        (y != 0) & (y != 1) & ~np.isnan(y),
        "y is neither 0 nor 1",
        "Give 0 and 1, or use family='binomial'.",
    )
    return {}, special.logit((np.nansum(y) + 0.5) / (np.isfinite(y).sum() + 1.0))


def _bernoulli(curve: MakeCurve, data: Data, link: str) -> None:
    pm.Bernoulli("y", logit_p=curve(1.0), observed=data["y"])


def _prepare_binomial(y: Floats, extras: Data, link: str) -> tuple[Data, Any]:
    if "trials" not in extras:
        raise ValueError("family='binomial' needs `trials`. Give one number, or one for each row.")
    trials, seen = inputs.read(extras["trials"], "trials")[0], ~np.isnan(y)
    if trials.shape not in ((), y.shape):
        raise ValueError(
            f"trials has shape {trials.shape} and y has {len(y)} rows. Give one number, or one "
            "for each row."
        )
    trials = np.broadcast_to(trials, y.shape)
    inputs.refuse_rows(
        seen & ~np.isfinite(trials),
        "trials is missing beside a y",
        "Fill it in, or drop those rows.",
    )
    _check_counts(y, "y")
    _check_counts(np.where(seen, trials, 0.0), "trials")
    inputs.refuse_rows(y > trials, "y is more than `trials`", "Give the number of successes as y.")
    return {"trials": trials[seen].astype(np.int64)}, special.logit(
        (y[seen].sum() + 0.5) / (trials[seen].sum() + 1.0)
    )


def _binomial(curve: MakeCurve, data: Data, link: str) -> None:
    pm.Binomial("y", n=data["trials"], logit_p=curve(1.0), observed=data["y"])


def _prepare_extremes(y: Floats, extras: Data, link: str) -> tuple[Data, Any]:
    threshold = inputs.number(extras.get("threshold", 0.0), "threshold")
    inputs.refuse_rows(
        y < threshold,
        f"y is below threshold={threshold:g}",
        "Keep only the exceedances: x[y > threshold] and y[y > threshold].",
    )
    spread = np.nanmean(y) - threshold
    if spread == 0.0:
        raise ValueError(
            f"Every y equals threshold={threshold:g}. Give exceedances, or lower the threshold."
        )
    data = {"threshold": threshold, "spread": spread}
    if "rate" in extras:
        data["rate"] = inputs.number(extras["rate"], "rate", positive=True)
    return data, [np.log(spread) if link == "log" else spread, 0.1]


def _genpareto(curve: MakeCurve, data: Data, link: str) -> None:
    # Shapes seldom stray beyond +-0.5, so theirs is a smaller unit than a log scale's.
    f = curve([0.5 if link == "log" else 0.5 * data["spread"], 0.1])
    GenPareto(
        "y",
        data["threshold"],
        pm.math.exp(f[0]) if link == "log" else f[0],
        f[1],
        observed=data["y"],
    )


FAMILIES = {
    "normal": Family(("identity",), _prepare_real, _normal),
    "student": Family(("identity",), _prepare_real, _student),
    "poisson": Family(("log",), _prepare_counts, _poisson),
    "negative_binomial": Family(("log",), _prepare_counts, _negative_binomial),
    "bernoulli": Family(("logit",), _prepare_binary, _bernoulli),
    "binomial": Family(("logit",), _prepare_binomial, _binomial, ("trials",)),
    "genpareto": Family(
        ("log", "identity"),
        _prepare_extremes,
        _genpareto,
        ("threshold", "rate"),
        {"curves": ("scale", "shape")},
    ),
}
DISCRETE = ("poisson", "negative_binomial", "bernoulli", "binomial")
