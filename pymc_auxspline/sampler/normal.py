"""Updates of a term under a likelihood that is normal in it. Every round is kept."""

import math
from typing import NamedTuple

import numpy as np

from pymc_auxspline.likelihoods.base import Whitening
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats, Ints, in_place, inlined
from pymc_auxspline.numerics.links import set_links
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.coefficients import measure_fit
from pymc_auxspline.sampler.state import Chain, Weighting, refresh_tree
from pymc_auxspline.sampler.tuning.windows import learn_windows
from pymc_auxspline.sampler.updater import SEARCH_MOVES_PER_KNOT, Attachment, Updater

# The residual sum of squares is a difference, and below this share of the total it is rounding.
RESOLUTION = 1e-13


class Fit(NamedTuple):
    """How well one curve fits, in whitened units that leave out the noise's own sd."""

    squares: float  # of the residuals
    explained: float  # the share of the target's squares that the knots explain
    log_posterior: float  # the paper's log p(z, gamma | y, c), with sigma integrated out


@in_place
def measure_round(chain: Chain, total: float, rows: int) -> Fit:
    """Measure the fit with no pass over the rows, given the `total` squares of the target."""
    given, (gain, log_det, explained) = chain.given, measure_fit(chain)
    precision, floor = given.precision[0], max(RESOLUTION * total, 1e-200)
    g = chain.current.c[0] * given.scale[0] ** 2 * precision
    left = max(total - explained / precision, floor)
    if not chain.prior.learn_c:
        left += rows * given.shift[0] ** 2 / (1.0 + g)
    evidence = 0.5 * (log_det + np.log1p(g) - rows * np.log(left))
    return Fit(
        max(total - gain / precision, floor),
        explained / precision / max(total, floor),
        evidence + chain.prior.log_prior[chain.current.k[0]],
    )


@in_place
def _collect(
    chain: Chain,
    places: Ints,
    weight: Floats,
    target: Floats,
    own: Floats,
    lag: Floats,
    previous: Ints,
    reweigh: bool,
) -> float:
    """Sum the rows into the tree's sites, and return the whitened squares of the shifted target.

    The arrays are those of an `Attachment` and of a `Whitening`, with no entries in place of None.
    A row's whitened share of the curve is a f - b g, where f is its own value and g its
    predecessor's. Its square is a (a - b) f**2 + b (b - a) g**2 + a b (f - g)**2, and the last part
    is left to the links.
    """
    values, n_gram, curves = chain.tree.values, chain.tree.n_gram, len(chain.beta)
    cross, length, total = 0.0, 1e-300, 0.0
    for i in range(len(target) if chain.prior.intercept else 0):
        cross, length = cross + weight[i] * target[i], length + weight[i] ** 2
    shift = cross / length
    for curve in range(curves):
        chain.given.shift[curve] = shift
    for site in range(index(len(values))):
        for channel in range(index(1 if reweigh else n_gram), index(n_gram + curves)):
            values[site, channel] = 0.0
    for i in range(index(len(target))):
        unit = own[i] if len(own) else 1.0
        white, a, b = unit * (target[i] - shift * weight[i]), unit * weight[i], 0.0
        if len(lag):
            j = previous[i]
            white, b = white - lag[i] * (target[j] - shift * weight[j]), lag[i] * weight[j]
            _add(chain, places[j], -b * white, b * (b - a), reweigh)
        _add(chain, places[i], a * white, a * (a - b), reweigh)
        total += white * white
    return total


@inlined
def _add(chain: Chain, place: int, response: float, weight: float, reweigh: bool) -> None:
    values = chain.tree.values
    curve = place // len(values) if len(chain.beta) > 1 else 0
    site = index(place - curve * len(values))
    values[site, index(chain.tree.n_gram + curve)] += response
    if reweigh:
        values[site, index(1 + curve)] += weight


class NormalUpdater(Updater):
    """Moves the knots and c with the coefficients integrated out, then draws those."""

    def __init__(
        self, term: Term, attachment: Attachment, form: Whitening, rng: np.random.Generator
    ) -> None:
        self.site, size = attachment.places[0], term.curves * len(term.sites)
        plain = form.own is None and attachment.weight is None
        self.equal = plain and np.array_equal(np.bincount(self.site, None, size), term.counts)
        weighting = Weighting.EQUAL if self.equal else Weighting.SEPARATE
        super().__init__(
            term, attachment, weighting, 0 if form.lag is None else len(self.site), rng
        )
        self.form, self.target = form, form.response
        self.sorted_for: Ints | None = None
        self.total = 0.0  # The whitened sum of squares of the target about the shift.
        self.measured = term.curves == 1 and not term.settings.monotone
        self.sums = Fit(1.0, 0.0, 0.0)

    def focus(self, form: Whitening, target: Floats, reweigh: bool) -> None:
        """Give the chain what the term must explain, and with `reweigh` the weights too."""
        self.form, self.target, reweigh = form, target, reweigh and not self.equal
        own, lag, previous = form.arrays()
        self.total = _collect(self.chain, *self.first_rows, target, own, lag, previous, reweigh)
        if reweigh and len(lag):
            weight = self.first_rows[1]
            self._set_links(self.site[previous], own * weight * lag * weight[previous])
        refresh_tree(self.chain)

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
        moved = self.wander(n_moves, self.keep) == 0.0
        if moved and self.measured:
            self.sums = measure_round(self.chain, self.total, len(self.site))
        return moved

    def advance(self, tune: bool, share: float) -> None:
        """Make one round."""
        self.round(int(share * self.effort.moves(tune)), 1.0)

    def search(self, turn: int) -> None:
        """Make one long round. The first few move no knots, to let the noise find its level."""
        self.round(SEARCH_MOVES_PER_KNOT * (self.count + 2) if turn >= 0 else 0, 1.0)

    def fit(self) -> float:
        """Return the share of the squares that the knots explain, or else a coefficient."""
        if not self.measured:
            return float(self.chain.beta.item(0))
        return self.sums.explained

    def look_for_misfit(self) -> None:
        """Learn a window from the current residuals."""
        form, site = self.form, self.site % len(self.term.sites)
        own = self.first_rows[1] * (1.0 if form.own is None else form.own)
        white = form.apply(self.target - self.share()[0])
        pull, weight = (
            np.bincount(site, v, len(self.term.sites)) for v in (own * white, own * own)
        )
        learn_windows(self.chain, pull, weight / self.chain.given.precision.item())

    def log_posterior(self) -> float:
        """Return the density of the knots if that is measured, or else the joint density."""
        if self.measured:
            return self.sums.log_posterior
        white, precision = (
            self.form.apply(self.target - self.share()[0]),
            self.chain.given.precision.item(),
        )
        return (
            0.5 * (len(white) * math.log(precision) - precision * white.dot(white))
            + self.log_prior()
        )
