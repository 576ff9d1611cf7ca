"""The fixed parts of a spline term as tensors, so that a model's graph holds the whole term."""

from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from pymc_auxspline.model.graphs import Tensor, evaluate, evaluate_all
from pymc_auxspline.model.intervals import find_start
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.numerics.term import SAVED, Settings, Term


def constant(array: Array) -> Tensor:
    """Hold an array in a graph."""
    return pt.constant(array, dtype=array.dtype)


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
    def of(cls, term: Term) -> Self:
        """Put a term in a graph."""
        beta = np.zeros((*term.loc.shape, term.size))
        return cls(*map(constant, (*term.save(), term.sites, term.counts, *find_start(term), beta)))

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
