"""Calendars, logs, covariates and latent correlation in `detect`. Most data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_auxspline as pas
from benchmarks.faults import correlated
from pymc_auxspline import compat
from pymc_auxspline.results.loading import Result
from tests.helpers import assert_covers

RUN = {"chains": 1, "tune": 200, "draws": 400, "random_seed": 1, "progressbar": False}
QUIET = RUN | {"compute_convergence_checks": False}
DAYS, T = pd.date_range("2023-01-02", periods=210), np.arange(210)
WEEK = np.array([-10.0, -12, -8, 0, 10, 30, -10])
SAMPLE = ("chain", "draw")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def starts(idata, y):
    return sorted(y.index.searchsorted(pas.changes(idata)["first"]).tolist())


def reopened(idata, folder):
    idata.to_netcdf(str(folder / "trace.nc"), engine="h5netcdf")
    return compat.load_trace(str(folder / "trace.nc"))


@pytest.mark.parametrize(("size", "least", "most"), [(0.0, 0.0, 0.5), (0.1, 0.99, 1.0)])
def test_the_posterior_says_whether_there_is_a_season(rng, size, least, most):
    idata = pas.detect(pd.Series(rng.normal(size * WEEK[T % 7]), DAYS), **QUIET)
    line = next(
        one for one in str(pas.summary(idata)).splitlines() if one.startswith("Season: 7 days")
    )
    assert least <= float(line[-5:-1]) <= most


@pytest.mark.parametrize("first", ["2023-03-19", "2023-10-22"])
def test_the_day_follows_the_local_clock(rng, first, tmp_path):
    hours = pd.date_range(first, periods=24 * 13, freq="h", tz="Europe/Berlin")
    busy = 20.0 * ((hours.hour >= 8) & (hours.hour < 18))
    y = pd.Series(rng.normal(busy), hours)
    idata = reopened(pas.detect(y[:-24], **QUIET), tmp_path)
    assert starts(idata, y) == [] and idata.observed_data["y"].size == 24 * 12
    assert_covers(pas.predict(idata, "season", hours), busy - busy[:-24].mean(), 5.0)
    later = pas.forecast(idata, steps=24, random_seed=0)
    assert np.abs(later.median(SAMPLE) - busy[-24:]).max() < 2
    own = pas.predict(idata, "season")
    np.testing.assert_allclose(own, idata.posterior["season"], atol=1e-9)
    assert (own["x"].values == pas.predict(idata)["x"].values).all()


def test_a_forecast_follows_the_latest_shape(rng):
    truth = np.where(T < 98, WEEK[T % 7], -WEEK[T % 7])
    y = pd.Series(rng.normal(truth, 2), DAYS)
    idata = pas.detect(y[:-14], **QUIET)
    error = pas.forecast(idata, steps=14, random_seed=0).median(SAMPLE) - truth[-14:]
    assert starts(idata, y) == [] and np.abs(error).max() < 2.5
    assert np.abs(pas.predict_y(idata).mean(SAMPLE) - truth[:-14]).mean() < 1


@pytest.fixture(scope="module")
def growing(tmp_path_factory):
    """Growth of 1% a day, one jump of 50%, and an offer that adds 20%."""
    rng = np.random.default_rng(1)
    trend, offer = 100 * 1.01**T * np.where(T >= 120, 1.5, 1.0), rng.random(210) < 0.2
    y = pd.Series(trend * 1.2**offer * np.exp(rng.normal(0, 0.03, 210)), DAYS)
    idata = pas.detect(y, covariates=pd.DataFrame({"offer": offer}), log_likelihood=True, **RUN)
    return y, trend, offer, reopened(idata, tmp_path_factory.mktemp("growing"))


def test_logs_are_chosen_and_results_stay_in_the_units_of_y(growing):
    y, trend, offer, idata = growing
    assert "logs of y" in str(pas.summary(idata)) and (idata.observed_data["y"] == y.values).all()
    for draws in (pas.predict(idata), idata.posterior["f"]):
        assert_covers(draws, trend)
    np.testing.assert_allclose(pas.estimate(idata), idata.posterior["f"].mean(SAMPLE))
    np.testing.assert_allclose(pas.estimate(idata, method="map")[:100], trend[:100], rtol=0.05)
    assert_covers(pas.predict(idata, x=DAYS[[50]], derivative=1), trend[50] * np.log(1.01))
    assert_covers(pas.peak(idata)["height"], trend[-1])
    assert_covers(pas.predict_y(idata), trend * 1.2**offer)
    change, pieces = pas.changes(idata).iloc[0], pas.segments(idata)
    assert change["first"] == DAYS[120] and change["percent_change"] == pytest.approx(50, abs=5)
    assert change["size"] == pytest.approx(trend[120] / 3, rel=0.1)
    assert pieces["level_change"][1] == pytest.approx(trend[120] / 3, rel=0.1)
    assert pieces["slope"][0] == pytest.approx((trend[119] - 100) / 119, rel=0.05)
    assert pieces["percent_change"].to_numpy() == pytest.approx(1, abs=0.1)
    ax = pas.plot_curve(idata, predictive=True)
    assert y.max() < ax.get_ylim()[1] < 2 * y.max()


def test_the_log_likelihood_of_logs_is_that_of_y(rng):
    y = np.exp(rng.normal(T / 100, 0.2))
    for route in ({}, {"callback": lambda **_: None}):
        idata = pas.fit(T, y, transform="log", log_likelihood=True, **QUIET | {"draws": 5}, **route)
        trend, sd = idata.posterior["f"].values, idata.posterior["sigma"].values[..., None]
        np.testing.assert_allclose(idata.log_likelihood["y"], stats.lognorm.logpdf(y, sd, 0, trend))


def test_additive_noise_keeps_its_scale(rng):
    y = rng.normal(10 + T / 2, 2)
    assert "logs" not in str(pas.summary(pas.detect(y, **QUIET)))


def test_a_covariate_of_logs_is_reported_both_ways_and_forecast(growing):
    _, trend, offer, idata = growing
    row = pas.effects(idata).loc["offer[True]"]
    assert row["percent_change"] == pytest.approx(20, abs=2)
    assert row["estimate"] == pytest.approx(0.2 * trend[offer].mean(), rel=0.1)
    paths = pas.forecast(idata, steps=2, covariates={"offer": [False, True]}, random_seed=0)
    expected = trend[-1] * np.array([1.01, 1.2 * 1.01**2])
    np.testing.assert_allclose(paths.median(SAMPLE), expected, rtol=0.03)


@pytest.fixture(scope="module")
def shop():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"price": rng.normal(5, 1, 210), "ad": rng.choice(list("abc"), 210)}, DAYS)
    y = rng.normal(-3 * frame["price"] + 4 * (frame["ad"] == "c") + 6 * (T >= 80))
    with pytest.warns(UserWarning, match=r"\['open'\] are constant"):
        return pas.detect(pd.DataFrame({"y": y}, DAYS), covariates=frame.assign(open=1), **RUN)


def test_numbers_and_factors_as_covariates(shop):
    table = pas.effects(shop).loc[["price", "ad[b]", "ad[c]"]]
    assert (np.abs(table["estimate"] - [-3, 0, 4]) < table["upper"] - table["lower"]).all()
    assert pas.changes(shop)["first"].tolist() == [DAYS[80]]
    new = pd.DataFrame({"ad": ["c"], "price": [2.0]})
    assert_covers(pas.predict_y(shop, DAYS[[100]], covariates=new), -6 + 4 + 6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 1}, "Pass their values as covariates="),
        ({"steps": 2, "covariates": {"price": [1], "ad": ["a"]}}, "a row of covariates for each"),
        ({"steps": 1, "covariates": {"price": [1]}}, r"no column\(s\) 'ad'"),
        ({"steps": 1, "covariates": {"price": [np.nan], "ad": ["a"]}}, "price is missing"),
        ({"steps": 1, "covariates": {"price": [1], "ad": ["z"]}}, "level 'z'"),
        ({}, "neither of x and steps"),
        ({"x": "2030-01-01", "steps": 1}, "both of x and steps"),
        ({"steps": 0}, "steps=0"),
    ],
)
def test_bad_forecasts(shop, arguments, message):
    with pytest.raises(ValueError, match=message):
        pas.forecast(shop, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transform": "log"}, "needs a positive y"),
        ({"transform": "sqrt"}, "transform='sqrt'"),
        ({"transform": "log", "family": "poisson"}, "does not go with family='poisson'"),
        ({"covariates": pd.DataFrame({"a": [1, 2]})}, "has 2 rows, and x has 210"),
        ({"covariates": pd.DataFrame({"a": np.where(T == 3, np.nan, T)})}, "missing in row 3"),
        ({"covariates": pd.DataFrame({"a": T}, DAYS[::-1])}, "reindex"),
        ({"covariates": pd.DataFrame({"rho": T})}, "Rename the column"),
        ({"covariates": np.ones((210, 2))}, "named columns"),
    ],
)
def test_bad_series(arguments, message):
    with pytest.raises(ValueError, match=message):
        pas.detect(pd.Series(T % 5, DAYS), **arguments)


def test_correlated_counts_have_one_change(rng):
    rate = (
        40 * np.exp(WEEK[T % 7] / 50 + 0.1 * correlated(rng, 210, 0.8)[0]) * (1 + 1.5 * (T >= 120))
    )
    y = pd.Series(rng.poisson(rate), DAYS)
    idata = pas.detect(y, family="poisson", **QUIET)
    assert starts(idata, y) == [120]
    assert_covers(idata.posterior["rho"], 0.8)
    assert_covers(pas.forecast(idata, steps=1, random_seed=0), rate[-7])


def test_outliers_hold_no_chain_beside_a_clear_step(rng):
    """On these counts, a third of the chains would otherwise stay a row or two out."""
    level = 40 * np.exp(WEEK[T % 7] / 50 + 0.1 * correlated(rng, 210, 0.8)[0])
    y = pd.Series(rng.poisson(level * (1 + 1.5 * (T >= 120))), DAYS)
    idata = pas.detect(y, family="poisson", **QUIET | {"chains": 12, "draws": 100})
    assert [starts(idata.sel(chain=[chain]), y) for chain in range(12)] == [[120]] * 12


def test_a_repeated_time_keeps_the_correlation(rng):
    y = pd.Series(correlated(rng, 210, 0.9)[0] + 12 * (T >= 120), T)
    y = pd.concat([y, y.iloc[[50]] + 0.1]).sort_index()
    idata = pas.detect(y, **QUIET)
    assert starts(idata, y) == [121] and idata.observed_data["y"].size == 211
    assert_covers(pas.forecast(idata, steps=1, random_seed=0), y.iloc[-1], 2.0)


def test_a_latent_series_at_new_times_against_its_dense_conditional(rng):
    x = np.array([0.0, 1, 2, 5, 6, 7, 8])
    idata = pas.fit(
        x, rng.poisson(9, 7), "poisson", degree=0, noise="ar", **QUIET | {"draws": 4000}
    )
    fitted, new = Result(idata).model, np.array([-1.0, 3, 4.5, 10, 11])
    latent = next(one for one in fitted.spec.components if one.name == "latent")
    drawn, white = latent.predict(fitted.posterior, fitted.rows_at(new), rng), []
    draws = (fitted.posterior.variable(key) for key in ("latent", "latent_sd", "rho"))
    for values, known, sd, rho in zip(drawn, *draws, strict=True):
        times = np.append(x, new)
        root = np.linalg.cholesky(sd**2 * rho ** np.abs(times - times[:, None]))
        white.append(np.linalg.solve(root, np.append(known, values))[7:])
    # The standard error of each entry is at most sqrt(2 / 4000).
    assert np.abs(np.transpose(white) @ white / 4000 - np.eye(5)).max() < 0.1


def test_eight_rows_show_a_step(rng):
    y = pd.Series(rng.normal(5.0 * (T[:8] >= 4), 0.2), range(2016, 2024))
    assert starts(pas.detect(y, **QUIET), y) == [4]


@pytest.mark.parametrize(("slope", "least", "most"), [(1.0, 0.97, 1.03), (0.08, 0.4, 0.85)])
def test_a_slope_is_damped_only_if_the_noise_could_pass_for_it(rng, slope, least, most):
    idata = pas.fit(
        T, slope * T + correlated(rng, 210, 0.8)[0], degree=1, n_knots=0, noise="ar", **QUIET
    )
    near, far = pas.forecast(idata, [300, 1300], random_seed=0).mean(SAMPLE).values
    fitted = pas.predict(idata, x=[100], derivative=1).mean().item()
    assert least < (far - near) / 1000 / fitted < most


def test_every_chain_starts_with_the_latent_series_in_use(rng):
    rate = 40 * np.exp(WEEK[T % 7] / 50 + 0.1 * correlated(rng, 210, 0.8)[0])
    y, short = pd.Series(rng.poisson(rate), DAYS), {"chains": 12, "tune": 60, "draws": 40}
    sds = pas.detect(y, family="poisson", **QUIET | short).posterior["latent_sd"].mean("draw")
    assert (np.abs(np.log(sds / (0.1 / 0.6))) < np.log(2.0)).all()


@pytest.mark.parametrize("grows", [False, True])
def test_a_repeated_time_has_no_say_in_the_choice_of_logs(rng, grows):
    noise = correlated(rng, 210, 0.8)[0]
    y = np.exp(T / 50 + 0.05 * noise) if grows else 20 + T / 2 + noise
    idata = pas.detect(np.append(y, y[50]), np.append(T, 50), **QUIET | {"draws": 20, "tune": 20})
    assert ("f_logged" in idata.constant_data) == grows


def test_no_chain_loses_the_latest_shape_to_its_drift(rng):
    """The two shapes cancel on average, so a season that could not drift would seem absent."""
    y = pd.Series(rng.normal(np.where(T < 105, WEEK[T % 7], -WEEK[T % 7]), 3), DAYS)
    idata = pas.detect(y, **QUIET | {"chains": 16, "tune": 100, "draws": 50})
    latest = pas.predict(idata, "season", DAYS[:7]).mean("draw")
    assert np.abs(latest + WEEK).max() < 5


def said(idata, before):
    """Return the probability that the summary gives after some words."""
    return float(str(pas.summary(idata)).split(before)[1][:4])


@pytest.mark.parametrize(("slope", "least", "most"), [(0.0, 0.6, 1.0), (0.02, 0.0, 0.01)])
def test_the_posterior_says_whether_the_pieces_are_flat(rng, slope, least, most):
    idata = pas.detect(rng.normal(slope * T + 4.0 * (T >= 90)), **QUIET)
    assert least <= said(idata, "flat with probability ") <= most
    assert pas.changes(idata)["first"].tolist() == [90]


def test_the_posterior_says_whether_the_sd_varies(rng, tmp_path):
    even = pas.detect(rng.normal(size=210), **QUIET)
    assert said(even, "an even sd (probability ") > 0.5 and pas.changes(even, "log_sigma").empty
    sds = np.where(T < 140, 2.0, 8.0)
    loud = reopened(pas.detect(rng.normal(0, sds), **QUIET), tmp_path)
    assert said(loud, "('log_sigma', probability ") > 0.99 and pas.changes(loud).empty
    assert abs(pas.changes(loud, "log_sigma")["first"].iloc[0] - 140) <= 5
    log_sd = pas.predict(loud, "log_sigma")
    np.testing.assert_allclose(log_sd, loud.posterior["log_sigma"], atol=1e-9)
    assert_covers(log_sd[..., [20, 200]], np.log(sds[[20, 200]]))
    new = pas.predict_y(loud, [20.0, 200.0], "draw", random_seed=0).std(SAMPLE)
    np.testing.assert_allclose(new, [2.0, 8.0], rtol=0.4)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_counts_get_outliers(rng, family, tmp_path):
    y = pd.Series(rng.binomial(200, np.where(T < 100, 0.1, 0.2)), DAYS)
    y.iloc[[30, 150, 209]] = 150, 1, 190
    trials = {"trials": 200} if family == "binomial" else {}
    idata = reopened(pas.detect(y, family=family, **trials, **QUIET), tmp_path)
    assert np.flatnonzero(pas.outliers(idata) > 0.5).tolist() == [30, 150, 209]
    assert starts(idata, y) == [100] and pas.check(idata)["ok"].all()
    assert_covers(pas.predict_y(idata)[..., [30, 150]], [20.0, 40.0])
    assert abs(pas.forecast(idata, steps=1, random_seed=0).median() - 40) < 6


def test_a_series_that_often_stands_still_keeps_its_large_moves(rng):
    moves = -rng.exponential(1.0, 210) * (rng.random(210) < 0.5) + 40.0 * (T % 70 == 35)
    with pytest.warns(UserWarning, match="often stands quite still"):
        idata = pas.detect(moves.cumsum(), **QUIET)
    assert pas.changes(idata)["first"].head(3).sort_values().tolist() == [35, 105, 175]


def test_steady_growth_under_correlated_noise_is_forecast_to_go_on(rng):
    truth = 100 * 1.04 ** np.arange(108.0)
    y = truth[:96] * np.exp(0.02 * correlated(rng, 96, 0.7)[0])
    last = pas.forecast(pas.detect(y, **QUIET), steps=12, random_seed=0).median(SAMPLE)[-1]
    assert 0.85 < last / truth[-1] < 1.15  # Growth by a fixed amount would give 0.7.


def test_a_logged_fit_with_covariates_is_drawn_on_either_scale(rng):
    offer = rng.random(210) < 0.2
    y = np.exp(rng.normal(5 + 0.01 * T + 0.3 * offer, 0.05))
    idata = pas.detect(y, covariates={"offer": offer}, **QUIET)
    assert (
        pas.plot_curve(idata).get_ylim()[1]
        > 1000
        > 10
        > pas.plot_curve(idata, link="identity").get_ylim()[1]
    )
    assert [ax.get_ylabel() for ax in pas.plot_effects(idata)] == ["f", "log_sigma", "offer"]


@pytest.mark.parametrize("week", ["a level for each day", "office hours"])
def test_the_week_of_hourly_data_is_not_taken_for_changes(rng, week):
    hours = pd.date_range("2021-03-02", periods=24 * 18, freq="h")
    at_work = (hours.hour >= 9) & (hours.hour < 17) & (hours.day_of_week < 5)
    mean = 10.0 * at_work if week == "office hours" else WEEK[hours.day_of_week] / 4
    y = pd.Series(rng.normal(mean + 3.0 * (np.arange(len(hours)) >= 260)), hours)
    found = starts(pas.detect(y, **QUIET), y)
    assert len(found) == 1 and abs(found[0] - 260) <= 2


def test_a_week_with_no_knots_counts_as_absent(rng):
    hours = pd.date_range("2021-03-02", periods=24 * 18, freq="h")
    idata = pas.detect(pd.Series(rng.normal(3 * np.sin(hours.hour * np.pi / 12)), hours), **QUIET)
    varies = np.ptp(idata.posterior["season_2"].values, axis=-1) > 1e-9
    assert said(idata, "7 days (probability ") == pytest.approx(varies.mean(), abs=0.006)
