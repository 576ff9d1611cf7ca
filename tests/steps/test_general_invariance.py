"""The invariance test for the general sampler: its knots' moves, its shear and its trajectories."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_auxspline as pas
from pymc_auxspline.sampler.general import chain, density
from pymc_auxspline.steps import planning
from tests.sampler.harness import THRESHOLD, largest_drift
from tests.steps.test_whole_draws import GROUP, N, U, V, W, from_the_prior, sigma, spline, surface

DELAY = stats.binom(3, 0.4).pmf(np.subtract.outer(np.arange(N), np.arange(N)))


def groups(y):
    """x hardly varies within a group, so the shear is large. An sd multiplies the effects."""
    effects = pm.LogNormal("tau", -0.5, 0.5) * pm.Normal("a", shape=6)
    mean = spline("f", GROUP + 1.1 * U, scale=0.15) + effects[GROUP]
    pm.Logistic("y", mean, 0.3 * sigma(), observed=y)


def convolved(y):
    rate = pm.math.exp(spline("f", np.arange(N), scale=0.1) + pm.Normal("a", 2.5, 0.3))
    pm.Poisson("y", DELAY @ rate, observed=y)


def two_terms(y):
    """One has two curves, and the other a learned scale."""
    sd, both = sigma(), spline("f", U, curves=2, scale=0.1, degree=1)
    mean = both[0] * pm.Normal("b", 1, 0.2) + spline("g", V, intercept=True, scale=sd)
    pm.Normal("y", mean, sd * pm.math.exp(both[1]), observed=y)


def read_elsewhere(y):
    """Some places lie beyond the data, where the curve drifts."""
    f, lag = spline("f", U, scale=0.2), pm.Normal("lag", 0, 0.1)
    mean = pas.evaluate(f, U + lag) + pas.integrate(f, 0.1, V, exp=True)
    pm.Normal("y", mean, sigma(), observed=y)


MODELS = {
    "groups": groups,
    "refitted": groups,
    "convolved": convolved,
    "two_terms": two_terms,
    "read_elsewhere": read_elsewhere,
    "surface": lambda y: pm.Logistic("y", surface() + pm.Normal("b") * W, sigma(), observed=y),
}


def drift(name, replicates, plant=None):
    """Each replicate starts from the prior and its own data, so from an exact posterior draw."""
    with pm.Model() as model:
        MODELS[name](pm.Data("data", np.ones(N, int if name == "convolved" else float)))
    rng, pairs = np.random.default_rng(1), []
    model, points = from_the_prior(model, replicates, rng)
    with model:
        step = pas.SplineStep([one for one in "fgh" if one in model.named_vars])
    assert set(step.vars) == set(model.value_vars)
    step.stop_tuning()
    (runner,), start, ranks = step.runners, model.initial_point(), []

    def statistics(point):
        assert runner.bound.load(point)
        sampler = runner.bound.sampler
        shares = [[term.share[0, 0], term.share.std()] for term in sampler.terms]
        small = [
            [value.sum(), np.abs(value).sum()]
            for key, value in point.items()
            if key[-5:] not in ("_beta", "gamma")
        ]
        return np.concatenate([[sampler.log_likelihood()], *shares, *small])

    for i, point in enumerate(points):
        with np.errstate(all="ignore"):
            sampler = runner.start(start, rng).sampler  # The approximation never sees the point.
            if name == "refitted":
                sampler.fitter.refits = True
                sampler.fitter.fit([sampler.fitter.visit()])
            ranks.append([len(sampler.conditionals[0].loadings), len(sampler.turns.refits)])
            # Half of the replicates have no trajectories, which might mend a fault of the rest.
            sampler.turns.trajectories = i % 2 if plant is None else 0
            sampler.turns.count = 8
            if plant:
                plant(sampler)
            before = statistics(point)
            pairs.append([before, statistics(step.step(step.step(point)[0])[0])])
    sheared, refitted = np.mean(np.array(ranks) > 0, axis=0) > 0.5
    assert (sheared or name in ("surface", "two_terms")) and refitted == (name == "refitted")
    _, changes = found = largest_drift(pairs)
    assert (changes[:, 1] != 0).mean() > 0.5
    return found[0]


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(planning, "find_likelihood", lambda *given: None)
    monkeypatch.setattr(chain, "LEVELLING", 1)
    monkeypatch.setattr(chain, "LONGEST_SEARCH", 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_draw_keeps_the_posterior(name):
    assert drift(name, 300) < THRESHOLD


def in_the_shear(sampler):
    """The other variables follow the curve in the test of a proposal, and are then put back."""
    (own,) = sampler.conditionals
    directions, own.directions[:] = own.directions.copy(), 0.0

    def log_density():
        own.directions[:] = directions
        value = density.log_density(own)
        own.directions[:] = 0.0
        return value

    own.log_density = log_density


def in_the_correction(sampler):
    """The test of a proposal gives the density a quarter of its weight."""
    (own,) = sampler.conditionals
    own.log_density = lambda: 0.25 * density.log_density(own)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "plant"), [("groups", in_the_shear), ("convolved", in_the_correction)]
)
def test_a_wrong_ratio_fails(name, plant):
    assert drift(name, 300, plant) > THRESHOLD
