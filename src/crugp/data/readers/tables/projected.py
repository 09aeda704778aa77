"""A table's coordinates in the system that `crs` names, as longitudes and latitudes on WGS 84."""

import logging
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crugp.data.readers.projections import SAME_LENGTH_UNIT, WGS84, degrees_outside
from crugp.data.readers.tables import numbers
from crugp.data.readers.tables.columns import plain, split_units
from crugp.data.space.places import Floats
from crugp.data.units import conversion_factor
from crugp.errors import InputError

if TYPE_CHECKING:
    import pyproj

log = logging.getLogger(__name__)

NAME_THE_SYSTEM = "Name their system with `crs`, as EPSG:32632 for UTM zone 32N"

# No longitude is beyond two turns, even in a track that is left unwrapped.
MOST_DEGREES = 720

# Codes that stand for no position, but only if both coordinates have them: -999 m is a place.
_NO_POSITION = (-999, -9999, -99999, -999999)

# How many degrees outside the area of their system points may lie before a warning, and before a
# refusal. The second is generous, as a country may use one UTM zone for its neighbours too.
_FAR = 1.0
_TOO_FAR = 15.0

# Coordinates that all stay below this are likelier kilometres than metres or feet, since most
# systems have a false origin hundreds of kilometres away.
_SMALL_COORDINATE = 1e4


def system_of(crs: str) -> "pyproj.CRS":
    """Return the system that the setting `crs` names, which must be projected or geographic."""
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
    """Return the unit of length that a column's units or heading name, or "" if there is none.

    >>> length_unit("x (km)", "km"), length_unit("Easting_m", ""), length_unit("x", "degrees")
    ('km', 'm', '')
    """
    if not units:
        suffix = re.search(r"_(k?m|ft)$", plain(split_units(heading)[0]))
        return suffix[1] if suffix else ""
    is_angle = re.match(r"(?i)deg|°|dd", units)
    return units if not is_angle and conversion_factor(units, "m") else ""


def look_projected(x: Floats, y: Floats) -> bool:
    """Say whether most positions are too large to be degrees, even with the columns swapped."""
    size = np.fmax(np.abs(x), np.abs(y))
    return bool((size > MOST_DEGREES).sum() > np.isfinite(size).sum() / 2)


def read_plane(
    eastings: pd.Series, northings: pd.Series, units: Mapping[str, str], crs: str, origin: str
) -> tuple[Floats, Floats]:
    """Return the longitudes and latitudes of two columns in `crs`, with NaN for no position."""
    system = system_of(crs)
    x = numbers.parse_numbers(eastings, None, origin)
    y = numbers.parse_numbers(northings, None, origin)
    x[np.isin(x, _NO_POSITION) & (x == y)] = np.nan
    if system.is_projected:
        names = [str(eastings.name), str(northings.name)]
        x_unit, y_unit = (length_unit(name, units[name]) for name in names)
        system_metres = system.axis_info[0].unit_conversion_factor
        counts_in_small_unit = system_metres < 100  # as metres or feet, but not kilometres
        if not (x_unit or y_unit) and counts_in_small_unit:
            _check_scale(x, y, names, system, origin)
        x *= _system_units_in(x_unit or y_unit, system_metres)
        y *= _system_units_in(y_unit or x_unit, system_metres)
    return to_wgs84(x, y, eastings, crs, origin)


def to_wgs84(
    x: Floats, y: Floats, cells: pd.Series, crs: str, origin: str
) -> tuple[Floats, Floats]:
    """Turn coordinates in `crs` into longitudes and latitudes. `cells` is x's column, to quote."""
    import pyproj

    system = system_of(crs)
    try:
        lon, lat = pyproj.Transformer.from_crs(system, WGS84, always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError:
        raise InputError(f"`crs`: {system.name} cannot be turned into degrees on Earth.") from None
    mend = "Check `crs` and the units, and that x is the easting"
    is_given = np.isfinite(x + y)
    is_lost = is_given & ~np.isfinite(lon + lat)
    if is_lost.any():
        raise numbers.cell_error(cells, is_lost, origin, f"is no place in {system.name}. {mend}")
    lon = np.where(is_given, lon, np.nan)
    lat = np.where(is_given, lat, np.nan)
    if not is_given.any():
        return lon, lat

    first = f"{lon[is_given][0]:.4f}°E {lat[is_given][0]:.4f}°N"
    log.info("%s: its positions are in %s; the first is at %s.", origin, system.name, first)
    beyond = degrees_outside(system, lon, lat)
    fault = f"{origin}: its points lie {beyond:.0f}° outside the area of {system.name}"
    if beyond > _TOO_FAR:
        raise InputError(f"{fault}, the first at {first}. {mend}.")
    if beyond > _FAR:
        log.warning("%s. %s.", fault, mend)
    return lon, lat


def _system_units_in(unit: str, system_metres: float) -> float:
    """Return how many of a system's units, each `system_metres` long, make a `unit`; 1 for ""."""
    metres = conversion_factor(unit or "1", "m") or system_metres
    ratio = metres / system_metres
    return ratio if abs(ratio - 1) > SAME_LENGTH_UNIT else 1.0


def _check_scale(x: Floats, y: Floats, names: list[str], system: "pyproj.CRS", origin: str) -> None:
    """Stop at degrees, and warn of kilometres, which would pass for metres near the origin."""
    unit = system.axis_info[0].unit_name
    across, up = names
    if not ((np.abs(x) > 360) | (np.abs(y) > 90)).any():
        raise InputError(
            f"{origin}: {across} and {up} look like degrees, but `crs` counts by the {unit}. Head "
            f"them lon and lat, or name their unit, as {across} (km)."
        )
    if not (np.fmax(np.abs(x), np.abs(y)) > _SMALL_COORDINATE).any():
        log.warning(
            "%s: %s and %s are small for the %s of `crs`. If they are in km, head them %s (km).",
            origin,
            across,
            up,
            unit,
            across,
        )
