"""Read dates as people spell them, and refuse the ones that could be two different days."""

import logging
import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser

from crugp.data.space.places import Floats
from crugp.data.time.axis import GREGORIAN, Steps, month_starts
from crugp.errors import InputError

log = logging.getLogger(__name__)

_CLOCK = r"(?:[T ,]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:z|utc|[-+][\d:]+)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{3,4}})[-/. ](\d\d?)(?:[-/. ](\d\d?){_CLOCK})?", re.IGNORECASE)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}){_CLOCK}", re.IGNORECASE)
_MONTH_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_COMPACT = re.compile(r"(\d{4})(\d\d)(?:(\d\d)(?:[T ]?(\d\d?):?(\d\d)?(?::?\d\d)?Z?)?)?(\.\d*)?")
_SPREADSHEET_EPOCH = 18260  # 30 December 1899, in days since 1850


class _Date(NamedTuple):
    year: int
    month: int | None = None
    day: float | None = None


def parse_dates(
    texts: Sequence[str], label: str, date_format: str | None = None, spreadsheet: bool = True
) -> Steps:
    """One step for each text. A year or a month gets its bounds; a day is only a stamp."""
    texts = [" ".join(text.split()) for text in texts]
    if not date_format:
        if all(re.fullmatch(r"\d{1,4}([.,]\d+)?", text) for text in texts):
            return _decimal_years(np.array([float(text.replace(",", ".")) for text in texts]))
        if spreadsheet and all(re.fullmatch(r"\d{5}([.,]\d+)?", text) for text in texts):
            log.warning("%s: reading numbers such as %s as spreadsheet dates.", label, texts[0])
            serials = np.array([float(text.replace(",", ".")) for text in texts])
            return Steps(serials + _SPREADSHEET_EPOCH)
    day_first = not date_format and _is_day_first(texts, label)
    dates = []
    for text in texts:
        try:
            date = _formatted(text, date_format) if date_format else _parse(text, day_first)
            if date.month is not None:
                datetime(date.year or 4, date.month, 1 if date.day is None else int(date.day))
        except (ValueError, OverflowError, re.error):
            raise InputError(
                f"{label}: cannot read the date {text!r}. Write dates as 2011-07-31, or set "
                "`date_format`, as %d/%m/%y."
            ) from None
        dates.append(date)

    months = np.array([12 * date.year + (date.month or 1) - 1 for date in dates])
    if all(date.day is None for date in dates):
        return Steps.of_months(months, 12 if all(date.month is None for date in dates) else 1)
    return Steps(month_starts(months, GREGORIAN) + [(date.day or 15) - 1 for date in dates])


def days_of_months(months: Floats, calendar: str) -> Floats:
    """Turn month numbers with a fraction into days."""
    if not np.isfinite(months).all() or np.abs(months).max() > 12e5:
        raise ValueError("some stamps are missing or absurd")
    whole = np.floor(months + 1e-4)
    start, end = month_starts([whole, whole + 1], calendar)
    return start + (months - whole).clip(min=0) * (end - start)


def _decimal_years(years: Floats) -> Steps:
    whole = np.floor(years).astype(int)
    if (years == whole).all():
        return Steps.of_months(12 * whole, 12)
    if np.diff(np.unique(years)).min(initial=1) < 0.06:
        start, end = month_starts([12 * whole, 12 * whole + 12], GREGORIAN)
        return Steps(start + (years - whole) * (end - start))
    # 2011.08 is a rounded start of February, not the end of January.
    return Steps(days_of_months(np.floor(12 * years + 0.1) + 0.5, GREGORIAN))


def _is_day_first(texts: Sequence[str], label: str) -> bool:
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    if any(int(match[1]) > 12 for match in matches):
        return True
    if any(int(match[3]) > 12 for match in matches):
        return False
    for match in matches:
        # Nobody puts the month first between dots.
        if int(match[1]) != int(match[3]) and match[2] != ".":
            day_first, month_first = (
                match[2].join(order) for order in (["%d", "%m", "%Y"], ["%m", "%d", "%Y"])
            )
            raise InputError(
                f"{label}: the date {match[0]!r} is ambiguous. Set `date_format` to {day_first} "
                f"or {month_first}, or write dates as 2011-07-31."
            )
    return True


def _parse(text: str, day_first: bool) -> _Date:
    if match := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, fraction = match.groups()
        time = _day_fraction(hour, minute, None, None) + float(f"0{fraction or ''}")
        return _Date(int(year), int(month), int(day) + time if day else None)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, *clock = match.groups()
        return _Date(int(year), int(month), int(day) + _day_fraction(*clock) if day else None)
    if match := _YEAR_LAST.fullmatch(text):
        first, _, second, year, *clock = match.groups()
        day, month = (first, second) if day_first else (second, first)
        return _Date(int(year), int(month), int(day) + _day_fraction(*clock))
    if match := _MONTH_YEAR.fullmatch(text):
        return _Date(int(match[2]), int(match[1]))
    if not re.search(r"\d{4}", text) or not re.search(r"[a-z]{3}|\dT\d", text, re.IGNORECASE):
        raise ValueError(text)
    # What differs between two defaults was not in the text.
    one, other = (
        parser.parse(text.replace("_", " "), default=datetime(2000 + 4 * n, n, n), ignoretz=True)
        for n in (1, 3)
    )
    if (one.year, one.month) != (other.year, other.month):
        raise ValueError(text)
    return _Date(one.year, one.month, _day_of(one) if one.day == other.day else None)


def _formatted(text: str, date_format: str) -> _Date:
    try:
        date = datetime.strptime(text, date_format)
    except ValueError:  # the format may leave out a time of day
        day, _, clock = text.partition(" ")
        date = parser.parse(clock, default=datetime.strptime(day, date_format), ignoretz=True)
    has_day, has_month = (re.search(codes, date_format) for codes in ("%[dj]", "%[mbBj]"))
    return _Date(date.year, date.month if has_month else None, _day_of(date) if has_day else None)


def _day_of(date: datetime) -> float:
    return date.day + (3600 * date.hour + 60 * date.minute + date.second) / 86400


def _day_fraction(
    hour: str | None, minute: str | None, second: str | None, half: str | None
) -> float:
    hours = int(hour or 0)
    if half:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    seconds = 3600 * hours + 60 * int(minute or 0) + float((second or "0").replace(",", "."))
    return min(seconds, 86399) / 86400
