"""A part of a model written by hand: one of its variables times a matrix, for the rows it has."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_auxspline.components.base import Component, with_ratios
from pymc_auxspline.components.views import (
    MOST_NAMES,
    Effect,
    IntervalsPanel,
    Panel,
    View,
    slope_panel,
)
from pymc_auxspline.data.design import Rows, Saved
from pymc_auxspline.data.inputs import Axis
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.expressions import ONE, Expression, Table
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.traces.draws import SAMPLE
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.surface import SurfaceTrace
from pymc_auxspline.traces.term import Posterior

# The column that numbers the rows which were fitted.
ROW = "row"
# What its source is.
VARIABLE, LOG_OF_VARIABLE, SPLINE, SURFACE, OFFSET = (
    "variable",
    "log",
    "spline",
    "surface",
    "offset",
)
# A table of effects shows the entries of a variable that has at most this many.
MOST_REPORTED = 12


@dataclass(frozen=True, eq=False)
class Mapped(Component):
    """gain * matrix @ source. It serves the results, and says nothing of the source's prior."""

    source: str
    nature: str
    matrix: sparse.csr_array
    gain: Expression = ONE

    @property
    def saved_as(self) -> str | None:
        """The source, or the variable that makes it."""
        suffixes = {SPLINE: "_beta", SURFACE: "_knots"}
        return None if self.nature == OFFSET else self.source + suffixes.get(self.nature, "")

    @property
    def is_coefficient(self) -> bool:
        """Whether the source is a plain variable, such as a slope or the effects of groups."""
        return self.nature in (VARIABLE, LOG_OF_VARIABLE)

    def _source(self, posterior: Posterior) -> Floats:
        if self.nature == OFFSET:
            return np.ones((len(posterior), 1))
        if self.nature == SURFACE:
            surface = SurfaceTrace(posterior, self.source)
            return surface.at(surface.plane.x)
        if self.nature == SPLINE:
            trace = posterior.term(self.source)
            return trace.curves(trace.x) if trace.by is None else trace.at_rows(trace.x, trace.by)
        values = posterior.variable(self.source)
        return np.log(values) if self.nature == LOG_OF_VARIABLE else values

    def scaled_source(self, posterior: Posterior) -> Floats:
        """Return draws of the source times its gain: (draws, entries)."""
        gain = self.gain.evaluate(lambda name: posterior.variable(name)[:, None])
        return np.asarray(gain * self._source(posterior).reshape(len(posterior), -1))

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Return its share of some of the rows that were fitted."""
        if ROW not in rows.values:
            raise ValueError(
                f"The trace does not say what multiplies {self.source!r} in a new row. Use "
                "pm.set_data and pm.sample_posterior_predictive."
            )
        return np.asarray(self.scaled_source(posterior) @ self.matrix[rows.values[ROW]].T)

    def reported(self) -> dict[str, list[str]]:
        """Show a few coefficients. Of effects that an sd multiplies, show that."""
        size = self.matrix.shape[1]
        if self.gain.names or not self.is_coefficient or size > MOST_REPORTED:
            return {name: [name] for name in sorted(self.gain.names)}
        return {
            self.source: [f"{self.source}[{j}]" for j in range(size)] if size > 1 else [self.source]
        }

    @property
    def is_shown_whole(self) -> bool:
        """Never, since any spline or surface that it reads is shown for itself."""
        return False

    @property
    def _is_intercept(self) -> bool:
        return self.matrix.shape[1] == 1 and np.ptp(self.matrix.toarray()) == 0.0

    def effects(self, view: View, prob: float) -> dict[str, Effect]:
        """Give slopes their ratios too."""
        rows = super().effects(view, prob)
        are_slopes = self.nature == VARIABLE and not (self.gain.names or self._is_intercept)
        return with_ratios(rows, view.link) if are_slopes else rows

    def panels(self, view: View) -> list[Panel]:
        """Return a slope, or some effects."""
        if self._is_intercept or not self.is_coefficient:
            return []
        draws, values = self.scaled_source(view.posterior), view.posterior.posterior[self.source]
        if draws.shape[1] == 1:
            label, x = f"what multiplies {self.source}", self.matrix.toarray()[:, 0]
            return [slope_panel(self.source, label, draws, x, 0.0, Axis())]
        labels = (values[dim].values.tolist() for dim in values.dims if dim not in SAMPLE)
        names = [", ".join(map(str, one)) for one in itertools.product(*labels)]
        return [IntervalsPanel(self.source, draws, names, len(names) > MOST_NAMES)]

    def constants(self) -> Variables:
        """Return the matrix."""
        found = Variables()
        for part in ("data", "indices", "indptr"):
            found.add(f"{self.name}_{part}", getattr(self.matrix, part))
        return found

    def save(self) -> dict[str, Saved]:
        """Return what its constants lack."""
        return {
            "source": self.source,
            "nature": self.nature,
            "shape": self.matrix.shape,
            "gain": self.gain.save(),
        }

    @classmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""
        parts = tuple(constants[f"{name}_{part}"].values for part in ("data", "indices", "indptr"))
        matrix = sparse.csr_array(parts, tuple(saved["shape"]))
        return cls(name, saved["source"], saved["nature"], matrix, Expression.load(saved["gain"]))

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Refuse: only the model itself holds the prior."""
        raise NotImplementedError

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Refuse, as `states` does."""
        raise NotImplementedError

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Refuse, as `states` does."""
        raise NotImplementedError


KIND = Mapped
