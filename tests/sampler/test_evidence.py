"""The engine's incremental sums against a dense recomputation."""

import numpy as np
import pytest
from scipy import linalg

from pymc_auxspline.sampler import layout
from pymc_auxspline.sampler.normal import Noise, NormalUpdater
from pymc_auxspline.sampler.tuning.plan import FREE_MOVES, make_plan
from pymc_auxspline.sampler.moves.rejection import explained_bounds
from pymc_auxspline.sampler.stand_in import Expansion, install
from pymc_auxspline.sampler.state import SINGULAR, Draw, allocate
from pymc_auxspline.sampler.sweep import refactor, sweep
from tests import dense
from tests.helpers import wiggle
from tests.sampler.harness import make_term

KINDS = [
    {"degree": 0}, {"degree": 1, "jumps": True}, {"degree": 2, "ends": "natural"}, {"degree": 3},
    {"degree": 5}, {"degree": 3, "period": 1.0}, {"degree": 3, "intercept": False},
]  # fmt: skip


def normal_updater(x, y, knots, **options):
    term = make_term(x, **options)
    updater = NormalUpdater(term, np.random.default_rng(0))
    updater.set_response(y, np.searchsorted(term.sites, x))
    z, gamma = np.zeros(len(term.intervals), np.int64), term.start_gamma.copy()
    z[: len(knots)], gamma[: len(knots)] = 1, knots
    assert updater.begin(
        Draw(z, gamma, np.zeros((1, term.size)), np.full(1, 50.0)), Noise(0, 0.3, 0.3)
    )
    return updater


def explained(space, knots, x, y):
    basis = linalg.qr(dense.design(space, knots, x), mode="economic")[0]
    return np.sum(((y - y.mean()) @ basis) ** 2)


@pytest.mark.parametrize("options", KINDS, ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_evidence_after_many_moves(options, weighted):
    x, y, _ = wiggle(150)
    x, rng = x.round(2) % 1, np.random.default_rng(0)
    term = make_term(x, **options)
    rows, noise = np.searchsorted(term.sites, x), rng.uniform(0.1, 0.6, len(x)) if weighted else 0.3
    if weighted:
        chain = allocate(term, False, rng)
        slope, weight = np.bincount(rows, y / noise**2)[None], np.bincount(rows, noise**-2)
        install(chain, Expansion(0 * slope, slope, weight[None, None]), np.inf)
    else:
        chain = normal_updater(x, y, [], **options).chain
    chain.given.scale[:], chain.given.level_variance[:], chain.current.c[:] = 0.3, 2.0, 50.0
    differences, counts = [], set()
    for _ in range(25):
        assert sweep(chain, make_plan(term, FREE_MOVES, True).moves, 150, 0.0)
        knots, spread = chain.current.knots[: chain.current.k[0]], chain.current.c[0] * 0.09
        slow = dense.log_evidence(
            dense.design(term.space, knots, x), y, noise, spread, 2.0 * term.intercept
        )
        differences.append(slow - chain.current.score[0])
        counts.add(len(knots))
    assert np.ptp(differences) < 1e-4  # They differ by a constant.
    assert len(counts) > 1


@pytest.mark.parametrize("n", [3_000, 1_000_000])
def test_clustered_knots_far_from_the_origin(n):
    rng = np.random.default_rng(0)
    x = 1.7e9 + np.sort(rng.uniform(0, 1e6, n))
    y = 300 + 5 * (x > x[n // 3]) + rng.normal(size=n)
    knots = np.concatenate([x[n // 3 + np.arange(-4, 5, 2)] + 1e-3, [x[-40], x[-20]]])
    updater = normal_updater(x, y, knots)
    assert updater.chain.current.score[1] == pytest.approx(
        explained(updater.term.space, knots, x, y), abs=1e-3
    )
    sweep(updater.chain, make_plan(updater.term, FREE_MOVES, True).moves, 5000, 0.0)
    knots = updater.chain.current.knots[: updater.count]
    assert updater.chain.current.score[1] == pytest.approx(
        explained(updater.term.space, knots, x, y), abs=1e-3
    )


def test_singular_proposals_are_rejected_and_counted():
    x, y, _ = wiggle(8)
    updater = normal_updater(x, y, [], degree=0)
    for _ in range(50):
        sweep(updater.chain, make_plan(updater.term, FREE_MOVES, True).moves, 20, 0.0)
        assert (
            len(set(np.searchsorted(np.sort(x), updater.chain.current.knots[: updater.count])))
            == updater.count
        )
    assert updater.chain.tally[SINGULAR, 0] > 0


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_the_rejection_bound_holds(options):
    x, y, _ = wiggle(60)
    others = np.array([0.3, 0.62])
    chain = normal_updater(x, y, others, **options).chain
    places = np.linspace(x.min(), x.max(), 400)[1:-1]
    bounds, tried = explained_bounds(chain, others, np.searchsorted(chain.tree.x, places)), 0
    for place, bound in zip(places, bounds, strict=True):
        if layout.load(chain, np.ones(3, np.int64), np.append(others, place)) and refactor(chain):
            assert chain.current.score[1] <= bound + 1e-6
            tried += 1
    assert tried > 250
