"""A method's result as CSV or GeoTIFF, copied a little at a time from its NetCDF file."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from crugp.data.space.places import TOLERANCE, wrap
from crugp.errors import InputError
from crugp.extras import require_formats
from crugp.files import atomic, scratch_beside
from crugp.output.writing import open_result, write_csv
from crugp.progress import progress

log = logging.getLogger(__name__)

_GEOTIFF = (".tif", ".tiff")
# Names that promise a format which crugp does not write. Any other suffix gets NetCDF.
_MISLEADING = (".tsv", ".txt", ".png", ".pdf", ".xlsx", ".zarr", ".grib", ".grb", ".grib2")
_FIELDS = ("estimate", "sd", "lower", "upper", "constraint", "observed", "domain_fraction")
_VALUES_A_PART = 2**19  # Of a CSV. As text they take some tens of MB.
_MOST_BANDS = 65_535  # TIFF counts them in two bytes.


def check_suffix(output: Path) -> None:
    """Refuse a name whose format crugp cannot write, at all or with what is installed."""
    if output.suffix.lower() in _MISLEADING:
        raise InputError(
            f"{output}: the result is NetCDF, CSV or GeoTIFF. End its name in .nc, .csv or .tif; "
            "see also --figure."
        )
    if output.suffix.lower() in _GEOTIFF:
        require_formats(output, "writing GeoTIFF", "rasterio")


def check_fits(output: Path, targets: xr.Dataset, steps: int, members: int) -> None:
    """Refuse, before the work, what a GeoTIFF cannot hold."""
    if output.suffix.lower() in _GEOTIFF:
        _pixels(targets, output)
        if steps * (len(_FIELDS) + members) > _MOST_BANDS:
            raise InputError(
                f"{output}: a GeoTIFF holds {_MOST_BANDS:,} bands, too few for {steps:,} steps. "
                "Choose fewer `years` or `members`, or end the name in .nc."
            )


@contextmanager
def netcdf_behind(output: Path) -> Iterator[Path]:
    """Where the NetCDF result goes: to `output` itself, or to a file that lasts for the block."""
    if output.suffix.lower() not in (".csv", *_GEOTIFF):
        yield output
        return
    with scratch_beside(output.with_suffix(".nc")) as scratch:
        yield scratch


def export(netcdf: Path, output: Path, periods: list[str]) -> None:
    """Copy the maps to `output` if that is a CSV or a GeoTIFF. `periods` labels each step."""
    if netcdf != output:
        with open_result(netcdf) as result:
            if output.suffix.lower() in _GEOTIFF:
                _write_geotiff(result, periods, output)
            else:
                write_csv(output, _rows(result, periods))


def _layers(result: xr.Dataset) -> dict[str, xr.Variable]:
    """Each map of a step, still on disk, as (time, point) or (time, lat, lon)."""
    layers = {name: result[name].variable for name in _FIELDS if name in result}
    for name, layer in layers.items():
        if "time" not in layer.dims:
            layers[name] = layer.set_dims(dict(result["estimate"].sizes))
    for member in range(result.sizes.get("member", 0)):
        layers[f"member_{member}"] = result["members"].variable.isel(member=member)
    return layers


def _rows(result: xr.Dataset, periods: list[str]) -> Iterator[pd.DataFrame]:
    """Yield the CSV in parts, with a row for each step and place."""
    layers = _layers(result)
    lon = wrap(result["lon"].values)
    lat = result["lat"].values
    status = result["status"].values
    is_grid = "point" not in result.dims
    width = len(lon) if is_grid else 1
    length = max(_VALUES_A_PART // (len(layers) * width), 1)
    for step, period in enumerate(progress(periods, "Writing")):
        for part in (slice(start, start + length) for start in range(0, len(lat), length)):
            x, y = np.meshgrid(lon, lat[part]) if is_grid else (lon[part], lat[part])
            yield pd.DataFrame(
                {"lon": x.ravel(), "lat": y.ravel()}
                | ({"date": period} if period else {})
                | {name: layer[step, part].values.ravel() for name, layer in layers.items()}
                | {"units": result["estimate"].attrs["units"], "status": status[step]}
            )


def _pixels(targets: xr.Dataset, output: Path) -> tuple[float, ...]:
    """The affine transform, with north up. Across the dateline, longitudes run on past 180°."""
    mend = "Set `target` to a spacing in degrees, or end the name in .csv or .nc."
    if "point" in targets.dims:
        raise InputError(f"{output}: a GeoTIFF holds a grid, but the targets are points. {mend}")
    sizes = []
    for name in ("lon", "lat"):
        centres = targets[name].values
        bounds = targets[f"{name}_bnds"].values
        size = np.ptp(centres) / (len(centres) - 1) if len(centres) > 1 else np.ptp(bounds)
        even = centres[0] + size * np.arange(len(centres))
        if np.abs(centres - even).max() > size / 1000 + TOLERANCE:
            raise InputError(f"{output}: a GeoTIFF's cells are even, but {name} is not. {mend}")
        sizes.append(round(float(size), 12))
    width, height = sizes
    west = float(targets["lon"].values[0] - width / 2)
    north = float(targets["lat"].values[-1] + height / 2)
    return width, 0.0, west, 0.0, -height, north


def _write_geotiff(result: xr.Dataset, periods: list[str], output: Path) -> None:
    """Write a band for each step of the estimate, then for each step of the next layer."""
    import rasterio

    layers = _layers(result)
    status = result["status"].values
    bands = [(name, step) for name in layers for step in range(len(periods))]
    profile = {
        "driver": "GTiff",
        "width": result.sizes["lon"],
        "height": result.sizes["lat"],
        "count": len(bands),
        "dtype": "float64",
        "nodata": np.nan,
        "crs": "EPSG:4326",
        "transform": rasterio.Affine(*_pixels(result, output)),
        "interleave": "band",
        "compress": "deflate",
        "bigtiff": "if_safer",
    }
    # GDAL would otherwise cache 5% of the machine's memory, and might write a second file.
    with atomic(output) as scratch, rasterio.Env(GDAL_CACHEMAX=2**25, GDAL_PAM_ENABLED=False):
        with rasterio.open(scratch.absolute(), "w", **profile) as raster:
            tags = {key: value for key, value in result.attrs.items() if key != "Conventions"}
            raster.update_tags(**tags)
            for band, (name, step) in enumerate(progress(bands, "Writing"), start=1):
                layer = layers[name]
                period = periods[step]
                raster.write(layer[step].values[::-1].astype(float), band)
                raster.set_band_description(band, f"{name} {period}" if len(periods) > 1 else name)
                raster.set_band_unit(band, layer.attrs["units"])
                raster.update_tags(band, status=status[step])
                if period:
                    raster.update_tags(band, date=period)
        with rasterio.open(scratch.absolute()) as raster:  # closing says nothing of a full disk
            raster.read(len(bands))
    for stale in (Path(f"{output}.aux.xml"), Path(f"{output}.ovr")):
        if stale.exists():
            log.warning("%s is of an earlier map, and a GIS would show it. Delete it.", stale)
