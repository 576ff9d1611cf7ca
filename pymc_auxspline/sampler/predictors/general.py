"""A predictor under any likelihood."""

import math
from collections.abc import Callable

import numpy as np

from pymc_auxspline.likelihoods.base import Likelihood, Whitening
from pymc_auxspline.numerics.jit import Floats, Numbers
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.coefficients import draw_level_variance
from pymc_auxspline.sampler.general import GeneralUpdater, adapt
from pymc_auxspline.sampler.linear import Block
from pymc_auxspline.sampler.predictors.base import Parameters, Predictor
from pymc_auxspline.sampler.stand_in import STRONGEST_PULL, View
from pymc_auxspline.sampler.state import Draw
from pymc_auxspline.sampler.tuning.reference import Reference
from pymc_auxspline.sampler.updater import OVERRELAXATION, Attachment, Updater

# While tuning, the stand-in follows the reference once in this many draws.
REFRESH_EVERY = 10
JOINT_ROUNDS = 3
NEWTON_STEPS = 8


class KnownView:
    """A known likelihood as a function of some of its parameters."""

    entangled = False

    def __init__(self, likelihood: Likelihood, moves: tuple[int, ...]) -> None:
        self.likelihood, self.moves, self.eta = likelihood, moves, list[Numbers]()

    def _with(self, curve: Floats) -> list[Numbers]:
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


class GeneralPredictor(Predictor[GeneralUpdater]):
    """Any parameters of any likelihood, moved on a normal stand-in and corrected."""

    has_stand_in = True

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
        self.expanded: object = None
        self.stale = True  # The terms have not seen the latest expansion.
        self.renew, self.tuned = 1.0, 0

    def add(self, term: Term, attachment: Attachment) -> Updater:
        """Add a term."""
        self.terms.append(GeneralUpdater(term, attachment, self.view, self.rng))
        return self.terms[-1]

    def height(self) -> float:
        """Return the log-likelihood. If that is not a known one, only the view has it."""
        if self.parameters.likelihood is None:
            return self.view.log(self.share(), self.terms[0].draw)
        return super().height()

    def _value(self) -> Floats:
        return self.share() if self.base is None else self.share() + self.base

    def _log(self, share: Floats) -> float:
        """Return the log-likelihood if a predictor of one parameter had another share."""
        assert self.base is not None
        return self.view.log(share + self.base, None)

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

    def update(self, work: Callable[[GeneralUpdater], object], tune: bool) -> None:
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

    def _stand_in(self, held: Numbers) -> tuple[Whitening, Floats]:
        """Return the expansion as a normal form, and what the joint law must then explain."""
        curve, slope, curvature = self.reference.expansion
        weight = np.maximum(curvature[0, 0], 0.0)
        pull = STRONGEST_PULL * max(1.0, slope[0] @ slope[0] / (weight.sum() + 1e-300))
        weight = np.maximum(weight, slope[0] ** 2 / pull + 1e-300)
        form = Whitening(curve[0] + slope[0] / weight, np.sqrt(weight))
        assert self.base is not None
        return form, form.response - self.base[0] - held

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
            return self._log(share + held) + 0.5 * float(white @ white)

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
            return self._log(law.share(vector) + held) + law.log_prior(vector)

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

    def overrelax(self) -> None:
        """Turn a lone term's noise about, if its stand-in is good enough to renew all of it."""
        if self.lone and not (term := self.terms[0]).term.settings.monotone:
            term.keep = OVERRELAXATION * (term.boldness["noise"] > 0.8)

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
