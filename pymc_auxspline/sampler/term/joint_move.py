"""The joint move of z and the coefficients in the paper's section 3.1, for any likelihood."""

import copy
import math
from typing import NamedTuple

from pymc_auxspline.numerics.jit import Floats, kernel
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.dense import Coefficients, NormalLaw
from pymc_auxspline.sampler.knots.plan import INDICATOR_MOVES
from pymc_auxspline.sampler.knots.state import Chain, Draw, Move
from pymc_auxspline.sampler.knots.sweep import mixture, refactor, sweep
from pymc_auxspline.sampler.likelihood import log_likelihood
from pymc_auxspline.sampler.metropolis import accept
from pymc_auxspline.sampler.predictor import PredictorState, refresh_likelihood
from pymc_auxspline.sampler.term.state import TermState, focus, place
from pymc_auxspline.sampler.term.tuning import climb
from pymc_auxspline.sampler.term.update import evaluate

# For the MLE, a trace of the prior keeps the equations solvable where the data say nothing.
MLE_PENALTY = 1e-8
# The first stage of a draw's first joint move makes this many moves of z for each interval, since
# few deletions of a given knot pass. That of each later joint move makes one in all.
FIRST_STAGE_PER_INTERVAL = 8
Z_MOVES = mixture(INDICATOR_MOVES)


class JointSettings(NamedTuple):
    """The arguments of `JointProposalStep`."""

    n_moves: int
    centre: str
    delta_z: float
    delta_beta: float
    kappa: int
    delayed: bool


class _Place(NamedTuple):
    """Coefficients for some knots, with the log posterior pi and the log proposal density q."""

    theta: Floats
    white: Floats  # theta, in the coordinates in which the law about the centre is standard
    squares: float
    log_pi: float
    log_q: float
    draw: Draw | None


class _Model(NamedTuple):
    """Some knots' coefficients, the law about their centre, and the approximate log evidence."""

    free: Coefficients
    law: NormalLaw
    evidence: float


@kernel
def _walk(chain: Chain, start: Floats, steps: int, variance: float) -> Floats:
    """Make random-walk Metropolis steps on the standard normal law."""
    here, there = start.copy(), start.copy()
    for _ in range(steps):
        gain = 0.0
        for i in range(len(here)):
            there[i] = here[i] + variance**0.5 * chain.rng.standard_normal()
            gain += 0.5 * (here[i] ** 2 - there[i] ** 2)
        if accept(chain.rng, gain):
            here, there = there, here
    return here


class JointMove:
    """Proposes z', then coefficients from q = N(mode, delta_z * covariance) for those knots.

    The move of z is symmetric and q ignores the old coefficients, so the ratio is w' / w, where
    w = pi / q is the weight of a state. q is a fixed function of the knots (see `climb`), so
    the q of the old state is the one that the way back would use.

    The delayed form refines the proposal from b' to b* before the test, by moves that are
    reversible for the bridge sqrt(pi q). That multiplies the ratio pi(b*) q(b) / (pi(b) q(b')) by
    bridge(b') / bridge(b*), which gives sqrt(w(b') w(b*)) / w(b). Jump-then-refine is undone by
    refine-then-jump, whose ratio is likewise w(b*) / sqrt(w(b) w(b'')) with b'' the refined old
    state. Each order is proposed half of the time.

    Most new knots are hopeless, so acceptance is delayed. Moves of z are first tested with the
    prior's ratio times that of the evidence under the Gaussian approximation. A run of any fixed
    length of them is reversible for prior * evidence. Only if it changes z does it get a centre,
    and then the second test divides that ratio out again (Liu, 2001, section 9.4; Christen and
    Fox, 2005).
    """

    def __init__(self, term: TermState, predictor: PredictorState, settings: JointSettings) -> None:
        self.term = term
        self.predictor = predictor
        self.settings = settings
        self.chain = term.chain

    def run(self) -> None:
        """Make the moves. The kappa further updates follow each one, accepted or not."""
        term = self.term
        chain = self.chain
        beta = self.chain.beta.copy()
        model = self._fit() if refactor(chain) else None
        chain.beta[:] = beta
        if model is not None:
            here = self._place(model, model.free.read(), False)
            for move in range(self.settings.n_moves):
                first_stage = 1 if move else FIRST_STAGE_PER_INTERVAL * len(chain.gamma)
                model, here = self._jump(model, here, first_stage)
                here = self._refine(model, here, 1.0)
            model.free.write(here.theta)
            for own, kept in zip(term.draw, here.draw or (), strict=False):
                own[...] = kept
        place(term, self.predictor)
        refresh_likelihood(self.predictor)

    def _accept(self, log_ratio: float, move: Move) -> bool:
        accepted = accept(self.chain.rng, log_ratio)
        self.chain.tally[move] += 1, accepted
        return accepted

    def _law_at_mode(self, free: Coefficients, penalty: float) -> tuple[NormalLaw | None, float]:
        """Maximise likelihood * prior**penalty. Return the law there, and the gain to come."""
        c, variance = self.chain.current.c, self.chain.given.level_variance
        usual = c.copy(), variance.copy()
        c /= penalty
        variance /= penalty
        gain = climb(self.term, self.predictor)
        c[:], variance[:] = usual
        law = free.law_here(penalty) if gain < math.inf and refactor(self.chain) else None
        focus(self.term, self.predictor, self.predictor.quadratic, True)
        return law, gain

    def _fit(self) -> _Model | None:
        """Return the proposal for the knots last factored: at the MAP if there is no MLE."""
        evidence = self.chain.current.evidence
        free = Coefficients(self.chain)
        law = None
        if self.settings.centre == "mle":
            law, gain = self._law_at_mode(free, MLE_PENALTY)
            # Where the MLE lies at infinity Newton also stops, far beyond the prior's reach.
            if law and (gain > 1.0 or (law.root.diagonal() ** 2 < free.precision.diagonal()).any()):
                law = None
        law = law or self._law_at_mode(free, 1.0)[0]
        return None if law is None else _Model(free, law, evidence)

    def _place(self, model: _Model, theta: Floats, new: bool = True) -> _Place:
        """Evaluate some coefficients. `new` ones get new padding, if the model reads that."""
        term, predictor = self.term, self.predictor
        model.free.write(theta)
        place(term, predictor)
        log_pi = (
            evaluate(term, predictor)
            if new
            else log_likelihood(predictor.likelihood, predictor.whole)
        )
        log_pi += model.free.log_prior(theta)
        draw = copy.deepcopy(term.draw) if term.keeps_draw else None
        white = (theta - model.law.mean) @ model.law.root
        squares, delta = float(white @ white), self.settings.delta_z
        volume = model.law.log_volume - 0.5 * len(theta) * math.log(2.0 * math.pi * delta)
        return _Place(theta, white, squares, log_pi, volume - 0.5 * squares / delta, draw)

    def _refine(self, model: _Model, here: _Place, power: float) -> _Place:
        """Make kappa symmetric steps toward the density pi**power q**(1 - power).

        They are tested on the normal law about the centre, for which they are then reversible.
        So the ratio for all of them together is that of the density over the normal law.
        """
        if not self.settings.kappa:
            return here
        white = _walk(self.chain, here.white, self.settings.kappa, self.settings.delta_beta)
        there = self._place(model, model.law.mean + model.law.colour(white))
        log_ratio = power * (there.log_pi - here.log_pi) + (1 - power) * (there.log_q - here.log_q)
        log_ratio += 0.5 * (there.squares - here.squares)
        return there if self._accept(log_ratio, Move.RANDOM_WALK) else here

    def _slots(self) -> list[int]:
        return self.chain.current.slots[: self.chain.current.k].tolist()

    def _jump(self, model: _Model, here: _Place, first_stage: int) -> tuple[_Model, _Place]:
        chain, rng, delayed = self.chain, self.chain.rng, self.settings.delayed
        refine_first = delayed and rng.random() < 0.5
        start = self._refine(model, here, 0.5) if refine_first else here
        layout.save(chain)
        before, new = self._slots(), None
        if sweep(chain, Z_MOVES, first_stage) and self._slots() != before:
            new = self._fit()
        log_ratio = -math.inf
        if new is not None:
            white = math.sqrt(self.settings.delta_z) * rng.standard_normal(len(new.law.mean))
            landed = there = self._place(new, new.law.mean + new.law.colour(white))
            chain.singular += landed.log_pi == -math.inf
            if landed.log_pi > -math.inf:
                there = self._refine(new, landed, 0.5) if delayed and not refine_first else landed
                log_ratio = model.evidence - new.evidence
                for sign, state in ((1, landed), (1, there), (-1, here), (-1, start)):
                    log_ratio += 0.5 * sign * (state.log_pi - state.log_q)
        if self._accept(log_ratio, Move.JOINT) and new is not None:
            return new, there
        layout.restore(chain)
        return model, here
