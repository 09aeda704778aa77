"""Which two columns of a table place its rows, and where."""

import logging
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from crugp.data.field import listing
from crugp.data.readers.tables import columns, numbers, projected
from crugp.data.space.places import TOLERANCE, Floats, stray_positions
from crugp.errors import InputError

log = logging.getLogger(__name__)

# Codes that stand for a missing longitude or latitude.
_NO_POSITION = (-999, -999.9, -999.99, -9999)
# Of several headings with one role, such as lon and start_lon, these win.
_BARE_HEADING = re.compile("(?i)lon|long|longitude|lat|latitude|x|y")


def coordinate_column(roles: Mapping[str, str | None], role: str, axis: str, origin: str) -> str:
    """Return the heading of the column with `role` (lon or lat), or else with `axis` (x or y)."""
    names = [name for name in roles if roles[name] == role]
    names = names or [name for name in roles if roles[name] == axis]
    best = [name for name in names if _BARE_HEADING.fullmatch(name)] or names
    if len(best) != 1:
        raise InputError(
            f"{origin}: it needs one {role} column, and has {listing(names) or 'none'} "
            f"among {listing(roles)}. Head the right one {role}."
        )
    return best[0]


def read_positions(
    across: pd.Series, up: pd.Series, units: Mapping[str, str], crs: str | None, origin: str
) -> tuple[Floats, Floats]:
    """Return each row's longitude and latitude on WGS 84, with NaN where it has no position.

    `across` is the column of longitudes or eastings, and `up` that of latitudes or northings.
    `units` has their units by heading, and `crs` is the setting of that name.
    """
    names = str(across.name), str(up.name)
    both = " and ".join(names)
    is_plane = columns.role_of(str(across.name)) == "x"
    if crs and is_plane:
        return projected.read_plane(across, up, units, crs, origin)

    needs_crs = f"{origin}: {both} look projected. {projected.NAME_THE_SYSTEM}."
    if is_plane and any(projected.length_unit(name, units[name]) for name in names):
        raise InputError(needs_crs)
    lon = _degrees(across, "EW", units, origin)
    lat = _degrees(up, "NS", units, origin)
    if projected.look_projected(lon, lat):
        if not crs:
            raise InputError(needs_crs)
        log.warning("%s: %s are no degrees, so `crs` is used for them.", origin, both)
        return projected.read_plane(across, up, units, crs, origin)
    if is_plane:
        log.warning("%s: taking %s as lon and %s as lat, in degrees.", origin, across.name, up.name)

    _mask_strays(lon, lat, across.index, origin)
    mend = "Check that the coordinates are in degrees, and are not swapped"
    if is_plane:
        mend += "; if they are projected, set `crs`"
    is_beyond = np.abs(lon) > projected.MOST_DEGREES
    if is_beyond.any():
        raise numbers.cell_error(across, is_beyond, origin, f"is no longitude. {mend}")
    is_beyond = np.abs(lat) > 90 + TOLERANCE
    if is_beyond.any():
        raise numbers.cell_error(up, is_beyond, origin, f"is a latitude beyond 90°. {mend}")

    if crs:
        system = projected.system_of(crs)
        if system.is_geographic and not system.is_derived:  # another datum or meridian
            return projected.to_wgs84(lon, lat, across, crs, origin)
        log.info("%s: %s are degrees, so `crs` is not used for them.", origin, both)
    return lon, lat


def _mask_strays(lon: Floats, lat: Floats, lines: pd.Index, origin: str) -> None:
    """Set a few impossible positions among many sound ones to NaN, in place, with a warning."""
    is_stray = stray_positions(lon, lat)
    if is_stray.any():
        log.warning(
            "%s, line %s: %g°E %g°N is impossible, and is taken as no position.",
            origin,
            lines[is_stray][0],
            lon[is_stray][0],
            lat[is_stray][0],
        )
        lon[is_stray] = np.nan
        lat[is_stray] = np.nan


def _degrees(cells: pd.Series, signs: str, units: Mapping[str, str], origin: str) -> Floats:
    """Return a column as degrees east or north. `signs` is "EW" or "NS"."""
    name = str(cells.name)
    degrees = numbers.parse_degrees(cells, signs, origin)
    degrees[np.isin(degrees, _NO_POSITION) | np.isinf(degrees)] = np.nan
    heading = f"{columns.split_units(name)[0]} {units[name]}"
    if columns.counts_backwards(heading) and numbers.is_numeric(cells):
        log.info("%s: %s counts west or south, so its sign is turned.", origin, name)
        return -degrees
    return degrees
