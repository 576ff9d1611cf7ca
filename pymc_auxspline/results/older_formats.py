"""The record of a model, rebuilt from a trace of format 1 or 2.

Those traces hold no record, so this works it out from the names that their releases used. They do
not hold the priors of the scalars or of the plain coefficients, which no result needs.
"""

import json

import numpy as np
import xarray as xr

from pymc_auxspline.components.base import Component, Predictor
from pymc_auxspline.components.group import Group
from pymc_auxspline.components.linear import Linear
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data.design import Formula, Part, Rows, Saved
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.base import Data
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.traces.term import Posterior, Trace, read_text, term_names

# A term's statistic "role" was 1 + 2 * (its family's place here) + (its parameter).
_FAMILY_CODES = [
    "normal",
    "student",
    "poisson",
    "negative_binomial",
    "binomial",
    "gamma",
    "genpareto",
    "autoregressive",
]
_COLUMNS = ("trials", "exposure", "weights", "errors")
_FACTS = ("threshold", "rate", "added_floor", "detected")


def _term(constants: xr.Dataset, name: str, x: str = "x", by: str = "by") -> SplineTerm:
    return SplineTerm(name, StoredTerm.load(constants, name), (ONE,), x, by)


def _group(name: str, part: Part, posterior: Posterior) -> Group:
    """Return a group effect. Only the draws hold its labels."""
    effect = Group(name, part, part.groups, np.nan)
    labels = posterior.posterior.indexes.get(effect.dim, np.arange(len(part.groups)))
    return Group(name, part, labels.tolist(), np.nan)


def _side(saved: Saved, posterior: Posterior, predictor: Predictor) -> Predictor:
    """Add one side of a formula to a predictor."""
    found: list[Component] = [
        _term(posterior.constants, one["name"], one["x"], one["by"]) for one in saved["smooths"]
    ]
    for name, own in saved["parts"].items():
        part = Part(**own)
        unknown = np.full(len(own["columns"]), np.nan)
        found.append(
            _group(name, part, posterior) if part.factors else Linear(name, part, unknown, unknown)
        )
    return predictor.plus(*found, offset=sum(map(Expression, saved["offsets"]), ZERO))


def _from_one_call(posterior: Posterior, observed: xr.Dataset, owner: str) -> Spec:
    constants = posterior.constants
    variables = posterior.posterior
    names = term_names(posterior.idata)
    family, link = (str(read_text(constants, f"{owner}_{key}")) for key in ("family", "link"))
    design = json.loads(str(read_text(constants, "gam_design"))) if owner == "gam" else None
    keys = (*_COLUMNS, *(design["variables"] if design else ()))
    columns = {
        key: constants[f"{owner}_{key}"].values for key in keys if f"{owner}_{key}" in constants
    }
    facts = {
        key: constants[f"{owner}_{key}"].item() for key in _FACTS if f"{owner}_{key}" in constants
    }
    # The defaults give the right predictors for any priors, so their numbers are made up.
    data: Data = {**columns, **facts, "spread": np.ones(()), "unit": np.ones(())}
    if "errors" in columns or "log_sigma" in names or (design and len(design["predictors"]) > 1):
        data["typical"] = np.ones(())
    noisy = owner == "f" and ("rho" in variables or "outlier" in variables)
    if noisy:
        family, x = "autoregressive", posterior.term("f").x
        data |= {"ar": np.ones(())} if "rho" in variables else {}
        columns["time"] = x if "rho" in variables else np.arange(float(len(x)))
    predictors, scalars, _, known, _ = FAMILIES[family].defaults(data, link)
    if design:
        for p, side in enumerate(design["predictors"]):
            predictors[p] = _side(side, posterior, predictors[p])
    else:
        trend = _term(constants, "f")
        seasons = [_term(constants, name) for name in sorted(names) if name.startswith("season")]
        predictors[0], columns = predictors[0].plus(trend, *seasons), columns | trend.columns()
        if FAMILIES[family].curves or "log_sigma" in names:
            predictors[1] = predictors[1].plus(
                trend if FAMILIES[family].curves else _term(constants, "log_sigma")
            )
    name = design["response"] if design else "y"
    return Spec(
        name=name,
        y=observed[name].values,
        family=FAMILIES[family],
        link=link,
        predictors=tuple(predictors),
        rows=Rows(observed[name].size, columns),
        scalars=scalars,
        known=known,
        outliers="outlier" if noisy and "outlier" in variables else None,
        owner=owner,
        formula=Formula.load(design) if design else None,
        trend=None if design or FAMILIES[family].curves else "f",
        facts=facts,
    )


def _from_roles(posterior: Posterior, observed: xr.Dataset) -> Spec | None:
    traces = [posterior.term(name) for name in term_names(posterior.idata)]
    codes = [0 if (code := trace.stat("role")) is None else int(code[0]) for trace in traces]
    if len(observed) != 1 or not codes or min(codes) <= 0:
        return None
    family = FAMILIES[_FAMILY_CODES[(codes[0] - 1) // 2]]
    name = str(next(iter(observed)))
    reporter = next(trace for trace in traces if trace.stat("parameter_0") is not None)
    terms = [_term(posterior.constants, one.name, f"{one.name}_x") for one in traces]
    predictors = tuple(
        Predictor(Expression(f"{reporter.name}_parameter_{p}")).plus(
            *(term for term, code in zip(terms, codes, strict=True) if (code - 1) % 2 == p)
        )
        for p in range(len(family.parameters))
    )
    mean, series = predictors[0].components, family.name == "autoregressive"
    alone = len(mean) == 1 and not np.any(reporter.stat("parameter_0"))
    return Spec(
        name=name,
        y=observed[name].values,
        family=family,
        link=family.links[0],
        predictors=predictors,
        rows=Rows(observed[name].size, {term.x: term.stored.term.x for term in terms}),
        known={"time": Expression(terms[0].x), "floor": ZERO} if series else {},
        trend=mean[0].name if alone else None,
    )


def read_spec(posterior: Posterior, observed: xr.Dataset) -> Spec | None:
    """Return the record of an older trace, or None if that does not tell."""
    if not all(f"{name}_beta" in posterior.posterior for name in term_names(posterior.idata)):
        return None
    for owner in ("gam", "f"):
        if f"{owner}_family" in posterior.constants.coords:
            return _from_one_call(posterior, observed, owner)
    return _from_roles(posterior, observed)


def is_one_of_several(trace: Trace) -> bool:
    """Tell whether a step of an older release found other things added to a term."""
    code = trace.stat("role")
    return code is not None and code[0] < 0


def outlier_names(posterior: xr.Dataset) -> list[str]:
    """Return the variables of an older trace that may be outliers' classes."""
    return sorted(
        str(name) for name, one in posterior.items() if one.dtype == np.int8 or name == "outlier"
    )
