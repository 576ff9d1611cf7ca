"""The engine's incremental sums against a dense recomputation."""

import numpy as np
import pytest
from scipy import linalg, sparse, stats

from pymc_auxspline.numerics.autoregression import read_clock
from pymc_auxspline.numerics.expressions import expression
from pymc_auxspline.numerics.jit import kernel
from pymc_auxspline.sampler import engine, joint, markov
from pymc_auxspline.sampler.knots import evidence, layout
from pymc_auxspline.sampler.knots.coefficients import colour, measure_fit, whiten
from pymc_auxspline.sampler.knots.plan import FREE_MOVES, make_plan
from pymc_auxspline.sampler.knots.sweep import refactor, sweep
from pymc_auxspline.sampler.linear import LinearState
from pymc_auxspline.sampler.term import update
from pymc_auxspline.sampler.term.rejection import explained_bounds
from tests import dense
from tests.helpers import wiggle
from tests.sampler.harness import TWO_LEVELS, Rig, make_term

KINDS = [
    {"degree": 0}, {"degree": 1, "jumps": True}, {"degree": 1}, {"degree": 2, "ends": "natural"},
    {"degree": 3}, {"degree": 3, "c": 50}, {"degree": 5}, {"degree": 3, "period": 0.31},
    {"degree": 3, "intercept": False}, {"degree": 1, "jumps": True, "flat": True},
]  # fmt: skip


@kernel
def short_way(chain):
    evidence.evaluate(chain, chain.current)
    return chain.current.evidence


def focused(kind, term, by, y, noise, others=None):
    """A term that has been given its likelihood, with noise of some sd."""
    rig = Rig(kind, term, by, np.random.default_rng(0), others)
    rig.set_noise(np.log(np.expm1(noise)))
    rig.observe(y)
    engine.prepare(rig.predictor)
    update.begin_turn(rig.state, rig.predictor)
    return rig


def chain_at(x, y, knots, **options):
    """A chain under the paper's prior, with noise of sd one and g = 50."""
    term = make_term(x, **{"c": 50, **options})
    chain = focused("normal", term, None, y, 1.0).state.chain
    assert layout.load(chain, np.ones(len(knots), np.int64), np.array(knots, float))
    assert refactor(chain)
    return chain, make_plan(term, FREE_MOVES, False).moves


def explained(chain):
    return measure_fit(chain)[2] * 51 / 50


@pytest.mark.parametrize("options", KINDS, ids=str)
@pytest.mark.parametrize("kind", ["normal", "weighted", "correlated"])
def test_evidence_after_many_moves(options, kind):
    x, y, _ = wiggle(120)
    term = make_term(x if kind == "correlated" else x.round(2), **options)
    rig = focused(kind, term, "number" if kind == "weighted" else None, y, 0.3)
    chain, by = rig.state.chain, rig.attachment.multiplier[0]
    chain.given.level_variance[:] = 2.0
    differences, counts = [], set()
    for _ in range(25):
        assert sweep(chain, make_plan(term, FREE_MOVES, True).moves, 150)
        knots, spread = chain.current.knots[: chain.current.k], chain.current.c[0] * rig.scale**2
        level = 2.0 * term.settings.intercept
        prior = dense.curve_covariance(term, knots, spread, level, chain.current.flat)
        covariance = prior * by * by[:, None] + rig.scale**2 * rig.covariance
        found = chain.current.evidence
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


@pytest.mark.parametrize("flat", [False, True])
def test_straight_pieces_under_correlation_against_a_dense_evidence(flat):
    """Row 3 is an outlier. The last knots make it a piece, across which its neighbours couple."""
    x, y = np.arange(40.0), np.random.default_rng(0).normal(size=40)
    term = make_term(x, degree=1, jumps=True, flat=True)
    rig, differences = focused("correlated", term, None, y, 0.8), []
    chain = rig.state.chain
    chain.given.level_variance[:], chain.current.flat = 2.0, flat
    for knots in ([], [2.5], [3.0, 20.0], [0.5, 13.5, 38.5], [2.5, 3.5, 30.2]):
        assert layout.load(chain, np.ones(len(knots), np.int64), np.array(knots, float))
        assert refactor(chain)
        spread = chain.current.c[0] * rig.scale**2
        prior = dense.curve_covariance(term, np.array(knots), spread, 2.0, flat)
        exact = stats.multivariate_normal.logpdf(y, cov=prior + rig.scale**2 * rig.covariance)
        differences.append(exact - short_way(chain))
    assert np.ptp(differences) < 1e-5


@pytest.mark.parametrize("n", [3_000, 1_000_000])
def test_clustered_knots_far_from_the_origin(n):
    rng = np.random.default_rng(0)
    x = 1.7e9 + np.sort(rng.uniform(0, 1e6, n))
    y = 300 + 5 * (x > x[n // 3]) + rng.normal(size=n)
    chain, moves = chain_at(x, y, [*x[n // 3 + np.arange(-4, 5, 2)] + 1e-3, x[-40], x[-20]])
    for n_moves in (0, 5000):
        assert sweep(chain, moves, n_moves)
        rows = dense.design(chain.space, chain.current.knots[: chain.current.k], x)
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
        knots = chain.current.knots[: chain.current.k]
        assert len(set(np.searchsorted(np.sort(x), knots))) == len(knots)
    assert chain.singular > 0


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
@pytest.mark.parametrize("kind", ["weighted", "correlated"])
def test_the_joint_law_against_a_dense_one(options, kind):
    (x, y, _), options, draws = wiggle(90), dict(options), 10_000
    by = options.pop("by", "number")
    if by == "level" and kind == "correlated":
        pytest.skip("Couplings join the sites of one curve only.")
    term = make_term(x, **options, curves=TWO_LEVELS if by == "level" else None)
    groups = 1.0 * (np.arange(90)[:, None] % 30 == np.arange(30))

    def block(table):
        mean, sd = expression(0.3), expression(0.7)
        return {"u": LinearState(0, sparse.csr_array(groups), table, mean, sd)}

    rig, knots = (
        focused(kind, term, by, y, 0.5, block),
        np.quantile(term.sites, [0.2, 0.5, 0.9]) + 1e-4,
    )
    state, predictor = rig.state, rig.predictor
    assert layout.load(state.chain, np.ones(3, np.int64), knots) and refactor(state.chain)
    update.count_columns(state)
    vectors = joint.solve(predictor, predictor.quadratic, draws)

    def total(deviation):
        joint.go_to(predictor, vectors, 0.0, deviation)
        return rig.likelihood.predictors[0].copy()

    mean, shares = total(0), np.array([total(i) for i in range(2, len(vectors))])
    curve, weight = rig.attachment.reads[0] // len(term.sites), rig.attachment.multiplier[0]
    prior = 0.49 * groups @ groups.T
    for a, level in enumerate(state.chain.given.level_variance):
        own = dense.curve_covariance(term, knots, 12.5, level * term.settings.intercept)
        prior += own * np.outer(*[weight * (curve == a)] * 2)
    gain = linalg.solve(prior + 0.25 * rig.covariance, prior).T
    np.testing.assert_allclose(mean, 0.3 + gain @ (y - 0.3), atol=1e-8)
    expected = prior - gain @ prior
    error = np.sqrt((np.outer(*[np.diag(expected)] * 2) + expected**2) / draws)
    # 4,000 entries in each of 19 models: a correct sampler fails once in 300 seeds.
    assert (np.abs((shares - mean).T @ (shares - mean) / draws - expected) < 5.5 * error).all()


@pytest.mark.parametrize("kind", ["weighted", "correlated"])
@pytest.mark.parametrize("prior", ["autoregression", "walks"])
def test_the_joint_law_of_a_markov_block_against_a_dense_one(kind, prior):
    (x, y, _), rng = wiggle(90), np.random.default_rng(0)
    term, times = make_term(x), np.cumsum(rng.integers(1, 4, 30)) * 1.0
    design = (np.arange(90)[:, None] % 30 == np.arange(30)) * rng.uniform(0.5, 2.0, (90, 1))
    given, sd = (0, sparse.csr_array(design)), expression(0.7)
    if prior == "walks":
        walks = np.kron(np.tri(10), np.diag([1.0, 0.5, 2.0]))
        covariance = 0.49 * walks @ walks.T
    else:
        gaps = np.abs(times - times[:, None]) / np.median(np.diff(times))
        covariance = 0.49 * 0.8**gaps / (1 - 0.8**2)

    def block(table):
        if prior == "walks":
            return {"u": markov.random_walks(*given, table, sd, np.tile([1.0, 0.5, 2.0], (10, 1)))}
        return {"u": markov.autoregression(*given, table, read_clock(times), sd, expression(0.8))}

    rig = focused(kind, term, "number", y, 0.5, block)
    state, predictor, knots = rig.state, rig.predictor, np.array([0.2, 0.5, 0.9])
    if prior == "walks":
        rig.sampler.components["u"].variances[:] = 1.0
    assert layout.load(state.chain, np.ones(3, np.int64), knots) and refactor(state.chain)
    update.count_columns(state)
    joint.go_to(predictor, joint.solve(predictor, predictor.quadratic, 0), 0.0, 0)
    own = dense.curve_covariance(term, knots, 12.5, state.chain.given.level_variance[0])
    whole = design @ covariance @ design.T + own * np.outer(*[rig.attachment.multiplier[0]] * 2)
    expected = whole @ linalg.solve(whole + 0.25 * rig.covariance, y)
    np.testing.assert_allclose(rig.likelihood.predictors[0], expected, atol=1e-8)
