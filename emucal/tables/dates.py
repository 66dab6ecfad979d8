"""Dates, under a stated order of day, month and year; and periods, zones and durations."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import pandas as pd

ORDERS = ("dmy", "mdy", "ymd")
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}
_CLOCK = re.compile(r"[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$", re.I)
_ZONE = re.compile(r"(.*:\d\d(?:\.\d+)?(?: ?[ap]m)?) ?(?:Z|UTC|GMT|([+-]\d\d:?\d\d))", re.I)
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/ ]?(?P<unit>[QWM])(?P<number>\d\d?)", re.I)
_YEAR_LAST = re.compile(r"(?P<unit>[QW])(?P<number>\d\d?)[-/ ](?P<year>\d{4})", re.I)
_DAYS = re.compile(r"-?\d+ days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?")


def parse(cell: Any, order: str) -> datetime | None:
    """The moment, or a period's start. `order` is one of ORDERS or a strptime format."""
    with suppress(ValueError, OverflowError):
        if isinstance(cell, datetime):
            return cell
        if isinstance(cell, date):
            return datetime(cell.year, cell.month, cell.day)
        text = str(cell)
        if len(text) > 60:
            return None
        if "%" in order:
            return datetime.strptime(text, order)
        if span := _span(text):
            return span[0]
        with suppress(ValueError):
            return datetime.fromisoformat(text)
        if zoned := _ZONE.fullmatch(text):
            zone = datetime.strptime(zoned[2] or "Z", "%z").tzinfo
            return _written(zoned[1], order).replace(tzinfo=zone)
        return _written(text, order)
    return None


def period(cell: Any, order: str | None) -> pd.Period | None:
    """The month, quarter or week that the cell names, if it names no day."""
    if isinstance(cell, pd.Period):
        return cell
    with suppress(ValueError, OverflowError):
        if order and "%" in order:
            letters = set(re.findall("%(.)", order))
            if letters & set("mbB") and letters <= set("mbByY"):
                return pd.Period(parse(cell, order), "M")
        elif span := _span(str(cell)):
            return pd.Period(*span)
    return None


def duration(cell: Any) -> pd.Timedelta | None:
    """Text must be as pandas writes it, with its days: 06:00 alone may be a time of day."""
    with suppress(ValueError, OverflowError):
        if isinstance(cell, timedelta) or (isinstance(cell, str) and _DAYS.fullmatch(cell)):
            return pd.Timedelta(cell)
    return None


def as_index(moments: Sequence[datetime | None]) -> pd.Index:
    """Each keeps both its instant and its time on the local clock. All have a zone, or none."""
    known = [moment for moment in moments if moment]
    if len({str(moment.tzinfo) for moment in known}) > 1:
        # As across a clock change. A DatetimeIndex has only one zone.
        return pd.Index([moment and pd.Timestamp(moment) for moment in moments], dtype=object)
    try:
        return pd.DatetimeIndex(moments)
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 tries nanoseconds, which span 1678 to 2261
        tz = known[0].tzinfo
        dtype = pd.DatetimeTZDtype("us", tz) if tz else "datetime64[us]"
        return pd.DatetimeIndex(moments, dtype=dtype)


def _span(text: str) -> tuple[datetime, str] | None:
    """The start and the pandas frequency of a month, a quarter or a week."""
    if found := _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text):
        year, unit, number = int(found["year"]), found["unit"].upper(), int(found["number"])
        if unit == "W":
            return datetime.fromisocalendar(year, number, 1), "W-SUN"
        return datetime(year, 3 * number - 2 if unit == "Q" else number, 1), unit
    if re.fullmatch(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d", text):  # a week, as pandas writes it
        first, last = map(datetime.fromisoformat, text.split("/"))
        day = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"][last.weekday()]
        return (first, f"W-{day}") if (last - first).days == 6 else None
    # A month alone needs its year in full: Jan-24 may be a day.
    parts = sorted(_parts(text), key=lambda part: not _is_year(part))
    if len(parts) == 2 and _is_year(parts[0]) and (parts[1] in _MONTHS or parts[1].isdigit()):
        return datetime(int(parts[0]), _MONTHS.get(parts[1]) or int(parts[1]), 1), "M"
    return None


def _parts(text: str) -> list[str]:
    return re.split(r"[-/., ]+", text.lower().rstrip("."))


def _written(text: str, order: str) -> datetime:
    since_midnight = timedelta()
    if clock := _CLOCK.search(text):
        hour, minute, second = int(clock[1]), int(clock[2]), float(clock[3] or 0)
        if hour > 24 or minute > 59 or second >= 61:
            raise ValueError(text)
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4].lower() == "pm")
        since_midnight = timedelta(hours=hour, minutes=minute, seconds=second)
        text = text[: clock.start()]
    parts = _parts(text)
    named = [part in _MONTHS for part in parts]
    if len(parts) != 3:
        raise ValueError(text)
    if _is_year(parts[0]):
        order = "ymd"
    elif named[0] or (named[1] and (_is_year(parts[2]) or order == "mdy")):
        order = "mdy" if named[0] else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(day) > 2 or len(year) not in (2, 4):
        raise ValueError(text)
    full_year = int(year) if len(year) == 4 else datetime.strptime(year, "%y").year
    return datetime(full_year, _MONTHS.get(month) or int(month), int(day)) + since_midnight


def _is_year(part: str) -> bool:
    return len(part) == 4 and part.isdigit()
