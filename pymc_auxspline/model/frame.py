"""A `Term` in a graph."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from pymc_auxspline.model.graphs import Tensor, evaluate, evaluate_all
from pymc_auxspline.model.intervals import find_start
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.numerics.term import SAVED, Settings, Term

Hold = Callable[[Array], Tensor]  # Makes a constant or a shared variable.


def constant(array: Array) -> Tensor:
    """Hold an array in a graph."""
    return pt.constant(array, dtype=array.dtype)


def frame_arrays(term: Term) -> list[Array]:
    """Return the values of a term's `Frame`."""
    beta = np.zeros((*term.loc.shape, term.size))
    return [*term.save(), term.sites, term.counts, *find_start(term), beta]


class Frame(NamedTuple):
    """What a term saves, as tensors; then what its density needs, and where its variables start."""

    settings: Tensor
    domain: Tensor
    training_x: Tensor
    intervals: Tensor
    log_prior: Tensor
    loc: Tensor
    sites: Tensor
    counts: Tensor
    start_z: Tensor
    start_gamma: Tensor
    start_beta: Tensor

    @classmethod
    def of(cls, term: Term, hold: Hold) -> Self:
        """Put a term in a graph. The settings shape the graph, and so are always constant."""
        settings, *arrays = frame_arrays(term)
        return cls(constant(settings), *map(hold, arrays))

    @property
    def saved(self) -> tuple[Tensor, ...]:
        """The tensors of `Term.save`."""
        return self[: len(SAVED)]

    def read_settings(self) -> Settings:
        """Evaluate the settings."""
        return Settings.from_vector(evaluate(self.settings))

    def read(self) -> Term:
        """Evaluate the term."""
        return Term.load(*evaluate_all(self.saved))

    def write(self, term: Term) -> None:
        """Put another term with the same settings in a frame of shared variables."""
        for variable, array in zip(self[1:], frame_arrays(term)[1:], strict=True):
            variable.set_value(array)
