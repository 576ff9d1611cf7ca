"""A fit gives one warning, of what matters, with advice that it can take. Data are simulated."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_auxspline as pas
from benchmarks import alarms
from tests.helpers import some_slow

QUICK = dict(draws=90, tune=100, chains=2, random_seed=1, progressbar=False)


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(one.message) for one in caught]


@pytest.mark.parametrize("name", some_slow(alarms.DEPARTURES, "uneven sd", "one odd row"))
def test_a_slight_departure_is_listed_and_a_grave_one_is_named(name):
    departure = alarms.DEPARTURES[name]
    assert alarms.warnings_of(name, departure.slight, 0, **QUICK) == ([], True)
    (text,), _ = alarms.warnings_of(name, departure.grave, 0, **QUICK)
    assert departure.named_by in text


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(size=(400, 2)), columns=["u", "v"])
    return rows.assign(y=np.sin(6 * rows.u) + rows.v + rng.normal(0, 0.1 + rows.u))


@pytest.mark.parametrize(
    ("variable", "row"), [("v", "v"), ("sigma", "sigma"), ("s(u)_beta", "s(u)")]
)
def test_one_warning_leads_with_the_chains_and_has_the_figure_of_the_summary(table, variable, row):
    idata = pas.gam(
        "y ~ s(u) + v", table, **QUICK | dict(draws=300, compute_convergence_checks=False)
    )
    idata.posterior[variable].values[0] *= 1.3
    found, (text,) = warnings_of(lambda: pas.summary(idata))
    assert (
        text.startswith(f"The chains disagree about {row!r}") and "sd of the noise varies" in text
    )
    assert re.search(r"R-hat is (\d+\.\d+)", text)[1] == f"{found.effects['r_hat'][row]:.3f}"


def test_a_full_term_is_named_despite_a_misfit_once_the_chains_disagree():
    rng = np.random.default_rng(0)
    x = np.repeat(np.arange(50.0), 20)
    y = rng.normal(0, 20, 50)[x.astype(int)] + rng.normal(0, 1 + x / 5)
    idata = pas.fit(x, y, **QUICK | dict(draws=100, compute_convergence_checks=False))
    idata.posterior["sigma"].values[0] *= 1.3
    _, (text,) = warnings_of(lambda: pas.summary(idata))
    assert text.startswith("The chains disagree") and "does not fit" in text and "max_knots" in text


def test_the_summary_of_a_curve_shows_whatever_its_warning_names(table):
    idata = pas.fit(table.u, table.y, **QUICK | dict(draws=300, compute_convergence_checks=False))
    idata.posterior["sigma"].values[0] *= 1.3
    found, (text,) = warnings_of(lambda: pas.summary(idata))
    assert f"R-hat is {found.diagnostics['r_hat']['sigma']:.3f}" in text


def test_the_count_of_knots_is_not_judged():
    """A knot that changes nothing is switched on in one chain, in a term that has no effect."""
    rng = np.random.default_rng(0)
    idata = pas.fit(rng.random(60), rng.normal(size=60), degree=0, **QUICK | dict(draws=500))
    posterior = idata.posterior
    posterior["f_z"].values[:] = 0
    posterior["f_z"].values[0, :, 0] = 1
    posterior["f_beta"].values[..., :2] = rng.normal(0, 0.1, (2, 500, 1))
    found = pas.summary(idata)
    assert found.diagnostics["r_hat"]["n_knots"] > 2 and found.warnings == []


def advice(idata):
    return " ".join(pas.check(idata)["advice"])


SILENT = QUICK | dict(compute_convergence_checks=False)


@pytest.mark.parametrize(("response", "logs"), [("y", True), ("log(y)", False), ("z", False)])
def test_logs_are_advised_only_where_they_are_new_and_possible(response, logs):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(size=(500, 2)), columns=["u", "v"])
    rows["y"] = np.exp(np.exp(rows.u + rows.v) / 2 + rng.normal(0, 0.03, 500))
    text = advice(pas.gam(f"{response} ~ s(u) + s(v)", rows.assign(z=rows.y - 5), **SILENT))
    assert "identity link" in text and ("log(y)" in text) == logs


def test_an_sd_that_has_a_formula_is_told_what_to_add_to_it(table):
    text = advice(pas.gam("y ~ s(u) + s(v)", table, sigma="~ s(v)", **SILENT))
    assert "Add s(u) to the formula of sigma" in text and "Pass sigma=" not in text


def test_a_shape_with_a_formula_is_not_told_to_have_one(table):
    rows = table.assign(y=np.random.default_rng(0).pareto(1.5, 400) + 1)
    assert "give alpha a formula" in advice(pas.gam("y ~ u", rows, "gamma", **SILENT))
    text = advice(pas.gam("y ~ u", rows, "gamma", parameters={"alpha": "~ v"}, **SILENT))
    assert "add terms to the formula of alpha" in text and "give alpha" not in text


def test_many_outliers_name_no_row(table):
    y = table.y + 8 * np.where(np.arange(400) % 40 == 0, 1, 0)
    text = advice(pas.fit(table.u, y, **SILENT))
    assert "outliers" in text and "Row" not in text
