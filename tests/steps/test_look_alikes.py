"""Known likelihoods, models that only look like one, and altered models."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.distributions import transforms
from pymc.model.transform.conditioning import change_value_transforms, remove_value_transforms
from scipy import special

import pymc_auxspline as pas
from pymc_auxspline.families import FAMILIES, poisson
from pymc_auxspline.families.rows import RowLikelihood
from pymc_auxspline.sampler.likelihood import log_likelihood, write_scores
from pymc_auxspline.steps import planning
from pymc_auxspline.steps.planning import read
from pymc_auxspline.steps.terms import terms_of
from tests.helpers import assert_covers, assert_same_mean, sample, some_slow, wiggle

X, Y, TRUTH = wiggle(60)
RNG = np.random.default_rng(0)
W, COUNTS = RNG.normal(size=60), RNG.poisson(np.exp(1 + TRUTH))


def eta():
    return pas.Spline("f", X, scale=0.3) + pm.Normal("b", 0, 0.3) * W


def sd():
    return pm.LogNormal("s", -1, 0.5)


def with_potential():
    pm.Normal("y", eta(), sd(), observed=Y)
    pm.Potential("pull", -50 * (pm.modelcontext(None)["b"] - 0.3) ** 2)


def shared_sd():
    pm.Normal("y", eta(), s := sd(), observed=Y)
    pm.Normal("other", 0, s, observed=W)


def sd_in_the_mean():
    pm.Normal("y", eta() + (s := sd()) * W, s, observed=Y + 0.2 * W)


# Each with the variables, besides the term's, that the engine claims; or None if it takes nothing.
MODELS = {
    "normal": (lambda: pm.Normal("y", eta(), sd(), observed=Y), "bs"),
    "student": (lambda: pm.StudentT("y", 4, mu=eta(), sigma=sd(), observed=Y), "bs"),
    "poisson": (lambda: pm.Poisson("y", 2 * pm.math.exp(eta()), observed=COUNTS), "b"),
    "negative_binomial": (
        lambda: pm.NegativeBinomial("y", pm.math.exp(eta()), 1 / sd(), observed=COUNTS),
        "bs",
    ),
    "binomial": (lambda: pm.Binomial("y", 20, logit_p=eta(), observed=COUNTS), "b"),
    "gamma": (
        lambda: pm.Gamma("y", a := 1 / sd(), a / pm.math.exp(eta()), observed=np.exp(Y)),
        "bs",
    ),
    "genpareto": (
        lambda: pas.GenPareto("y", 0, pm.math.exp(eta()), sd(), observed=np.exp(Y)),
        "bs",
    ),
    "autoregressive": (
        lambda: pas.ARNormal(
            "y",
            eta(),
            0.2,
            sd() / (1 + pm.modelcontext(None)["s"]),
            np.argsort(np.argsort(X)),
            observed=Y,
        ),
        "bs",
    ),
    "curve on the sd": (
        lambda: pm.Normal("y", 0, sd() * pm.math.exp(eta()), observed=W * np.exp(TRUTH)),
        "bs",
    ),
    "latent series": (
        lambda: pm.Poisson(
            "y",
            pm.math.exp(
                pas.Spline("f", X)
                + pas.ARNormal("b", 0, (1 - (s := pm.Beta("s", 2, 2)) ** 2) ** 0.5 / 4, s, shape=60)
            ),
            observed=COUNTS,
        ),
        "bs",
    ),
    "potential on a coefficient": (with_potential, None),
    "shared sd": (shared_sd, "bs"),
    "sd in the mean": (sd_in_the_mean, None),
    "censored": (
        lambda: pm.Censored(
            "y", pm.Normal.dist(eta(), sd()), None, 0.7, observed=np.minimum(Y, 0.7)
        ),
        None,
    ),
    "squared": (lambda: pm.Normal("y", eta() ** 2, sd(), observed=Y**2), None),
    "random factor": (lambda: pm.Normal("y", eta() * sd(), 0.2, observed=Y), None),
    "differences": (
        lambda: pm.Normal("y", (e := eta())[1:] - e[:-1], sd(), observed=np.diff(Y)),
        None,
    ),
    "transformed y": (
        lambda: pm.Normal("y", eta(), sd(), observed=np.exp(Y), transform=transforms.log),
        None,
    ),
}


def build(name):
    with pm.Model() as model:
        MODELS[name][0]()
    return model


@pytest.mark.parametrize("name", MODELS)
def test_what_is_claimed(name):
    model = build(name)
    (reading,) = read(model, terms_of(model), set(model.free_RVs))
    claimed = None if reading.family is None else "".join(rv.name for rv in reading.others)
    assert claimed == MODELS[name][1]


@pytest.mark.parametrize("name", some_slow([name for name, (_, ours) in MODELS.items() if ours]))
def test_the_engine_and_the_general_sampler_agree(name, monkeypatch):
    fast = sample(1000, model=build(name)).posterior
    monkeypatch.setattr(planning, "find_likelihood", lambda *given: None)
    idata = sample(1000, model=build(name))
    assert "diverging" in idata.sample_stats
    general = idata.posterior
    for key in ("f", "f_n_knots", "b", "s"):
        if key in fast:
            assert_same_mean(
                *(one[key][..., ::8] if key == "f" else one[key] for one in (fast, general))
            )


def test_the_scores_of_correlated_noise_match_its_density():
    own = FAMILIES["autoregressive"].likelihood(Y, {"time": X, "floor": 0.1})
    point = np.array([1 + TRUTH, 0.2 + 0.1 * W, 0 * X])
    own.varies[:2], own.levels[:] = 1, 0.3

    def log(rows):
        own.rows[:], own.summarised = rows, False
        return log_likelihood(own, True)

    for p in range(2):
        step = 1e-6 * np.outer(np.arange(3) == p, W)
        expected = (log(point + step) - log(point - step)) / 2e-6
        log(point)
        write_scores(own, np.array([p]))
        assert own.scores[p] @ W == pytest.approx(expected, rel=1e-5)


def test_a_likelihood_that_is_misread_goes_to_the_general_sampler(monkeypatch):
    def wrong(self, y, known):
        own = self.sum_of_rows(RowLikelihood, y, known)
        own.log_density = lambda: float(-np.sum((own.rows[0] - 2) ** 2))
        return own

    monkeypatch.setattr(poisson.Poisson, "likelihood", wrong)
    with build("poisson") as model:
        assert read(model, terms_of(model), set(model.free_RVs))[0].family is None
        assert_covers(sample(200).posterior["f"] + np.log(2), 1 + TRUTH)


def test_a_transform_on_the_observed_variable_is_honoured():
    with pm.Model():
        pm.Normal(
            "y", pas.Spline("f", X, loc=1), 0.2, observed=np.log(3 + Y), transform=transforms.log
        )
        assert_covers(sample(200).posterior["f"], 3 + TRUTH)


def kinked():
    with pm.Model() as model:
        f = pas.Spline("f", X, degree=1, intervals=1, n_knots=1, scale=0.2)
        pm.Normal("y", f, pm.HalfNormal("sigma"), observed=Y)
    return model


def test_observed_parts_of_a_term_keep_their_values():
    with pm.observe(kinked(), {"f_gamma": [0.8], "f_z": np.array([1]), "f_c": 30.0}):
        idata = sample(100)
    draws, lines = (
        idata.posterior["f"].values.reshape(-1, 60),
        np.c_[np.ones(60), X, np.maximum(X - 0.8, 0)],
    )
    np.testing.assert_allclose(lines @ np.linalg.lstsq(lines, draws.T)[0], draws.T, atol=1e-9)
    np.testing.assert_allclose(pas.predict(idata), idata.posterior["f"], atol=1e-9)
    with pm.do(kinked(), {"f_gamma": np.array([0.8]), "f_c": 30.0}):
        assert_same_mean(sample(500).posterior["f"][..., ::8], idata.posterior["f"][..., ::8])


@pytest.mark.parametrize("other", [False, True])
def test_other_transforms_of_c_give_the_same_posterior(other):
    model = kinked()
    changed = (
        change_value_transforms(model, {"f_c": transforms.log_exp_m1})
        if other
        else remove_value_transforms(model)
    )
    usual, found = (sample(500, model=one).posterior for one in (model, changed))
    for key in ("f_c", "sigma"):
        assert_same_mean(np.log(usual[key]), np.log(found[key]))


@pytest.mark.slow
def test_a_start_that_overflows_the_bare_graph():
    rng = np.random.default_rng(0)
    x, age = rng.uniform(size=600), rng.uniform(20, 80, 600)
    truth = np.sin(5 * x) + 0.03 * (age - 50)
    with pm.Model():
        logit = pm.Deterministic("logit", pas.Spline("f", x) + pm.HalfNormal("b", 0.5) * age)
        pm.Bernoulli("y", logit_p=logit, observed=rng.random(600) < special.expit(truth))
        posterior = sample(500, tune=500, chains=4).posterior
    assert posterior["f_n_knots"].mean("draw").max() < 8
    assert_covers(posterior["logit"], truth)


def test_a_model_of_pymc_dims():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"row": range(60)}):
        x, sigma = pmd.Data("x", X, dims=("row",)), pmd.HalfNormal("sigma", 1.0)
        f = pmd.as_xtensor(pas.Spline("f", x, scale=sigma, dims="row"), dims=("row",))
        pmd.Normal("y", f, sigma, observed=xr.DataArray(Y, dims="row"))
        idata = sample(200)
    assert_covers(pas.predict(idata), TRUTH)
    assert_covers(idata.posterior["sigma"], 0.2)
