"""Differences between levels, predictions without groups, and quantiles."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_auxspline as pas
from tests.helpers import assert_covers, sample

QUICK = {"draws": 200, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}
RNG, GRID = np.random.default_rng(0), np.linspace(0.05, 0.95, 7)
FRAME = pd.DataFrame({"x": RNG.uniform(size=400), "w": RNG.normal(5, 1, 400)})
FRAME = FRAME.assign(arm=RNG.choice(["control", "treated"], 400), site=np.arange(400) % 8)
GAIN = (FRAME["arm"] == "treated") * (3 * np.maximum(FRAME["x"] - 0.5, 0) + 0.4 * (FRAME["w"] - 5))
FRAME["y"] = RNG.normal(np.sin(5 * FRAME["x"]) + GAIN + RNG.normal(size=8)[FRAME["site"]], 0.3)


@pytest.fixture(scope="module")
def fitted():
    return pas.gam("y ~ s(x, by=arm) + arm * w + (1 | site)", FRAME, **QUICK)


def test_a_difference_is_that_of_the_predictions(fitted):
    found = pas.difference(fitted, "s(x)", "treated", "control", GRID)
    rows = pd.DataFrame({"x": GRID, "w": FRAME["w"].mean(), "site": 0})
    each = [pas.predict_y(fitted, rows.assign(arm=arm)) for arm in ("treated", "control")]
    np.testing.assert_allclose(found, each[0] - each[1], atol=1e-10)
    assert found.dims == ("chain", "draw", "point") and (found["x"] == GRID).all()
    assert_covers(found, 3 * np.maximum(GRID - 0.5, 0) + 0.4 * (FRAME["w"].mean() - 5))


def test_its_plot_marks_where_the_band_leaves_zero(fitted):
    ax = pas.plot_difference(fitted, "s(x)", "treated", "control")
    (marked,) = (one for one in ax.collections if one.get_label() == "band leaves zero")
    places = marked.get_paths()[-1].vertices[:, 0]
    assert 0.4 < places.min() < 0.7 and places.max() == FRAME["x"].max()


def test_pooled_levels_and_a_model_of_ones_own():
    idata = pas.gam("y ~ s(x, by=C(site), pooled=True)", FRAME, **QUICK)
    each = pas.predict_y(idata, pd.DataFrame({"x": 0.5, "site": [2, 5]})).values
    np.testing.assert_allclose(pas.difference(idata, "s(x)", "2", 5, [0.5]), -np.diff(each))
    common = pas.predict_y(idata, pd.DataFrame({"x": GRID}), groups=False)
    new = pas.predict_y(idata, pd.DataFrame({"x": GRID, "site": 99}), random_seed=1)
    assert stats.ttest_1samp((new - common).values[..., 3].ravel(), 0.0).pvalue > 1e-4
    with pm.Model():
        pm.Normal("y", pas.Spline("f", FRAME["x"], by=FRAME["arm"], intercept=False), observed=GAIN)
        own = sample(20, tune=20)
    with pytest.warns(UserWarning, match="lacks the levels' means"):
        pas.difference(own, "f", "treated", "control")


def test_without_groups_their_columns_are_not_needed(fitted):
    effects = fitted.posterior["1|site"].values[..., FRAME["site"]]
    expected = pas.predict_y(fitted) - effects
    for rows in (None, FRAME.drop(columns="site")):
        np.testing.assert_allclose(pas.predict_y(fitted, rows, groups=False), expected, atol=1e-10)


def test_quantiles(fitted):
    found = pas.predict_y(fitted, kind="quantile", q=0.9) - pas.predict_y(fitted)
    np.testing.assert_allclose(found[..., 0], stats.norm.ppf(0.9) * fitted.posterior["sigma"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda one: pas.difference(one, "s(z)", "treated", "control"), r"Give one of 's\(x\)'"),
        (lambda one: pas.difference(one, "s(x)", "placebo", "control"), "level='placebo'"),
        (lambda one: pas.difference(one, "s(x)", "treated", 0), "reference=0"),
        (lambda one: pas.predict_y(one, kind="quantile", q=90), "q=90"),
        (lambda one: pas.predict_y(one, kind="quantile", q=0.0), "q=0"),
        (lambda one: pas.predict_y(one, kind="quantile"), "with q="),
        (lambda one: pas.predict_y(one, q=0.5), "with q="),
    ],
)
def test_bad_input(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted)
