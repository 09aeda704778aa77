"""Put together each row's date from whichever columns of a table hold it."""

import logging
from collections.abc import Mapping

import pandas as pd

from crugp.data.readers.numbers import is_missing
from crugp.data.time.axis import MONTH_NAMES
from crugp.errors import InputError

log = logging.getLogger(__name__)

_ROLES = ("date", "time", "year", "month", "day", "hour")
_MONTH_NUMBERS = {name.lower(): str(number) for number, name in enumerate(MONTH_NAMES, start=1)}


def date_texts(
    cells: pd.DataFrame, roles: Mapping[str, str | None], origin: str
) -> pd.Series | None:
    """One text a row for `parse_dates`, missing where the row has none; None if no row has."""
    parts: dict[str, pd.Series] = {}
    for name, role in roles.items():
        if role in _ROLES and role not in parts and not (absent := is_missing(cells[name])).all():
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
