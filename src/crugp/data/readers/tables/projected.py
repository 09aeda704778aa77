"""A table's coordinates in the system that `crs` names, as longitudes and latitudes on WGS 84."""

import logging
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crugp.data.readers.grids.grid_mappings import degrees_outside
from crugp.data.readers.tables import numbers
from crugp.data.readers.tables.columns import plain, split_units
from crugp.data.space.places import Floats
from crugp.data.units import conversion_factor
from crugp.errors import InputError

if TYPE_CHECKING:
    import pyproj

log = logging.getLogger(__name__)

NAME_THE_SYSTEM = "Name their system with `crs`, as EPSG:32632 for UTM zone 32N"
_NO_POSITION = (-999, -9999, -99999, -999999)
_TOO_FAR = 15.0  # degrees; a country may well use one UTM zone for its neighbours too


def system_of(crs: str) -> "pyproj.CRS":
    import pyproj

    try:
        system = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"`crs`: {crs[:60]!r} is not a coordinate system. Give a code such as EPSG:32632, a "
            "PROJ string or WKT."
        ) from None
    if not (system.is_projected or system.is_geographic):
        raise InputError(f"`crs`: {system.name} is no system of a map. Give a projected one.")
    return system


def length_unit(heading: str, units: str) -> str:
    """
    >>> length_unit("x (km)", "km"), length_unit("Easting_m", ""), length_unit("x", "degrees")
    ('km', 'm', '')
    """
    if not units:
        return "".join(re.findall(r"_(k?m|ft)$", plain(split_units(heading)[0])))
    is_angle = re.match(r"(?i)deg|°|dd", units)
    return units if not is_angle and conversion_factor(units, "m") else ""


def look_projected(x: Floats, y: Floats) -> bool:
    """Too large for degrees, even swapped."""
    size = np.fmax(np.abs(x), np.abs(y))
    return bool((size > 720).sum() > np.isfinite(size).sum() / 2)


def read_plane(
    columns: tuple[pd.Series, pd.Series], units: Mapping[str, str], crs: str, origin: str
) -> tuple[Floats, Floats]:
    """The positions of a column of eastings and one of northings. NaN is no position."""
    system = system_of(crs)
    x, y = (numbers.parse_numbers(cells, None, origin) for cells in columns)
    x[np.isin(x, _NO_POSITION) & (x == y)] = np.nan
    names = [str(cells.name) for cells in columns]
    if system.is_projected:
        own = system.axis_info[0].unit_conversion_factor
        stated = [length_unit(name, units[name]) for name in names]
        if not any(stated) and own < 100:
            _check_scale(x, y, names, system, origin)
        for values, unit in zip((x, y), stated, strict=True):
            ratio = (conversion_factor(unit or max(stated) or "1", "m") or own) / own
            values *= ratio if abs(ratio - 1) > 1e-4 else 1  # "feet" are the system's own
    return to_wgs84(x, y, columns[0], crs, origin)


def to_wgs84(
    x: Floats, y: Floats, cells: pd.Series, crs: str, origin: str
) -> tuple[Floats, Floats]:
    import pyproj

    system, is_given = system_of(crs), np.isfinite(x + y)
    try:
        lon, lat = pyproj.Transformer.from_crs(system, 4326, always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError:
        raise InputError(f"`crs`: {system.name} cannot be turned into degrees on Earth.") from None
    mend = "Check `crs` and the units, and that x is the easting"
    if (is_lost := is_given & ~np.isfinite(lon + lat)).any():
        raise numbers.cell_error(cells, is_lost, origin, f"is no place in {system.name}. {mend}")
    lon, lat = np.where(is_given, lon, np.nan), np.where(is_given, lat, np.nan)
    if is_given.any():
        first = f"{lon[is_given][0]:.4f}°E {lat[is_given][0]:.4f}°N"
        log.info("%s: its positions are in %s; the first is at %s.", origin, system.name, first)
        if (beyond := degrees_outside(system, lon, lat)) > 1:
            fault = f"{origin}: its points lie {beyond:.0f}° outside the area of {system.name}"
            if beyond > _TOO_FAR:
                raise InputError(f"{fault}, the first at {first}. {mend}.")
            log.warning("%s. %s.", fault, mend)
    return lon, lat


def _check_scale(x: Floats, y: Floats, names: list[str], system: "pyproj.CRS", origin: str) -> None:
    """Degrees and kilometres would pass for metres near the system's origin."""
    unit, (across, up) = system.axis_info[0].unit_name, names
    if not ((np.abs(x) > 360) | (np.abs(y) > 90)).any():
        raise InputError(
            f"{origin}: {across} and {up} look like degrees, but `crs` counts by the {unit}. Head "
            f"them lon and lat, or name their unit, as {across} (km)."
        )
    if not (np.fmax(np.abs(x), np.abs(y)) > 1e4).any():
        log.warning(
            "%s: %s and %s are small for the %s of `crs`. If they are in km, head them %s (km).",
            *(origin, across, up, unit, across),
        )
