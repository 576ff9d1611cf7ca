"""The likelihoods that `fit` and `gam` know by name, with priors that follow the units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy import special

from pymc_auxspline.data import inputs
from pymc_auxspline.model.autoregressive import ARNormal, Outliers
from pymc_auxspline.model.genpareto import GenPareto
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.jit import Floats

Data = dict[str, Any]  # y, the other columns, and the numbers that the priors are made from.
NOISES = ("ar", "outliers", "varying")
COLUMNS = ("errors", "weights", "exposure")
# The data that a trace keeps, since results need them.
KEPT = (*COLUMNS, "trials", "threshold", "rate", "added_floor")


class Parts(NamedTuple):
    """What a family builds its likelihood from."""

    name: str
    predictor: Callable[[Tensor], Tensor]  # Takes the default scale of its terms.
    link: str
    noise: tuple[str, ...] = ()
    log_sigma: Callable[[], Tensor] | None = None


@dataclass(frozen=True)
class Family:
    """How to check y and find the data and `loc`, and how to build the model from them."""

    links: tuple[str, ...]
    prepare: Callable[[Floats, Data, str], tuple[Data, ArrayLike]]
    build: Callable[[Parts, Data], None]
    extras: tuple[str, ...] = ()
    noises: tuple[str, ...] = ()
    spline: dict[str, Any] = field(default_factory=dict)
    discrete: bool = False


def _prepare_real(y: Floats, extras: Data, link: str) -> tuple[Data, ArrayLike]:
    if np.nanmin(y) == np.nanmax(y) and "errors" not in extras and not extras.get("noise"):
        raise ValueError(
            f"y is constant at {np.nanmin(y):g}, so its noise cannot be estimated. Give a y that "
            "varies."
        )
    seen, mean = ~np.isnan(y), np.nanmean(y)
    if link == "log" and mean <= 0.0:
        raise ValueError(
            f"y has the mean {mean:g}, and link='log' needs a positive one. Leave it out."
        )
    data = {"spread": np.nanstd(y), "unit": mean if link == "log" else 1.0}
    if "weights" in extras:
        data["weight"] = np.sqrt(extras["weights"][seen].mean())
    return data, np.log(mean) if link == "log" else mean


def _mean_and_sd(parts: Parts, data: Data) -> tuple[Tensor, Tensor]:
    """Make the noise sd, and then the mean, whose prior has the typical sd as its unit."""
    weight = data.get("weight", 1.0)
    if "errors" in data or parts.log_sigma:
        sigma = data["errors"] if parts.log_sigma is None else pm.math.exp(parts.log_sigma())
        scale = data["typical"]
    else:
        if "floor" in data:
            sigma = pm.Uniform("sigma", data["floor"] * weight, 4.0 * data["ceiling"] * weight)
        else:
            sigma = pm.HalfNormal("sigma", data["spread"] * weight)
        scale = sigma / weight if "weights" in data else sigma
    sigma = sigma / pm.math.sqrt(data["weights"]) if "weights" in data else sigma
    sigma = data["added_floor"] + sigma if "added_floor" in data else sigma
    if parts.link == "log":
        return pm.math.exp(parts.predictor(scale / data["unit"])), sigma
    return parts.predictor(scale), sigma


def _normal(parts: Parts, data: Data) -> None:
    mu, sigma = _mean_and_sd(parts, data)
    if "time" not in data:
        pm.Normal(parts.name, mu, sigma, observed=data["y"])
        return
    rho = pm.Uniform("rho", -1.0, 1.0) if "ar" in parts.noise else 0.0
    if "errors" in data and "ar" in parts.noise:  # They are the sds of y, not of its innovations.
        sigma = sigma * pm.math.sqrt(1.0 - rho**2)
    outliers = Outliers("outlier", data["time"]) if "outliers" in parts.noise else None
    ARNormal(parts.name, mu, sigma, rho, data["time"], outliers, observed=data["y"])


def _student(parts: Parts, data: Data) -> None:
    (mu, sigma), nu = _mean_and_sd(parts, data), pm.Gamma("nu", 2.0, 0.1)
    pm.StudentT(parts.name, nu=nu, mu=mu, sigma=sigma, observed=data["y"])


def _check_counts(values: Floats, name: str) -> None:
    bad = (values < 0) | (values % 1 > 0)
    inputs.refuse_rows(
        bad,
        f"{name} is not a count",
        "Give whole numbers from zero up, or choose another `family`.",
    )


def _prepare_counts(y: Floats, extras: Data, link: str) -> tuple[Data, ArrayLike]:
    _check_counts(y, "y")
    exposure = extras.get("exposure", np.ones(len(y)))[~np.isnan(y)]
    return {}, np.log((np.nansum(y) + 0.5) / exposure.sum())


def _rate(parts: Parts, data: Data) -> Tensor:
    rate = pm.math.exp(parts.predictor(1.0))
    return rate * data["exposure"] if "exposure" in data else rate


def _poisson(parts: Parts, data: Data) -> None:
    pm.Poisson(parts.name, _rate(parts, data), observed=data["y"])


def _shape() -> Tensor:
    return pm.LogNormal("alpha", np.log(5.0), 2.0)  # From very overdispersed to nearly Poisson.


def _negative_binomial(parts: Parts, data: Data) -> None:
    alpha = _shape()
    pm.NegativeBinomial(parts.name, mu=_rate(parts, data), alpha=alpha, observed=data["y"])


def _prepare_positive(y: Floats, extras: Data, link: str) -> tuple[Data, ArrayLike]:
    inputs.refuse_rows(y <= 0, "y is not positive", "Give values above zero, or another `family`.")
    return {}, np.log(np.nanmean(y))


def _gamma(parts: Parts, data: Data) -> None:
    alpha = _shape()
    mu, shape = pm.math.exp(parts.predictor(alpha**-0.5)), alpha * data.get("weights", 1.0)
    pm.Gamma(parts.name, alpha=shape, beta=shape / mu, observed=data["y"])


def _prepare_binary(y: Floats, extras: Data, link: str) -> tuple[Data, ArrayLike]:
    inputs.refuse_rows(
        (y != 0) & (y != 1) & ~np.isnan(y),
        "y is neither 0 nor 1",
        "Give 0 and 1, or use family='binomial'.",
    )
    return {}, special.logit((np.nansum(y) + 0.5) / (np.isfinite(y).sum() + 1.0))


def _bernoulli(parts: Parts, data: Data) -> None:
    pm.Bernoulli(parts.name, logit_p=parts.predictor(1.0), observed=data["y"])


def _prepare_binomial(y: Floats, extras: Data, link: str) -> tuple[Data, ArrayLike]:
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


def _binomial(parts: Parts, data: Data) -> None:
    pm.Binomial(parts.name, n=data["trials"], logit_p=parts.predictor(1.0), observed=data["y"])


def _prepare_extremes(y: Floats, extras: Data, link: str) -> tuple[Data, ArrayLike]:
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


def _genpareto(parts: Parts, data: Data) -> None:
    # Shapes seldom stray beyond +-0.5, so theirs is a smaller unit than a log scale's.
    f = parts.predictor([0.5 if parts.link == "log" else 0.5 * data["spread"], 0.1])
    GenPareto(
        parts.name,
        data["threshold"],
        pm.math.exp(f[0]) if parts.link == "log" else f[0],
        f[1],
        observed=data["y"],
    )


_KNOWN_SDS = ("errors", "weights")
FAMILIES = {
    "normal": Family(("identity", "log"), _prepare_real, _normal, _KNOWN_SDS, NOISES),
    "student": Family(("identity",), _prepare_real, _student, _KNOWN_SDS, ("varying",)),
    "poisson": Family(("log",), _prepare_counts, _poisson, ("exposure",), discrete=True),
    "negative_binomial": Family(
        ("log",), _prepare_counts, _negative_binomial, ("exposure",), discrete=True
    ),
    "bernoulli": Family(("logit",), _prepare_binary, _bernoulli, discrete=True),
    "binomial": Family(("logit",), _prepare_binomial, _binomial, ("trials",), discrete=True),
    "gamma": Family(("log",), _prepare_positive, _gamma, ("weights",)),
    "genpareto": Family(
        ("log", "identity"),
        _prepare_extremes,
        _genpareto,
        ("threshold", "rate"),
        spline={"curves": ("scale", "shape")},
    ),
}


def read_data(y: Floats, family: str, given: dict[str, Any]) -> tuple[Data, Any, str]:
    """Check y and a family's own arguments. Return the data, `loc` and the link."""
    inputs.one_of(family, "family", FAMILIES)
    kind, seen = FAMILIES[family], ~np.isnan(y)
    link = given.get("link", kind.links[0])
    inputs.one_of(link, "link", kind.links)
    for key in (*KEPT, "curves"):
        if key in given and key not in (*kind.extras, *kind.spline):
            takers = [name for name, other in FAMILIES.items() if key in other.extras]
            remedy = f"choose family={' or '.join(map(repr, takers))}" if takers else "use `Spline`"
            raise ValueError(
                f"{key} does not apply to family={family!r}. Leave it out, or {remedy}."
            )
    if "errors" in given and "weights" in given:
        raise ValueError("errors and weights both give each row's noise. Leave one of them out.")
    columns = {
        key: inputs.per_row(given[key], key, len(y), seen) for key in COLUMNS if key in given
    }
    data, loc = kind.prepare(y, {**given, **columns}, link)
    data |= {key: values[seen] for key, values in columns.items()}
    data["y"] = y[seen].astype(np.int64 if kind.discrete else float)
    if "errors" in data:
        data["typical"] = np.median(data["errors"])
    return data, loc, link


def record(model: pm.Model, owner: str, family: str, link: str) -> None:
    """Put the family and the link in a model's data. A string can only travel as a coordinate."""
    model.add_coords({f"{owner}_family": [family], f"{owner}_link": [link]})
    mark = pt.constant([[1]], f"{owner}_likelihood", dtype="int64")
    model.register_data_var(mark, dims=(f"{owner}_family", f"{owner}_link"))
