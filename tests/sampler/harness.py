"""One test for every move.

Draw the parameters from the prior and y given them, so that the parameters are an exact draw
from their posterior. A valid update leaves them one, so no statistic may drift, on average, from
before the update to after it.
"""

import functools
import types
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg, sparse, special, stats

from pymc_auxspline.data.inputs import Axis
from pymc_auxspline.data.levels import Levels
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.model import options as term_options
from pymc_auxspline.numerics.autoregression import WIDTHS
from pymc_auxspline.numerics.curve import evaluate
from pymc_auxspline.numerics.expressions import ZERO, Expression, Table, exp, expression, log
from pymc_auxspline.numerics.jit import kernel
from pymc_auxspline.numerics.linking import dispatcher_of
from pymc_auxspline.sampler.chain import Sampler
from pymc_auxspline.sampler.knots import evidence, layout, pieces, sweep
from pymc_auxspline.sampler.knots.state import Draw
from pymc_auxspline.sampler.likelihood import Likelihood
from pymc_auxspline.sampler.linear import LinearState
from pymc_auxspline.sampler.term.spline import Attachment, SplineState
from tests import dense

# About 6,000 statistics are tested in all, so a correct sampler fails once in 300 seeds.
THRESHOLD = 5.0
TIME = np.random.default_rng(0).permutation(np.linspace(0, 1, 30) ** 1.2)
X = np.round(TIME, 2)  # With ties.
# Identical, overlapping, apart, and of no width.
MIXED = ((0.1, 0.6), (0.1, 0.6), (0.1, 0.6), (0.4, 0.75), (0.8, 0.9), (0.77, 0.77))
TRIALS = 6
RHO, CLASSES = 0.8, (np.arange(30) % 11 == 3).astype(np.int64)
SDS, MULTIPLIER = np.exp(np.sin(np.arange(30.0))), np.cos(np.arange(30.0))
TWO_LEVELS = Levels(["a", "b"])


class Case(NamedTuple):
    likelihood: str  # "normal", "weighted", "correlated" or "other"
    options: tuple

    def __str__(self):
        shown = (f"{key}={value}" for key, value in self.options if key != "intervals")
        return "-".join([self.likelihood, *shown])


def case(likelihood, **options):
    return Case(likelihood, tuple(options.items()))


def make_term(x, **options):
    return term_options.make_term(x, Axis(), term_options.Options(**options))


def attach(term, by=None):
    """Each row reads every curve, or with `by` one of two levels, or a multiple of one curve."""
    n, curve = len(term.x), np.arange(term.curves)[:, None]
    reads = term.site_of_row + len(term.sites) * (
        np.arange(n)[None] % 2 if by == "level" else curve
    )
    multiplier = np.resize(MULTIPLIER if by == "number" else 1.0, reads.shape)
    return Attachment(tuple(range(len(reads))), reads, multiplier)


def interpreted(module, **replaced):
    """Return a module's functions as plain Python, with some names that they use replaced."""
    names = dict(vars(module))
    for name, item in vars(module).items():
        function = getattr(dispatcher_of(item), "py_func", item)
        if isinstance(function, types.FunctionType) and function.__module__ == module.__name__:
            names[name] = types.FunctionType(function.__code__, names)
    names.update(replaced)
    return types.SimpleNamespace(**names)


# The sd of the noise is softplus(s), which is not the log transform, with s ~ N(0, 0.5**2).
S = Expression("s")
SIGMA, LOG_PRIOR = log(1.0 + exp(S)), -2.0 * S**2


class View:
    """Binomial for one curve. For two, Student's t with a scale that follows the second."""

    def __init__(self, rows, n):
        self.likelihood = own = Likelihood(np.zeros(n), rows)

        def score(parameter):
            own.scores[:] = self.gradient(own.rows)

        own.assign(log_density=lambda: self.log(own.rows), score=score)
        self.y = own.y

    def simulate(self, rng, f):
        if len(f) == 1:
            return rng.binomial(TRIALS, special.expit(f[0]))
        return f[0] + np.exp(np.tanh(f[1])) * rng.standard_t(5, f.shape[1])

    def log(self, f):
        if len(f) == 1:
            return float(np.sum(self.y * f[0] - TRIALS * np.logaddexp(0, f[0])))
        r = (self.y - f[0]) / np.exp(np.tanh(f[1]))
        return float(-np.sum(np.tanh(f[1]) + 3 * np.log1p(r**2 / 5)))

    def gradient(self, f):
        if len(f) == 1:
            return self.y - TRIALS * special.expit(f)
        scale = np.exp(np.tanh(f[1]))
        r = (self.y - f[0]) / scale
        return np.array(
            [6 * r / (5 + r**2) / scale, (6 * r**2 / (5 + r**2) - 1) * (1 - np.tanh(f[1]) ** 2)]
        )


def prior_knots(term, rng, resolution=0):
    slots, counts = len(term.intervals), np.arange(term.max_knots + 1)
    chance = special.softmax(term.log_prior + np.log(special.comb(slots, counts)))
    while True:
        z = (rng.permutation(slots) < rng.choice(counts, p=chance)).astype(np.int64)
        gamma = rng.uniform(*term.intervals.T)
        if term.settings.by_rank:
            edges = dense.bin_edges(term)
            picked = rng.integers(len(edges) - 1, size=z.sum())
            gamma[z == 1] = rng.uniform(edges[picked], edges[picked + 1])
        knots = np.sort(gamma[z == 1])
        if resolution and rng.exponential() < dense.thin_cost(term, knots, resolution):
            continue
        closed = term.space.periodic and len(knots) > 1
        ring = np.append(knots, knots[:1] + term.space.upper) if closed else knots
        if (np.diff(ring) >= term.settings.min_gap).all():
            precision = dense.precision(term, knots)
            if linalg.eigvalsh(precision)[0] > 1e-10:
                flat = term.settings.flat and rng.random() < term.settings.flat
                return (
                    z,
                    gamma,
                    dense.precision(term, knots, flat),
                )


@functools.cache
def prior_draws(options, count, tied=True):
    """Return the term, and draws of it for a scale of one, with a value for the noise."""
    options, rng, draws = dict(options), np.random.default_rng(1), []
    options |= {"curves": TWO_LEVELS} if options.pop("by", None) == "level" else {}
    resolution, x = options.pop("resolution", 0), X if tied else TIME
    x = x**3 if options.pop("skewed", False) else x
    term = make_term(x, **{"n_knots": pm.Poisson.dist(2.5), "max_knots": 5, **options})
    settings, n = term.settings, len(X)
    for _ in range(count):
        z, gamma, precision = prior_knots(term, rng, resolution)
        m, c = len(precision), n * (rng.uniform(size=term.curves) ** -2 - 1)
        none = settings.select * (z.sum() == 0) * (rng.random(term.curves) < 0.5)
        c = (
            np.where(none, rng.lognormal(-15, 1, term.curves), c)
            if settings.learn_c
            else 0 * c + options["c"]
        )
        means = dense.design(term.space, np.sort(gamma[z == 1]), term.x).mean(axis=0)
        beta = np.zeros((term.curves, term.size))
        for row, spread in zip(beta, c, strict=True):
            shape = linalg.solve_triangular(linalg.cholesky(precision), rng.normal(size=m))
            if settings.monotone:
                shape = (
                    settings.monotone
                    * np.maximum(rng.normal(size=m), 0).cumsum()
                    * (12 / n / max(m - 1, 1)) ** 0.5
                )
            level = (
                rng.standard_cauchy() if settings.learn_c else rng.normal() * (spread / n) ** 0.5
            )
            row[:m] = (shape - means @ shape) * spread**0.5 + settings.intercept * level
        draws.append((Draw(z, gamma, beta, c), rng.normal(0, 0.5)))
    return term, draws


def largest_drift(pairs):
    """Return the largest z-score of a statistic's change in rank, and each one's changes."""
    pairs = np.array(pairs).round(9)  # Rounding error is not a move.
    ranks = stats.rankdata(pairs.reshape(-1, pairs.shape[-1]), axis=0).reshape(pairs.shape)
    change = ranks[:, 1] - ranks[:, 0]
    scores = change.sum(axis=0) / np.sqrt((change**2).sum(axis=0) + 1e-300)
    return np.abs(scores).max(), change


class Rig:
    """One term under one of the four likelihoods, on plain arrays."""

    def __init__(self, kind, term, by, rng, others=None):
        self.kind, self.term, self.attachment = kind, term, attach(term, by)
        n, rows, table = len(term.x), len(self.attachment.reads), Table({})
        if kind == "other":
            self.view = View(rows, n)
            likelihood, numbers, scale = self.view.likelihood, [ZERO] * rows, expression(0.5)
        else:
            sds = np.ones(n) if kind == "normal" else np.resize(SDS, n)
            family = FAMILIES["autoregressive" if kind == "correlated" else "normal"]
            likelihood = family.likelihood(np.zeros(n), {"time": term.x, "floor": 0.0})
            likelihood.offsets[1], likelihood.varies[1] = np.log(sds), kind != "normal"
            self.sds, numbers, scale = sds, [ZERO, log(SIGMA)], SIGMA
            if kind == "correlated":
                likelihood.set_latent(np.resize(CLASSES, n), False)
                numbers.append(expression(RHO))
        likelihood.rng, self.likelihood, slots = rng, likelihood, len(term.intervals)
        beta, c = np.zeros((term.curves, term.size)), np.full(term.curves, 50.0)
        first = Draw(np.zeros(slots, np.int64), term.intervals.mean(axis=1), beta, c)
        self.state = SplineState(term, self.attachment, table, [scale] * term.curves, first, False)
        components = {"f": self.state} | (others(table) if others else {})
        free = [] if kind == "other" else ["s"]
        self.sampler = Sampler(
            likelihood, components, table, numbers, free, LOG_PRIOR if free else ZERO
        )
        self.predictor = self.sampler.predictors[0]
        self.sampler.start()

    @functools.cached_property
    def covariance(self):
        if self.kind == "correlated":
            return dense.correlated(self.term.x, self.sds, RHO, WIDTHS[self.likelihood.classes])
        return np.diag(self.sds**2)

    @functools.cached_property
    def root(self):
        return linalg.cholesky(self.covariance)

    @functools.cached_property
    def whiten(self):
        return linalg.inv(self.root)

    def forget_covariance(self):
        """The outliers have changed."""
        for name in ("covariance", "root", "whiten"):
            vars(self).pop(name, None)

    @property
    def scale(self):
        return self.sampler.table.values[self.state.scale_places[0]]

    def set_noise(self, value):
        self.sampler.set_input("s", value)
        self.sampler.hand_over()

    def read(self, curve):
        own, groups = curve.ravel()[self.attachment.reads], self.sampler.components.get("u")
        return own * self.attachment.multiplier + (0.0 if groups is None else groups.share)

    def draw(self):
        state = self.state
        layout.fill(state.chain, state.plan.shuffle, state.plan.redraw, state.draw)
        return Draw(*map(np.copy, state.draw))

    def curve(self, draw):
        term = self.term
        curve = evaluate(term.space, np.sort(draw.gamma[draw.z == 1]), draw.beta, term.sites, 0)
        return (
            curve
            if term.settings.intercept
            else curve - (curve @ term.counts)[:, None] / len(term.x)
        )

    def observe(self, y):
        self.likelihood.y[:] = y
        self.likelihood.version += 1

    def simulate(self, rng, draw):
        f = self.read(self.curve(draw))
        if self.kind == "other":
            return self.view.simulate(rng, f)
        return f[0] + self.scale * rng.normal(size=len(f[0])) @ self.root

    def statistics(self, draw):
        curve, knots = self.curve(draw), np.sort(draw.gamma[draw.z == 1])
        f, gaps = self.read(curve), np.diff(np.r_[0.0, knots, 1.0])
        if self.kind == "other":
            fit = self.view.log(f)
        else:
            white = (self.likelihood.y - f[0]) @ self.whiten / self.scale
            fit = -white @ white / 2 - len(white) * np.log(self.scale)
        places = [len(knots), gaps[0], gaps.min(), np.abs(knots - 0.5).sum(), draw.z[0]]
        groups = self.sampler.components.get("u")
        others = [np.log(draw.c[0]), self.scale, 0.0 if groups is None else groups.values.std()]
        return [*places, curve[0, 3], np.abs(curve[-1]).max(), fit, *others]


def groups_along_x(table):
    """Eight groups, within each of which x varies little."""
    design = sparse.csr_array(1.0 * ((X * 7.99).astype(int)[:, None] == np.arange(8)))
    return {"u": LinearState(0, design, table, expression(0.1), expression(0.3))}


def drift(case, update, replicates, prepare=None, others=None):
    """Return the largest z-score of a statistic's drift, and the share of states that moved.

    `update` takes the rig, and `prepare` may plant an error in it first.
    """
    (term, draws), rng = (
        prior_draws(case.options, replicates, case.likelihood != "correlated"),
        np.random.default_rng(2),
    )
    rig = Rig(case.likelihood, term, dict(case.options).get("by"), rng, others)
    state, pairs = rig.state, []
    rig.sampler.set_resolutions({"f": dict(case.options).get("resolution", 0)})
    state.chain.windows[:2] = [[0.2, 0.4], [0.5, 0.8]]
    state.chain.leaps[:2], state.chain.leaps_seen = [0.3, 0.7], 2
    for row, (draw, _) in enumerate(draws[-40:]):
        knots = np.sort(draw.gamma[draw.z == 1])
        state.chain.archive[row::40, : len(knots) + 1] = len(knots), *knots
    if prepare:
        prepare(rig)
    for draw, value in draws[:-40]:
        rig.set_noise(value)
        if others:
            rig.sampler.components["u"].take(rng.normal(0.1, 0.3, 8))
        draw = draw._replace(beta=draw.beta * rig.scale)
        rig.observe(rig.simulate(rng, draw))
        before = rig.statistics(draw)
        with np.errstate(all="ignore"):
            if state.take(draw):
                rig.sampler.add_up()
                update(rig)
                draw = rig.draw()
        pairs.append([before, rig.statistics(draw)])
    score, change = largest_drift(pairs)
    return score, (change[:, [0, 1, 2, 3, 8, 9]] != 0).any(axis=1).mean()


@kernel
def biased_sweep(chain, moves, n_moves, bias):
    """`sweep`, with an error added to every log ratio."""
    old, new = chain.current, chain.proposal
    if not (sweep.start_afresh(chain) and evidence.factor(chain, old)):
        return False
    for _ in range(n_moves):
        move, log_ratio = sweep.propose(chain, moves)
        if log_ratio > -np.inf:
            pieces.update_pieces(chain, False)
            if evidence.factor(chain, new):
                sweep.decide(chain, move, log_ratio + new.evidence - old.evidence + bias, True)
    return evidence.factor(chain, old)
