"""Seeds, processes, new data, interruptions and diagnostics."""

import logging
import re
import shutil
import sys
import warnings
from pathlib import Path

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_auxspline as pas
from pymc_auxspline.numerics.linking import dispatcher_of
from pymc_auxspline.sampler import engine
from tests.helpers import ROOT, assert_covers, run_python, sample, wiggle

X, Y, TRUTH = wiggle()


def build(record=True, **options):
    with pm.Model() as model:
        x, y = pm.Data("x", X), pm.Data("observed", Y)
        sigma = pm.HalfNormal("sigma", Y.std())
        f = pas.Spline("f", x, loc=Y.mean(), scale=sigma, record=record, **options)
        pm.Normal("y", f, sigma, observed=y, shape=x.shape)
    return model


@pytest.fixture(scope="module")
def fitted():
    with build():
        return sample(200)


def test_draws_are_distinct_and_one_seed_gives_one_result(fitted):
    curves = fitted.posterior["f"].values
    assert (
        len(np.unique(curves[..., 0])) == len(np.unique(fitted.posterior["f_beta"][..., -1])) == 400
    )
    with build():
        np.testing.assert_array_equal(sample(200).posterior["f"], curves)
        assert not np.isin(sample(200, random_seed=2).posterior["f"], curves).any()


@pytest.mark.slow
def test_one_core_fork_and_spawn_give_the_same_draws(tmp_path):
    script = """
        import numpy as np, pymc as pm, pymc_auxspline as pas
        from tests.helpers import sample, wiggle

        if __name__ == "__main__":
            x, y, truth = wiggle()
            with pm.Model():
                sigma = pm.HalfNormal("sigma")
                pm.Normal("y", pas.Spline("f", x, scale=sigma), sigma, observed=y)
                pm.Poisson("w", pm.math.exp(pas.Spline("g", x)), observed=np.exp(1 + truth).round())
                ways = ("spawn", "fork")
                runs = [sample(50, tune=120, cores=2, mp_ctx=way).posterior for way in ways]
                alone = sample(50, tune=120).posterior
            print("same" if all(run.equals(alone) for run in runs) else "different")
    """
    assert "same" in run_python(script, tmp_path).split()


@pytest.mark.parametrize("n", [1, 7, len(X)])
def test_set_data_agrees_with_predict(fitted, n):
    new = np.linspace(-0.2, 1.3, n)
    with build():
        pm.set_data({"x": new})
        found = pm.sample_posterior_predictive(
            fitted, var_names=["f", "y"], predictions=True, random_seed=1, progressbar=False
        )
    curve = pas.predict(fitted, "f", new).values
    np.testing.assert_allclose(found.predictions["f"], curve, atol=1e-10)
    residuals = (found.predictions["y"].values - curve) / fitted.posterior["sigma"].values[
        ..., None
    ]
    assert abs(residuals.std() - 1) < 4.5 / np.sqrt(2 * residuals.size)


@pytest.mark.slow
def test_prediction_in_a_new_process_compiles_no_kernel(fitted, tmp_path):
    fitted.to_netcdf(str(tmp_path / "trace.nc"), engine="h5netcdf")
    np.save(tmp_path / "expected.npy", pas.predict(fitted, "f", [0.3, 1.2]).values)
    script = """
        import logging, arviz as az, numpy as np, pymc as pm, pymc_auxspline as pas
        from tests.steps.test_chains import build, sample

        idata, expected = az.from_netcdf("trace.nc"), np.load("expected.npy")
        np.testing.assert_array_equal(pas.predict(idata, "f", [0.3, 1.2]), expected)
        with build():
            sample(5, tune=5)
            pm.set_data({"x": [0.3, 1.2]})
            found = pm.sample_posterior_predictive(idata, var_names=["f"], predictions=True)
        np.testing.assert_allclose(found.predictions["f"], expected)
    """
    run_python(script, tmp_path)
    assert "Compiling the spline kernels" not in run_python(script, tmp_path)


@pytest.mark.slow
def test_the_import_is_light_and_a_pickled_model_finds_its_step(tmp_path):
    (tmp_path / "model.pickle").write_bytes(cloudpickle.dumps(build()))
    script = """
        import pickle, sys, pymc_auxspline
        assert "numba" not in sys.modules
        import pymc as pm
        with pickle.load(open("model.pickle", "rb")):
            pm.sample(5, tune=5, chains=1, progressbar=False)
    """
    assert "SplineStep: [f_z" in run_python(script, tmp_path)


def test_new_y_is_fitted_and_new_x_is_refused():
    with build() as model:
        step = pas.SplineStep(model["f"])
        assert_covers(sample(step=step).posterior["f"], TRUTH)
        pm.set_data({"observed": 5 - Y})
        assert_covers(sample(step=step).posterior["f"], 5 - TRUTH)
        pm.set_data({"x": X[::-1]})
        for steps in (step, None):
            with pytest.raises(ValueError, match="build the model again"):
                sample(step=steps)


def test_the_statistics_describe_their_own_draw(fitted):
    np.testing.assert_array_equal(fitted.sample_stats["f_count"], fitted.posterior["f_n_knots"])
    np.testing.assert_allclose(fitted.sample_stats["f_noise_sd"], fitted.posterior["sigma"])


def test_a_step_starts_from_the_point_that_it_is_given():
    with pm.Model() as model:
        pm.Normal("y", f := pas.Spline("f", X), 0.2, observed=Y)
        step = pas.SplineStep(f, rng=0)
    step.stop_tuning()
    first = point = step.step(model.initial_point())[0]
    for _ in range(3):
        point = step.step(point)[0]
    forbidden = {**first, "f_z": np.ones_like(first["f_z"])}
    np.testing.assert_array_equal(step.step(forbidden)[0]["f_beta"], first["f_beta"])
    assert step.step(first)[0]["f_beta"][0] != first["f_beta"][0]


def test_terms_groups_and_counts_make_one_compiled_call_a_draw():
    rng, group = np.random.default_rng(0), np.arange(len(X)) % 8
    with pm.Model() as model:
        effects = pm.Normal("u", 0.0, pm.HalfNormal("tau"), shape=8)[group]
        f, g = pas.Spline("f", X), pas.Spline("g", rng.random(len(X)), intercept=False)
        mean, counts = pm.math.exp(f + g + effects), rng.poisson(np.exp(2 + TRUTH))
        pm.NegativeBinomial("y", mean, pm.Gamma("alpha", 2.0, 0.1), observed=counts)
        step = pas.SplineStep([f, g], rng=0)
    assert set(step.vars) == set(model.value_vars)
    point = step.step(model.initial_point())[0]
    step.stop_tuning()
    for _ in range(150):
        point = step.step(point)[0]
    calls, compiled, run = [], [], engine.run

    def note(frame, event, argument):
        if event == "call":
            calls.append(Path(frame.f_code.co_filename).parts)

    def counted(kernel):
        def call(*arguments):
            compiled.append(kernel)
            return kernel(*arguments)

        call.func = kernel.func  # Where compiled code finds it.
        return call

    with pytest.MonkeyPatch.context() as patch:
        for module in list(sys.modules.values()):
            own = getattr(module, "__name__", "").startswith("pymc_auxspline.")
            for name, item in list(vars(module).items()) if own else ():
                if dispatcher_of(item) is not None:
                    patch.setattr(module, name, counted(item))
        sys.setprofile(note)
        try:
            for _ in range(10):
                point = step.step(point)[0]
        finally:
            sys.setprofile(None)
    assert compiled == [run] * 10
    assert not [path for path in calls if "pytensor" in path]
    # Nor does it call back into Python. Some versions of Numba report the compiled call itself.
    assert {path[-1] for path in calls if "sampler" in path[-3:]} <= {"chain.py", "engine.py"}


def test_an_interruption_keeps_the_draws_made():
    def interrupt(trace, draw):
        if draw.draw_idx == 450:
            raise KeyboardInterrupt

    with build():
        idata = sample(chains=1, callback=interrupt)
    assert idata.posterior.sizes["draw"] == 151
    assert_covers(pas.predict(idata, "f"), TRUTH)


def test_a_healthy_fit_raises_no_warning(caplog):
    with build(), warnings.catch_warnings(), caplog.at_level(logging.INFO, "pymc"):
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("error", category)
        idata = pm.sample(chains=4, cores=1, random_seed=1, target_accept=0.95)
        assert pas.summary(idata, "f").warnings == []
    assert not re.search("rhat|effective sample|diverg", caplog.text)


@pytest.mark.slow
def test_the_progress_bar_shows_the_count(tmp_path):
    script = """
        import pymc as pm
        from tests.steps.test_chains import build

        with build(n_knots=17):
            pm.sample(5, tune=5, chains=1)
    """
    # PyMC 5 draws its bar only on a terminal.
    words = re.sub(r"\x1b\[[\d;?]*\w", "", run_python(script, tmp_path, FORCE_COLOR="1")).split()
    assert "Knots" in words and "17" in words


@pytest.mark.slow
def test_arviz_works_without_the_recorded_curve():
    fits = {}
    for name, options in (("free", {}), ("line", {"n_knots": 0})):
        with build(record=False, **options):
            fits[name] = idata = sample()
            pm.compute_log_likelihood(idata, progressbar=False)
    free = fits["free"]
    assert "f" not in free.posterior
    sigma = free.posterior["sigma"].values[..., None]
    expected = -0.5 * ((Y - pas.predict(free, "f").values) / sigma) ** 2 - np.log(
        sigma * np.sqrt(2 * np.pi)
    )
    np.testing.assert_allclose(free.log_likelihood["y"], expected)
    assert az.compare(fits).index[0] == "free"
    assert float(
        az.summary(free, var_names=["sigma", "f_n_knots"]).loc["sigma", "mean"]
    ) == pytest.approx(sigma.mean(), abs=0.01)
    assert az.plot_trace(free, var_names=["sigma", "f_n_knots"]) is not None


def test_bare_sampling_warns_when_the_count_is_at_its_limit():
    with build(degree=0, max_knots=3), pytest.warns(UserWarning, match="Raise `max_knots`"):
        sample(chains=1)


@pytest.mark.slow
def test_spawn_from_a_cold_cache(tmp_path):
    script = """
        import pymc as pm, pymc_auxspline as pas
        from tests.helpers import assert_covers, sample, wiggle

        if __name__ == "__main__":
            x, y, truth = wiggle()
            with pm.Model():
                pm.Normal("y", pas.Spline("f", x), 0.2, observed=y)
                assert_covers(sample(100, cores=2, mp_ctx="spawn").posterior["f"], truth)
    """
    printed = run_python(script, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert printed.count("Compiling the spline kernels") == 1  # And not again in each chain.


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_read_only_install(tmp_path, home_is_writable):
    """A file where a folder must go stops even root from writing there."""
    shutil.copytree(
        ROOT / "pymc_auxspline",
        tmp_path / "pymc_auxspline",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (tmp_path / "pymc_auxspline" / "numerics" / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    script = """
        import numpy as np
        from pymc_auxspline.numerics.expressions import Expression, Table, compute

        table = Table({})
        x, tripled = table.place(Expression("x")), table.place(3.0 * Expression("x"))
        table.close()
        table.values[x] = 1.0
        compute(table)
        print(table.values[[x, tripled]])
    """
    assert "[1. 3.]" in run_python(
        script, tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home), NUMBA_CACHE_DIR=""
    )
    assert len(list(tmp_path.rglob("*.nbc"))) == home_is_writable
