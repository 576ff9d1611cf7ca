"""Outliers among counts: an effect for each row, which is negligible in all but a few."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import xarray as xr

from pymc_auxspline.components.base import Component, Role
from pymc_auxspline.data.design import Rows, Saved
from pymc_auxspline.model.autoregressive import outlier_marker
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.spikes import Spikes
from pymc_auxspline.numerics.expressions import Table
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.sampler.spikes import SpikeState
from pymc_auxspline.traces.draws import SPIKE_MARK
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import Posterior


@dataclass(frozen=True, eq=False)
class RowSpikes(Component):
    """`Spikes`, with one for each row."""

    dim: str | None = None  # of the rows
    role: Role = field(default=Role.NOISE, kw_only=True)

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make the effects."""
        return {self.name: SpikeState(parameters[0], rows.size, table)}

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return the effects."""
        found = Variables()
        found.add(self.name, outputs[self.name]["draws"], self.dim)
        return found

    def constants(self) -> Variables:
        """Return the mark by which `outliers` knows the variable."""
        return outlier_marker(self.name, SPIKE_MARK)

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add the effects."""
        return Spikes(self.name, shape=rows.size, dims=self.dim)

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Return zeros, since a prediction is never of an outlier.

        The residuals and the log-likelihood ask for the fitted rows with no `rng`, and get the
        effects themselves.
        """
        effects = posterior.variable(self.name)
        fitted = rng is None and rows.size == effects.shape[1]
        return effects if fitted else np.zeros((len(effects), rows.size))

    def save(self) -> dict[str, Saved]:
        """Return the dimension."""
        return {"dim": self.dim}

    @classmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""
        return cls(name, saved["dim"])


KIND = RowSpikes
