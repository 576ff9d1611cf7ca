"""One chain of several series: the joint moves, and then each series' own draw in turn."""

from collections.abc import Callable

import numpy as np

from pymc_auxspline.numerics.jit import Array, in_place
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler import engine
from pymc_auxspline.sampler.chain import Outputs, Sampler
from pymc_auxspline.sampler.effort import REVIEW_EVERY
from pymc_auxspline.sampler.shared.changes import Changes, rejoin, withdraw
from pymc_auxspline.sampler.shared.moves import SharedMoves, update

# Tuning ends once this share of the series would end theirs.
SETTLED_SHARE = 0.8


class SharedEngine(Struct):
    """The engines of all the series. The last two fields are as in `Engine`."""

    moves: SharedMoves
    engines: list[engine.Engine]
    kept: int
    stop: bool


@in_place
def run(shared: SharedEngine, draws: int, tuning: bool, first: int) -> None:
    """Make some draws, and record them from place `first` on, unless that is negative."""
    moves, changes = shared.moves, shared.moves.changes
    for draw in range(first, first + draws):
        if shared.stop:
            return
        update(moves, tuning)
        for s in range(len(shared.engines)):
            withdraw(changes, moves.terms[s].chain)
            engine.run(shared.engines[s], 1, tuning, draw if first >= 0 else -1)
            rejoin(changes, moves.terms[s].chain)
        if first < 0:
            continue
        for term in moves.terms:  # Each has recorded its knots, in slots that may have changed.
            for slot in range(len(changes.gamma)):
                term.z_draws[draw, slot], term.gamma_draws[draw, slot] = 0, changes.gamma[slot]
            for i in range(term.chain.current.k):
                term.z_draws[draw, term.chain.current.slots[i]] = 1
        shared.kept = draw + 1


class SharedSampler:
    """Does for several series what `Sampler` does for one."""

    def __init__(self, samplers: dict[str, Sampler], name: str, term: Term) -> None:
        """Join the terms of one `name`. Each sampler's key goes before the names of its outputs."""
        self.samplers, self.name = samplers, name
        self.terms = [sampler.named_terms[name] for sampler in samplers.values()]
        self.changes = Changes(term, len(samplers))
        for one in self.terms:
            self.changes.admit(one.chain)
        moves = SharedMoves(self.changes, self.terms, self.terms[0].predictor.rng)
        self.engine = SharedEngine(moves=moves, engines=[one.engine for one in samplers.values()])
        self.tuned = 0

    def log_likelihood(self) -> float:
        """Return the log-likelihood, up to a constant."""
        return sum(sampler.log_likelihood() for sampler in self.samplers.values())

    def compile(self) -> None:
        """Compile the engine, so that threads find it ready."""
        for sampler in self.samplers.values():
            sampler.compile()
        run(self.engine, 0, False, -1)

    def search(self) -> None:
        """Find a start for each series in turn, given the changes of those before it."""
        for sampler, term in zip(self.samplers.values(), self.terms, strict=True):
            sampler.engine.stop = self.engine.stop
            withdraw(self.changes, term.chain)
            sampler.search()
            rejoin(self.changes, term.chain)

    def tune(self, draws: int) -> None:
        """Make tuning draws, or fewer if more would teach little."""
        while draws > 0 and not self.engine.stop:
            now = min(draws, REVIEW_EVERY)
            run(self.engine, now, True, -1)
            self.tuned = self.tuned + now
            draws = draws - now
            for sampler in self.samplers.values():
                sampler.tuned = self.tuned
            if now == REVIEW_EVERY and not self.engine.stop:
                settled = [one.effort.review(self.tuned) for one in self.samplers.values()]
                if np.mean(settled) >= SETTLED_SHARE:
                    return

    def freeze(self) -> None:
        """End the tuning."""
        for sampler in self.samplers.values():
            sampler.freeze()

    def draw(self, draws: int) -> None:
        """Make some draws, and record them from the start of the outputs."""
        run(self.engine, draws, False, 0)

    def allocate(self, *leading: int) -> Outputs:
        """Make room for the draws. All the series write their gamma to one array."""
        outputs, gamma = dict[str, dict[str, Array]](), None
        for key, sampler in self.samplers.items():
            own = sampler.allocate(*leading)
            gamma = own[self.name]["gamma_draws"] if gamma is None else gamma
            own[self.name]["gamma_draws"] = gamma
            outputs |= {key + name: fields for name, fields in own.items()}
        return outputs

    def outputs_of(self, key: str, outputs: Outputs) -> Outputs:
        """Return the outputs of one series, under its own sampler's names."""
        return {
            name.removeprefix(key): one for name, one in outputs.items() if name.startswith(key)
        }

    def record_to(self, outputs: Outputs, pick: Callable[[Array], Array]) -> None:
        """Have the draws written to the part of each output that `pick` gives."""
        for key, sampler in self.samplers.items():
            sampler.record_to(self.outputs_of(key, outputs), pick)
