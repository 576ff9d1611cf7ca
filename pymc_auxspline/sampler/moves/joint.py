"""The paper's joint move of z and the coefficients, for likelihoods that are not normal."""

import math
from typing import NamedTuple

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.sampler import layout
from pymc_auxspline.sampler.general import GeneralUpdater
from pymc_auxspline.sampler.newton import Coefficients, Normal, find_mode
from pymc_auxspline.sampler.stand_in import install
from pymc_auxspline.sampler.state import SINGULAR, Draw
from pymc_auxspline.sampler.sweep import propose_indicators, refactor

# For the MLE, a trace of the prior keeps the equations solvable where the data say nothing.
MLE_PENALTY = 1e-8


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
    log_pi: float
    log_q: float
    draw: Draw | None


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
    """

    def __init__(self, updater: GeneralUpdater, settings: JointSettings) -> None:
        self.updater, self.settings = updater, settings

    def run(self) -> None:
        """Make the moves. The kappa further updates follow each one, accepted or not."""
        updater, chain = self.updater, self.updater.chain
        beta = chain.beta.copy()
        model = self._fit()
        chain.beta[:] = beta
        if model is not None:
            here = self._place(model, model[0].read())
            here = here._replace(draw=updater.draw)
            for _ in range(self.settings.n_moves):
                model, here = self._jump(model, here)
                here = self._refine(model, here, 1.0)
            model[0].write(here.theta)
            updater.draw = here.draw
        install(updater.chain, updater.expansion)
        updater.rescore()

    def _fit(self) -> tuple[Coefficients, Normal] | None:
        """Return the proposal for the current knots: at the MAP if there is no MLE."""
        updater = self.updater
        install(updater.chain, updater.expansion)
        if not refactor(updater.chain):
            return None
        free = Coefficients(updater.chain)
        problem = (free, updater.view, updater.expansion, 0.1 * updater.spread)
        law, left = None, math.inf
        if self.settings.centre == "mle":
            law, left = find_mode(*problem, MLE_PENALTY)
        # Where the MLE lies at infinity Newton also comes to rest, far beyond the prior's reach.
        if law is None or left > 1.0 or self._is_vague(free, law):
            law = find_mode(*problem, 1.0)[0]
        return None if law is None else (free, law)

    @staticmethod
    def _is_vague(free: Coefficients, law: Normal) -> bool:
        """Tell whether the likelihood pins some coefficient down less than the prior does."""
        return bool((law.root.diagonal() ** 2 < free.precision.diagonal()).any())

    def _place(self, model: tuple[Coefficients, Normal], theta: Floats) -> _Place:
        free, law = model
        curve = free.write(theta)
        draw = self.updater.give() if self.updater.draw is not None else None
        log_pi = self.updater.view.log(curve, draw) + free.log_prior(theta)
        log_pi = log_pi if math.isfinite(log_pi) else -math.inf
        return _Place(theta, log_pi, law.log_density(theta, self.settings.delta_z), draw)

    def _refine(self, model: tuple[Coefficients, Normal], here: _Place, power: float) -> _Place:
        """Make kappa symmetric steps on the density pi**power q**(1 - power)."""
        for _ in range(self.settings.kappa):
            step = model[1].draw(self.updater.rng, self.settings.delta_beta)
            there = self._place(model, here.theta + step)
            log_ratio = power * (there.log_pi - here.log_pi) + (1 - power) * (
                there.log_q - here.log_q
            )
            if self.updater.accept(log_ratio, "random_walk"):
                here = there
        return here

    def _jump(
        self, model: tuple[Coefficients, Normal], here: _Place
    ) -> tuple[tuple[Coefficients, Normal], _Place]:
        chain, rng, delayed = self.updater.chain, self.updater.rng, self.settings.delayed
        refine_first = delayed and rng.random() < 0.5
        start = self._refine(model, here, 0.5) if refine_first else here
        layout.save(chain)
        log_ratio = propose_indicators(chain)
        if log_ratio == -math.inf:
            self.updater.accept(log_ratio, "joint")
            return model, here
        new = self._fit()
        landed = None
        if new is not None:
            landed = self._place(new, new[1].mean + new[1].draw(rng, self.settings.delta_z))
        if new is None or landed is None or landed.log_pi == -math.inf:
            chain.tally[SINGULAR, 0] += 1
            self.updater.accept(-math.inf, "joint")
        else:
            there = self._refine(new, landed, 0.5) if delayed and not refine_first else landed
            for sign, place in ((1, landed), (1, there), (-1, here), (-1, start)):
                log_ratio += 0.5 * sign * (place.log_pi - place.log_q)
            if self.updater.accept(log_ratio, "joint"):
                return new, there
        layout.restore(chain)
        return model, here
