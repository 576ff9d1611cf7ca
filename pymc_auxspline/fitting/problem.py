"""One series and its options, checked and turned into arrays; and the model for them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import ArrayLike

from pymc_auxspline.data import inputs, levels, limits
from pymc_auxspline.fitting import series
from pymc_auxspline.fitting.families import FAMILIES, KEPT, Data, Parts, read_data, record
from pymc_auxspline.model.frame import Frame, constant
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.groups import Grouping, read_grouping
from pymc_auxspline.model.options import Options, curve_labels, make_term, per_curve
from pymc_auxspline.model.spline import add_term, check_recordable
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.steps import methods  # noqa: F401  (A worker must know of `SplineStep` too.)

NAME = "f"
_OPTIONS = tuple(option.name for option in dataclasses.fields(Options))
MODEL_ARGUMENTS = (
    *_OPTIONS,
    *KEPT[:-1],
    "noise",
    "season",
    "by",
    "pooled",
    "link",
    "scale",
    "record",
    "dims",
)


class Form(NamedTuple):
    """All that shapes the graph. Series with one form can share one compiled model."""

    family: str
    link: str
    settings: tuple[tuple[str, tuple[float, ...]], ...]  # Of each term, by name.
    axis: inputs.Axis
    curves: tuple[Any, ...] | None
    c: tuple[float, ...] | None
    scale: tuple[float, ...] | None
    record: bool
    dim: str | None
    data: tuple[str, ...]
    noise: tuple[str, ...]
    detected: bool


class Problem(NamedTuple):
    """A series that is ready to fit."""

    form: Form
    terms: dict[str, Term]
    data: Data
    rows: Ints  # The rows of the caller's x and y that are used.
    note: str  # What to tell the user about the others.
    grouping: Grouping | None = None  # Only from `fit`, whose model serves one series.


def read_columns(x: ArrayLike, y: ArrayLike) -> tuple[Floats, inputs.Axis, Floats]:
    """Read x and y."""
    (x, axis), (y, y_axis) = inputs.column(x, "x"), inputs.column(y, "y")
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


def make_problem(
    x: ArrayLike, y: ArrayLike, family: str, arguments: dict[str, Any], detected: bool = False
) -> Problem:
    """Check a series and the arguments of its model."""
    inputs.one_of(family, "family", FAMILIES)
    given = {key: value for key, value in arguments.items() if value is not None}
    x, axis, y = read_columns(x, y)
    noise = given["noise"] = series.read_noise(family, given)
    data, loc, link = read_data(y, family, given)
    rows = np.flatnonzero(~np.isnan(y))
    chosen = {key: given[key] for key in _OPTIONS if key in given}
    options = Options(**{"loc": loc, **FAMILIES[family].spline, **chosen})
    labels = curve_labels(options.curves)
    if labels is not None and len(labels) != 2:
        raise ValueError(
            f"curves={options.curves!r} does not suit family={family!r}. Give two: the scale, "
            "then the shape."
        )
    by = given.get("by")
    if by is not None and np.ndim(by) == 1 and len(column := levels.as_series(by)) == len(y):
        by = column.iloc[rows]
    grouping = read_grouping(by, given.get("pooled", False), len(rows), labels, options.monotone)
    if grouping and grouping.levels and not grouping.pooled:
        options = dataclasses.replace(options, curves=grouping.levels)
    terms, keep = {NAME: make_term(x[rows], axis, options)}, bool(given.get("record", True))
    check_recordable(terms[NAME], keep and not grouping)
    terms |= series.season_terms(terms[NAME], axis, data, family, given.get("season"))
    terms |= series.add_noise(terms[NAME], axis, data, noise, detected)
    c, scale = (
        tuple(per_curve(given[key], key, len(labels or ()), True).ravel().tolist())
        if key in given
        else None
        for key in ("c", "scale")
    )
    settings = tuple((name, tuple(map(float, term.settings))) for name, term in terms.items())
    curves, dim = tuple(labels) if labels else None, _row_dim(given.get("dims"))
    form = Form(
        family, link, settings, axis, curves, c, scale, keep, dim, tuple(data), noise, detected
    )
    missing = len(y) - len(rows)
    note = f"y is missing in {missing} of {len(y)} rows, which are left out of the likelihood."
    arrays = {key: np.asarray(value) for key, value in data.items()}
    return Problem(form, terms, arrays, rows, note if missing else "", grouping)


def check_size(problem: Problem, draws: int) -> None:
    """Refuse a trace that is too large, given the draws of all chains with their tuning."""
    size = 8 * draws * len(problem.rows) * (len(problem.terms) + bool(problem.form.curves))
    if problem.form.record and size > limits.MAX_TRACE_BYTES:
        raise ValueError(
            f"Recording the curve at {len(problem.rows):,} points for {draws:,} draws would take "
            f"{size / 2**30:.1f} GiB. Pass record=False; `predict` gives the curve wherever you "
            "want it."
        )


class Template:
    """The model of a form. Its data are shared variables, so compiled code serves any series."""

    def __init__(self, problem: Problem) -> None:
        form = problem.form
        self.frames = {name: Frame.of(one, pytensor.shared) for name, one in problem.terms.items()}
        self.data = {
            key: pytensor.shared(value, f"{NAME}_{key}") for key, value in problem.data.items()
        }

        def term(name: str, scale: Tensor) -> Tensor:
            frame, options, grouping = self.frames[name], Options(), None
            if name == NAME:
                options, scale = Options(c=form.c, curves=form.curves), form.scale or scale
                grouping = problem.grouping and problem.grouping._replace(hold=pytensor.shared)
            return add_term(
                name,
                frame.training_x,
                frame,
                form.axis,
                options,
                scale,
                form.record,
                None,
                grouping,
            )

        def predictor(scale: Tensor) -> Tensor:
            terms = [term(name, scale) for name in self.frames if name != series.LOG_SIGMA]
            return sum(terms[1:], terms[0])

        log_sigma = (lambda: term(series.LOG_SIGMA, 1.0)) if "varying" in form.noise else None
        with pm.Model(model=None) as self.model:
            FAMILIES[form.family].build(
                Parts("y", predictor, form.link, form.noise, log_sigma), self.data
            )
            for key in KEPT:
                if key in self.data:
                    self.model.register_data_var(self.data[key])
            record(self.model, NAME, form.family, form.link)
            if form.detected:
                mark = constant(np.array(1))
                mark.name = f"{NAME}_detected"
                self.model.register_data_var(mark)
        if form.dim is not None:
            self.model.add_coord(form.dim, problem.rows)
            named: dict[str, tuple[str, ...]] = dict.fromkeys(
                ("y", "outlier", *self.frames), (form.dim,)
            )
            named[NAME] = (*[f"{NAME}_curve"] * bool(form.curves), form.dim)
            self.model.named_vars_to_dims.update(
                {k: v for k, v in named.items() if k in self.model.named_vars}
            )

    def load(self, problem: Problem) -> None:
        """Put another series of the same form in the model."""
        for name, term in problem.terms.items():
            self.frames[name].write(term)
        for key, array in problem.data.items():
            self.data[key].set_value(array)
        if problem.form.dim is not None:
            self.model.set_dim(problem.form.dim, len(problem.rows), problem.rows)
