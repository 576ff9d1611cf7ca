"""The general sampler as a user meets it. The data are simulated."""

import sys

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op

import pymc_auxspline as pas
from benchmarks import calibration, own_models
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.steps import planning
from tests.helpers import assert_covers, assert_same_mean, ess, sample, wiggle

X, Y, TRUTH = wiggle(60)


@pytest.fixture(scope="module")
def censored():
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        mean = pas.Spline("f", X, scale=sigma) + pm.Normal("b", 0, 0.1) * X
        pm.Censored("y", pm.Normal.dist(mean, sigma), None, 0.7, observed=np.minimum(Y, 0.7))
    return model


def test_one_step_takes_everything_and_a_seed_gives_the_same_draws(censored):
    one, again, apart = (sample(200, model=censored, cores=cores) for cores in (1, 1, 2))
    assert_covers(one.posterior["f"], TRUTH)
    assert one.sample_stats["n_steps"].dims == ("chain", "draw")
    for idata in (again, apart):
        np.testing.assert_array_equal(idata.posterior["f"], one.posterior["f"])
    assert not np.array_equal(*one.posterior["f"].values)


def test_a_step_can_be_pickled_and_its_draws_run_no_python(censored):
    step = cloudpickle.loads(cloudpickle.dumps(pas.SplineStep("f", model=censored)))
    step.start_chain(np.random.default_rng(0))
    step.step(censored.initial_point())
    sampler, calls = step.runners[0].bound.sampler, []
    sampler.draw(300)  # A kernel that is seldom needed is loaded, by Python, when it first runs.
    sampler.turns.count = 20
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    try:
        sampler.draw(1)
    finally:
        sys.setprofile(None)
    assert set(calls) == {"draw"} and len(calls) <= 2  # The method, and the kernel that it calls.
    assert sampler.turns.report[1] >= 20  # That counts leapfrog steps.


def test_a_variable_that_is_given_to_another_step_stays_with_it(censored):
    with censored:
        theirs = pm.Metropolis([censored["b"]])
        idata = sample(200, step=theirs)
    stayed = np.diff(idata.posterior["b"].values) == 0
    assert (stayed == ~idata.sample_stats["accepted"].values[:, 1:].astype(bool)).all()


class Cube(Op):
    """It has neither a gradient nor a compiled form."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] ** 3


def test_a_density_with_no_gradient_samples_and_says_so_once():
    x, y, truth = wiggle(30)
    with pm.Model(), pytest.warns(UserWarning) as caught:
        pm.Normal("y", Cube()(pas.Spline("f", x, loc=3.0)), 5.4, observed=(3 + y) ** 3)
        idata = sample(100, tune=100)
    assert sum("no gradient" in str(one.message) for one in caught) == 1
    assert_covers(idata.posterior["f"], 3 + truth)


def test_a_wall_in_the_density_is_never_crossed():
    """Many proposals are refused there, with the other variables already sheared."""
    with pm.Model() as model:
        mean = pm.Deterministic("mean", pas.Spline("f", X, scale=0.2) + pm.Normal("a") * X)
        pm.Normal("y", mean, 0.2, observed=Y)
        pm.Potential("wall", pt.switch(mean.max() < 0.95, 0.0, -np.inf))
        top = sample(300, model=model).posterior["mean"].values.max(axis=-1)
    assert 0.94 < top.max() < 0.95 and len(np.unique(top)) > 300


@pytest.mark.slow
@pytest.mark.parametrize("name", calibration.LEVELS)
def test_it_agrees_with_the_engine_on_the_other_families(name, monkeypatch):
    """`test_look_alikes.py` has the commoner ones."""
    assert name in FAMILIES
    with pm.Model() as model:
        pm.Deterministic("tracked", pm.math.stack(calibration.MODELS[name][0]()))
    with pm.do(model, {"f_c": 4.0}) as model:
        data = pm.draw(model["y"], random_seed=0, mode="FAST_COMPILE")
        model["data"].set_value(data.astype(model["data"].dtype))
        engine = sample(700)
        monkeypatch.setattr(planning, "find_likelihood", lambda *given: None)
        general = sample(700)
    assert ["n_steps" in one.sample_stats for one in (engine, general)] == [False, True]
    for key in ("tracked", "f_n_knots"):
        assert_same_mean(engine.posterior[key], general.posterior[key])


@pytest.mark.slow
@pytest.mark.parametrize("write", [own_models.renewal, own_models.beside_a_gp])
def test_it_converges_where_rows_and_variables_depend_on_each_other(write):
    with pm.Model():
        write(own_models.free_knots)
        curve = sample(1000, tune=1000).posterior["f"][..., 5::5]
    assert az.rhat(curve.to_dataset())["f"].max() < 1.02 and ess(curve).min() > 200
