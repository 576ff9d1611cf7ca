"""Results for models written by hand, and data that a term cannot follow. All are simulated."""

import numpy as np
import pymc as pm
import pytest

import pymc_auxspline as pas
from pymc_auxspline import compat
from tests.helpers import assert_covers, sample, wiggle

X, Y, TRUTH = wiggle(120)
RNG = np.random.default_rng(1)
W, GROUP, EFFECTS = RNG.normal(size=120), np.arange(120) % 6, RNG.normal(0, 0.5, 6)
QUIET = {"extend_inferencedata": True, "progressbar": False, "random_seed": 1}


def test_a_sum_of_terms_slopes_groups_and_offsets(tmp_path):
    exposure = 5 + 20 * RNG.random(120)
    counts = np.random.default_rng(2).poisson(exposure * np.exp(TRUTH + 0.3 * W + EFFECTS[GROUP]))
    with pm.Model():
        groups = pm.HalfNormal("tau") * pm.Normal("z", shape=6)
        rate = pm.math.exp(pas.Spline("f", X) + pm.Normal("b") * W + groups[GROUP])
        pm.Poisson("y", pm.Deterministic("mean", exposure * rate), observed=counts)
        sample(300).to_netcdf(path := str(tmp_path / "trace.nc"))
    idata = compat.load_trace(path)
    np.testing.assert_allclose(pas.predict_y(idata), idata.posterior["mean"])
    assert pas.check(idata)["ok"].all()
    assert np.size(pas.plot_effects(idata)) == 3 and np.size(pas.plot_check(idata)) == 3
    assert "adjusted" in pas.plot_curve(idata).get_legend_handles_labels()[1]
    with pytest.raises(ValueError, match="set_data"):
        pas.predict_y(idata, [0.5])


def test_a_censored_model_passes_if_true_and_fails_if_not():
    uneven = np.random.default_rng(3).normal(TRUTH, 0.03 + 0.6 * X**3)
    tables = []
    for y in (Y, uneven):
        with pm.Model():
            sigma = pm.HalfNormal("sigma")
            law = pm.Normal.dist(pas.Spline("f", X, scale=sigma), sigma)
            pm.Censored("y", law, None, 0.7, observed=pm.Data("data", np.minimum(y, 0.7)))
            with pytest.raises(ValueError, match="sample_posterior_predictive"):
                pas.check(idata := sample(300))
            pm.sample_posterior_predictive(idata, **QUIET)
        tables.append(pas.check(idata))
    assert len(tables[0]) > 1 and tables[0]["ok"].all()
    assert "pm.math.exp(Spline" in tables[1].query("not ok").loc["varying sd", "advice"]


def test_the_warning_names_what_trades_off_with_the_curve():
    """Two runs are held at different slopes, and are then taken for two chains."""
    with pm.Model():
        slope = pm.Normal("slope", pm.Data("centre", 0.0), 0.01)
        pm.Normal("y", pas.Spline("f", X, scale=0.2) + slope * X, pm.HalfNormal("s"), observed=Y)
        idata = sample(200)
        pm.set_data({"centre": 2.0})
        other = sample(200)
    for name, values in other.posterior.items():
        idata.posterior[name].values[1] = values.values[1]
    with pytest.warns(UserWarning, match="'f' trades off with 'slope'"):
        print(pas.summary(idata))


def test_data_that_a_term_has_frozen_may_not_change():
    with pm.Model():
        pm.Normal("y", pas.Spline("f", X, c=pm.Data("c", 100.0)), 0.2, observed=Y)
        assert_covers(sample(50).posterior["f"], TRUTH, 5.0)
        pm.set_data({"c": 0.01})
        with pytest.raises(ValueError, match="c"):
            sample(5)


def test_new_x_needs_its_levels():
    with pm.Model():
        f = pas.Spline("f", pm.Data("x", X), by=GROUP > 2, degree=1)
        pm.Normal("y", f, 0.2, observed=Y, shape=f.shape)
        idata = sample(20, tune=20)
        pm.set_data({"x": np.linspace(0, 1, 200)})
        with pytest.raises(ValueError, match="level"):
            pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
