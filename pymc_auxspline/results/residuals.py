"""Residuals that would be independent and standard normal if a fit's model were right."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_auxspline.compat import Inference
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.base import Family, Linked
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, Ints
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.results.fitted import Fitted, read_fit
from pymc_auxspline.traces.draws import draws_of, group
from pymc_auxspline.traces.term import Trace, required_names

# Draws to check, and residuals in all.
DRAWS, FEWEST_DRAWS, MOST_VALUES = 100, 20, 2_000_000
# Of the posterior predictive draws, at most this many values are used.
MOST_DRAWN_VALUES = 20_000_000


class Residuals(NamedTuple):
    """Normal scores of y, by draw and row, and what is known of their model."""

    scores: Floats
    y: Floats
    family: Family
    traces: list[Trace]
    fitted: Fitted | None = None
    eta: Linked = ()  # The draws of the predictors, if the model is known.
    zeros: Ints | None = None  # Otherwise, the zeros in each posterior predictive draw.

    @property
    def series(self) -> Trace | None:
        """The term along whose x the rows are in order, unless this is a regression on several."""
        if not self.traces:
            return None
        first = self.traces[0]
        same = all(
            np.array_equal(trace.instants, first.instants) and trace.by is None
            for trace in self.traces
        )
        return first if same and not self.has_formula else None

    @property
    def has_formula(self) -> bool:
        """Whether the fit is from `gam`."""
        return self.fitted is not None and self.fitted.spec.formula is not None

    @property
    def is_by_hand(self) -> bool:
        """Whether the caller wrote the model in PyMC."""
        return self.fitted is None or not self.fitted.spec.owner

    @property
    def order(self) -> Ints:
        """The rows, sorted along the first term."""
        return (
            np.argsort(self.traces[0].x, kind="stable") if self.traces else np.arange(len(self.y))
        )

    @property
    def is_real(self) -> bool:
        """Whether y is its mean plus noise with an sd."""
        return "varying" in self.family.noises


def residuals_of(fitted: Fitted) -> Residuals:
    """Return the residuals under a model that is known."""
    spec = fitted.spec
    fitted = fitted.thinned(int(np.clip(MOST_VALUES // len(fitted.y), FEWEST_DRAWS, DRAWS)))
    eta = fitted.parameters(spec.rows)
    known = fitted.known(spec.rows, latent=True)
    scores = spec.family.normal_scores(
        fitted.y, fitted.natural(eta), known, np.random.default_rng(0)
    )
    return Residuals(scores, fitted.y, spec.family, fitted.traces(), fitted, eta)


def _beyond_the_draws(y: Floats, new: Floats2D) -> Floats:
    """Return the size of the normal score of each y, from the tails of all the rows together.

    One row's draws cannot rank a y beyond them. Past the draws of all the rows, the score grows
    with the log of the distance, as it would under a heavy tail.
    """
    low, middle, high = np.quantile(new, [0.05, 0.5, 0.95], axis=0)
    widths = np.where(high > low, high - low, np.inf)
    pooled = np.sort(np.abs((new - middle) / widths), axis=None)
    distances = np.abs(y - middle) / widths
    further = len(pooled) - pooled.searchsorted(distances)
    excess = np.log(np.maximum(distances / (pooled[-1] + TINY), 1.0))
    return np.asarray(-special.ndtri((further + 0.5) / (2.0 * len(pooled) + 1.0)) * (1.0 + excess))


def _from_draws(y: Array, new: Array, traces: list[Trace]) -> Residuals:
    """Return the normal scores of the ranks of y among its draws. Ties are spread at random."""
    counts, rng = y.dtype.kind in "iub", np.random.default_rng(0)
    y, new = y.astype(float), new.astype(float)
    below, tied = (new < y).sum(axis=0), (new == y).sum(axis=0)
    scores = special.ndtri((below + rng.random((DRAWS, len(y))) * (tied + 1)) / (len(new) + 1))
    is_beyond = (tied == 0) & (below % len(new) == 0)
    if is_beyond.any() and not counts:
        far = np.maximum(_beyond_the_draws(y, new), -special.ndtri(1.0 / (len(new) + 1)))
        scores = np.where(is_beyond, np.sign(scores) * far, scores)
    family = FAMILIES["poisson" if counts else "normal"]
    return Residuals(scores, y, family, traces, zeros=(new == 0.0).sum(axis=1))


def all_residuals(idata: Inference) -> dict[str, Residuals]:
    """Return the residuals of each observed variable: from the model, or else from its draws."""
    if (fitted := read_fit(idata)) is not None:
        return {fitted.spec.name: residuals_of(fitted)}
    traces = [Trace(idata, name) for name in required_names(idata)]
    observed, found = group(idata, "observed_data"), {}
    for name, drawn in sorted(draws_of(idata, "posterior_predictive").items()):
        if name in observed and observed[name].shape == drawn.shape[2:]:
            y = observed[name].values
            new = drawn.values.reshape(-1, y.size)
            along = [trace for trace in traces if trace.x.shape == y.shape]
            most = max(MOST_DRAWN_VALUES // y.size, DRAWS)
            found[str(name)] = _from_draws(y.ravel(), new[:: -(-len(new) // most)], along)
    if not found:
        raise ValueError(
            "check needs the distribution of y, which this trace does not hold. Call "
            "pm.sample_posterior_predictive(idata, extend_inferencedata=True) first. A "
            "pm.Potential has no draws: write it as a pm.CustomDist with `random`."
        )
    return found
