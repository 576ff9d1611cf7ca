"""The arguments of `fit` and `detect` as a request: x, y, covariates, seasons and noise."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_auxspline.data import inputs, levels
from pymc_auxspline.data.asked import Correlation, Seasons, Terms, Trend
from pymc_auxspline.data.censoring import note_on_name
from pymc_auxspline.data.design import BY, TIME, Formula, Variable, covariate_frame
from pymc_auxspline.data.expansion import Expander
from pymc_auxspline.data.formula import Atom, Side
from pymc_auxspline.data.labels import note_on_order
from pymc_auxspline.data.response import COLUMNS
from pymc_auxspline.data.terms import Product
from pymc_auxspline.families.base import Family
from pymc_auxspline.fitting.bounds import read_bounds
from pymc_auxspline.fitting.building import build
from pymc_auxspline.fitting.observed import EXTRAS, Arguments, read_response, read_weights
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.fitting.screening import screen
from pymc_auxspline.fitting.terms import OF_A_TREND
from pymc_auxspline.fitting.transform import read_transform
from pymc_auxspline.model.groups import read_grouping
from pymc_auxspline.numerics.jit import Array, Floats
from pymc_auxspline.spec.record import Spec

MODEL_ARGUMENTS = (
    *OF_A_TREND,
    *EXTRAS,
    "noise",
    "season",
    "covariates",
    "transform",
    "bounds",
    "by",
    "link",
    "dims",
)
NOISES = ("ar", "white", "outliers", "varying")


def _read_columns(x: ArrayLike, y: ArrayLike) -> tuple[Floats, inputs.Axis, Floats]:
    x, axis = inputs.column(x, "x")
    y, y_axis = inputs.column(y, "y")
    if y_axis.zone is not None:
        raise ValueError("y holds dates. Give numbers, or exchange x and y.")
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} rows and y has {len(y)}. Give one x for each y.")
    if np.isnan(y).all():
        raise ValueError(f"y is missing in all {len(y)} rows. Give it some values.")
    inputs.refuse_rows(
        np.isnan(x) & ~np.isnan(y), "x is missing beside a y", "Fill it in, or drop those rows."
    )
    return x, axis, y


def _row_dim(dims: object) -> str | None:
    dim = dims[-1] if isinstance(dims, list | tuple) and dims else dims
    if not isinstance(dim, str | None):
        raise ValueError(f"dims={dims!r} is not a name. Give one for the rows, such as 'time'.")
    return dim


def _refuse_other_order(covariates: inputs.Unchecked, y: inputs.Unchecked) -> None:
    """Refuse rows that are matched by place, when their labels say that they do not match."""
    if isinstance(covariates, pd.DataFrame | pd.Series) and isinstance(y, pd.DataFrame | pd.Series):
        labelled = not any(isinstance(one.index, pd.RangeIndex) for one in (covariates, y))
        overlap = labelled and covariates.index.isin(y.index).any()
        if overlap and not covariates.index.equals(y.index):
            raise ValueError(
                "covariates and y have different indexes. Pass covariates.reindex(y.index)."
            )


def _read_covariates(
    covariates: inputs.Unchecked, y: ArrayLike, kept: Array, repeats: Floats | None
) -> tuple[Expander, list[str]]:
    """Return an expander of the covariates that vary among the kept rows, and the others' names."""
    frame = covariate_frame({} if covariates is None else covariates, len(kept))
    _refuse_other_order(covariates, y)
    for name, column in frame.items():
        missing = column.isna().to_numpy() & kept
        inputs.refuse_rows(missing, f"The covariate {name!r} is missing", "Fill it in.")
    constant = [name for name in frame if frame[name][kept].nunique() == 1]
    expander = Expander(frame[kept].drop(columns=constant), (), repeats)
    if constant:
        expander.notes.append(f"The covariates {constant} are constant, and are left out.")
    return expander, constant


def _plain_terms(expander: Expander) -> Terms:
    """Return a coefficient or contrasts for each covariate.

    Numbers are centred. So the trend is y at their means, and at each factor's first level.
    """
    atoms = {f"v{i}": Atom(name, ["column", name]) for i, name in enumerate(expander.frame)}
    return expander.expand(Side([Product((key,)) for key in atoms], True, atoms))


def _add_by(expander: Expander, given: Arguments, kept: Array) -> None:
    by = given["by"]
    if np.ndim(by) == 1 and len(column := levels.as_series(by)) == len(kept):
        by = column[kept]
    grouping = read_grouping(by, given.get("pooled", False), int(kept.sum()), None, None)
    assert grouping is not None
    names = None if grouping.levels is None else list(grouping.levels)
    expander.put(BY, Variable(BY, ["column", BY], names), grouping.values)


def _read_noise(noise: inputs.Unchecked, family: Family, given: Arguments) -> set[str]:
    kinds = list(noise) if isinstance(noise, list | tuple | set) else [noise]
    for kind in kinds:
        inputs.one_of(kind, "noise", NOISES)
        if kind not in ("ar", *family.noises) and not (kind == "white" and "ar" in kinds):
            remedy = 'Give it with "ar".' if kind == "white" else "Leave it out."
            raise ValueError(f"noise={kind!r} does not apply to family={family.name!r}. {remedy}")
    if "varying" in kinds and "errors" in given:
        raise ValueError(
            "noise='varying' learns the sds that `errors` gives. Leave one of them out."
        )
    return set(kinds)


def _read_season(season: inputs.Unchecked) -> list[Seasons]:
    if isinstance(season, str):
        inputs.one_of(season, "season", ("auto",))
        return [Seasons(TIME, None)]
    periods = [] if season is None else list(season) if np.ndim(season) else [season]
    return [Seasons(TIME, periods)] if periods else []


def with_series_terms(request: Request, given: Arguments, kind: str | None) -> Request:
    """Add the trend, and the seasons and the noise that some arguments ask for."""
    noise = _read_noise(given.get("noise", ()), request.family, given)
    options = {key: given[key] for key in OF_A_TREND if key in given}
    mean = replace(
        request.mean,
        trend=Trend(TIME, kind, options, BY if "by" in given else None),
        seasons=_read_season(given.get("season")),
        correlation=Correlation(TIME, white="white" in noise) if "ar" in noise else None,
        outliers="outliers" in noise,
    )
    spread = Terms(trend=Trend(TIME, kind and "level", {}))
    return replace(request, sides={0: mean, 1: spread} if "varying" in noise else {0: mean})


def read_series(
    function: str, x: ArrayLike, y: ArrayLike, family: Family, given: Arguments, draws: int
) -> Request:
    """Read and check all the data of a series. The request so far has only its covariates."""
    numbers, of_levels = y, list[str]()
    if np.ndim(column := inputs.only_column(y)) == 1 and len(column):
        family, numbers, of_levels = family.for_column(column, "y")
    places, axis, values = _read_columns(x, numbers)
    missing, seasons = np.isnan(values), _read_season(given.get("season"))
    weights, of_weights = read_weights(given, ~missing)
    values = np.where(weights > 0.0, values, np.nan)
    kept, closed, doubts = screen(places, axis, values, seasons, function == "detect")
    values = np.where(kept, values, np.nan)
    transform = read_transform(values, family, given)
    response = read_response(values, family, given)
    expander, constant = _read_covariates(given.get("covariates"), y, kept, response.repeats)
    time = Variable(TIME, ["column", TIME], zone=axis.zone, frequency=axis.frequency)
    expander.put(TIME, time, places[kept])
    if "by" in given:
        _add_by(expander, given, kept)
    mean = _plain_terms(expander)
    by_row = {key: given.get(key) for key in (*COLUMNS, "by", "covariates")}
    notes = [note_on_order({"y": y, "x": x} | by_row), *doubts, *expander.notes]
    notes += [*of_levels, of_weights, note_on_name(given.get("censored"))]
    names = {"x": getattr(x, "name", None), "y": getattr(inputs.only_column(y), "name", None)}
    labels = {key: name for key, name in names.items() if isinstance(name, str)}
    if missing.any():
        count = f"{np.count_nonzero(missing)} of {len(kept)}"
        notes.append(f"y is missing in {count} rows, which are left out of the likelihood.")
    return Request(
        family=family,
        response=response,
        rows=expander.rows,
        kept=kept,
        sides={0: mean},
        formula=Formula("", expander.variables, {}, function, left_out=constant, labels=labels),
        draws=draws,
        transform=transform,
        bounds=read_bounds(given),
        closed=closed,
        dim=_row_dim(given.get("dims")),
        notes=tuple(notes),
    )


def prepare(request: Request) -> tuple[Spec, str]:
    """Build the record of a series, and refuse a covariate that has another variable's name."""
    spec, note = build(request)
    spec.check_names()
    return spec, note
