"""One chain of a whole record: in each draw, every response makes its own moves in turn.

Responses may share the knots of one term each. A draw then starts with the joint moves of those
knots, and each response moves its own given the others'.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pymc_auxspline.numerics.jit import Array, in_place
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.sampler import engine
from pymc_auxspline.sampler.chain import Outputs, Sampler
from pymc_auxspline.sampler.effort import REVIEW_EVERY
from pymc_auxspline.sampler.shared.sharing import Sharing

# Tuning ends once this share of the responses would end theirs.
SETTLED_SHARE = 0.8

AllOutputs: TypeAlias = dict[str, Outputs]  # By the prefix of each response.


class Engines(Struct):
    """The engines of all the responses."""

    each: list[engine.Engine]
    sharing: Sharing
    kept: int  # The draws that the last call has recorded, which another thread may read.
    stop: bool  # Another thread may set this.


@in_place
def run(engines: Engines, draws: int, tuning: bool, first: int) -> None:
    """Make some draws, and record them from place `first` on, unless that is negative."""
    sharing = engines.sharing
    for draw in range(first, first + draws):
        if engines.stop:
            return
        sharing.move(sharing, tuning)
        for s in range(len(engines.each)):
            sharing.withdraw(sharing, s)
            engine.run(engines.each[s], 1, tuning, draw if first >= 0 else -1)
            sharing.rejoin(sharing, s)
        if first >= 0:
            sharing.record(sharing, draw)
            engines.kept = draw + 1


class Run:
    """A chain from its start to its last draw."""

    def __init__(self, samplers: dict[str, Sampler], sharing: Sharing) -> None:
        """Take a sampler for each response, by its prefix."""
        self.samplers, self.sharing = samplers, sharing
        self.engines = Engines(each=[one.engine for one in samplers.values()], sharing=sharing)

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
        for s, sampler in enumerate(self.samplers.values()):
            with self.sharing.withdrawn(s):
                sampler.search(lambda: self.engines.stop)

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
        if self.sharing.name is not None:
            first, *others = (own[self.sharing.name] for own in outputs.values())
            for own in others:
                own["gamma_draws"] = first["gamma_draws"]
        return outputs

    def record_to(self, outputs: AllOutputs, pick: Callable[[Array], Array]) -> None:
        """Have the draws written to the part of each output that `pick` gives."""
        for prefix, sampler in self.samplers.items():
            sampler.record_to(outputs[prefix], pick)
