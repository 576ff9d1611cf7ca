"""The component for a surface, which is a spline in each x plus knots in the plane.

`numerics.surface` gives the shapes of those knots, and their prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from pymc_auxspline.components.base import CHECKED_POINTS, SIZE_DRAWS, SIZE_ROWS, Component
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.components.views import Effect, MapPanel, Panel, View
from pymc_auxspline.data.design import Rows, Saved
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar, to_tensor
from pymc_auxspline.model.surface import StoredSurface, add_surface, spread_of
from pymc_auxspline.numerics.expressions import Expression, Table
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.surface import KIND as KIND_OF_KNOT
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.sampler.surface.update import SurfaceState
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.names import margin_names
from pymc_auxspline.traces.surface import SurfaceTrace
from pymc_auxspline.traces.term import Posterior


@dataclass(frozen=True, eq=False)
class SurfaceTerm(Component):
    """What `Surface` adds to a model."""

    stored: StoredSurface
    scale: Expression
    x: tuple[str, str] = ("u", "v")  # The keys of its columns.
    record: bool = False
    # A model written by hand is read part by part. This is then the knots alone, under the name of
    # their variable, with `scale` as the sd of the heights; and each row reads a point, times a
    # number.
    reading: tuple[Ints, Floats] | None = None

    @property
    def scalars(self) -> tuple[Scalar, ...]:
        """The sd of the heights, over `scale`."""
        return () if self.reading else (spread_of(self.name),)

    @property
    def reads(self) -> set[str]:
        """Its two x."""
        return set(self.x)

    @property
    def saved_as(self) -> str:
        """The table of knots."""
        return f"{self.name}_knots"

    @cached_property
    def margins(self) -> list[SplineTerm]:
        """Its splines."""
        each = zip(margin_names(self.name), self.stored.margins, self.x, strict=False)
        return [
            SplineTerm(name, one, (self.scale,), x, record=self.record, is_margin=True)
            for name, one, x in each
        ]

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make the states of the splines, and that of the knots."""
        found, stored = dict[str, ComponentState](), self.stored
        for margin in self.margins:
            found |= margin.states(parameters, rows, table)
        sd = self.scale * self.scalars[0].value if self.scalars else self.scale
        found[self.name] = SurfaceState(
            parameters[0], stored.plane, self.reading, stored.log_prior, table, sd, self.record
        )
        return found

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return the knots, their count and the splines' variables; and the whole, if recorded."""
        name, own = self.name, outputs[self.name]
        found = Variables(coords=self.stored.constants(name).coords)
        found.add(f"{name}_knots", own["draws"], f"{name}_slot", f"{name}_part")
        found.add(f"{name}_n_knots", np.count_nonzero(own["draws"][..., KIND_OF_KNOT], axis=-1))
        for margin in self.margins:
            found.update(margin.variables(outputs, rows))
            if self.record:
                own["share_draws"] += found.values.pop(margin.name)
        if self.record:
            found.add(name, own["share_draws"])
        return found

    def constants(self) -> Variables:
        """Return its settings, its prior and its training data."""
        found = self.stored.constants(self.name)
        for margin in self.margins:
            found.update(margin.constants())
        return found

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add the term, as `Surface` does."""
        return add_surface(
            self.name, self.stored, to_tensor(self.scale, scalars), self.record, None
        )

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Evaluate the surface."""
        x = np.column_stack([rows.values[key] for key in self.x])
        return self.draws(posterior).at(x)

    def draws(self, posterior: Posterior) -> SurfaceTrace:
        """Return its knots and its values."""
        return SurfaceTrace(posterior, self.name)

    def checked(self, view: View) -> dict[str, Floats]:
        """Return the surface in a few rows."""
        trace = self.draws(view.posterior)
        return {self.name: trace.at(trace.some_rows(CHECKED_POINTS))}

    def effects(self, view: View, prob: float) -> dict[str, Effect]:
        """Return what a spline does. The count is of the knots in the plane."""
        trace = self.draws(view.posterior)
        in_the_plane = trace.count > 0
        margins = [one.how_plain() for one in trace.margins]
        effect, curved = np.any([(in_the_plane, in_the_plane), *margins], axis=0)
        values = trace.thinned(SIZE_DRAWS).at(trace.some_rows(SIZE_ROWS))
        row = {
            "p_effect": float(effect.mean()),
            "p_curved": float(curved.mean()),
            "knots": float(trace.count.mean()),
            "size": float(values.std(axis=1).mean()),
        }
        return {self.name: row}

    def panels(self, view: View) -> list[Panel]:
        """Return its maps."""
        return [MapPanel(self.name, self.draws(view.posterior))]

    def names(self) -> list[str]:
        """Return the names of the whole, and of its variables."""
        own = [self.name, self.saved_as, f"{self.name}_n_knots"]
        return own + [name for margin in self.margins for name in margin.names()]

    def save(self) -> dict[str, Saved]:
        """Return what its constants lack."""
        return {"scale": self.scale.save(), "x": self.x, "record": self.record}

    @classmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""
        stored = StoredSurface.load(constants, name)
        scale = Expression.load(saved["scale"])
        return cls(name, stored, scale, tuple(saved["x"]), saved["record"])


KIND = SurfaceTerm
