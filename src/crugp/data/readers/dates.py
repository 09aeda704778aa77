"""Read dates as people spell them, and refuse the ones that could be two different days."""

import logging
import re
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser

from crugp.data.space.places import Floats
from crugp.data.time.axis import GREGORIAN, MONTH_NAMES, Steps, month_starts
from crugp.errors import InputError

log = logging.getLogger(__name__)

# Patterns that tell a heading or a cell to be a date by its look alone, from 1600 to 2399.
YEAR_LIKE = r"(1[6-9]|2[0-3])\d\d"
_ANY_MONTH_NAME = "|".join(MONTH_NAMES)
DATE_LIKE = "|".join(
    [
        rf"{YEAR_LIKE}(0[1-9]|1[0-2])([0-3]\d([0-2]\d([0-5]\d)?)?)?",  # 201107, 20110731
        rf"{YEAR_LIKE}[-/]\d\d?([-/]\d\d?([T ].*)?)?",  # 2011-07, 2011-07-31 12:00
        rf"(\d\d?[-/.]\d\d?[-/.]|\d\d?[-/]){YEAR_LIKE}( .*)?",  # 31.07.2011, 7/2011
        rf"(\d\d?[- ])?(?i:{_ANY_MONTH_NAME})[a-z]*[- ]{YEAR_LIKE}( .*)?",  # 31 July 2011
    ]
)

# Patterns that take a date apart. The clock's groups are hour, minute, second, and am or pm.
_CLOCK = r"(?:[T ,]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:z|utc|[-+][\d:]+)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{3,4}})[-/. ](\d\d?)(?:[-/. ](\d\d?){_CLOCK})?", re.IGNORECASE)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}){_CLOCK}", re.IGNORECASE)
_MONTH_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_COMPACT = re.compile(r"(\d{4})(\d\d)(?:(\d\d)(?:[T ]?(\d\d?):?(\d\d)?(?::?\d\d)?Z?)?)?(\.\d*)?")
_TIME_OF_DAY = re.compile(r"\d\d:\d\d:\d\d(\.\d+)?")

# Day 0 of each of Excel's two date systems, in days since 1850: 30 December 1899, and
# 1 January 1904.
_SPREADSHEET_DAY_ZERO = {1900: 18260, 1904: 19722}

# Decimal years that come closer than this, about 22 days, are finer than months (0.083 years).
_FINER_THAN_MONTHLY = 0.06

# A month number beyond 100,000 years is a fill value, not a date.
_MOST_MONTHS = 12e5

SECONDS_A_DAY = 86400


class _Date(NamedTuple):
    """A date as finely as it was written. `day` counts from 1, with the time as its fraction."""

    year: int
    month: int | None = None
    day: float | None = None


def parse_dates(
    texts: Sequence[str],
    label: str,
    date_format: str | None = None,
    date_systems: Collection[int] = (1900,),
) -> Steps:
    """Return one step for each text. A year or a month gets its bounds; a day is only a stamp.

    `label` starts every message. `date_format` is as for `strptime`; without it, the spelling is
    recognised. `date_systems` has the years, 1900 or 1904, from which the spreadsheets that the
    texts may come from count their days. If it is empty, a number of five digits is no date.
    """
    texts = [" ".join(text.split()) for text in texts]
    if not date_format:
        if all(re.fullmatch(r"\d{1,4}([.,]\d+)?", text) for text in texts):
            return _decimal_years(_as_numbers(texts))
        if date_systems and all(re.fullmatch(r"\d{5}([.,]\d+)?", text) for text in texts):
            return _spreadsheet_days(texts, date_systems, label)
    day_first = not date_format and _is_day_first(texts, label)
    dates = []
    for text in texts:
        try:
            date = _parse_format(text, date_format) if date_format else _parse(text, day_first)
            _check_exists(date)
        except (ValueError, OverflowError, re.error):
            if date_systems and _TIME_OF_DAY.fullmatch(text):
                raise early_date_error(label, text, date_systems) from None
            raise InputError(
                f"{label}: cannot read the date {text!r}. Write dates as 2011-07-31, or set "
                "`date_format`, as %d/%m/%y."
            ) from None
        dates.append(date)

    months = np.array([12 * date.year + (date.month or 1) - 1 for date in dates])
    if all(date.day is None for date in dates):
        are_years = all(date.month is None for date in dates)
        return Steps.of_months(months, 12 if are_years else 1)
    # Among dates that have days, one without is put in the middle of its month.
    days_into_month = [(date.day or 15) - 1 for date in dates]
    return Steps(month_starts(months, GREGORIAN) + days_into_month)


def early_date_error(label: str, text: str, date_systems: Collection[int]) -> InputError:
    """Return the error for a date of which a spreadsheet has left only the time of day."""
    return InputError(
        f"{label}: the date {text!r} is only a time of day, which is all that is left of an Excel "
        f"date before {max(date_systems)}. Type such dates as text, as 1880-07-31, or give "
        "columns of year, month and day."
    )


def days_of_months(months: Floats, calendar: str) -> Floats:
    """Turn month numbers (12 × year + month − 1), perhaps with a fraction, into days since 1850."""
    if not np.isfinite(months).all() or np.abs(months).max() > _MOST_MONTHS:
        raise ValueError("some stamps are missing or absurd")
    whole = np.floor(months + 1e-4)  # so that rounding leaves no stamp in the month before
    start, end = month_starts([whole, whole + 1], calendar)
    return start + (months - whole).clip(min=0) * (end - start)


def _as_numbers(texts: Sequence[str]) -> Floats:
    return np.array([float(text.replace(",", ".")) for text in texts])


def _decimal_years(years: Floats) -> Steps:
    """Read numbers such as 2011 or 2011.54 as years, months or days, by how finely they step."""
    whole = np.floor(years).astype(int)
    if (years == whole).all():
        return Steps.of_months(12 * whole, 12)
    if np.diff(np.unique(years)).min(initial=1) < _FINER_THAN_MONTHLY:
        start, end = month_starts([12 * whole, 12 * whole + 12], GREGORIAN)
        return Steps(start + (years - whole) * (end - start))
    # 2011.08 is a rounded start of February, not the end of January.
    months = np.floor(12 * years + 0.1)
    return Steps(days_of_months(months + 0.5, GREGORIAN))


def _spreadsheet_days(texts: Sequence[str], date_systems: Collection[int], label: str) -> Steps:
    """Read the bare day numbers that a spreadsheet shows for a cell not formatted as a date."""
    if len(date_systems) > 1:
        raise InputError(
            f"{label}: some workbooks count days from 1900 and others from 1904, so {texts[0]} "
            "could be two dates. Format those cells as dates."
        )
    (system,) = date_systems
    log.warning(
        "%s: reading numbers such as %s as spreadsheet dates, counted from %d.",
        label,
        texts[0],
        system,
    )
    return Steps(_as_numbers(texts) + _SPREADSHEET_DAY_ZERO[system])


def _is_day_first(texts: Sequence[str], label: str) -> bool:
    """Say whether dates such as 01/02/2011 start with the day, or stop if no date settles it."""
    matches = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    if any(int(match[1]) > 12 for match in matches):
        return True
    if any(int(match[3]) > 12 for match in matches):
        return False
    for match in matches:
        first, separator, second = match.group(1, 2, 3)
        # Nobody puts the month first between dots.
        if int(first) != int(second) and separator != ".":
            day_first = separator.join(["%d", "%m", "%Y"])
            month_first = separator.join(["%m", "%d", "%Y"])
            raise InputError(
                f"{label}: the date {match[0]!r} is ambiguous. Set `date_format` to {day_first} "
                f"or {month_first}, or write dates as 2011-07-31."
            )
    return True


def _check_exists(date: _Date) -> None:
    """Raise a ValueError for a date such as 31 June."""
    if date.month is not None:
        year = date.year or 4  # Python has no year 0, which is a leap year as 4 is
        datetime(year, date.month, 1 if date.day is None else int(date.day))


def _parse(text: str, day_first: bool) -> _Date:
    """Read one date in any spelling that is known here, or raise a ValueError."""
    if match := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, fraction = match.groups()
        time = _day_fraction(hour, minute) + float(f"0{fraction or ''}")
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
    return _parse_words(text)


def _parse_words(text: str) -> _Date:
    """Read a date such as "31 July 2011" with dateutil, but let it invent no part of it."""
    if not re.search(r"\d{4}", text) or not re.search(r"[a-z]{3}|\dT\d", text, re.IGNORECASE):
        raise ValueError(text)
    # dateutil fills gaps from a default, so what differs between two defaults was not in the text.
    words = text.replace("_", " ")
    one = parser.parse(words, default=datetime(2004, 1, 1), ignoretz=True)
    other = parser.parse(words, default=datetime(2012, 3, 3), ignoretz=True)
    if (one.year, one.month) != (other.year, other.month):
        raise ValueError(text)
    return _Date(one.year, one.month, _day_of(one) if one.day == other.day else None)


def _parse_format(text: str, date_format: str) -> _Date:
    """Read one date by the user's format, keeping only the parts that the format names."""
    try:
        date = datetime.strptime(text, date_format)
    except ValueError:  # the format may leave out a time of day
        day, _, clock = text.partition(" ")
        date = parser.parse(clock, default=datetime.strptime(day, date_format), ignoretz=True)
    has_month = re.search("%[mbBj]", date_format)
    has_day = re.search("%[dj]", date_format)
    return _Date(date.year, date.month if has_month else None, _day_of(date) if has_day else None)


def _day_of(date: datetime) -> float:
    """Return the day of the month, with the time of day as its fraction."""
    return date.day + (3600 * date.hour + 60 * date.minute + date.second) / SECONDS_A_DAY


def _day_fraction(
    hour: str | None, minute: str | None, second: str | None = None, am_or_pm: str | None = None
) -> float:
    """Return a time of day as a fraction below 1, so that 24:00 stays in the day that it ends."""
    hours = int(hour or 0)
    if am_or_pm:
        hours %= 12
        if am_or_pm.lower() == "pm":
            hours += 12
    seconds = 3600 * hours + 60 * int(minute or 0) + float((second or "0").replace(",", "."))
    return min(seconds, SECONDS_A_DAY - 1) / SECONDS_A_DAY
