"""The design of a regression: how each variable and each column is computed from a frame.

It is held as plain values, so that a trace can save it and new rows can be coded as the fitted ones
were.
"""

import difflib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs, levels, limits
from pymc_auxspline.data.formula import DERIVATIVES, OPERATIONS, Saved, SyntaxTree
from pymc_auxspline.data.inputs import DataFrameLike
from pymc_auxspline.numerics.jit import Array, Floats, Ints, Numbers

# The keys of a model's time, and of the `by` of its trend.
TIME, BY = "x", "by"
_LATER = ("function", "arguments", "left_out", "labels")  # What an older `Formula` lacks.


class Rows(NamedTuple):
    """The values of some variables: numbers, or places among a factor's levels."""

    size: int
    values: dict[str, Array]

    def at(self, places: Ints) -> "Rows":
        """Return some of the rows."""
        return Rows(len(places), {key: one[places] for key, one in self.values.items()})


def column_of(data: DataFrameLike, name: str) -> pd.Series:
    """Return a column of a pandas or Polars frame, or of a mapping."""
    names = list(getattr(data, "columns", data if isinstance(data, dict) else ()))
    if not names:
        raise ValueError(f"data is an empty {type(data).__name__}. Give a DataFrame with columns.")
    if names.count(name) != 1:
        near = difflib.get_close_matches(name, [str(other) for other in names], 1, 0.0)[0]
        remedy = "Rename one." if name in names else f"Did you mean {near!r}?"
        raise ValueError(f"The data have {names.count(name) or 'no'} column(s) {name!r}. {remedy}")
    return levels.as_series(data[name]).reset_index(drop=True)


def covariate_frame(covariates: inputs.Unchecked, rows: int) -> pd.DataFrame:
    """Return a frame, a mapping of columns or a named column as a frame with names of text."""
    if isinstance(getattr(covariates, "name", None), str) and np.ndim(covariates) == 1:
        covariates = {covariates.name: covariates}
    if not (isinstance(covariates, dict) or hasattr(covariates, "columns")):
        raise ValueError(
            f"covariates is a {type(covariates).__name__}. Give a DataFrame with named columns."
        )
    names = list(covariates) if isinstance(covariates, dict) else covariates.columns
    columns = {str(name): column_of(covariates, name) for name in names}
    for name, column in columns.items():
        if len(column) != rows:
            raise ValueError(
                f"The covariate {name!r} has {len(column)} rows, and x has {rows}. Give a row of "
                "covariates for each x."
            )
    return pd.DataFrame(columns, range(rows))


def read_extra(key: str, values: inputs.Unchecked, rows: int) -> Floats:
    """Read the trials, the exposure, the weights or the errors of some new rows."""
    found = inputs.per_row(values, key, rows, zero=key != "errors")
    if key == "trials":
        inputs.refuse_rows(found % 1 > 0, "trials is not a count", "Give whole numbers.")
    return found


def columns_in(tree: SyntaxTree) -> list[str]:
    """Return the columns that a tree reads."""
    if tree[0] in ("column", "number"):
        return [tree[1]] * (tree[0] == "column")
    return [name for part in tree[1:] for name in columns_in(part)]


@dataclass
class Variable:
    """One transformed column."""

    text: str
    tree: SyntaxTree
    levels: list[Saved] | None = None
    zone: str | None = None
    closed: bool = False  # A level that was not seen is an error.
    offset: bool = False  # It may be minus infinity, as the log of no exposure is.
    frequency: str | None = None  # of a time that held Periods

    @property
    def axis(self) -> inputs.Axis:
        """What it held: numbers, or dates."""
        return inputs.Axis(self.zone, self.frequency)

    @property
    def written(self) -> str:
        """It as a formula would have it."""
        odd = self.tree[0] == "column" and not self.tree[1].isidentifier()
        return f"`{self.tree[1]}`" if odd else self.text

    def compute(self, tree: SyntaxTree, data: DataFrameLike, depth: int = 0) -> Numbers:
        """Evaluate a tree. Only the listed operations can run, wherever the tree came from."""
        if tree[0] == "number":
            return float(tree[1])
        if tree[0] == "column":
            column = column_of(data, tree[1])
            is_text = (
                levels.is_categorical(column) and pd.api.types.infer_dtype(column) != "boolean"
            )
            if is_text and (depth or self.zone is None):  # Dates may come as ISO text.
                levels.refuse_text(column, tree[1], f"{self.text} needs numbers, and the column")
                raise ValueError(
                    f"{self.text} needs numbers, and the column {tree[1]!r} holds text or "
                    "categories. Convert it, or enter it as a plain term."
                )
            values, axis = inputs.read(column, tree[1], self.zone)
            if depth == 0 and self.zone is not None and axis.zone is None:
                raise ValueError(f"The column {tree[1]!r} held dates in the fit. Give dates.")
            if depth == 0 and self.zone is None and axis.zone is not None:
                raise ValueError(f"The column {tree[1]!r} held numbers in the fit. Give numbers.")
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

    def log_jacobian(self, data: DataFrameLike) -> Floats:
        """Return the log of its derivative in the first column that it reads, row by row.

        It is not finite everywhere unless the transform rises throughout the data, or falls.
        """
        name = columns_in(self.tree)[0]

        def slope(tree: SyntaxTree) -> Numbers:
            if tree[0] in ("column", "number"):
                return float(tree == ["column", name])
            partials = DERIVATIVES[tree[0]](*(self.compute(part, data, 1) for part in tree[1:]))
            pairs = zip(partials, tree[1:], strict=True)
            return sum(partial * slope(part) for partial, part in pairs if name in columns_in(part))

        with np.errstate(all="ignore"):
            slopes = np.broadcast_to(slope(self.tree), len(column_of(data, name)))
            return np.asarray(np.log(slopes * np.sign(slopes[0])))

    def evaluate(self, data: DataFrameLike, size: int) -> Array:
        """Return the values in some rows. New levels are numbered on from the known ones."""
        if self.levels is None:
            values = np.broadcast_to(self.compute(self.tree, data), size).astype(float)
            fault = f"{self.text} is missing or not finite"
            bad = ~np.isfinite(values) & ~(self.offset & (values == -np.inf))
            inputs.refuse_rows(bad, fault, "Drop those rows, or change the transform.")
            return values
        column = column_of(data, self.tree[1])
        inputs.refuse_rows(column.isna(), f"{self.text} is missing", "Drop those rows.")
        codes = levels.match_levels(column, self.levels, self.text)
        if (new := codes < 0).any():
            if self.closed:
                raise ValueError(
                    f"{self.text} has the level {column[new].iloc[0]!r}, which the fit lacks. "
                    f"Give one of {self.levels[:20]}, or in `gam` fit a group: (1 | {self.text})."
                )
            codes[new] = len(self.levels) + pd.factorize(column[new])[0]
        return codes


@dataclass
class Part:
    """A plain term. With `factors` it has one column, and a value for each of its `groups`."""

    variable: str  # The name of its coefficients in the model.
    labels: list[str]
    columns: list[list[list[Saved]]]  # Each is a product of [variable, a level or None].
    centres: list[float]
    factors: list[str] = field(default_factory=list)
    groups: list[list[int]] = field(default_factory=list)

    @property
    def is_intercept(self) -> bool:
        """Whether it is one column of ones, for all the rows."""
        return self.columns == [[]] and not self.factors

    @property
    def reads(self) -> set[str]:
        """The keys of its variables."""
        return {key for product in self.columns for key, _ in product} | set(self.factors)

    def matrix(self, rows: Rows) -> Floats:
        """Return its columns."""
        limits.check_columns(rows.size, len(self.columns))
        out = np.ones((rows.size, len(self.columns)))
        for j, product in enumerate(self.columns):
            for key, level in product:
                out[:, j] *= rows.values[key] if level is None else rows.values[key] == level
        out -= self.centres
        return out

    def level_of_row(self, rows: Rows) -> Ints:
        """Return each row's group. New ones are numbered on from the known."""
        seen = np.column_stack([rows.values[key] for key in self.factors]).astype(np.int64)
        both = pd.MultiIndex.from_arrays(np.vstack([self.groups, seen]).T)
        return np.asarray(both.factorize()[0][len(self.groups) :], np.int64)


@dataclass
class Formula:
    """The text of a formula, and how its variables are made from a frame."""

    text: str
    variables: dict[str, Variable]
    extras: dict[str, str]  # The column that holds the trials, or the weights, and so on.
    function: str = "gam"  # That which was called, and so whose words any advice should use.
    arguments: dict[str, Saved] = field(default_factory=dict)  # What `gam` needs besides the text.
    left_out: list[str] = field(default_factory=list)  # The covariates that were constant.
    labels: dict[str, str] = field(default_factory=dict)  # What a series' "x" and "y" were called.

    @property
    def covariates(self) -> dict[str, Variable]:
        """The variables besides the time and the trend's `by`."""
        return {key: one for key, one in self.variables.items() if key not in (TIME, BY)}

    def new_rows(self, data: DataFrameLike, left_out: Collection[str] = ()) -> Rows:
        """Evaluate all but some of the variables in a frame, and any extra columns that it has."""
        if not (isinstance(data, dict) or hasattr(data, "columns")):
            raise ValueError(f"data is a {type(data).__name__}. Give a DataFrame, as for the fit.")
        present = list(getattr(data, "columns", cast(Iterable[str], data)))
        wanted = {key: one for key, one in self.variables.items() if key not in left_out}
        names = [name for one in wanted.values() for name in columns_in(one.tree)]
        size, *others = {len(column_of(data, name)) for name in names or present[:1] or [""]}
        if others:
            raise ValueError("The columns of data differ in length. Give a DataFrame.")
        values = {key: variable.evaluate(data, size) for key, variable in wanted.items()}
        for key, name in self.extras.items():
            if name in present:
                values[key] = read_extra(key, column_of(data, name), size)
        return Rows(size, values)

    @classmethod
    def load(cls, saved: Saved) -> "Formula":
        """Undo `dataclasses.asdict`."""
        variables = {key: Variable(**one) for key, one in saved["variables"].items()}
        later = {key: saved[key] for key in _LATER if key in saved}
        return cls(saved["text"], variables, saved["extras"], **later)
