"""`transform=`: fitting the logs of y, and choosing by the fit whether to."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_auxspline.components.drift import Drift
from pymc_auxspline.data import inputs
from pymc_auxspline.families.base import Family
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.numerics.densities import C_NONE
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.sampler.chain import Sampler
from pymc_auxspline.spec.engine import make_sampler
from pymc_auxspline.spec.record import Spec

# Arguments that are in the units of y, or that already put it on another scale.
IN_UNITS = ("errors", "link", "loc", "scale")
# If y varies by less than this factor, its logs are so nearly a line in it that nothing differs.
LEAST_RANGE = 1.2
# The draws of each trial chain, of which the first third is left out.
TRIAL_DRAWS = 60
# Logs are taken if their evidence is greater by this much, in logs.
MARGIN = 1.0


def read_transform(transform: object, y: Floats, family: Family, given: Arguments) -> str | None:
    """Check a transform. "auto" stays so only where there is a choice to make."""
    if transform is None:
        return None
    inputs.one_of(transform, "transform", ("log", "auto"))
    clashes = [key for key in ("errors", "link") if key in given]
    if transform == "auto":
        free = "varying" in family.noises and given.keys().isdisjoint(IN_UNITS)
        return "auto" if free and 0.0 < LEAST_RANGE * np.nanmin(y) < np.nanmax(y) else None
    if "varying" not in family.noises or clashes:
        clash = clashes[0] if clashes else f"family={family.name!r}"
        raise ValueError(f"transform='log' does not go with {clash}. Leave one of them out.")
    remedy = "Pass transform=None, or for counts family='poisson'."
    inputs.refuse_rows(y <= 0.0, "transform='log' needs a positive y, and y is not", remedy)
    return "log"


def one_row_a_time(x: Floats, y: Floats) -> Floats:
    """Return y for a trial fit, with only the first row of each time left in.

    With ties the correlation would be a latent series. The likelihood given that series says little
    about which scale fits better.
    """
    seen = np.flatnonzero(~np.isnan(y))
    kept = np.full(len(y), np.nan)
    first = seen[np.unique(x[seen], return_index=True)[1]]
    kept[first] = y[first]
    return kept


def _trial_chain(spec: Spec) -> Sampler:
    """Return a chain in which the seasons hold still, since a drift would hide their growth."""
    mean, *others = spec.predictors
    still = tuple(one for one in mean.components if not isinstance(one, Drift))
    predictors = (dataclasses.replace(mean, components=still), *others)
    sampler = make_sampler(
        dataclasses.replace(spec, predictors=predictors), np.random.default_rng(0)
    )
    sampler.compile()
    return sampler


def _log_evidence(sampler: Sampler) -> float:
    """Return Schwarz's approximation to the log evidence, averaged over a short chain."""
    sampler.search()
    found, cost = [], 0.5 * np.log(len(sampler.likelihood.y))
    for _ in range(TRIAL_DRAWS):
        sampler.tune(1)
        present = (one for one in sampler.terms if one.chain.current.c.max() > C_NONE)
        parameters = sum(one.size + one.chain.current.k * (len(one.moves) > 1) for one in present)
        fit = sampler.log_likelihood() + sampler.likelihood.log_latent_prior()
        found.append(fit - cost * parameters)
    return float(np.mean(found[TRIAL_DRAWS // 3 :]))


def choose(make: Callable[[str | None], Spec]) -> str | None:
    """Return "log" if the model for log y explains y better, its Jacobian included."""
    plain, logged = make(None), make("log")
    with ThreadPoolExecutor(2) as threads:
        of_plain, of_logs = threads.map(_log_evidence, map(_trial_chain, (plain, logged)))
    return "log" if of_logs - logged.y.sum() > of_plain + MARGIN else None
