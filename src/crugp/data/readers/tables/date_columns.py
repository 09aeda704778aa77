"""Put together each row's date from whichever columns of a table hold it."""

import logging
from collections.abc import Mapping

import pandas as pd

from crugp.data.readers.dates import DATE_LIKE, YEAR_LIKE
from crugp.data.readers.tables.numbers import is_missing
from crugp.data.time.axis import MONTH_NAMES
from crugp.errors import InputError

log = logging.getLogger(__name__)

DATE_ROLES = ("date", "time", "year", "month", "day", "hour")
_MONTH_NUMBERS = {name.lower(): str(number) for number, name in enumerate(MONTH_NAMES, start=1)}

# A column is searched for dates only if one of this many first cells is one, which spares a large
# table a search of every column.
_FIRST_CELLS = 20


def date_texts(
    cells: pd.DataFrame, roles: Mapping[str, str | None], origin: str
) -> pd.Series | None:
    """Return each row's date as a text for `parse_dates`, or None if no row has a date.

    The text is missing for a row that has none.
    """
    parts = _date_parts(cells, roles)
    if parts:
        names = ", ".join(str(part.name) for part in parts.values())
        log.info("%s: taking dates from %s.", origin, names)

    clock = parts["hour"] + ":00" if "hour" in parts else None
    if "time" in parts and parts["time"].dropna().str.fullmatch(r"\d\d?:\d\d.*").all():
        clock = parts.pop("time")
    date = _whole_date(parts, origin)
    if date is None or clock is None:
        return date
    has_day = date.str.fullmatch(r"\d{8}|\d+[-/.]\d+[-/.]\d+", na=False)
    return date.mask(has_day, date + (" " + clock).fillna(""))


def _date_parts(cells: pd.DataFrame, roles: Mapping[str, str | None]) -> dict[str, pd.Series]:
    """Return, as text, the first column that is not empty for each of the `DATE_ROLES`."""
    parts: dict[str, pd.Series] = {}
    for name, role in roles.items():
        if role not in DATE_ROLES or role in parts:
            continue
        is_absent = is_missing(cells[name])
        if not is_absent.all():
            text = cells[name].astype(str).mask(is_absent)
            parts[role] = text.str.replace(r"^(\d+)[.,]0$", r"\1", regex=True)  # 2011.0 is 2011
    return parts


def _whole_date(parts: dict[str, pd.Series], origin: str) -> pd.Series | None:
    """Join the columns into a date without a clock, or return None if they give no year."""
    year = parts.get("year")
    month = parts.get("month")
    day = parts.get("day")
    if "date" in parts:
        date = parts["date"]
        if day is not None and date.dropna().str.fullmatch(r"\d{4}-?\d\d").all():
            return date.str[:4] + "-" + date.str[-2:] + "-" + day
        return date
    # A column may hold whole dates, though it is headed as a part of one.
    for role in ("time", "day", "month"):
        if role in parts and parts[role].dropna().str.contains(r"\d{4}|[-/]\w+[-/]").all():
            return parts[role]
    if year is not None and month is not None:
        month_number = month.str[:3].str.lower().replace(_MONTH_NUMBERS)
        date = year.str.zfill(4) + "-" + month_number
        return date if day is None else date + "-" + day
    if year is not None and day is not None:
        # The day is of the year. One that does not exist gets a text that `parse_dates` refuses.
        dates = pd.to_datetime(year + " " + day, format="%Y %j", errors="coerce")
        return dates.astype(str).fillna(year + "-" + day + "?")
    if year is not None:
        return year
    for part in parts.values():
        if part.nunique() > 1:
            raise InputError(
                f"{origin}: its {part.name} column gives no year. Add a year column, or keep one "
                f"value with `select`, as {part.name}={part.dropna().iloc[0]}."
            )
    return None


def unnamed_date(cells: pd.DataFrame, places: pd.DataFrame, origin: str) -> str | None:
    """Return the one column of `cells` that looks like dates and tells a place's rows apart.

    `places` has the two coordinates of the same rows. The result is None if no column does so, or
    if several do.
    """
    like_dates = [name for name in cells if _looks_like(cells[name], DATE_LIKE)]
    # A year recurs at several places, where a measurement such as 1987 seldom does.
    like_years = [
        name
        for name in cells
        if _looks_like(cells[name], YEAR_LIKE) and cells[name].nunique() <= len(cells) / 3
    ]
    if not like_dates and not like_years:
        return None

    def repeats_with(name: str) -> int:
        return places.assign(date=cells[name]).duplicated().sum()

    repeats = places.duplicated().sum()
    found = [name for name in like_dates if repeats_with(name) < repeats / 2]
    if not found and repeats:
        # Values can look like years, so those must tell every row apart.
        found = [name for name in like_years if not repeats_with(name)]
    if len(found) == 1:
        log.warning("%s: no column is headed date, but %s looks like one.", origin, found[0])
        return found[0]
    if like_dates:
        log.info("%s: %s is not used as a date. If it is one, head it date.", origin, like_dates[0])
    return None


def _looks_like(cells: pd.Series, pattern: str) -> bool:
    """Say whether every filled cell matches `pattern`, which is `DATE_LIKE` or `YEAR_LIKE`."""
    if pd.api.types.is_datetime64_any_dtype(cells):
        return pattern == DATE_LIKE
    if not cells.head(_FIRST_CELLS).astype(str).str.fullmatch(pattern).any():
        return False
    return bool(cells[~is_missing(cells)].astype(str).str.fullmatch(pattern).all())
