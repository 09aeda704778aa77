"""Decode the time axis of a NetCDF variable."""

import logging
import re
import warnings
from collections.abc import Callable

import cftime
import numpy as np
import xarray as xr

from crugp.data.readers.dates import days_of_months, parse_dates
from crugp.data.readers.grids.attributes import attribute, bounds_of
from crugp.data.readers.grids.packing import Unpacker
from crugp.data.space.places import Floats
from crugp.data.time.axis import GREGORIAN, MONTH_NAMES, UNITS, Steps, month_starts, months_of
from crugp.errors import InputError

log = logging.getLogger(__name__)

_CALENDARS = {
    "": "standard",
    "gregorian": "standard",
    "360": "360_day",
    "365": "noleap",
    "365_day": "noleap",
    "no_leap": "noleap",
    "366": "all_leap",
    "366_day": "all_leap",
    "360_days": "360_day",
    "365_days": "noleap",
}
_LONGEST_DAYS = 3.6e7  # 100,000 years


class _AmbiguousEpochError(ValueError):
    """The units start at a date that could be two different days."""


def calendar_named(name: str) -> str:
    return _CALENDARS.get(name.lower(), name.lower())


def has_stamp(time: xr.Variable) -> np.ndarray:
    """Which stamps are there, since records of unequal length are padded."""
    if time.dtype.kind in "iuf":
        return np.abs(Unpacker("time", time, use_range=False)(time.values)) < 1e19
    return time.notnull().values


def read_steps(dataset: xr.Dataset, name: str, origin: str) -> Steps | None:
    """Decode a time variable. A lone stamp that is no date, such as a dummy 0, gives None."""
    time = dataset.variables[name]
    stamps = time.values.ravel()
    if not len(stamps):
        raise InputError(f"{origin}: {name} has no steps. Check how the file was written.")
    try:
        steps = _decode(time, bounds_of(dataset, name), f"{origin}: {name}")
        if not (np.abs(steps.stamps) < _LONGEST_DAYS).all():
            raise ValueError("some stamps are missing or absurd")
    except (ValueError, OverflowError, TypeError) as error:
        units = attribute(time, "units")
        if len(stamps) == 1 and not isinstance(error, _AmbiguousEpochError):
            log.warning("%s: %s (units %r) is no date, so the field has none.", origin, name, units)
            return None
        reason = f"units {units!r}" + ("" if isinstance(error, InputError) else f": {error}")
        raise InputError(
            f"{origin}: cannot read {name} as dates ({reason}). Give it CF units, such as "
            f"'days since 1850-01-01', or choose one step with `select`, as {name}={stamps[0]}."
        ) from None
    if steps.bounds is None:
        return steps
    bounds = np.sort(steps.bounds, axis=1)
    is_sound = (np.diff(bounds) > 0).all() and (np.abs(bounds) < _LONGEST_DAYS).all()
    if is_sound and _is_climatology(time, bounds):
        return _climatology(bounds, steps.calendar)
    if is_sound and (np.abs(bounds.mean(axis=1) - steps.stamps) <= np.diff(bounds)[:, 0] + 1).all():
        return Steps(steps.stamps, bounds, steps.calendar)
    if np.diff(bounds).any():
        log.warning("%s: the bounds of %s do not fit its stamps, and are ignored.", origin, name)
    return Steps(steps.stamps, None, steps.calendar)


def _is_climatology(time: xr.Variable, bounds: Floats) -> bool:
    """Said so, or steps of many years that all start within one."""
    overlap = len(bounds) > 1 and np.ptp(bounds[:, 0]) < 360 and np.diff(bounds).min() > 720
    return bool(attribute(time, "climatology") or overlap)


def _climatology(bounds: Floats, calendar: str) -> Steps:
    """The steps as they fall in their last year."""
    first, last = months_of(bounds + np.array([0, -1e-3]), calendar).T
    years = (last - first) // 12
    moved = month_starts(first + 12 * years, calendar) - month_starts(first, calendar)
    bounds = np.column_stack([bounds[:, 0] + moved, bounds[:, 1]])
    return Steps(bounds.mean(axis=1), bounds, calendar, earlier_years=int(np.median(years)))


def _decode(time: xr.Variable, bounds: xr.Variable | None, label: str) -> Steps:
    calendar = calendar_named(attribute(time, "calendar"))
    units = attribute(time, "units")
    name_and_units = f"{label.rpartition(': ')[2]} {units}".lower()
    stamps = _numbers(time, label).ravel()
    to_days: Callable[[np.ndarray], Floats]
    if stamps.dtype.kind == "M":
        calendar, to_days = GREGORIAN, _days_of_datetime64
    elif isinstance(stamps[0], cftime.datetime):
        calendar, to_days = stamps[0].calendar, _days_of_cftime
    elif stamps.dtype.kind == "f" and " since " in units.lower():
        to_days = days_since(units, calendar)
    elif re.fullmatch(r"(sec|second|minute|hour|day|month)s?", units, re.IGNORECASE):
        raise ValueError("they have no starting date")
    elif stamps.dtype.kind == "f" and stamps.min() < 1000 and "year" not in name_and_units:
        raise ValueError("they count steps, not years")
    elif stamps.dtype.kind == "f" and bounds is not None and stamps.max() < 10_000:
        to_days = days_since("years since 0000-01-01", calendar)
    else:
        steps = parse_dates(stamps.astype(str).tolist(), label, spreadsheet=False)
        log.info("%s has no CF units; reading it as %s.", label, steps.span)
        return steps
    if bounds is None:
        return Steps(to_days(stamps), None, calendar)

    # xarray may have decoded the stamps and not the bounds, or each in its own way.
    edges = _numbers(bounds, label).reshape(-1, 2)
    edge_days: Floats | None = None
    if edges.dtype.kind == stamps.dtype.kind:
        edge_days = to_days(edges)
    elif edges.dtype.kind == "M":
        edge_days = _days_of_datetime64(edges)
    elif edges.dtype.kind == "f" and " since " in units.lower():
        edge_days = days_since(units, calendar)(edges)
    return Steps(to_days(stamps), edge_days, calendar)


def _numbers(variable: xr.Variable, label: str) -> np.ndarray:
    is_numeric = variable.dtype.kind in "iuf"
    return Unpacker(label, variable)(variable.values) if is_numeric else variable.values


def _days_of_datetime64(dates: np.ndarray) -> Floats:
    return (dates.astype("M8[s]") - np.datetime64("1850-01-01")) / np.timedelta64(1, "D")


def _days_of_cftime(dates: np.ndarray) -> Floats:
    return np.asarray(cftime.date2num(dates, UNITS, dates.flat[0].calendar), float)


def days_since(units: str, calendar: str) -> Callable[[Floats], Floats]:
    unit, start = re.split(r"\s+since\s+", units, maxsplit=1, flags=re.IGNORECASE)
    unit = unit.lower().removeprefix("common_").removeprefix("calendar_")
    start = _year_first(start)
    months = {"month": 1, "year": 12, "yr": 12}.get(unit.rstrip("s"))
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
        zero, one = cftime.num2date(
            [0, 1], f"{'days' if months else unit} since {start}", calendar, has_year_zero=True
        )
        offset = float(cftime.date2num(zero, UNITS, calendar, has_year_zero=True))
    if months:
        # Whatever UDUNITS says, those who write "months since" mean calendar months.
        first = 12 * zero.year + zero.month - 1 + (zero.day - 1) / 31
        return lambda values: days_of_months(first + months * values, calendar)
    seconds = (one - zero).total_seconds()
    return lambda values: offset + values * seconds / 86400


def _year_first(start: str) -> str:
    """The start of CF units as cftime needs it: it would take 1-1-1970 for the year 1.

    >>> [_year_first(s) for s in ("1-1-1970", "31.12.1899 12:00", "01-JAN-1850", "19000101")]
    ['1970-1-1', '1899-12-31 12:00', '1850-1-01', '1900-01-01']
    """
    for number, month in enumerate(MONTH_NAMES, start=1):
        if named := re.match(rf"(?i)(\d\d?)[- ]{month}[a-z]*[- ](\d{{4}})", start):
            return f"{named[2]}-{number}-{named[1]}{start[named.end() :]}"
    if date := re.match(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})", start):
        day, month = date[1], date[3]
        if int(month) > 12:
            day, month = month, day
        if int(day) <= 12 and int(day) != int(month) and date[2] != ".":
            raise _AmbiguousEpochError(f"{date[0]} could have the day or the month first")
        return f"{date[4]}-{month}-{day}{start[date.end() :]}"
    if partial := re.fullmatch(r"\d{1,4}(-\d\d?)?", start):
        return start + ("-01" if partial[1] else "-01-01")
    return re.sub(r"^(\d{4})[/.]?(\d\d?)[/.]?(\d\d?)(?!\d)", r"\1-\2-\3", start)
