"""What a formula came to on its data, as plain values for a trace and for new rows."""

import dataclasses
import difflib
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs, levels, limits
from pymc_auxspline.data.formula import OPERATIONS, Tree
from pymc_auxspline.data.inputs import Table
from pymc_auxspline.numerics.jit import Array, Floats, Ints


class Rows(NamedTuple):
    """The values of some variables: numbers, or places among a factor's levels."""

    size: int
    values: dict[str, Any]


def column_of(data: Table, name: str) -> pd.Series:
    """Return a column of a pandas or Polars frame, or of a mapping."""
    names = list(getattr(data, "columns", data if isinstance(data, dict) else ()))
    if not names:
        raise ValueError(f"data is an empty {type(data).__name__}. Give a DataFrame with columns.")
    if names.count(name) != 1:
        near = difflib.get_close_matches(name, [str(other) for other in names], 1, 0.0)[0]
        remedy = "Rename one." if name in names else f"Did you mean {near!r}?"
        raise ValueError(f"The data have {names.count(name) or 'no'} column(s) {name!r}. {remedy}")
    return levels.as_series(data[name]).reset_index(drop=True)


def columns_in(tree: Tree) -> list[str]:
    """Return the columns that a tree reads."""
    if tree[0] in ("column", "number"):
        return [tree[1]] * (tree[0] == "column")
    return [name for part in tree[1:] for name in columns_in(part)]


@dataclass
class Variable:
    """One transformed column."""

    text: str
    tree: Tree
    levels: list[Any] | None = None
    zone: str | None = None
    closed: bool = False  # A level that was not seen is an error.

    def compute(self, tree: Tree, data: Table, depth: int = 0) -> Any:
        """Evaluate a tree. Only the listed operations can run, wherever the tree came from."""
        if tree[0] == "number":
            return float(tree[1])
        if tree[0] == "column":
            column = column_of(data, tree[1])
            if levels.is_categorical(column) and pd.api.types.infer_dtype(column) != "boolean":
                raise ValueError(
                    f"{self.text} needs numbers, and the column {tree[1]!r} holds text or "
                    "categories. Convert it, or enter it as a plain term."
                )
            values, axis = inputs.read(column, tree[1], self.zone)
            if depth == 0 and self.zone is not None and axis.zone is None:
                raise ValueError(f"The column {tree[1]!r} held dates in the fit. Give dates.")
            return values
        if (
            tree[0] not in OPERATIONS
            or len(tree) - 1 != OPERATIONS[tree[0]].nin
            or depth > 3 * limits.MAX_NESTING
        ):
            raise ValueError(
                f"{str(tree[0])[:40]!r} is not a known transform. Fit the model again."
            )
        with np.errstate(all="ignore"):
            return OPERATIONS[tree[0]](*(self.compute(part, data, depth + 1) for part in tree[1:]))

    def evaluate(self, data: Table, size: int) -> Array:
        """Return the values in some rows. New levels are numbered on from the known ones."""
        if self.levels is None:
            values = np.broadcast_to(self.compute(self.tree, data), size).astype(float)
            fault = f"{self.text} is missing or not finite"
            inputs.refuse_rows(
                ~np.isfinite(values), fault, "Drop those rows, or change the transform."
            )
            return values
        column = column_of(data, self.tree[1])
        inputs.refuse_rows(column.isna(), f"{self.text} is missing", "Drop those rows.")
        codes = levels.match_levels(column, self.levels)
        if (new := codes < 0).any():
            if self.closed:
                raise ValueError(
                    f"{self.text} has the level {column[new].iloc[0]!r}, which the fit lacks. "
                    f"Give one of {self.levels[:20]}, or fit it as a group: (1 | {self.text})."
                )
            codes[new] = len(self.levels) + pd.factorize(column[new])[0]
        return codes


@dataclass
class Part:
    """A plain term. With `factors` it has one column, and a value for each of its `groups`."""

    variable: str  # The name of its coefficients in the model.
    labels: list[str]
    columns: list[list[list[Any]]]  # Each is a product of [variable, a level or None].
    centres: list[float]
    factors: list[str] = field(default_factory=list)
    groups: list[list[int]] = field(default_factory=list)

    @property
    def sd(self) -> str:
        """The name of the sd between its groups."""
        return f"{self.variable}_sigma"

    def matrix(self, rows: Rows) -> Floats:
        """Return its columns."""
        out = np.ones((rows.size, len(self.columns)))
        for j, product in enumerate(self.columns):
            for key, level in product:
                out[:, j] *= rows.values[key] if level is None else rows.values[key] == level
        return np.asarray(out - self.centres)

    def level_of_row(self, rows: Rows) -> Ints:
        """Return each row's group. New ones are numbered on from the known."""
        seen = np.column_stack([rows.values[key] for key in self.factors]).astype(np.int64)
        both = pd.MultiIndex.from_arrays(np.vstack([self.groups, seen]).T)
        return np.asarray(both.factorize()[0][len(self.groups) :], np.int64)


@dataclass
class Smooth:
    """A spline term."""

    name: str
    x: str
    by: str | None

    def places(self, rows: Rows) -> tuple[Floats, Array | None]:
        """Return its x and its `by`."""
        return rows.values[self.x], None if self.by is None else rows.values[self.by]


@dataclass
class Predictor:
    """One side of a formula."""

    smooths: list[Smooth]
    parts: dict[str, Part]
    offsets: list[str]

    def offset(self, rows: Rows) -> Any:
        """Return the sum of its offsets."""
        return sum((rows.values[key] for key in self.offsets), 0.0)


@dataclass
class Design:
    """A whole model: the predictor of the mean, and perhaps that of the log sd."""

    text: str
    response: str
    variables: dict[str, Variable]
    predictors: list[Predictor]
    extras: dict[str, str]  # The column that holds the trials, or the weights, and so on.
    training: Rows = field(default_factory=lambda: Rows(0, {}))

    def new_rows(self, data: Any) -> Rows:
        """Evaluate the variables in a frame, and any extra columns that it has."""
        names = [name for one in self.variables.values() for name in columns_in(one.tree)]
        first = names[0] if names else next(iter(getattr(data, "columns", data)), "")
        size = len(column_of(data, first))
        values = {key: variable.evaluate(data, size) for key, variable in self.variables.items()}
        for key, name in self.extras.items():
            if name in list(getattr(data, "columns", data)):
                values[key] = inputs.per_row(column_of(data, name), name, size)
        return Rows(size, values)

    def x_label(self, name: str) -> str:
        """Return the name of a smooth's x."""
        smooths = (smooth for predictor in self.predictors for smooth in predictor.smooths)
        return next((self.variables[one.x].text for one in smooths if one.name == name), "x")

    def to_text(self) -> str:
        """Return all but the training rows, as JSON."""
        plain = dataclasses.asdict(dataclasses.replace(self, training=Rows(self.training.size, {})))
        return json.dumps({**plain, "training": self.training.size})

    @classmethod
    def load(cls, constants: Any) -> "Design":
        """Read a design from a trace's constant data."""
        saved = json.loads(str(constants["gam_design"].values[0]))
        variables = {key: Variable(**one) for key, one in saved["variables"].items()}
        predictors = [
            Predictor(
                [Smooth(**smooth) for smooth in one["smooths"]],
                {name: Part(**part) for name, part in one["parts"].items()},
                one["offsets"],
            )
            for one in saved["predictors"]
        ]
        rows = Rows(saved["training"], {key: constants[f"gam_{key}"].values for key in variables})
        return cls(saved["text"], saved["response"], variables, predictors, saved["extras"], rows)
