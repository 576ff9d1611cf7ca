"""Updates of a term under a likelihood that is normal in it. Every round is kept."""

import math
from typing import Any

import numpy as np

from pymc_auxspline.likelihoods.base import Whitening
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.links import set_links
from pymc_auxspline.numerics.moments import refresh_tree
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.coefficients import measure_fit
from pymc_auxspline.sampler.stand_in import current_curve
from pymc_auxspline.sampler.state import Weighting
from pymc_auxspline.sampler.tuning.windows import learn_windows
from pymc_auxspline.sampler.updater import SEARCH_MOVES_PER_KNOT, Attachment, Updater

# The residual sum of squares is a difference, and below this share of the total it is rounding.
RESOLUTION = 1e-13
# The correlation of the noise behind a lone term's coefficients from one draw to the next. Below
# zero it makes means more precise, and at this size it leaves quantiles as they were.
OVERRELAXATION = -0.6


class NormalUpdater(Updater):
    """Moves the knots and c with the coefficients integrated out, then draws those."""

    def __init__(
        self, term: Term, attachment: Attachment, form: Whitening, rng: np.random.Generator
    ) -> None:
        self.site, self.size = attachment.places[0], term.curves * len(term.sites)
        plain = form.own is None and attachment.weight is None
        self.equal = plain and np.array_equal(np.bincount(self.site, None, self.size), term.counts)
        weighting = Weighting.EQUAL if self.equal else Weighting.SEPARATE
        super().__init__(
            term, attachment, weighting, 0 if form.lag is None else len(self.site), rng
        )
        self.multiplier: Any = 1.0 if attachment.weight is None else attachment.weight[0]
        self.length = float(np.sum(np.square(self.multiplier) * np.ones(len(self.site)))) or 1.0
        self.form, self.target = form, form.response
        self.sorted_for: Ints | None = None
        self.keep = 0.0
        self.total = 0.0  # The whitened sum of squares of the target about the shift.
        self.measured = term.curves == 1 and not term.settings.monotone
        self.sums = (0.0, 0.0, 0.0)  # From `measure_fit`, without the precision.

    def focus(self, form: Whitening, target: Floats, reweigh: bool) -> None:
        """Give the chain what the term must explain, and with `reweigh` the weights too."""
        chain, tree, site = self.chain, self.chain.tree, self.site
        self.form, self.target = form, target
        if self.term.settings.intercept:
            shift = float(np.sum(self.multiplier * target)) / self.length
            chain.given.shift[:], target = shift, target - shift * self.multiplier
        white, own = form.apply(target), self.multiplier * (1.0 if form.own is None else form.own)
        self.total, response = float(white @ white), np.bincount(site, own * white, self.size)
        reweigh = reweigh and not self.equal
        if form.lag is not None:
            before = site[form.previous]
            lag = form.lag * (
                1.0 if np.ndim(self.multiplier) == 0 else self.multiplier[form.previous]
            )
            response -= np.bincount(before, lag * white, self.size)
            if reweigh:  # (a f - b g)**2 = a (a - b) f**2 + b (b - a) g**2 + a b (f - g)**2
                tree.values[1] = np.bincount(site, own * (own - lag), self.size)
                tree.values[1] += np.bincount(before, lag * (lag - own), self.size)
                self._set_links(before, own * lag)
        elif reweigh:
            tree.values[1 : tree.n_gram].flat = np.bincount(
                site, own * own * np.ones(len(site)), self.size
            )
        tree.values[tree.n_gram :] = response.reshape(self.term.curves, -1)
        refresh_tree(chain.space, tree, 1 if reweigh else tree.n_gram)

    def _set_links(self, before: Ints, weight: Floats) -> None:
        if self.form.previous is not self.sorted_for:
            self.sorted_for, pair = self.form.previous, (before, self.site)
            self.order = np.lexsort((np.maximum(*pair), np.minimum(*pair)))
        links = self.chain.links
        set_links(links, self.chain.tree.x, before, self.site, weight, self.order)
        quick = links.chained[0] and self.term.space.degree <= 1  # Else each move reads them all.
        self.effort.afford(6.0 if quick else 8.0 + links.size[0] / 8.0)

    def round(self, n_moves: int, renew: float) -> bool:
        """Make the moves, and draw the coefficients."""
        moved = self.wander(n_moves, self.keep) is not None
        if moved and self.measured:
            fit, log_det, explained = measure_fit(self.chain)
            precision = self.chain.given.precision.item()
            self.sums = fit / precision, log_det, explained / precision
        return moved

    def advance(self, tune: bool, share: float) -> None:
        """Make one round."""
        self.round(int(share * self.effort.moves(tune)), 1.0)

    def search(self, turn: int) -> None:
        """Make one long round. The first few move no knots, to let the noise find its level."""
        self.round(SEARCH_MOVES_PER_KNOT * (self.count + 2) if turn >= 0 else 0, 1.0)

    def _floored(self, squares: float) -> float:
        return max(squares, RESOLUTION * self.total, 1e-200)

    def residual_squares(self) -> float:
        """Return the whitened sum of squared residuals, with no pass over the rows."""
        return self._floored(self.total - self.sums[0])

    def fit(self) -> float:
        """Return the share of the squares that the knots explain, or else a coefficient."""
        if not self.measured:
            return float(self.chain.beta.item(0))
        return self.sums[2] / self._floored(self.total)

    def look_for_misfit(self) -> None:
        """Learn a window from the current residuals."""
        form, site = self.form, self.site % len(self.term.sites)
        own = self.multiplier * (np.ones(len(site)) if form.own is None else form.own)
        white = form.apply(self.target - self.attachment.read(current_curve(self.chain))[0])
        pull, weight = (
            np.bincount(site, v, len(self.term.sites)) for v in (own * white, own * own)
        )
        learn_windows(self.chain, pull, weight / self.chain.given.precision.item())

    def log_posterior(self) -> float:
        """Return the paper's log p(z, gamma | y, c), with sigma integrated out under 1 / sigma."""
        given, settings, rows = self.chain.given, self.term.settings, len(self.site)
        g = self.chain.current.c.item(0) * given.scale.item(0) ** 2 * given.precision.item()
        squares = self._floored(self.total - self.sums[2])
        if not settings.learn_c:
            squares += rows * given.shift.item(0) ** 2 / (1.0 + g)
        evidence = self.sums[1] + math.log1p(g) - rows * math.log(squares)
        return 0.5 * evidence + self.log_knot_prior
