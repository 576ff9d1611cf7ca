"""One test for every move.

Draw the parameters from the prior and y given them, so that the parameters are an exact draw
from their posterior. A valid update leaves them one, so no statistic may drift, on average, from
before the update to after it.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg, special, stats

from pymc_auxspline.data.inputs import Axis
from pymc_auxspline.model.options import Options, make_frame
from pymc_auxspline.sampler.general import GeneralUpdater
from pymc_auxspline.sampler.normal import Noise, NormalUpdater
from pymc_auxspline.sampler.state import Draw
from pymc_auxspline.numerics.curve import active_knots, evaluate
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.numerics.term import Settings
from tests import dense

# About 4,000 statistics are tested in all, so a correct sampler fails once in 500 seeds.
THRESHOLD = 5.0
X = np.round(np.random.default_rng(0).permutation(np.linspace(0, 1, 30) ** 1.2), 2)  # With ties.
# Identical, overlapping, apart, and of no width.
MIXED = ((0.1, 0.6), (0.1, 0.6), (0.1, 0.6), (0.4, 0.75), (0.8, 0.9), (0.77, 0.77))
TRIALS = 6


class Case(NamedTuple):
    likelihood: str
    options: tuple

    def __str__(self):
        return "-".join(
            [
                self.likelihood,
                *(f"{key}={value}" for key, value in self.options if key != "intervals"),
            ]
        )


def case(likelihood, **options):
    return Case(likelihood, tuple(options.items()))


def make_term(x, leverage=None, **options):
    frame = make_frame(x, Axis(), Options(**options))
    settings = Settings.from_vector(frame.settings)
    return Term(
        settings.space(frame.domain),
        x,
        frame.sites,
        frame.counts,
        frame.intervals,
        frame.log_prior,
        settings.limits() if leverage is None else settings.limits()._replace(leverage=leverage),
        max(settings.curves, 1),
        settings.intercept,
        settings.learn_c,
        frame.start_z,
        frame.start_gamma,
    )


def noise_model(value):
    """sigma = softplus(s), which is not the log transform, with s ~ N(0, 0.5**2)."""
    sigma = math.log1p(math.exp(min(value, 700.0)))
    return Noise(value, sigma, sigma, -2.0 * value**2, special.expit(value) / max(sigma, 1e-300))


class Likelihood:
    """Binomial for one curve. For two, Student's t with a scale that follows the second."""

    entangled = False

    def __init__(self, term):
        self.rows, self.y = (
            np.searchsorted(
                term.sites, term.x % (term.space.upper if term.space.periodic else np.inf)
            ),
            None,
        )

    def simulate(self, rng, curve):
        f = curve[:, self.rows]
        return (
            rng.binomial(TRIALS, special.expit(f[0]))
            if len(f) == 1
            else f[0] + np.exp(np.tanh(f[1])) * rng.standard_t(5, f.shape[1])
        )

    def log(self, curve, draw=None):
        f = curve[:, self.rows]
        if len(f) == 1:
            return float(np.sum(self.y * f[0] - TRIALS * np.logaddexp(0, f[0])))
        return float(
            -np.sum(
                np.tanh(f[1]) + 3 * np.log1p(((self.y - f[0]) / np.exp(np.tanh(f[1]))) ** 2 / 5)
            )
        )

    def gradient(self, curve):
        f = curve[:, self.rows]
        if len(f) == 1:
            slopes = [self.y - TRIALS * special.expit(f[0])]
        else:
            scale = np.exp(np.tanh(f[1]))
            r = (self.y - f[0]) / scale
            slopes = [
                6 * r / (5 + r**2) / scale,
                (6 * r**2 / (5 + r**2) - 1) * (1 - np.tanh(f[1]) ** 2),
            ]
        return np.array([np.bincount(self.rows, slope) for slope in slopes])


def prior_knots(term, rng):
    slots, counts = len(term.intervals), np.arange(term.max_knots + 1)
    chance = special.softmax(term.log_prior + np.log(special.comb(slots, counts)))
    while True:
        z = (rng.permutation(slots) < rng.choice(counts, p=chance)).astype(np.int64)
        gamma = rng.uniform(*term.intervals.T)
        knots = np.sort(gamma[z == 1])
        ring = (
            np.append(knots, knots[:1] + term.space.upper)
            if term.space.periodic and len(knots) > 1
            else knots
        )
        if (np.diff(ring) >= term.limits.min_gap).all():
            rows = dense.design(term.space, knots, term.x)
            full = linalg.svdvals(rows)[-1] > 1e-5 and rows.shape[1] <= len(term.sites)
            if full and rng.random() < term.limits.leverage / dense.leverage(rows):
                return z, gamma, rows


@functools.cache
def prior_draws(options, count):
    """Return the term, and draws of it for a scale of one, with a value for the noise."""
    options, rng, draws = dict(options), np.random.default_rng(1), []
    term = make_term(X, **{"n_knots": pm.Poisson.dist(2.5), "max_knots": 5, **options})
    for _ in range(count):
        z, gamma, rows = prior_knots(term, rng)
        n, m = rows.shape
        c = (
            n * (rng.uniform(size=term.curves) ** -2 - 1)
            if term.learn_c
            else np.full(term.curves, float(options["c"]))
        )
        beta = np.zeros((term.curves, term.size))
        for row, spread in zip(beta, c, strict=True):
            row[:m] = linalg.solve_triangular(
                linalg.qr(rows, mode="r")[0][:m], rng.normal(size=m)
            ) * np.sqrt(spread)
            if term.learn_c or not term.intercept:
                row[:m] += term.intercept * rng.standard_cauchy() - np.mean(rows @ row[:m])
        draws.append((Draw(z, gamma, beta, c), rng.normal(0, 0.5)))
    return term, draws


def _curve(term, draw):
    curve = evaluate(term.space, active_knots(draw.z, draw.gamma), draw.beta, term.sites, 0)
    return curve if term.intercept else curve - (curve @ term.counts)[:, None] / len(term.x)


def drift(case, update, replicates, bias=0.0, **wrong):
    """Return the largest z-score of a statistic's drift, and the share of states that moved."""
    (term, draws), rng = prior_draws(case.options, replicates), np.random.default_rng(2)
    term = dataclasses.replace(term, **wrong)
    likelihood, normal = Likelihood(term), case.likelihood == "normal"
    updater = NormalUpdater(term, rng) if normal else GeneralUpdater(term, likelihood, rng)
    updater.bias, updater.chain.windows[:2] = bias, [[0.2, 0.4], [0.5, 0.8]]
    for entry in updater.chain.archive[:40]:
        z, gamma, _ = prior_knots(term, rng)
        entry[: z.sum() + 1] = z.sum(), *np.sort(gamma[z == 1])
    updater.chain.archive[40:] = np.tile(updater.chain.archive[:40], (4, 1))

    def statistics(draw, sigma):
        curve, knots = _curve(term, draw), active_knots(draw.z, draw.gamma)
        if normal:
            fit = -np.sum((likelihood.y - curve[0, likelihood.rows]) ** 2) / (2 * sigma**2) - len(
                X
            ) * np.log(sigma)
        else:
            fit = likelihood.log(curve)
        gaps = np.diff(np.concatenate([[0.0], knots, [1.0]]))
        return [
            len(knots),
            gaps[0],
            gaps.min(),
            np.abs(knots - 0.5).sum(),
            draw.z[0],
            curve[0, 3],
            np.abs(curve[-1]).max(),
            fit,
            draw.c[0],
            sigma,
        ]

    pairs = []
    for draw, value in draws:
        noise = noise_model(value) if normal else Noise(0.0, 1.0, 0.5)
        draw = draw._replace(beta=draw.beta * noise.scale)
        if normal:
            likelihood.y = rng.normal(_curve(term, draw)[0, likelihood.rows], noise.sigma)
            updater.set_response(likelihood.y, likelihood.rows)
            ready = updater.begin(draw, noise)
        else:
            likelihood.y = likelihood.simulate(rng, _curve(term, draw))
            updater.reference.reset(np.zeros_like(updater.curve), np.ones((1, 1)))
            ready = updater.begin(draw, np.full(term.curves, noise.scale))
        after = update(updater) if ready else draw
        pairs.append(
            [
                statistics(draw, noise.sigma),
                statistics(after, updater.noise.sigma if normal else 1.0),
            ]
        )
    pairs = np.array(pairs).round(9)  # Rounding error is not a move.
    ranks = stats.rankdata(pairs.reshape(-1, pairs.shape[-1]), axis=0).reshape(pairs.shape)
    change = ranks[:, 1] - ranks[:, 0]
    scores = change.sum(axis=0) / np.sqrt((change**2).sum(axis=0) + 1e-300)
    return np.abs(scores).max(), (change[:, [0, 1, 2, 3, 8, 9]] != 0).any(axis=1).mean()
