"""y - mu is AR(1), but for some outliers. The parameters are mu, log sigma and rho.

Each regular residual is phi times the regular one before it plus an innovation whose variance is
its own row's sigma**2 (1 - phi**2) / (1 - rho**2). Over a gap of g usual spacings phi is
|rho|**g, and for a negative rho it changes sign with each whole spacing. An outlier is left out
of that chain, and is normal about mu with a far larger sd.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, stats

from pymc_auxspline.likelihoods.base import Law, Likelihood, Linked, Whitening
from pymc_auxspline.numerics.jit import Floats, Ints, Numbers, in_place, inner, kernel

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


def _without_long_runs(classes: Ints) -> Ints:
    for i in np.flatnonzero(classes):
        if i >= LONGEST_RUN and classes[i - LONGEST_RUN : i].all():
            classes[i] = 0
    return classes


def draw_classes(rng: np.random.Generator, time: Floats) -> Ints:
    """Draw each row's class from the prior."""
    classes = _without_long_runs(rng.choice(len(CHANCES), len(time), p=CHANCES))
    return classes[np.argsort(np.argsort(time, kind="stable"))]


def carry_on(innovations: Floats, phi: Floats, start: Numbers = 0.0) -> Floats:
    """Return an AR(1) process along the last axis, from noise that has its stationary sd."""
    out, root = np.empty(innovations.shape), np.sqrt(1.0 - phi**2)
    for i in range(out.shape[-1]):
        start = out[..., i] = phi[..., i] * start + root[..., i] * innovations[..., i]
    return out


def draw_residuals(
    rng: np.random.Generator, sigma: Floats, rho: float, time: Floats, classes: Ints
) -> Floats:
    """Draw y - mu, in the shape of sigma."""
    clock, classes = read_clock(time), np.broadcast_to(classes, time.shape)
    order, ticks, signs = (part[classes[clock.order] == 0] for part in clock)
    phi = abs(rho) ** np.diff(ticks) * (signs[1:] * signs[:-1] if rho < 0.0 else 1.0)
    out = sigma * WIDTHS[classes] * rng.standard_normal(sigma.shape) / np.sqrt(1.0 - rho**2)
    out[..., order] = carry_on(out[..., order], np.append(0.0, phi))
    return np.asarray(out)


@inner
def _step(series: Floats, rho: float, i: int, j: int) -> float:
    """Return the log density of regular row j, given that the regular one before it is i."""
    residuals, sds, ticks, signs = series[0], series[1], series[2], series[3]
    if j >= len(sds):
        return 0.0
    if i < 0:
        return -0.5 * (residuals[j] / sds[j]) ** 2
    gap = ticks[j] - ticks[i]
    phi = abs(rho) if gap == 1.0 else abs(rho) ** gap
    phi *= signs[i] * signs[j] if rho < 0.0 else 1.0
    left = 1.0 - phi * phi
    return float(-0.5 * (np.log(left) + ((residuals[j] - phi * residuals[i]) / sds[j]) ** 2 / left))


@kernel
def _redraw_classes(classes: Ints, series: Floats, rho: float, uniforms: Floats) -> bool:
    """Draw each row's class in turn, given the others, and tell whether any changed.

    `series` holds the residuals, their stationary sds, the ticks and the signs. As an outlier a
    row has its own density,
    and joins its regular neighbours to each other. The row after a full run is regular for
    certain, so it pays no factor for that.
    """
    n, changed, weights, last = len(classes), False, np.empty(len(WIDTHS)), -1
    for i in range(n):
        after = i + 1
        while after < n and classes[after] > 0:
            after += 1
        new, run = 0, after - last - 1
        if run <= LONGEST_RUN:
            odds = _step(series, rho, last, after)
            odds -= _step(series, rho, last, i)
            odds -= _step(series, rho, i, after)
            weights[0] = CHANCES[0] ** (2 if run == LONGEST_RUN and after < n else 1)
            for c in range(1, len(WIDTHS)):
                exponent = min(odds - 0.5 * (series[0, i] / series[1, i] / WIDTHS[c]) ** 2, 700.0)
                weights[c] = weights[c - 1] + CHANCES[c] / WIDTHS[c] * np.exp(exponent)
            while weights[new] < uniforms[i] * weights[-1]:
                new += 1
        changed, classes[i] = changed or new != classes[i], new
        last = i if new == 0 else last
    return changed


@inner
def _factors(gap: float, rho: float) -> tuple[float, float]:
    """Return phi and the innovation's precision. A gap is negative if a negative rho flips sign."""
    phi = abs(rho) ** abs(gap) * (-1.0 if rho < 0.0 and gap < 0.0 else 1.0)
    return phi, (1.0 - rho * rho) / (1.0 - phi * phi)


@kernel
def _whiten(
    gaps: Floats, gap_of_row: Ints, previous: Ints, unit: Floats, rho: float
) -> tuple[Floats, Floats]:
    table, own, lag = np.empty((len(gaps), 2)), np.empty(len(unit)), np.empty(len(unit))
    for g in range(len(gaps)):
        phi, precision = _factors(gaps[g], rho)
        table[g, 0], table[g, 1] = precision**0.5, phi * precision**0.5
    for i in range(len(unit)):
        own[i], lag[i] = table[gap_of_row[i], 0] * unit[i], table[gap_of_row[i], 1] * unit[i]
    return own, lag


@kernel
def _sums_by_gap(
    residuals: Floats, sds: Floats, gap_of_row: Ints, previous: Ints, gaps: int
) -> Floats:
    """Sum in differences, which keep their digits as phi nears one."""
    sums = np.zeros((gaps, 4))
    for i in range(len(sds)):
        row, before = sums[gap_of_row[i]], residuals[previous[i]] / sds[i]
        change = residuals[i] / sds[i] - before
        row[0], row[1] = row[0] + 1.0, row[1] + change * change
        row[2], row[3] = row[2] + change * before, row[3] + before * before
    return sums


@in_place
def _log_from_sums(gaps: Floats, sums: Floats, rho: float, sigma: float) -> float:
    total = 0.0 if abs(rho) < 1.0 else -np.inf
    for g in range(len(gaps)):
        phi, precision = _factors(gaps[g], rho)
        squares = sums[g, 1] + (1.0 - phi) * (2.0 * sums[g, 2] + (1.0 - phi) * sums[g, 3])
        total += 0.5 * (sums[g, 0] * np.log(precision / sigma**2) - precision * squares / sigma**2)
    return total


class Autoregressive(Likelihood):
    """Correlated noise, with a floor that is added to sigma."""

    normal = correlated = True

    def __init__(self, y: Floats, time: Floats, floor: Floats) -> None:
        super().__init__(y)
        time = time if np.ndim(time) else np.arange(float(len(y)))
        self.clock, self.floor, self.scale_free = read_clock(time), float(floor), not floor
        self.moves_classes = self.holding = False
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

    def _sigma(self, log_sigma: Numbers) -> Numbers:
        return self.floor + np.exp(log_sigma)

    def whitening(self, eta: Linked) -> Whitening:
        """Return the normal form."""
        unit = 1.0 / (self.widths * self._sigma(eta[1]))
        own, lag = _whiten(self.gaps, self.gap_of_row, self.previous, unit, float(eta[2]))
        return Whitening(self.y, own, lag, self.previous)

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
        if which:
            return np.asarray((white**2 - 1.0) * (1.0 - self.floor / self._sigma(eta[1])))
        assert form.own is not None and form.lag is not None
        return form.own * white - np.bincount(self.previous, form.lag * white, len(white))

    def given(self, rows: Linked) -> Callable[[Sequence[float]], float]:
        """Reduce the rows to four sums for each gap, which serve until mu or their sds change."""
        shaped, kept = np.ndim(rows[1]) > 0, dict[Any, Any]()

        def log(levels: Sequence[float]) -> float:
            mu, log_sigma, rho = levels
            key = (mu, log_sigma * shaped)
            if key not in kept:
                sds = self._sigma(rows[1] + log_sigma) if shaped else 1.0
                sums = _sums_by_gap(
                    self.y - rows[0] - mu,
                    self.widths * sds,
                    self.gap_of_row,
                    self.previous,
                    len(self.gaps),
                )
                kept[key] = sums, float(np.log(sds).sum()) if shaped else 0.0
            sigma = 1.0 if shaped else self.floor + math.exp(rows[1] + log_sigma)
            return _log_from_sums(self.gaps, kept[key][0], rho, sigma) - kept[key][1]

        return log

    def guess(self, holding: bool) -> None:
        """Take for outliers the rows that are far from a running median, lest knots claim them."""
        self.holding = holding
        if holding and self.moves_classes:
            y, classes = self.y[self.clock.order], np.zeros(len(self.y), np.int64)
            off = np.abs(y - ndimage.median_filter(y, 2 * LONGEST_RUN + 1, mode="nearest"))
            usual = ndimage.percentile_filter(off, 80, 41, mode="mirror") + self.floor + 1e-300
            found = np.minimum(np.searchsorted(4.0 * WIDTHS, off / usual), len(WIDTHS) - 1)
            classes[self.clock.order] = _without_long_runs(found)
            self.set_classes(classes)

    def redraw(self, eta: Callable[[], Linked], rng: np.random.Generator) -> None:
        """Draw the classes, if they are ours."""
        if self.moves_classes and not self.holding:
            (mu, log_sigma, rho), (order, ticks, signs) = eta(), self.clock
            series = np.empty((4, len(order)))
            series[0], series[1] = self.y - mu, self._sigma(log_sigma) / math.sqrt(1.0 - rho * rho)
            series[:2], series[2], series[3] = series[:2].take(order, axis=1), ticks, signs
            classes, uniforms = self.classes[order], rng.random(len(order))
            if _redraw_classes(classes, series, float(rho), uniforms):
                self.classes[order] = classes
                self.set_classes(self.classes)

    @staticmethod
    def law(eta: Linked, given: Numbers) -> Law:
        """Return each row's distribution."""
        return stats.norm(eta[0], (given + np.exp(eta[1])) / np.sqrt(1.0 - eta[2] ** 2))
