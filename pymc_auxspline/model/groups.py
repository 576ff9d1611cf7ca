"""`by=`: a curve that multiplies a covariate, or a curve for each level."""

import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_auxspline.data import inputs, levels, limits
from pymc_auxspline.model.frame import Frame, constant
from pymc_auxspline.model.frozen import hold
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.options import fixed_value
from pymc_auxspline.numerics import departures
from pymc_auxspline.numerics.jit import Array


class Grouping(NamedTuple):
    """The column `by`."""

    values: Array  # The numbers, or each row's level.
    levels: levels.Levels | None
    pooled: bool
    tensor: Tensor | None = None  # The numbers, if they came as pm.Data.


def read_grouping(
    by: ArrayLike | Tensor | None, pooled: bool, rows: int, curves: object, monotone: str | None
) -> Grouping | None:
    """Check `by` and `pooled`, and what they cannot go with."""
    if pooled not in (True, False):
        raise ValueError(f"pooled={pooled!r} is not allowed. Give True or False.")
    given = fixed_value(by, "by", "Give data, or multiply the term by the variable.")
    if given is not None and np.ndim(given) != 1:
        raise ValueError(f"by={by!r} is not a column. Give one value for each x.")
    column = None if by is None else levels.as_series(given)
    if pooled and (column is None or not levels.is_categorical(column)):
        raise ValueError(
            "pooled=True needs categories in `by`. Give text, booleans or pd.Categorical(...)."
        )
    if column is None:
        return None
    if len(column) != rows:
        raise ValueError(f"by has {len(column)} rows and x has {rows}. Give one for each x.")
    if curves is not None:
        raise ValueError(f"curves={curves!r} conflicts with `by`. Make a term for each curve.")
    if pooled and monotone is not None:
        raise ValueError(
            f"monotone={monotone!r} cannot hold for pooled levels. Leave out one of the two."
        )
    if not levels.is_categorical(column):
        values, axis = inputs.column(given, "by")
        inputs.refuse_rows(np.isnan(values), "by is missing", "Fill it in, or drop those rows.")
        if axis.zone is not None or not values.any():
            raise ValueError("by holds dates, or only zeros. Give numbers or categories.")
        if column.dtype.kind in "iu" and levels.are_few_whole_numbers(values):
            warnings.warn(
                "by holds a few whole numbers, which multiply one curve. For a curve for each, "
                "give pd.Categorical(by); or give floats if that is meant.",
                UserWarning,
                stacklevel=3,
            )
        return Grouping(values, None, False, by if isinstance(by, pt.TensorVariable) else None)
    names, codes = levels.find_levels(column, "by", limits.MAX_LEVELS)
    if not pooled and len(names) > limits.MAX_FREE_LEVELS:
        raise ValueError(
            f"by has {len(names):,} levels, and at most {limits.MAX_FREE_LEVELS} can each have a "
            "free curve. Pass pooled=True."
        )
    # Categories were named on purpose, or come from a formula, which has made its own note.
    for note in levels.look_alikes(names, "by") if column.dtype != "category" else ():
        warnings.warn(note, UserWarning, stacklevel=3)
    return Grouping(codes, names, bool(pooled))


def check_names(model: pm.Model, full: str, grouping: Grouping) -> None:
    """Refuse a model that already has a name which the pooled levels need."""
    for kind in departures.KINDS if grouping.pooled else ():
        for taken in (f"{full}_{kind}_sd", f"{full}_by_{kind}", f"{full}_{kind}_shape"):
            if taken in model.root.named_vars or taken in model.coords:
                raise ValueError(f"The model already has {taken!r}. Choose another `name`.")


def hold_rows(full: str, x: Tensor, grouping: Grouping) -> Tensor:
    """Return an x that refuses new rows, if those would have no values of `by`."""
    if grouping.levels is not None:
        message = (
            f"{full} has new x, whose levels of `by` are not given. Set the first x back, and use "
            "`predict`, or put `evaluate(f, new_x, level=...)` in the model."
        )
        return hold(x, x, message)
    message = f"{full} has another number of x than of `by`. Make `by` a pm.Data, and set both."
    return hold(x, x, message, length_only=True) if grouping.tensor is None else x


def at_rows(
    full: str, curve: Tensor, grouping: Grouping, x: Tensor, frame: Frame, scale: Tensor
) -> Tensor:
    """Return the term's value in each row, adding the variables that pooled levels need."""
    codes = constant(grouping.values)
    model = pm.modelcontext(None)
    if grouping.levels is None:
        return curve * (codes if grouping.tensor is None else grouping.tensor)
    if not grouping.pooled:
        return curve[codes, pt.arange(codes.shape[0])]
    v = (x - frame.domain[0]) / (frame.domain[1] - frame.domain[0])
    for kind, basis in departures.shapes(v, frame.read_settings().periodic, xp=pt).items():
        size, shape = departures.WAVES if kind == "wave" else 1, f"{full}_{kind}_shape"
        model.add_coord(shape, np.arange(size))
        sd = pm.HalfCauchy(f"{full}_{kind}_sd", scale)
        dims = (f"{full}_level", shape)
        sizes = pm.Normal(
            f"{full}_by_{kind}", 0.0, sd, shape=(len(grouping.levels), size), dims=dims
        )
        curve = curve + (sizes[codes] * basis).sum(axis=1)
    return curve
