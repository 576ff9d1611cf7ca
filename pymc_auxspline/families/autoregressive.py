"""y ~ ARNormal(mu, floor + sigma, rho), with outliers: see `numerics.autoregression`."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from scipy import ndimage, stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.families.base import Defaults, Known, Law, Linked, Parameter, Sums
from pymc_auxspline.families.normal import Normal
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.autoregressive import ARNormal
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.autoregression import (
    CHANCES,
    LONGEST_RUN,
    WIDTHS,
    Clock,
    read_clock,
    whitening,
    without_long_runs,
)
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.expressions import ZERO, Expression, log
from pymc_auxspline.numerics.jit import (
    Array,
    Bytes2D,
    Floats,
    Floats2D,
    Ints,
    in_place,
    inlined,
    inner,
    stack,
)
from pymc_auxspline.numerics.precision import LEAST_PRODUCT, MOST_PRODUCT, TINY
from pymc_auxspline.sampler.likelihood import Likelihood, Quadratic

_LOG_CHANCES = np.log(CHANCES)
_RUNNING_SHARES = CHANCES[1:].cumsum() / CHANCES[1:].sum()  # of the classes of an outlier
_OUTLIER_WEIGHTS = CHANCES[1:] / WIDTHS[1:]
# Below these log odds of a row's neighbours without it, a bound on its chance of being an outlier
# nearly always decides, with no exponential.
_QUIET_ODDS = 2.0
_QUIET_BOUND = float(_OUTLIER_WEIGHTS.sum() * np.exp(_QUIET_ODDS))
# The first guess at the outliers measures each residual against this percentile of the residuals
# among this many neighbours. A few outliers cannot move that, and it follows a varying sd.
USUAL_PERCENTILE, NEIGHBOURS = 80, 41
# The first guess puts a row in the next class if it is this many sds of its own class out.
CLEARLY_OUT = 4.0
RHO = Scalar.named("rho", "Uniform", -1.0, 1.0)


class SeriesLikelihood(Likelihood):
    """With the order of the rows in time, and the outliers' classes.

    Rows whose regular predecessor is the same gap away share their phi. So the gaps are kept in a
    table, which starts with those over one row and over two, and then has one for each longer
    run of outliers. A gap is negative if a negative rho flips its sign, and the first is infinite.
    """

    order: Ints
    ticks: Floats  # These five are in the order of time.
    signs: Floats
    series_of: Ints
    one_step: Ints  # The gap from the row before, and from the one before that.
    two_steps: Ints
    floor: float
    last_log_factor: float  # on sigma, in the row that was read last; and its exponential
    last_factor: float

    moves_classes: bool
    class_draws: Bytes2D
    previous: Ints
    gap_of_row: Ints
    gaps: Floats
    usual_gaps: int
    n_gaps: int
    factors: Floats2D  # For each gap: phi, 1 / (1 - phi**2), and the log of that.

    # For each gap: its rows; and with b the residual before and d the change from it, both in
    # sds, the sums of d d, d b and b b. These keep their digits as phi nears one.
    sums: Floats2D
    log_sds: float
    even: bool  # Every row has the same sigma, which the sums then leave out.
    summarised_at: Floats  # The levels of mu and of log sigma that the sums hold.
    series: Floats2D  # Work space: the residuals and their inverse sds, in the order of time.

    def outputs(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Record the classes, if they move."""
        return {"class_draws": (self.y.shape, np.int8)} if self.samples_latent else {}

    def set_latent(self, values: Ints, sampled: bool) -> None:
        """Take up a class for each row."""
        self.classes[:], self.moves_classes, self.samples_latent = values, sampled, sampled
        _find_predecessors(self)

    def neighbours(self) -> tuple[Ints, Ints]:
        """Return each row of a series but its first, and the row before it."""
        follows = np.diff(self.series_of) == 0
        return self.order[1:][follows], self.order[:-1][follows]

    def log_latent_prior(self) -> float:
        """Return the log prior of the classes, if they move."""
        return _log_prior_of_classes(self) if self.samples_latent else 0.0

    def hold_latent(self, recurring: Callable[[Array], Array]) -> None:
        """Take for outliers the residuals far from a running median, lest knots claim them."""
        self.moves_classes = False
        if self.samples_latent:
            y = (self.y - self.rows[0])[self.order]
            off = np.abs(y - ndimage.median_filter(y, 2 * LONGEST_RUN + 1, mode="nearest"))
            usual = (
                ndimage.percentile_filter(off, USUAL_PERCENTILE, NEIGHBOURS, mode="mirror")
                + self.floor
                + TINY
            )
            found = (off[:, None] > CLEARLY_OUT * WIDTHS[:-1] * usual[:, None]).sum(axis=1)
            self.classes[self.order] = without_long_runs(found)
            self.classes[recurring(self.classes > 0)] = 0
            _find_predecessors(self)

    def release_latent(self) -> None:
        """Let the classes move, if they are sampled."""
        self.moves_classes = self.samples_latent


@in_place
def _find_predecessors(own: SeriesLikelihood) -> None:
    """Find each regular row's predecessor, and the gap from it."""
    last, own.n_gaps = -1, own.usual_gaps
    for t in range(len(own.order)):
        i, gap = own.order[t], 0
        own.previous[i] = i
        if own.classes[i] == 0:
            if last >= 0:
                own.previous[i], gap = own.order[last], _usual_gap(own, last, t)
            if gap < 0:
                gap = own.n_gaps
                own.gaps[gap], own.n_gaps = _gap(own, last, t), gap + 1
            last = t
        own.gap_of_row[i] = gap
    own.summarised = False
    own.version += 1


@inlined
def _usual_gap(own: SeriesLikelihood, s: int, t: int) -> int:
    """Return the place in the table of the gap between two times, or -1."""
    return own.one_step[index(t)] if t == s + 1 else own.two_steps[index(t)] if t == s + 2 else -1


@inlined
def _gap(own: SeriesLikelihood, s: int, t: int) -> float:
    if own.series_of[s] != own.series_of[t]:
        return np.inf
    return float((own.ticks[t] - own.ticks[s]) * own.signs[s] * own.signs[t])


@inner
def _factors(gap: float, rho: float) -> tuple[float, float, float]:
    phi = abs(rho) ** abs(gap) * (-1.0 if rho < 0.0 and gap < 0.0 else 1.0)
    return phi, 1.0 / (1.0 - phi * phi), -np.log(1.0 - phi * phi)


@inner
def _write_factors(own: SeriesLikelihood) -> None:
    for gap in range(own.n_gaps):
        row = own.factors[gap]
        row[0], row[1], row[2] = _factors(own.gaps[gap], own.levels[2])


@inlined
def _sigma(own: SeriesLikelihood, i: int, usual: float) -> float:
    """Return a row's sigma, given its `usual` value without the floor.

    Under steps in the sd most rows are like the one before, and need no exponential.
    """
    if own.rows[1, i] != own.last_log_factor:
        own.last_log_factor, own.last_factor = own.rows[1, i], np.exp(own.rows[1, i])
    return float(own.floor + usual * own.last_factor)


@inlined
def _innovation(own: SeriesLikelihood, i: int, sigma: float) -> tuple[float, float]:
    """Return a row's phi, and the precision of its innovation. Call `_write_factors` first."""
    factors = own.factors[index(own.gap_of_row[i])]
    sd = WIDTHS[index(own.classes[i])] * sigma
    return factors[0], (1.0 - own.levels[2] ** 2) * factors[1] / sd**2


@inner
def _summarise(own: SeriesLikelihood) -> None:
    """Reduce the rows to four sums for each gap. If sigma is one number, leave it out of them."""
    usual = np.exp(own.levels[1])
    log_sds = 0.0
    product = 1.0
    even = True
    for i in range(index(len(own.y) if own.varies[1] else 0)):
        even &= own.rows[1, i] == 0.0
    for gap in range(own.n_gaps):
        for j in range(4):
            own.sums[gap, j] = 0.0
    for i in range(index(len(own.y))):
        sd = WIDTHS[index(own.classes[i])] * (1.0 if even else _sigma(own, i, usual))
        j = index(own.previous[i])
        row = own.sums[index(own.gap_of_row[i])]
        inverse = 1.0 / sd
        before = (own.y[j] - own.rows[0, j] - own.levels[0]) * inverse
        change = (own.y[i] - own.rows[0, i] - own.levels[0]) * inverse - before
        row[0], row[1] = row[0] + 1.0, row[1] + change * change
        row[2], row[3] = row[2] + change * before, row[3] + before * before
        product *= sd
        if not LEAST_PRODUCT < product < MOST_PRODUCT:
            log_sds, product = log_sds + np.log(product), 1.0
    own.log_sds = log_sds + np.log(product)
    own.even = even
    own.summarised = True
    own.summarised_at[0], own.summarised_at[1] = own.levels[0], own.levels[1]


@in_place
def _log_density(own: SeriesLikelihood) -> float:
    rho, moved = own.levels[2], own.summarised_at[0] != own.levels[0]
    if not abs(rho) < 1.0:
        return -np.inf
    if moved or not own.summarised or not (own.even or own.summarised_at[1] == own.levels[1]):
        _summarise(own)
    sigma = own.floor + np.exp(own.levels[1]) if own.even else 1.0
    precision = (1.0 - rho * rho) / sigma**2
    total = 0.5 * len(own.y) * np.log(precision) - own.log_sds
    for gap in range(own.n_gaps):
        sums = own.sums[gap]
        if sums[0] > 0.0:
            phi, inflation, log_inflation = _factors(own.gaps[gap], rho)
            squares = sums[1] + (1.0 - phi) * (2.0 * sums[2] + (1.0 - phi) * sums[3])
            total += 0.5 * (sums[0] * log_inflation - precision * inflation * squares)
    return float(total)


@in_place
def _score(own: SeriesLikelihood, p: int) -> None:
    usual = np.exp(own.levels[1])
    scores = own.scores[p]
    mean = own.rows[0]
    _write_factors(own)
    for i in range(index(len(own.y))):
        scores[i] = 0.0
    for i in range(index(len(own.y))):
        j = index(own.previous[i])
        sigma = _sigma(own, i, usual)
        phi, weight = _innovation(own, i, sigma)
        innovation = own.y[i] - mean[i] - own.levels[0]
        innovation -= phi * (own.y[j] - mean[j] - own.levels[0])
        if p:
            scores[i] = (weight * innovation**2 - 1.0) * (1.0 - own.floor / sigma)
        else:
            scores[i] += weight * innovation
            scores[j] -= weight * innovation * phi


@in_place
def _write_weights(own: SeriesLikelihood, quadratic: Quadratic) -> None:
    """Write w (r - phi s)**2 as w (1 - phi) r**2 + w phi (phi - 1) s**2 + w phi (r - s)**2."""
    usual, weights = 1.0 if own.scale_free else np.exp(own.levels[1]), quadratic.weight[0, 0]
    _write_factors(own)
    for row in own.order:  # A row's predecessor comes before it.
        i = index(row)
        phi, weight = _innovation(own, i, _sigma(own, i, usual))
        weights[i] = weight * (1.0 - phi)
        quadratic.coupling[i] = weight * phi
        quadratic.previous[i] = own.previous[i]
        weights[index(own.previous[i])] += weight * phi * (phi - 1.0)


@inlined
def _log_step(own: SeriesLikelihood, s: int, t: int) -> float:
    """Return the log density of the regular row at time t, if the one before it is at s."""
    if t >= len(own.order):
        return 0.0
    residual = own.series[0, index(t)]
    inverse = own.series[1, index(t)]
    if s < 0:
        return float(-0.5 * (residual * inverse) ** 2)
    gap = _usual_gap(own, s, t)
    if gap >= 0:
        factors = own.factors[index(gap)]
        phi, inflation, log_inflation = factors[0], factors[1], factors[2]
    else:
        phi, inflation, log_inflation = _factors(_gap(own, s, t), own.levels[2])
    innovation = (residual - phi * own.series[0, index(s)]) * inverse
    return float(0.5 * (log_inflation - inflation * innovation**2))


@inlined
def _pick_class(own: SeriesLikelihood, regular: float, odds: float, size: float) -> int:
    """Draw a class, given the weight of class 0 and the row's residual in sds.

    The densities are taken relative to the larger of class 0's and the widest's, so that a row
    which is hundreds of sds out still tells the classes of outliers apart.
    """
    uniform = own.rng.random()
    weights = stack()
    if odds < _QUIET_ODDS and uniform * (regular + _QUIET_BOUND) < regular:
        return 0
    of_widest = 0.5 * (size / WIDTHS[-1]) ** 2
    weights[0], picked = regular * np.exp(min(of_widest - odds, 0.0)), 0
    for c in range(1, len(WIDTHS)):
        exponent = min(odds - of_widest, 0.0) + (of_widest - 0.5 * (size / WIDTHS[c]) ** 2)
        weights[c] = weights[c - 1] + _OUTLIER_WEIGHTS[c - 1] * np.exp(exponent)
    while weights[picked] < uniform * weights[len(WIDTHS) - 1]:
        picked += 1
    return picked


@in_place
def _draw_classes(own: SeriesLikelihood) -> None:
    """Draw each row's class in turn, given the others.

    As an outlier a row has its own density, and joins its regular neighbours to each other. The
    row after a full run is regular for certain, so it pays no factor for that.
    """
    if not own.moves_classes:
        return
    n = len(own.order)
    usual = np.exp(own.levels[1])
    root = np.sqrt(1.0 - own.levels[2] ** 2)
    _write_factors(own)
    for t in range(index(n)):
        i = index(own.order[t])
        own.series[0, t] = own.y[i] - own.rows[0, i] - own.levels[0]
        own.series[1, t] = root / _sigma(own, i, usual)
    changed, last = False, -1
    for t in range(n):
        after = t + 1
        new = 0
        i = index(own.order[index(t)])
        while after < n and own.classes[index(own.order[index(after)])] > 0:
            after += 1
        run = after - last - 1
        if run <= LONGEST_RUN:
            odds = _log_step(own, last, after) - _log_step(own, last, t) - _log_step(own, t, after)
            regular = CHANCES[0] * (CHANCES[0] if run == LONGEST_RUN and after < n else 1.0)
            new = _pick_class(own, regular, odds, own.series[0, index(t)] * own.series[1, index(t)])
        changed, own.classes[i] = changed or new != own.classes[i], new
        last = t if new == 0 else last
    if changed:
        _find_predecessors(own)


@in_place
def _log_prior_of_classes(own: SeriesLikelihood) -> float:
    """Return the log probability of the classes. The row after a full run must be regular."""
    total, run = 0.0, 0
    for row in own.order:
        own_class = own.classes[index(row)]
        if run == LONGEST_RUN and own_class > 0:
            return -np.inf
        total += _LOG_CHANCES[index(own_class)] * (run < LONGEST_RUN)
        run = run + 1 if own_class > 0 else 0
    return float(total)


@in_place
def _switch_classes(
    own: SeriesLikelihood, row: int, start: int, length: int, uniform: float
) -> float:
    """Exchange class 0 and one other class in a run of rows."""
    if not own.moves_classes:
        return -np.inf
    other, t = 1, 0
    while other < len(CHANCES) - 1 and uniform > _RUNNING_SHARES[other - 1]:
        other += 1
    while own.order[t] != row:
        t += 1
    before = _log_prior_of_classes(own)
    for i in own.order[max(t + start, 0) : max(t + start + length, 0)]:
        if own.classes[i] == 0 or own.classes[i] == other:
            own.classes[i] = other - own.classes[i]
    _find_predecessors(own)
    return _log_prior_of_classes(own) - before


@in_place
def _record(own: SeriesLikelihood, draw: int) -> None:
    for i in range(index(own.class_draws.shape[1])):
        own.class_draws[draw, i] = own.classes[i]


def clock_of(known: Known, rows: int) -> Clock:
    """Return the order of the rows. A time with no axis stands for 0, 1, 2, ..."""
    time = known["time"] if np.ndim(known["time"]) else np.arange(float(rows))
    return read_clock(time, known.get("series", 0))


def in_time(normal: Defaults, known: Mapping[str, Expression], correlated: bool) -> Defaults:
    """Turn the normal family's model into this one's. Unless it is `correlated`, rho is zero."""
    mean, log_sigma = normal.predictors
    rho = RHO.value if correlated else ZERO
    if "errors" in log_sigma.offset.names:  # Those are the sds of y, and not of its innovations.
        log_sigma = Predictor(0.5 * log(1.0 - rho**2), log_sigma.offset)
    scalars = (*normal.scalars, RHO) if correlated else normal.scalars
    predictors = [mean, log_sigma, Predictor(rho)]
    return normal._replace(predictors=predictors, scalars=scalars, known=known)


class Autoregressive(Normal):
    """Correlated normal noise with outliers."""

    parameters = (*Normal.parameters, Parameter("rho", "identity", by_row=False))
    distribution = ARNormal
    variant_of = "normal"
    is_serial = True

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood, with no outliers."""
        n = len(y)
        clock = clock_of(known, n)
        steps = np.array([clock.gaps(1), clock.gaps(2)])
        distinct, places = np.unique(-steps, return_inverse=True)
        room = len(distinct) + n
        one_step, two_steps = places.reshape(2, n)
        likelihood = SeriesLikelihood(
            y,
            3,
            order=clock.order,
            ticks=clock.ticks,
            signs=clock.signs,
            series_of=clock.series,
            one_step=one_step,
            two_steps=two_steps,
            floor=float(known["floor"]),
            last_factor=1.0,
            classes=np.zeros(n, np.int64),
            previous=np.zeros(n, np.int64),
            gap_of_row=np.zeros(n, np.int64),
            gaps=np.append(-distinct, np.zeros(n)),
            usual_gaps=len(distinct),
            factors=np.zeros((room, 3)),
            sums=np.zeros((room, 4)),
            summarised_at=np.zeros(2),
            series=np.zeros((2, n)),
            log_density=_log_density,
            score=_score,
            write_weights=_write_weights,
            draw_latent=_draw_classes,
            switch_classes=_switch_classes,
            record=_record,
            scale_free=not known["floor"],
            correlated=True,
        )
        likelihood.set_latent(np.zeros(n, np.int64), False)
        return likelihood

    def law(self, eta: Linked, known: Known) -> Law:
        """Return the distribution of each regular row on its own."""
        return stats.norm(eta[0], (known["floor"] + np.exp(eta[1])) / np.sqrt(1.0 - eta[2] ** 2))

    def _whitened(
        self, y: Floats, eta: Linked, known: Known
    ) -> Iterator[tuple[Floats, Floats, Floats, Ints]]:
        """Yield, for each draw, the innovations and what `whitening` gives."""
        clock = clock_of(known, len(y))
        classes = known.get("outliers", 0)
        for mu, log_sigma, rho, own_classes in zip(
            *np.broadcast_arrays(*eta, classes), strict=True
        ):
            own, lag, previous = whitening(
                clock, own_classes, known["floor"] + np.exp(log_sigma), rho[0]
            )
            yield own * (y - mu) - lag * (y - mu)[previous], own, lag, previous

    def normal_scores(
        self, y: Floats, eta: Linked, known: Known, rng: np.random.Generator
    ) -> Floats:
        """Return the innovations."""
        return np.array([white for white, *_ in self._whitened(y, eta, known)])

    def pointwise(self, y: Floats, eta: Linked, known: Known) -> Floats:
        """Return the log density of each value given all the others."""
        rows = []
        for white, own, lag, previous in self._whitened(y, eta, known):
            precision = own**2 + np.bincount(previous, lag**2, len(y))
            gradient = own * white - np.bincount(previous, lag * white, len(y))
            rows.append(0.5 * (np.log(precision / (2.0 * np.pi)) - gradient**2 / precision))
        return np.array(rows)

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood."""
        mu, sigma, rho = values
        sigma = sigma + pt.constant(known["floor"], dtype="float64") if known["floor"] else sigma
        classes, series = known.get("outliers"), known.get("series")
        ARNormal(name, mu, sigma, rho, known["time"], classes, series, observed=y)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read mu, sigma, rho and the clock. A number added to sigma is its floor."""
        mu, sigma, rho, time, classes, series = arguments
        floor, sigma = split.floor(sigma)
        parameters = [self.read_first(split, link, mu), split.log(sigma), split.identity(rho)]
        known = {"time": time, "floor": floor, "outliers": classes}
        return Sums(parameters, known | ({"series": series} if series.ndim else {}))


FAMILY = Autoregressive()
