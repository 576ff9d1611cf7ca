"""One series and its options, checked and turned into arrays; and the model for them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_auxspline import inputs, limits
from pymc_auxspline.fitting.families import DISCRETE, FAMILIES, Data
from pymc_auxspline.model.options import Frame, Options, curve_labels, make_frame, per_curve
from pymc_auxspline.model.spline import add_term, check_recordable
from pymc_auxspline.steps import methods  # noqa: F401  (A worker must know of `SplineStep` too.)

NAME = "f"
NUISANCE = ("sigma", "nu", "alpha")
_EXTRAS = ("trials", "threshold", "rate")
_OPTIONS = tuple(option.name for option in dataclasses.fields(Options))
MODEL_ARGUMENTS = (*_OPTIONS, *_EXTRAS, "link", "scale", "record", "dims")


class Form(NamedTuple):
    """All that shapes the graph. Series with one form can share one compiled model."""

    family: str
    link: str
    settings: tuple[float, ...]
    axis: inputs.Axis
    curves: tuple[Any, ...] | None
    c: Any
    scale: Any
    record: bool
    dim: str | None
    data: tuple[str, ...]


class Problem(NamedTuple):
    """A series that is ready to fit."""

    form: Form
    frame: Frame
    data: Data
    rows: Any  # The rows of the caller's x and y that are used.
    note: str  # What to tell the user about the others.


def _columns(x: Any, y: Any) -> tuple[Any, inputs.Axis, Any]:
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


def _row_dim(dims: Any) -> str | None:
    dim = dims[-1] if isinstance(dims, list | tuple) and dims else dims
    if not isinstance(dim, str | None):
        raise ValueError(f"dims={dims!r} is not a name. Give one for the rows, such as 'time'.")
    return dim


def make_problem(x: Any, y: Any, family: str, arguments: dict[str, Any]) -> Problem:
    """Check a series and the arguments of its model."""
    inputs.one_of(family, "family", FAMILIES)
    kind, given = (
        FAMILIES[family],
        {key: value for key, value in arguments.items() if value is not None},
    )
    link = given.get("link", kind.links[0])
    inputs.one_of(link, "link", kind.links)
    for key in (*_EXTRAS, "curves"):
        if key in given and key not in (*kind.extras, *kind.spline):
            raise ValueError(
                f"{key} does not apply to family={family!r}. Leave it out, or write the model "
                "with `Spline`."
            )
    x, axis, y = _columns(x, y)
    data, loc = kind.prepare(y, given, link)
    rows = np.flatnonzero(~np.isnan(y))
    options = Options(
        **{"loc": loc, **kind.spline, **{key: given[key] for key in _OPTIONS if key in given}}
    )
    labels = curve_labels(options.curves)
    if labels is not None and len(labels) != 2:
        raise ValueError(
            f"curves={options.curves!r} does not suit family={family!r}. Give two: the scale, "
            "then the shape."
        )
    frame, record = make_frame(x[rows], axis, options), bool(given.get("record", True))
    check_recordable(frame, record)
    data["y"] = y[rows].astype(np.int64 if family in DISCRETE else float)
    c, scale = (
        tuple(per_curve(given[key], key, len(labels or ()), True).ravel().tolist())
        if key in given
        else None
        for key in ("c", "scale")
    )
    form = Form(
        family,
        link,
        tuple(frame.settings.tolist()),
        axis,
        tuple(labels) if labels else None,
        c,
        scale,
        record,
        _row_dim(given.get("dims")),
        tuple(data),
    )
    missing = len(y) - len(rows)
    note = (
        f"y is missing in {missing} of {len(y)} rows, which are left out of the likelihood."
        if missing
        else ""
    )
    return Problem(form, frame, {key: np.asarray(value) for key, value in data.items()}, rows, note)


def check_size(problem: Problem, draws: int) -> None:
    """Refuse a trace that is too large, given the draws of all chains with their tuning."""
    size = 8 * draws * len(problem.rows) * problem.frame.loc.size
    if problem.form.record and size > limits.MAX_TRACE_BYTES:
        raise ValueError(
            f"Recording the curve at {len(problem.rows):,} points for {draws:,} draws would take "
            f"{size / 2**30:.1f} GiB. Pass record=False; `predict` gives the curve wherever you "
            "want it."
        )


class Template:
    """The model of a form. Its data are shared variables, so compiled code serves any series."""

    def __init__(self, problem: Problem) -> None:
        form, self.family = problem.form, problem.form.family
        frame = Frame(*(pytensor.shared(array) for array in problem.frame))
        self.frame = frame._replace(settings=pt.constant(problem.frame.settings, dtype="float64"))
        self.data = {
            key: pytensor.shared(value, f"{NAME}_{key}") for key, value in problem.data.items()
        }

        def curve(scale: Any) -> Any:
            options, scale = Options(c=form.c, curves=form.curves), form.scale or scale
            return add_term(
                NAME, frame.training_x, self.frame, form.axis, options, scale, form.record, None
            )

        with pm.Model(model=None) as self.model:
            FAMILIES[form.family].build(curve, self.data, form.link)
            for key in _EXTRAS:
                if key in self.data:
                    self.model.register_data_var(self.data[key])
            self.model.add_coords({f"{NAME}_family": [form.family], f"{NAME}_link": [form.link]})
            mark = pt.constant([[1]], f"{NAME}_likelihood", dtype="int64")
            self.model.register_data_var(mark, dims=(f"{NAME}_family", f"{NAME}_link"))
        if form.dim is not None:
            self.model.add_coord(form.dim, problem.rows)
            curves = [f"{NAME}_curve"] if form.curves else []
            self.model.named_vars_to_dims.update({"y": (form.dim,), NAME: (*curves, form.dim)})

    def steps(self) -> list[Any]:
        """Return slice samplers for the scalars that `SplineStep` does not take.

        For one or two scalars they cost less than NUTS, and cannot diverge.
        """
        scalars = [self.model[name] for name in NUISANCE if name in self.model.named_vars]
        return [pm.Slice(scalars, model=self.model)] if scalars and self.family != "normal" else []

    def load(self, problem: Problem) -> None:
        """Put another series of the same form in the model."""
        for key, array in {**problem.frame._asdict(), **problem.data}.items():
            if key != "settings":
                (self.data[key] if key in self.data else getattr(self.frame, key)).set_value(array)
        if problem.form.dim is not None:
            self.model.set_dim(problem.form.dim, len(problem.rows), problem.rows)
