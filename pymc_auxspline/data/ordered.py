"""Reading a y whose levels have an order."""

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs, levels
from pymc_auxspline.data.design import Saved

# Each level has a cutpoint, whose draw takes several passes over the rows.
MOST_LEVELS = 50
_REMEDY = "Give whole numbers, or pd.Categorical(y, [lowest, ..., highest], ordered=True)."


def _of_numbers(column: pd.Series, name: str) -> pd.Categorical:
    """Take the numbers that a scale skips for empty levels, unless those would be most of it."""
    values = inputs.column(column, name)[0]
    inputs.refuse_rows(values % 1 > 0, f"The ordinal response {name} is not whole", _REMEDY)
    seen = np.unique(values[~np.isnan(values)]).astype(np.int64)
    step = np.gcd.reduce(np.diff(seen))
    if step and np.ptp(seen) < 2 * step * len(seen):
        seen = np.arange(seen[0], seen[-1] + 1, step)
    return pd.Categorical(values, seen)


def read_ordered(column: pd.Series, name: str) -> tuple[list[Saved], pd.Series, list[str]]:
    """Return the levels, the place of each row's or NaN, and a note on any that are empty."""
    kind = pd.api.types.infer_dtype(getattr(column.dtype, "categories", column), skipna=True)
    if getattr(column.dtype, "ordered", False):
        found = pd.Categorical(column)
    elif levels.is_categorical(column) and kind not in ("integer", "floating", "boolean"):
        raise ValueError(
            f"The ordinal response {name} holds {column.dropna().unique()[:5].tolist()}, which "
            f"have no order. {_REMEDY}"
        )
    else:
        found = _of_numbers(column.astype(object).where(column.notna()), name)
    counts, names = found.value_counts(), found.categories
    if np.count_nonzero(counts) < 2:
        raise ValueError(
            f"The ordinal response {name} has only the level {names[counts > 0].tolist()}. Give "
            "rows of at least two levels."
        )
    if len(names) > MOST_LEVELS:
        raise ValueError(
            f"The ordinal response {name} has {len(names):,} levels, and the most is "
            f"{MOST_LEVELS}. Merge some, or choose a continuous family."
        )
    shown = names.tolist() if names.inferred_type == "integer" else list(map(str, names))
    empty = [level for level, count in zip(shown, counts, strict=True) if not count]
    note = f"The levels {empty} of {name} are empty. They are kept, with small probabilities."
    places = pd.Series(np.where(found.codes < 0, np.nan, found.codes), column.index)
    return shown, places, [note] * bool(empty)
