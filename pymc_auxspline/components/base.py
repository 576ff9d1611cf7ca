"""The interface of a component, and the predictor that is a sum of components.

The paper's predictor is one spline, f(x). Here it is that of an additive model, to which slopes,
group effects, seasons and surfaces may each add a part.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Self

import numpy as np
import xarray as xr

from pymc_auxspline.components.views import Effect, LinePanel, Panel, View
from pymc_auxspline.data.design import Rows, Saved
from pymc_auxspline.data.inputs import Axis
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.expressions import ZERO, Expression, Table
from pymc_auxspline.numerics.jit import Floats, Ints, Numbers
from pymc_auxspline.numerics.links import IDENTITY, LOG, Link
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.sampler.shared.sharing import Sharing
from pymc_auxspline.sampler.term.spline import SplineState
from pymc_auxspline.traces.draws import describe
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import Posterior

# The size of an effect needs only two digits, so it comes from this many draws and rows.
SIZE_DRAWS, SIZE_ROWS = 400, 1000
# The points of an effect at which its convergence is checked.
CHECKED_POINTS = 32


class Role(StrEnum):
    """What a component is for."""

    CURVE = "curve"  # It is the mean of y through the link, but for any other parts.
    TREND = "trend"  # The same, in time, with the prior that `detect` has for its changes.
    SEASON = "season"
    EFFECT = "effect"
    SPREAD = "spread"  # It is the log of the sd, along the trend's x.
    NOISE = "noise"  # It is scatter about the rest, and no part of the signal.


def coefficient_effects(draws: Floats, labels: list[str], prob: float) -> dict[str, Effect]:
    """Return a row of `effects` for each column of some draws."""
    table = describe(draws.reshape(len(draws), -1), prob)
    columns = {"estimate": table["mean"], "lower": table["lower"], "upper": table["upper"]}
    return {label: {key: one[j] for key, one in columns.items()} for j, label in enumerate(labels)}


def with_ratios(rows: dict[str, Effect], link: Link) -> dict[str, Effect]:
    """Add the ratios of rates, hazards or odds that coefficients on a link stand for, if any."""
    names = {"estimate": "ratio", "lower": "ratio_lower", "upper": "ratio_upper"}
    for row in rows.values() if link is not IDENTITY else ():
        row |= {name: float(LOG.invert(np.asarray(row[key]))) for key, name in names.items()}
    return rows


def spread_evenly(size: int, most: int) -> Ints:
    """Return at most so many of the places in a sequence."""
    return np.linspace(0, size - 1, min(size, most)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Component(ABC):
    """One part of a predictor: its prior, its prediction, and how it is shown and saved."""

    name: str
    role: Role = field(default=Role.EFFECT, kw_only=True)

    @property
    def kind(self) -> str:
        """The name of the file that defines its kind."""
        return type(self).__module__.rpartition(".")[2]

    @property
    def scalars(self) -> tuple[Scalar, ...]:
        """The scalars that belong to it alone."""
        return ()

    @property
    def reads(self) -> set[str]:
        """The keys of the columns that it needs, to predict."""
        return set()

    @property
    def groups(self) -> list[str]:
        """The keys of the factors whose levels it takes for a sample of many."""
        return []

    def without_groups(self) -> Self | None:
        """Return what is left of it with the effects of groups at zero, if anything is."""
        return self

    @property
    def saved_as(self) -> str | None:
        """The variable that a trace must hold for this component to be predicted, if any."""
        return self.name

    @abstractmethod
    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make what moves it in one chain, given the parameters that it is added to."""

    def sharings(self, terms: Mapping[str, SplineState]) -> list[Sharing]:
        """Return what moves any knots that its states share, given a chain's terms by name."""
        return []

    @property
    def parameters(self) -> tuple[int, ...] | None:
        """The parameters that its curves go to, if that is not in their own order."""
        return None

    def offset(self, rows: Rows) -> Numbers:
        """Return the part of its share that never moves, and that its states leave out."""
        return 0.0

    @abstractmethod
    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return its variables in the posterior, from what its states recorded."""

    def constants(self) -> Variables:
        """Return the arrays that a trace keeps for it."""
        return Variables()

    def columns(self) -> dict[str, Floats]:
        """Return the training columns that its `constants` hold."""
        return {}

    @abstractmethod
    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add its variables and constants to the current model. Return its share of the rows."""

    @abstractmethod
    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Return draws of its share of some rows: (draws, rows), or (draws, parameters, rows).

        It needs `rng` for levels that were not fitted.
        """

    def known(self, posterior: Posterior) -> dict[str, object]:
        """Return any draws of it that the family takes whole, and not as a share of the rows."""
        return {}

    def names(self) -> list[str]:
        """Return the names of its variables and dimensions in a model, but for its scalars."""
        return [self.name]

    def coordinates(self) -> dict[str, list[Saved]]:
        """Return the labels along each dimension of its variables, if the record holds them."""
        return {}

    def reported(self) -> dict[str, list[str]]:
        """Return the variables that a table of effects shows, with a label for each entry."""
        return {}

    @property
    def is_shown_whole(self) -> bool:
        """Whether tables and plots show its share of the rows, for want of any coefficients."""
        return self.role is Role.EFFECT and not self.reported()

    def _at_some_rows(self, posterior: Posterior, rows: Rows, most: int) -> Floats:
        return self.predict(posterior, rows.at(spread_evenly(rows.size, most)), None)

    def checked(self, view: View) -> dict[str, Floats]:
        """Return the draws that must have converged, for each of its rows of `effects`."""
        if self.is_shown_whole:
            return {self.name: self._at_some_rows(view.posterior, view.rows, CHECKED_POINTS)}
        found = dict[str, Floats]()
        for key, labels in self.reported().items():
            draws = view.posterior.variable(key).reshape(len(view.posterior), -1)
            found |= zip(labels, draws.T, strict=True)
        return found

    def effects(self, view: View, prob: float) -> dict[str, Effect]:
        """Return its rows of `effects`: its coefficients, or else the sd of its share."""
        if self.is_shown_whole:
            share = self._at_some_rows(view.posterior.thinned(SIZE_DRAWS), view.rows, SIZE_ROWS)
            return {self.name: {"size": float(share.std(axis=1).mean())}}
        found = dict[str, Effect]()
        for key, labels in self.reported().items():
            found |= coefficient_effects(view.posterior.variable(key), labels, prob)
        return found

    def panels(self, view: View) -> list[Panel]:
        """Return its panels of `plot_effects`: its share, along its one column or the rows."""
        if not self.is_shown_whole:
            return []
        x, label, axis = np.arange(float(view.rows.size)), "row", Axis()
        if len(self.reads) == 1:
            (label,) = self.reads
            x = view.rows.values[label]
            if (variable := view.variables.get(label)) is not None:
                label, axis = variable.text, variable.axis
        share = self.predict(view.posterior.thinned(SIZE_DRAWS), view.rows, None)
        order = np.argsort(x)[spread_evenly(len(x), SIZE_ROWS)]
        return [LinePanel(self.name, label, axis, x[order], share[:, order], x, share.mean(axis=0))]

    @abstractmethod
    def save(self) -> dict[str, Saved]:
        """Return all of it but its name and its `constants`, as plain values."""

    @classmethod
    @abstractmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""


@dataclass(frozen=True)
class Predictor:
    """One parameter of a family, on the scale of its link.

    It is a number that depends on the scalars, plus an offset that depends on the columns, plus
    some components. A component that has a curve for each of several parameters is in each of
    their predictors.
    """

    number: Expression = ZERO
    offset: Expression = ZERO
    components: tuple[Component, ...] = ()

    def plus(self, *components: Component, offset: Expression = ZERO) -> "Predictor":
        """Return the same with more added to it."""
        return replace(
            self, components=(*self.components, *components), offset=self.offset + offset
        )
