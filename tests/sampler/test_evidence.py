"""The engine's incremental sums against a dense recomputation."""

import numpy as np
import pytest
from scipy import linalg, sparse, stats

from pymc_auxspline.likelihoods.base import Whitening
from pymc_auxspline.numerics import sparse_normal
from pymc_auxspline.numerics.jit import kernel
from pymc_auxspline.sampler import evidence, layout
from pymc_auxspline.sampler.coefficients import colour, measure_fit, whiten
from pymc_auxspline.sampler.linear import Block, JointLaw, LinearPart
from pymc_auxspline.sampler.moves.rejection import explained_bounds
from pymc_auxspline.sampler.normal import NormalUpdater
from pymc_auxspline.sampler.state import SINGULAR
from pymc_auxspline.sampler.sweep import refactor, sweep
from pymc_auxspline.sampler.tuning.plan import FREE_MOVES, make_plan
from tests import dense
from tests.helpers import wiggle
from tests.sampler.harness import TWO_LEVELS, Rig, attach, make_term

KINDS = [
    {"degree": 0}, {"degree": 1, "jumps": True}, {"degree": 1}, {"degree": 2, "ends": "natural"},
    {"degree": 3}, {"degree": 3, "c": 50}, {"degree": 5}, {"degree": 3, "period": 0.31},
    {"degree": 3, "intercept": False},
]  # fmt: skip


@kernel
def short_way(chain):
    evidence.score(chain, chain.current)
    return chain.current.evidence[0]


def chain_at(x, y, knots, **options):
    """A chain under the paper's prior, with noise of sd one and g = 50."""
    term = make_term(x, **{"c": 50, **options})
    updater = NormalUpdater(term, attach(term), Whitening(y), np.random.default_rng(0))
    updater.focus(Whitening(y), y, True)
    updater.chain.current.c[:] = 50.0
    assert layout.load(updater.chain, np.ones(len(knots), np.int64), np.array(knots, float))
    assert refactor(updater.chain)
    return updater.chain, make_plan(term, FREE_MOVES, False).moves


def explained(chain):
    return measure_fit(chain)[2] * 51 / 50


@pytest.mark.parametrize("options", KINDS, ids=str)
@pytest.mark.parametrize("kind", ["normal", "weighted", "correlated"])
def test_evidence_after_many_moves(options, kind):
    x, y, _ = wiggle(120)
    term = make_term(x if kind == "correlated" else x.round(2), **options)
    rig = Rig(kind, term, "number" if kind == "weighted" else None, np.random.default_rng(0))
    rig.scalars.values[:] = -1.0
    rig.scalars.turn()
    rig.observe(y)
    chain = rig.updater.chain
    assert refactor(chain)
    rig.predictor.update(lambda updater: None, False)
    chain.given.level_variance[:], chain.current.c[:] = 2.0, 50.0
    by = np.ones(len(y)) if rig.attachment.weight is None else rig.attachment.weight[0]
    differences, counts = [], set()
    for _ in range(25):
        assert sweep(chain, make_plan(term, FREE_MOVES, True).moves, 150)
        knots, spread = chain.current.knots[: chain.current.k[0]], chain.current.c[0] * rig.scale**2
        prior = dense.curve_covariance(term, knots, spread, 2.0 * term.settings.intercept)
        covariance = prior * by * by[:, None] + rig.scale**2 * rig.covariance
        found = chain.current.evidence[0]
        assert short_way(chain) == pytest.approx(found, abs=1e-5)
        differences.append(
            stats.multivariate_normal.logpdf(
                y, cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
            )
            - found
        )
        counts.add(len(knots))
    assert np.ptp(differences) < 1e-4  # They differ by a constant.
    assert len(counts) > 1


@pytest.mark.parametrize("n", [3_000, 1_000_000])
def test_clustered_knots_far_from_the_origin(n):
    rng = np.random.default_rng(0)
    x = 1.7e9 + np.sort(rng.uniform(0, 1e6, n))
    y = 300 + 5 * (x > x[n // 3]) + rng.normal(size=n)
    chain, moves = chain_at(x, y, [*x[n // 3 + np.arange(-4, 5, 2)] + 1e-3, x[-40], x[-20]])
    for n_moves in (0, 5000):
        assert sweep(chain, moves, n_moves)
        rows = dense.design(chain.space, chain.current.knots[: chain.current.k[0]], x)
        squares = np.sum(((y - y.mean()) @ linalg.qr(rows, mode="economic")[0]) ** 2)
        assert explained(chain) == pytest.approx(squares, abs=2e-3)


def carried(x, y, before, after, **options):
    """The curves of a draw's noise at some knots, and of that noise carried whole to others."""
    chain, noise = chain_at(x, y, before, **options)[0], []

    def go_to(knots):
        assert layout.load(chain, np.ones(len(knots), np.int64), np.array(knots))
        assert refactor(chain)

    for _ in range(1000):
        go_to(before)
        colour(chain, 0.0, 0.0)
        layout.save(chain)
        whiten(chain, 0.0)
        go_to(after)
        colour(chain, 1.0, 0.0)
        noise.append([chain.saved_beta[0].copy(), chain.beta[0].copy()])
    designs = [dense.design(chain.space, np.array(knots), x) for knots in (before, after)]
    betas = np.swapaxes(noise - np.mean(noise, axis=0), 0, 1)
    return [beta[:, : rows.shape[1]] @ rows.T for beta, rows in zip(betas, designs, strict=True)]


@pytest.mark.parametrize("options", KINDS[:5], ids=str)
def test_noise_stays_in_place_when_every_knot_moves_and_more_are_born(options):
    x, y, _ = wiggle(300)
    fewer, more = [0.3, 0.5, 0.7, 0.85], [0.08, 0.16, 0.301, 0.501, 0.701, 0.851]
    for pair in ((fewer, more), (more, fewer)):
        old, new = (curve[:, x > 0.72] for curve in carried(x, y, *pair, **options))
        assert np.corrcoef(old.ravel(), new.ravel())[0, 1] > 0.9  # By their order, it is near 0.


@pytest.mark.parametrize("c", [50, None])
def test_singular_proposals_are_rejected_and_counted(c):
    x, y, _ = wiggle(8)
    chain, moves = chain_at(x, y, [], degree=0, c=c)
    for _ in range(50):
        sweep(chain, moves, 20)
        knots = chain.current.knots[: chain.current.k[0]]
        assert len(set(np.searchsorted(np.sort(x), knots))) == len(knots)
    assert chain.tally[SINGULAR, 0] > 0


@pytest.mark.parametrize("options", [*KINDS[:5], {"degree": 3, "period": 1.0}], ids=str)
def test_the_rejection_bound_holds(options):
    x, y, _ = wiggle(60)
    others = np.array([0.3, 0.62])
    chain = chain_at(x, y, others, **options)[0]
    places = np.linspace(x.min(), x.max(), 400)[1:-1]
    bounds, tried = explained_bounds(chain, others, np.searchsorted(chain.tree.x, places)), 0
    for place, bound in zip(places, bounds, strict=True):
        if layout.load(chain, np.ones(3, np.int64), np.append(others, place)) and refactor(chain):
            assert explained(chain) <= bound + 1e-6
            tried += 1
    assert tried > 250


@pytest.mark.parametrize("options", [*KINDS, {"degree": 2, "by": "level"}], ids=str)
def test_the_joint_law_against_a_dense_one(options):
    (x, y, _), rng, options = wiggle(90), np.random.default_rng(0), dict(options)
    by, sds = options.pop("by", "number"), rng.uniform(1, 2, 90)
    term = make_term(x, **options, curves=TWO_LEVELS if by == "level" else None)
    groups = np.arange(90)[:, None] % 30 == np.arange(30)
    block, attachment = Block(sparse.csr_array(1.0 * groups)), attach(term, by)
    block.mean, block.sd, knots = 0.3, 0.7, np.quantile(term.sites, [0.2, 0.5, 0.9]) + 1e-4
    updater = NormalUpdater(term, attachment, Whitening(y, 1 / sds), rng)
    assert layout.load(updater.chain, np.ones(3, np.int64), knots) and refactor(updater.chain)
    updater.chain.current.c[:], updater.chain.given.level_variance[:] = 50.0, 2.0
    law = JointLaw(LinearPart([block], 90), [updater])
    law.follow()
    found = law.solve(Whitening(y, 1 / sds), y, 4.0, np.eye(law.size))
    shares = np.array([law.share(vector) for vector in found])
    prior = dense.curve_covariance(term, knots, 50.0, 2.0 * term.settings.intercept)
    curve, weight = attachment.places[0] // len(term.sites), updater.first_rows[1]
    prior = prior * (curve[:, None] == curve) * weight * weight[:, None] + 0.49 * groups @ groups.T
    gain = linalg.solve(prior + np.diag(sds**2 / 4), prior).T
    np.testing.assert_allclose(shares[0], 0.3 + gain @ (y - 0.3), atol=1e-8)
    np.testing.assert_allclose(shares[1:].T @ shares[1:], prior - gain @ prior, atol=1e-8)
    law.write(found[0])
    np.testing.assert_allclose(updater.share()[0] + groups @ block.values, shares[0], atol=1e-10)


def test_the_sparse_normal_law_against_a_dense_one():
    rng, size = np.random.default_rng(0), 14
    columns = np.column_stack([rng.integers(10, size=50), rng.integers(8, size, (50, 3))])
    rows, corner = sparse_normal.Rows(rng.normal(size=(50, 4)), columns), np.eye(4) + 0.3
    prior = sparse_normal.Prior(
        rng.uniform(1, 2, size), corner, rng.normal(size=size), rng.normal(size=(2, size))
    )
    y, design = rng.normal(size=50), np.zeros((50, size))
    np.add.at(design, (np.arange(50)[:, None], columns), rows.values)
    w = rng.uniform(1, 3, 50)
    precision = (
        design.T * w @ design
        + np.diag(prior.diagonal)
        + linalg.block_diag(np.zeros((10, 10)), corner)
    )
    free = linalg.null_space(prior.constraints)
    covariance = free @ linalg.inv(free.T @ precision @ free) @ free.T
    found = sparse_normal.mean_and_deviations(rows, w, y, prior, np.eye(size))
    np.testing.assert_allclose(found[0], covariance @ (design.T * w @ y + prior.linear), atol=1e-12)
    np.testing.assert_allclose(found[1:].T @ found[1:], covariance, atol=1e-12)
