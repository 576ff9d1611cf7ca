"""The paper's joint move of z and the coefficients, for likelihoods that are not normal."""

import math
from typing import NamedTuple

from pymc_auxspline.numerics.jit import Floats, kernel
from pymc_auxspline.sampler import layout
from pymc_auxspline.sampler.general import GeneralUpdater
from pymc_auxspline.sampler.newton import Coefficients, Normal, find_mode
from pymc_auxspline.sampler.stand_in import install
from pymc_auxspline.sampler.state import SINGULAR, Chain, Draw
from pymc_auxspline.sampler.sweep import mixture, refactor, sweep
from pymc_auxspline.sampler.tuning.plan import INDICATOR_MOVES

# For the MLE, a trace of the prior keeps the equations solvable where the data say nothing.
MLE_PENALTY = 1e-8
# Newton stops this near the top, in log density: far nearer than a proposal lands.
TOLERANCE = 0.1
# The first joint move of a draw screens this many moves of z for each interval, and the rest one.
# A given knot is up for deletion once in two such moves, and few deletions pass.
SCREENED_PER_INTERVAL = 8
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
    """Some knots' coefficients, the law about their centre, and the stand-in's log evidence."""

    free: Coefficients
    law: Normal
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
        if gain + chain.rng.standard_exponential() > 0.0:
            here, there = there, here
    return here


class JointMove:
    """Proposes z', then coefficients from q = N(mode, delta_z * covariance) for those knots.

    The move of z is symmetric and q ignores the old coefficients, so the ratio is w' / w, where
    w = pi / q is the weight of a state. q is a fixed function of the knots (see `find_mode`), so
    the q of the old state is the one that the way back would use.

    The delayed form refines the proposal from b' to b* before the test, by moves that are
    reversible for the bridge sqrt(pi q). That multiplies the ratio pi(b*) q(b) / (pi(b) q(b')) by
    bridge(b') / bridge(b*), which gives sqrt(w(b') w(b*)) / w(b). Jump-then-refine is undone by
    refine-then-jump, whose ratio is likewise w(b*) / sqrt(w(b) w(b'')) with b'' the refined old
    state. Each order is proposed half of the time.

    Most new knots are hopeless, so moves of z are first screened: tested with the prior's ratio
    times that of the stand-in's evidence. A run of any fixed length of them is reversible for
    prior * evidence. Only if it changes z does it get a centre, and then the second test divides
    the stand-in's ratio out again (Liu, 2001, section 9.4; Christen and Fox, 2005).
    """

    def __init__(self, updater: GeneralUpdater, settings: JointSettings) -> None:
        self.updater, self.settings = updater, settings

    def run(self) -> None:
        """Make the moves. The kappa further updates follow each one, accepted or not."""
        updater, chain = self.updater, self.updater.chain
        beta = chain.beta.copy()
        model = self._fit() if refactor(chain) else None
        chain.beta[:] = beta
        if model is not None:
            here = self._place(model, model.free.read())._replace(draw=updater.draw)
            for move in range(self.settings.n_moves):
                screens = 1 if move else SCREENED_PER_INTERVAL * len(chain.gamma)
                model, here = self._jump(model, here, screens)
                here = self._refine(model, here, 1.0)
            model.free.write(here.theta)
            updater.draw = here.draw
        updater.rescore()

    def _fit(self) -> _Model | None:
        """Return the proposal for the knots last factored: at the MAP if there is no MLE."""
        updater, evidence = self.updater, self.updater.chain.current.evidence.item()
        free = Coefficients(updater.chain)
        problem = (free, updater.view, updater.expansion, 0.1 * updater.spread)
        law, left = None, math.inf
        if self.settings.centre == "mle":
            law, left = find_mode(*problem, MLE_PENALTY, TOLERANCE)
        # Where the MLE lies at infinity Newton also comes to rest, far beyond the prior's reach.
        if (
            law is None
            or left > 1.0
            or (law.root.diagonal() ** 2 < free.precision.diagonal()).any()
        ):
            law = find_mode(*problem, 1.0, TOLERANCE)[0]
        install(updater.chain, updater.expansion)
        return None if law is None else _Model(free, law, evidence)

    def _place(self, model: _Model, theta: Floats) -> _Place:
        curve = model.free.write(theta)
        draw = self.updater.give() if self.updater.draw is not None else None
        log_pi = self.updater.view.log(curve, draw) + model.free.log_prior(theta)
        log_pi = log_pi if math.isfinite(log_pi) else -math.inf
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
        white = _walk(self.updater.chain, here.white, self.settings.kappa, self.settings.delta_beta)
        there = self._place(model, model.law.mean + model.law.colour(white))
        log_ratio = power * (there.log_pi - here.log_pi) + (1 - power) * (there.log_q - here.log_q)
        log_ratio += 0.5 * (there.squares - here.squares)
        return there if self.updater.accept(log_ratio, "random_walk") else here

    def _slots(self) -> list[int]:
        return self.updater.chain.current.slots[: self.updater.count].tolist()

    def _jump(self, model: _Model, here: _Place, screens: int) -> tuple[_Model, _Place]:
        chain, rng, delayed = self.updater.chain, self.updater.rng, self.settings.delayed
        refine_first = delayed and rng.random() < 0.5
        start = self._refine(model, here, 0.5) if refine_first else here
        layout.save(chain)
        before, new = self._slots(), None
        if sweep(chain, Z_MOVES, screens) and self._slots() != before:
            new = self._fit()
        log_ratio = -math.inf
        if new is not None:
            noise = math.sqrt(self.settings.delta_z) * rng.standard_normal(len(new.law.mean))
            landed = there = self._place(new, new.law.mean + new.law.colour(noise))
            chain.tally[SINGULAR, 0] += landed.log_pi == -math.inf
            if landed.log_pi > -math.inf:
                there = self._refine(new, landed, 0.5) if delayed and not refine_first else landed
                log_ratio = model.evidence - new.evidence
                for sign, place in ((1, landed), (1, there), (-1, here), (-1, start)):
                    log_ratio += 0.5 * sign * (place.log_pi - place.log_q)
        if self.updater.accept(log_ratio, "joint") and new is not None:
            return new, there
        layout.restore(chain)
        return model, here
