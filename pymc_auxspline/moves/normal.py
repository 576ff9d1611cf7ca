"""Updates under a normal likelihood with one noise sd. None of them costs more at larger n."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_auxspline.moves.coefficients import draw_level_variance, draw_uniform
from pymc_auxspline.moves.plan import Plan
from pymc_auxspline.moves.stand_in import current_curve
from pymc_auxspline.moves.state import Draw
from pymc_auxspline.moves.sweep import refactor, sweep
from pymc_auxspline.moves.updater import Updater
from pymc_auxspline.moves.windows import learn_windows
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.moments import refresh_tree
from pymc_auxspline.numerics.term import Term

# The residual sum of squares is a difference, and below this share of the total it is rounding.
RESOLUTION = 1e-13
# Updates of the noise within one update of the term.
MOST_STRETCHES = 5


class Noise(NamedTuple):
    """The noise sd, as a function of the unconstrained value s that the model samples."""

    value: float
    sigma: float
    scale: float  # The term's scale, which may depend on s too.
    log_prior: float = 0.0  # Every other factor of the model that depends on s.
    slope: float = 1.0  # d log(sigma) / ds


NoiseModel = Callable[[float], Noise]


class NormalUpdater(Updater):
    """Moves the knots, c and the noise with the coefficients integrated out, then draws those."""

    def __init__(self, term: Term, rng: np.random.Generator) -> None:
        super().__init__(term, True, rng)
        self.noise = Noise(math.nan, 1.0, 1.0)
        self.total = 0.0  # Sum of squares of the response about its mean.
        self.sums = (1, 0.0, 1.0, 1.0, 0.0)  # As `_sums` gave them after the last moves.
        self.stretches, self.log_residuals = 1, list[float]()
        self.walk_share = 1.0  # How often the noise gets a random-walk move as well.

    def set_response(self, response: Floats, site_of_row: Ints) -> None:
        """Accumulate the moments of what the curve must explain."""
        chain, mean = self.chain, response.mean()
        centred = response - mean
        chain.given.shift[0], self.total = mean, float(centred @ centred)
        chain.tree.values[1] = np.bincount(site_of_row, centred)
        refresh_tree(chain.space, chain.tree, 1)

    def begin(self, draw: Draw, noise: Noise) -> bool:
        """Make a draw and a noise level the current state."""
        self.noise, self.chain.given.noise[0] = noise, noise.sigma
        return self.take(draw, np.array([noise.scale]))

    def advance(self, plan: Plan, n_moves: int, noise_model: NoiseModel | None) -> None:
        """Run the moves, update the noise if it has a model, and draw the coefficients."""
        if plan.moves is not None:
            sweep(self.chain, plan.moves, n_moves, self.bias)
        self.sums = self._sums()
        if noise_model is not None:
            self._update_noise(noise_model)
        draw_uniform(self.chain)

    def search(self, plan: Plan, noise_model: NoiseModel | None) -> None:
        """Walk to the bulk of the posterior, steering the moves to where the fit is poor."""
        heights: list[float] = []
        if noise_model is not None:
            for _ in range(5):
                self.advance(plan, 0, noise_model)
                draw_level_variance(self.chain)
        for n_moves in self.search_rounds(heights):
            self.advance(plan, n_moves, noise_model)
            draw_level_variance(self.chain)
            self.look_for_misfit()
            heights.append(self._log_density(self.noise, self.sums))
        refactor(self.chain)

    def learn(self) -> None:
        """Tune on the draw just made."""
        self.observe(self.chain.current.score.item(1))
        self.log_residuals.append(math.log(self.sums[2]))
        tried, accepted = self.tallies["noise"]
        self.walk_share = 0.1 if accepted > 0.7 * tried else 1.0

    def freeze(self) -> None:
        """Also choose how often to update the noise within an update.

        Given the knots, log sigma**2 has variance 2 / n about the log of the residual sum of
        squares. The more that moves too, the less one update of each forgets.
        """
        super().freeze()
        if len(self.log_residuals) >= 50:
            variance = float(np.var(self.log_residuals[len(self.log_residuals) // 5 :]))
            self.stretches = min(1 + int(1.5 * variance * len(self.term.x)), MOST_STRETCHES)

    def look_for_misfit(self) -> None:
        """Learn a window from the current residuals."""
        counts, sums = self.chain.tree.values
        curve = current_curve(self.chain)[0][0] - self.chain.given.shift[0]
        learn_windows(self.chain, sums - counts * curve, counts * self.noise.sigma**2)

    def log_posterior(self) -> float:
        """Return the paper's log p(z, gamma | y, c), with sigma integrated out under 1 / sigma."""
        m, explained, residual, c, _ = self.sums
        g, rows = c * (self.noise.scale / self.noise.sigma) ** 2, len(self.term.x)
        if not self.term.intercept:
            residual += rows * self.chain.given.shift[0] ** 2
        elif not self.term.learn_c:
            explained += rows * self.chain.given.shift[0] ** 2
        squares = residual + explained / (1.0 + g)
        evidence = -0.5 * (m - 1) * math.log1p(g) - 0.5 * rows * math.log(squares)
        return float(evidence + self.log_knot_prior)

    def _sums(self) -> tuple[int, float, float, float, float]:
        """Return m, the explained and residual squares, c, and level variance / scale**2."""
        chain = self.chain
        explained = chain.current.score.item(1)
        residual = max(self.total - explained, RESOLUTION * self.total, 1e-200)
        level = chain.given.level_variance.item(0) / self.noise.scale**2 * self.term.intercept
        return (
            n_columns(chain.space, self.count),
            explained,
            residual,
            chain.current.c.item(0),
            level,
        )

    def _log_density(self, noise: Noise, sums: tuple[int, float, float, float, float]) -> float:
        """Return log p(s, y | knots, c) up to a constant.

        The n directions of y are independent: n - m with variance sigma**2, m - 1 with
        sigma**2 + c scale**2, and the mean, which adds n times the level's variance.
        """
        m, explained, residual, c, level = sums
        if not (1e-150 < noise.sigma < 1e150 and 1e-150 < noise.scale < 1e150):
            return -math.inf
        rows, variance = len(self.term.x), noise.sigma**2
        curve, mean = variance + c * noise.scale**2, variance + rows * level * noise.scale**2
        total = (rows - m) * math.log(variance) + (m - 1) * math.log(curve) + math.log(mean)
        total += residual / variance + explained / curve
        return noise.log_prior - 0.5 * (total + rows * self.chain.given.shift.item(0) ** 2 / mean)

    def _update_noise(self, model: NoiseModel) -> None:
        """Make one or two Metropolis-Hastings moves on s, under whatever prior it has.

        The first draws t = log sigma from the likelihood, sigma**2 = S / chi-square(n), whose log
        density is h(t) = -n t - S exp(-2 t) / 2. It steps by (t - log sigma(s)) / slope(s) to s'.
        So q(s' | s) = exp(h(t)) |slope(s)|, and the way back is the same formula from s'. For the
        usual log transform this is nearly an exact draw. The second move is a symmetric random
        walk, for priors that outweigh the data.
        """
        sums, rows, rng = self.sums, len(self.term.x), self.rng
        squares = sums[2] + sums[1] / (1.0 + sums[3])
        if not self.term.intercept:
            squares += rows * self.chain.given.shift.item(0) ** 2

        def log_proposal(source: Noise, target: Noise) -> float:
            t = math.log(source.sigma) + (target.value - source.value) * source.slope
            h = -rows * t - 0.5 * squares * math.exp(min(-2.0 * t, 600.0))
            return h + math.log(abs(source.slope) + 1e-300)

        old = self.noise
        height = self._log_density(old, sums)
        for independent in (True, False) if rng.random() < self.walk_share else (True,):
            if not independent:
                step = (
                    rng.standard_normal() * math.exp(2.0 - 4.0 * rng.random() ** 2) / rows**0.5 / 3
                )
            elif old.slope != 0.0:
                t = 0.5 * math.log(squares / rng.chisquare(rows))
                step = (t - math.log(old.sigma)) / old.slope
            else:
                continue
            new = model(old.value + step)
            proposed = self._log_density(new, sums)
            log_ratio = proposed - height + self.bias * math.copysign(1.0, step)
            if independent and math.isfinite(proposed):
                log_ratio += log_proposal(new, old) - log_proposal(old, new)
            if self.accept(log_ratio, "noise"):
                old, height = new, proposed
        given = self.chain.given
        given.level_variance[0] *= (old.scale / self.noise.scale) ** 2
        self.noise, given.noise[0], given.scale[0] = old, old.sigma, old.scale
