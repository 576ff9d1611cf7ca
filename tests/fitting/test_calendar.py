"""Closed times, the days of the month, and rows that are mistakes. All the data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_auxspline as pas
from pymc_auxspline import compat
from pymc_auxspline.data import strays
from pymc_auxspline.fitting import detection
from pymc_auxspline.fitting.series import prepare

RUN = {"chains": 1, "tune": 200, "draws": 400, "random_seed": 1, "progressbar": False}
QUIET = RUN | {"compute_convergence_checks": False}
DAYS = pd.date_range("2023-01-02", periods=364, name="day")
WEEKEND = DAYS.day_of_week >= 5


def record(y, **arguments):
    arguments = {"transform": None} | arguments
    return prepare(detection.make_request(None, y, detection.UNSPOKEN, arguments, 1000))


def shop(seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.15, len(DAYS))
    takings = np.where(np.arange(len(DAYS)) >= 210, 1400, 1000) * np.exp(noise)
    return pd.Series(takings * ~WEEKEND, DAYS, name="takings")


def median(paths):
    return paths.median(("chain", "draw")).values


@pytest.fixture(scope="module")
def closed():
    with warnings.catch_warnings(action="error", category=UserWarning):
        return pas.detect(shop(), **QUIET)


def test_closed_days_say_nothing_of_the_trend_and_are_forecast_as_zero(closed):
    (first,) = pas.changes(closed)["first"]
    assert abs(DAYS.get_loc(first) - 210) <= 3
    paths = pas.forecast(closed, steps=14, random_seed=0)
    later = pd.DatetimeIndex(paths["x"].values)
    assert later.equals(pd.date_range("2024-01-01", periods=14).as_unit(later.unit))
    assert not paths.values[..., later.day_of_week >= 5].any()
    assert median(paths)[later.day_of_week < 5] == pytest.approx(1400, rel=0.1)
    assert "Closed, and so zero: Saturday, Sunday (104 rows)" in str(pas.summary(closed))


def test_predictions_keep_the_closed_rows_in_their_places(closed, tmp_path):
    closed.to_netcdf(path := str(tmp_path / "trace.nc"), engine="h5netcdf")
    for idata in (closed, compat.load_trace(path)):
        means = pas.predict_y(idata)
        assert np.array_equal(means["x"].values, DAYS.values)
        assert np.array_equal(median(means) == 0, WEEKEND)
        assert np.array_equal(median(pas.predict_y(idata, DAYS[:7], "draw")) == 0, WEEKEND[:7])


def test_a_formula_has_the_closed_days_of_detect(closed):
    frame = pd.DataFrame({"y": shop(), "x": DAYS}).reset_index(drop=True)
    found = pas.summary(closed)
    again = pas.gam(found.formula, frame, **found.arguments, **QUIET)
    assert np.array_equal(again.posterior["f_beta"], closed.posterior["f_beta"])
    assert not pas.forecast(again, steps=7).values[..., 5:].any()
    with pytest.warns(UserWarning, match="leaves out 104 rows"):
        pas.gam_model("y ~ trend(x) + season(x)", frame, "gamma")


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_closed_hours_follow_the_local_clock(zone):
    hours = pd.date_range("2023-03-06", periods=24 * 35, freq="h", tz=zone)
    is_shut = (hours.hour < 8) | (hours.hour >= 20) | (hours.day_of_week == 6)
    spec, note = record(pd.Series(np.random.default_rng(0).poisson(30, 840) * ~is_shut, hours))
    assert np.array_equal(spec.closed.places, np.flatnonzero(is_shut)) and not note


def test_a_series_with_no_dates_may_be_closed_too():
    assert np.array_equal(record(shop().to_numpy())[0].closed.places, np.flatnonzero(WEEKEND))


def test_a_day_that_is_closed_in_all_but_a_few_weeks_is_remarked_on():
    y = shop()
    y[["2023-04-08", "2023-12-16"]] = 900.0
    spec, note = record(y)
    assert len(spec.closed.x) == 104 and "in all but 2 rows" in note and "2023-12-16" in note
    y["2023-12-30"] = 900.0
    spec, note = record(y)
    assert len(spec.closed.x) == 52 and "Saturday, but not the last time" in note


@pytest.mark.parametrize("rates", [[0.1] * 7, [0.5] * 7, [5] * 6 + [0.12]])
def test_sparse_counts_are_not_closed(rates):
    rng = np.random.default_rng(0)
    for _ in range(20):
        y = pd.Series(rng.poisson(np.array(rates)[DAYS.day_of_week]), DAYS)
        assert record(y, noise=[])[0].closed is None


def numberings(y):
    return {term.stored.numbering for term in record(y)[0].terms()} - {None}


def calls(peaks, seed=0):
    days = pd.date_range("2021-01-01", "2023-12-31")
    truth = 500 + np.array([60, 30, 10, 0, 0, -40, -60])[days.day_of_week] + 300 * peaks(days)
    return pd.Series(truth + np.random.default_rng(seed).normal(0, 25, len(days)), days), truth


@pytest.mark.parametrize(
    ("peaks", "expected"),
    [
        (lambda days: days.day == 25, {"month"}),
        (lambda days: days.is_month_end, {"month_end"}),
        (lambda days: days.is_month_end | days.is_month_start, {"month", "month_end"}),
        (lambda days: days.isin(pd.date_range(days[0], days[-1], freq="BME")), {"working_end"}),
    ],
)
def test_the_day_of_the_month_is_a_season(peaks, expected):
    y, truth = calls(peaks)
    assert numberings(y) == expected
    idata = pas.detect(y[:-120], **QUIET)
    assert pas.changes(idata).empty and (pas.outliers(idata) > 0.5).sum() <= 2
    errors = median(pas.forecast(idata, steps=120, random_seed=0)) - truth[-120:]
    assert np.abs(errors).max() < 50  # Two sds of the noise, and a sixth of a peak.


def test_a_month_is_seldom_tried_in_vain():
    tried = [bool(numberings(calls(lambda days: 0, seed)[0])) for seed in range(60)]
    assert sum(tried) <= 5  # Eight numberings are tried at 0.003 each, so 1.4 are expected.


def test_holidays_on_fixed_dates_are_a_season_after_some_years():
    days = pd.date_range("2013-01-01", "2017-12-20")
    y = np.random.default_rng(0).normal(100, 2, len(days)) - 30 * (days.strftime("%m%d") == "1225")
    idata = pas.detect(pd.Series(y, days), **QUIET)
    ahead = median(pas.forecast(idata, steps=7, random_seed=0))
    assert ahead == pytest.approx([100, 100, 100, 100, 70, 100, 100], abs=4)
    assert "the date in the year" in str(pas.summary(idata))


@pytest.mark.parametrize(
    ("is_holiday", "expected"),
    [
        (lambda d: (d.month == 11) & (d.day_of_week == 3) & (d.day > 21) & (d.day < 29), "weekday"),
        (lambda d: (d.month == 5) & (d.day_of_week == 0) & (d.day > 24), "weekday_end"),
        (lambda d: (d.month == 7) & (d.day == 4) & (d.day_of_week < 5), "working_date"),
    ],
)
def test_holidays_that_follow_the_week_are_forecast(is_holiday, expected):
    days = pd.date_range("2008-01-01", "2018-12-31")
    truth = 100.0 - 30 * is_holiday(days)
    y = pd.Series(truth + np.random.default_rng(0).normal(0, 2, len(days)), days)[:"2017"]
    assert expected in numberings(y)
    ahead = median(pas.forecast(pas.detect(y, **QUIET), steps=365, random_seed=0))
    assert np.abs(ahead - truth[-365:]).max() < 4  # Two sds of the noise.


def test_a_column_of_holidays_keeps_its_whole_effect():
    days = pd.date_range("2013-01-01", "2017-12-31")
    fall = days.strftime("%m%d").map({"0101": 28, "0704": 30, "1225": 32}).fillna(0).to_numpy()
    y = pd.Series(np.random.default_rng(0).normal(100, 2, len(days)) - fall, days)
    assert numberings(y) == {"date"}
    idata = pas.detect(y, covariates={"holiday": fall > 0}, **QUIET)
    assert "date in the year" not in str(pas.summary(idata))
    effect = pas.effects(idata).loc["holiday[True]"]
    assert effect["estimate"] == pytest.approx(-30, abs=2) and effect["upper"] < -27


def step(seed=0):
    return 20 + 3.0 * (np.arange(200) >= 120) + np.random.default_rng(seed).normal(size=200)


@pytest.mark.parametrize(("row", "date"), [(0, "1970-01-01"), (199, "2032-07-20")])
def test_a_stray_date_hides_no_change_and_is_named(row, date):
    days = DAYS[:200].delete(row).insert(row, pd.Timestamp(date))
    with pytest.warns(UserWarning, match=f"{date}.* row.s. {row},"):
        idata = pas.detect(pd.Series(step(), days), **QUIET)
    assert pas.changes(idata)["first"].tolist() == [DAYS[120]]
    assert pas.forecast(idata, steps=1)["x"].values[0] <= DAYS[200]


@pytest.mark.parametrize("size", [400, -400, 5000])
def test_an_outlier_of_hundreds_of_sds_hides_no_change(size):
    y = step()
    y[50] += size
    idata = pas.detect(y, transform=None, **QUIET)
    assert pas.changes(idata)["first"].tolist() == [120]
    # Its density is greatest under the widths 300 and 3,000, and nothing under 6 and 40.
    assert idata.posterior["outlier"].values[..., 50].min() >= 3
    assert abs(idata.posterior["rho"].mean()) < 0.2


@pytest.mark.parametrize(
    ("code", "rows"),
    [(-999, [50]), (9999, [50, 51, 52, 53]), (-99.9, [0]), (-1, [7]), (10**9, [50])],
)
def test_a_code_gives_the_fit_that_a_missing_value_would(code, rows):
    y, fits = step(), []
    for value, text in ((code, f"y is {code} in row"), (np.nan, "y is missing")):
        y[rows] = value
        with pytest.warns(UserWarning, match=text):
            fits.append(pas.detect(y, **QUIET | {"draws": 20}))
    assert np.array_equal(fits[0].posterior["f"], fits[1].posterior["f"])


def test_ordinary_values_and_gaps_are_no_mistakes():
    rng = np.random.default_rng(0)
    assert not strays.codes(np.append(rng.integers(60, 95, 100), [99, 99])).any()
    for x in (2.0 ** np.arange(30), np.r_[0:100, 5000:5100], np.cumsum(rng.exponential(size=500))):
        assert not strays.stray_times(x).any()


def test_a_season_is_offered_by_the_cycles_that_are_covered():
    def periods(days):
        y = pd.Series(np.random.default_rng(0).normal(size=len(days)), days)
        return {term.stored.term.span.period for term in record(y)[0].terms(0)} - {None}

    assert periods(DAYS[:100].append(pd.date_range("2026-07-01", periods=100))) == {7}
    summers = pd.date_range("2020-01-01", "2023-12-31")
    assert periods(summers[summers.month.isin([6, 7, 8])]) == {7, 365.25}


def test_pictures_carry_the_callers_names_and_the_calendars():
    y = calls(lambda days: days.is_month_end)[0].rename("calls").rename_axis("day")
    ax = pas.plot_curve(idata := pas.detect(y, **QUIET))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "calls")
    ax.figure.canvas.draw()
    week, month = ax.figure.axes[1:]  # The year was tried, and is absent.
    assert {"Mon", "Sun"} <= {one.get_text() for one in week.get_xticklabels()}
    assert month.get_xlabel() == "days to the month's end"
    line = month.lines[0]
    peak = line.get_xydata()[line.get_ydata() > 200, 0].mean()
    nearest = np.abs(month.get_xticks() - peak).argmin()
    assert month.get_xticklabels()[nearest].get_text() == "1"
    assert "season_2" not in {one.get_ylabel() for one in pas.plot_effects(idata)}


def test_one_zero_does_not_turn_steady_growth_into_changes():
    y = np.exp(3 + 0.02 * np.arange(200) + np.random.default_rng(0).normal(0, 0.05, 200))
    y[150] = 0.0
    idata = pas.detect(y, **QUIET)
    assert pas.changes(idata).empty and pas.outliers(idata).idxmax() == 150
    assert pas.summary(idata).arguments["bounds"] == [0.0, None]
