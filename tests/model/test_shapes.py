"""`by`, `pooled`, `monotone` and `select`."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_auxspline as pas
from benchmarks.tools import quick_fit
from pymc_auxspline.numerics.basis import Space
from tests import dense
from tests.helpers import assert_covers, assert_same_mean, sample, some_slow, wiggle

X, Y, TRUTH = wiggle(240)
NOISE, GROUP = Y - TRUTH, np.array(["b", "a", "$c$"])[np.arange(240) % 3]


def observe(y, **options):
    with pm.Model():
        sigma = pm.HalfNormal("sigma")
        pm.Normal("y", pas.Spline("f", X, scale=sigma, **options), sigma, observed=y)
        return sample(300)


def test_a_curve_that_multiplies_a_covariate():
    w = np.random.default_rng(1).normal(size=240)
    idata = observe(w * TRUTH + NOISE, by=w)
    assert_covers(pas.predict(idata), TRUTH)
    np.testing.assert_allclose(idata.posterior["f"], pas.predict(idata) * w, atol=1e-9)


def test_a_step_of_its_own_size_for_each_level():
    sizes = {"a": 2.0, "b": -1.0, "$c$": 0.0}
    y = (X > 0.6) * np.array([sizes[g] for g in GROUP]) + NOISE
    idata = pas.fit(X, y, by=GROUP, degree=0, draws=300, tune=200, chains=1, random_seed=1)
    for level, size in sizes.items():
        assert_covers(pas.predict(idata, x=[0.3, 0.8]).sel(level=level), [0, size])
        own = [size] if size else []  # A level with no step sits the change out.
        assert list(pas.changes(idata, curve=level)["size"]) == pytest.approx(own, abs=0.2)
    assert pas.peak(idata)["height"].dims == ("chain", "draw", "level")
    pas.plot_curve(idata).figure.canvas.draw()


def test_pooled_levels_shrink_toward_their_common_curve():
    group = np.arange(240) % 40
    shifts = np.random.default_rng(1).normal(0, 0.4, 40)
    idata = observe(Y + shifts[group], by=group.astype(str), pooled=True)
    curves = pas.predict(idata, x=[0.25, 0.5]).sel(level=np.arange(40).astype(str))
    assert_covers(curves, np.sin([1.5, 3.0]) + shifts[:, None], sds=4.5)
    assert_covers(idata.posterior["f_level_sd"], 0.4)
    assert idata.posterior["f_wave_sd"].mean() < 0.1
    own = pas.predict(idata, x=X[:5]).sel(level=group[:5].astype(str)).values
    np.testing.assert_allclose(
        own.diagonal(axis1=2, axis2=3), idata.posterior["f"][..., :5], atol=1e-9
    )
    slopes = (
        pas.predict(idata, x=0.5 + 1e-6).values - curves.sel(point=[1]).sortby("level").values
    ) / 1e-6
    np.testing.assert_allclose(pas.predict(idata, x=0.5, derivative=1), slopes, atol=1e-3)
    top = pas.peak(idata)["location"].mean(("chain", "draw"))
    np.testing.assert_allclose(top, np.pi / 12, atol=0.06)


KINDS = {
    "cubic": {},
    "steps": {"degree": 0},
    "jumps": {"degree": 1, "jumps": True},
    "free": {"ends": "free"},
    "binary": {},
}


@pytest.mark.parametrize("kind", some_slow(KINDS, "cubic"))
def test_every_draw_is_monotone_everywhere(kind):
    y, family = (TRUTH + 5 * NOISE > 0, "bernoulli") if kind == "binary" else (Y, "normal")
    idata = quick_fit(X, y, family, monotone="decreasing", tune=100, draws=200, **KINDS[kind])
    draws = pas.predict(idata, x=np.linspace(-3, 4, 1500)).values
    assert np.diff(draws).max() < 1e-9 and (draws[..., 700] > draws[..., 800] + 0.5).all()


def test_a_monotone_curve_against_its_exact_posterior():
    """No knot or one, with the integrals over the knot and the rises taken on grids."""
    x, y = np.linspace(0, 1, 9), np.array([0.1, -0.4, 0.3, -0.2, 0.1, 0.9, 1.2, 2.3, 2.2])
    with pm.Model():
        f = pas.Spline(
            "f",
            x,
            degree=1,
            intervals=1,
            n_knots=pm.Bernoulli.dist(0.5),
            c=9,
            monotone="increasing",
        )
        pm.Normal("y", f, 0.7, observed=y)
        posterior = sample(5000).posterior
    rises, weights, curves, counts = np.r_[0, np.arange(140) + 0.5] * 0.05, [], [], []
    for knots in [[], *((np.arange(80)[:, None] + 0.5) / 80)]:
        grid = np.stack(np.meshgrid(*[rises] * (len(knots) + 1)), -1).reshape(-1, len(knots) + 1)
        shapes = (
            np.cumsum(grid, axis=1)
            @ dense.design(Space(1, False, False, False, 0.0, 1.0), np.array(knots), x)[:, 1:].T
        )
        shapes -= shapes.mean(axis=1, keepdims=True)
        variance = 12 / (len(knots) + 1)
        log = np.log(np.where(grid, 0.05 * stats.norm.pdf(grid, 0, variance**0.5), 0.5)).sum(axis=1)
        log -= ((y - y.mean() - shapes) ** 2).sum(axis=1) / (2 * 0.49) + len(knots) * np.log(80)
        weights.append(special.logsumexp(log))
        curves.append(special.softmax(log) @ shapes + y.mean() / (1 + 0.49 / 9))
        counts.append(len(knots))
    exact = np.random.default_rng(0).choice(len(weights), (1, 10**5), p=special.softmax(weights))
    assert_same_mean(posterior["f_n_knots"], np.array(counts)[exact])
    assert_same_mean(posterior["f"], np.array(curves)[exact])


@pytest.mark.slow
def test_the_prior_of_select():
    with pm.Model():
        pas.Spline("f", X[:30], select=True)
        pas.Spline("g", X[:30], monotone="increasing")
        prior = pm.sample_prior_predictive(1000, random_seed=1)
    row = pas.effects(prior).loc["f"]
    np.testing.assert_allclose(
        row[["p_effect", "p_curved"]], [0.75, 0.5], atol=4.5 * 0.5 / 1000**0.5
    )
    assert np.diff(pas.predict(prior, "g", x=np.linspace(0, 1))).min() > -1e-6
