"""The step's work on terms that share their knots: the joint moves, from a point to the next.

Each term's own `Runner` then moves its knots given those of the others.
"""

import numpy as np
from pytensor.graph import ancestors

from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.shared import moves
from pymc_auxspline.sampler.shared.changes import Changes
from pymc_auxspline.steps.functions import Point
from pymc_auxspline.steps.runner import Runner
from pymc_auxspline.steps.terms import ModelTerm, readers


def _refuse_entangled(terms: list[ModelTerm], z: Tensor, gamma: Tensor) -> None:
    """Refuse a model in which the series are not independent given the knots."""
    model, seen = terms[0].model, {term.beta for term in terms} | {z, gamma}
    remedy = "Give each of their curves a likelihood of its own, which reads only the curve."
    for term in terms:
        factors = term.dependents()
        graphs = [
            part
            for one in factors
            for part in (one.owner.inputs if one in model.basic_RVs else [one])
        ]
        above = set(
            ancestors(graphs, blockers=[*term.curves_in(graphs, term.beta), *model.basic_RVs])
        )
        if not seen.isdisjoint(factors) or not above.isdisjoint([z, gamma, *term.free.values()]):
            raise ValueError(
                f"The knots of {term.name!r} are shared, and cannot be moved. {remedy}"
            )
        seen |= set(factors)
    for factor in readers(model, [z, gamma]):
        if factor not in seen:
            raise ValueError(f"{factor.name!r} reads knots that are shared. {remedy}")


class SharedRunner:
    """Moves the shared changes in all the series at once."""

    def __init__(self, z: Tensor, runners: list[Runner]) -> None:
        found = [
            (term.shared.row, runner, i)
            for runner in runners
            for i, term in enumerate(runner.reading.terms)
            if term.shared is not None and term.shared.z is z
        ]
        self.places = [(runner, i) for _, runner, i in sorted(found, key=lambda one: one[0])]
        terms = [runner.reading.terms[i] for runner, i in self.places]
        if len(terms) != z.type.shape[0]:
            raise ValueError(
                f"{z.name!r} is shared by {z.type.shape[0]} terms, of which this step has "
                f"{len(terms)}. Give it all of them, or leave out `step`."
            )
        gamma = terms[0].parts["gamma"]
        _refuse_entangled(terms, z, gamma)
        self.z, self.gamma = (terms[0].model.rvs_to_values[rv].name for rv in (z, gamma))
        self.term = self.places[0][0].binding.terms[self.places[0][1]].knots
        self.moves: moves.SharedMoves | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave the chain behind."""
        return {**vars(self), "moves": None}

    def end_chain(self) -> None:
        """Forget the last chain."""
        self.moves = None

    def run(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        """Make the joint moves, once each series has found its start."""
        bounds = [(runner.bound, i) for runner, i in self.places if runner.bound is not None]
        if len(bounds) < len(self.places) or not all(bound.load(point) for bound, _ in bounds):
            return point
        terms = [bound.terms[i] for bound, i in bounds]
        if self.moves is None:
            self.moves = moves.SharedMoves(Changes(self.term, len(terms)), terms, rng)
        changes = self.moves.changes
        changes.gamma[:], changes.members[:] = point[self.gamma], point[self.z].sum(axis=0)
        moves.update(self.moves, tune)
        new = {self.gamma: changes.gamma.copy(), self.z: np.zeros_like(point[self.z])}
        for row, ((bound, i), term) in enumerate(zip(bounds, terms, strict=True)):
            layout.fill(term.chain, False, False, term.draw)
            codec = bound.binding.terms[i].codecs["beta"]
            new[self.z][row], new[codec.name] = term.draw.z, codec.write(term.draw.beta)
        return point | new
