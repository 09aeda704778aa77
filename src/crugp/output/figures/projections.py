"""The projection that suits a region. All but the cylindrical one keep areas true."""

import cartopy.crs as ccrs

from crugp.output.figures.footprints import MapExtent

_RADIUS = 6_371_000.0
_SPHERE = ccrs.Globe(ellipse=None, semimajor_axis=_RADIUS, semiminor_axis=_RADIUS)
LON_LAT = ccrs.Geodetic(_SPHERE)


def choose(region: MapExtent) -> ccrs.Projection:
    lon, lat = region.centre
    lon = (lon + 180) % 360 - 180
    if pole := pole_of(region):
        # A whole cap is shown the usual way up, with Greenwich on the vertical.
        return ccrs.LambertAzimuthalEqualArea(0 if is_cap(region) else lon, pole, globe=_SPHERE)
    if region.height > 100 or (region.width > 180 and region.height > 70):
        return ccrs.EqualEarth(lon, globe=_SPHERE)
    if region.width > 180 or abs(lat) < 15:
        return ccrs.PlateCarree(lon, globe=_SPHERE)
    parallels = (lat - region.height / 3, lat + region.height / 3)
    return ccrs.AlbersEqualArea(lon, lat, standard_parallels=parallels, globe=_SPHERE)


def pole_of(region: MapExtent) -> int:
    """The latitude of the pole from which the region is best seen, or 0 for neither."""
    reach = 60 if region.width > 180 else 88
    if region.north >= reach and region.south >= -5:
        return 90
    if region.south <= -reach and region.north <= 5:
        return -90
    return 0


def is_cap(region: MapExtent) -> bool:
    """Whether the region rings a pole, so that its map is a disc."""
    return region.width >= 300 and pole_of(region) != 0
