"""Reading columns and numbers from NumPy, pandas, Polars or xarray as floats, with clear errors."""

import datetime
import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_auxspline.data.text import read_text_dates
from pymc_auxspline.numerics.jit import Array, Floats

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")
NAIVE = "naive"

# A place on an axis, or a distance along one.
Place: TypeAlias = float | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64


# A value as a caller gave it. It may be of any library, and is checked where it is read.
Unchecked: TypeAlias = Any

_MICROSECONDS_IN_A_DAY = 86_400e6


class DataFrameLike(Protocol):
    """A pandas or Polars DataFrame."""

    @property
    def columns(self) -> Iterable[Hashable]:
        """The names of the columns."""

    def __getitem__(self, name: Unchecked, /) -> Unchecked: ...


@dataclass(frozen=True)
class Axis:
    """What x was: numbers (`zone` is None), or dates in a named zone or in none (`NAIVE`)."""

    zone: str | None = None
    frequency: str | None = None  # Of Periods, each of which stands at its start.

    def places(
        self, values: object, name: str, domain: tuple[float, float] | None = None
    ) -> Floats:
        """Read places on this axis, of any shape. Dates with no zone are in the axis's zone.

        NumPy's and xarray's dates cannot have one, and are UTC, as pandas and results give them.
        An axis of dates also takes days since 1970, unless none of them is within `domain`.
        """
        days, axis = read(values, name, self.zone)
        if axis.zone is not None and self.zone is None:
            raise ValueError(f"{name} holds dates, but x held numbers. Give numbers in x's units.")
        if axis.zone is None and self.zone is not None and domain is not None:
            finite = days[np.isfinite(days)]
            if finite.size and not ((finite >= domain[0]) & (finite <= domain[1])).any():
                raise ValueError(
                    f"{name} holds numbers such as {finite[0]:g}, but x held dates. "
                    'Give timestamps, such as pd.Timestamp("2020-01-31").'
                )
        return days

    def finite_places(self, values: object, name: str, domain: tuple[float, float]) -> Floats:
        """Read places, and refuse any that is missing or infinite."""
        places = self.places(values, name, domain)
        refuse_rows(~np.isfinite(places), f"{name} is missing or infinite", "Give finite places.")
        return places

    def points(self, x: object, domain: tuple[float, float]) -> Floats:
        """Read an argument `x`: one place, or a column of them."""
        points = np.atleast_1d(self.finite_places(x, "x", domain))
        if points.ndim != 1 or len(points) == 0:
            raise ValueError(
                f"x has shape {points.shape}. Give one column with at least one value."
            )
        return points

    def length(self, value: object, name: str) -> float:
        """Read a distance along this axis: a number, or a timedelta if it holds dates."""
        if isinstance(value, datetime.timedelta | np.timedelta64):
            if self.zone is None:
                raise ValueError(
                    f"{name}={value!r} is a timedelta, but x holds numbers. Give a number."
                )
            return float(pd.Timedelta(value) / pd.Timedelta(days=1))
        return number(value, name)

    @property
    def usual_periods(self) -> tuple[float, ...]:
        """The cycles to expect: of dates a year, a week and a day; of numbers, perhaps years."""
        return (1.0,) if self.zone is None else (365.25, 7.0, 1.0)

    def instants(self, days: Floats) -> tuple[Array, dict[str, str]]:
        """Return places as xarray can save them, with their attributes: dates are then in UTC."""
        if self.zone is None:
            return days, {}
        dates = np.asarray(Axis(NAIVE).label(days.ravel())).reshape(days.shape)
        return dates, {"time_zone": self.zone}

    def own_type(self, values: Array) -> Array | pd.Index:
        """Turn values that x took back into what they were: Periods too."""
        labels = self.label(values)
        if self.zone is None and not (np.asarray(values) % 1).any():
            return np.asarray(values, np.int64) if np.abs(values).max(initial=0) < 2**53 else values
        return labels if self.frequency is None else pd.PeriodIndex(labels, freq=self.frequency)

    def label(self, days: Array) -> Array | pd.DatetimeIndex:
        """Turn one-dimensional places back into what x was."""
        if self.zone is None:
            return days
        days = np.asarray(days, float)
        # Round to what a float of this many days can hold, so that dates come back as they went in.
        reach = np.abs(np.nan_to_num(days)).max(initial=1.0)
        tick = 10 ** max(
            int(np.ceil(np.log10(2.0 * np.spacing(reach) * _MICROSECONDS_IN_A_DAY))), 0
        )
        ticks = (
            np.round(np.nan_to_num(days) * (_MICROSECONDS_IN_A_DAY / tick)).astype(np.int64) * tick
        )
        dates = pd.DatetimeIndex(
            np.where(np.isnan(days), np.datetime64("NaT", "us"), ticks.astype("M8[us]"))
        )
        return dates if self.zone == NAIVE else dates.tz_localize("UTC").tz_convert(self.zone)


def _zone_name(zone: datetime.tzinfo, example: pd.Timestamp) -> str:
    """Return a name that pandas reads back: the zone's own, or else its offset."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and "zoneinfo/" in (file := str(getattr(zone, "_filename", ""))):  # dateutil's
        name = file.split("zoneinfo/")[-1]
    if name is None:
        offset = "+0000" if pd.isna(example) else example.strftime("%z")
        name = "UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}"
    return str(name)


def _read_dates(dates: pd.DatetimeIndex, default_zone: str | None) -> tuple[Floats, Axis]:
    if dates.tz is None and default_zone not in (None, NAIVE):
        dates = dates.tz_localize(default_zone)
    zone = NAIVE
    if dates.tz is not None:
        zone = _zone_name(dates.tz, dates.min())
        dates = dates.tz_convert(None)
    # Whole days first, so that one instant gives one float in every resolution.
    instants = dates.to_numpy()
    whole = instants.astype("M8[D]")
    rest = (instants - whole).astype("m8[ns]")
    return (whole - _EPOCH) / _DAY + rest / _DAY, Axis(zone)


def _read_objects(items: Array, name: str, default_zone: str | None) -> tuple[Floats, Axis]:
    missing = pd.isna(items) | np.array([item is np.ma.masked for item in items], bool)
    present, out = items[~missing], np.full(len(items), np.nan)
    if any(isinstance(item, str | bytes) for item in present):
        dates = read_text_dates(present.tolist(), np.flatnonzero(~missing).tolist(), name)
        out[~missing], axis = _read_dates(dates, default_zone)
        return out, axis
    if len(present) and all(
        isinstance(item, datetime.date | np.datetime64 | pd.Period) for item in present
    ):
        stamps = [
            item.to_timestamp() if isinstance(item, pd.Period) else pd.Timestamp(item)
            for item in present
        ]
        if len({stamp.tz is None for stamp in stamps}) > 1:
            raise ValueError(
                f"{name} mixes dates with and without a time zone. "
                f"Convert it first: {name} = pd.to_datetime({name}, utc=True)"
            )
        zone = stamps[0].tz
        dates = pd.DatetimeIndex([stamp.tz_convert(zone) if zone else stamp for stamp in stamps])
        out[~missing], axis = _read_dates(dates, default_zone)
        steps = {item.freqstr if isinstance(item, pd.Period) else None for item in present}
        return out, Axis(axis.zone, steps.pop() if len(steps) == 1 else None)
    for item in present:
        if isinstance(item, np.timedelta64) or not isinstance(
            item, numbers.Real | Decimal | np.bool_
        ):
            raise ValueError(f"{name} holds {item!r}. Give it numbers alone, or dates alone.")
    out[~missing] = present.astype(float)
    return out, Axis()


def read(values: Unchecked, name: str, default_zone: str | None = None) -> tuple[Floats, Axis]:
    """Return a new array of floats, with NaN for missing and days since 1970 UTC for dates."""
    if type(values).__module__.startswith("xarray"):
        values = (
            values.to_index() if isinstance(values.dtype, pd.DatetimeTZDtype) else values.values
        )
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(values)
        days, axis = _read_dates(periods.to_timestamp(), default_zone)
        return days, Axis(axis.zone, periods.freqstr)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _read_dates(pd.DatetimeIndex(values), default_zone)
    if getattr(dtype, "time_zone", None):  # Polars gives the instants in UTC.
        dates = pd.DatetimeIndex(values.to_numpy(), tz="UTC")
        return _read_dates(dates.tz_convert(values.dtype.time_zone), default_zone)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Give rows of equal length.") from error
    flat = array.ravel()
    axis = Axis()
    if array.dtype.kind == "M":
        instants = default_zone not in (None, NAIVE) and not type(values).__module__.startswith(
            ("pandas", "polars")
        )
        out, axis = _read_dates(pd.DatetimeIndex(flat), "UTC" if instants else default_zone)
    elif array.dtype.kind == "m":
        raise ValueError(
            f"{name} holds durations. Choose a unit: {name} = {name} / np.timedelta64(1, 'D')"
        )
    elif array.dtype.kind in "biuf":
        out = flat.astype(np.float64)
    else:
        out, axis = _read_objects(flat.astype(object), name, default_zone)
    if isinstance(values, np.ma.MaskedArray):
        out[np.ma.getmaskarray(values).ravel()] = np.nan
    return out.reshape(array.shape), axis


def only_column(values: Unchecked) -> Unchecked:
    """Return the column of a frame that has just one, or anything else as it is."""
    names = list(getattr(values, "columns", ()))
    return values[names[0]] if len(names) == 1 else values


def column(values: object, name: str) -> tuple[Floats, Axis]:
    """Read one column, which may have missing values but no infinite ones."""
    out, axis = read(only_column(values), name)
    if out.ndim != 1:
        remedy = f"Give one column, such as np.ravel({name})."
        if np.squeeze(out).ndim > 1:
            remedy = "Give one column. For several series, give `detect` a column for each."
        raise ValueError(f"{name} has shape {out.shape}. {remedy}")
    if len(out) == 0:
        raise ValueError(f"{name} is empty. Give it at least two distinct values.")
    refuse_rows(np.isinf(out), f"{name} is infinite", "Drop those rows, or correct them.")
    return out, axis


def refuse_rows(bad: ArrayLike, fault: str, remedy: str) -> None:
    """Raise a ValueError that counts the bad rows and names the first, if there are any."""
    if np.any(bad):
        count = np.count_nonzero(bad)
        first = np.flatnonzero(bad)[0]
        rows = f"row {first}" if count == 1 else f"{count} rows, the first being row {first}"
        raise ValueError(f"{fault} in {rows}. {remedy}")


def per_row(
    values: object, name: str, rows: int, needed: Array | bool = True, zero: Array | bool = False
) -> Floats:
    """Read a positive number for all the rows, or one for each.

    Only the `needed` rows are checked, and in some rows it may be `zero`.
    """
    found, axis = read(values, name)
    if found.shape not in ((), (rows,)) or axis.zone is not None:
        raise ValueError(
            f"{name} has shape {found.shape} and there are {rows} rows. Give one number, or one "
            "for each row."
        )
    found = np.broadcast_to(found, rows)
    refuse_rows(
        needed & ~np.isfinite(found),
        f"{name} is missing or infinite",
        "Fill it in, or drop those rows.",
    )
    if zero is True:
        refuse_rows(needed & (found < 0.0), f"{name} is negative", "Give numbers from zero up.")
    refuse_rows(
        needed & (found <= 0.0) & ~(zero & (found == 0.0)),
        f"{name} is not positive",
        "Give numbers above zero, or drop those rows.",
    )
    return np.array(found)


def number(value: object, name: str, positive: bool = False) -> float:
    """Read one finite number."""
    array = np.asarray(value)
    if array.ndim != 0 or array.dtype.kind not in "iuf" or not np.isfinite(array):
        raise ValueError(f"{name}={value!r} is not a finite number. Give one.")
    if positive and array <= 0:
        raise ValueError(f"{name}={value!r} is not positive. Give a number above zero.")
    return float(array)


def whole_number(value: object, name: str, least: int = 0, most: float = np.inf) -> int:
    """Read one integer within bounds."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= int(value) <= most
    ):
        bounds = f"from {least} up" if most == np.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name}={value!r} is not allowed. Give a whole number {bounds}.")
    return int(value)


def one_of(value: object, name: str, options: Iterable[str]) -> None:
    """Check that a value is among some strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name}={value!r} is not known. Give one of {', '.join(map(repr, options))}."
        )


def probability(value: float, name: str) -> float:
    """Read a number strictly between zero and one."""
    if not 0.0 < number(value, name) < 1.0:
        raise ValueError(
            f"{name}={value!r} is not between 0 and 1. Give a probability, such as 0.95."
        )
    return float(value)
