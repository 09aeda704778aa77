"""Decode the time axis of a NetCDF variable."""

import logging
import re
import warnings
from collections.abc import Callable

import cftime
import numpy as np
import xarray as xr

from crugp.data.readers.dates import SECONDS_A_DAY, days_of_months, parse_dates
from crugp.data.readers.grids.attributes import attribute, bounds_of
from crugp.data.readers.grids.packing import LEAST_FLOAT_FILL, Unpacker
from crugp.data.space.places import Floats
from crugp.data.time.axis import GREGORIAN, MONTH_NAMES, UNITS, Steps, month_starts, months_of
from crugp.errors import InputError

log = logging.getLogger(__name__)

# cftime's name for each other spelling of a calendar.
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

# A stamp further from 1850 than this, about 100,000 years, is a fill value and no date.
_LONGEST_DAYS = 3.6e7

# The days of a year in the shortest calendar.
_SHORTEST_YEAR = 360


class _AmbiguousEpochError(ValueError):
    """The units start at a date that could be two different days."""


def calendar_named(name: str) -> str:
    """Return cftime's name for a `calendar` attribute, which may be empty."""
    return _CALENDARS.get(name.lower(), name.lower())


def has_stamp(time: xr.Variable) -> np.ndarray:
    """Say for each stamp whether it is there, since records of unequal length are padded."""
    if time.dtype.kind in "iuf":
        return np.abs(Unpacker("time", time, use_range=False)(time.values)) < LEAST_FLOAT_FILL
    return time.notnull().values


def read_steps(dataset: xr.Dataset, name: str, origin: str) -> Steps | None:
    """Return the steps of a time variable, or None for a lone stamp that is no date, such as 0."""
    time = dataset.variables[name]
    stamps = time.values.ravel()
    if not len(stamps):
        raise InputError(f"{origin}: {name} has no steps. Check how the file was written.")
    try:
        steps = _decode(time, bounds_of(dataset, name), name, origin)
        if not (np.abs(steps.stamps) < _LONGEST_DAYS).all():
            raise ValueError("some stamps are missing or absurd")
    except (ValueError, OverflowError, TypeError) as error:
        units = attribute(time, "units")
        if len(stamps) == 1 and not isinstance(error, _AmbiguousEpochError):
            log.warning("%s: %s (units %r) is no date, so the field has none.", origin, name, units)
            return None
        reason = f"units {units!r}"
        if not isinstance(error, InputError):
            reason += f": {error}"
        raise InputError(
            f"{origin}: cannot read {name} as dates ({reason}). Give it CF units, such as "
            f"'days since 1850-01-01', or choose one step with `select`, as {name}={stamps[0]}."
        ) from None
    return _with_checked_bounds(steps, time, name, origin)


def _with_checked_bounds(steps: Steps, time: xr.Variable, name: str, origin: str) -> Steps:
    """Return the steps with their bounds in order, or with none if those do not fit the stamps."""
    if steps.bounds is None:
        return steps
    bounds = np.sort(steps.bounds, axis=1)
    lengths = bounds[:, 1] - bounds[:, 0]
    if (lengths > 0).all() and (np.abs(bounds) < _LONGEST_DAYS).all():
        if _is_climatology(time, bounds):
            return _climatology(bounds, steps.calendar)
        # A stamp may lie anywhere in its step, or a little outside it.
        if (np.abs(bounds.mean(axis=1) - steps.stamps) <= lengths + 1).all():
            return Steps(steps.stamps, bounds, steps.calendar)
    if lengths.any():
        log.warning("%s: the bounds of %s do not fit its stamps, and are ignored.", origin, name)
    return Steps(steps.stamps, None, steps.calendar)


def _is_climatology(time: xr.Variable, bounds: Floats) -> bool:
    """Say whether steps are marked as a climatology, or span years yet all start within one."""
    if attribute(time, "climatology"):
        return True
    start_together = np.ptp(bounds[:, 0]) < _SHORTEST_YEAR
    span_years = np.diff(bounds).min() > 2 * _SHORTEST_YEAR
    return bool(len(bounds) > 1 and start_together and span_years)


def _climatology(bounds: Floats, calendar: str) -> Steps:
    """Return a climatology's steps as they fall in its last year, with the years before counted."""
    # A step that ends as a month starts has none of that month.
    first, last = months_of(bounds + np.array([0, -1e-3]), calendar).T
    years = (last - first) // 12
    moved = month_starts(first + 12 * years, calendar) - month_starts(first, calendar)
    bounds = np.column_stack([bounds[:, 0] + moved, bounds[:, 1]])
    return Steps(bounds.mean(axis=1), bounds, calendar, earlier_years=int(np.median(years)))


def _decode(time: xr.Variable, bounds: xr.Variable | None, name: str, origin: str) -> Steps:
    """Turn stamps and their bounds, of any type, into days since 1850, or raise a ValueError."""
    label = f"{origin}: {name}"
    calendar = calendar_named(attribute(time, "calendar"))
    units = attribute(time, "units")
    has_cf_units = " since " in units.lower()
    stamps = _unpacked(time, label).ravel()
    are_numbers = stamps.dtype.kind == "f"
    to_days: Callable[[np.ndarray], Floats]
    if stamps.dtype.kind == "M":
        calendar = GREGORIAN
        to_days = _days_of_datetime64
    elif isinstance(stamps[0], cftime.datetime):
        calendar = stamps[0].calendar
        to_days = _days_of_cftime
    elif are_numbers and has_cf_units:
        to_days = days_since(units, calendar)
    elif re.fullmatch(r"(sec|second|minute|hour|day|month)s?", units, re.IGNORECASE):
        raise ValueError("they have no starting date")
    elif are_numbers and stamps.min() < 1000 and "year" not in f"{name} {units}".lower():
        raise ValueError("they count steps, not years")
    elif are_numbers and bounds is not None and stamps.max() < 10_000:  # decimal years
        to_days = days_since("years since 0000-01-01", calendar)
    else:
        steps = parse_dates(stamps.astype(str).tolist(), label, date_systems=())
        log.info("%s has no CF units; reading it as %s.", label, steps.span)
        return steps
    if bounds is None:
        return Steps(to_days(stamps), None, calendar)

    # xarray may have decoded the stamps and not the bounds, or each in its own way.
    edges = _unpacked(bounds, label).reshape(-1, 2)
    edge_days: Floats | None = None
    if edges.dtype.kind == stamps.dtype.kind:
        edge_days = to_days(edges)
    elif edges.dtype.kind == "M":
        edge_days = _days_of_datetime64(edges)
    elif edges.dtype.kind == "f" and has_cf_units:
        edge_days = days_since(units, calendar)(edges)
    return Steps(to_days(stamps), edge_days, calendar)


def _unpacked(variable: xr.Variable, label: str) -> np.ndarray:
    """Return a variable's numbers as float64 with NaN for fills, or else its dates or texts."""
    is_numeric = variable.dtype.kind in "iuf"
    return Unpacker(label, variable)(variable.values) if is_numeric else variable.values


def _days_of_datetime64(dates: np.ndarray) -> Floats:
    return (dates.astype("M8[s]") - np.datetime64("1850-01-01")) / np.timedelta64(1, "D")


def _days_of_cftime(dates: np.ndarray) -> Floats:
    return np.asarray(cftime.date2num(dates, UNITS, dates.flat[0].calendar), float)


def days_since(units: str, calendar: str) -> Callable[[Floats], Floats]:
    """Return a function that turns numbers in CF's `units` of time into days since 1850."""
    unit, start = re.split(r"\s+since\s+", units, maxsplit=1, flags=re.IGNORECASE)
    unit = unit.lower().removeprefix("common_").removeprefix("calendar_")
    start = _year_first(start)
    months_in_unit = {"month": 1, "year": 12, "yr": 12}.get(unit.rstrip("s"))
    # cftime takes neither months nor years, for which it need only read the start.
    readable_units = f"days since {start}" if months_in_unit else f"{unit} since {start}"
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
        zero, one = cftime.num2date([0, 1], readable_units, calendar, has_year_zero=True)
        offset = float(cftime.date2num(zero, UNITS, calendar, has_year_zero=True))
    if months_in_unit:
        # Whatever UDUNITS says, those who write "months since" mean calendar months.
        first = 12 * zero.year + zero.month - 1 + (zero.day - 1) / 31
        return lambda values: days_of_months(first + months_in_unit * values, calendar)
    seconds = (one - zero).total_seconds()
    return lambda values: offset + values * seconds / SECONDS_A_DAY


def _year_first(start: str) -> str:
    """Respell the start of CF units with the year first, as cftime takes 1-1-1970 for year 1.

    >>> [_year_first(s) for s in ("1-1-1970", "31.12.1899 12:00", "01-JAN-1850", "19000101")]
    ['1970-1-1', '1899-12-31 12:00', '1850-1-01', '1900-01-01']
    """
    for number, name in enumerate(MONTH_NAMES, start=1):
        if date := re.match(rf"(?i)(\d\d?)[- ]{name}[a-z]*[- ](\d{{4}})", start):
            day, year = date.groups()
            return f"{year}-{number}-{day}{start[date.end() :]}"
    if date := re.match(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})", start):
        day, separator, month, year = date.groups()
        if int(month) > 12:
            day, month = month, day
        # Nobody puts the month first between dots.
        if int(day) <= 12 and int(day) != int(month) and separator != ".":
            raise _AmbiguousEpochError(f"{date[0]} could have the day or the month first")
        return f"{year}-{month}-{day}{start[date.end() :]}"
    if re.fullmatch(r"\d{1,4}", start):
        return f"{start}-01-01"
    if re.fullmatch(r"\d{1,4}-\d\d?", start):
        return f"{start}-01"
    return re.sub(r"^(\d{4})[/.]?(\d\d?)[/.]?(\d\d?)(?!\d)", r"\1-\2-\3", start)
