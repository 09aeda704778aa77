"""The projection that suits a region. All but the cylindrical one keep areas true."""

import cartopy.crs as ccrs

from crugp.output.figures.footprints import MapExtent

_RADIUS = 6_371_000.0  # of the Earth, in metres
_SPHERE = ccrs.Globe(ellipse=None, semimajor_axis=_RADIUS, semiminor_axis=_RADIUS)
LON_LAT = ccrs.Geodetic(_SPHERE)

# The limits below are in degrees. Each marks about where the simpler projection starts to look bad.
# A region that spans more latitude than this is mapped as part of the world, and so is one that
# goes over half way round and spans more than the second.
_WORLD_HEIGHT = 100
_WIDE_WORLD_HEIGHT = 70
# A cone about a latitude nearer the equator than this is hardly other than a cylinder.
_EQUATORIAL = 15
# A region is seen from a pole if it reaches this latitude, or the second if it goes over half way
# round, and hardly crosses the equator.
_POLAR = 88
_WIDE_POLAR = 60
_PAST_THE_EQUATOR = 5
# A polar region this wide is drawn as a whole disc, and not as one with a slice cut out.
_CAP_WIDTH = 300


def choose(region: MapExtent) -> ccrs.Projection:
    """Return a polar, global, cylindrical or conic projection, centred on the region."""
    lon, lat = region.centre
    lon = (lon + 180) % 360 - 180
    is_wide = region.width > 180
    if pole := pole_of(region):
        # A whole cap is shown the usual way up, with Greenwich on the vertical.
        return ccrs.LambertAzimuthalEqualArea(0 if is_cap(region) else lon, pole, globe=_SPHERE)
    if region.height > (_WIDE_WORLD_HEIGHT if is_wide else _WORLD_HEIGHT):
        return ccrs.EqualEarth(lon, globe=_SPHERE)
    if is_wide or abs(lat) < _EQUATORIAL:
        return ccrs.PlateCarree(lon, globe=_SPHERE)
    # The usual rule puts each standard parallel a sixth of the way in from the edge.
    parallels = (lat - region.height / 3, lat + region.height / 3)
    return ccrs.AlbersEqualArea(lon, lat, standard_parallels=parallels, globe=_SPHERE)


def pole_of(region: MapExtent) -> int:
    """Return the latitude of the pole from which the region is best seen, or 0 for neither."""
    reach = _WIDE_POLAR if region.width > 180 else _POLAR
    if region.north >= reach and region.south >= -_PAST_THE_EQUATOR:
        return 90
    if region.south <= -reach and region.north <= _PAST_THE_EQUATOR:
        return -90
    return 0


def is_cap(region: MapExtent) -> bool:
    """Tell whether the region rings a pole, so that its map is a disc."""
    return region.width >= _CAP_WIDTH and pole_of(region) != 0
