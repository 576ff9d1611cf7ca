"""Finding the levels of a factor, and matching new rows to the levels that were fitted."""

import collections
import contextlib
import decimal
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs, text
from pymc_auxspline.data.inputs import Unchecked
from pymc_auxspline.numerics.jit import Array, Ints

# Text is remarked on if this share of its rows are numbers.
MOSTLY = 0.8
# This many distinct whole numbers, or fewer, may be the codes of a factor.
FEW = 12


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


def _as_value(level: object) -> object:
    """Return the number or the date that a level stands for, whether or not it came as text."""
    written = str(int(level) if isinstance(level, bool | np.bool_) else level).strip()
    if text.is_iso_date(written):
        with contextlib.suppress(ValueError):
            return pd.Timestamp(written)
    with contextlib.suppress(decimal.InvalidOperation):
        number = decimal.Decimal({"true": "1", "false": "0"}.get(written.lower(), written))
        return number if number.is_finite() else level
    return level


def _loosely(level: object) -> object:
    """Return a level without its case and its spaces."""
    return "".join(level.split()).casefold() if isinstance(level, str) else level


def _alike(levels: Iterable[object], key: Callable[[object], object]) -> dict[object, list[int]]:
    """Return the places of some levels, by a key."""
    places = collections.defaultdict(list)
    for place, level in enumerate(levels):
        places[key(level)].append(place)
    return places


def match_levels(column: pd.Series, levels: Sequence[Hashable], name: str) -> Ints:
    """Return each row's place among known levels, or -1.

    A number or a date is the same level as its text. A level that only resembles a known one is
    refused, since it may be that one or a new one.
    """
    codes, values = pd.factorize(column.astype(object))
    texts = isinstance(levels[0], str)
    exact = {level: place for place, level in enumerate(levels)}
    places = np.array([exact.get(str(one) if texts else one, -1) for one in values], np.int64)
    if (places < 0).any():
        by_value = _alike(levels, _as_value)
        by_look = _alike(levels, _loosely)
        for i in np.flatnonzero(places < 0):
            value = values[i]
            retyped = not (texts and isinstance(value, str)) or text.is_iso_date(value)
            same = by_value.get(_as_value(value), []) if retyped else []
            if len(same) == 1:
                places[i] = same[0]
            elif near := same or by_look.get(_loosely(value)):
                raise ValueError(
                    f"{name} has the level {value!r}, and the fit has {levels[near[0]]!r}. Write "
                    "it as it was fitted, or give a new level a name of its own."
                )
    return places[codes]


def look_alikes(levels: Sequence[Hashable], name: str) -> list[str]:
    """Return a note if two levels differ only by case or by spaces."""
    return [
        f"{name} has the levels {levels[places[0]]!r} and {levels[places[1]]!r}, which differ only "
        "by case or spaces. If they are one level, mend the column with .str.strip().str.lower()."
        for places in _alike(levels, _loosely).values()
        if len(places) > 1
    ][:1]


def numbers_as_text(column: pd.Series, name: str) -> list[str]:
    """Return a note if a column of text, which makes a factor, is nearly all numbers or dates."""
    if pd.api.types.infer_dtype(column) != "string":
        return []
    counts = column.str.strip().value_counts()
    numeric = np.array([text.is_numeric(one) for one in counts.index])
    if counts[numeric].sum() < MOSTLY * len(column):
        return []
    odd = "" if numeric.all() else f", but for {counts.index[~numeric][0]!r}"
    return [
        f"{name} is text that holds numbers or dates{odd}, and is taken as a factor with "
        f"{len(counts)} levels. Convert it for a slope, or make it a category (in a formula, "
        f"C({name})) if a factor is meant."
    ]


def are_few_whole_numbers(values: Array) -> bool:
    """Tell whether some numbers look like the codes of a factor."""
    return bool(1 < len(np.unique(values)) <= FEW and not (values % 1).any())
