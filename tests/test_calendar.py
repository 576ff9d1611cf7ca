"""Text as `read_csv` leaves it, and what the calendar says about some dates."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pymc_auxspline.data import calendar
from pymc_auxspline.data.inputs import column

SPRING = pd.date_range("2023-03-24", periods=96, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize("container", [list, pd.Series, pd.Index, pl.Series])
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m", "%Y-%m-%dT%H:%M", "%Y-%m-%d %H:%M:%S "])
def test_iso_text_is_dates(container, form):
    months = pd.date_range("2014-01", periods=14, freq="MS")
    (days, axis), (expected, _) = (
        column(container(list(months.strftime(form))), "x"),
        column(months, "x"),
    )
    assert (days.tolist(), axis.zone) == (expected.tolist(), "naive")


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles", "Asia/Kolkata", "UTC"])
def test_iso_text_keeps_its_instants_and_its_clock(zone):
    hours = pd.date_range("2023-03-01", periods=24 * 40, freq="h", tz=zone)
    days, axis = column(pd.Series(hours).astype(str), "x")
    assert days.tolist() == column(hours, "x")[0].tolist()
    assert axis.label(days).hour.tolist() == hours.hour.tolist()


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["01/02/2014", "01/03/2014"], "dayfirst"),
        (["1.2.2014", "1.3.2014"], "dayfirst"),
        (["980", "1,208"], "thousands"),
        (["1 208", "1 300"], "thousands"),
        (["1.208,5", "1.300,0"], "decimal comma"),
        (["1.208", "1.300"], "not between thousands"),
        (["1", "2", "n/a"], "1 of its 3 rows, the first being 'n/a' in row 2"),
        (["2014-01-01", "2014-01-02", "2014-01-03", "Total"], "'Total' in row 3"),
        (["2014-02-30"], "no date"),
        (["2014-01-01 00:00Z", "2014-01-01 01:00"], "with and without an offset"),
    ],
)
def test_other_text_is_refused_with_its_cause(texts, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        column(texts, "x")
    assert "coerce" not in str(caught.value) and "to_datetime(x)" not in str(caught.value)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    "step", ["15min", "h", "D", "2D", "B", "W-WED", "MS", "ME", "BME", "QS", "QE", "YS", "YE"]
)
def test_the_next_times_follow_the_calendar(step, zone):
    dates = pd.date_range(end="2023-03-27", periods=50, freq=step, tz=zone)
    known, axis = column(dates[:40].delete([7, 20, 21]), "x")
    later = calendar.next_times(known, axis, 10)
    np.testing.assert_allclose(later, column(dates[40:], "x")[0], rtol=0, atol=1e-8)


def test_the_next_numbers_follow_the_spacing():
    years, axis = column(np.round(1990 + np.arange(30) / 12, 3), "x")
    expected = 1990 + np.arange(30, 33) / 12
    np.testing.assert_allclose(calendar.next_times(years, axis, 3), expected, rtol=0, atol=2e-3)
    with pytest.raises(ValueError, match="Give the later places as x"):
        calendar.next_times(np.sort(np.random.default_rng(0).uniform(size=30)), axis, 3)


@pytest.mark.parametrize(
    ("step", "rows", "periods"),
    [
        ("h", 47, []),
        ("h", 48, [1]),
        ("h", 24 * 14, [1, 7]),
        ("B", 300, [7]),
        ("D", 730, [7, 365.25]),
        ("W", 110, [365.25]),
        ("MS", 23, []),
        ("MS", 24, [365.25]),
        ("YS", 50, []),
    ],
)
def test_a_season_is_offered_from_two_cycles_on(step, rows, periods):
    dates = pd.date_range("2021-01-01", periods=rows, freq=step)
    assert calendar.possible_seasons(*column(dates, "x")) == periods


def test_the_local_clock_skips_an_hour_in_spring():
    days, axis = column(SPRING, "x")
    hours = np.round(24 * (calendar.clock_for(1.0, days, axis)(days) - days[0])) % 24
    assert hours.tolist() == SPRING.hour.tolist()
