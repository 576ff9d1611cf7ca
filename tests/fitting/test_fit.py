import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

import pymc_auxspline as pas
from benchmarks import real_data
from benchmarks.signals import simulate
from benchmarks.tools import quick_fit
from tests.helpers import assert_covers, assert_same_mean, real, some_slow, wiggle

X, Y, TRUTH = wiggle(300)
QUICK = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
RNG = np.random.default_rng(1)
FAMILIES = {
    "normal": (Y, {}),
    "student": (TRUTH + 0.2 * RNG.standard_t(2, 300), {"target_accept": 0.9}),
    "poisson": (RNG.poisson(np.exp(TRUTH)), {}),
    "negative_binomial": (RNG.poisson(np.exp(TRUTH) * RNG.gamma(3, 1 / 3, 300)), {}),
    "bernoulli": (RNG.random(300) < special.expit(TRUTH), {}),
    "binomial": (
        RNG.binomial(1 + np.arange(300) % 9, special.expit(TRUTH)),
        {"trials": 1 + np.arange(300) % 9},
    ),
    "gamma": (RNG.gamma(3, np.exp(TRUTH) / 3), {}),
    "genpareto": (stats.genpareto.rvs(0.1, 5, np.exp(TRUTH), random_state=RNG), {"threshold": 5}),
}


@pytest.mark.parametrize("family", some_slow(FAMILIES, "normal", "poisson", "genpareto"))
@pytest.mark.filterwarnings("ignore:.*chains disagree")
def test_each_family_recovers_its_curve(family):
    y, options = FAMILIES[family]
    idata = pas.fit(X, y, family, log_likelihood=True, dims="row", **options, **QUICK)
    draws = (
        idata.posterior["f"].sel(f_curve="scale") if family == "genpareto" else idata.posterior["f"]
    )
    assert_covers(draws, TRUTH)
    assert float(draws.std(("chain", "draw")).median()) < 0.35
    assert np.isfinite(idata.log_likelihood["y"].sel(row=299)).all()


def test_missing_y_is_left_out_and_counted():
    x, y = X.copy(), Y.copy()
    x[0], y[:3] = np.nan, np.nan
    with pytest.warns(UserWarning, match="missing in 3 of 300 rows"):
        idata = pas.fit(pl.Series(x).fill_nan(None), pd.array(y, "Float64"), **QUICK)
    np.testing.assert_array_equal(
        idata.posterior["f"], pas.fit(X[3:], Y[3:], **QUICK).posterior["f"]
    )
    assert np.isnan(y).sum() == 3


def test_units_and_row_order_do_not_matter():
    tidy, order = quick_fit(X, Y, chains=2).posterior, np.argsort(X)
    untidy = quick_fit(1.7e9 + 3e7 * X[order], 0.707 + 8e-5 * Y[order], seed=1, chains=2).posterior
    assert_same_mean(
        tidy["f"].values[..., order[::20]], (untidy["f"].values[..., ::20] - 0.707) / 8e-5
    )
    assert_same_mean(tidy["f_n_knots"], untidy["f_n_knots"])
    assert_same_mean(tidy["sigma"], untidy["sigma"] / 8e-5)


@pytest.mark.parametrize(
    ("family", "y", "truth"),
    [("normal", 300 + Y, 300 + TRUTH), ("poisson", RNG.poisson(np.exp(9 + TRUTH)), 9 + TRUTH)],
)
def test_the_data_overrule_a_poor_loc_and_scale(family, y, truth):
    draws = quick_fit(X, y, family, loc=0.0, scale=0.1).posterior["f"].values
    assert np.sqrt(np.mean((draws.mean((0, 1)) - truth) ** 2)) < (
        0.06 if family == "normal" else 0.006
    )


def test_an_event_a_few_points_wide_is_found():
    data = simulate("spike", 1000, 0)
    heights = pas.predict(quick_fit(data.x, data.y, chains=4, draws=200), "f", 0.62).mean("draw")
    np.testing.assert_allclose(heights, np.sin(1.86) + 2.5, atol=0.8)


@pytest.mark.slow
def test_rare_draws_do_not_decide_the_mean_between_the_data():
    grid = np.linspace(0.05, 0.95, 200)
    for seed in range(3):
        x, y, _ = wiggle(20, seed)
        idata = quick_fit(x, y, chains=4)
        inside = grid[(grid > x.min()) & (grid < x.max())]
        draws = pas.predict(idata, "f", inside).values.reshape(-1, len(inside))
        low, median, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        assert (np.abs(draws.mean(axis=0) - median) < high - low).all()


@pytest.mark.parametrize(
    ("name", "more"),
    [
        *((name, {}) for name in real_data.NAMES),
        ("nile", {"degree": 1}),
        ("coal_yearly", {"degree": 0}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_chains_agree_on_real_data(name, more):
    real(name)
    x, y, options = real_data.problem(name)
    options = {**options, **more}
    with warnings.catch_warnings():
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("error", category)
        warnings.filterwarnings("ignore", "The noise does not fit")  # Real noise seldom does.
        report = pas.summary(pas.fit(x, y, random_seed=1, progressbar=False, **options), "f")
    assert report.diagnostics.loc["curve", "r_hat"] < 1.01


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_chains_agree_on_steps_in_counts_that_begin_with_a_zero():
    x = np.arange(200.0)
    rate = np.select([x < 60, x < 140], [2.0, 6.0], 3.0)
    y = np.append(0, np.random.default_rng(0).poisson(rate[1:]))
    idata = pas.fit(x, y, "poisson", degree=0, random_seed=1, progressbar=False)
    assert_covers(pas.predict(idata, "f", [30.0, 100.0, 170.0]), np.log([2.0, 6.0, 3.0]))


def test_a_count_at_its_limit_is_reported():
    with pytest.warns(UserWarning, match="Raise `max_knots`"):
        pas.fit(X, Y, degree=0, max_knots=3, **QUICK)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X, Y[1:], {}, "x has 300 rows and y has 299"),
        (X, np.append(Y[1:], np.inf), {}, "y is infinite in row 299"),
        (np.append(np.nan, X[1:]), Y, {}, "x is missing beside a y in row 0"),
        (X, Y * np.nan, {}, "missing in all"),
        (X, 0 * Y, {}, "y is constant"),
        (X, Y, {"family": "cauchy"}, "family='cauchy'"),
        (X, Y, {"family": "gamma"}, "y is not positive"),
        (X, Y, {"family": "poisson"}, "not a count"),
        (X, Y, {"family": "bernoulli"}, "neither 0 nor 1"),
        (X, Y > 0, {"family": "binomial"}, "needs `trials`"),
        (X, 3 + 0 * Y, {"family": "binomial", "trials": 2}, "more than `trials`"),
        (X, Y, {"family": "genpareto"}, "below threshold=0"),
        (X, Y, {"trials": 3}, "does not apply"),
        (X, Y, {"dims": 3}, "dims=3 is not a name"),
        (X, Y, {"knots": 3}, "knots is not an argument"),
        (X, Y, {"draws": 10**7}, "record=False"),
    ],
)
def test_bad_input(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        pas.fit(x, y, **options)
