"""The step's work on terms that share their knots: the joint moves, from a point to the next.

Each term's own `Runner` then moves its knots given those of the others, unless they are levels in
one engine.
"""

import numpy as np
from pytensor.graph import ancestors

from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.shared import sharing
from pymc_auxspline.steps.functions import Point
from pymc_auxspline.steps.reading import Reading
from pymc_auxspline.steps.runner import Runner
from pymc_auxspline.steps.terms import ModelTerm, readers

REMEDY = "Give each of their curves a likelihood of its own, which reads only the curve."


def _are_apart(terms: list[ModelTerm], z: Tensor, gamma: Tensor) -> bool:
    """Tell whether each series has factors of its own. Refuse a model that reads the knots."""
    model, seen, apart = terms[0].model, {term.beta for term in terms} | {z, gamma}, True
    for term in terms:
        factors = term.dependents()
        graphs = [
            part
            for one in factors
            for part in (one.owner.inputs if one in model.basic_RVs else [one])
        ]
        curves = [one for other in terms for one in other.curves_in(graphs, other.beta)]
        above = set(ancestors(graphs, blockers=[*curves, *model.basic_RVs]))
        if not above.isdisjoint([z, gamma, *term.free.values()]):
            raise ValueError(
                f"The knots of {term.name!r} are shared, and cannot be moved. {REMEDY}"
            )
        apart &= seen.isdisjoint(factors)
        seen |= {*factors, *term.free.values()}
    for factor in readers(model, [z, gamma]):
        if factor not in seen:
            raise ValueError(f"{factor.name!r} reads knots that are shared. {REMEDY}")
    return apart


def _read_own_rows(reading: Reading, terms: list[ModelTerm]) -> bool:
    """Tell whether some terms are in one predictor, and no row reads two of them."""
    attachments = [reading.attach(term, reading.shapes()) for term in terms]
    readers_of_row = np.sum([one.multiplier[0] != 0.0 for one in attachments], axis=0)
    return len({one.parameters for one in attachments}) == 1 and readers_of_row.max() <= 1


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
        runner = self.places[0][0]
        in_one_engine = all(other is runner for other, _ in self.places)
        # Levels that only the general sampler can read are each moved given the others.
        self.can_move = _are_apart(terms, z, gamma) or in_one_engine
        if in_one_engine and _read_own_rows(runner.reading, terms):
            runner.levels |= {i for _, i in self.places}
        elif in_one_engine or not (self.can_move or z.owner.op.of_levels):
            raise ValueError(f"The knots of {z.name!r} are shared, and cannot be moved. {REMEDY}")
        self.z, self.gamma = (terms[0].model.rvs_to_values[rv].name for rv in (z, gamma))
        self.first = runner.binding.terms[self.places[0][1]]
        self.sharing: sharing.Sharing | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave the chain behind."""
        return {**vars(self), "sharing": None}

    def end_chain(self) -> None:
        """Forget the last chain."""
        self.sharing = None

    def run(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        """Make the joint moves, once each series has found its start."""
        bounds = [(runner.bound, i) for runner, i in self.places if runner.bound is not None]
        is_ready = self.can_move and len(bounds) == len(self.places)
        if not (is_ready and all(bound.load(point) for bound, _ in bounds)):
            return point
        terms = [bound.terms[i] for bound, i in bounds]
        if self.sharing is None:
            self.sharing = sharing.Sharing(terms, self.first.knots, self.first.of_levels, rng)
        changes = self.sharing.moves.changes
        changes.gamma[:], changes.members[:] = point[self.gamma], point[self.z].sum(axis=0)
        sharing.move(self.sharing, tune)
        new = {self.gamma: changes.gamma.copy(), self.z: np.zeros_like(point[self.z])}
        for row, ((bound, i), term) in enumerate(zip(bounds, terms, strict=True)):
            layout.fill(term.chain, False, False, term.draw)
            new[self.z][row], codecs = term.draw.z, bound.binding.terms[i].codecs
            for part in codecs.keys() & ({"beta", "c"} if term.is_a_level else {"beta"}):
                new[codecs[part].name] = codecs[part].write(getattr(term.draw, part))
        return point | new
