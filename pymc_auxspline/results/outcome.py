"""The whole model for y, as far as a trace tells it.

`fit`, `detect` and `gam` record theirs. For a model written by hand, `SplineStep` reports it if
each parameter is no more than a sum of terms and numbers.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from pymc_auxspline.data.design import Design, Rows
from pymc_auxspline.likelihoods.base import Law, Linked
from pymc_auxspline.likelihoods.table import LIKELIHOODS
from pymc_auxspline.numerics.jit import Array, Floats, Numbers
from pymc_auxspline.results.draws import Draws, Inference, group
from pymc_auxspline.results.trace import Trace, term_names

_LINKS = {"binomial": "logit", "poisson": "log", "negative_binomial": "log", "gamma": "log"}
# The variables that `fit` and `gam` make for a family's second and third parameters.
_SCALARS = {
    "normal": ("sigma",),
    "student": ("sigma", "nu"),
    "negative_binomial": ("alpha",),
    "gamma": ("alpha",),
    "autoregressive": ("sigma", "rho"),
}
# Columns with a value for each row, that are no part of a predictor.
EXTRAS = ("trials", "exposure", "weights", "errors")


class Points(NamedTuple):
    """The rows at which to evaluate a model."""

    size: int
    places: dict[str, tuple[Floats, Array | None]]  # Each term's x, and its `by`.
    extras: dict[str, Any]
    columns: Rows | None = None  # For a formula.


class Outcome:
    """A likelihood, and the terms and other parts of its first two parameters."""

    def __init__(
        self, idata: Inference, name: str, family: str, link: str, terms: list[list[str]]
    ) -> None:
        self.idata, self.name, self.family, self.link, self.terms = idata, name, family, link, terms
        self.y = group(idata, "observed_data")[name].values.astype(float)
        self.traces = {term: Trace(idata, term) for names in terms for term in names}
        self.draws: Any = Draws(idata)  # The term that reports the numbers, if one does.
        self.design: Design | None = None
        self.trend: str | None = None  # The term that is the mean of y, but for seasons.
        self.constants: dict[str, Any] = {}
        self.reported = False  # The numbers are statistics of the sampler, not named variables.

    def thinned(self, most: int) -> "Outcome":
        """Return the same for at most this many draws."""
        few = copy.copy(self)
        few.traces = {name: trace.thinned(most) for name, trace in self.traces.items()}
        few.draws = self.draws.thinned(most)
        return few

    @property
    def seasons(self) -> list[str]:
        """The periodic terms beside a trend."""
        return [name for name in self.terms[0] if self.trend and name != self.trend]

    def training(self) -> Points:
        """Return the rows that were fitted."""
        places = {name: (trace.x, trace.by) for name, trace in self.traces.items()}
        extras = {key: self.constants[key] for key in EXTRAS if key in self.constants}
        return Points(len(self.y), places, extras, self.design.training if self.design else None)

    def rows_at(self, x: Floats) -> Points:
        """Return rows at some x, each with the median trials, exposure, weight and error."""
        extras = {key: np.median(values) for key, values in self.training().extras.items()}
        extras |= {"trials": max(int(extras["trials"]), 1)} if "trials" in extras else {}
        return Points(len(x), dict.fromkeys(self.traces, (x, None)), extras)

    def units(self, points: Points | None = None) -> Numbers:
        """Return what to divide y by for it to be on the curve's scale: trials, or exposure."""
        extras = (points or self.training()).extras
        return extras.get("trials", extras.get("exposure", 1.0))

    def _numbers(self) -> list[Numbers]:
        if self.reported:
            found = (self.draws.stat(f"parameter_{which}") for which in range(3))
            return [values[:, None] for values in found if values is not None]
        numbers: list[Numbers] = [0.0]
        for key in _SCALARS.get(self.family, ()):
            values = self.draws.variable(key)[:, None] if key in self.draws.posterior else None
            numbers.append(0.0 if values is None else values if key == "rho" else np.log(values))
        return numbers

    def share(
        self, which: int, name: str, points: Points, rng: np.random.Generator | None = None
    ) -> Floats:
        """Return draws of one term or plain part of a predictor, shape (draws, rows)."""
        if name in self.traces:
            return self.traces[name].at_rows(*points.places[name], rng)
        assert self.design is not None and points.columns is not None
        part, draws = self.design.predictors[which].parts[name], self.draws
        matrix = part.matrix(points.columns)
        if not part.factors:
            return draws.variable(part.variable).reshape(len(draws), -1) @ matrix.T
        levels = part.level_of_row(points.columns)
        effects = draws.with_new_levels(part.variable, part.sd, levels, rng)
        return effects[:, levels] * matrix[:, 0]

    def parameters(
        self, points: Points, seasons: bool = True, rng: np.random.Generator | None = None
    ) -> list[Any]:
        """Return draws of the linked parameters. The first has the shape (draws, rows)."""
        eta, extras = self._numbers(), points.extras
        eta[0] = eta[0] + np.zeros((len(self.draws), points.size))
        if self.family == "genpareto":
            scale, shape = self.traces["f"].curves(points.places["f"][0]).transpose(1, 0, 2)
            return [scale if self.link == "log" else np.log(np.maximum(scale, 1e-300)), shape]
        for which, names in enumerate(self.terms):
            if self.design is not None and which < len(self.design.predictors):
                predictor = self.design.predictors[which]
                names = [*names, *predictor.parts]
                eta[which] = eta[which] + predictor.offset(points.columns)  # type: ignore[arg-type]
            for name in names:
                if seasons or name not in self.seasons:
                    eta[which] = eta[which] + self.share(which, name, points, rng)
        if "exposure" in extras:
            eta[0] = eta[0] + np.log(extras["exposure"])
        if "weights" in extras:
            eta[1] = eta[1] + np.log(extras["weights"]) * (1.0 if self.family == "gamma" else -0.5)
        if "errors" in extras:
            correlated = self.family == "autoregressive"
            eta[1] = np.log(extras["errors"]) + (
                0.5 * np.log1p(-(eta[2] ** 2)) if correlated else 0.0
            )
        return eta

    def natural(self, eta: Linked) -> Linked:
        """Return the parameters on the likelihood's own links, if the fit had another."""
        logged = self.link == "log" and self.family in ("normal", "student", "autoregressive")
        return [np.exp(eta[0]), *eta[1:]] if logged else eta

    def law(self, eta: Linked, points: Points) -> Law:
        """Return the SciPy distribution of each draw and row."""
        given = points.extras.get("trials", 1) if self.family == "binomial" else 0.0
        given = self.constants.get("threshold", self.constants.get("added_floor", given))
        return LIKELIHOODS[self.family].law(self.natural(eta), given)

    def working_residuals(self) -> Floats | None:
        """Return y less its mean, on the scale of the predictor. For binary y, return None."""
        points = self.training()
        if self.family == "genpareto" or (self.family == "binomial" and self.y.max() <= 1):
            return None
        eta = [
            np.mean(part, axis=0) if np.ndim(part) == 2 else part
            for part in self.parameters(points)
        ]
        mean = eta[0] if self.link == "identity" else self.law(eta, points).mean()
        slope = {"identity": 1.0, "log": mean, "logit": mean * (1.0 - mean / self.units())}[
            self.link
        ]
        return np.asarray((self.y - mean) / slope)

    def classes(self) -> Array | None:
        """Return the draws of each row's class as an outlier, or None."""
        recorded = self.family == "autoregressive" and not self.reported
        return (
            self.draws.variable("outlier")
            if recorded and "outlier" in self.draws.posterior
            else None
        )


def _recorded(idata: Inference, names: list[str], owner: str) -> Outcome | None:
    constants = group(idata, "constant_data")
    family, link = (str(constants[f"{owner}_{key}"].values[0]) for key in ("family", "link"))
    kept = {str(key).removeprefix(f"{owner}_"): values.values for key, values in constants.items()}
    posterior = group(idata, "posterior")
    family = "binomial" if family == "bernoulli" else family
    if owner == "f" and family == "normal" and ("rho" in posterior or "outlier" in posterior):
        family = "autoregressive"
    if owner == "gam":
        design = Design.load(constants)
        terms = [[smooth.name for smooth in one.smooths] for one in design.predictors]
        outcome = Outcome(idata, design.response, family, link, terms)
        outcome.design = design
    else:
        terms = [
            ["f", *(n for n in names if n.startswith("season"))],
            [n for n in names if n == "log_sigma"],
        ]
        outcome = Outcome(idata, "y", family, link, terms)
        outcome.trend = None if family == "genpareto" else "f"
    for key in (*EXTRAS, "threshold", "added_floor"):
        if key in kept:
            outcome.constants[key] = kept[key] if key in EXTRAS else kept[key].item()
    modelled = "errors" in kept or (
        len(outcome.design.predictors) > 1 if outcome.design else terms[1]
    )
    needed = set(_SCALARS.get(family, ())) - {"rho", *["sigma"] * bool(modelled)}
    return outcome if needed <= set(posterior) else None  # `var_names` may have left some out.


def find_outcome(idata: Inference) -> Outcome | None:
    """Return the model for y, or None if the trace does not hold it."""
    constants, observed, names = (
        group(idata, "constant_data"),
        group(idata, "observed_data"),
        term_names(idata),
    )
    if not len(observed) or not len(group(idata, "posterior")):
        return None
    if not all(f"{name}_beta" in group(idata, "posterior") for name in names):
        return None
    for owner in ("gam", "f"):
        if f"{owner}_family" in constants.coords:
            return _recorded(idata, names, owner)
    traces = [Trace(idata, name) for name in names]
    roles = [trace.stat("role") for trace in traces]
    if len(observed) != 1 or not roles or any(role is None or role[0] <= 0 for role in roles):
        return None
    places = [divmod(int(role[0]) - 1, 2) for role in roles]  # type: ignore[index]
    family = list(LIKELIHOODS)[places[0][0]]
    terms = [
        [n for n, (_, its) in zip(names, places, strict=True) if its == which] for which in (0, 1)
    ]
    outcome = Outcome(
        idata, str(next(iter(observed))), family, _LINKS.get(family, "identity"), terms
    )
    outcome.reported = True
    outcome.draws = next(trace for trace in traces if trace.stat("parameter_0") is not None)
    lone = outcome.traces[terms[0][0]] if len(terms[0]) == 1 else None
    if lone is not None and not outcome.draws.stat("parameter_0").any():
        outcome.trend = lone.name
    return outcome


def need_outcome(idata: Inference, what: str) -> Outcome:
    """Return the model for y, or say that the trace lacks it."""
    outcome = find_outcome(idata)
    if outcome is None:
        raise ValueError(
            f"{what} needs the model for y, which this trace does not hold. It serves `fit`, "
            "`detect`, `gam`, and models that add up terms under a known likelihood. For any "
            "other, use pm.sample_posterior_predictive."
        )
    return outcome
