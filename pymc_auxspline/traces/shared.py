"""Reading a trace of several series that share their knots.

After `detect`, the names of each series' variables start with that of the series, as they do in a
nested PyMC model. Without that prefix they are the trace of one series, which every result reads.
"""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from pymc_auxspline import compat
from pymc_auxspline.compat import Inference
from pymc_auxspline.traces.draws import SAMPLE, ZARR_PREFIX, group
from pymc_auxspline.traces.term import KnotTrace, Trace, read_text, term_names

SEPARATOR = "::"
_GROUPS = (
    "posterior",
    "warmup_posterior",
    "sample_stats",
    "log_likelihood",
    "observed_data",
    "constant_data",
)


def _part(dataset: xr.Dataset, prefix: str) -> xr.Dataset:
    """Pick variables one by one, since xarray's own selection would cost as much as all of them."""
    own, coords = {}, {}
    for key, variable in dataset.variables.items():
        name = ZARR_PREFIX.sub("", str(key))
        if name.startswith(prefix):
            dims = [str(dim).removeprefix(prefix) for dim in variable.dims]
            own[name.removeprefix(prefix)] = xr.Variable(dims, variable.data, variable.attrs)
        elif name in SAMPLE:
            coords[name] = xr.Variable(variable.dims, variable.data)
    return xr.Dataset(own, coords if own else None)


def without_prefix(idata: Inference, prefix: str) -> Inference:
    """Return the trace of one series. It holds the same arrays, and no copies."""
    parts = {name: _part(group(idata, name), prefix) for name in _GROUPS}
    return compat.inference_data({name: part for name, part in parts.items() if len(part)})


def shared_name(idata: Inference, name: object = None) -> str | None:
    """Return the name of some shared knots, if those are what a `name` means."""
    keys = map(str, group(idata, "constant_data"))
    found = [key.removesuffix("_shared_by") for key in keys if key.endswith("_shared_by")]
    if name is None:
        return found[0] if len(found) == 1 else None
    return name if isinstance(name, str) and name in found else None


class Member(NamedTuple):
    """Where to find one series: a trace, and the name of its term there."""

    idata: Inference
    name: str


class SharedTrace(KnotTrace):
    """The knots of several series together: one is on if any series has it."""

    def __init__(self, idata: Inference, name: str) -> None:
        super().__init__(idata, name)
        self.members = self.z.sum(axis=1)  # (draws, slots)
        self.z = (self.members > 0).astype(self.z.dtype)
        self.count = self.z.sum(axis=1)
        self.labels: list[Hashable] = self.constants[f"{name}_series"].values.tolist()
        rows = {
            int(self.constants[f"{term}_member"].values.item()): term
            for term in term_names(self.idata)
            if read_text(self.constants, f"{term}_shares") == name
        }
        self.terms = {label: rows[row] for row, label in enumerate(self.labels)}

    @property
    def has_records(self) -> bool:
        """Whether each series has a whole model of its own in the trace, as after `detect`."""
        return all(f"{term}_record" in self.constants for term in self.terms.values())

    def row(self, curve: Hashable) -> int:
        """Return the place of a series that is given by its label, or by that place."""
        for label in (curve, str(curve)):
            if label in self.labels:
                return self.labels.index(label)
        if isinstance(curve, int) and 0 <= curve < len(self.labels):
            return curve
        raise ValueError(f"curve={curve!r} is not one of the series. Give one of {self.labels}.")

    def member(self, curve: Hashable) -> Member:
        """Return one series."""
        term = self.terms[self.labels[self.row(curve)]]
        if not self.has_records:
            return Member(self.idata, term)
        prefix = term.removesuffix(self.name)
        return Member(without_prefix(self.idata, prefix), self.name)


def read_shared(idata: Inference, name: object = None) -> SharedTrace | None:
    """Return the shared knots that a `name` means, if it means some."""
    found = shared_name(idata, name)
    return None if found is None else SharedTrace(idata, found)


def read_knots(idata: Inference, name: str | None) -> KnotTrace:
    """Return the knots of a term, or those that several share."""
    shared = read_shared(idata, name)
    return Trace(idata, name) if shared is None else shared
