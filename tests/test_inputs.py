import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

from pymc_auxspline.data.inputs import column

CONTAINERS = {
    "list": lambda values: values,
    "tuple": tuple,
    "float32": lambda values: np.array(values, np.float32),
    "masked": lambda values: np.ma.array(
        [v or 0 for v in values], np.int32, mask=[v is None for v in values]
    ),
    "nullable": lambda values: pd.Series(values, dtype="Int32", index=range(len(values), 0, -1)),
    "polars": lambda values: pl.Series(values, dtype=pl.Int32),
    "xarray": lambda values: xr.DataArray(np.array(values, float)),
    "decimal": lambda values: [v if v is None else Decimal(v) for v in values],
}


@given(
    st.lists(st.none() | st.integers(-(10**6), 10**6), min_size=1),
    st.sampled_from(list(CONTAINERS)),
)
def test_every_container_gives_the_same_floats(values, container):
    found, axis = column(CONTAINERS[container](values), "x")
    np.testing.assert_array_equal(found, np.array(values, float))
    assert axis.zone is None


@pytest.mark.parametrize(
    "values", [[True, False, None], pd.array([True, False, None]), pl.Series([True, False, None])]
)
def test_booleans(values):
    np.testing.assert_array_equal(column(values, "y")[0], [1, 0, np.nan])


# pandas 2 cannot read the zones of dateutil 4.
DATEUTIL = [] if pd.__version__.startswith("2.") else ["dateutil/Europe/Paris"]


@given(
    st.lists(st.integers(-(10**9), 4 * 10**9), min_size=1, max_size=5),
    st.sampled_from(["s", "ms", "us", "ns"]),
    st.sampled_from([None, "UTC", "America/New_York", "+05:30", *DATEUTIL]),
    st.sampled_from([pd.Series, list, xr.DataArray, pd.Index]),
)
def test_dates_go_in_and_come_out(seconds, unit, zone, container):
    dates = pd.to_datetime(seconds, unit="s", utc=True).as_unit(unit).tz_convert(zone)
    if container is xr.DataArray:  # An old xarray drops the zone before we see it.
        assume(container(dates).dtype == dates.dtype)
    days, axis = column(container(dates), "x")
    np.testing.assert_allclose(days, np.array(seconds) / 86400, rtol=1e-14, atol=1e-12)
    back = axis.label(days)
    assert back.tolist() == dates.tolist()
    assert back[-1].utcoffset() == dates[-1].utcoffset() or seconds[-1] > 2**31


def test_other_kinds_of_dates():
    day = datetime.date(1970, 1, 3)
    for values in (
        [day, None],
        pl.Series([day, None]),
        np.array([day, "NaT"], "M8[D]"),
        pd.PeriodIndex([day, None], freq="D"),
    ):
        np.testing.assert_array_equal(column(values, "x")[0], [2, np.nan])
    days, axis = column(
        pl.Series([datetime.datetime(1970, 1, 2, 9)]).dt.replace_time_zone("Asia/Tokyo"), "x"
    )
    assert (days.tolist(), axis.zone) == ([1.0], "Asia/Tokyo")
    assert axis.places(pd.Timestamp("1970-01-02 09:00"), "lower") == 1.0


@pytest.mark.parametrize(
    ("values", "line"),
    [
        (["1.5", "2"], r"x = pd.to_numeric\(x\)"),
        (pd.Series([1, "2"]), r"pd.to_numeric\(x\)"),
        (pd.Series(["31 Jan 2020"], dtype="category"), r"pd.to_datetime\(x\)"),
        (np.array([1], "m8[h]"), "Choose a unit"),
        ([1j], "numbers alone"),
        ([pd.Timestamp(0), pd.Timestamp(0, tz="UTC")], "utc=True"),
    ],
)
def test_what_is_not_a_number_is_refused_with_the_remedy(values, line):
    with pytest.raises(ValueError, match=line):
        column(values, "x")
