"""One chain of a whole record: in each draw, every response makes its own moves in turn.

Some terms may share their knots. A draw then starts with the moves of those: see `shared.sharing`.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pymc_auxspline.numerics.jit import Array, in_place
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.sampler import engine
from pymc_auxspline.sampler.chain import Outputs, Sampler
from pymc_auxspline.sampler.effort import REVIEW_EVERY
from pymc_auxspline.sampler.shared.sharing import Sharing, rejoin, withdraw

# Tuning ends once this share of the responses would end theirs.
SETTLED_SHARE = 0.8

AllOutputs: TypeAlias = dict[str, Outputs]  # By the prefix of each response.


class Engines(Struct):
    """The engines of all the responses."""

    each: list[engine.Engine]
    sharings: list[Sharing]
    kept: int  # The draws that the last call has recorded, which another thread may read.
    stop: bool  # Another thread may set this.


@in_place
def run(engines: Engines, draws: int, tuning: bool, first: int) -> None:
    """Make some draws, and record them from place `first` on, unless that is negative."""
    for draw in range(first, first + draws):
        if engines.stop:
            return
        for sharing in engines.sharings:
            sharing.move(sharing, tuning)
        for s in range(len(engines.each)):
            for sharing in engines.sharings:
                sharing.withdraw(sharing, s)
            engine.run(engines.each[s], 1, tuning, draw if first >= 0 else -1)
            for sharing in engines.sharings:
                sharing.rejoin(sharing, s)
        if first >= 0:
            for sharing in engines.sharings:
                sharing.record(sharing, draw)
            engines.kept = draw + 1


class Run:
    """A chain from its start to its last draw."""

    def __init__(self, samplers: dict[str, Sampler], sharings: list[Sharing]) -> None:
        """Take a sampler for each response, by its prefix."""
        self.samplers, self.sharings = samplers, sharings
        self.engines = Engines(each=[one.engine for one in samplers.values()], sharings=sharings)

    def compile(self) -> None:
        """Compile the engine, so that threads and processes find it ready."""
        for sampler in self.samplers.values():
            sampler.compile()
        run(self.engines, 0, False, -1)

    def stop(self) -> None:
        """End whatever another thread is doing with the chain, after the draw that it is making."""
        self.engines.stop = True

    def search(self) -> None:
        """Find a start for each response in turn, given the knots of those before it."""
        across = [one for one in self.sharings if not one.moves.in_one_predictor]
        for s, sampler in enumerate(self.samplers.values()):
            for sharing in across:
                withdraw(sharing, s)
            sampler.search(lambda: self.engines.stop)
            for sharing in across:
                rejoin(sharing, s)

    def tune_once(self) -> None:
        """Make one tuning draw, and leave the effort as it is."""
        run(self.engines, 1, True, -1)

    def tune(self, draws: int) -> None:
        """Make tuning draws, or fewer if more would teach little, and then freeze the tuning."""
        for start in range(0, draws, REVIEW_EVERY):
            run(self.engines, now := min(draws - start, REVIEW_EVERY), True, -1)
            if self.engines.stop:
                return
            for sampler in self.samplers.values():
                sampler.count_tuning(now)
            if np.mean([one.settled for one in self.samplers.values()]) >= SETTLED_SHARE:
                break
        for sampler in self.samplers.values():
            sampler.freeze()

    def draw(self, draws: int) -> None:
        """Make some draws, and record them from the start of the outputs."""
        run(self.engines, draws, False, 0)

    def allocate(self, *leading: int) -> AllOutputs:
        """Make room for the draws. Terms that share their knots write gamma to one array."""
        outputs = {prefix: one.allocate(*leading) for prefix, one in self.samplers.items()}
        of_term: dict[object, dict[str, Array]] = {
            term: outputs[prefix][name]
            for prefix, sampler in self.samplers.items()
            for name, term in sampler.named_terms.items()
        }
        for sharing in self.sharings:
            first, *others = (of_term[term] for term in sharing.moves.terms)
            for own in others:
                own["gamma_draws"] = first["gamma_draws"]
        return outputs

    def record_to(self, outputs: AllOutputs, pick: Callable[[Array], Array]) -> None:
        """Have the draws written to the part of each output that `pick` gives."""
        for prefix, sampler in self.samplers.items():
            sampler.record_to(outputs[prefix], pick)
