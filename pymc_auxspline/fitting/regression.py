"""A regression from a formula."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from numpy.typing import ArrayLike

from pymc_auxspline.data import inputs, levels
from pymc_auxspline.data.design import Part, Predictor, Smooth, column_of
from pymc_auxspline.data.expansion import Expander, complete_rows, safe_name
from pymc_auxspline.data.formula import Atom, read_formula
from pymc_auxspline.data.inputs import Table
from pymc_auxspline.fitting import single
from pymc_auxspline.fitting.families import COLUMNS, FAMILIES, KEPT, Parts, read_data, record
from pymc_auxspline.model.frame import Hold, constant
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.groups import read_grouping
from pymc_auxspline.model.options import Options
from pymc_auxspline.model.spline import add_spline
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.results.draws import Inference

# The prior sd of a coefficient, in sds of y (or units of the link) for each sd of its column.
WIDTH = 2.5
# `gam` records the curves while that takes no more than this many values in a draw.
RECORDED = 10_000
_ARGUMENTS = {field.name for field in dataclasses.fields(Options)} - {"curves", "loc"} | {
    "pooled",
    "scale",
    "record",
}


class _Builder:
    """Adds the predictors of a design to the current model."""

    def __init__(self, expander: Expander, hold: Hold) -> None:
        self.design, self.options, self.hold = expander.design, expander.options, hold
        self.rows = self.design.training

    def _smooth(self, smooth: Smooth, scale: Tensor) -> Tensor:
        given, variables = dict(self.options[smooth.name]), self.design.variables
        for key in given.keys() - _ARGUMENTS:
            raise ValueError(
                f"{key} is not one of its arguments, which are by, {', '.join(sorted(_ARGUMENTS))}."
            )
        x, by = smooth.places(self.rows)
        names = smooth.by and variables[smooth.by].levels
        column = pd.Categorical.from_codes(by, names) if names else by
        grouping = read_grouping(
            column, given.pop("pooled", False), len(x), None, given.get("monotone")
        )
        multiplies = by is not None and not names
        scale = given.pop(
            "scale", scale / np.sqrt(np.mean(by**2)) if by is not None and multiplies else scale
        )
        keep = given.pop("record", len(x) * len(self.options) <= RECORDED)
        options = Options(**{"intercept": multiplies, "select": "c" not in given, **given})
        axis = inputs.Axis(variables[smooth.x].zone)
        return add_spline(
            smooth.name, x, axis, options, scale, keep, None, grouping, None, self.hold
        )

    def _group(self, part: Part, unit: float) -> Tensor:
        column, variables = part.matrix(self.rows)[:, 0], self.design.variables
        names = [
            [variables[key].levels[i] for key, i in zip(part.factors, group, strict=True)]  # type: ignore[index]
            for group in part.groups
        ]
        dim = f"{part.variable}_group"
        pm.modelcontext(None).add_coord(
            dim, [one[0] if len(one) == 1 else ":".join(map(str, one)) for one in names]
        )
        sd = pm.HalfNormal(part.sd, WIDTH * unit / np.sqrt(np.mean(column**2)))
        return pm.Normal(part.variable, 0.0, sd, dims=dim)[part.level_of_row(self.rows)] * column

    def predictor(self, predictor: Predictor, loc: float, unit: float, scale: Tensor) -> Tensor:
        """Add one predictor.

        A coefficient's prior widens as the other columns explain its own, as its standard error
        does. So moving the zero of a column, which mixes it with its interactions, changes little.
        """
        total, model = predictor.offset(self.rows), pm.modelcontext(None)
        plain = [part for part in predictor.parts.values() if not part.factors]
        matrices = [part.matrix(self.rows) for part in plain]
        whole = np.hstack([np.empty((self.rows.size, 0)), *matrices])
        sizes = np.sqrt(np.mean(whole**2, axis=0))
        sizes[sizes == 0.0] = 1.0  # A cell of an interaction that holds no rows.
        inflation = np.linalg.pinv(
            (whole / sizes).T @ (whole / sizes) / len(whole), 1e-13, True
        ).diagonal()
        widths = WIDTH * np.sqrt(np.maximum(inflation, 1.0)) / sizes
        centred = any(part.columns == [[]] for part in plain)
        widths *= unit if centred else np.hypot(unit, loc)
        for part, matrix in zip(plain, matrices, strict=True):
            own, widths = widths[: matrix.shape[1]], widths[matrix.shape[1] :]
            if part.columns == [[]]:
                total = total + pm.Normal(part.variable, loc, 2.0 * own[0])
            elif all(level is None for product in part.columns for _, level in product):
                total = total + pm.Normal(part.variable, 0.0, own[0]) * matrix[:, 0]
            else:
                model.add_coord(f"{part.variable}_column", part.labels)
                total = total + pm.math.dot(
                    matrix, pm.Normal(part.variable, 0.0, own, dims=f"{part.variable}_column")
                )
        for part in predictor.parts.values():
            total = total + self._group(part, unit) if part.factors else total
        for smooth in predictor.smooths:
            try:
                total = total + self._smooth(smooth, scale)
            except ValueError as error:
                raise ValueError(f"In the term {smooth.name}: {error}") from None
        return total


def _response(expander: Expander, atom: Atom, family: str) -> Floats:
    variable = expander.variable(atom)
    if variable.levels is not None and (family != "bernoulli" or len(variable.levels) != 2):
        raise ValueError(
            f"The response {atom.text} has the levels {variable.levels[:5]}. Give numbers, or two "
            "levels with family='bernoulli'."
        )
    return variable.evaluate(expander.frame, len(expander.frame)).astype(float)


def _build(
    formula: str, data: Table, family: str, sigma: str | None, given: dict[str, Any], hold: Hold
) -> pm.Model:
    inputs.one_of(family, "family", [name for name in FAMILIES if name != "genpareto"])
    given = {key: value for key, value in given.items() if value is not None}
    (response, side), sides = read_formula(formula, "formula", True), {}
    assert response is not None
    if sigma is not None:
        if "varying" not in FAMILIES[family].noises or "errors" in given:
            raise ValueError(
                f"sigma={sigma!r} needs the family 'normal' or 'student', and no `errors`. "
                "Leave it out."
            )
        sides["sigma_"] = read_formula(sigma, "sigma", False)[1]
    sides = {"": side, **sides}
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
    expander = Expander(formula, safe_name(response.text), frame)
    for prefix, one in sides.items():
        expander.expand(one, prefix)
    design, builder, y = (
        expander.design,
        _Builder(expander, hold),
        _response(expander, response, family),
    )
    arrays, loc, link = read_data(y, family, given)
    offset, design.extras = design.predictors[0].offset(design.training), named
    unit = float(np.std(y - offset)) if link == "identity" else 1.0
    loc -= np.log(np.mean(np.exp(offset))) if link == "log" else np.mean(offset)
    if sigma is not None:
        arrays["typical"] = arrays["spread"] / 2.0

    def log_sigma() -> Tensor:
        level = np.log(arrays["typical"] * arrays.get("weight", 1.0))
        return builder.predictor(design.predictors[1], level, 1.0, 1.0)

    def mean(scale: Tensor) -> Tensor:
        return builder.predictor(design.predictors[0], loc, unit, scale)

    with pm.Model(model=None) as model:
        try:
            FAMILIES[family].build(
                Parts(design.response, mean, link, (), log_sigma if sigma else None), arrays
            )
        except ValueError as error:
            if "already exists" in str(error):
                raise ValueError(f"{error} Rename the column of that name.") from None
            raise
        record(model, "gam", family, link)
        model.add_coord("gam_design", [design.to_text()])
        stored = {
            "formula": np.array([1]),
            **design.training.values,
            **{k: arrays[k] for k in KEPT if k in arrays},
        }
        for key, values in stored.items():
            value = constant(np.asarray(values))
            value.name = f"gam_{key}"
            model.register_data_var(value, dims=("gam_design",) if key == "formula" else None)
    if note:
        warnings.warn(note, UserWarning, stacklevel=3)
    return model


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
    given = {
        "weights": weights,
        "errors": errors,
        "exposure": exposure,
        "trials": trials,
        "link": link,
    }
    return _build(formula, data, family, sigma, given, constant)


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
    **sampling: Any,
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
    unused, sampling = single.split_arguments(sampling)
    for key in unused:
        raise ValueError(f"{key} is not an argument of `gam`. Give a term's own inside its s(...).")
    given = {
        "weights": weights,
        "errors": errors,
        "exposure": exposure,
        "trials": trials,
        "link": link,
    }
    model = _build(formula, data, family, sigma, given, pytensor.shared)
    return single.sample_and_check(model, sampling, log_likelihood, 3)
