"""Columns of categories."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs
from pymc_auxspline.data.inputs import Unchecked
from pymc_auxspline.numerics.jit import Array, Ints


class Levels(tuple[Hashable, ...]):
    """The distinct values of a column of categories: all numbers, all booleans or all text."""


def as_series(values: Unchecked) -> pd.Series:
    """Return a column of any library as a pandas Series, keeping the order of its categories."""
    if type(values).__module__.startswith("polars"):
        kind = type(values.dtype).__name__
        if kind in ("Enum", "Categorical"):
            order = values.dtype.categories.to_list() if kind == "Enum" else None
            return pd.Series(pd.Categorical(values.to_list(), order))
        return pd.Series(values.to_numpy() if values.dtype.is_numeric() else values.to_list())
    return pd.Series(values.values if type(values).__module__.startswith("xarray") else values)


def is_categorical(column: pd.Series) -> bool:
    """Tell whether a column holds categories, text or booleans."""
    kinds = ("categorical", "string", "boolean")
    return pd.api.types.infer_dtype(column, skipna=True) in kinds


def find_levels(column: pd.Series, name: str, most: int) -> tuple[Levels, Ints]:
    """Return the levels that occur, and each row's."""
    inputs.refuse_rows(column.isna(), f"{name} is missing", "Fill it in, or drop those rows.")
    found = pd.Categorical(column).remove_unused_categories()
    if len(found.categories) > most:
        raise ValueError(
            f"{name} has {len(found.categories):,} levels, and the most is {most:,}. Merge some."
        )
    names = found.categories
    plain = names.inferred_type in ("integer", "floating", "boolean")
    return Levels(names.tolist() if plain else map(str, names)), found.codes.astype(np.int64)


def match_levels(column: pd.Series, levels: Sequence[Hashable] | Array) -> Ints:
    """Return each row's place among known levels, or -1."""
    known = pd.Index(list(levels))
    values = column.astype(object)
    values = values.map(str) if known.inferred_type == "string" else values
    return np.asarray(known.astype(object).get_indexer(values), np.int64)
