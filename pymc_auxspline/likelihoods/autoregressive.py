"""y - mu is AR(1), but for some outliers. The parameters are mu, log sigma and rho.

In units of its own row's sd, each regular residual is phi times the regular one before it plus
an innovation of variance (1 - phi**2) / (1 - rho**2). Over a gap of g usual spacings phi is
|rho|**g, and for a negative rho it changes sign with each whole spacing. An outlier is left out
of that chain, and is normal about mu with a far larger sd.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pymc_auxspline.likelihoods.base import Likelihood, Linked, Whitening
from pymc_auxspline.numerics.jit import Floats, Ints, inner, kernel

# A row's class is 0 if it is regular. Those of an outlier have these multiples of the sd of the
# regular residuals, and these chances, which together make a tail that falls off as a power.
WIDTHS = np.array([1.0, 6.0, 40.0, 300.0, 3000.0])
OUTLIER_RATE = 0.01
CHANCES = np.array([1.0 - OUTLIER_RATE, *(OUTLIER_RATE * np.array([0.7, 0.2, 0.07, 0.03]))])
# After this many outliers in a row the next row is regular: a longer run is a change.
LONGEST_RUN = 2


class Clock(NamedTuple):
    """The rows in the order of time."""

    order: Ints
    ticks: Floats  # The time of each, in usual spacings from the first.
    signs: Floats  # (-1)**(whole spacings from the first)


def read_clock(time: Floats) -> Clock:
    """Sort some distinct times, and measure them in their median spacing."""
    order = np.argsort(time, kind="stable")
    gaps = np.diff(time[order], prepend=time[order[0]])
    gaps /= np.median(gaps[1:]) if len(gaps) > 1 else 1.0
    return Clock(order, np.cumsum(gaps), 1.0 - 2.0 * (np.cumsum(np.round(gaps)) % 2))


def draw_classes(rng: np.random.Generator, time: Floats) -> Ints:
    """Draw each row's class from the prior."""
    classes = rng.choice(len(CHANCES), len(time), p=CHANCES)
    for i in np.flatnonzero(classes):
        if i >= LONGEST_RUN and classes[i - LONGEST_RUN : i].all():
            classes[i] = 0
    return classes[np.argsort(np.argsort(time, kind="stable"))]


def carry_on(innovations: Floats, phi: Floats, start: Any = 0.0) -> Floats:
    """Return an AR(1) process of variance one along the last axis, from standard normal noise."""
    out, root = np.empty(innovations.shape), np.sqrt(1.0 - phi**2)
    for i in range(out.shape[-1]):
        start = out[..., i] = phi[..., i] * start + root[..., i] * innovations[..., i]
    return out


def correlations(ticks: Floats, signs: Floats, rho: Any) -> Floats:
    """Return phi between each time and the one before it."""
    flips = np.where(rho < 0.0, signs[1:] * signs[:-1], 1.0)
    return np.asarray(np.abs(rho) ** np.diff(ticks) * flips)


def draw_residuals(
    rng: np.random.Generator, shape: tuple[int, ...], rho: float, time: Floats, classes: Ints
) -> Floats:
    """Draw (y - mu) / sigma. Leaving rows out of the process does not change the others' law."""
    (order, ticks, signs), white = read_clock(time), np.empty(shape)
    phi = np.append(0.0, correlations(ticks, signs, rho))
    white[..., order] = carry_on(rng.standard_normal(shape), phi)
    wild = WIDTHS[classes] * rng.standard_normal(shape)
    return np.asarray(np.where(classes > 0, wild, white) / np.sqrt(1.0 - rho**2))


@inner
def _step(white: Floats, ticks: Floats, signs: Floats, rho: float, i: int, j: int) -> float:
    """Return the log density of regular row j, given that the regular one before it is i."""
    if j >= len(white):
        return 0.0
    if i < 0:
        return -0.5 * white[j] ** 2
    gap = ticks[j] - ticks[i]
    phi = abs(rho) if gap == 1.0 else abs(rho) ** gap
    phi *= signs[i] * signs[j] if rho < 0.0 else 1.0
    left = 1.0 - phi * phi
    return float(-0.5 * (np.log(left) + (white[j] - phi * white[i]) ** 2 / left))


@kernel
def _redraw_classes(
    classes: Ints, white: Floats, ticks: Floats, signs: Floats, rho: float, uniforms: Floats
) -> bool:
    """Draw each row's class in turn, given the others, and tell whether any changed.

    `white` holds the residuals over their stationary sd. As an outlier a row has its own density,
    and joins its regular neighbours to each other. The row after a full run is regular for
    certain, so it pays no factor for that.
    """
    n, changed, weights, last = len(white), False, np.empty(len(WIDTHS)), -1
    for i in range(n):
        after = i + 1
        while after < n and classes[after] > 0:
            after += 1
        new, run = 0, after - last - 1
        if run <= LONGEST_RUN:
            odds = _step(white, ticks, signs, rho, last, after)
            odds -= _step(white, ticks, signs, rho, last, i)
            odds -= _step(white, ticks, signs, rho, i, after)
            weights[0] = CHANCES[0] ** (2 if run == LONGEST_RUN and after < n else 1)
            for c in range(1, len(WIDTHS)):
                exponent = min(odds - 0.5 * (white[i] / WIDTHS[c]) ** 2, 700.0)
                weights[c] = weights[c - 1] + CHANCES[c] / WIDTHS[c] * np.exp(exponent)
            while weights[new] < uniforms[i] * weights[-1]:
                new += 1
        changed, classes[i] = changed or new != classes[i], new
        last = i if new == 0 else last
    return changed


class Autoregressive(Likelihood):
    """Correlated noise, with a floor that is added to sigma."""

    normal = correlated = True

    def __init__(self, y: Floats, time: Floats, floor: Floats) -> None:
        super().__init__(y)
        time = time if np.ndim(time) else np.arange(float(len(y)))
        self.clock, self.floor, self.scale_free = read_clock(time), float(floor), not floor
        self.moves_classes = False
        self.set_classes(np.zeros(len(y), np.int64))

    def set_classes(self, classes: Ints) -> None:
        """Take up a class for each row, and find each regular row's predecessor."""
        (order, ticks, signs), n = self.clock, len(self.y)
        self.classes = np.broadcast_to(classes, n).astype(np.int64)
        kept = np.flatnonzero(self.classes[order] == 0)
        self.previous, gaps = np.arange(n), np.full(n, np.inf)
        self.previous[order[kept[1:]]] = order[kept[:-1]]
        gaps[order[kept[1:]]] = np.diff(ticks[kept]) * signs[kept[1:]] * signs[kept[:-1]]
        # Rows with one gap share their phi. Its sign holds whether a negative rho flips.
        self.gaps = np.unique(gaps)
        self.gap_of_row = np.searchsorted(self.gaps, gaps)
        self.widths, self.version = WIDTHS[self.classes], self.version + 1

    def _sigma(self, log_sigma: Any) -> Any:
        return self.floor + np.exp(log_sigma)

    def _factors(self, rho: float) -> tuple[Floats, Floats]:
        """Return phi and the innovation's precision, for each gap."""
        phi = abs(rho) ** np.abs(self.gaps) * (np.sign(self.gaps) if rho < 0.0 else 1.0)
        return phi, (1.0 - rho * rho) / (1.0 - phi * phi)

    def whitening(self, eta: Linked) -> Whitening:
        """Return the normal form."""
        phi, precision = self._factors(eta[2])
        unit, root = 1.0 / (self.widths * self._sigma(eta[1])), np.sqrt(precision)[self.gap_of_row]
        lag = phi[self.gap_of_row] * root * unit[self.previous]
        return Whitening(self.y, root * unit, lag, self.previous)

    def log(self, eta: Linked) -> float:
        """Return the log-likelihood."""
        if not abs(eta[2]) < 1.0:
            return -math.inf
        form = self.whitening(eta)
        white = form.apply(self.y - eta[0])
        return float(np.log(form.own).sum() - 0.5 * (white @ white))  # type: ignore[arg-type]

    def slope(self, eta: Linked, which: int) -> Floats:
        """Return a derivative."""
        form, residuals = self.whitening(eta), self.y - eta[0]
        white = form.apply(residuals)
        pull = form.own * white - np.bincount(self.previous, form.lag * white, len(white))
        if which:
            return np.asarray((pull * residuals - 1.0) * (1.0 - self.floor / self._sigma(eta[1])))
        return np.asarray(pull)

    def given(self, rows: Linked) -> Callable[[Sequence[float]], float]:
        """Reduce the rows to four sums for each gap, which serve until mu or their sds change."""
        shaped, kept = np.ndim(rows[1]) > 0, {}

        def sums(mu: float, log_sigma: float) -> tuple[Any, ...]:
            if (mu, log_sigma) not in kept:
                sigma = self._sigma(rows[1] + log_sigma) if shaped else 1.0
                now = (self.y - rows[0] - mu) / (self.widths * sigma)
                before = now[self.previous]
                change = now - before  # Differences keep their digits as phi nears one.
                products = (None, change * change, change * before, before * before)
                found = [np.bincount(self.gap_of_row, product) for product in products]
                kept[mu, log_sigma] = (*found, np.log(sigma).sum())
            return kept[mu, log_sigma]

        def log(levels: Sequence[float]) -> float:
            mu, log_sigma, rho = levels
            if not abs(rho) < 1.0:
                return -math.inf
            count, changes, cross, befores, volume = sums(mu, log_sigma if shaped else 0.0)
            phi, precision = self._factors(rho)
            squares = precision @ (changes + (1.0 - phi) * (2.0 * cross + (1.0 - phi) * befores))
            sigma = 1.0 if shaped else self._sigma(rows[1] + log_sigma)
            total = 0.5 * (count @ np.log(precision) - squares / sigma**2) - volume
            return float(total - len(self.y) * np.log(sigma))

        return log

    def redraw(self, eta: Callable[[], Linked], rng: np.random.Generator) -> None:
        """Draw the classes, if they are ours."""
        if self.moves_classes:
            (mu, log_sigma, rho), (order, ticks, signs) = eta(), self.clock
            white = (self.y - mu) * math.sqrt(1.0 - rho * rho) / self._sigma(log_sigma)
            classes, uniforms = self.classes[order], rng.random(len(order))
            if _redraw_classes(classes, white[order], ticks, signs, float(rho), uniforms):
                self.classes[order] = classes
                self.set_classes(self.classes)

    @staticmethod
    def law(eta: Linked, given: Any) -> Any:
        """Return each row's distribution."""
        return stats.norm(eta[0], (given + np.exp(eta[1])) / np.sqrt(1.0 - eta[2] ** 2))
