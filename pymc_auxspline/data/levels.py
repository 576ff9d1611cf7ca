"""Finding the levels of a factor, and matching new rows to the levels that were fitted."""

import collections
import contextlib
import decimal
import unicodedata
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
            return pd.Series(pd.Categorical(values.to_list(), order, ordered=kind == "Enum"))
        return pd.Series(values.to_numpy() if values.dtype.is_numeric() else values.to_list())
    column = pd.Series(values.values if type(values).__module__.startswith("xarray") else values)
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's dictionary.
        return pd.Series(column.array.__arrow_array__().to_pandas().array, column.index)
    return column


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
    """Return a level in one of Unicode's spellings, without its case or what cannot be seen."""
    if not isinstance(level, str):
        return level
    letters = "".join(unicodedata.normalize("NFKC", level).casefold().split())
    return "".join(one for one in letters if unicodedata.category(one) != "Cf")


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
    """Return a note if two levels differ only by case, by spaces or in their encoding."""
    return [
        f"{name} has the levels {levels[places[0]]!a} and {levels[places[1]]!a}, which differ only "
        "by case or spaces, or in how Unicode spells them. If they are one level, mend the column "
        'with .str.normalize("NFKC").str.strip().str.lower().'
        for places in _alike(levels, _loosely).values()
        if len(places) > 1
    ][:1]


def numbers_as_text(column: pd.Series, name: str) -> list[str]:
    """Return a note if a column of text, which makes a factor, seems to be no factor.

    It may be nearly all numbers or dates, or have a level for nearly every row. A few amounts with
    their units, such as three doses, are a factor as often as not.
    """
    if pd.api.types.infer_dtype(column) != "string":
        return []
    counts = (column := column.str.strip()).value_counts()
    many = len(counts) > FEW
    numeric = np.array([text.is_numeric(one, many) for one in counts.index])
    if counts[numeric].sum() >= MOSTLY * len(column):
        odd = column[column.isin(counts.index[~numeric])]
        kind = "holds numbers or dates"
        kind += f", but for {odd.iloc[0]!r} in row {odd.index[0]}" if len(odd) else ""
    elif many and 2 * len(counts) > len(column):
        kind = f"differs in most rows, such as {column.iloc[0]!r}"
    else:
        return []
    return [
        f"{name} is text that {kind}, and is taken as a factor with {len(counts)} levels. Convert "
        f"it for a slope, or make it a category (in a formula, C({name})) if a factor is meant."
    ]


def refuse_text(column: pd.Series, name: str, lead: str) -> None:
    """Refuse a column that should hold numbers or dates, if it has text that is neither."""
    if pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer"):
        cells = column.reset_index(drop=True).dropna()
        if any(isinstance(one, str) for one in cells):
            texts = [str(one).strip() for one in cells]
            raise ValueError(f"{lead} {name} holds text, {text.explain(texts, cells.index, name)}")


def are_few_whole_numbers(values: Array) -> bool:
    """Tell whether some numbers look like the codes of a factor."""
    return bool(1 < len(np.unique(values)) <= FEW and not (values % 1).any())
