"""Columns of text, as `read_csv` leaves them. ISO dates are read, and all else is explained."""

import re
import zoneinfo

import numpy as np
import pandas as pd

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?\s?(Z|[+-]\d\d(:?\d\d)?)?)?)?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d\d(\d\d)?\b.*")
# Digits with a comma, a space or an apostrophe among them, or with more than one point.
_SEPARATED = re.compile(r"[-+]?(?=.*(\d[,'\s]\d|\.\d+\.))\d[\d.,'\s]*")
_THREE_DECIMALS = re.compile(r"[-+]?\d{1,3}(\.\d{3})?")


def _zone_with(instants: pd.DatetimeIndex, clock: pd.DatetimeIndex, name: str) -> str:
    """Return a time zone whose clock reads so at some instants, as the offsets in a file imply."""
    few = np.unique(clock - instants.tz_localize(None), return_index=True)[1]
    # Of the zones that agree with the data, the first in this order is taken.
    usual = ["America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"]
    usual += ["Europe/London", "Europe/Berlin", "Europe/Helsinki", "Australia/Sydney"]
    for zone in (*usual, *sorted(one for one in zoneinfo.available_timezones() if "/" in one)):
        tests = (few, slice(None))  # The short one turns most zones away.
        if all(
            instants[one].tz_convert(zone).tz_localize(None).equals(clock[one]) for one in tests
        ):
            return zone
    raise ValueError(
        f"{name} holds times whose offsets are those of no one time zone. Convert it first: "
        f"{name} = pd.to_datetime({name}, utc=True)"
    )


def _iso_dates(texts: list[str], name: str) -> pd.DatetimeIndex:
    offsets = [_ISO.fullmatch(text)[5] or "" for text in texts]  # type: ignore[index]
    local = [text.removesuffix(one).strip() for text, one in zip(texts, offsets, strict=True)]
    clock = pd.to_datetime(local, format="ISO8601", errors="coerce")
    if clock.hasnans:
        raise ValueError(
            f"{name} holds {texts[clock.isna().argmax()]!r}, which is no date. Mend it."
        )
    if not any(offsets):
        return clock
    if not all(offsets):
        raise ValueError(f"{name} mixes times with and without an offset. Give every row its own.")
    if len(set(offsets)) == 1:
        return pd.to_datetime(texts, format="ISO8601")
    instants = pd.to_datetime(texts, format="ISO8601", utc=True)
    return instants.tz_convert(_zone_with(instants, clock, name))


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def is_iso_date(text: str) -> bool:
    """Tell whether some text is written as an ISO date is."""
    return _ISO.fullmatch(text) is not None


def is_numeric(text: str) -> bool:
    """Tell whether some text is a number or a date, in any of the usual ways of writing one."""
    return _is_number(text) or any(
        one.fullmatch(text) for one in (_ISO, _DAY_AND_MONTH, _SEPARATED)
    )


def _explain(texts: list[str], name: str) -> str:
    """Say what some text seems to be, with a remedy that cannot misread it."""
    odd = [text for text in texts if not _is_number(text)]
    if any(map(_DAY_AND_MONTH.fullmatch, odd)):
        return (
            f"such as {odd[0]!r}, in which the day or the month may come first. Say which with "
            'format=, as in format="%d/%m/%Y" for dayfirst dates, in pd.to_datetime.'
        )
    if separated := [text for text in odd if _SEPARATED.fullmatch(text)]:
        return (
            f"such as {separated[0]!r}, with a thousands separator or a decimal comma. Read the "
            "file again and say which it is, with pd.read_csv(..., thousands=) or (..., decimal=)."
        )
    if not odd:
        doubt = all(map(_THREE_DECIMALS.fullmatch, texts)) and any("." in text for text in texts)
        lead = "If the point is a decimal point, and not between thousands, c" if doubt else "C"
        return f"such as {texts[0]!r}. {lead}onvert it first: {name} = pd.to_numeric({name})"
    odd = min(odd, [text for text in texts if not _ISO.fullmatch(text)], key=len)
    if len(odd) < len(texts) / 2:
        return (
            f"in {len(odd)} of its {len(texts)} rows, such as {odd[0]!r}. Mend those, or if they "
            "stand for missing values, name them in pd.read_csv(..., na_values=)."
        )
    if all(re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}", text) for text in odd):
        return f"such as {odd[0]!r}. If those are dates, convert: {name} = pd.to_datetime({name})"
    return f"such as {odd[0]!r}. Give numbers, dates, or dates written as 2020-01-31."


def read_text_dates(items: list[object], name: str) -> pd.DatetimeIndex:
    """Return ISO dates that came as text. Refuse any other text, and say why."""
    texts = [(item.decode() if isinstance(item, bytes) else str(item)).strip() for item in items]
    if all(map(_ISO.fullmatch, texts)):
        return _iso_dates(texts, name)
    raise ValueError(f"{name} holds text, {_explain(texts, name)}")
