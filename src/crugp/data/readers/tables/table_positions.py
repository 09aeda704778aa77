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

_NO_POSITION = (-999, -999.9, -999.99, -9999)


def coordinate_column(roles: Mapping[str, str | None], role: str, axis: str, origin: str) -> str:
    """The column of `role` (lon or lat), or else that of `axis` (x or y)."""
    names = [n for n in roles if roles[n] == role] or [n for n in roles if roles[n] == axis]
    plain = [n for n in names if re.fullmatch("(?i)lon|long|longitude|lat|latitude|x|y", n)]
    if len(plain or names) != 1:
        raise InputError(
            f"{origin}: it needs one {role} column, and has {listing(names) or 'none'} "
            f"among {listing(roles)}. Head the right one {role}."
        )
    return (plain or names)[0]


def read_positions(
    across: pd.Series, up: pd.Series, units: Mapping[str, str], crs: str | None, origin: str
) -> tuple[Floats, Floats]:
    """Longitudes and latitudes in the order of the rows, NaN where there is none."""
    names = str(across.name), str(up.name)
    is_plane = columns.role_of(names[0]) == "x"
    if crs and is_plane:
        return projected.read_plane((across, up), units, crs, origin)
    fault = f"{origin}: {names[0]} and {names[1]} look projected. {projected.NAME_THE_SYSTEM}."
    if is_plane and any(projected.length_unit(name, units[name]) for name in names):
        raise InputError(fault)
    lon, lat = _degrees(across, "EW", units, origin), _degrees(up, "NS", units, origin)
    if projected.look_projected(lon, lat):
        if not crs:
            raise InputError(fault)
        log.warning("%s: %s and %s are no degrees, so `crs` is used for them.", origin, *names)
        return projected.read_plane((across, up), units, crs, origin)
    if is_plane:
        log.warning("%s: taking %s as lon and %s as lat, in degrees.", origin, *names)
    if (is_stray := stray_positions(lon, lat)).any():
        log.warning(
            "%s, line %s: %g°E %g°N is impossible, and is taken as no position.",
            *(origin, across.index[is_stray][0], lon[is_stray][0], lat[is_stray][0]),
        )
        lon[is_stray] = lat[is_stray] = np.nan
    for cells, beyond, fault in (
        (across, np.abs(lon) > 720, "is no longitude"),
        (up, np.abs(lat) > 90 + TOLERANCE, "is a latitude beyond 90°"),
    ):
        if beyond.any():
            mend = "Check that the coordinates are in degrees, and are not swapped"
            mend += "; if they are projected, set `crs`" * is_plane
            raise numbers.cell_error(cells, beyond, origin, f"{fault}. {mend}")
    if crs and (system := projected.system_of(crs)).is_geographic and not system.is_derived:
        return projected.to_wgs84(lon, lat, across, crs, origin)  # another datum or meridian
    if crs:
        log.info("%s: %s and %s are degrees, so `crs` is not used for them.", origin, *names)
    return lon, lat


def _degrees(cells: pd.Series, signs: str, units: Mapping[str, str], origin: str) -> Floats:
    name = str(cells.name)
    degrees = numbers.parse_degrees(cells, signs, origin)
    degrees[np.isin(degrees, _NO_POSITION) | np.isinf(degrees)] = np.nan
    heading = f"{columns.split_units(name)[0]} {units[name]}"
    if columns.counts_backwards(heading) and numbers.is_numeric(cells):
        log.info("%s: %s counts west or south, so its sign is turned.", origin, name)
        return -degrees
    return degrees
