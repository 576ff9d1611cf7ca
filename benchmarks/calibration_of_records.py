"""Simulation-based calibration of `gam`'s own models, for those that no step reads from a graph.

The truths are PyMC's draws from the model that a record writes. Each data set is then put in that
same record, so that the priors stay as they were, and the engine samples it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_auxspline as pas
from benchmarks import tools
from benchmarks.calibration import KEPT, THINNING, TUNE, U, V, uniformity
from pymc_auxspline.components.linear import Linear
from pymc_auxspline.data.design import Rows
from pymc_auxspline.fitting.sampling import sample
from pymc_auxspline.results.loading import Result
from pymc_auxspline.spec.model import to_model
from pymc_auxspline.spec.responses import Record

# A censored row is seen only between these. A quarter of the rows have the lower limit.
LOWER, UPPER = np.where(np.arange(60) % 4, -np.inf, 0.4), np.linspace(0.8, 3.0, 60)
CENSORED = {"censored": np.arange(60) % 3 == 0}
MODELS = {
    "ordinal": ("ordinal", {}),
    "hazard": ("hazard", CENSORED | {"baseline": {"c": 8.0, "max_knots": 4}}),
    "smooth_hazard": (
        "hazard",
        CENSORED | {"baseline": {"degree": 3, "scale": 0.1, "max_knots": 4}},
    ),
    **{
        f"censored_{family}": (family, CENSORED)
        for family in ("normal", "student", "gamma", "lognormal", "weibull")
    },
}


def _first_trace(name: str, draws: int) -> Any:
    family, given = MODELS[name]
    y = np.arange(60) % 4 if family == "ordinal" else np.linspace(0.05, UPPER.max(), 60)
    frame, run = pd.DataFrame({"y": y, "u": U, "w": V}), {"draws": draws, "tune": 0, "chains": 1}
    return pas.gam("y ~ s(u, c=4, max_knots=4) + w", frame, family, **given, **run, **tools.QUIET)


def _tracked(idata: Any) -> Any:
    fitted = Result(idata).model
    spec, curves = fitted.spec, [one.draws(fitted.posterior) for one in fitted.spec.terms()]
    found = [fitted.parameters(spec.rows)[0][:, :2], fitted.scalar("w")]
    found += [one.count[:, None] for one in curves]
    found += [one.common(one.sites(2))[:, 0] for one in curves if one.name == "baseline"]
    return np.hstack(found + [fitted.scalar(one.name) for one in spec.scalars])


def _with_data(spec: Any, y: Any) -> Any:
    if "censored" not in spec.rows.values:
        return replace(spec, y=y)
    sides = 1.0 * (y > UPPER) - (y < LOWER)
    rows = Rows(len(y), {**spec.rows.values, "censored": sides})
    return replace(spec, y=y.clip(LOWER, UPPER), rows=rows)


def p_values(name: str, replicates: int) -> list[float]:
    """Return, for each of some quantities, the p-value of its ranks being uniform."""
    rng, truths = np.random.default_rng(0), _first_trace(name, replicates)
    spec = Result(truths).model.spec
    # Under the whole width of their priors, most data sets would be all censored or of one level.
    plain = [one for one in spec.components if isinstance(one, Linear)]
    spec = spec.replacing({one: replace(one, width=0.1 * one.width) for one in plain})
    model, keys = to_model(Record.of(spec)), list(truths.posterior.data_vars)
    drawn = pm.draw([model[key] for key in keys], replicates, random_seed=rng, mode="FAST_COMPILE")
    for key, values in zip(keys, drawn, strict=True):
        truths.posterior[key].values[0] = values
    fitted = Result(truths).model
    data = fitted.law(fitted.parameters(spec.rows), spec.rows).rvs(random_state=rng)

    tables, run = [], {"draws": KEPT * THINNING, "tune": TUNE, "chains": 1, **tools.QUIET}
    run["compute_convergence_checks"] = False
    for truth, y in zip(_tracked(truths), data, strict=True):
        if np.abs(y).min() < 1e-30 and name != "ordinal":  # To pick by the data alone is fair.
            continue
        idata = sample(Record.of(_with_data(spec, y)), run | {"random_seed": rng}, False).idata
        tables.append(np.vstack([truth, _tracked(idata)[::THINNING]]))
    return uniformity(np.array(tables), rng)


def run() -> None:
    rows = [[name, ", ".join(f"{p:.2f}" for p in p_values(name, 150))] for name in MODELS]
    tools.table("Calibration of records, 150 replicates", ["model", "p-values"], rows)
