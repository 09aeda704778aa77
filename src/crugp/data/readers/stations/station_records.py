"""One CRUTEM station file: the text of versions 3 and 4, or the NetCDF of version 5."""

import logging
import re
from dataclasses import dataclass
from functools import cache

import netCDF4
import numpy as np

from crugp.data import limits
from crugp.data.fetch.formats import check_whole_netcdf
from crugp.data.fetch.unpack import File
from crugp.data.readers.grids.attributes import numbers_in
from crugp.data.readers.grids.times import calendar_named, days_since
from crugp.data.space.places import Floats, Indices
from crugp.data.time.axis import month_starts
from crugp.data.units import freezing_point, temperature_scale
from crugp.errors import InputError
from crugp.text import read_text

log = logging.getLogger(__name__)

# Every month that a record may have, from 1500 to 2299, numbered as 12 × year + month − 1.
_MONTHS = np.arange(12 * 1500, 12 * 2300)

# CRUTEM's codes for a missing temperature are -99 and -99.9, and for a missing longitude -199.9.
_SMALLEST_CODE = 99
_NO_LONGITUDE = -199.9

# Four decimals keep all that a file can mean, and undo single precision. That would otherwise
# decide the values that lie just on the limit for outliers.
_DECIMALS = 4

# The attributes that make a variable need netCDF4's own decoding.
_CODINGS = {"scale_factor", "add_offset", "missing_value", "valid_range", "valid_min", "valid_max"}
_SD_NAME = re.compile(r"(?i)tas_\w*?(sd|std|stdev|stddev|standard_deviation)s?")
_FIRST_YEAR_NAME = re.compile(r"(?i)first[_ ](good|reliable)[_ ]year")

# Thousands of files share their units of time.
_days_since = cache(days_since)


class UnusableError(Exception):
    """A station must be skipped. The message says why, to follow a count: "without data"."""


@dataclass(frozen=True)
class StationRecord:
    """One station as its file gives it, in °C and degrees east, with NaN for whatever is missing.

    `values` has a temperature for each of `months`, which are numbered as 12 × year + month − 1.
    `normals` and `sds` have one for each calendar month.
    """

    lon: float
    lat: float
    months: Indices
    values: Floats
    normals: Floats
    sds: Floats | None  # None if the file has no place for them
    first_good_year: float


def read_record(file: File) -> StationRecord:
    """Read a station file of either form, or raise an `UnusableError`."""
    if file.kind == "station":
        return _text_record(file)
    if file.kind != "netcdf":
        raise UnusableError("of another format")
    try:
        check_whole_netcdf(file.path, file.origin)
        with netCDF4.Dataset(file.path) as dataset:
            return _netcdf_record(dataset)
    except (InputError, OSError, RuntimeError, ValueError, LookupError, AttributeError) as error:
        reason = "it is truncated" if isinstance(error, InputError) else error
        log.warning("%s: cannot read it as a station (%s), so it is skipped.", file.origin, reason)
        raise UnusableError("damaged") from None


def is_netcdf_station(file: File) -> bool:
    """Say whether a NetCDF file can be opened, and is one station in CRUTEM5's layout."""
    try:
        with netCDF4.Dataset(file.path) as dataset:
            return _is_one_station(dataset)
    except (OSError, RuntimeError):
        return False


def _is_one_station(dataset: netCDF4.Dataset) -> bool:
    """Say whether a dataset has `tas` at one station. A one-cell grid with normals counts."""
    variables = dataset.variables
    if not {"tas", "latitude", "longitude"} <= variables.keys():
        return False
    position = variables["latitude"], variables["longitude"]
    if "tas_climatology_normal" in variables:
        return all(each.size == 1 for each in position)
    return not any(each.ndim for each in position)


def _netcdf_record(dataset: netCDF4.Dataset) -> StationRecord:
    """Read a station of version 5. A ValueError says what is wrong with a damaged one."""
    if not _is_one_station(dataset):
        raise UnusableError("of another format")
    tas = dataset["tas"]
    time = dataset["time"]
    longitude = dataset["longitude"]
    if tas.size != time.size or tas.size > limits.OBSERVATIONS:
        raise ValueError("tas is not one value a month")
    months = _months_of(time)
    order = np.argsort(months)
    if not np.diff(months[order]).all():
        raise UnusableError("with a month given twice")

    units = getattr(tas, "units", "")
    normals = np.full(12, np.nan)
    sds = None
    for name, variable in dataset.variables.items():
        if name == "tas_climatology_normal":
            normals = _celsius(variable, units).reshape(12)
        elif _SD_NAME.fullmatch(name) and variable.size == 12:
            sds = _celsius(variable, units, is_difference=True)
    year_keys = filter(_FIRST_YEAR_NAME.fullmatch, dataset.ncattrs())
    first_years = numbers_in(*map(dataset.getncattr, year_keys))
    lon = round(_numbers_of(longitude).item(), _DECIMALS)
    is_westward = re.search(r"(?i)[_s]w(est)?$", getattr(longitude, "units", ""))
    return StationRecord(
        lon=-lon if is_westward else lon,
        lat=round(_numbers_of(dataset["latitude"]).item(), _DECIMALS),
        months=months[order],
        values=_celsius(tas, units)[order],
        normals=normals,
        sds=sds,
        first_good_year=first_years[0] if first_years else np.nan,
    )


def _months_of(time: netCDF4.Variable) -> Indices:
    """Return the number of the month that each stamp falls in."""
    calendar = calendar_named(getattr(time, "calendar", ""))
    days = _days_since(time.units, calendar)(_numbers_of(time))
    position = np.searchsorted(_month_starts(calendar), days + 1e-6, side="right") - 1
    if ((position < 0) | (position == len(_MONTHS) - 1)).any():
        raise ValueError("some dates are missing or absurd")
    return _MONTHS[position]


@cache
def _month_starts(calendar: str) -> Floats:
    """Return the day on which each of `_MONTHS` starts. That takes longer than reading a file."""
    return month_starts(_MONTHS, calendar)


def _numbers_of(variable: netCDF4.Variable) -> Floats:
    """Return a variable's values as a flat array, with NaN where they are missing."""
    attributes = variable.ncattrs()
    if _CODINGS.intersection(attributes):
        return np.ma.filled(np.ma.asarray(variable[...], float), np.nan).ravel()
    variable.set_auto_maskandscale(False)  # which takes longer than the reading
    values = np.array(variable[...], float).ravel()
    if "_FillValue" in attributes:
        values[values == variable.getncattr("_FillValue")] = np.nan
    return values


def _celsius(variable: netCDF4.Variable, units: str, is_difference: bool = False) -> Floats:
    """Return a variable's temperatures in °C. `units` apply if it names none of its own."""
    units = getattr(variable, "units", units) or "degC"
    scale = temperature_scale(units)
    if not scale:
        raise ValueError(f"{variable.name} is in {units}")
    values = _numbers_of(variable)
    if not is_difference:
        values = values - freezing_point(scale)
    is_fahrenheit = scale == "degF"
    # A real month may be 99 °F from freezing, but not twice that.
    limit = 2 * _SMALLEST_CODE if is_fahrenheit else _SMALLEST_CODE
    values = np.where(np.abs(values) < limit, values, np.nan)
    if is_fahrenheit:
        values = values / 1.8
    return values.round(_DECIMALS)


def _text_record(file: File) -> StationRecord:
    """Read a station of version 3 or 4: lines of `key = value`, then "Obs:" and a row a year."""
    text = read_text(file.path, "latin-1")
    header_text, *body = re.split(r"(?im)^\s*Obs:", text, maxsplit=1)
    header = {}
    for line in header_text.split("\n"):
        key, _, value = line.partition("=")
        header[key.strip().lower()] = value
    (lat,) = _header_numbers(header, "lat", 1)
    (west,) = _header_numbers(header, "long", 1)
    (first_good_year,) = _header_numbers(header, "first good year", 1)
    years, values = _observations("".join(body), file.origin)
    return StationRecord(
        lon=np.nan if west == _NO_LONGITUDE else -west,
        lat=lat,
        months=(12 * years[:, None] + np.arange(12)).ravel(),
        values=_without_codes(values.ravel()),
        normals=_without_codes(_header_numbers(header, "normals", 12)),
        sds=_without_codes(_header_numbers(header, "standard deviations", 12)),
        first_good_year=first_good_year,
    )


def _without_codes(temperatures: Floats) -> Floats:
    return np.where(temperatures > -_SMALLEST_CODE, temperatures, np.nan)


def _header_numbers(header: dict[str, str], key: str, count: int) -> Floats:
    """Return the `count` numbers of a header's line, or as many NaN if it does not have them."""
    try:
        # In fixed-width columns, a minus sign can touch the number before it.
        return np.array(header[key].replace("-", " -").split(), float).reshape(count)
    except (KeyError, ValueError):
        return np.full(count, np.nan)


def _observations(body: str, origin: str) -> tuple[Indices, Floats]:
    """Return the years in order, and their values as (year, month), from the text after "Obs:".

    Later versions end each row with 12 source codes, which are ignored.
    """
    if not body.strip():
        return np.empty(0, np.intp), np.empty((0, 12))
    try:
        rows = np.loadtxt(body.replace("-", " -").split("\n"), usecols=range(13), ndmin=2)
        if not ((rows[:, 0] >= 1000) & (rows[:, 0] < 3000)).all():
            raise ValueError
    except ValueError:
        log.warning("%s: a row is not a year and 12 values, so the file is skipped.", origin)
        raise UnusableError("with a damaged row") from None
    if (np.diff(rows[:, 0]) <= 0).any():
        rows = np.unique(rows, axis=0)  # sorts the years, and drops exact repeats
    if not np.diff(rows[:, 0]).all():
        log.warning("%s: a year has two different rows, so the file is skipped.", origin)
        raise UnusableError("with a year given twice")
    return rows[:, 0].astype(np.intp), rows[:, 1:]
