"""Turn the coordinates of a CF grid mapping into longitudes and latitudes on WGS 84."""

import logging
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from crugp.data.readers.grids.attributes import attribute, numbers_in
from crugp.data.space.places import Floats, wrap
from crugp.data.units import conversion_factor
from crugp.errors import InputError

if TYPE_CHECKING:
    import pyproj

log = logging.getLogger(__name__)

WKT_KEYS = ("crs_wkt", "spatial_ref")
OTHER_KEYS = ("proj4", "proj4string", "proj4text", "proj4_params", "epsg_code")
_PARIS_IN_GRADS = 2.5969213
_FALSE_ORIGIN = ("false_easting", "false_northing")
# Each mapping has its own name for these. Writers mix them up, and pyproj then assumes a default.
_SYNONYMS = (
    (
        "straight_vertical_longitude_from_pole",
        "longitude_of_central_meridian",
        "longitude_of_projection_origin",
    ),
    ("scale_factor_at_central_meridian", "scale_factor_at_projection_origin"),
)


def unproject(
    mapping: xr.DataArray, axes: list[xr.DataArray], x: Floats, y: Floats, origin: str
) -> tuple[Floats, Floats]:
    """`x` and `y` are the values of the two `axes`, in their units."""
    import pyproj

    x, y = np.broadcast_arrays(x, y)
    try:
        crs = named = _named_crs(mapping.attrs)
        if crs is None:
            crs, x, y = _from_parameters(mapping, axes, x, y, origin)
        elif crs.is_projected:
            own = crs.axis_info[0].unit_conversion_factor
            east, north = (_metres(axis, mapping, own, origin) / own for axis in axes)
            x, y = x * east, y * north
        lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    except InputError:
        raise
    except (pyproj.exceptions.ProjError, LookupError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(
            f"{origin}: cannot use the grid_mapping {mapping.name} ({reason}). Mend it, or add "
            "longitude and latitude variables."
        ) from None
    if named is None:
        _check_not_grads(mapping, lon, lat, origin)
    log.info("%s: longitudes and latitudes come from the grid_mapping %s.", origin, mapping.name)
    return np.where(np.isfinite(lon), lon, np.nan), np.where(np.isfinite(lat), lat, np.nan)


def degrees_outside(crs: "pyproj.CRS", lon: Floats, lat: Floats) -> float:
    """How far the typical point lies beyond the area that a system is meant for, if it says."""
    is_placed = np.isfinite(lon + lat)
    if crs.area_of_use is None or not is_placed.any():
        return 0.0
    west, south, east, north = crs.area_of_use.bounds
    lon, lat, half = lon[is_placed], lat[is_placed], ((east - west) % 360 or 360) / 2
    across = (np.abs(wrap(lon - west - half)) - half) * np.cos(np.radians(lat))
    return float(np.median(np.maximum.reduce([across, south - lat, lat - north]).clip(min=0)))


def _check_not_grads(mapping: xr.DataArray, lon: Floats, lat: Floats, origin: str) -> None:
    """CF's angles are degrees, but pyproj writes a system's own, and they name no unit."""
    import pyproj

    mend = "Add the system's WKT as crs_wkt, or add longitude and latitude variables."
    meridian = numbers_in(mapping.attrs.get("longitude_of_prime_meridian"), 0)[0]
    if abs(meridian - _PARIS_IN_GRADS) < 1e-3:
        raise InputError(
            f"{origin}: the grid_mapping {mapping.name} is in grads, not degrees. {mend}"
        )
    if name := attribute(mapping, "geographic_crs_name"):
        with suppress(pyproj.exceptions.ProjError):
            datum = pyproj.CRS(name)  # a loose match
            if datum.name == name and (beyond := degrees_outside(datum, lon, lat)) > 0:
                log.warning(
                    "%s: the grid lies %.2g° outside the area of its datum, %s. The angles of its "
                    "grid_mapping may be in grads, not degrees. %s",
                    *(origin, beyond, name, mend),
                )


def angular_frame(mapping: xr.DataArray) -> tuple[float, float] | None:
    """The prime meridian and the angular unit, in degrees, if the mapping is only lon and lat."""
    kind = attribute(mapping, "grid_mapping_name")
    if kind not in ("", "latitude_longitude"):
        return None
    import pyproj

    with suppress(pyproj.exceptions.ProjError):
        crs = _named_crs(mapping.attrs)
        if crs and crs.is_geographic and not crs.is_derived and (meridian := crs.prime_meridian):
            start = meridian.longitude * float(meridian.unit_conversion_factor)
            unit = crs.axis_info[0].unit_conversion_factor
            return round(float(np.degrees(start)), 10), round(float(np.degrees(unit)), 12)
    meridians = numbers_in(mapping.attrs.get("longitude_of_prime_meridian"), 0)
    return (meridians[0], 1.0) if kind else None


def _named_crs(attrs: dict[Any, Any]) -> "pyproj.CRS | None":
    """The system as a whole, which says more than CF's parameters can."""
    import pyproj

    for key in WKT_KEYS if "grid_mapping_name" in attrs else WKT_KEYS + OTHER_KEYS:
        if key in attrs:
            return pyproj.CRS(str(attrs[key]))
    if name := attrs.get("projected_crs_name"):
        with suppress(pyproj.exceptions.ProjError), warnings.catch_warnings(action="ignore"):
            crs = pyproj.CRS(name)  # a loose match, so it must agree with every parameter
            own = {key: numbers_in(value) for key, value in crs.to_cf().items()}
            given = {key: numbers_in(attrs[key]) for key in own if key in attrs}
            agrees = all(np.allclose(own[key], given[key], rtol=1e-6) for key in given)
            return crs if crs.name == name and agrees else None
    return None


def _from_parameters(
    mapping: xr.DataArray, axes: list[xr.DataArray], x: Floats, y: Floats, origin: str
) -> tuple["pyproj.CRS", Floats, Floats]:
    """A system in metres with no false origin, and the coordinates in it."""
    import pyproj

    cf = _mended(mapping.attrs)
    kind = cf["grid_mapping_name"]
    if kind == "rotated_latitude_longitude":
        return pyproj.CRS.from_cf(cf), x, y
    plane = []
    for axis, values, key in zip(axes, (x, y), _FALSE_ORIGIN, strict=True):
        unit, false = _metres(axis, mapping, 1.0, origin), cf.pop(key, 0.0)
        middle = np.nanmean(values) * unit
        # CF has it in the axis's unit. One that would then be off the globe is in metres.
        if abs(middle - false * unit) > max(2e7, abs(middle - false)):
            log.warning("%s: taking the %s of %g as metres.", origin, key, false)
            false /= unit
        plane.append((values - false) * unit)
    x, y = plane
    if kind == "lambert_conformal_conic":
        x, y = (values / cf.get("scale_factor_at_projection_origin", 1.0) for values in plane)
    if kind == "oblique_mercator":  # north is up at the centre; pyproj has the central line up
        turned = (x + 1j * y) * np.exp(1j * np.radians(cf["azimuth_of_central_line"]))
        x, y = turned.real, turned.imag
    return pyproj.CRS.from_cf(cf), x, y


def _mended(attrs: dict[Any, Any]) -> dict[str, Any]:
    """The parameters, put so that pyproj reads them as CF means them."""
    cf: dict[str, Any] = {}
    for key, value in attrs.items():
        numbers = [] if str(key).endswith("name") else numbers_in(value)
        cf[key] = numbers[0] if len(numbers) == 1 else numbers or value
    for names in _SYNONYMS:
        given = [cf[name] for name in names if name in cf]
        cf = dict.fromkeys(names if given else (), given and given[0]) | cf
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6000 < cf.get(key, 0) < 7000:
            cf[key] *= 1000
    if "semi_major_axis" in cf and not (cf.get("semi_minor_axis") or cf.get("inverse_flattening")):
        cf["earth_radius"] = cf.pop("semi_major_axis")

    kind, centre = cf["grid_mapping_name"], "latitude_of_projection_origin"
    if kind in ("lambert_conformal_conic", "albers_conical_equal_area"):
        parallels = numbers_in(cf.get("standard_parallel")) or [cf[centre]]
        cf["standard_parallel"] = parallels[0], parallels[-1]
        if len(parallels) == 1:
            cf.setdefault(centre, parallels[0])
    if kind == "polar_stereographic" and "standard_parallel" in cf and cf.get(centre):
        cf["standard_parallel"] = float(np.copysign(cf["standard_parallel"], cf[centre]))
    return cf


def _metres(axis: xr.DataArray, mapping: xr.DataArray, default: float, origin: str) -> float:
    """The length of the axis's unit."""
    units = attribute(axis, "units")
    height = numbers_in(mapping.attrs.get("perspective_point_height"))
    if height and (radians := conversion_factor(units, "radian")):  # a satellite's scan angles
        return radians * height[0]
    metres = conversion_factor(units, "m") if units else default
    if not metres:
        raise InputError(f"{origin}: {axis.name} is in {units}. Give it in m or km.")
    return default if abs(metres / default - 1) < 1e-4 else metres  # "feet" are the system's own
