"""Residuals that would be independent and standard normal if a fit's model were right."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.autoregressive import clock_of
from pymc_auxspline.families.base import Family, Linked, sides_and_repeats
from pymc_auxspline.numerics.autoregression import whitening
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, Ints
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.results.loading import Result
from pymc_auxspline.traces.draws import draws_of, group
from pymc_auxspline.traces.term import Trace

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
    counted: Ints | slice = slice(None)  # The rows whose y may be taken as they stand.

    @property
    def series(self) -> Trace | None:
        """The term along whose x the rows are in order, unless this is a regression on several."""
        if not self.traces:
            return None
        if self.fitted is not None and self.has_formula:
            trend = self.fitted.trend
            return trend if trend is not None and trend.by is None else None
        first = self.traces[0]
        same = all(
            np.array_equal(trace.instants, first.instants) and trace.by is None
            for trace in self.traces
        )
        return first if same else None

    @property
    def has_formula(self) -> bool:
        """Whether the fit is from `gam`."""
        return self.fitted is not None and self.fitted.spec.function == "gam"

    @property
    def is_by_hand(self) -> bool:
        """Whether the caller wrote the model in PyMC."""
        return self.fitted is None or self.fitted.spec.function is None

    @property
    def order(self) -> Ints:
        """The rows, sorted along the first term."""
        return (
            np.argsort(self.traces[0].x, kind="stable") if self.traces else np.arange(len(self.y))
        )

    @property
    def is_real(self) -> bool:
        """Whether y is its mean plus noise with an sd."""
        return self.family.has_sd

    @property
    def time_text(self) -> str:
        """The time, as the caller's formula has it."""
        assert self.fitted is not None and self.fitted.spec.formula is not None
        return self.fitted.spec.formula.variables[str(self.fitted.spec.time)].written

    def whitened(self, columns: Floats2D) -> Floats2D:
        """Do to some columns what makes the scores of correlated noise independent."""
        if self.fitted is None or not self.family.is_serial or len(columns) < len(self.y):
            return columns
        clock = clock_of(self.fitted.known(self.fitted.spec.rows), len(self.y))
        regular = np.zeros(len(self.y), np.int64)
        own, lag, previous = whitening(clock, regular, 1.0, float(np.mean(self.eta[2])))
        return np.asarray(own[:, None] * columns - lag[:, None] * columns[previous])


def _completed(scores: Floats2D, sides: Floats, rng: np.random.Generator) -> Floats2D:
    """Replace the score of each censored row by a draw from the tail in which the true one lies."""
    log_tail = special.log_ndtr(-sides * scores) - rng.standard_exponential(scores.shape)
    return np.where(sides == 0.0, scores, -sides * special.ndtri_exp(log_tail))


def residuals_of(fitted: Fitted) -> Residuals:
    """Return the residuals under a model that is known.

    Rows that stand for several are kept in proportion to their weights, and so are like a sample of
    what they stand for. The others get fresh noise.
    """
    spec, rng = fitted.spec, np.random.default_rng(0)
    fitted = fitted.thinned(int(np.clip(MOST_VALUES // len(fitted.y), FEWEST_DRAWS, DRAWS)))
    eta = fitted.parameters(spec.rows)
    known = fitted.known(spec.rows, latent=True)
    scores = spec.family.normal_scores(fitted.y, fitted.natural(eta), known, rng)
    sides, repeats = sides_and_repeats(known)
    kept = rng.random(len(fitted.y)) * repeats.max() < repeats
    if sides.any():
        scores = _completed(scores, sides, rng)
    if not kept.all():
        scores = np.where(kept, scores, rng.standard_normal(scores.shape))
    counted = np.flatnonzero(kept & (sides == 0.0))
    return Residuals(scores, fitted.y, spec.family, fitted.traces(), fitted, eta, None, counted)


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


def all_residuals(result: Result) -> dict[str, Residuals]:
    """Return the residuals of each observed variable: from the model, or else from its draws."""
    if (fitted := result.model) is not None:
        return {fitted.spec.name: residuals_of(fitted)}
    idata, traces = result.idata, result.curves() if result.components else []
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
