"""A term with all that a trace keeps about it: its dates, its curves' names, its `by`."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_auxspline.data import inputs, levels
from pymc_auxspline.model.frame import constant
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.groups import Grouping
from pymc_auxspline.model.options import Options, curve_labels, fixed_value, make_term, per_curve
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import FORMAT_VERSION, SAVED, Settings, Term
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.notes import NOTES
from pymc_auxspline.traces.ordering import ORDER
from pymc_auxspline.traces.term import read_axis, read_term, read_text


class Membership(NamedTuple):
    """The knots that a term shares with others, and its row of their indicators."""

    name: str
    row: int


@dataclass(frozen=True)
class StoredTerm:
    """A term, and what is fixed about it besides."""

    term: Term
    axis: inputs.Axis = inputs.Axis()  # noqa: RUF009  (It is frozen.)
    labels: list[Hashable] | None = None  # of the curves
    c: Floats | None = None  # if it is fixed
    grouping: Grouping | None = None
    own_dim: str | None = None  # The model's own name for the dimension of the curves.
    instants: Floats | None = None  # The true times, if x is their reading on the local clock.
    member: Membership | None = None
    numbering: str | None = None  # Or x is their reading under this one of `NUMBERINGS`.

    @classmethod
    def make(
        cls, x: Floats, axis: inputs.Axis, options: Options, grouping: Grouping | None = None
    ) -> "StoredTerm":
        """Check the options of a term, and make it."""
        if grouping and grouping.levels and not grouping.pooled:
            options = replace(options, curves=grouping.levels)
        term, c = make_term(x, axis, options), None
        if not term.settings.learn_c:
            fixed = fixed_value(
                options.c, "c", "Give a number, or leave it out to have it learned."
            )
            c = per_curve(fixed, "c", term.settings.curves, True)
        return cls(term, axis, curve_labels(options.curves), c, grouping)

    @property
    def pooled(self) -> bool:
        """Whether its levels depart from one common curve."""
        return self.grouping is not None and self.grouping.pooled

    def curve_dim(self, name: str) -> str | None:
        """Return the dimension of the curves, if there is one."""
        if self.labels is None:
            return None
        return f"{name}_level" if self.grouping else self.own_dim or f"{name}_curve"

    def constants(self, name: str) -> Variables:
        """Return its constant data."""
        found = Variables(coords={f"{name}_setting": Settings._fields})
        curves = self.curve_dim(name)
        if self.labels is not None and curves == f"{name}_curve":
            found.coords[f"{name}_curve"] = self.labels
        if self.grouping and self.grouping.levels:
            found.coords[f"{name}_level"] = self.grouping.levels
            found.add(f"{name}_levels", np.bincount(self.grouping.values), f"{name}_level")
        if (dim := f"{name}_level" if self.pooled else curves) in found.coords:
            found.add(f"{dim}{ORDER}", np.arange(len(found.coords[dim])), dim)
        if self.grouping:
            found.add(f"{name}_by", self.grouping.values)
        found.add(f"{name}_format_version", FORMAT_VERSION)
        for key, values in zip(SAVED, self.term.save(), strict=True):
            found.add(
                f"{name}_{key}", values, {"settings": f"{name}_setting", "loc": curves}.get(key)
            )
        if self.axis.zone is not None:
            found.add_text(f"{name}_dates", **{f"{name}_time_zone": self.axis.zone})
        if self.axis.frequency is not None:
            found.add_text(f"{name}_periods", **{f"{name}_frequency": self.axis.frequency})
        if self.instants is not None:
            found.add(f"{name}_instants", self.instants)
        if self.numbering is not None:
            found.add_text(f"{name}_days", **{f"{name}_numbering": self.numbering})
        if self.member is not None:
            found.coords[f"{name}_shares"] = [self.member.name]
            found.add(f"{name}_member", [self.member.row], f"{name}_shares")
        if self.c is not None:
            found.add(f"{name}_c", self.c, curves)
        return found

    @classmethod
    def load(cls, constants: xr.Dataset, name: str) -> "StoredTerm":
        """Undo `constants`."""
        term = read_term(constants, name)
        grouping = None
        labels = None
        if term.settings.curves:
            labels = constants[constants[f"{name}_loc"].dims[0]].values.tolist()
        if f"{name}_levels" in constants:
            names = levels.Levels(constants[f"{name}_level"].values.tolist())
            grouping = Grouping(constants[f"{name}_by"].values, names, labels is None)
        elif f"{name}_by" in constants:
            grouping = Grouping(constants[f"{name}_by"].values, None, False)
        c = None if term.settings.learn_c else constants[f"{name}_c"].values.reshape(term.loc.shape)
        instants = constants[key].values if (key := f"{name}_instants") in constants else None
        axis, numbering = read_axis(constants, name), read_text(constants, f"{name}_numbering")
        return cls(term, axis, labels, c, grouping, instants=instants, numbering=numbering)


def register(variables: Variables, tensors: dict[str, Tensor] | None = None) -> None:
    """Add some constant data to the current model. It may already hold some of them as tensors."""
    model = pm.modelcontext(None)
    for dim, labels in variables.coords.items():
        model.add_coord(dim, labels)
    for name, values in variables.values.items():
        tensor = (tensors or {}).get(name)
        tensor = constant(values) if tensor is None else tensor
        tensor.name = name
        model.register_data_var(tensor, dims=variables.dims.get(name))


def make_room_for_notes(name: str) -> None:
    """Give the current model the data that a step fills in, unless an earlier term has."""
    model = pm.modelcontext(None)
    if not any(one.name.endswith(NOTES) and one.dtype == "uint8" for one in model.data_vars):
        model.register_data_var(
            pytensor.shared(np.zeros(1, np.uint8), model.name_for(name) + NOTES)
        )
