"""Interruptions, stores and caches. The data are simulated."""

import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_auxspline as pas
from benchmarks.tools import Inline
from pymc_auxspline.fitting import direct, many, sampling
from pymc_auxspline.traces.draws import group
from tests.helpers import run_python, wiggle

QUICK = dict(draws=50, tune=50, chains=2, random_seed=1, progressbar=False)
X, Y, _ = wiggle()


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A shell has its background jobs ignore the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_ctrl_c_in(monkeypatch, module, name):
    function = getattr(module, name)

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return function(*arguments)

    monkeypatch.setattr(module, name, interrupted)


@pytest.mark.parametrize("name", ["restore_units", "add_log_likelihood", "problems"])
def test_ctrl_c_after_the_last_draw_returns_the_whole_trace(name, monkeypatch):
    options = dict(transform="log", log_likelihood=True, **QUICK)
    whole = pas.fit(X, np.exp(Y), **options)
    press_ctrl_c_in(monkeypatch, sampling, name)
    with pytest.warns(UserWarning, match="checks were interrupted") as caught:
        idata = pas.fit(X, np.exp(Y), **options)
    xr.testing.assert_equal(group(idata, "posterior"), group(whole, "posterior"))
    assert ("no log_likelihood" in str(caught[0].message)) == (name != "problems")


def test_a_run_that_was_cut_short_says_so_and_so_does_its_summary(monkeypatch):
    def press_once_there_are_draws(chains):
        if sum(one.engines.kept for one in list(chains.running.values())) > 20:
            raise KeyboardInterrupt
        return 0

    monkeypatch.setattr(direct._Chains, "progress", press_once_there_are_draws)
    options = QUICK | dict(draws=200_000, record=False, max_knots=8)
    with pytest.warns(UserWarning, match="^The run was cut short.*2 of 200,000 were asked for"):
        idata = pas.fit(X, Y, compute_convergence_checks=False, **options)
    with pytest.warns(UserWarning, match="^The run was cut short"):
        pas.summary(idata)


@pytest.mark.parametrize("in_a_folder", [False, True])
def test_fit_many_returns_what_it_has_finished(in_a_folder, monkeypatch, tmp_path):
    calls, whole = [], many.sample

    def interrupted_in_the_third(*arguments):
        calls.append(whole(*arguments))
        return calls[-1]._replace(interrupted=len(calls) == 3)

    monkeypatch.setattr(many, "sample", interrupted_in_the_third)
    options = dict(executor=Inline(), folder=tmp_path if in_a_folder else None, **QUICK)
    with pytest.warns(UserWarning, match="2 series could not be fitted(.|\n)*interrupted"):
        fits = pas.fit_many(dict.fromkeys("abcd", (X, Y)), **options)
    assert list(fits) == ["a", "b"] and list(fits.errors) == ["c", "d"]
    assert len(list(tmp_path.iterdir())) == 2 * in_a_folder


@pytest.mark.parametrize("detected", [False, True])
def test_a_zarr_store_holds_what_the_trace_does(detected):
    zarr = pytest.importorskip("zarr")
    from pymc.backends.zarr import ZarrTrace

    try:
        store = ZarrTrace(store=zarr.storage.MemoryStore())
    except Exception as error:
        pytest.skip(f"This PyMC cannot use this zarr: {error}")
    options = dict(transform="log", log_likelihood=True, cores=1, **QUICK)
    idata = (pas.detect if detected else pas.fit)(x=X, y=np.exp(Y), trace=store, **options)
    stored = store.to_inferencedata()
    assert set(stored.posterior) == set(idata.posterior)
    for trace in (idata, stored):
        np.testing.assert_allclose(trace.posterior["f"], pas.predict(trace))
        np.testing.assert_allclose(trace.observed_data["y"], np.exp(Y))
    np.testing.assert_array_equal(stored.log_likelihood["y"], idata.log_likelihood["y"])


def test_detect_keeps_the_c_of_its_varying_sd():
    y = pd.Series(np.random.default_rng(0).normal(0, np.repeat([1, 4], 60)))
    idata = pas.detect(y, **QUICK)
    assert idata.posterior["log_sigma_c"].dims == ("chain", "draw")
    assert (idata.posterior["log_sigma_c"] == 120).all() and idata.constant_data[
        "log_sigma_c"
    ] == 120


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_again(ending, tmp_path):
    code = """
        import numpy as np
        from pymc_auxspline.numerics import basis, gram

        space = basis.Space(1, False, False, False, 0.0, 1.0)
        print(gram.roughness_product(space, np.empty(0), np.ones(1), np.eye(2)).tolist())
        print("hits", sum(gram.roughness_product.func.stats.cache_hits.values()))
    """

    def hits():
        printed = run_python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        assert "[[1.0, -1.0], [-1.0, 1.0]]" in printed
        return "hits 1" in printed

    assert not hits()
    for damage in (
        lambda old: old[: len(old) // 2],
        lambda old: old[:900] + bytes(200) + old[1100:],
    ):
        (path,) = (tmp_path / "cache").rglob(f"*.{ending}")
        path.write_bytes(damage(path.read_bytes()) if ending == "nbc" else path.read_bytes()[:40])
        assert not hits()
    assert hits()
