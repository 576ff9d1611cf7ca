"""The rows in which to predict, coded as the fitted ones were."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from pymc_auxspline.components.mapped import ROW
from pymc_auxspline.data import inputs
from pymc_auxspline.data.design import Rows, columns_in, covariate_frame, read_extra
from pymc_auxspline.data.inputs import DataFrameLike
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.traces.term import Trace

# Weights and errors bear only on the spread of y. These two bear on more.
_KINDS_THAT_IGNORE = {"trials": ("link",), "exposure": ()}


def with_extras(fitted: Fitted, rows: Rows, given: dict[str, ArrayLike], kind: str) -> Rows:
    """Add the trials and the like. Warn if one that matters is missing, and the median is used."""
    for key in given.keys() - fitted.extras:
        raise ValueError(f"{key} was not an argument of this fit. Leave it out.")
    values = rows.values | {key: read_extra(key, one, rows.size) for key, one in given.items()}
    for key in fitted.extras:
        matters = kind not in _KINDS_THAT_IGNORE.get(key, ("mean", "link"))
        if matters and key == "weights":
            remedy = "A new y needs a precision: pass weights= with numbers above zero."
            inputs.refuse_rows(values[key] == 0.0, "weights is zero", remedy)
        if matters and np.ndim(values[key]) == 0 and np.ptp(fitted.spec.rows.values[key]) > 0:
            warnings.warn(
                f"The new rows have no {key}, so each is given the median, {values[key]:g}. Pass "
                f"{key}= with a number, or with one for each row.",
                UserWarning,
                stacklevel=5,
            )
    return Rows(rows.size, values)


def _read_by_predictors(spec: Spec) -> set[str]:
    needed = {key for one in spec.components for key in one.reads}
    return needed | {key for one in spec.predictors for key in one.offset.names}


def of_a_frame(fitted: Fitted, data: DataFrameLike) -> Rows:
    """Read the columns that a formula's terms and offsets need."""
    formula = fitted.spec.formula
    assert formula is not None
    new = formula.new_rows(data, formula.variables.keys() - _read_by_predictors(fitted.spec))
    return Rows(new.size, fitted.rows_at(np.empty(0)).values | new.values)


def with_covariates(fitted: Fitted, rows: Rows, covariates: DataFrameLike | None) -> Rows:
    """Add the columns that some rows in time need besides that."""
    spec, formula = fitted.spec, fitted.spec.formula
    read = _read_by_predictors(spec) | {key for one in spec.known.values() for key in one.names}
    needed = [key for key in (formula.variables if formula else ()) if key in read - {spec.time}]
    if covariates is not None and not (
        needed or spec.function == "gam" or (formula and formula.left_out)
    ):
        raise ValueError("covariates was not an argument of this fit. Leave it out.")
    if formula is None or (covariates is None and not needed):
        return rows
    if covariates is None:
        names = [name for key in needed for name in columns_in(formula.variables[key].tree)]
        raise ValueError(
            f"This fit has the covariates {list(dict.fromkeys(names))}. Pass their values as "
            "covariates=."
        )
    frame = covariate_frame(covariates, rows.size)
    new = formula.new_rows(frame, formula.variables.keys() - {*needed})
    return Rows(rows.size, rows.values | new.values)


def series_term(fitted: Fitted, what: str) -> Trace:
    """Return a term whose x is all that a new row needs, but for any covariates."""
    if ROW in fitted.spec.rows.values and fitted.spec.function is None:
        raise ValueError(
            f"{what} at new x cannot tell what else a new row of this model holds. Use pm.set_data "
            "and pm.sample_posterior_predictive, or `predict` for the curve alone."
        )
    traces = fitted.traces()
    by_level = any(one.stored.grouping for one in fitted.spec.terms())
    if by_level or not all(np.array_equal(one.instants, traces[0].instants) for one in traces):
        raise ValueError(
            f"{what} at new x needs terms that share one x, and no `by`. Use `gam`, or pm.set_data "
            "and pm.sample_posterior_predictive."
        )
    return traces[0]
