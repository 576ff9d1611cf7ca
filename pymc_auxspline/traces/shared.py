"""Reading a trace of several series that share their knots.

After `detect`, the names of each series' variables start with that of the series, as they do in a
nested PyMC model. Without that prefix they are the trace of one series, which every result reads.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_auxspline import compat
from pymc_auxspline.compat import Inference
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.traces.draws import SAMPLE, ZARR_PREFIX, group
from pymc_auxspline.traces.names import term_names
from pymc_auxspline.traces.term import KnotTrace, Trace

SEPARATOR = "::"
_GROUPS = (
    "posterior",
    "warmup_posterior",
    "sample_stats",
    "log_likelihood",
    "observed_data",
    "constant_data",
)


class Parts:
    """The variables of a trace, sorted in one pass by their prefixes."""

    def __init__(self, idata: Inference) -> None:
        self.own: dict[str, dict[str, dict[str, xr.Variable]]] = {}  # By prefix, group and name.
        self.coords: dict[str, dict[str, xr.Variable]] = {name: {} for name in _GROUPS}
        for name in _GROUPS:
            for key, variable in group(idata, name).variables.items():
                series, separator, rest = ZARR_PREFIX.sub("", str(key)).partition(SEPARATOR)
                if separator:
                    self.own.setdefault(series + separator, {}).setdefault(name, {})[rest] = (
                        variable
                    )
                elif key in SAMPLE:
                    self.coords[name][series] = xr.Variable(variable.dims, variable.data)

    def without_prefix(self, prefix: str) -> Inference:
        """Return the trace of one series. It holds the same arrays, and no copies."""

        def renamed(variable: xr.Variable) -> xr.Variable:
            dims = [str(dim).removeprefix(prefix) for dim in variable.dims]
            return xr.Variable(dims, variable.data, variable.attrs)

        groups = {
            name: xr.Dataset({key: renamed(one) for key, one in own.items()}, self.coords[name])
            for name, own in self.own[prefix].items()
        }
        return compat.inference_data(groups)


def shared_names(constants: xr.Dataset) -> list[str]:
    """Return the names of the knots that several series share."""
    keys = map(str, constants)
    return [key.removesuffix("_shared_by") for key in keys if key.endswith("_shared_by")]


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
        constants = self.constants.variables
        rows = {
            constants[f"{term}_member"].values.item(): term
            for term in term_names(self.constants)
            if f"{term}_shares" in constants and constants[f"{term}_shares"].values[0] == name
        }
        self.terms = {label: rows[row] for row, label in enumerate(self.labels)}

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self.idata)

    @cached_property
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
        return Member(self._parts.without_prefix(prefix), self.name)


class LevelsTrace(Trace):
    """The curves of the levels of `by` on all their knots, where each level has only some."""

    @cached_property
    def shared(self) -> SharedTrace:
        """The knots, with the levels that have each."""
        return SharedTrace(self.idata, f"{self.name}_shared")

    @cached_property
    def members(self) -> list[Trace]:
        """The term of each level."""
        return [Trace(self.idata, name, self.transform) for name in self.shared.terms.values()]

    def with_own_knots(self, curve: Hashable | None) -> tuple[Trace, int]:
        """Return the term of one level."""
        return self.members[self.which_curve(curve)], 0

    def stat(self, suffix: str) -> Floats | None:
        """Return the mean of a statistic over the levels."""
        each = [one for member in self.members if (one := member.stat(suffix)) is not None]
        if len(each) < len(self.members):
            return None
        if suffix.endswith("first_beta"):
            return self._draws("beta")[:, 0, 0]
        return np.asarray(np.mean(each, axis=0))[self.picked]
