import contextlib
import json

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core import event
from scipy import special

import pymc_auxspline as pas
from pymc_auxspline import compat
from pymc_auxspline.data.design import Variable
from pymc_auxspline.data.expansion import Expander
from pymc_auxspline.data.formula import read_formula
from tests.helpers import assert_covers, assert_same_mean, sample, some_slow

QUICK = {"draws": 300, "tune": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}
FORMULA = "log(y) ~ s(a) + s(b) + s(`idle one`) + kind * w + (1 | site) + offset(o)"


def simulate(seed=0, n=400):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(size=(n, 5)), columns=["a", "b", "idle one", "w", "o"])
    frame["kind"], frame["site"] = rng.choice(["$x^", "low", "high"], n), rng.integers(20, size=n)
    sites = np.random.default_rng(0).normal(0, 0.5, 20)
    frame["mean"] = (
        np.sin(6 * frame["a"]) + frame["b"] + (frame["kind"] == "low") * (1 + frame["w"])
    )
    frame["mean"] += sites[frame["site"]] + frame["o"]
    return frame.assign(y=np.exp(rng.normal(frame["mean"], 0.4)))


FRAME = simulate()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("gam") / "trace.nc")
    pas.gam(FORMULA, FRAME, log_likelihood=True, **QUICK).to_netcdf(path, engine="h5netcdf")
    return compat.load_trace(path)


def test_effects_tell_curved_straight_and_idle_terms_apart(fitted):
    table = pas.effects(fitted)
    found = table.loc[["s(a)", "s(b)", "s(idle one)"], ["p_effect", "p_curved"]] > 0.5
    assert found.values.tolist() == [[True, True], [True, False], [False, False]]
    for name, truth in (
        ("kind[low]:w", 1.0),
        ("kind[high]:w", 0.0),
        ("1|site", 0.5),
        ("sigma", 0.4),
    ):
        assert abs(table["estimate"][name] - truth) < table["upper"][name] - table["lower"][name]
    assert len(str(pas.summary(fitted)).splitlines()) < 25 and pas.check(fitted)["ok"].all()


def test_predict_y_is_the_models_own_predictor(fitted):
    new = simulate(1, 50)
    assert_covers(pas.predict_y(fitted, pl.DataFrame(new.to_dict("list"))), new["mean"].values)
    means, sigma = pas.predict_y(fitted).values, fitted.posterior["sigma"].values[..., None]
    expected = -0.5 * ((np.log(FRAME["y"].values) - means) / sigma) ** 2 - np.log(
        sigma * np.sqrt(2 * np.pi)
    )
    np.testing.assert_allclose(
        fitted.log_likelihood["log(y)"], expected - np.log(FRAME["y"].values)
    )
    np.testing.assert_allclose(pas.predict_y(fitted, FRAME), means)
    noise = (pas.predict_y(fitted, kind="draw", random_seed=1).values - means) / sigma
    assert abs(noise.std() - 1) < 4.5 / np.sqrt(2 * noise.size)


def test_a_new_group_gets_the_spread_and_a_new_level_an_error(fitted):
    rows = FRAME.iloc[[0, 0, 0]].assign(site=[77, 77, 78])
    draws = pas.predict_y(fitted, rows, random_seed=1).values
    np.testing.assert_array_equal(draws[..., 0], draws[..., 1])
    apart = (draws[..., 0] - draws[..., 2]) / fitted.posterior["1|site_sigma"].values / 2**0.5
    assert abs(apart.std() - 1) < 4.5 / np.sqrt(2 * apart.size)
    with pytest.raises(ValueError, match="kind has the level 'other'"):
        pas.predict_y(fitted, rows.assign(kind="other"))


def test_its_pictures(fitted):
    axes = pas.plot_effects(fitted)
    assert [ax.get_ylabel() for ax in axes] == [
        "s(a)",
        "s(b)",
        "s(idle one)",
        "kind",
        "w",
        "kind:w",
        "1|site",
    ]
    assert axes[2].get_xlabel() == "idle one"
    x, mean = axes[0].lines[0].get_data()
    np.testing.assert_allclose(mean, pas.estimate(fitted, "s(a)", x))
    axes[0].figure.canvas.draw()
    pas.plot_check(fitted)[0].figure.canvas.draw()


@pytest.mark.slow
def test_loo_and_new_data_that_compile_nothing(fitted):
    if compat.PYMC_6:
        with event.install_recorder("numba:compile") as recorder:
            pas.gam(FORMULA, simulate(2, 371), **QUICK)
        assert not recorder.buffer
    worse = pas.gam("log(y) ~ s(b) + kind", FRAME, log_likelihood=True, **QUICK)
    assert az.compare({"worse": worse, "full": fitted}).index[0] == "full"


@pytest.mark.slow
def test_units_do_not_matter(fitted):
    dates = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(FRAME["a"], "D")
    other = FRAME.assign(
        a=dates, w=2000 + 1e3 * FRAME["w"], y=1e4 * np.log(FRAME["y"]) + 1e7, o=1e4 * FRAME["o"]
    )
    idata = pas.gam(FORMULA.replace("log(y)", "y"), other, **QUICK)
    assert_same_mean(
        (pas.predict_y(idata, other[:20]) - 1e7) / 1e4, pas.predict_y(fitted, FRAME[:20])
    )


def responses():
    rng, eta, trials = (
        np.random.default_rng(0),
        np.sin(6 * FRAME["a"]) + FRAME["b"],
        1 + FRAME["site"],
    )
    return {
        "student": (eta + 0.3 * rng.standard_t(3, 400), eta, {}),
        "poisson": (rng.poisson(trials * np.exp(eta)), trials * np.exp(eta), {"exposure": "n"}),
        "negative_binomial": (rng.poisson(rng.gamma(3, np.exp(eta) / 3)), np.exp(eta), {}),
        "bernoulli": (np.where(rng.logistic(eta) > 0, "yes", "no"), special.expit(eta), {}),
        "binomial": (
            rng.binomial(trials, special.expit(eta)),
            trials * special.expit(eta),
            {"trials": "n"},
        ),
        "gamma": (rng.gamma(trials, np.exp(eta) / trials), np.exp(eta), {"weights": trials}),
        "normal": (rng.normal(eta, np.exp(2 * FRAME["w"] - 2)), eta, {"sigma": "~ s(w)"}),
    }


@pytest.mark.parametrize("family", some_slow(responses(), "poisson"))
def test_each_family(family):
    y, mean, options = responses()[family]
    frame = FRAME.assign(y=y, n=1 + FRAME["site"])
    idata = pas.gam("y ~ s(a) + b", frame, family, **options, **QUICK)
    assert_covers(pas.predict_y(idata, frame), mean.values, sds=4.5)
    assert pas.check(idata)["ok"].all()
    if family == "normal":
        assert pas.effects(idata).loc["sigma_s(w)", "size"] == pytest.approx(2 / 12**0.5, abs=0.12)
    pas.plot_effects(idata)


@pytest.mark.slow
def test_the_model_can_be_extended_and_predicts_in_pymcs_own_way():
    with pas.gam_model(
        "mean ~ s(a, by=kind) + s(b, by=C(site), pooled=True) + (0 + w | kind) + o", FRAME
    ) as model:
        pm.Deterministic("twice", 2 * model["o"])
        idata = sample(100, tune=100)
        new = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1)
    assert_covers(idata.posterior["twice"], 2.0)
    assert (
        np.abs(new.posterior_predictive["mean"].mean(("chain", "draw")) - FRAME["mean"]).max() < 0.2
    )
    assert pas.predict_y(idata, FRAME[:1].assign(site=99)).std() > 0.2


def test_missing_rows_are_counted_by_column():
    frame = FRAME.assign(
        a=FRAME["a"].where(FRAME.index > 2), kind=FRAME["kind"].where(FRAME.index != 9)
    )
    with pytest.warns(UserWarning, match=r"4 of 400 rows .* a \(3\), kind \(1\)"):
        model = pas.gam_model("y ~ s(a) + kind", frame, weights=np.ones(400))
    assert model["gam_weights"].data.shape == (396,) and frame["a"].isna().sum() == 3


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(kindd)", "Did you mean 'kind'"),
        ("y ~ s(kind)", r"s\(kind\) needs numbers"),
        ("y ~ s(I(0 * a))", "1 distinct"),
        ("y ~ s(a) + s(a, degree=1)", r"s\(a\) twice"),
        ("cbind(a, b - a) ~ w", "trials="),
        ("y ~ te(a)", "a surface is in two x"),
        ("y ~ s(a, b, w)", "a surface is in two x"),
        ("y ~ s(a, I(3 - 2 * a))", "the same up to scale"),
        ("y ~ s(a, b) + ti(b, a)", "Give one of them"),
        ("y ~ s(a, b, k=5)", "k is not one of its arguments"),
        ("y ~ s(a, b, max_knots=501)", "max_knots"),
        ("y ~ 1:a", "an interaction with 0, 1"),
        ("y ~ s(a, monotone='increasing', period=1)", r"term s\(a\): monotone"),
        ("y ~ s(a, pooled=True)", r"term s\(a\): pooled=True needs"),
        ("y ~ s(a, k=10)", "k is not one of its arguments"),
        ("y ~ log(a, b)", "one column"),
        ("y ~ s(a):kind", "a term of its own"),
        ("y ~ print(a)", "can call only"),
        ("y ~ I(a.__class__)", "no column"),
        ("y ~ log(a - 1)", "not finite"),
        ("y ~ a + 2", "stray 2"),
        ("y ~ a +", "cannot be read"),
        ("y ~ (a", "never closed"),
        ("kind ~ a", "has the levels"),
        ("y", "not a formula"),
        ("y ~ " + "(" * 40 + "a" + ")" * 40, "too deep"),
        ("y ~ I(" + "-" * 200 + "a)", "nests too deeply"),
        ("y ~ " + " * ".join(f"I(a**{i})" for i in range(12)), "too many terms"),
        ("y ~ C(a):C(b)", "160,000 columns"),
        ("y ~ " + "a" * 20_000, "characters"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_input(formula, message):
    with pytest.raises(ValueError, match=message):
        pas.gam_model(formula, FRAME)


def test_a_saved_design_can_call_only_the_listed_transforms(fitted):
    saved = json.loads(str(fitted.constant_data["gam_design"].values[0]))
    variable = Variable(**{**saved["variables"]["column_0"], "tree": ["save", ["column", "a"]]})
    with pytest.raises(ValueError, match="not a known transform"):
        variable.evaluate(FRAME, 400)


PIECES = [
    *"ab~+-*/:|(),=01[]' ",
    "**",
    "2",
    "s(",
    "log(",
    "I(",
    "C(",
    "offset(",
    "by=",
    "kind",
    "`idle one`",
    "1e999",
]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=12))
def test_any_text_is_read_or_refused_in_words(text):
    with contextlib.suppress(ValueError):
        expander = Expander(FRAME[:30])
        terms = expander.expand(read_formula(f"y ~ {text}", "formula", True)[1])
        assert all(np.isfinite(part.matrix(expander.rows)).all() for part in terms.parts)


def sums():
    leaves = st.sampled_from([("a", FRAME["a"]), ("`idle one`", FRAME["idle one"]), ("2.5", 2.5)])
    rules = {"+": np.add, "-": np.subtract, "*": np.multiply}
    return st.recursive(
        leaves,
        lambda inner: (
            st.tuples(inner, st.sampled_from(list(rules)), inner).map(
                lambda p: (f"({p[0][0]} {p[1]} {p[2][0]})", rules[p[1]](p[0][1], p[2][1]))
            )
            | inner.map(lambda p: (f"np.cos({p[0]})", np.cos(p[1])))
        ),
        max_leaves=6,
    )


@given(sums())
def test_arithmetic_means_what_it_does_in_numpy(pair):
    atom = read_formula(f"I({pair[0]}) ~ a", "formula", True)[0]
    np.testing.assert_allclose(
        Variable("y", atom.tree).evaluate(FRAME, 400), pair[1] + np.zeros(400)
    )
