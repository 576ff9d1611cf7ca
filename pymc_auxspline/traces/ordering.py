"""Reading a trace by its coordinates, since `sel` and `sortby` can put them in any order."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

# A dimension of curves, levels or series has a constant of its name with this after it, which
# counts its labels in the order in which they were fitted.
ORDER = "_order"
# The dimensions whose coordinates only count their entries.
_COUNTED = re.compile(r"_(dim_\d+|coefficient|row|shape|slot)$")


def by_labels(dataset: xr.Dataset, wanted: Mapping[str, Sequence[Hashable]]) -> xr.Dataset | None:
    """Put some dimensions in the order of their labels. Return None if any label is missing."""
    for dim, labels in wanted.items():
        if dim in dataset.indexes:
            # A file may hold a label as another type than the record does.
            present = dataset.indexes[dim].astype(str)
            labels = np.array(labels).astype(str).tolist()
            if present.tolist() != labels and present.is_unique:
                places = present.get_indexer(labels)
                if (places < 0).any():
                    return None
                dataset = dataset.isel({dim: places})
        elif dim in dataset.coords:  # One label was picked, and the dimension has gone.
            return None
    return dataset


def in_fitted_order(dataset: xr.Dataset, constants: xr.Dataset) -> xr.Dataset:
    """Undo any new order of the counted dimensions, and of those whose order the trace keeps."""
    for dim, index in dataset.indexes.items():
        if (key := f"{dim}{ORDER}") in constants and constants[key].dims == (dim,):
            labels = constants[dim].values[np.argsort(constants[key].values)]
            found = by_labels(dataset, {str(dim): labels.tolist()})
            dataset = dataset if found is None else found
        elif not index.is_monotonic_increasing and _COUNTED.search(str(dim)):
            dataset = dataset.sortby(dim)
    return dataset
