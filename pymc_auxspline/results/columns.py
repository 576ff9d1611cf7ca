"""The columns of a model that a question may set, and what setting one does to the rows."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_auxspline.components import mapped
from pymc_auxspline.components.base import Component
from pymc_auxspline.components.mapped import Mapped
from pymc_auxspline.data import inputs, levels
from pymc_auxspline.data.design import Rows, Saved, Variable, column_of, columns_in
from pymc_auxspline.data.inputs import Axis, DataFrameLike
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.traces.draws import SAMPLE


class Setting(NamedTuple):
    """What differs from the rows as they are."""

    values: Mapping[str, Array] = {}  # by the keys of the columns
    components: Mapping[Component, Component] = {}  # Others in place of some.


@dataclass(frozen=True, eq=False)
class Column(ABC):
    """One of the caller's columns."""

    name: str
    observed: Array  # In each row: a number, or a place among the levels.
    levels: list[Saved] | None
    axis: Axis

    @abstractmethod
    def at(self, values: Array) -> Setting:
        """Return the setting in which it has some values, one for each row."""

    def read(self, values: inputs.Unchecked) -> Array:
        """Return some of its values as `observed` holds them."""
        if self.levels is None:
            return self.axis.finite_places(values, "values", (-np.inf, np.inf))
        given = levels.as_series(list(values))
        places = levels.match_levels(given, self.levels, self.name)
        if (unknown := (places < 0) | given.isna().to_numpy()).any():
            raise ValueError(
                f"values has {given[unknown].tolist()[0]!r}, which is no level of {self.name}. "
                f"Give some of {self.levels[:20]}."
            )
        return places

    def labels(self, values: Array) -> list[Hashable]:
        """Undo `read`."""
        if self.levels is None:
            return list(self.axis.label(values).tolist())
        return [self.levels[place] for place in values]


@dataclass(frozen=True, eq=False)
class _OfAFormula(Column):
    variables: dict[str, Variable]  # All those that read it.
    frame: dict[str, Array]  # The columns as the caller had them, but with numbers for dates.
    source: str

    def at(self, values: Array) -> Setting:
        """Compute anew each variable that reads it."""
        raw = values if self.levels is None else np.array(self.levels)[values]
        frame, found = pd.DataFrame(self.frame | {self.source: raw}, copy=False), {}
        for key, one in self.variables.items():
            is_itself = one.tree[0] == "column" and (one.levels is None) == (self.levels is None)
            found[key] = values if is_itself else one.evaluate(frame, len(values))
        return Setting(found)


def _of_a_formula(fitted: Fitted, rows: Rows, data: DataFrameLike | None) -> list[Column]:
    formula = fitted.spec.formula
    assert formula is not None
    variables = {key: one for key, one in formula.variables.items() if key in rows.values}
    plain = {key: one for key, one in formula.variables.items() if one.tree[0] == "column"}
    read = {name for one in variables.values() for name in columns_in(one.tree)}
    seen, frame = dict[str, tuple[Variable, Array]](), dict[str, Array]()
    for key, one in sorted(plain.items(), key=lambda pair: pair[1].levels is not None):
        if (name := one.tree[1]) in read:
            values = (
                rows.values[key]
                if key in rows.values
                else one.evaluate(cast(DataFrameLike, data), rows.size)
            )
            seen[name] = one, values
            known = None if one.levels is None else np.array(one.levels)
            frame.setdefault(name, values if known is None else known.take(values, mode="clip"))
    found: list[Column] = []
    for name, (one, values) in seen.items():
        readers = {key: other for key, other in variables.items() if name in columns_in(other.tree)}
        for shown in dict.fromkeys([name, formula.labels.get(name, name)]):
            found.append(_OfAFormula(shown, values, one.levels, one.axis, readers, frame, name))
    return found


class _Entry(NamedTuple):
    """One way in which a column enters a model written by hand."""

    name: str
    observed: Array
    levels: list[Saved] | None
    component: Component
    place: int | None = None  # The column of a matrix, if it is one.
    key: str | None = None  # That of a term's x, if it is one.


@dataclass(frozen=True, eq=False)
class _ByHand(Column):
    entries: list[_Entry]  # All those that have its values.

    def at(self, values: Array) -> Setting:
        """Change each term's x, each slope's column and each choice among effects."""
        columns, parts = {}, dict[Component, Component]()
        for entry in self.entries:
            part = parts.get(entry.component, entry.component)
            if entry.key is not None:
                columns[entry.key] = values
            elif not (isinstance(part, Mapped) and part.is_coefficient):
                raise ValueError(
                    f"column={self.name!r} also enters the model through {entry.name!r}, in a way "
                    "that cannot be changed here. Use pm.set_data and "
                    "pm.sample_posterior_predictive."
                )
            elif entry.place is None:
                picks = part.matrix.data, values.astype(np.int64), part.matrix.indptr
                matrix = sparse.csr_array(picks, part.matrix.shape)
                parts[entry.component] = replace(part, matrix=matrix)
            else:
                dense = part.matrix.toarray()
                dense[:, entry.place] = values
                parts[entry.component] = replace(part, matrix=sparse.csr_array(dense))
        return Setting(columns, parts)


def _entries_of(part: Mapped, fitted: Fitted) -> list[_Entry]:
    matrix, picks_one = part.matrix, bool((np.diff(part.matrix.indptr) == 1).all())
    if not part.is_coefficient:
        found = [_Entry(part.source or "an offset", matrix.sum(axis=1), None, part)]
        if part.nature == mapped.SPLINE:
            x = fitted.posterior.term(part.source).x
            if len(x) == matrix.shape[0]:
                found.append(_Entry(part.source, x, None, part))
        return found
    if picks_one and matrix.shape[1] > 1:
        draws = fitted.posterior.posterior[part.source]
        dim, *others = (dim for dim in draws.dims if dim not in SAMPLE)
        names = list(range(matrix.shape[1])) if others else draws[dim].values.tolist()
        return [_Entry(part.source, matrix.indices, names, part)]
    each = enumerate(part.reported().get(part.source, ()))
    return [_Entry(name, matrix[:, [j]].toarray()[:, 0], None, part, j) for j, name in each]


def _by_hand(fitted: Fitted) -> list[Column]:
    """Name each column by its term, by its coefficient, or by a `pm.Data` that has its values."""
    spec, constants = fitted.spec, fitted.posterior.constants
    entries = [
        _Entry(term.name, spec.rows.values[term.x], None, term, key=term.x) for term in spec.terms()
    ]
    for part in spec.components:
        entries += _entries_of(part, fitted) if isinstance(part, Mapped) else []
    axes = {term.name: term.stored.axis for term in spec.terms()}
    own = tuple(f"{name}_" for name in axes)
    found: list[Column] = []
    for entry in (one for one in entries if np.ptp(one.observed) > 0):
        same = [one for one in entries if np.array_equal(one.observed, entry.observed)]
        held = (str(key) for key, one in constants.items() if np.array_equal(one, entry.observed))
        for name in (entry.name, *(key for key in held if not key.startswith(own))):
            axis = axes.get(entry.name, Axis())
            found.append(_ByHand(name, entry.observed, entry.levels, axis, same))
    return found


def find_column(
    fitted: Fitted, rows: Rows, data: DataFrameLike | None, name: object, argument: str
) -> Column:
    """Return the column of some name, in the rows that were fitted or in those of some data."""
    found = _by_hand(fitted) if fitted.spec.formula is None else _of_a_formula(fitted, rows, data)
    for column in found:
        if column.name == name:
            return column
    raise ValueError(
        f"{argument}={name!r} is not a column of this model. Give one of "
        f"{list(dict.fromkeys(one.name for one in found))}."
    )


def groups_of(
    fitted: Fitted, rows: Rows, data: DataFrameLike | None, by: str | None, most: int
) -> tuple[Array, list[Hashable]]:
    """Return each row's group, and the groups' names. With no `by`, all the rows are one."""
    if by is None:
        return np.zeros(rows.size, np.int64), [None]
    if data is None:
        column = find_column(fitted, rows, None, by, "by")
        values, places = np.unique(column.observed, return_inverse=True)
        names = column.labels(values)
    else:
        found = pd.Categorical(column_of(data, by)).remove_unused_categories()
        inputs.refuse_rows(found.codes < 0, f"{by} is missing", "Fill it in, or drop those rows.")
        places, names = found.codes.astype(np.int64), found.categories.tolist()
    if len(names) > most:
        raise ValueError(
            f"by={by!r} has {len(names):,} values, and the most is {most:,}. Give a factor."
        )
    return places, names
