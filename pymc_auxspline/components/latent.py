"""A latent AR(1) series, which gives any family correlation. Rows at one time share its value."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_auxspline.components.base import Component
from pymc_auxspline.data.design import Rows, Saved
from pymc_auxspline.model.autoregressive import ARNormal
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import to_tensor
from pymc_auxspline.model.stored import register
from pymc_auxspline.numerics.autoregression import read_clock
from pymc_auxspline.numerics.expressions import Expression, Table
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.sampler import markov
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import Posterior


@dataclass(frozen=True, eq=False)
class LatentAR(Component):
    """ARNormal(0, sigma, rho) at some times, read by the column "x"."""

    times: Floats  # distinct, and in order
    sigma: Expression
    rho: Expression
    design: sparse.csr_array | None = None  # A model written by hand has a matrix instead.
    is_noise = True

    def _time_of_row(self, rows: Rows) -> Ints:
        return np.searchsorted(self.times, rows.values["x"])

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make one chain of normal coefficients."""
        design = self.design
        if design is None:
            design = sparse.eye_array(len(self.times), format="csr")[self._time_of_row(rows)]
        clock = read_clock(self.times)
        state = markov.autoregression(parameters[0], design, table, clock, self.sigma, self.rho)
        return {self.name: state}

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return the series."""
        return Variables({self.name: outputs[self.name]["draws"]})

    def constants(self) -> Variables:
        """Return the times."""
        return Variables({f"{self.name}_times": self.times})

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add an `ARNormal` that is not observed."""
        sigma = to_tensor(self.sigma, scalars)
        rho = to_tensor(self.rho, scalars)
        register(self.constants().renamed(pm.modelcontext(None).name_for))
        series = ARNormal(self.name, 0.0, sigma, rho, self.times, shape=len(self.times))
        return series[self._time_of_row(rows)]

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Pick each row's value. A new time gets a draw given its neighbours, for a rho >= 0."""
        known, x = posterior.variable(self.name), rows.values["x"]
        times = np.union1d(self.times, x)
        values = np.zeros((len(known), len(times)))
        values[:, np.searchsorted(times, self.times)] = known
        rho = np.asarray(self.rho.evaluate(posterior.variable))
        sd = self.sigma.evaluate(posterior.variable) / np.sqrt(1.0 - rho**2)
        step = np.median(np.diff(self.times))
        for t in np.flatnonzero(~np.isin(times, self.times)):
            assert rng is not None
            after = min(int(np.searchsorted(self.times, times[t])), len(self.times) - 1)
            ahead = self.times[after] - times[t]
            left = rho ** ((times[t] - times[t - 1]) / step) if t else 0.0
            right = rho ** (ahead / step) if ahead > 0.0 else 0.0
            of_left, of_right = 1.0 - left**2, 1.0 - right**2
            both = 1.0 - (left * right) ** 2
            mean = (left * of_right * values[:, t - 1] + right * of_left * known[:, after]) / both
            values[:, t] = rng.normal(mean, sd * np.sqrt(of_left * of_right / both))
        return values[:, np.searchsorted(times, x)]

    def save(self) -> dict[str, Saved]:
        """Return the prior."""
        return {"sigma": self.sigma.save(), "rho": self.rho.save()}

    @classmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""
        times = constants[f"{name}_times"].values
        return cls(name, times, Expression.load(saved["sigma"]), Expression.load(saved["rho"]))


KIND = LatentAR
