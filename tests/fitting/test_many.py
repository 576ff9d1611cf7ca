import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_auxspline as pas
from benchmarks.tools import Inline
from pymc_auxspline import compat
from pymc_auxspline.fitting import many
from pymc_auxspline.fitting.many import run_job
from tests.helpers import assert_covers, wiggle

SERIES = {
    name: wiggle(40 + 10 * seed, seed)[:2] for seed, name in enumerate(["a", "b", "../c", "d"])
}
QUICK = {
    "draws": 100,
    "tune": 100,
    "chains": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}


class Counting(Inline):
    submitted = 0

    def submit(self, *args):
        if self.submitted == getattr(self, "limit", None):
            raise KeyboardInterrupt
        self.submitted += 1
        return super().submit(*args)


@pytest.fixture(scope="module")
def expected():
    return pas.fit_many(SERIES, executor=Inline(), **QUICK)


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name, idata in expected.items():
        np.testing.assert_array_equal(found[name].posterior["f"], idata.posterior["f"])


def test_each_series_gets_its_own_curve_in_any_order(expected, capsys):
    for name, (x, _) in SERIES.items():
        assert_covers(pas.predict(expected[name], "f"), np.sin(6 * x))
    backwards = pas.fit_many(
        dict(reversed(SERIES.items())), executor=Inline(), **{**QUICK, "progressbar": True}
    )
    assert_same({name: backwards[name] for name in SERIES}, expected)
    assert "4/4" in capsys.readouterr().out


def test_a_series_owes_nothing_to_the_series_before():
    pair = {name: SERIES[name] for name in "ab"}
    both, alone = (
        pas.fit_many(series, "student", executor=Inline(), **QUICK)
        for series in (pair, {"b": pair["b"]})
    )
    assert_same({"b": both["b"]}, alone)


def test_dims_label_each_series_by_the_rows_that_it_used(expected):
    x, y = SERIES["b"]
    series = {"a": SERIES["a"], "b": (np.append(0.5, x), np.append(np.nan, y))}
    with pytest.warns(UserWarning, match="missing in 1 of 51 rows"):
        fits = pas.fit_many(series, dims="row", executor=Inline(), **QUICK)
    for name, rows in {"a": range(40), "b": range(1, 51)}.items():
        assert list(fits[name].observed_data["y"]["row"]) == list(rows)
        np.testing.assert_array_equal(
            fits[name].posterior["f"].sel(row=rows), expected[name].posterior["f"]
        )


def test_results_do_not_depend_on_the_executor(expected):
    assert_same(pas.fit_many(SERIES, cores=2, **QUICK), expected)
    with ThreadPoolExecutor(2) as threads:
        assert_same(pas.fit_many(SERIES, executor=threads, **QUICK), expected)


@pytest.mark.slow
def test_dask(expected):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_same(pas.fit_many(SERIES, executor=client.get_executor(), **QUICK), expected)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_long_table(expected, library):
    rows = pd.concat(
        [pd.DataFrame({"id": name, "t": x, "v": y}) for name, (x, y) in SERIES.items()]
    ).sort_index(kind="stable")
    table = rows if library is pd else pl.DataFrame(rows.to_dict("list"))
    assert_same(pas.fit_many(table, x="t", y="v", by="id", executor=Inline(), **QUICK), expected)
    with pytest.raises(ValueError, match="x='time' is not a column"):
        pas.fit_many(table, x="time", y="v", by="id")


def run_or_die(job):
    if len(job.spec.y) == 13:
        os._exit(1)
    return run_job(job)


@pytest.mark.parametrize("own_pool", [False, True])
def test_bad_series_and_a_dead_worker_cost_no_other(expected, monkeypatch, own_pool):
    monkeypatch.setattr(many, "run_job", run_or_die)
    x, y = SERIES["a"]
    bad = {"fatal": (x[:13], y[:13]), "constant": (x, 0 * y), "missing": (x, np.nan * y)}
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.warns(UserWarning, match="'constant': y is constant"),
    ):
        fits = pas.fit_many(
            {**bad, **SERIES}, executor=pool if own_pool else None, cores=2, **QUICK
        )
    assert_same(fits, expected)
    assert set(fits.errors) == set(bad) and "died" in str(fits.errors["fatal"])


def test_a_folder_resumes_and_never_gives_an_old_result(expected, tmp_path):
    folder = tmp_path / "traces"

    def run(series=SERIES, **changes):
        executor = Counting()
        return pas.fit_many(
            series, executor=executor, folder=folder, **{**QUICK, **changes}
        ), executor.submitted

    run({name: SERIES[name] for name in "ab"})
    fits, submitted = run()
    assert submitted == 2 and run()[1] == 0
    assert_same(fits, expected)
    assert sorted(tmp_path.rglob("*.*")) == sorted(fits.paths.values())
    assert {path.parent for path in fits.paths.values()} == {folder}
    fits.paths["a"].write_bytes(fits.paths["a"].read_bytes()[:500])
    assert run()[1] == 1
    x, y = SERIES["a"]
    assert run({**SERIES, "a": (x, y + 1)})[1] == 1
    for change in ({"draws": 101}, {"max_knots": 20}, {"random_seed": 2}, {"loc": 0.5}):
        assert run({"a": (x, y)}, **change)[1] == 1


def test_an_interruption_keeps_what_had_finished(tmp_path):
    executor = Counting()
    executor.limit = 3
    with pytest.warns(UserWarning, match="cut short"):
        assert len(pas.fit_many(SERIES, executor=executor, folder=tmp_path, **QUICK)) == 3
    executor = Counting()
    assert len(pas.fit_many(SERIES, executor=executor, folder=tmp_path, **QUICK)) == 4
    assert executor.submitted == 1


@pytest.mark.parametrize("in_a_folder", [False, True])
def test_one_table_of_the_changes_of_all_the_series(in_a_folder, tmp_path, monkeypatch):
    rng, t = np.random.default_rng(0), np.arange(90)
    steps = {("a", 1): 5 * (t >= 30), ("a", 2): 0 * t, ("b", 1): 5 * (t >= 20) - 8 * (t >= 60)}
    fits = pas.fit_many(
        {name: mean + rng.normal(size=90) for name, mean in steps.items()},
        method=pas.detect,
        folder=tmp_path if in_a_folder else None,
        executor=Inline(),
        chains=2,
        random_seed=1,
        progressbar=False,
    )
    own = pas.changes(fits["b", 1], prob=0.5)
    read, values = set(), xr.Variable.values
    monkeypatch.setattr(compat, "load_trace", None)
    spy = property(lambda self: read.add(self.shape) or values.fget(self), values.fset)
    monkeypatch.setattr(xr.Variable, "values", spy)
    table = pas.changes(fits, prob=0.5)
    assert read and (2, 1000, 90) not in read  # That is the shape of a curve, and of the outliers.
    assert table.index.tolist() == [(("a", 1), 0), (("b", 1), 0), (("b", 1), 1)]
    assert table["first"].tolist() == [30, 60, 20] and table["converged"].all()
    pd.testing.assert_frame_equal(table[1:].droplevel("series")[own.columns], own)


def test_a_series_with_no_row_is_named_if_it_has_not_converged():
    y = np.random.default_rng(0).normal(size=60)
    run = {"draws": 30, "chains": 2, "random_seed": 1, "progressbar": False}
    fits = pas.fit_many({"calm": y}, method=pas.detect, executor=Inline(), **run)
    with pytest.warns(UserWarning, match="have not converged.*'calm'"):
        assert pas.changes(fits).empty
