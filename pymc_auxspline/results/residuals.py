"""Residuals that would be independent and standard normal if a fit's model were right."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_auxspline.compat import Inference
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.base import Family, Linked
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.results.fitted import Fitted, read_fit
from pymc_auxspline.traces.draws import draws_of, group
from pymc_auxspline.traces.surface import SurfaceTrace
from pymc_auxspline.traces.term import Posterior, Trace, required_names, surface_names

# Draws to check, and residuals in all.
DRAWS, FEWEST_DRAWS, MOST_VALUES = 100, 20, 2_000_000


class Residuals(NamedTuple):
    """Normal scores of y, by draw and row, and what is known of their model."""

    scores: Floats
    y: Floats
    family: Family
    traces: list[Trace]
    fitted: Fitted | None = None
    eta: Linked = ()  # The draws of the predictors, if the model is known.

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


def residuals(idata: Inference) -> Residuals:
    """Return the residuals of a fit: from its model, or else its posterior predictive draws."""
    fitted = read_fit(idata)
    rng = np.random.default_rng(0)
    if fitted is not None:
        return residuals_of(fitted)
    traces = [Trace(idata, name) for name in required_names(idata)]
    observed = group(idata, "observed_data")
    surfaces = surface_names(idata)
    rows = len(traces[0].x if traces else SurfaceTrace(Posterior(idata), surfaces[0]).plane.x)
    for name, drawn in sorted(draws_of(idata, "posterior_predictive").items()):
        if name in observed and observed[name].shape == (rows,) == drawn.shape[2:]:
            y, new = observed[name].values, drawn.values.reshape(-1, rows)
            counts = y.dtype.kind in "iu"
            if counts:
                below = (new < y).sum(axis=0) + rng.random((DRAWS, len(y))) * (
                    (new == y).sum(axis=0) + 1
                )
                scores = special.ndtri(below / (len(new) + 1))
            else:
                scores = np.tile((y - new.mean(axis=0)) / new.std(axis=0), (DRAWS, 1))
            return Residuals(
                scores, y.astype(float), FAMILIES["poisson" if counts else "normal"], traces
            )
    raise ValueError(
        "check needs the distribution of y, which this trace does not hold. Call "
        "pm.sample_posterior_predictive(idata, extend_inferencedata=True) first."
    )
