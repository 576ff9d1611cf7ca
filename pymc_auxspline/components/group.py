"""A normal effect for each group, with an sd between the groups that is learned."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_auxspline.components.base import Component
from pymc_auxspline.components.views import IntervalsPanel, Panel, View
from pymc_auxspline.data.design import Part, Rows, Saved
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.expressions import ZERO, Table
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.linear import LinearState
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import Posterior


@dataclass(frozen=True, eq=False)
class Group(Component):
    """Effects that are N(0, sd**2) and multiply one column. The sd is half normal."""

    part: Part
    labels: list[Saved]  # of the groups
    width: float  # of the sd's prior

    @property
    def scalars(self) -> tuple[Scalar, ...]:
        """The sd between the groups."""
        return (Scalar.named(f"{self.name}_sigma", "HalfNormal", self.width, start=self.width),)

    @property
    def dim(self) -> str:
        """The dimension of the groups."""
        return f"{self.name}_group"

    @property
    def reads(self) -> set[str]:
        """The variables of its column, and of its groups."""
        return self.part.reads

    @property
    def groups(self) -> list[str]:
        """Its factors."""
        return self.part.factors

    def without_groups(self) -> None:
        """Leave nothing."""

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make one block of normal coefficients."""
        entries = (
            self.part.matrix(rows)[:, 0],
            self.part.level_of_row(rows),
            np.arange(rows.size + 1),
        )
        design = sparse.csr_array(entries, (rows.size, len(self.labels)))
        return {self.name: LinearState(parameters[0], design, table, ZERO, self.scalars[0].value)}

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return the effects."""
        found = Variables(coords={self.dim: self.labels})
        found.add(self.name, outputs[self.name]["draws"], self.dim)
        return found

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add the sd and the effects."""
        pm.modelcontext(None).add_coord(self.dim, self.labels)
        effects = pm.Normal(self.name, 0.0, self.scalars[0].to_model(scalars), dims=self.dim)
        return effects[self.part.level_of_row(rows)] * self.part.matrix(rows)[:, 0]

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Pick each row's effect. A new group gets one from the prior."""
        levels = self.part.level_of_row(rows)
        effects = posterior.with_new_levels(self.name, self.scalars[0].name, levels, rng)
        return effects[:, levels] * self.part.matrix(rows)[:, 0]

    def names(self) -> list[str]:
        """Return its name, and that of its dimension."""
        return [self.name, self.dim]

    def coordinates(self) -> dict[str, list[Saved]]:
        """Return the labels of the groups."""
        return {self.dim: self.labels}

    def reported(self) -> dict[str, list[str]]:
        """Show the sd between the groups."""
        return {self.scalars[0].name: [self.name]}

    def panels(self, view: View) -> list[Panel]:
        """Return the effects, in order of size."""
        draws = view.posterior.variable(self.name)
        return [IntervalsPanel(self.name, draws, list(map(str, self.labels)), True)]

    def save(self) -> dict[str, Saved]:
        """Return the column's recipe, the groups and the prior."""
        return {"part": dataclasses.asdict(self.part), "labels": self.labels, "width": self.width}

    @classmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""
        return cls(name, Part(**saved["part"]), saved["labels"], saved["width"])


KIND = Group
