"""Inference data from arrays, laid out as `pm.sample` would lay it out."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.traces.draws import SAMPLE


@dataclass
class Variables:
    """Some named arrays for one group of a trace, with the dimensions that have names."""

    values: dict[str, Array] = field(default_factory=dict)
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coords: dict[str, Sequence[Hashable] | Array] = field(default_factory=dict)

    def add(self, name: str, values: ArrayLike, *dims: str | None) -> None:
        """Add a variable. Any chain and draw come before its `dims`, and are not named here."""
        self.values[name] = np.asarray(values)
        if any(dims):
            self.dims[name] = tuple(dim or f"{name}_dim_{i}" for i, dim in enumerate(dims))

    def add_text(self, name: str, **texts: str) -> None:
        """Add some strings, which PyMC lets a trace hold only as the coordinates of a variable."""
        self.coords |= {dim: [text] for dim, text in texts.items()}
        self.add(name, np.ones((1,) * len(texts), np.int64), *texts)

    def update(self, other: "Variables") -> None:
        """Add the variables of another."""
        self.values |= other.values
        self.dims |= other.dims
        self.coords |= other.coords

    def renamed(self, rename: Callable[[str], str]) -> "Variables":
        """Return the same with other names for the variables and the dimensions."""
        return Variables(
            {rename(name): values for name, values in self.values.items()},
            {rename(name): tuple(map(rename, dims)) for name, dims in self.dims.items()},
            {rename(dim): labels for dim, labels in self.coords.items()},
        )

    def to_dataset(self, draws: bool, attrs: Mapping[str, object]) -> xr.Dataset:
        """Return the group. A dimension with no coordinate counts from zero."""
        variables = {}
        coords = {}
        leading = SAMPLE if draws else ()
        for name, values in self.values.items():
            unnamed = (f"{name}_dim_{i}" for i in range(values.ndim - len(leading)))
            dims = (*leading, *self.dims.get(name, unnamed))
            variables[name] = xr.Variable(dims, values, fastpath=True)
            for dim, length in zip(dims, values.shape, strict=True):
                if dim not in coords:
                    coords[dim] = (
                        np.array(self.coords[dim]) if dim in self.coords else np.arange(length)
                    )
        return xr.Dataset(variables, coords, dict(attrs))
