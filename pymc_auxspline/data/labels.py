"""Columns are matched by position. These notes say when their pandas labels would match otherwise.

They are notes and no errors, since a column that was shifted or sorted on purpose is right as it
is. A RangeIndex is read as any other index, since under pandas 3 it may hold years.
"""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from pymc_auxspline.data.inputs import Unchecked


def _counts_rows(index: pd.Index) -> bool:
    """Tell whether an index is the one that pandas gives to rows with no labels."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _indexes(arguments: Mapping[str, Unchecked]) -> Iterator[tuple[str, pd.Index]]:
    """Yield the labels of each argument that has some, or of each column of a dict of them."""
    for name, values in arguments.items():
        if isinstance(values, dict):
            yield from _indexes({f"{name}[{key!r}]": one for key, one in values.items()})
        elif isinstance(values, pd.Series | pd.DataFrame):
            yield name, values.index
        elif isinstance(values, xr.DataArray) and values.ndim == 1 and values.indexes:
            yield name, values.get_index(values.dims[0])
        elif isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):  # Dates are their own labels.
            yield name, values


def _disagree(first: pd.Index, second: pd.Index) -> bool:
    """Tell whether two indexes are labels of one kind, and differ.

    Rows that are only counted say nothing against labels with which they have none in common.
    """
    if len(first) != len(second) or first.equals(second) or first.nlevels != second.nlevels:
        return False
    if not set(first).isdisjoint(second):  # In pandas 2, `isin` refuses Periods beside dates.
        return first.tolist() != second.tolist()
    kinds = [(one.inferred_type, getattr(one, "tz", None) is None) for one in (first, second)]
    return kinds[0] == kinds[1] and not (_counts_rows(first) or _counts_rows(second))


def note_on_order(arguments: Mapping[str, Unchecked]) -> str:
    """Name the first two of some arguments, with a value for each row, whose labels disagree."""
    seen = list[tuple[str, pd.Index]]()
    for name, index in _indexes(arguments):
        for earlier, other in seen:
            if _disagree(other, index):
                pairs = enumerate(zip(index.tolist(), other.tolist(), strict=True))
                row, (own, theirs) = next((i, pair) for i, pair in pairs if pair[0] != pair[1])
                return (
                    f"The index of {name} differs from that of {earlier}: row {row} is labelled "
                    f"{own!r} in one and {theirs!r} in the other. Rows are matched by position. "
                    f"To match them by label, reindex {name} first; or if position is meant, pass "
                    "plain arrays."
                )
        if not any(index is other for _, other in seen):
            seen.append((name, index))
    return ""


def warn_of_order(arguments: Mapping[str, Unchecked], stacklevel: int = 3) -> None:
    """Give that note to the caller of a public function that makes no others."""
    if note := note_on_order(arguments):
        warnings.warn(note, UserWarning, stacklevel=stacklevel)


def note_on_times(index: Unchecked) -> str:
    """Say so if the index that stands for x looks like row labels left over from a table."""
    if not isinstance(index, pd.Index) or index.name is not None or index.dtype.kind not in "iu":
        return ""
    if np.all(np.diff(index.to_numpy(float)) >= 0.0):
        return ""
    return (
        f"The index of y is taken for x, and it is not in order: it starts {index[:3].tolist()}. "
        "If those are only row labels, give x, or call reset_index(drop=True) first."
    )
