"""Turn the coordinates of a CF grid mapping into longitudes and latitudes on WGS 84."""

import logging
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from crugp.data.readers.grids.attributes import attribute, first_number, numbers_in
from crugp.data.readers.projections import SAME_LENGTH_UNIT, WGS84, degrees_outside
from crugp.data.space.places import Floats
from crugp.data.units import conversion_factor
from crugp.errors import InputError

if TYPE_CHECKING:
    import pyproj

log = logging.getLogger(__name__)

# The attributes that may hold a whole coordinate system, as WKT or in another form.
WKT_KEYS = ("crs_wkt", "spatial_ref")
OTHER_KEYS = ("proj4", "proj4string", "proj4text", "proj4_params", "epsg_code")

# The meridian of Paris, which is 2.33723° east of Greenwich.
_PARIS_IN_GRADS = 2.5969213

# No projected coordinate is further from its origin than half way round the Earth.
_HALF_CIRCUMFERENCE_METRES = 2e7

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


class AngleConvention(NamedTuple):
    """How a system that projects nothing counts its longitudes and latitudes."""

    meridian: float  # where longitude starts, in degrees east of Greenwich
    unit: float  # the degrees in its unit of angle: 0.9 for grads


DEGREES_FROM_GREENWICH = AngleConvention(meridian=0.0, unit=1.0)


def unproject(
    mapping: xr.DataArray, axes: list[xr.DataArray], x: Floats, y: Floats, origin: str
) -> tuple[Floats, Floats]:
    """Return the longitudes and latitudes of projected or rotated points, with NaN off the globe.

    `x` and `y` are the values of the two `axes`, in their units, and are broadcast together.
    """
    import pyproj

    x, y = np.broadcast_arrays(x, y)
    try:
        crs = _named_crs(mapping.attrs)
        is_from_parameters = crs is None
        if crs is None:
            crs, x, y = _from_parameters(mapping, axes, x, y, origin)
        elif crs.is_projected:
            system_metres = crs.axis_info[0].unit_conversion_factor
            x = x * (_metres_in_unit(axes[0], mapping, system_metres, origin) / system_metres)
            y = y * (_metres_in_unit(axes[1], mapping, system_metres, origin) / system_metres)
        lon, lat = pyproj.Transformer.from_crs(crs, WGS84, always_xy=True).transform(x, y)
    except InputError:
        raise
    except (pyproj.exceptions.ProjError, LookupError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(
            f"{origin}: cannot use the grid_mapping {mapping.name} ({reason}). Mend it, or add "
            "longitude and latitude variables."
        ) from None
    if is_from_parameters:
        _check_not_grads(mapping, lon, lat, origin)
    log.info("%s: longitudes and latitudes come from the grid_mapping %s.", origin, mapping.name)
    return np.where(np.isfinite(lon), lon, np.nan), np.where(np.isfinite(lat), lat, np.nan)


def angle_convention(mapping: xr.DataArray) -> AngleConvention | None:
    """Return how a mapping counts its angles, or None if it is more than longitude and latitude."""
    kind = attribute(mapping, "grid_mapping_name")
    if kind not in ("", "latitude_longitude"):
        return None
    import pyproj

    with suppress(pyproj.exceptions.ProjError):
        crs = _named_crs(mapping.attrs)
        if crs and crs.is_geographic and not crs.is_derived and crs.prime_meridian:
            prime = crs.prime_meridian
            meridian_radians = prime.longitude * float(prime.unit_conversion_factor)
            unit_radians = crs.axis_info[0].unit_conversion_factor
            # Rounded, so that a degree comes back from radians as exactly 1.
            return AngleConvention(
                meridian=round(float(np.degrees(meridian_radians)), 10),
                unit=round(float(np.degrees(unit_radians)), 12),
            )
    return AngleConvention(meridian=_prime_meridian(mapping), unit=1.0) if kind else None


def _prime_meridian(mapping: xr.DataArray) -> float:
    return first_number(mapping.attrs.get("longitude_of_prime_meridian"), default=0.0)


def _check_not_grads(mapping: xr.DataArray, lon: Floats, lat: Floats, origin: str) -> None:
    """Stop or warn if a mapping's angles seem to be grads.

    CF's angles are degrees and name no unit, but pyproj writes them in a system's own unit.
    """
    import pyproj

    mend = "Add the system's WKT as crs_wkt, or add longitude and latitude variables."
    if abs(_prime_meridian(mapping) - _PARIS_IN_GRADS) < 1e-3:
        raise InputError(
            f"{origin}: the grid_mapping {mapping.name} is in grads, not degrees. {mend}"
        )
    name = attribute(mapping, "geographic_crs_name")
    if not name:
        return
    with suppress(pyproj.exceptions.ProjError):
        datum = pyproj.CRS(name)  # a loose match, which may be another datum
        beyond = degrees_outside(datum, lon, lat) if datum.name == name else 0.0
        if beyond > 0:
            log.warning(
                "%s: the grid lies %.2g° outside the area of its datum, %s. The angles of its "
                "grid_mapping may be in grads, not degrees. %s",
                origin,
                beyond,
                name,
                mend,
            )


def _named_crs(attrs: dict[Any, Any]) -> "pyproj.CRS | None":
    """Return the system that a mapping gives as a whole, which says more than CF's parameters can.

    The result is None if it gives only those parameters.
    """
    import pyproj

    # Beside CF's parameters, a PROJ string or a code adds nothing that can be trusted more.
    keys = WKT_KEYS if "grid_mapping_name" in attrs else WKT_KEYS + OTHER_KEYS
    for key in keys:
        if key in attrs:
            return pyproj.CRS(str(attrs[key]))
    if name := attrs.get("projected_crs_name"):
        with suppress(pyproj.exceptions.ProjError), warnings.catch_warnings(action="ignore"):
            crs = pyproj.CRS(name)  # a loose match, so it must agree with every parameter
            agrees = all(
                np.allclose(numbers_in(value), numbers_in(attrs[key]), rtol=1e-6)
                for key, value in crs.to_cf().items()
                if key in attrs
            )
            return crs if crs.name == name and agrees else None
    return None


def _from_parameters(
    mapping: xr.DataArray, axes: list[xr.DataArray], x: Floats, y: Floats, origin: str
) -> tuple["pyproj.CRS", Floats, Floats]:
    """Return the system of CF's parameters, in metres with no false origin, and x and y in it."""
    import pyproj

    parameters = _mended_parameters(mapping.attrs)
    kind = parameters["grid_mapping_name"]
    if kind == "rotated_latitude_longitude":
        return pyproj.CRS.from_cf(parameters), x, y
    in_metres = []
    for axis, values, key in zip(axes, (x, y), _FALSE_ORIGIN, strict=True):
        metres = _metres_in_unit(axis, mapping, 1.0, origin)
        false_origin = parameters.pop(key, 0.0)
        middle = np.nanmean(values) * metres
        # CF has it in the axis's unit. One that would then be off the globe is in metres.
        distance_if_own_unit = abs(middle - false_origin * metres)
        distance_if_metres = abs(middle - false_origin)
        if distance_if_own_unit > max(_HALF_CIRCUMFERENCE_METRES, distance_if_metres):
            log.warning("%s: taking the %s of %g as metres.", origin, key, false_origin)
            false_origin /= metres
        in_metres.append((values - false_origin) * metres)
    x, y = in_metres
    if kind == "lambert_conformal_conic":  # CF gives it no scale factor, so pyproj reads none
        scale = parameters.get("scale_factor_at_projection_origin", 1.0)
        x = x / scale
        y = y / scale
    if kind == "oblique_mercator":  # north is up at the centre; pyproj has the central line up
        turned = (x + 1j * y) * np.exp(1j * np.radians(parameters["azimuth_of_central_line"]))
        x = turned.real
        y = turned.imag
    return pyproj.CRS.from_cf(parameters), x, y


def _mended_parameters(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Return a mapping's parameters, put so that pyproj reads them as CF means them."""
    cf = {key: _parameter(key, value) for key, value in attrs.items()}
    for names in _SYNONYMS:
        given = [cf[name] for name in names if name in cf]
        if given:
            cf = dict.fromkeys(names, given[0]) | cf
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6000 < cf.get(key, 0) < 7000:  # kilometres, where CF asks for metres
            cf[key] *= 1000
    if "semi_major_axis" in cf and not (cf.get("semi_minor_axis") or cf.get("inverse_flattening")):
        cf["earth_radius"] = cf.pop("semi_major_axis")

    kind = cf["grid_mapping_name"]
    centre = "latitude_of_projection_origin"
    if kind in ("lambert_conformal_conic", "albers_conical_equal_area"):
        # Given one parallel, pyproj would ignore the centre, or put a second on the equator.
        parallels = numbers_in(cf.get("standard_parallel")) or [cf[centre]]
        cf["standard_parallel"] = parallels[0], parallels[-1]
        if len(parallels) == 1:
            cf.setdefault(centre, parallels[0])
    if kind == "polar_stereographic" and "standard_parallel" in cf and cf.get(centre):
        # pyproj chooses the pole by the parallel's sign, which some files leave out.
        cf["standard_parallel"] = float(np.copysign(cf["standard_parallel"], cf[centre]))
    return cf


def _parameter(key: object, value: Any) -> Any:
    """Return an attribute as a number or a list of them, even from text, unless it is a name."""
    numbers = numbers_in(value)
    if str(key).endswith("name") or not numbers:
        return value
    return numbers[0] if len(numbers) == 1 else numbers


def _metres_in_unit(
    axis: xr.DataArray, mapping: xr.DataArray, system_metres: float, origin: str
) -> float:
    """Return the metres in an axis's unit. One that names none has the system's own."""
    units = attribute(axis, "units")
    height = numbers_in(mapping.attrs.get("perspective_point_height"))
    if height:  # a satellite's view, whose axes may be scan angles
        radians = conversion_factor(units, "radian")
        if radians:
            return radians * height[0]
    metres = conversion_factor(units, "m") if units else system_metres
    if not metres:
        raise InputError(f"{origin}: {axis.name} is in {units}. Give it in m or km.")
    return system_metres if abs(metres / system_metres - 1) < SAME_LENGTH_UNIT else metres
