"""Fitting one series."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from pymc_auxspline.compat import Inference
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data import levels, limits
from pymc_auxspline.data.design import Rows
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.fitting import series
from pymc_auxspline.fitting.observed import EXTRAS, by_row, find_family, read_columns, read_data
from pymc_auxspline.fitting.sampling import Arguments, sample_and_warn, split_arguments
from pymc_auxspline.model.groups import read_grouping
from pymc_auxspline.model.options import Options, curve_labels, per_curve
from pymc_auxspline.model.spline import check_recordable
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics.expressions import ONE, expression
from pymc_auxspline.spec.record import Spec

NAME = "f"
_OPTIONS = tuple(option.name for option in dataclasses.fields(Options))
MODEL_ARGUMENTS = (
    *_OPTIONS,
    *EXTRAS,
    "noise",
    "season",
    "by",
    "pooled",
    "link",
    "scale",
    "record",
    "dims",
)
# The numbers among the data that results may want.
_FACTS = ("threshold", "rate", "added_floor")


def _row_dim(dims: object) -> str | None:
    dim = dims[-1] if isinstance(dims, list | tuple) and dims else dims
    if not isinstance(dim, str | None):
        raise ValueError(f"dims={dims!r} is not a name. Give one for the rows, such as 'time'.")
    return dim


def _check_size(spec: Spec, sampling: Arguments) -> None:
    """Refuse a trace that is too large."""
    draws = sampling["chains"] * (sampling["draws"] + sampling["tune"])
    curves = sum(len(spec.components[term]) for term in spec.terms() if term.record)
    if (size := 8 * draws * len(spec.y) * curves) > limits.MAX_TRACE_BYTES:
        raise ValueError(
            f"Recording the curve at {len(spec.y):,} points for {draws:,} draws would take "
            f"{size / 2**30:.1f} GiB. Pass record=False; `predict` gives the curve wherever you "
            "want it."
        )


def make_spec(
    x: ArrayLike,
    y: ArrayLike,
    name: str,
    arguments: Arguments,
    sampling: Arguments,
    detected: bool = False,
) -> tuple[Spec, str]:
    """Check a series and its model. Return the record, and a note on any missing rows."""
    family = find_family(name)
    given = {key: one for key, one in arguments.items() if one is not None}
    x, axis, y = read_columns(x, y)
    noise = given["noise"] = series.read_noise(family, given)
    data, loc, link = read_data(y, family, given)
    rows = np.flatnonzero(~np.isnan(y))
    record = bool(given.get("record", True))
    dim = _row_dim(given.get("dims"))

    defaults: Arguments = {"loc": loc, "curves": family.curves}
    options = Options(**defaults | {key: given[key] for key in _OPTIONS if key in given})
    labels, by = curve_labels(options.curves), given.get("by")
    if labels is not None and len(labels) != 2:
        raise ValueError(
            f"curves={options.curves!r} does not suit family={name!r}. Give two: the scale, then "
            "the shape."
        )
    if by is not None and np.ndim(by) == 1 and len(column := levels.as_series(by)) == len(y):
        by = column.iloc[rows]
    grouping = read_grouping(by, given.get("pooled", False), len(rows), labels, options.monotone)
    stored = StoredTerm.make(x[rows], axis, options, grouping)
    check_recordable(stored.term, record and not grouping)
    seasons = series.season_terms(stored.term, axis, data, family, given.get("season"))
    varying = series.add_noise(stored.term, axis, data, noise, detected)

    family = FAMILIES["autoregressive"] if "time" in data else family
    predictors, scalars, scales, known = family.defaults(data, link)
    own_scales = scales
    if "scale" in given:
        own_scales = tuple(
            map(expression, per_curve(given["scale"], "scale", len(labels or ()), True).flat)
        )
    trend = SplineTerm(NAME, stored, own_scales, record=record, dim=dim)
    for p in range(len(labels or [0])):
        predictors[p] = predictors[p].plus(trend)
    for key, one in (seasons | varying).items():
        p = int(key in varying)
        predictors[p] = predictors[p].plus(
            SplineTerm(key, one, (ONE,) if p else scales, record=record, dim=dim)
        )
    spec = Spec(
        name="y",
        y=data["y"],
        family=family,
        link=link,
        predictors=tuple(predictors),
        rows=Rows(len(rows), by_row(data) | trend.columns()),
        scalars=scalars,
        known=known,
        outliers="outlier" if "outliers" in noise else None,
        owner=NAME,
        trend=None if labels else NAME,
        facts={key: float(data[key]) for key in _FACTS if key in data}
        | ({"detected": 1} if detected else {}),
        dim=dim,
        labels=rows if dim else None,
    )
    _check_size(spec, sampling)
    missing = len(y) - len(rows)
    note = f"y is missing in {missing} of {len(y)} rows, which are left out of the likelihood."
    return spec, note if missing else ""


def fit(
    x: ArrayLike,
    y: ArrayLike,
    family: str = "normal",
    *,
    log_likelihood: bool = False,
    **arguments: object,
) -> Inference:
    """Fit a free-knot curve to x and y, and return the inference data. The term is named "f".

    Rows with a missing y are left out, with a warning that counts them. There is also a warning
    if the chains disagree, if the noise fails a `check`, or if the number of knots presses
    against its limit.

    Parameters
    ----------
    x, y : columns of one length
    family : str
        "normal" (which takes `link="log"` too) or "student"; "poisson", "negative_binomial" or
        "gamma", on a log link; "bernoulli" or
        "binomial" (which needs `trials=`), on a logit link; or "genpareto". That last has two
        curves, the scale and the shape, and takes `threshold=` (default 0), `link=` ("log" or
        "identity", for the scale) and `rate=` (kept for `plot_return_level`).
    log_likelihood : bool
        Add the pointwise log-likelihood, for `az.loo` and `az.compare`.
    **arguments
        Any argument of `pm.sample`, which runs four chains by default; any of `Spline`; and
        those below.

    Other Parameters
    ----------------
    noise : one or several of "ar", "outliers", "varying"
        For the normal family: correlation, as in `ARNormal`, which adds `rho`; a few points from
        a far wider law, as in `Outliers`; and an sd that follows a second term, "log_sigma". The
        Student family takes "varying". The resolution of y is then a floor for the sd.
    season : period, several periods, or "auto"
        In the units of x, or timedeltas. Each adds a periodic term: "season", "season_2", ...
    errors, weights, exposure : one value a row
        The known sds of y; precision weights; or what a count's rate is multiplied by.
    """
    model, sampling = split_arguments(arguments, MODEL_ARGUMENTS)
    return sample_and_warn(*make_spec(x, y, family, model, sampling), sampling, log_likelihood)
