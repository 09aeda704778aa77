"""Zarr and GeoTIFF, opened lazily by xarray's backends and then read as NetCDF is."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from crugp.data import limits
from crugp.data.fetch import formats
from crugp.data.fetch.unpack import File, check_zip
from crugp.data.readers.tables.date_columns import DATE_LIKE
from crugp.errors import InputError
from crugp.extras import require_formats


@contextmanager
def opening(file: File, *modules: str) -> Iterator[None]:
    """Ask for the extra that has `modules`, and put whatever they raise as a fault in the file."""
    description = formats.DESCRIPTIONS[file.kind]
    require_formats(file.origin, f"reading {description}", *modules)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library, and each codec, has errors of its own
        raise InputError(
            f"{file.origin}: cannot read it as {description} ({str(error)[:200]}). Copy or "
            "download it again."
        ) from None


def open_zarr(file: File) -> dict[str, xr.Dataset]:
    with opening(file, "zarr"):
        store, group = (file.path, None) if file.path.is_dir() else _zipped_store(file)
        dataset = xr.open_dataset(
            store,
            engine="zarr",
            group=group,
            consolidated=False,  # it saves nothing on a local disk, and may be stale
            decode_cf=False,
            cache=False,
            create_default_indexes=False,
        )
        if not dataset.variables:
            raise InputError(f"{file.origin} has no arrays at its top. Give the folder of a group.")
        for name, variable in dataset.variables.items():
            chunk = np.prod(variable.encoding.get("chunks", 1), dtype=float)
            what = f"{file.origin}: values in a chunk of {name}"
            limits.check(chunk, limits.CHUNK_VALUES, what, "Save it in smaller chunks.")
            if variable.ndim <= 1 and variable.size <= limits.CELLS:
                variable.load()  # the axes, so that damage to them is found here
    return {file.origin: dataset}


def _zipped_store(file: File) -> tuple[Any, str | None]:
    """The store, and the folder in the zip at which it starts."""
    from zarr.storage import ZipStore

    check_zip(file, limits.UNPACKED_GRID_BYTES)
    with zipfile.ZipFile(file.path) as archive:
        roots = formats.zarr_stores(map(PurePosixPath, archive.namelist()))
    if len(roots) > 1:
        raise InputError(f"{file.origin} holds {len(roots)} Zarr stores. Unpack it first.")
    store = ZipStore(file.path.absolute(), mode="r")
    return store, "/".join(roots[0].parts) or None


def open_geotiff(file: File) -> dict[str, xr.Dataset]:
    """Bands are steps if they are named as dates, variables if named otherwise, or else `band`."""
    with opening(file, "rioxarray"):
        import rasterio

        path = file.path.absolute()
        with rasterio.open(path, driver="GTiff") as raster:
            axes, names = _axes(raster, file.origin), list(raster.descriptions)
            attrs = [_band_attributes(raster, band) for band in range(raster.count)]
            stored = {"dtype": np.dtype(raster.dtypes[0])}
        opened = xr.open_dataset(
            path,
            engine="rasterio",
            parse_coordinates=False,
            mask_and_scale=False,
            masked=True,
            cache=False,
        )
        bands = next(iter(opened.data_vars.values())).variable

    def band_variable(variable: xr.Variable, own: dict[str, Any]) -> xr.Variable:
        variable = variable.copy(deep=False)
        variable.attrs, variable.encoding = own, stored
        return variable

    are_alike = all(repr(each) == repr(attrs[0]) for each in attrs)
    are_named = all(names) and len(set(names)) == len(names)
    are_dates = are_named and all(re.fullmatch(rf"{DATE_LIKE}|[12]\d\d\d", n) for n in names)
    if are_alike and (are_dates or not are_named):
        labels = {"time": ("band", names)} if are_dates else {"band": np.arange(len(names)) + 1}
        variables = {"value": band_variable(bands, attrs[0]), **labels}
    else:
        if not are_named or {*names} & {*axes}:
            names = [f"band_{band + 1}" for band in range(len(names))]
        variables = {name: band_variable(bands[n], attrs[n]) for n, name in enumerate(names)}
    return {file.origin: xr.Dataset(variables | axes)}


def _axes(raster: Any, origin: str) -> dict[str, Any]:
    """The centres of the pixels, and their coordinate system as a CF grid mapping."""
    matrix = raster.transform
    if matrix.is_identity:
        raise InputError(
            f"{origin} is a TIFF picture that does not say where it lies. Save it as a GeoTIFF "
            "with a grid, as `gdalwarp` does."
        )
    is_turned = matrix.b or matrix.d
    count = raster.width * raster.height if is_turned else max(raster.shape)
    limits.check(count, limits.CELLS, f"{origin}: cells in one step", "Cut the file down first.")
    columns, rows = (
        xr.Variable(d, np.arange(n) + 0.5) for d, n in zip("xy", raster.shape[::-1], strict=True)
    )
    x, y = matrix.c + matrix.a * columns, matrix.f + matrix.e * rows
    axes = (
        {"xc": x + matrix.b * rows, "yc": y + matrix.d * columns} if is_turned else {"x": x, "y": y}
    )
    mapping = (
        {"crs": ((), 0, {"crs_wkt": raster.crs.to_wkt(version="WKT2_2019")})} if raster.crs else {}
    )
    return axes | mapping


def _band_attributes(raster: Any, band: int) -> dict[str, Any]:
    attrs = {
        "units": raster.units[band]
        or raster.tags(band + 1).get("units")
        or raster.tags().get("units"),
        "scale_factor": raster.scales[band],
        "add_offset": raster.offsets[band],
        "_FillValue": raster.nodata,
    }
    return {key: value for key, value in attrs.items() if value is not None}
