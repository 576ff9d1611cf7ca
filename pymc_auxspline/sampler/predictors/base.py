"""What every predictor has in common, and the parameters that they make up."""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import numpy as np

from pymc_auxspline.likelihoods.base import Likelihood
from pymc_auxspline.numerics.jit import Floats, Numbers
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.linear import Block, JointLaw, LinearPart
from pymc_auxspline.sampler.updater import Attachment, Updater

Kind = TypeVar("Kind", bound=Updater)


class Parameters:
    """The likelihood's parameters: each adds a number, an offset and the predictors' shares."""

    def __init__(self, likelihood: Likelihood | None, count: int) -> None:
        self.likelihood = likelihood
        self.levels, self.predictors = [0.0] * count, list["Predictor"]()
        self.offsets: list[Numbers] = [0.0] * count
        self.version = 0  # Rises when the offsets change, or whatever else a view reads.

    def rows(self, which: int, without: "Predictor | None" = None) -> Numbers:
        """Return all of a parameter but its number, and but one predictor's share."""
        total = self.offsets[which]
        for predictor in self.predictors:
            if which in predictor.moves and predictor is not without:
                total = total + predictor.share()[predictor.moves.index(which)]
        return total

    def values(self, without: "Predictor | None" = None) -> list[Numbers]:
        """Return the parameters."""
        return [self.rows(which, without) + level for which, level in enumerate(self.levels)]

    def stamp(self, without: "Predictor", first: int = 0) -> int:
        """Return something that changes with `rows`, for the parameters from `first` on."""
        stamp = self.version  # Versions only rise, so their sum changes with any of them.
        for predictor in self.predictors:
            if predictor is not without and max(predictor.moves) >= first:
                stamp += predictor.version
        return stamp


class Predictor(Generic[Kind]):
    """Moves each term's knots given the rest, and then all the coefficients at once."""

    has_stand_in: ClassVar[bool] = False

    def __init__(
        self,
        parameters: Parameters,
        moves: tuple[int, ...],
        blocks: list[Block],
        rows: int,
        rng: np.random.Generator,
    ) -> None:
        self.parameters, self.moves, self.rng = parameters, moves, rng
        self.linear, self.shape = LinearPart(blocks, rows), (len(moves), rows)
        self.terms: list[Kind] = []
        self.version = 0
        self._share: Floats | None = None
        self._law: JointLaw | None = None
        parameters.predictors.append(self)

    @cached_property
    def lone(self) -> bool:
        """Whether it is one term and nothing else. Ask only once they have all been added."""
        return len(self.terms) == 1 and not self.linear.blocks

    def add(self, term: Term, attachment: Attachment) -> Updater:
        """Add a term."""
        raise NotImplementedError

    def share(self) -> Floats:
        """Return the sum of the terms and the blocks, shape (parameters, n)."""
        if self._share is None:
            shares = [term.share() for term in self.terms]
            shares += [self.linear.share()[None]] if self.linear.blocks else []
            self._share = sum(shares[1:], shares[0])
        return self._share

    def height(self) -> float:
        """Return the log-likelihood."""
        likelihood = self.parameters.likelihood
        assert likelihood is not None
        return likelihood.log(self.parameters.values())

    def touch(self, share: Floats | None = None) -> None:
        """Note that the coefficients have changed, with their new `share` if that is at hand."""
        self._share, self.version = share, self.version + 1

    def update(self, work: Callable[[Kind], object], tune: bool) -> None:
        """Do some work on each term, and draw the coefficients."""
        raise NotImplementedError

    def search(self, turn: int) -> None:
        """Take a stride toward the bulk of the posterior."""
        raise NotImplementedError

    def overrelax(self) -> None:
        """Make each update the opposite of the last, for a chain whose draw is one update."""
        raise NotImplementedError

    def settle(self) -> None:
        """End the search."""
        for term in self.terms:
            term.settle()
        self.touch()

    def learn(self) -> None:
        """Tune on the draw just made."""
        for term in self.terms:
            term.learn()

    def _in_turn(self, visit: Callable[[Kind, Floats | None], None]) -> None:
        """Visit each term, with the share of all the others."""
        if self.lone:
            visit(self.terms[0], None)
            self.touch()
            return
        for term in self.terms:
            rest = term.added_to(self.share(), -1.0)
            visit(term, rest)
            self.touch(term.added_to(rest))

    def _joint_law(self) -> tuple[JointLaw, Numbers]:
        """Return the law of all but the monotone terms, and the share of those."""
        held = [term for term in self.terms if term.term.settings.monotone and term.settled]
        if self._law is None or len(self._law.terms) + len(held) != len(self.terms):
            self._law = JointLaw(self.linear, [term for term in self.terms if term not in held])
        self._law.follow()
        return self._law, sum(term.share()[0] for term in held)
