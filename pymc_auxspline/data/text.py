"""Columns of text, as `read_csv` leaves them. ISO dates are read, and all else is explained."""

import re
import zoneinfo
from collections.abc import Sequence

import numpy as np
import pandas as pd

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?\s?(Z|[+-]\d\d(:?\d\d)?)?)?)?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d\d(\d\d)?\b.*")
# Digits with a comma, a space or an apostrophe among them, or with more than one point.
_SEPARATED = re.compile(r"[-+]?(?=.*(\d[,'\s]\d|\.\d+\.))\d[\d.,'\s]*")
# Dates that start with the year, or that name their month; and times of day.
_OTHER_DATES = re.compile(
    r"\d{4}[-/.]\d\d?([-/.]\d\d?\b.*)?|\d\d?:\d\d.*"
    r"|(?=.*\d).*(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)(?![a-z]).*",
    re.IGNORECASE,
)
# A number among signs, such as those of a currency, a percentage or a bound; or with its unit.
_AMOUNT = r"[^\w]*\d[\d.,'\s]*"
_WITH_SIGNS = re.compile(rf"{_AMOUNT}[^\w]*")
_WITH_UNIT = re.compile(rf"([A-Z]{{3}}\s)?{_AMOUNT}(\W{{0,2}}[^\W\d]\S{{0,9}})?")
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


def is_numeric(text: str, units: bool) -> bool:
    """Tell whether some text is a number or a date, in a usual form or perhaps with `units`."""
    forms = [_ISO, _DAY_AND_MONTH, _SEPARATED, _WITH_SIGNS]
    forms += [_OTHER_DATES, _WITH_UNIT] if units else []
    return _is_number(text) or any(one.fullmatch(text) for one in forms)


def explain(texts: list[str], rows: Sequence[int], name: str) -> str:
    """Say what the text in some rows seems to be, with a remedy that cannot misread it."""

    def cell(text: str) -> str:
        return f"{text!r} in row {rows[texts.index(text)]}"

    odd = [text for text in texts if not _is_number(text)]
    if any(map(_DAY_AND_MONTH.fullmatch, odd)):
        return (
            f"such as {cell(odd[0])}, in which the day or the month may come first. Say which with "
            'format=, as in format="%d/%m/%Y" for dayfirst dates, in pd.to_datetime.'
        )
    if separated := [text for text in odd if _SEPARATED.fullmatch(text)]:
        return (
            f"such as {cell(separated[0])}, with a thousands separator or a decimal comma. Read "
            "the file again and say which, with pd.read_csv(..., thousands=) or (..., decimal=)."
        )
    if not odd:
        doubt = all(map(_THREE_DECIMALS.fullmatch, texts)) and any("." in text for text in texts)
        lead = "If the point is a decimal point, and not between thousands, c" if doubt else "C"
        return f"such as {cell(texts[0])}. {lead}onvert it first: {name} = pd.to_numeric({name})"
    if all(map(_ISO.fullmatch, texts)):
        return f"such as {cell(texts[0])}. Convert it first: {name} = pd.to_datetime({name})"
    odd = min(odd, [text for text in texts if not _ISO.fullmatch(text)], key=len)
    if len(odd) < len(texts) / 2:
        return (
            f"in {len(odd)} of its {len(texts)} rows, the first being {cell(odd[0])}. Mend those, "
            "or if they stand for missing values, name them in pd.read_csv(..., na_values=)."
        )
    if all(re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}", text) for text in odd):
        remedy = f"If those are dates, convert: {name} = pd.to_datetime({name})"
        return f"such as {cell(odd[0])}. {remedy}"
    return f"such as {cell(odd[0])}. Give numbers, dates, or dates written as 2020-01-31."


def read_text_dates(items: list[object], rows: Sequence[int], name: str) -> pd.DatetimeIndex:
    """Return ISO dates that came as text. Refuse any other text, and say why."""
    texts = [(item.decode() if isinstance(item, bytes) else str(item)).strip() for item in items]
    if all(map(_ISO.fullmatch, texts)):
        return _iso_dates(texts, name)
    raise ValueError(f"{name} holds text, {explain(texts, rows, name)}")
