"""The record of a model, from a trace of an earlier format.

Format 3 has a record, which says less of what each term is for. Formats 1 and 2 have none, so it is
worked out from the names that their releases used. They do not hold the priors of the scalars or of
the plain coefficients, which no result needs.
"""

import dataclasses
import json

import numpy as np
import xarray as xr

from pymc_auxspline.components.base import Component, Predictor, Role
from pymc_auxspline.components.group import Group
from pymc_auxspline.components.linear import Linear
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data.design import TIME, Formula, Part, Rows, Saved, Variable
from pymc_auxspline.data.response import COLUMNS, Response
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.autoregressive import in_time
from pymc_auxspline.families.base import Defaults, Family
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, expression, log
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.numerics.links import LINKS
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.traces.names import term_names
from pymc_auxspline.traces.term import Posterior, Trace, read_axis, read_text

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


def _role(name: str, constants: xr.Dataset) -> Role:
    """Return the role of a term of `fit` or `detect`."""
    if name == "f":
        return Role.TREND if "f_detected" in constants else Role.CURVE
    return Role.SPREAD if name == "log_sigma" else Role.SEASON


def _series_formula(constants: xr.Dataset, covariates: Saved) -> Formula:
    """Return how the columns of `fit` or `detect` were made."""
    axis = read_axis(constants, "f")
    time = Variable(TIME, ["column", TIME], zone=axis.zone, frequency=axis.frequency)
    variables = Formula.load(covariates).variables if covariates else {}
    function = "detect" if "f_detected" in constants else "fit"
    unnamed = ["?"] if covariates and not variables else []
    return Formula("", {TIME: time} | variables, {}, function, left_out=unnamed)


def upgraded(saved: Saved, constants: xr.Dataset) -> Saved:
    """Return a saved record as this release would have saved it."""
    if "facts" not in saved:
        return saved
    facts, owner = saved["facts"], saved["owner"]
    transform = "log" if "logged" in facts else "identity"
    for name, (kind, own) in saved["components"].items():
        if kind == "spline":
            role = Role.CURVE if name == saved["trend"] else Role.EFFECT
            role = _role(name, constants) if owner == "f" else role
            is_steps = role is Role.SPREAD and "least_sigma" in facts
            level = log(Expression("sigma") - facts["least_sigma"]) if is_steps else ZERO
            own |= {"role": role, "outside_level": level.save()}
            own["transform"] = transform if name == saved["trend"] else "identity"
    formula = json.loads(str(read_text(constants, "gam_design"))) if owner == "gam" else None
    if owner == "f":
        formula = dataclasses.asdict(_series_formula(constants, saved.get("covariates")))
    return saved | {
        "transform": transform,
        "time": TIME if owner == "f" else None,
        "formula": formula,
        "known": saved["known"] | {key: facts[key] for key in facts.keys() & {"rate"}},
    }


def _term(
    constants: xr.Dataset, name: str, x: str = TIME, by: str = "by", role: Role = Role.EFFECT
) -> SplineTerm:
    return SplineTerm(name, StoredTerm.load(constants, name), (ONE,), x, by, role=role)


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


def _defaults(family: Family, link: str, given: dict[str, Array], free_sd: bool) -> Defaults:
    """Return the predictors without their components. Those are the same under any priors."""
    numbers = {key: given[key].item() for key in given.keys() & {"threshold", "rate"}}
    columns: dict[str, Saved] = {key: given[key] for key in given.keys() & COLUMNS}
    made_up = numbers.get("threshold", 0.0) + np.array([1.0, 2.0])
    found = family.defaults(Response(made_up, LINKS[link], **columns, **numbers))
    return found.without_scalars(1)[0] if free_sd else found


def _from_one_call(posterior: Posterior, observed: xr.Dataset, owner: str) -> Spec:
    constants, variables = posterior.constants, posterior.posterior
    names, prefix = term_names(constants), f"{owner}_"
    own = (key for key in map(str, constants) if key.startswith(prefix))
    given = {key.removeprefix(prefix): constants[key].values for key in own}
    family = FAMILIES[str(read_text(constants, f"{owner}_family"))]
    link = str(read_text(constants, f"{owner}_link"))
    design = json.loads(str(read_text(constants, "gam_design"))) if owner == "gam" else None
    keys = {*COLUMNS, *(design["variables"] if design else ())}
    columns = {key: given[key] for key in sorted(keys & given.keys())}
    free_sd = len(design["predictors"]) > 1 if design else "log_sigma" in names or family.curves
    model = _defaults(family, link, given, bool(free_sd))
    if is_serial := not design and ("rho" in variables or "outlier" in variables):
        family, x = FAMILIES["autoregressive"], given["training_x"]
        columns["time"] = x if "rho" in variables else np.arange(float(len(x)))
        floor = expression(given["added_floor"].item() if "added_floor" in given else 0.0)
        model = in_time(model, {"time": Expression("time"), "floor": floor}, "rho" in variables)
    for p, side in enumerate(design["predictors"] if design else ()):
        model.predictors[p] = _side(side, posterior, model.predictors[p])
    for name in () if design else sorted(names):
        term = _term(constants, name, role=_role(name, constants))
        parameters = range(len(family.curves or [0])) if name == "f" else [int(name == "log_sigma")]
        for p in parameters:
            model, columns = model.plus(p, term), term.columns() | columns
    name = design["response"] if design else "y"
    return Spec(
        name=name,
        y=observed[name].values,
        family=family,
        link=LINKS[link],
        predictors=tuple(model.predictors),
        rows=Rows(observed[name].size, columns),
        scalars=model.scalars,
        known=model.known,
        outliers="outlier" if is_serial and "outlier" in variables else None,
        time=None if design else TIME,
        owner=owner,
        formula=Formula.load(design) if design else _series_formula(constants, None),
    )


def _from_roles(posterior: Posterior, observed: xr.Dataset) -> Spec | None:
    traces = [posterior.term(name) for name in term_names(posterior.constants)]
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
    spec = Spec(
        name=name,
        y=observed[name].values,
        family=family,
        link=LINKS[family.links[0]],
        predictors=predictors,
        rows=Rows(observed[name].size, {term.x: term.stored.term.x for term in terms}),
        known={"time": Expression(terms[0].x), "floor": ZERO} if series else {},
    )
    return spec.replacing({mean[0]: dataclasses.replace(mean[0], role=Role.CURVE)} if alone else {})


def read_spec(posterior: Posterior, observed: xr.Dataset) -> Spec | None:
    """Return the record of an older trace, or None if that does not tell."""
    if not all(f"{name}_beta" in posterior.posterior for name in term_names(posterior.constants)):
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
