"""The change in a season's shape over time: a drift, with now and then a break.

The season's own term is its latest shape. Going back from there, span by span, some harmonics of
the period take a random step. The steps are Student, so one of them may be a whole new shape.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_auxspline.components.base import Component, Role
from pymc_auxspline.data.calendar import LocalClock
from pymc_auxspline.data.design import TIME, Rows, Saved
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import to_tensor
from pymc_auxspline.model.walks import Walks
from pymc_auxspline.numerics.autoregression import STEP_FREEDOM
from pymc_auxspline.numerics.expressions import Expression, Table
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.sampler import markov
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import Posterior


class Harmonics(NamedTuple):
    """Cosines and sines of a period, in turn, and the spans of time in which they hold still."""

    period: float
    last: float  # The last x. The cosines peak there.
    end: float  # of the latest span
    span: float
    centres: list[float]  # Taken off each, so that a change of shape is none of level.
    clock: LocalClock | None

    def at(self, x: Floats) -> tuple[Floats, Ints]:
        """Return the harmonics at some x, and how many spans before the latest each x lies."""
        x = x if self.clock is None else self.clock(x)
        column = np.arange(len(self.centres))
        turns = np.outer(x - self.last, 1 + column // 2) / self.period - 0.25 * (column % 2)
        before = np.floor((self.end - x) / self.span).astype(np.int64)
        return np.cos(2.0 * np.pi * turns) - self.centres, before


@dataclass(frozen=True, eq=False)
class Drift(Component):
    """`Walks` that multiply some harmonics of a column."""

    design: Harmonics | sparse.csr_array  # A model written by hand has a matrix.
    sd: Expression
    widths: Floats  # (spans before the latest, harmonics)
    x: str = TIME
    role: Role = field(default=Role.SEASON, kw_only=True)

    @property
    def reads(self) -> set[str]:
        """Its time."""
        return {self.x}

    def _at(self, rows: Rows) -> tuple[Floats, Ints]:
        assert isinstance(self.design, Harmonics)
        shapes, before = self.design.at(rows.values[self.x])
        return shapes, np.minimum(before, len(self.widths))

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make the walks."""
        design, size = self.design, self.widths.shape[1]
        if isinstance(design, Harmonics):
            shapes, before = self._at(rows)
            columns = before[:, None] * size + np.arange(size)
            entries = shapes.ravel(), columns.ravel(), size * np.arange(rows.size + 1)
            design = sparse.csr_array(entries, (rows.size, self.widths.size + size))[:, size:]
        return {self.name: markov.random_walks(parameters[0], design, table, self.sd, self.widths)}

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return the walks."""
        draws = outputs[self.name]["draws"]
        return Variables({self.name: draws.reshape(*draws.shape[:2], *self.widths.shape)})

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add the walks."""
        shapes, before = self._at(rows)
        walks = Walks(self.name, to_tensor(self.sd, scalars), self.widths)
        return (walks[np.maximum(before - 1, 0)] * (shapes * (before > 0)[:, None])).sum(axis=1)

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Multiply the harmonics by their walks. Later spans get new steps."""
        shapes, before = self._at(rows)
        walks = posterior.variable(self.name)
        values = np.zeros((len(walks), rows.size))
        for span in np.unique(before[before > 0]):
            values[:, before == span] = walks[:, span - 1] @ shapes[before == span].T
        walk = np.zeros(walks[:, 0].shape)
        sd = np.asarray(self.sd.evaluate(posterior.variable))
        for span in range(-1, before.min() - 1, -1):
            assert rng is not None
            scale = sd * np.sqrt(STEP_FREEDOM / rng.chisquare(STEP_FREEDOM, len(walks)))
            walk += np.outer(scale, self.widths[0]) * rng.standard_normal(walk.shape)
            values[:, before == span] = walk @ shapes[before == span].T
        return values

    def save(self) -> dict[str, Saved]:
        """Return the harmonics and the prior."""
        assert isinstance(self.design, Harmonics)
        widths = {"widths": self.widths[0].tolist(), "spans": len(self.widths)}
        return {"harmonics": self.design._asdict(), "sd": self.sd.save(), "x": self.x, **widths}

    @classmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""
        clock = saved["harmonics"]["clock"]
        harmonics = Harmonics(**saved["harmonics"] | {"clock": clock and LocalClock(*clock)})
        widths = np.tile(saved["widths"], (saved["spans"], 1))
        return cls(name, harmonics, Expression.load(saved["sd"]), widths, saved.get("x", TIME))


KIND = Drift
