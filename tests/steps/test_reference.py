"""Small simulated problems whose posteriors are known exactly."""

import json

import numpy as np
import pymc as pm
import pytest

import pymc_auxspline as pas
from pymc_auxspline.steps import planning
from tests.helpers import ROOT, assert_same_mean, ess, mean_and_error, sample, wiggle

pytestmark = pytest.mark.filterwarnings("ignore:.*the most allowed")

STEPS = {
    "bare": lambda f: None,
    "general": lambda f: None,
    "first": lambda f: [pas.AddDeleteSwapStep(f), pas.KnotLocationStep(f)],
    "exact": lambda f: [pas.AddDeleteSwapStep(f), pas.KnotLocationStep(f, method="rejection")],
    "second": lambda f: [pas.JointProposalStep(f, n_moves=3, kappa=3), pas.KnotLocationStep(f)],
    "delayed": lambda f: [
        pas.JointProposalStep(f, 3, "map", kappa=3, delayed=True),
        pas.KnotLocationStep(f),
    ],
    "z alone": lambda f: [pas.KnotLocationStep(f)],
    "gamma alone": lambda f: [pas.AddDeleteSwapStep(f)],
}
NAMES = ("normal_linear", "normal_cubic_overlap", "poisson_linear", "genpareto_periodic")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def build(name):
    problem = json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())
    x, y, (kind, mean) = np.array(problem["x"]), np.array(problem["y"]), problem["knot_prior"]
    options = {
        **problem["spline"],
        "n_knots": pm.Poisson.dist(mean) if kind == "poisson" else pas.ConfigurationPoisson(mean),
    }
    if problem["likelihood"] == "normal":
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        f = pas.Spline("f", x, scale=sigma, **options)
        pm.Normal("y", f, sigma, observed=y)
    else:
        f = pas.Spline("f", x, **options)
        if problem["likelihood"] == "poisson":
            pm.Poisson("y", pm.math.exp(f), observed=y)
        else:
            pas.GenPareto("y", 0, pm.math.exp(f[0]), f[1], observed=y)
    return f, {key: np.array(value) for key, value in problem["exact"].items()}


def assert_near(draws, exact, allowance):
    mean, error = mean_and_error(draws)
    assert (np.abs(mean - exact) <= 4 * error + allowance).all(), (mean, exact)


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        *((name, "bare") for name in NAMES),
        *(slow(name, "general") for name in NAMES),
        *(("normal_linear", steps) for steps in ("first", "exact")),
        *(slow("normal_cubic_overlap", steps) for steps in ("first", "exact", "second")),
        slow("poisson_linear", "second"),
        slow("genpareto_periodic", "second"),
        slow("poisson_linear", "delayed"),
        slow("poisson_linear", "z alone"),
        ("normal_linear", "gamma alone"),
    ],
)
def test_exact_posterior(name, steps, monkeypatch):
    if steps == "general":
        monkeypatch.setattr(planning, "find_likelihood", lambda *given: None)
    with pm.Model():
        f, exact = build(name)
        # The squares of a tail's shape are skewed, so a short run understates their error.
        draws = (
            4000 if steps in ("bare", "general", "first") else 3000 if "genpareto" in name else 1000
        )
        idata = sample(draws, step=STEPS[steps](f))
    z, gamma, curve = (idata.posterior[key].values for key in ("f_z", "f_gamma", "f"))
    counts = z.sum(axis=-1)[..., None] == np.arange(len(exact["p_n_knots"]))
    # The allowances are the reference's own, for its quadrature.
    assert_near(counts, exact["p_n_knots"], 0.004)
    assert_near(z, exact["p_z"], 0.004)
    assert_near(curve, exact["curve_mean"], 0.02 * exact["curve_sd"])
    assert_near((curve - exact["curve_mean"]) ** 2 / exact["curve_sd"] ** 2, 1.0, 0.04)
    assert_near(z * (gamma - exact["gamma_mean_when_on"]), 0.0, 0.004 * gamma.std((0, 1)))
    assert ("n_steps" in idata.sample_stats) == (steps == "general")
    if steps in ("bare", "general"):
        assert min(ess(values).min() for values in (counts, z, curve)) > 200
    rates = [values for key, values in idata.sample_stats.items() if key.endswith("_accept")]
    assert len(rates) >= 3
    assert all(
        values.dims == ("chain", "draw") and 0 <= values.min() <= values.max() <= 1
        for values in rates
    )


@pytest.mark.slow
def test_pymcs_own_steps_sample_the_same_density():
    """The data are weak, because those steps hardly move the knots of a well-known curve."""
    x, y, _ = wiggle(12, noise=1.0)
    with pm.Model() as model:
        f = pas.Spline("f", x, degree=1, intervals=[0.2, 0.5, 0.7], c=4)
        pm.Normal("y", f, 1.0, observed=y)
        steps = [
            pm.BinaryGibbsMetropolis([model["f_z"]]),
            pm.Slice([model["f_gamma"], model["f_beta"]]),
        ]
        theirs, ours = sample(1500, step=steps).posterior, sample(3000).posterior
    assert ess(theirs["f_z"]).min() > 100
    for name in ("f", "f_z"):
        assert_same_mean(theirs[name], ours[name])
