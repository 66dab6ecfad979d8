"""Dates, under a stated order of day, month and year."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any

ORDERS = ("dmy", "mdy", "ymd")
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}
_CLOCK = re.compile(r"[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$", re.I)


def parse(cell: Any, order: str) -> datetime | None:
    """The moment, in UTC if it has a zone. `order` is one of ORDERS or a strptime format."""
    with suppress(ValueError, OverflowError):
        if isinstance(cell, datetime):
            return _naive(cell)
        if isinstance(cell, date):
            return datetime(cell.year, cell.month, cell.day)
        text = str(cell)
        if len(text) > 60:
            return None
        if "%" in order:
            return _naive(datetime.strptime(text, order))
        with suppress(ValueError):
            return _naive(datetime.fromisoformat(text))
        return _written(text, order)
    return None


def _naive(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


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
    parts = re.split(r"[-/., ]+", text.lower().rstrip("."))
    named = [part in _MONTHS for part in parts]
    if len(parts) == 2:
        # A month alone needs its year in full: Jan-24 may be a day.
        year, month = sorted(parts, key=lambda part: not _is_year(part))
        if not _is_year(year):
            raise ValueError(text)
        return datetime(int(year), _MONTHS.get(month) or int(month), 1)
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
