"""Residuals that would be independent and standard normal if a fit's model were right."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_auxspline.likelihoods.autoregressive import Autoregressive
from pymc_auxspline.likelihoods.base import Law, Linked
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.results.draws import Inference, draws_of, group
from pymc_auxspline.results.outcome import Outcome, find_outcome
from pymc_auxspline.results.trace import Trace, required_names

# Draws to check, and residuals in all.
DRAWS, FEWEST_DRAWS, MOST_VALUES = 100, 20, 2_000_000
_COUNTS = ("poisson", "negative_binomial", "binomial")


class Residuals(NamedTuple):
    """Normal scores of y, by draw and row, and what is known of their model."""

    scores: Floats
    y: Floats
    family: str
    traces: list[Trace]
    outcome: Outcome | None

    @property
    def series(self) -> Trace | None:
        """The term along whose x the rows are in order, unless this is a regression on several."""
        if not self.traces:
            return None
        first = self.traces[0]
        same = all(np.array_equal(trace.x, first.x) and trace.by is None for trace in self.traces)
        return first if same and not self.has_formula else None

    @property
    def has_formula(self) -> bool:
        """Whether the fit is from `gam`."""
        return self.outcome is not None and self.outcome.design is not None

    @property
    def order(self) -> Ints:
        """The rows, sorted along the first term."""
        return (
            np.argsort(self.traces[0].x, kind="stable") if self.traces else np.arange(len(self.y))
        )

    def has(self, variable: str) -> bool:
        """Tell whether the fit's own model has a variable."""
        return self.outcome is not None and variable in self.outcome.draws.posterior


def _scores(law: Law, y: Floats, discrete: bool, rng: np.random.Generator) -> Floats:
    """Return the normal quantile of each y, spread at random over a count's own step."""
    if law.dist.name == "norm":
        return np.asarray((y - law.args[0]) / law.args[1])
    below = law.cdf(y)
    if discrete:
        below -= rng.random(below.shape) * law.pmf(y)
    return np.asarray(special.ndtri(np.clip(below, 1e-15, 1.0 - 1e-15)))


def _innovations(outcome: Outcome, eta: Linked) -> Floats:
    time = next(iter(outcome.traces.values())).x
    time = (
        time
        if "rho" in outcome.draws.posterior or outcome.reported
        else np.arange(len(time), dtype=float)
    )
    noise = Autoregressive(outcome.y, time, outcome.constants.get("added_floor", 0.0))
    mu, log_sigma, rho = np.broadcast_arrays(*outcome.natural(eta))
    classes, scores = outcome.classes(), np.empty(mu.shape)
    for i in range(len(mu)):
        if classes is not None:
            noise.set_classes(classes[i])
        scores[i] = noise.whitening([None, log_sigma[i], rho[i, 0]]).apply(outcome.y - mu[i])
    return scores


def residuals(idata: Inference) -> Residuals:
    """Return the residuals of a fit: from its model, or else its posterior predictive draws."""
    outcome, rng = find_outcome(idata), np.random.default_rng(0)
    if outcome is not None:
        outcome = outcome.thinned(int(np.clip(MOST_VALUES // len(outcome.y), FEWEST_DRAWS, DRAWS)))
        points = outcome.training()
        eta = outcome.parameters(points)
        if outcome.family == "autoregressive":
            scores = _innovations(outcome, eta)
        else:
            scores = _scores(outcome.law(eta, points), outcome.y, outcome.family in _COUNTS, rng)
        return Residuals(scores, outcome.y, outcome.family, list(outcome.traces.values()), outcome)
    traces = [Trace(idata, name) for name in required_names(idata)]
    observed = group(idata, "observed_data")
    for name, drawn in draws_of(idata, "posterior_predictive").items():
        if name in observed and observed[name].shape == traces[0].x.shape == drawn.shape[2:]:
            y, new = observed[name].values, drawn.values.reshape(-1, len(traces[0].x))
            counts = y.dtype.kind in "iu"
            if counts:
                below = (new < y).sum(axis=0) + rng.random((DRAWS, len(y))) * (
                    (new == y).sum(axis=0) + 1
                )
                scores = special.ndtri(below / (len(new) + 1))
            else:
                scores = np.tile((y - new.mean(axis=0)) / new.std(axis=0), (DRAWS, 1))
            return Residuals(
                scores, y.astype(float), "poisson" if counts else "normal", traces, None
            )
    raise ValueError(
        "check needs the distribution of y, which this trace does not hold. Call "
        "pm.sample_posterior_predictive(idata, extend_inferencedata=True) first."
    )
