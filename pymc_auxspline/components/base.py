"""The interface of a component, and the predictor that is a sum of components.

The paper's predictor is one spline, f(x). Here it is that of an additive model, to which slopes,
group effects, seasons and surfaces may each add a part.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from pymc_auxspline.data.design import Rows, Saved
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.expressions import ZERO, Expression, Table
from pymc_auxspline.numerics.jit import Floats, Numbers
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import Posterior


@dataclass(frozen=True, eq=False)
class Component(ABC):
    """One part of a predictor: its rows, its prior, its prediction, and how it is saved."""

    name: str
    is_noise: ClassVar[bool] = False  # It is scatter about the rest, and no part of the signal.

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
        """The keys of the columns that a formula's term needs, to predict."""
        return set()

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

    def names(self) -> list[str]:
        """Return the names of its variables and dimensions in a model, but for its scalars."""
        return [self.name]

    def coordinates(self) -> dict[str, list[Saved]]:
        """Return the labels along each dimension of its variables, if the record holds them."""
        return {}

    def reported(self) -> dict[str, list[str]]:
        """Return the variables that a table of effects shows, with a label for each entry."""
        return {}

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
