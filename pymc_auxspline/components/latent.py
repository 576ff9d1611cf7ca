"""A latent AR(1) series, which gives any family correlation. Rows at one time share its value."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_auxspline.components.base import Component, Role
from pymc_auxspline.data.design import TIME, Rows, Saved
from pymc_auxspline.model.autoregressive import ARNormal
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import to_tensor
from pymc_auxspline.model.stored import register
from pymc_auxspline.numerics.autoregression import read_clock
from pymc_auxspline.numerics.expressions import Expression, Table
from pymc_auxspline.numerics.jit import Array, Floats, Ints
from pymc_auxspline.sampler import markov
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import Posterior


def _fill_in(
    known: Floats, ticks: Floats, new: Floats, rho: Floats, sd: Floats, rng: np.random.Generator
) -> Floats:
    """Draw one series at some `new` ticks, each given its neighbours, for a rho >= 0."""
    times = np.union1d(ticks, new)
    values = np.zeros((len(known), len(times)))
    values[:, np.searchsorted(times, ticks)] = known
    for t in np.flatnonzero(~np.isin(times, ticks)):
        after = np.searchsorted(ticks, times[t])
        left = rho ** (times[t] - times[t - 1]) if t else 0.0
        right = rho ** (ticks[after] - times[t]) if after < len(ticks) else 0.0
        following = known[:, after] if after < len(ticks) else 0.0
        of_left, of_right, both = 1.0 - left**2, 1.0 - right**2, 1.0 - (left * right) ** 2
        mean = (left * of_right * values[:, t - 1] + right * of_left * following) / both
        values[:, t] = rng.normal(mean, sd * np.sqrt(of_left * of_right / both))
    return values[:, np.searchsorted(times, new)]


@dataclass(frozen=True, eq=False)
class LatentAR(Component):
    """ARNormal(0, sigma, rho) at some times, with a series for each level of any `by`."""

    times: Floats  # Distinct and in order, within each series.
    sigma: Expression
    rho: Expression
    series: Array  # The series of each time, in order; or one zero for all.
    x: str = TIME  # The keys of its columns.
    by: str | None = None
    design: sparse.csr_array | None = None  # A model written by hand has a matrix instead.
    role: Role = field(default=Role.NOISE, kw_only=True)

    @property
    def reads(self) -> set[str]:
        """Its time, and any `by`."""
        return {self.x} if self.by is None else {self.x, self.by}

    def without_groups(self) -> Self | None:
        """Leave nothing, if each group has a series."""
        return self if self.by is None else None

    def _series_of_row(self, rows: Rows) -> Ints:
        return np.zeros(rows.size, np.int64) if self.by is None else rows.values[self.by]

    def _time_of_row(self, rows: Rows) -> Ints:
        """Return the place of each row among the times, or -1."""
        own = pd.MultiIndex.from_arrays(np.broadcast_arrays(self.series, self.times))
        asked = pd.MultiIndex.from_arrays([self._series_of_row(rows), rows.values[self.x]])
        return np.asarray(own.get_indexer(asked))

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make one chain of normal coefficients."""
        design = self.design
        if design is None:
            design = sparse.eye_array(len(self.times), format="csr")[self._time_of_row(rows)]
        clock = read_clock(self.times, self.series)
        state = markov.autoregression(parameters[0], design, table, clock, self.sigma, self.rho)
        return {self.name: state}

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return the series."""
        return Variables({self.name: outputs[self.name]["draws"]})

    def constants(self) -> Variables:
        """Return the times, and the series of each if there are several."""
        series = {} if self.by is None else {f"{self.name}_series": self.series}
        return Variables({f"{self.name}_times": self.times} | series)

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add an `ARNormal` that is not observed."""
        sigma = to_tensor(self.sigma, scalars)
        rho = to_tensor(self.rho, scalars)
        register(self.constants().renamed(pm.modelcontext(None).name_for))
        by = None if self.by is None else self.series
        series = ARNormal(self.name, 0.0, sigma, rho, self.times, by=by, shape=len(self.times))
        return series[self._time_of_row(rows)]

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Pick each row's value. A new time, or a new level, gets a draw."""
        known, places = posterior.variable(self.name), self._time_of_row(rows)
        values, levels = known[:, places], self._series_of_row(rows)
        rho = np.asarray(self.rho.evaluate(posterior.variable))
        sd = self.sigma.evaluate(posterior.variable) / np.sqrt(1.0 - rho**2)
        step = read_clock(self.times, self.series).spacing
        for level in np.unique(levels[places < 0]):
            assert rng is not None
            own = np.broadcast_to(self.series == level, self.times.shape)
            new = (levels == level) & (places < 0)
            ticks = self.times[own] / step, rows.values[self.x][new] / step
            values[:, new] = _fill_in(known[:, own], *ticks, rho, sd, rng)
        return values

    def save(self) -> dict[str, Saved]:
        """Return the prior, and the keys of its columns."""
        return {"sigma": self.sigma.save(), "rho": self.rho.save(), "x": self.x, "by": self.by}

    @classmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""
        times, by = constants[f"{name}_times"].values, saved.get("by")
        series = np.zeros((), np.int64) if by is None else constants[f"{name}_series"].values
        sigma, rho = Expression.load(saved["sigma"]), Expression.load(saved["rho"])
        return cls(name, times, sigma, rho, series, saved.get("x", TIME), by)


KIND = LatentAR
