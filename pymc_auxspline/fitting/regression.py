"""A regression from a formula."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_auxspline.compat import Inference
from pymc_auxspline.components.base import Component, Predictor
from pymc_auxspline.components.group import Group
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data import inputs, levels
from pymc_auxspline.data.design import Formula, Part, Rows, column_of
from pymc_auxspline.data.expansion import Expander, Smooth, Terms, complete_rows, safe_name
from pymc_auxspline.data.formula import Atom, read_formula
from pymc_auxspline.data.inputs import Table
from pymc_auxspline.families.base import Family
from pymc_auxspline.fitting.covariates import WIDTH, plain_terms
from pymc_auxspline.fitting.observed import COLUMNS, OFFERED, Arguments, by_row, read_data
from pymc_auxspline.fitting.sampling import sample_and_warn, split_arguments
from pymc_auxspline.fitting.single import MODEL_ARGUMENTS
from pymc_auxspline.model.groups import read_grouping
from pymc_auxspline.model.options import Options, per_curve
from pymc_auxspline.model.spline import check_recordable
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, expression
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.spec.model import to_model
from pymc_auxspline.spec.record import Spec

# `gam` records the curves while that takes no more than this many values in a draw.
RECORDED = 10_000
_ARGUMENTS = {field.name for field in dataclasses.fields(Options)} - {"curves", "loc"} | {
    "pooled",
    "scale",
    "record",
}


class _Builder:
    """Turns the terms of a formula into components, with the default priors."""

    def __init__(self, expander: Expander, smooths: int) -> None:
        self.variables, self.rows = expander.variables, expander.rows
        self.record = self.rows.size * smooths <= RECORDED

    def _smooth(self, smooth: Smooth, scale: Expression) -> SplineTerm:
        given, x = dict(smooth.options), self.rows.values[smooth.x]
        for key in given.keys() - _ARGUMENTS:
            raise ValueError(
                f"{key} is not one of its arguments, which are by, {', '.join(sorted(_ARGUMENTS))}."
            )
        by = None if smooth.by is None else self.rows.values[smooth.by]
        names = smooth.by and self.variables[smooth.by].levels
        column = pd.Categorical.from_codes(by, names) if names else by
        grouping = read_grouping(
            column, given.pop("pooled", False), len(x), None, given.get("monotone")
        )
        multiplies, own_scale = by is not None and not names, given.pop("scale", None)
        record = bool(given.pop("record", self.record))
        options = Options(**{"intercept": multiplies, "select": "c" not in given, **given})
        stored = StoredTerm.make(x, inputs.Axis(self.variables[smooth.x].zone), options, grouping)
        check_recordable(stored.term, record and not grouping)
        scales = [scale if by is None or names else scale / np.sqrt(np.mean(by**2))]
        if own_scale is not None:
            values = per_curve(own_scale, "scale", stored.term.settings.curves, True)
            scales = list(map(expression, values.flat))
        return SplineTerm(smooth.name, stored, tuple(scales), smooth.x, smooth.by or "by", record)

    def _group(self, part: Part, unit: float) -> Group:
        names = [
            [
                (self.variables[key].levels or [])[i]
                for key, i in zip(part.factors, group, strict=True)
            ]
            for group in part.groups
        ]
        labels = [one[0] if len(one) == 1 else ":".join(map(str, one)) for one in names]
        size = np.sqrt(np.mean(part.matrix(self.rows) ** 2))
        return Group(part.variable, part, labels, float(WIDTH * unit / size))

    def add(
        self, predictor: Predictor, terms: Terms, loc: float, unit: float, scale: Expression
    ) -> Predictor:
        """Add one side of a formula to a predictor, whose level is about `loc`."""
        plain = [one for one in terms.parts if not one.factors]
        found: list[Component] = [*plain_terms(plain, self.rows, loc, unit)]
        found += [self._group(part, unit) for part in terms.parts if part.factors]
        for smooth in terms.smooths:
            try:
                found.append(self._smooth(smooth, scale))
            except ValueError as error:
                raise ValueError(f"In the term {smooth.name}: {error}") from None
        return predictor.plus(*found, offset=sum(map(Expression, terms.offsets), ZERO))


def _response(expander: Expander, atom: Atom, family: Family) -> Floats:
    variable = expander.variable(atom)
    if variable.levels is not None and (family.name != "bernoulli" or len(variable.levels) != 2):
        raise ValueError(
            f"The response {atom.text} has the levels {variable.levels[:5]}. Give numbers, or two "
            "levels with family='bernoulli'."
        )
    return variable.evaluate(expander.frame, len(expander.frame)).astype(float)


def _make_spec(
    formula: str, data: Table, name: str, sigma: str | None, given: Arguments
) -> tuple[Spec, str]:
    """Return the record of a regression, and a note on missing rows."""
    inputs.one_of(name, "family", [key for key, family in OFFERED.items() if not family.curves])
    family, given = OFFERED[name], {key: value for key, value in given.items() if value is not None}
    response, side = read_formula(formula, "formula", True)
    assert response is not None
    sides = {"": side}
    if sigma is not None:
        if "varying" not in family.noises or "errors" in given:
            raise ValueError(
                f"sigma={sigma!r} needs the family 'normal' or 'student', and no `errors`. "
                "Leave it out."
            )
        sides["sigma_"] = read_formula(sigma, "sigma", False)[1]
    atoms = [response, *(atom for one in sides.values() for atom in one.atoms.values())]
    named = {key: value for key in (*COLUMNS, "trials") if isinstance(value := given.get(key), str)}
    columns = {name: column_of(data, name) for name in named.values()}
    frame, kept, note = complete_rows(data, atoms, columns)
    for key in given.keys() - {"link"}:
        values = columns[named[key]] if key in named else given[key]
        if np.ndim(values) and len(values) != len(kept):
            raise ValueError(
                f"{key} has {len(values)} values for {len(kept)} rows. Give one for each."
            )
        given[key] = levels.as_series(values)[kept] if np.ndim(values) else values

    expander = Expander(frame)
    terms = [expander.expand(one, prefix) for prefix, one in sides.items()]
    y = _response(expander, response, family)
    arrays, loc, link = read_data(y, family, given)
    offsets = [
        sum((expander.rows.values[key] for key in one.offsets), np.zeros(len(y))) for one in terms
    ]
    unexposed = (y == 0.0) & family.discrete & (link == "log")
    impossible = (np.isinf(offsets[0]) & ~unexposed) | np.isinf(offsets[1:]).any(axis=0)
    inputs.refuse_rows(
        impossible, "The offset is not finite", "Drop those rows, or change the transform."
    )
    unit = float(np.std(y - offsets[0])) if link == "identity" else 1.0
    loc -= np.log(np.mean(np.exp(offsets[0]))) if link == "log" else np.mean(offsets[0])
    if sigma is not None:
        arrays["typical"] = arrays["spread"] / 2.0
    predictors, scalars, (scale,), known = family.defaults(arrays, link)
    builder = _Builder(expander, sum(len(one.smooths) for one in terms))
    predictors[0] = builder.add(predictors[0], terms[0], float(loc), unit, scale)
    if sigma is not None:
        level = float(np.log(arrays["typical"] * arrays.get("weight", 1.0)))
        predictors[1] = builder.add(predictors[1], terms[1], level, 1.0, ONE)
    spec = Spec(
        name=safe_name(response.text),
        y=arrays["y"],
        family=family,
        link=link,
        predictors=tuple(predictors),
        rows=Rows(len(y), expander.rows.values | by_row(arrays)),
        scalars=scalars,
        known=known,
        owner="gam",
        formula=Formula(formula, expander.variables, named),
    )
    spec.check_names()
    return spec, note


def gam_model(
    formula: str,
    data: Table,
    family: str = "normal",
    *,
    sigma: str | None = None,
    weights: ArrayLike | str | None = None,
    errors: ArrayLike | str | None = None,
    exposure: ArrayLike | str | None = None,
    trials: ArrayLike | str | None = None,
    link: str | None = None,
) -> pm.Model:
    """Return the model that `gam` would sample: an ordinary one, to extend by hand.

    `predict_y`, `check` and the partial residuals know only of the terms in the formula.
    """
    given = dict(weights=weights, errors=errors, exposure=exposure, trials=trials, link=link)
    spec, note = _make_spec(formula, data, family, sigma, given)
    if note:
        warnings.warn(note, UserWarning, stacklevel=2)
    return to_model(spec)


def gam(
    formula: str,
    data: Table,
    family: str = "normal",
    *,
    sigma: str | None = None,
    weights: ArrayLike | str | None = None,
    errors: ArrayLike | str | None = None,
    exposure: ArrayLike | str | None = None,
    trials: ArrayLike | str | None = None,
    link: str | None = None,
    log_likelihood: bool = False,
    **sampling: object,
) -> Inference:
    """Fit an additive model from a formula, and return the inference data.

    Rows with a missing value are left out, with a warning that counts them by column.

    Parameters
    ----------
    formula : str
        Such as "log(y) ~ s(x) + s(t, by=g) + a * b + (1 | site) + offset(log(n))". `s` takes the
        arguments of `Spline`, with `select=True`, and its term is named "s(x)". Text, categories
        and `C(g)` are factors. It can call log, log2, log10, log1p, exp, sqrt, abs, sin, cos,
        center, scale and I, and nothing else. Put a name with spaces in `backticks`.
    data : pandas or Polars DataFrame
    family : str
        As for `fit`, but for "genpareto".
    sigma : str, optional
        A formula for the log of the noise sd, such as "~ s(x)". Its terms start with "sigma_".
    weights, errors, exposure, trials : name of a column, or values, optional
        As for `fit`.
    link, log_likelihood
        As for `fit`.
    **sampling
        Any argument of `pm.sample`. There are four chains by default.
    """
    unused, checked = split_arguments(sampling, MODEL_ARGUMENTS)
    for key in unused:
        raise ValueError(f"{key} is not an argument of `gam`. Give a term's own inside its s(...).")
    given = dict(weights=weights, errors=errors, exposure=exposure, trials=trials, link=link)
    return sample_and_warn(
        *_make_spec(formula, data, family, sigma, given), checked, log_likelihood
    )
