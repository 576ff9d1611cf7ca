"""Coefficients with independent normal priors: an intercept, slopes, the contrasts of a factor."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse, special

from pymc_auxspline.components.base import Component, coefficient_effects, with_ratios
from pymc_auxspline.components.views import Effect, IntervalsPanel, Panel, View, slope_panel
from pymc_auxspline.data.design import Part, Rows, Saved
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, Table
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.linear import LinearState
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import Posterior


@dataclass(frozen=True, eq=False)
class Linear(Component):
    """Coefficients that are N(centre + mean, (width * sd)**2), times some columns."""

    design: Part | sparse.csr_array  # A model written by hand has a matrix, for its own rows only.
    centre: Floats
    width: Floats
    mean: Expression = ZERO
    sd: Expression = ONE

    @property
    def part(self) -> Part:
        """How its columns are made."""
        assert isinstance(self.design, Part)
        return self.design

    @property
    def dim(self) -> str | None:
        """The dimension of its coefficients. One slope, or an intercept, has none."""
        levelled = any(level is not None for product in self.part.columns for _, level in product)
        return f"{self.name}_column" if levelled else None

    @property
    def reads(self) -> set[str]:
        """The variables of its columns."""
        return self.design.reads if isinstance(self.design, Part) else set()

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make one block of normal coefficients."""
        matrix = self.design.matrix(rows) if isinstance(self.design, Part) else self.design
        state = LinearState(parameters[0], sparse.csr_array(matrix), table, self.mean, self.sd)
        state.centre[:], state.width[:] = self.centre, self.width
        return {self.name: state}

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return the coefficients."""
        found, draws = Variables(), outputs[self.name]["draws"]
        if self.dim is None:
            found.add(self.name, draws[..., 0])
        else:
            found.coords[self.dim] = self.part.labels
            found.add(self.name, draws, self.dim)
        return found

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add a normal variable."""
        matrix = self.part.matrix(rows)
        if self.dim is None:
            coefficient = pm.Normal(self.name, self.centre[0], self.width[0])
            return coefficient if self.part.is_intercept else coefficient * matrix[:, 0]
        model = pm.modelcontext(None)
        model.add_coord(dim := model.name_for(self.dim), self.part.labels)
        return pm.math.dot(matrix, pm.Normal(self.name, self.centre, self.width, dims=dim))

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Multiply the coefficients by the columns."""
        return posterior.variable(self.name).reshape(len(posterior), -1) @ self.part.matrix(rows).T

    def names(self) -> list[str]:
        """Return its name, and that of any dimension."""
        return [self.name] if self.dim is None else [self.name, self.dim]

    def coordinates(self) -> dict[str, list[Saved]]:
        """Return the labels of its columns, if they have a dimension."""
        return {} if self.dim is None else {self.dim: self.part.labels}

    def reported(self) -> dict[str, list[str]]:
        """Show every coefficient."""
        return {self.name: self.part.labels}

    def _usual_y(self, view: View, slopes: Floats) -> Floats:
        """Return what turns draws of the coefficients of log y into their mean effects on y.

        For a number that is the mean of y. For a level, it is averaged over the rows that have it.
        """
        assert view.y is not None
        if any(level is None for _, level in self.part.columns[0]):
            return np.array([view.y.mean()])
        has_level = self.part.matrix(view.rows)
        return np.asarray(view.y @ has_level / has_level.sum(axis=0) * special.exprel(-slopes))

    def effects(self, view: View, prob: float) -> dict[str, Effect]:
        """Return the coefficients. Those of log y are put in its units, and given in percent."""
        if self.part.is_intercept:
            return super().effects(view, prob)
        if not view.transform.multiplies:
            return with_ratios(super().effects(view, prob), view.link)
        slopes = view.posterior.variable(self.name).reshape(len(view.posterior), -1)
        rows = coefficient_effects(self._usual_y(view, slopes) * slopes, self.part.labels, prob)
        for row, percent in zip(rows.values(), 100.0 * np.expm1(slopes).mean(axis=0), strict=True):
            row["percent_change"] = percent
        return rows

    def panels(self, view: View) -> list[Panel]:
        """Return the line of one slope, or else the coefficients side by side."""
        part, draws = self.part, view.posterior.variable(self.name)
        if part.is_intercept:
            return []
        if self.dim is None:
            x, axis = part.matrix(view.rows)[:, 0], view.variables[part.columns[0][0][0]].axis
            return [slope_panel(self.name, part.labels[0], draws, x, part.centres[0], axis)]
        prefix = f"{self.name}["
        inner = (one[len(prefix) : -1] if one.startswith(prefix) else one for one in part.labels)
        return [IntervalsPanel(self.name, draws, list(inner), False, self._reference(view))]

    def _reference(self, view: View) -> str | None:
        """Return the first level, if these are the contrasts of one factor with that."""
        (key, level), *others = self.part.columns[0]
        return None if others or level != 1 else str((view.variables[key].levels or [])[0])

    def save(self) -> dict[str, Saved]:
        """Return the columns' recipe and the prior."""
        part = dataclasses.asdict(self.part)
        return {"part": part, "centre": self.centre.tolist(), "width": self.width.tolist()}

    @classmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""
        return cls(name, Part(**saved["part"]), np.array(saved["centre"]), np.array(saved["width"]))


KIND = Linear
