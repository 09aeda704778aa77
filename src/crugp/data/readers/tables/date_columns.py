"""Put together each row's date from whichever columns of a table hold it."""

import logging
from collections.abc import Mapping

import pandas as pd

from crugp.data.readers.tables.numbers import is_missing
from crugp.data.time.axis import MONTH_NAMES
from crugp.errors import InputError

log = logging.getLogger(__name__)

DATE_ROLES = ("date", "time", "year", "month", "day", "hour")
_YEAR, _MONTH = r"(1[6-9]|2[0-3])\d\d", r"(0[1-9]|1[0-2])"
_NAMED = "|".join(MONTH_NAMES)
DATE_LIKE = (
    rf"{_YEAR}{_MONTH}([0-3]\d([0-2]\d([0-5]\d)?)?)?|{_YEAR}[-/]\d\d?([-/]\d\d?([T ].*)?)?"
    rf"|(\d\d?[-/.]\d\d?[-/.]|\d\d?[-/]|(\d\d?[- ])?(?i:{_NAMED})[a-z]*[- ]){_YEAR}( .*)?"
)
_MONTH_NUMBERS = {name.lower(): str(number) for number, name in enumerate(MONTH_NAMES, start=1)}


def date_texts(
    cells: pd.DataFrame, roles: Mapping[str, str | None], origin: str
) -> pd.Series | None:
    """One text a row for `parse_dates`, missing where the row has none; None if no row has."""
    parts: dict[str, pd.Series] = {}
    for name, role in roles.items():
        if (
            role in DATE_ROLES
            and role not in parts
            and not (absent := is_missing(cells[name])).all()
        ):
            text = cells[name].astype(str).mask(absent)
            parts[role] = text.str.replace(r"^(\d+)[.,]0$", r"\1", regex=True)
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


def _whole_date(parts: dict[str, pd.Series], origin: str) -> pd.Series | None:
    if "date" in parts:
        if "day" in parts and parts["date"].dropna().str.fullmatch(r"\d{4}-?\d\d").all():
            return parts["date"].str[:4] + "-" + parts["date"].str[-2:] + "-" + parts["day"]
        return parts["date"]
    for role in ("time", "day", "month"):
        if role in parts and parts[role].dropna().str.contains(r"\d{4}|[-/]\w+[-/]").all():
            return parts[role]
    year, month, day = (parts.get(role) for role in ("year", "month", "day"))
    if year is not None and month is not None:
        date = year.str.zfill(4) + "-" + month.str[:3].str.lower().replace(_MONTH_NUMBERS)
        return date if day is None else date + "-" + day
    if year is not None and day is not None:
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
    """The one column of `cells` that holds dates by their look, and tells a place's rows apart."""
    looks = [name for name in cells if _looks_like(cells[name], DATE_LIKE)]
    years = [name for name in cells if _looks_like(cells[name], _YEAR)]
    years = [name for name in years if cells[name].nunique() <= len(cells) / 3]
    if not looks and not years:
        return None
    repeats = places.duplicated().sum()
    found = [n for n in looks if places.assign(date=cells[n]).duplicated().sum() < repeats / 2]
    # Values can look like years, so those must tell every row apart.
    found = found or [
        n for n in years if repeats and not places.assign(date=cells[n]).duplicated().any()
    ]
    if len(found) == 1:
        log.warning("%s: no column is headed date, but %s looks like one.", origin, found[0])
        return found[0]
    if looks:
        log.info("%s: %s is not used as a date. If it is one, head it date.", origin, looks[0])
    return None


def _looks_like(cells: pd.Series, pattern: str) -> bool:
    if pd.api.types.is_datetime64_any_dtype(cells):
        return pattern == DATE_LIKE
    if not cells.head(20).astype(str).str.fullmatch(pattern).any():
        return False
    return bool(cells[~is_missing(cells)].astype(str).str.fullmatch(pattern).all())
