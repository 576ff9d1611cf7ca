"""The engine on its own, against its slow twin: the same record under `pm.sample`."""

import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_auxspline as pas
from pymc_auxspline import compat
from pymc_auxspline.components import KINDS
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.fitting import direct
from pymc_auxspline.results.loading import Result
from pymc_auxspline.sampler.responses import Run
from pymc_auxspline.spec.model import to_model
from pymc_auxspline.spec.responses import Record
from pymc_auxspline.steps import planning
from pymc_auxspline.traces.draws import group as trace_group
from tests.helpers import ROOT, assert_same_mean, run_python, sample, some_slow, wiggle

X, Y, TRUTH = wiggle(48)
RNG, QUIET = np.random.default_rng(0), {"random_seed": 1, "progressbar": False}
UNCHECKED = QUIET | {"compute_convergence_checks": False}
W, GROUP = RNG.uniform(0.5, 1.5, 48), np.arange(48) % 6
ETA = TRUTH + 0.3 * W + RNG.normal(0, 0.4, 6)[GROUP]
FRAME = pd.DataFrame(
    {
        "x": X,
        "w": W,
        "g": pd.Categorical(GROUP.astype(str)),
        "h": np.where(np.arange(48) < 20, "a", "b"),
        "real": RNG.normal(ETA, 0.4),
        "count": RNG.negative_binomial(5, 5 / (5 + np.exp(1 + ETA))),
        "share": RNG.binomial(6, 1 / (1 + np.exp(-ETA))),
        "size": RNG.gamma(4, np.exp(ETA) / 4),
    }
).assign(yes=lambda frame: frame["share"] % 2, visit=np.arange(48) // 6)
ALL = "s(x, c=50) + w + (1 | g)"
TIME = np.arange(48.0)
SIDES = np.resize(["none", "right", "none", "none", "left", "right", "none"], 48)
SERIES = np.sin(TIME * np.pi / 3) + 2 * (TIME > 20) + 3 * (TIME == 9) + RNG.normal(0, 0.4, 48)


def gam(formula, *family, **options):
    return lambda **run: pas.gam(formula, FRAME, *family, **options, **run)


FITS = {
    "normal": gam(f"real ~ {ALL} + h", weights="w"),
    "student": gam(f"real ~ {ALL}", "student"),
    "poisson": gam(f"count ~ {ALL}", "poisson", exposure="w"),
    "negative_binomial": gam(f"count ~ {ALL}", "negative_binomial"),
    "bernoulli": gam(f"yes ~ {ALL}", "bernoulli"),
    "binomial": gam(f"share ~ {ALL}", "binomial", trials=6),
    "gamma": gam(f"size ~ {ALL}", "gamma"),
    "beta": gam("I(size / (1 + size)) ~ s(x, c=50)", "beta", parameters={"nu": "~ w"}),
    "beta_binomial": gam("share ~ s(x, c=50)", "beta_binomial", trials=6),
    "zero_inflated_poisson": gam("count ~ s(x, c=50)", "zero_inflated_poisson"),
    "zero_inflated_negative_binomial": gam("count ~ s(x, c=50)", "zero_inflated_negative_binomial"),
    "hurdle_gamma": gam("I(size * yes) ~ s(x, c=50)", "hurdle_gamma", parameters={"psi": "~ w"}),
    "gev": gam("real ~ s(x, c=50)", "gev"),
    "lognormal": gam("size ~ s(x, c=50)", "lognormal"),
    "weibull": gam("size ~ s(x, c=50) + w", "weibull"),
    "surface": gam("real ~ s(x, log(size), max_knots=4)"),
    "genpareto": lambda **run: pas.fit(X, FRAME["size"], "genpareto", n_knots=1, c=20, **run),
    "autoregressive": lambda **run: pas.fit(
        TIME, SERIES, degree=0, season=6, noise=("ar", "outliers"), **run
    ),
    "latent": lambda **run: pas.fit(
        TIME // 2, FRAME["count"], "poisson", c=30, noise=["ar", "outliers"], **run
    ),
    "subjects": gam("real ~ s(x, c=50) + ar(visit, by=g)"),
    "latent subjects": gam("count ~ s(x, c=50) + ar(visit, by=g)", "poisson"),
    "drift": lambda **run: pas.fit(TIME, SERIES - 3 * (TIME == 9), degree=0, c=50, season=6, **run),
    "levels": gam("real ~ s(visit, degree=0, by=h, c=30, max_knots=3)"),
    "sd": gam("real ~ s(x, by=h)", sigma="~ w + s(x, c=5)"),
    "pooled": gam("real ~ s(x, by=g, pooled=True) + s(w, monotone='increasing')"),
    "log link": lambda **run: pas.fit(X, np.exp(TRUTH) + 0.5 * (Y - TRUTH), link="log", **run),
}
# The step reads none of these back, so under `pm.sample` they go to the general sampler.
UNREAD = {
    "hazard": gam("size ~ w", "hazard", censored=SIDES, weights="w", baseline={"c": 30}),
    "smooth hazard": gam("size ~ w", "hazard", baseline={"degree": 2, "max_knots": 3}),
    "ordinal": gam("share ~ s(x, c=50)", "ordinal"),
    "quantile": gam("real ~ s(x, c=50)", "quantile", q=0.3),
    "censored": gam("real ~ s(x, c=50)", censored=SIDES),
    "censored times": gam("size ~ s(x, c=50)", "weibull", censored=SIDES, weights="w"),
    "weighted counts": gam("count ~ s(x, c=50)", "negative_binomial", weights="w"),
}
READ, FITS = list(FITS), FITS | UNREAD
# Only the engine can move outliers. `test_whole_draws.py` holds those to PyMC's own prior draws.
WITH_OUTLIERS = ("autoregressive", "latent")
# It holds this one too. The general sampler takes minutes over it, and a chain may not mix.
TOO_SLOW = "pooled"


def summaries(idata):
    """Each parameter in a few rows, the counts, and the log of each positive scalar."""
    fitted = Result(idata).model
    shape, spec = fitted.posterior.shape, fitted.spec
    found = [
        np.broadcast_to(one, (np.prod(shape), 48))[:, ::12] for one in fitted.parameters(spec.rows)
    ]
    curves = [term.draws(fitted.posterior) for term in spec.terms()]
    found += [trace.count[:, None] for trace in curves]
    found += [one.common(one.sites(4))[:, 0] for one in curves if one.name == "baseline"]
    found += [np.log(np.abs(fitted.scalar(one.name))) for one in spec.all_scalars]
    return np.hstack(found).reshape(*shape, -1).round(9)


def test_every_family_and_kind_of_component_has_a_case():
    """A mapped component only describes a model of one's own, and is never sampled."""
    specs = [
        Result(fit(draws=1, tune=0, chains=1, **UNCHECKED)).model.spec for fit in FITS.values()
    ]
    assert {spec.family.name for spec in specs} == set(FAMILIES)
    assert {one.kind for spec in specs for one in spec.components} == set(KINDS) - {"mapped"}


@pytest.mark.parametrize("name", some_slow(READ, "negative_binomial"))
def test_the_direct_path_is_the_model_that_it_writes(name):
    alone = FITS[name](draws=2000, **UNCHECKED)
    model = to_model(Record.of(Result(alone).model.spec))
    twin = sample(1000, model=model)
    assert "diverging" not in twin.sample_stats  # The reading was confirmed, and left NUTS nothing.
    for group in ("posterior", "observed_data", "constant_data"):
        ours, theirs = (trace_group(one, group) for one in (alone, twin))
        assert {key: one.dims for key, one in ours.items()} == {
            key: one.dims for key, one in theirs.items()
        }
    first, second = summaries(alone), summaries(twin)
    assert_same_mean(first, second)
    centre = first.mean(axis=(0, 1))
    assert_same_mean(np.abs(first - centre).round(9), np.abs(second - centre).round(9))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FITS if name not in (*WITH_OUTLIERS, TOO_SLOW)])
def test_the_direct_path_agrees_with_the_general_sampler(name, monkeypatch):
    """That reads only PyMC's density, and so shares no family or component with the engine."""
    alone = FITS[name](draws=2000, **UNCHECKED)
    monkeypatch.setattr(planning, "find_likelihood", lambda *given: None)
    twin = sample(
        1500, tune=500, target_accept=0.95, model=to_model(Record.of(Result(alone).model.spec))
    )
    assert "diverging" in twin.sample_stats
    assert_same_mean(summaries(alone), summaries(twin))


@pytest.mark.parametrize("name", ["poisson", "autoregressive"])
def test_a_seed_gives_the_same_draws_whatever_the_threads(name):
    one, *others = (FITS[name](draws=100, cores=cores, **UNCHECKED) for cores in (1, 2, 4))
    for idata in others:
        for group in ("posterior", "sample_stats"):
            assert trace_group(idata, group).equals(trace_group(one, group))
    assert len(np.unique(summaries(one)[:, 0, 0])) == 4


def test_an_argument_that_only_pymc_honours_goes_through_it():
    seen = []
    idata = pas.fit(
        X, Y, draws=5, tune=5, chains=1, callback=lambda **_: seen.append(1), **UNCHECKED
    )
    assert len(seen) == 10 and pas.predict_y(idata).shape == (1, 5, 48)


@pytest.mark.slow
def test_a_new_shape_of_model_compiles_nothing(tmp_path):
    """The cache starts empty. From a full one, a callee is loaded only once a draw needs it."""
    script = """
        import sys, numpy as np, pandas as pd, pymc_auxspline as pas
        from pymc_auxspline.numerics.linking import dispatcher_of

        def loaded():
            modules = [one for name, one in sys.modules.items() if "auxspline." in name]
            found = (one for module in modules for one in vars(module).values())
            kernels = filter(None, map(dispatcher_of, found))
            return {(one.py_func, kind) for one in kernels for kind in one.signatures}

        x, w, y = np.random.default_rng(0).random((3, 48))
        frame = pd.DataFrame({"x": x, "w": w, "y": y, "g": np.arange(48) % 6})
        run = {"draws": 120, "tune": 120, "chains": 1, "progressbar": False, "random_seed": 1}
        pas.fit(x, y, **run)
        first = loaded()
        pas.fit(x[:30], y[:30], degree=0, **run)
        assert len(first) > 10 and loaded() == first
        pas.gam("y ~ s(x) + w", frame, **run)  # A kind of component brings its own few functions.
        second = loaded()
        pas.gam("y ~ s(x) + s(w, degree=1) + (1 | g)", frame, **run)
        assert second > first and loaded() == second, loaded() - second
    """
    run_python(script, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))


def test_an_error_in_one_thread_stops_the_others_and_reaches_the_caller(monkeypatch):
    samplers, tune, lock = [], Run.tune, threading.Lock()

    def fail_second(self, draws):
        with lock:
            samplers.append(self)
            if len(samplers) == 2:
                raise ZeroDivisionError("planted")
        tune(self, draws)

    monkeypatch.setattr(Run, "tune", fail_second)
    with pytest.raises(ZeroDivisionError, match="planted"):
        pas.fit(X, Y, draws=200_000, chains=2, cores=2, record=False, max_knots=4, **QUIET)
    assert samplers[0].engines.kept < 200_000


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    progress, pressed = direct._Chains.progress, []

    def press_after_some(self):  # A real signal is ignored if the tests run in the background.
        if progress(self) >= 300 and not pressed:
            pressed.append(True)
            raise KeyboardInterrupt
        return progress(self)

    run = {"cores": 1, "record": False, "max_knots": 4, **UNCHECKED}
    whole = pas.fit(X, Y, draws=300, **run)
    monkeypatch.setattr(direct._Chains, "progress", press_after_some)
    part = pas.fit(X, Y, draws=200_000, **run)
    assert part.posterior.sizes["chain"] == 1 and 300 <= part.posterior.sizes["draw"] < 200_000
    np.testing.assert_array_equal(pas.predict(part)[0, :300], pas.predict(whole)[0])
    assert (part.posterior["sigma"] > 0).all()  # No draw is left unwritten.


def test_the_progress_bar_counts_the_draws(capsys):
    pas.fit(X, Y, draws=50, random_seed=1)
    assert "200/200" in capsys.readouterr().out


def by_hand(**run):
    with pm.Model():
        sigma = pm.HalfNormal("sigma")
        mean = pas.Spline("trend", TIME, degree=0, scale=sigma)
        mean += pas.Spline("cycle", TIME, period=6, intercept=False, scale=sigma)
        pm.Normal("y", mean, sigma, observed=SERIES)
        return sample(**run)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fit", [FITS["autoregressive"], FITS["sd"], by_hand])
def test_zarr_and_netcdf_give_the_same_answers(fit, tmp_path):
    try:
        xr.Dataset({"a": ("i", X)}).to_zarr(tmp_path / "trial")
        xr.open_zarr(tmp_path / "trial", chunks=None)
    except AttributeError as error:
        pytest.skip(f"This xarray cannot use this zarr: {error}")
    idata = fit(draws=100, **UNCHECKED)
    idata.to_netcdf(str(tmp_path / "trace.nc"), engine="h5netcdf")
    groups = {}
    for name in ("posterior", "sample_stats", "observed_data", "constant_data"):
        dataset = trace_group(idata, name)
        dataset.to_zarr(tmp_path / name)
        read = xr.open_zarr(tmp_path / name, chunks=None)
        groups[name] = read[sorted(read, reverse=True)].load()
    for saved in (compat.load_trace(str(tmp_path / "trace.nc")), compat.inference_data(groups)):
        np.testing.assert_array_equal(pas.predict_y(saved), pas.predict_y(idata))
        pd.testing.assert_frame_equal(pas.check(saved), pas.check(idata))
        if fit is FITS["autoregressive"]:
            pd.testing.assert_frame_equal(pas.changes(saved), pas.changes(idata))
            pd.testing.assert_series_equal(pas.outliers(saved), pas.outliers(idata))
        elif fit is FITS["sd"]:
            assert str(pas.summary(saved)) == str(pas.summary(idata))


def test_without_the_compiler_it_says_so_at_once():
    env = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", "import pymc_auxspline.numerics.basis"]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert "cannot run with NUMBA_DISABLE_JIT=1" in done.stderr
