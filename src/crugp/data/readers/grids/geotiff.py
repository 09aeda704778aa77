"""GeoTIFF, opened lazily by rioxarray and then read as NetCDF is."""

import re
from typing import Any

import numpy as np
import xarray as xr

from crugp.data import limits
from crugp.data.fetch.unpack import File
from crugp.data.readers.dates import DATE_LIKE
from crugp.data.readers.grids.backends import opening
from crugp.errors import InputError

_DATE_OR_YEAR = re.compile(rf"{DATE_LIKE}|[12]\d\d\d")


def open_geotiff(file: File) -> dict[str, xr.Dataset]:
    """Return a raster as a dataset, under the file's name.

    Bands that are described as dates become the steps of a variable `value`, and bands with no
    descriptions its dimension `band`. Other bands, and any that differ in units or packing, become
    a variable each.
    """
    with opening(file, "rioxarray"):
        import rasterio

        path = file.path.absolute()
        with rasterio.open(path, driver="GTiff") as raster:
            coordinates = _coordinates(raster, file.origin)
            names = list(raster.descriptions)
            band_attrs = [_band_attributes(raster, band) for band in range(raster.count)]
            encoding = {"dtype": np.dtype(raster.dtypes[0])}
        opened = xr.open_dataset(
            path,
            engine="rasterio",
            parse_coordinates=False,
            mask_and_scale=False,
            masked=True,
            cache=False,
        )
        bands = next(iter(opened.data_vars.values())).variable

    def with_attributes(variable: xr.Variable, attrs: dict[str, Any]) -> xr.Variable:
        variable = variable.copy(deep=False)
        variable.attrs = attrs
        variable.encoding = encoding
        return variable

    # Compared as text, since a fill of NaN does not equal itself.
    are_alike = all(repr(attrs) == repr(band_attrs[0]) for attrs in band_attrs)
    are_named = all(names) and len(set(names)) == len(names)
    are_dates = are_named and all(map(_DATE_OR_YEAR.fullmatch, names))
    variables: dict[str, Any] = {}
    if are_alike and (are_dates or not are_named):
        variables["value"] = with_attributes(bands, band_attrs[0])
        if are_dates:
            variables["time"] = ("band", names)
        else:
            variables["band"] = np.arange(len(names)) + 1
    else:
        if not are_named or set(names) & set(coordinates):
            names = [f"band_{band + 1}" for band in range(len(names))]
        for band, name in enumerate(names):
            variables[name] = with_attributes(bands[band], band_attrs[band])
    return {file.origin: xr.Dataset(variables | coordinates)}


def _coordinates(raster: Any, origin: str) -> dict[str, xr.Variable]:
    """Return the centres of the pixels, and their coordinate system as a CF grid mapping.

    The raster's affine transform gives x = c + a·column + b·row and y = f + d·column + e·row.
    """
    affine = raster.transform
    if affine.is_identity:
        raise InputError(
            f"{origin} is a TIFF picture that does not say where it lies. Save it as a GeoTIFF "
            "with a grid, as `gdalwarp` does."
        )
    is_turned = affine.b or affine.d
    count = raster.width * raster.height if is_turned else max(raster.shape)
    limits.check(count, limits.CELLS, f"{origin}: cells in one step", "Cut the file down first.")
    columns = xr.Variable("x", np.arange(raster.width) + 0.5)
    rows = xr.Variable("y", np.arange(raster.height) + 0.5)
    x = affine.c + affine.a * columns
    y = affine.f + affine.e * rows
    coordinates = {"x": x, "y": y}
    if is_turned:
        coordinates = {"xc": x + affine.b * rows, "yc": y + affine.d * columns}
    if raster.crs:
        coordinates["crs"] = xr.Variable((), 0, {"crs_wkt": raster.crs.to_wkt(version="WKT2_2019")})
    return coordinates


def _band_attributes(raster: Any, band: int) -> dict[str, Any]:
    """Return the units, packing and nodata value of a band, counted from 0, as CF attributes."""
    units = raster.units[band] or raster.tags(band + 1).get("units") or raster.tags().get("units")
    attrs = {
        "units": units,
        "scale_factor": raster.scales[band],
        "add_offset": raster.offsets[band],
        "_FillValue": raster.nodata,
    }
    return {key: value for key, value in attrs.items() if value is not None}
