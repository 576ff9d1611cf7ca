"""Reading which rows are censored, and on which side."""

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs, levels
from pymc_auxspline.numerics.jit import Array, Floats

# True and False are found here as 1 and 0.
SIDES = {1: 1.0, "right": 1.0, "left": -1.0, 0: 0.0, "none": 0.0, "": 0.0}
# A column with such a name usually marks the rows that are not censored.
NAMES_OF_EVENTS = ("status", "event", "events", "dead", "death", "died", "observed", "failed")
_REMEDY = (
    'Give True or "right" where the true value is at least y, "left" where it is at most y, and '
    'False or "none" where it is y.'
)


def with_blanks_filled(column: pd.Series) -> pd.Series:
    """Take a blank for a row that is not censored, if the column names only sides."""
    only_sides = column.notna().any() and column.dropna().isin(["left", "right"]).all()
    return column.astype(object).where(column.notna(), "none") if only_sides else column


def read_sides(values: inputs.Unchecked, seen: Array) -> Floats:
    """Return 1, -1 or 0 for each row. Only those in which y is `seen` are checked."""
    if np.ndim(values) != 1 or len(values) != len(seen):
        raise ValueError(
            f"censored has shape {np.shape(values)} and there are {len(seen)} rows. Give one "
            "value for each row."
        )
    column = with_blanks_filled(levels.as_series(values)).astype(object)
    sides = np.array([SIDES.get(value, np.nan) for value in column])
    if (bad := seen & np.isnan(sides)).any():
        inputs.refuse_rows(bad, f"censored is {column[bad].tolist()[0]!r} or the like", _REMEDY)
    if sides[seen].all():
        raise ValueError(f"censored marks all {seen.sum()} rows, so no y is known. {_REMEDY}")
    return sides


def note_on_name(values: inputs.Unchecked) -> str:
    """Warn of a column that may mark the events, as R's `Surv` expects, and not the censoring."""
    name = getattr(values, "name", None)
    if not isinstance(name, str) or name.lower() not in NAMES_OF_EVENTS:
        return ""
    return (
        f"The rows in which {name} is true are taken to be censored. If it marks the events, pass "
        f"censored=(data[{name!r}] == 0).to_numpy()."
    )
