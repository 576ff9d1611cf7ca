"""A predictor: the terms and blocks that add up to a parameter, and their update together."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pymc_auxspline.likelihoods.base import Likelihood, Whitening
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.coefficients import draw_level_variance
from pymc_auxspline.sampler.general import GeneralUpdater, adapt
from pymc_auxspline.sampler.linear import Block, JointLaw, LinearPart
from pymc_auxspline.sampler.normal import CARRIED, OVERRELAXATION, NormalUpdater
from pymc_auxspline.sampler.stand_in import STRONGEST_PULL, View
from pymc_auxspline.sampler.state import Draw
from pymc_auxspline.sampler.tuning.reference import Reference
from pymc_auxspline.sampler.updater import Attachment, Updater

# While tuning, the stand-in follows the reference once in this many draws.
REFRESH_EVERY = 10
JOINT_ROUNDS = 3
NEWTON_STEPS = 8

Work = Callable[[Any], object]  # What to do with each term's updater.


class Parameters:
    """The likelihood's parameters: each adds a number, an offset and the predictors' shares."""

    def __init__(self, likelihood: Likelihood | None, count: int) -> None:
        self.likelihood = likelihood
        self.levels, self.predictors = [0.0] * count, list["Predictor"]()
        self.offsets: list[Any] = [0.0] * count
        self.version = 0  # Rises when the offsets change, or whatever else a view reads.

    def rows(self, which: int, without: "Predictor | None" = None) -> Any:
        """Return all of a parameter but its number, and but one predictor's share."""
        total = self.offsets[which]
        for predictor in self.predictors:
            if which in predictor.moves and predictor is not without:
                total = total + predictor.share()[predictor.moves.index(which)]
        return total

    def values(self, without: "Predictor | None" = None) -> list[Any]:
        """Return the parameters."""
        return [self.rows(which, without) + level for which, level in enumerate(self.levels)]

    def stamp(self, without: "Predictor", first: int = 0) -> int:
        """Return something that changes with `rows`, for the parameters from `first` on."""
        stamp = self.version  # Versions only rise, so their sum changes with any of them.
        for predictor in self.predictors:
            if predictor is not without and max(predictor.moves) >= first:
                stamp += predictor.version
        return stamp


class KnownView:
    """A known likelihood as a function of some of its parameters."""

    entangled = False

    def __init__(self, likelihood: Likelihood, moves: tuple[int, ...]) -> None:
        self.likelihood, self.moves, self.eta = likelihood, moves, list[Any]()

    def _with(self, curve: Floats) -> list[Any]:
        for row, which in enumerate(self.moves):
            self.eta[which] = curve[row]
        return self.eta

    def log(self, curve: Floats, draw: Draw | None) -> float:
        """Return the log-likelihood."""
        return self.likelihood.log(self._with(curve))

    def gradient(self, curve: Floats) -> Floats:
        """Return its gradient."""
        eta = self._with(curve)
        return np.array([self.likelihood.slope(eta, which) for which in self.moves])


class Predictor:
    """Moves each term's knots given the rest, and then all the coefficients at once."""

    terms: list[Any]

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
        self.terms, self.version = [], 0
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

    def touch(self, share: Floats | None = None) -> None:
        """Note that the coefficients have changed, with their new `share` if that is at hand."""
        self._share, self.version = share, self.version + 1

    def update(self, work: Work, tune: bool) -> None:
        """Do some work on each term, and draw the coefficients."""
        raise NotImplementedError

    def search(self, turn: int) -> None:
        """Take a stride toward the bulk of the posterior."""
        raise NotImplementedError

    def overrelax(self) -> None:
        """Make one update the opposite of the last where that is free, as a draw is one update."""

    def settle(self) -> None:
        """End the search."""
        for term in self.terms:
            term.settle()
        self.touch()

    def learn(self) -> None:
        """Tune on the draw just made."""
        for term in self.terms:
            term.learn()

    def _in_turn(self, visit: Callable[[Any, Floats | None], None]) -> None:
        """Visit each term, with the share of all the others."""
        if self.lone:
            visit(self.terms[0], None)
            self.touch()
            return
        for term in self.terms:
            rest = term.added_to(self.share(), -1.0)
            visit(term, rest)
            self.touch(term.added_to(rest))

    def _joint_law(self) -> tuple[JointLaw, Any]:
        """Return the law of all but the monotone terms, and the share of those."""
        held = [term for term in self.terms if term.term.settings.monotone and term.settled]
        if self._law is None or len(self._law.terms) + len(held) != len(self.terms):
            self._law = JointLaw(self.linear, [term for term in self.terms if term not in held])
        self._law.follow()
        return self._law, sum(term.share()[0] for term in held)


class NormalPredictor(Predictor):
    """The mean of a likelihood that is normal in it."""

    def __init__(
        self, parameters: Parameters, blocks: list[Block], rng: np.random.Generator
    ) -> None:
        assert parameters.likelihood is not None
        self.likelihood = parameters.likelihood
        super().__init__(parameters, (0,), blocks, len(self.likelihood.y), rng)
        self.form, self.target, self.precision = (
            Whitening(self.likelihood.y),
            self.likelihood.y,
            1.0,
        )
        self.weighed: Any = None
        self.aimed: Any = None
        self.keep = 0.0

    def add(self, term: Term, attachment: Attachment) -> Updater:
        """Add a term. Its weights are equal if the likelihood's are, and can never change."""
        parameters, ones = self.parameters, np.ones(self.shape[1])
        varied = any(1 in predictor.moves for predictor in parameters.predictors)
        form = Whitening(ones, ones, ones if self.likelihood.correlated else None)
        if self.likelihood.plain and not varied and np.ndim(parameters.offsets[1]) == 0:
            form = Whitening(ones)
        self.terms.append(NormalUpdater(term, attachment, form, self.rng))
        return self.terms[-1]

    def _catch_up(self) -> tuple[bool, bool]:
        """Bring the normal form up to date. Tell whether the weights, and anything, changed."""
        parameters, likelihood = self.parameters, self.likelihood
        likelihood.redraw(parameters.values, self.rng)
        levels = list(parameters.levels)
        if likelihood.scale_free:
            self.precision, levels[1] = math.exp(-2.0 * levels[1]), 0.0
        weighed = (levels[1:], likelihood.version, parameters.stamp(self, 1))
        aimed = (weighed, levels[0], parameters.stamp(self))
        reweigh, changed = weighed != self.weighed, aimed != self.aimed
        if reweigh:
            rest = [parameters.rows(which) + levels[which] for which in range(1, len(levels))]
            self.form = likelihood.whitening([None, *rest])
        if changed:
            self.target = self.form.response - (parameters.rows(0, self) + levels[0])
        self.weighed, self.aimed = weighed, aimed
        return reweigh, changed

    def update(self, work: Work, tune: bool) -> None:
        """Do some work on each term, and then move all the coefficients together.

        The move is b' = mean + keep (b - mean) + sqrt(1 - keep**2) deviation. It is reversible for
        their normal conditional, so nothing is rejected.
        """
        reweigh, changed = self._catch_up()

        def visit(term: NormalUpdater, rest: Floats | None) -> None:
            if changed or rest is not None:
                term.focus(
                    self.form, self.target if rest is None else self.target - rest[0], reweigh
                )
            term.chain.given.precision[0] = self.precision
            term.prepare()
            work(term)

        self._in_turn(visit)
        if not self.lone:
            law, held = self._joint_law()
            noise = self.rng.standard_normal((1, law.size))
            found = law.solve(self.form, self.target - held, self.precision, noise)
            if found is not None:
                vector = found[0] + math.sqrt(1.0 - self.keep**2) * found[1]
                law.write(vector := vector + self.keep * (law.read() - found[0]))
                self.touch((law.share(vector) + held)[None])

    def overrelax(self) -> None:
        """Turn the coefficients' noise about, in the last move of an update that touches it."""
        self.keep = OVERRELAXATION
        for term in self.terms:
            if not term.term.settings.monotone:
                term.keep = OVERRELAXATION if self.lone else CARRIED

    def search(self, turn: int) -> None:
        """Make a long update."""

        def stride(term: NormalUpdater) -> None:
            term.search(turn)
            term.searched(turn)

        self.update(stride, True)


class GeneralPredictor(Predictor):
    """Any parameters of any likelihood, moved on a normal stand-in and corrected."""

    def __init__(
        self,
        parameters: Parameters,
        moves: tuple[int, ...],
        blocks: list[Block],
        view: View,
        rows: int,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(parameters, moves, blocks, rows, rng)
        self.view, self.reference = view, Reference(view, self.shape)
        self.base: Floats | None = None  # What the parameters hold besides this predictor.
        self.expanded: Any = None
        self.stale = True  # The terms have not seen the latest expansion.
        self.renew, self.tuned = 1.0, 0

    def add(self, term: Term, attachment: Attachment) -> Updater:
        """Add a term."""
        self.terms.append(GeneralUpdater(term, attachment, self.view, self.rng))
        return self.terms[-1]

    def _value(self) -> Floats:
        return self.share() if self.base is None else self.share() + self.base

    def _bind(self) -> bool:
        """Bring the view up to date, and tell whether it has changed."""
        parameters, version = self.parameters, getattr(self.parameters.likelihood, "version", 0)
        stamp = (list(parameters.levels), parameters.stamp(self), version)
        if stamp == self.expanded:
            return False
        self.expanded = stamp
        if isinstance(self.view, KnownView):
            self.view.eta = self.parameters.values(self)
            self.base = np.empty(self.shape)
            for row, which in enumerate(self.moves):
                self.base[row] = self.view.eta[which]
        return True

    def _size_up(self) -> None:
        scales = [term.chain.given.scale for term in self.terms]
        if len(self.moves) > 1:
            self.reference.scale = scales[0][:, None].copy()
        elif scales:
            self.reference.scale[:] = max(scale.max() for scale in scales)
        self.reference.columns = self.linear.size + sum(term.columns for term in self.terms)

    def _focus(self, term: GeneralUpdater, rest: Floats | None) -> None:
        if self.stale or rest is not None:
            if rest is None or self.base is None:
                rest = self.base if rest is None else rest
            else:
                rest = rest + self.base
            term.focus(self.reference.expansion, self.reference.spread, rest)
        term.prepare()

    def update(self, work: Work, tune: bool) -> None:
        """Do some work on each term, and then move all the coefficients together."""
        if self._bind():
            hidden = self.base is None and self.terms[0].term.settings.intercept
            self.reference.refresh(tune, hidden)
            self.stale = True

        def visit(term: GeneralUpdater, rest: Floats | None) -> None:
            self._focus(term, rest)
            work(term)
            term.sync()

        self._in_turn(visit)
        self.stale = False
        if not self.lone:
            self._move_together(tune)

    def _stand_in(self, held: Any) -> tuple[Whitening, Floats]:
        """Return the expansion as a normal form, and what the joint law must then explain."""
        curve, slope, curvature = self.reference.expansion
        weight = np.maximum(curvature[0, 0], 0.0)
        pull = STRONGEST_PULL * max(1.0, slope[0] @ slope[0] / (weight.sum() + 1e-300))
        weight = np.maximum(weight, slope[0] ** 2 / pull + 1e-300)
        form = Whitening(curve[0] + slope[0] / weight, np.sqrt(weight))
        return form, form.response - self.base[0] - held  # type: ignore[index]

    def _move_together(self, tune: bool) -> None:
        """Make Crank-Nicolson steps, b' = mean + keep (b - mean) + sqrt(1 - keep**2) deviation.

        Each is reversible for prior * stand-in, so its ratio is (likelihood / stand-in) at b'
        over the same at b. One step in three is timid, for tails that the stand-in lacks.
        """
        (law, held), rng = self._joint_law(), self.rng
        form, target = self._stand_in(held)
        rounds = min(math.ceil(JOINT_ROUNDS / self.renew**0.5), 4 * JOINT_ROUNDS)
        found = law.solve(form, target, 1.0, rng.standard_normal((rounds, law.size)))
        if found is None:
            return

        def weight(vector: Floats) -> float:
            share = law.share(vector)
            white = form.apply(target - share)
            return self.view.log(share + held + self.base, None) + 0.5 * float(white @ white)

        here = law.read()
        height = weight(here)
        for deviation in found[1:]:
            timid = rng.random() ** 2 if rng.random() < 1 / 3 else 1.0
            renew = self.renew * timid
            there = found[0] + math.sqrt(1.0 - renew) * (here - found[0]) + renew**0.5 * deviation
            proposed = weight(there)
            accepted = math.isfinite(proposed) and proposed - height > -rng.standard_exponential()
            if accepted:
                here, height = there, proposed
            if tune and timid == 1.0:
                self.renew = adapt(self.renew, accepted, "noise", self.tuned, 1.0)
        law.write(here)
        self.touch((law.share(here) + held)[None])

    def _recentre(self) -> None:
        """Expand about the predictor as it is."""
        self._bind()
        self._size_up()
        reference = self.reference
        spread = np.minimum(reference.typical_spread(), reference.scale)
        reference.reset(self._value(), spread if reference.weights.any() else 0.1 * reference.scale)
        self.stale = True

    def _climb_together(self) -> None:
        """Take Newton's steps on all the coefficients, halving any that goes too far."""
        law, held = self._joint_law()

        def height(vector: Floats) -> float:
            return self.view.log(law.share(vector) + held + self.base, None) + law.log_prior(vector)

        for _ in range(NEWTON_STEPS):
            self._recentre()
            here = law.read()
            found = law.solve(*self._stand_in(held), 1.0, np.empty((0, len(here))))
            if found is None:
                return
            before, tries = height(here), (here + 0.5**i * (found[0] - here) for i in range(30))
            better = next((there for there in tries if height(there) > before), here)
            law.write(better)
            self.touch()
            if height(better) < before + 0.1:
                return

    def search(self, turn: int) -> None:
        """Move each term's knots on the stand-in, and climb to the mode of the coefficients."""

        def visit(term: GeneralUpdater, rest: Floats | None) -> None:
            self._recentre()
            self._focus(term, rest)
            term.search(turn)
            term.searched(turn)

        if not self.lone:
            self._bind()
            for term in self.terms:
                draw_level_variance(term.chain)
            self._climb_together()
        self._in_turn(visit)

    def settle(self) -> None:
        """End the search, and leave the reference where it did."""
        super().settle()
        self._recentre()

    def learn(self) -> None:
        """Tune on the draw just made."""
        super().learn()
        changed, self.tuned = self._bind(), self.tuned + 1
        self._size_up()
        self.reference.observe(self._value())
        if changed or self.tuned % REFRESH_EVERY == 0:
            self.expanded = None  # The next update expands again.
