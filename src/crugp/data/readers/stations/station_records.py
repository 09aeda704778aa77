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

_MONTHS = np.arange(12 * 1500, 12 * 2300)
_CODINGS = {"scale_factor", "add_offset", "missing_value", "valid_range", "valid_min", "valid_max"}
_SD_NAME = re.compile(r"(?i)tas_\w*?(sd|std|stdev|stddev|standard_deviation)s?")
_FIRST_YEAR_NAME = re.compile(r"(?i)first[_ ](good|reliable)[_ ]year")
_days_since = cache(days_since)


class UnusableError(Exception):
    """Why a station is skipped."""


@dataclass(frozen=True)
class StationRecord:
    """Temperatures in °C, with NaN for whatever is missing."""

    lon: float
    lat: float
    months: Indices
    values: Floats
    normals: Floats
    sds: Floats | None  # None if the file has no place for them
    first_good_year: float


def read_record(file: File) -> StationRecord:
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
    try:
        with netCDF4.Dataset(file.path) as dataset:
            return _is_one_station(dataset)
    except (OSError, RuntimeError):
        return False


def _is_one_station(dataset: netCDF4.Dataset) -> bool:
    variables = dataset.variables
    if not {"tas", "latitude", "longitude"} <= variables.keys():
        return False
    position = variables["latitude"], variables["longitude"]
    if "tas_climatology_normal" in variables:
        return all(each.size == 1 for each in position)
    return not any(each.ndim for each in position)


def _netcdf_record(dataset: netCDF4.Dataset) -> StationRecord:
    if not _is_one_station(dataset):
        raise UnusableError("of another format")
    tas, time, east = dataset["tas"], dataset["time"], dataset["longitude"]
    if tas.size != time.size or tas.size > limits.OBSERVATIONS:
        raise ValueError("tas is not one value a month")
    calendar = calendar_named(getattr(time, "calendar", ""))
    days = _days_since(time.units, calendar)(_filled(time))
    position = np.searchsorted(_month_starts(calendar), days + 1e-6, side="right") - 1
    if ((position < 0) | (position == len(_MONTHS) - 1)).any():
        raise ValueError("some dates are missing or absurd")
    order = np.argsort(position)
    if not np.diff(position[order]).all():
        raise UnusableError("with a month given twice")

    units, normals, sds = getattr(tas, "units", ""), np.full(12, np.nan), None
    for name, variable in dataset.variables.items():
        if name == "tas_climatology_normal":
            normals = _celsius(variable, units).reshape(12)
        elif _SD_NAME.fullmatch(name) and variable.size == 12:
            sds = _celsius(variable, units, is_difference=True)
    given = [dataset.getncattr(key) for key in dataset.ncattrs() if _FIRST_YEAR_NAME.fullmatch(key)]
    is_westward = re.search(r"(?i)[_s]w(est)?$", getattr(east, "units", ""))
    return StationRecord(
        lon=round(_filled(east).item(), 4) * (-1 if is_westward else 1),
        lat=round(_filled(dataset["latitude"]).item(), 4),
        months=_MONTHS[position[order]],
        values=_celsius(tas, units)[order],
        normals=normals,
        sds=sds,
        first_good_year=numbers_in(*given, np.nan)[0],
    )


@cache
def _month_starts(calendar: str) -> Floats:
    """Made once, as cftime would take longer for each file than reading it does."""
    return month_starts(_MONTHS, calendar)


def _filled(variable: netCDF4.Variable) -> Floats:
    attributes = variable.ncattrs()
    if _CODINGS.intersection(attributes):
        return np.ma.filled(np.ma.asarray(variable[...], float), np.nan).ravel()
    variable.set_auto_maskandscale(False)  # which takes longer than the reading
    values = np.array(variable[...], float).ravel()
    if "_FillValue" in attributes:
        values[values == variable.getncattr("_FillValue")] = np.nan
    return values


def _celsius(variable: netCDF4.Variable, units: str, is_difference: bool = False) -> Floats:
    units = getattr(variable, "units", units) or "degC"
    if not (scale := temperature_scale(units)):
        raise ValueError(f"{variable.name} is in {units}")
    values = _filled(variable) - (0 if is_difference else freezing_point(scale))
    values = np.where(np.abs(values) < 99 * (1 + (scale == "degF")), values, np.nan)
    # Rounding undoes single precision, which would decide the values just on the outlier limit.
    return (values / (1.8 if scale == "degF" else 1)).round(4)


def _text_record(file: File) -> StationRecord:
    header, *body = re.split(r"(?im)^\s*Obs:", read_text(file.path, "latin-1"), maxsplit=1)
    pairs = (line.partition("=") for line in header.split("\n"))
    keys = {key.strip().lower(): value for key, _, value in pairs}
    (lat,), (west,) = _numbers(keys, "lat", 1), _numbers(keys, "long", 1)
    years, values = _observations("".join(body), file.origin)
    values, normals, sds = (
        np.where(each > -99, each, np.nan).ravel()
        for each in (
            values,
            _numbers(keys, "normals", 12),
            _numbers(keys, "standard deviations", 12),
        )
    )
    months = (12 * years[:, None] + np.arange(12)).ravel()
    lon, (first_good_year,) = (
        np.nan if west == -199.9 else -west,
        _numbers(keys, "first good year", 1),
    )
    return StationRecord(lon, lat, months, values, normals, sds, first_good_year)


def _numbers(keys: dict[str, str], key: str, count: int) -> Floats:
    try:
        return np.array(keys[key].replace("-", " -").split(), float).reshape(count)
    except (KeyError, ValueError):
        return np.full(count, np.nan)


def _observations(body: str, origin: str) -> tuple[Indices, Floats]:
    """Rows of a year and 12 values. Later versions follow them with 12 source codes."""
    if not body.strip():
        return np.empty(0, np.intp), np.empty((0, 12))
    try:
        rows = np.loadtxt(body.replace("-", " -").split("\n"), usecols=range(13), ndmin=2)
        if not ((rows[:, 0] >= 1000) & (rows[:, 0] < 3000)).all():
            raise ValueError
    except ValueError:
        log.warning("%s: a row is not a year and 12 values, so the file is skipped.", origin)
        raise UnusableError("with a damaged row") from None
    rows = np.unique(rows, axis=0) if (np.diff(rows[:, 0]) <= 0).any() else rows
    if not np.diff(rows[:, 0]).all():
        log.warning("%s: a year has two different rows, so the file is skipped.", origin)
        raise UnusableError("with a year given twice")
    return rows[:, 0].astype(np.intp), rows[:, 1:]
