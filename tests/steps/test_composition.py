"""The term beside everything else that a PyMC model holds."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_auxspline as pas
from benchmarks import calibration, calibration_of_records
from pymc_auxspline.steps.planning import read
from pymc_auxspline.steps.terms import find_term
from tests.helpers import assert_covers, assert_same_mean, sample, some_slow, wiggle

X, Y, TRUTH = wiggle(60)
FIRST, ORDER = np.arange(60) < 25, np.random.default_rng(0).permutation(60)


def log_density(value, mu):
    return -0.5 * ((value - mu) / 0.2) ** 2


# Each is the model y ~ Normal(f, 0.2), written another way; with whether the fast path applies.
SAME_MODEL = {
    "offset": (lambda f: pm.Normal("y", X + f - 2.0, 0.2, observed=Y + X - 2.0), True),
    "errors by row": (
        lambda f: pm.Normal("y", f * (1 + X), 0.2 * (1 + X), observed=Y * (1 + X)),
        True,
    ),
    "indexed": (lambda f: pm.Normal("y", f[ORDER], 0.2, observed=Y[ORDER]), True),
    "negated": (lambda f: pm.Normal("y", 1.0 - f, 0.2, observed=1.0 - Y), True),
    "twice": (lambda f: pm.Normal("y", f + f, 0.4, observed=2 * Y), True),
    "two likelihoods": (
        lambda f: [
            pm.Normal(name, f[rows], 0.2, observed=Y[rows])
            for name, rows in (("a", FIRST), ("b", ~FIRST))
        ],
        False,
    ),
    "potential": (lambda f: pm.Potential("y", log_density(Y, f)), False),
    "custom": (lambda f: pm.CustomDist("y", f, logp=log_density, observed=Y), False),
    "multivariate": (lambda f: pm.MvNormal("y", f, chol=0.2 * np.eye(60), observed=Y), False),
}


@pytest.fixture(scope="module")
def plain():
    with pm.Model():
        pm.Normal("y", pas.Spline("f", X, scale=0.2), 0.2, observed=Y)
        return sample(3000).posterior


def assert_same_posterior(first, second):
    assert_same_mean(first["f"][..., ::6], second["f"][..., ::6])
    assert_same_mean(*((one["f"][..., ::6] - TRUTH[::6]) ** 2 for one in (first, second)))
    assert_same_mean(first["f_n_knots"], second["f_n_knots"])


@pytest.mark.parametrize("name", some_slow(SAME_MODEL, "offset", "errors by row", "potential"))
def test_every_path_gives_one_answer(name, plain):
    observe, fast = SAME_MODEL[name]
    with pm.Model() as model:
        f = pas.Spline("f", X, scale=0.2)
        observe(f)
        assert (read(model, [find_term(model, f)], set())[0].family is not None) == fast
        assert_same_posterior(sample(700).posterior, plain)


@pytest.mark.slow
def test_the_papers_steps_take_any_normal_likelihood(plain):
    with pm.Model():
        f = pas.Spline("f", X, scale=0.2)
        SAME_MODEL["errors by row"][0](f)
        assert_same_posterior(
            sample(1000, step=[pas.AddDeleteSwapStep(f), pas.KnotLocationStep(f)]).posterior, plain
        )


@pytest.mark.slow
def test_sigma_under_its_own_prior_agrees_with_nuts():
    with pm.Model():
        sigma = pm.Uniform("sigma", 0.22, 0.5)  # The data would have it lower.
        pm.Normal("y", pas.Spline("f", X, scale=sigma), sigma, observed=Y)
        ours, nuts = sample(1500, target_accept=0.9), sample(600, step=pm.NUTS([sigma]))
    assert "diverging" in nuts.sample_stats and "diverging" not in ours.sample_stats
    assert_same_mean(ours.posterior["sigma"], nuts.posterior["sigma"])
    assert_same_posterior(ours.posterior, nuts.posterior)


@pytest.mark.slow
def test_a_potential_on_the_count_is_part_of_the_target():
    found = []
    for mean, tilt in ((2.0, True), (4.0, False)):
        with pm.Model() as model:
            f = pas.Spline("f", X, scale=0.2, n_knots=pm.Poisson.dist(mean))
            pm.Normal("y", f, 0.2, observed=Y)
            if tilt:
                pm.Potential("tilt", np.log(2.0) * model["f_n_knots"])
            found.append(sample(1000).posterior)
    assert_same_posterior(*found)


@pytest.mark.slow
def test_additive_model():
    rng = np.random.default_rng(0)
    (u, v), covariate, group = (
        rng.uniform(size=(2, 400)),
        rng.normal(size=400),
        rng.integers(6, size=400),
    )
    offset, effects = np.log(rng.uniform(1, 3, 400)), rng.normal(0, 0.3, 6)
    curves = [curve - curve.mean() for curve in (0.7 * np.sin(6 * u), 3 * (v - 0.5) ** 2)]
    truth = 0.5 + sum(curves) + 0.3 * covariate + effects[group] - effects.mean()
    with pm.Model():
        f, g = pas.Spline("f", u, intercept=False), pas.Spline("g", v, intercept=False)
        rest = (
            pm.Normal("a", 0, 2)
            + pm.Normal("b") * covariate
            + pm.ZeroSumNormal("group", 0.5, shape=6)[group]
        )
        predictor = pm.Deterministic("predictor", f + g + rest)
        pm.Poisson(
            "y", pm.math.exp(predictor + offset), observed=rng.poisson(np.exp(truth + offset))
        )
        idata = sample(1000, tune=1000, chains=4)
    assert float(az.rhat(idata, var_names=["predictor"])["predictor"].max()) < 1.01
    for name, value in (("predictor", truth), ("f", curves[0]), ("g", curves[1]), ("b", 0.3)):
        assert_covers(idata.posterior[name], value)
    np.testing.assert_allclose(pas.predict(idata, "g"), idata.posterior["g"], atol=1e-9)
    np.testing.assert_allclose(idata.posterior["f"].values.mean(axis=-1), 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", calibration.MODELS)
def test_calibration(name):
    assert min(calibration.p_values(name, 30)) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", calibration_of_records.MODELS)
def test_calibration_of_a_record(name):
    assert min(calibration_of_records.p_values(name, 60)) > 1e-4


@pytest.mark.slow
def test_two_terms_in_two_likelihoods_with_nested_names(plain):
    counts = np.random.default_rng(0).poisson(np.exp(2 + TRUTH))
    with pm.Model():
        with pm.Model("left"):
            pm.Normal("y", pas.Spline("f", X, scale=0.2), 0.2, observed=Y)
        with pm.Model("right"):
            pm.Poisson("y", pm.math.exp(pas.Spline("f", X)), observed=counts)
        idata = sample()
    assert_same_mean(pas.predict(idata, "left::f"), plain["f"])
    assert_covers(pas.predict(idata, "right::f"), 2 + TRUTH)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.slow
def test_a_curve_on_the_scale(shared):
    x, _, mean = wiggle(300)
    log_sd = -2 + 1.5 * x
    with pm.Model():
        if shared:
            both = pas.Spline("f", x, curves=["mean", "log_sd"], loc=[0, -1])
            f, g = both[0], both[1]
        else:
            f, g = pas.Spline("f", x), pas.Spline("g", x, loc=-1)
        pm.Normal(
            "y", f, pm.math.exp(g), observed=np.random.default_rng(1).normal(mean, np.exp(log_sd))
        )
        idata = sample()
    draws = (
        idata.posterior["f"].values
        if shared
        else np.stack([idata.posterior["f"], idata.posterior["g"]], 2)
    )
    assert_covers(draws, [mean, log_sd])
    assert np.median(draws.std((0, 1))) < 0.15


def test_censored():
    with pm.Model():
        f = pas.Spline("f", X, scale=0.2)
        pm.Censored("y", pm.Normal.dist(f, 0.2), lower=None, upper=0.7, observed=np.minimum(Y, 0.7))
        draws = sample().posterior["f"].values
    assert_covers(draws, TRUTH)
    assert draws.mean((0, 1)).max() > 0.85  # Above anything that was observed.


@pytest.mark.slow
def test_missing_y_is_imputed():
    y = np.where(np.arange(60) < 3, np.nan, Y)
    with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", pas.Spline("f", X, scale=0.2), 0.2, observed=y)
        posterior = sample().posterior
    assert_same_mean(posterior["y_unobserved"], posterior["f"][..., :3])
    assert_covers(posterior["f"], TRUTH)


@pytest.mark.slow
def test_do_observe_and_graphviz(plain):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        pm.Normal("y", pas.Spline("f", X, scale=sigma), sigma, shape=60)
    assert "f_beta -> f" in pm.model_to_graphviz(model).source
    observed = pm.observe(model, {"y": Y})
    with pm.do(observed, {"sigma": 0.2}):
        assert_same_posterior(sample(1000).posterior, plain)
    z = (np.arange(plain["f_z"].shape[-1]) < 3).astype(np.int64)
    with pm.do(observed, {"sigma": 0.2, "f_z": z}):
        fixed = sample(1000)
    three = plain["f"].values[plain["f_n_knots"].values == 3][None]
    assert_same_mean(pas.predict(fixed, "f")[..., ::6], three[..., ::6])
    with pm.do(observed, {"f": TRUTH}):
        assert_covers(sample().posterior["sigma"], np.std(Y - TRUTH), sds=1)


def test_with_no_likelihood_the_sampler_gives_the_prior():
    with pm.Model():
        pas.Spline("f", X, degree=1, intervals=4, n_knots=pm.Binomial.dist(4, 0.3), c=5)
        posterior = sample(2000).posterior
    exact = stats.binom.rvs(4, 0.3, size=(1, 50_000), random_state=0)
    assert_same_mean(posterior["f_n_knots"], exact)
    assert_same_mean((posterior["f"].values ** 2).sum(axis=-1), 5.0 * (exact + 2))


def test_a_step_refuses_a_likelihood_that_it_cannot_handle():
    with pm.Model():
        f, g = pas.Spline("f", X), pas.Spline("g", X)
        pm.StudentT("y", mu=f, nu=4, observed=Y)
        pm.Normal("w", pm.math.exp(g), observed=Y)
        for term in (f, g):
            with pytest.raises(ValueError, match="Use JointProposalStep"):
                pas.AddDeleteSwapStep(term)
            with pytest.raises(ValueError, match="Use method='metropolis'"):
                pas.KnotLocationStep(term, method="rejection")
        with pytest.raises(ValueError, match="not one spline term"):
            pas.KnotLocationStep(f + g)
        with pytest.raises(ValueError, match="centre='mean'"):
            pas.JointProposalStep(f, centre="mean")


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (
            lambda f: pm.Normal("y", f, observed=np.append(Y[1:], np.inf)),
            "infinite or NaN in row 59",
        ),
        (lambda f: pm.Poisson("y", pm.math.exp(f), observed=-np.ones(60)), "zero or not finite"),
        (lambda f: pm.Normal("y", f, observed=pm.Data("data", Y[1:])), "same length"),
    ],
)
def test_impossible_data_are_refused_before_sampling(observe, message):
    with pm.Model():
        observe(pas.Spline("f", pm.Data("x", X)))
        with pytest.raises(ValueError, match=message):
            sample()


@pytest.mark.slow
def test_the_papers_steps_mix_the_count_among_many_intervals():
    x = np.linspace(0, 1, 400)
    with pm.Model():
        f = pas.Spline("f", x)
        counts = np.random.default_rng(0).poisson(np.exp(1.5 + np.sin(12 * x)))
        pm.Poisson("y", pm.math.exp(f), observed=counts)
        found = sample(300, step=[pas.JointProposalStep(f), pas.KnotLocationStep(f)])
    # With one first-stage move of z to each joint move, about one draw in fifty is effective.
    assert az.ess(count := found.posterior["f_n_knots"].values) > 0.15 * count.size


def test_the_joint_step_copes_without_an_mle():
    counts = np.where(X < 0.5, 0, 6)
    found = []
    for explicit in (True, False):
        with pm.Model():
            f = pas.Spline("f", X, degree=0, intervals=4, c=60)
            pm.Poisson("y", pm.math.exp(f), observed=counts)
            step = (
                [pas.JointProposalStep(f, 2, kappa=3), pas.KnotLocationStep(f)]
                if explicit
                else None
            )
            found.append(sample(600, step=step).posterior["f"][..., ::6])
    assert_same_mean(*found)
